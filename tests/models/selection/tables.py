"""Generated regressions, and the textbook posterior of one model, written with dense matrices."""

import numpy as np
import pandas as pd
from scipy import stats


def regression(rows=30, effects=(0.8, 0, -0.5, 0.3, 0), correlation=0.5, seed=0):
    """A frame with predictors a, b, ... on unlike scales and offsets, and the response y."""
    generator = np.random.default_rng(seed)
    count = len(effects)
    common, own = generator.normal(size=(rows, 1)), generator.normal(size=(rows, count))
    values = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    response = 3 + values @ np.array(effects) + generator.normal(size=rows)
    values = values * generator.uniform(0.5, 4, count) + generator.normal(0, 2, count)
    return pd.DataFrame(values, columns=list("abcdefghijklmnopqrstuvwx"[:count])).assign(y=response)


def with_factor(rows=32):
    """Predictors a, b and c, and a factor of four levels, none of them certainly in or out."""
    frame = regression(rows, (0.6, 0.4, 0))
    site = np.resize(list("ensw"), rows)
    return frame.assign(site=site, y=frame["y"] + 1.0 * (site == "w") - 0.5 * (site == "n"))


def wide(rows=200, predictors=1000, seed=0):
    """Neighbouring predictors are correlated 0.5; five carry the signal."""
    generator = np.random.default_rng(seed)
    values = generator.normal(size=(rows, predictors))
    for j in range(1, predictors):
        values[:, j] = 0.5 * values[:, j - 1] + np.sqrt(0.75) * values[:, j]
    planted = np.sort(generator.choice(predictors, 5, replace=False))
    response = values[:, planted] @ [1, -1, 0.8, -0.7, 0.6] + generator.normal(size=rows)
    return values, response, planted


def g_posterior(x, y, g):
    """The log Bayes factor, and the mean and covariance of (intercept, coefficients)."""
    rows, k = x.shape
    centred, centre = x - x.mean(axis=0), x.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred)
    estimate = inverse @ centred.T @ y
    r_squared = np.sum((centred @ estimate) ** 2) / (rows * y.var())
    log_factor = (rows - 1 - k) / 2 * np.log1p(g) - (rows - 1) / 2 * np.log1p(g * (1 - r_squared))
    shrinkage = g / (1 + g)
    variance = rows * y.var() * (1 - shrinkage * r_squared) / (rows - 3)
    lift = np.vstack([-centre, np.eye(k)])
    mean, covariance = shrinkage * lift @ estimate, shrinkage * lift @ inverse @ lift.T
    mean[0] += y.mean()
    covariance[0, 0] += 1 / rows
    return log_factor, mean, variance * covariance


def nig_posterior(x, y, means, variances, shape, scale):
    """The log density of y, and the mean and covariance of (intercept, coefficients)."""
    design = np.column_stack([np.ones(len(y)), x])
    spread = np.eye(len(y)) + design * variances @ design.T
    log_density = stats.multivariate_t(design @ means, scale / shape * spread, 2 * shape).logpdf(y)
    covariance = np.linalg.inv(design.T @ design + np.diag(1 / variances))
    miss = y - design @ means
    variance = (2 * scale + miss @ np.linalg.solve(spread, miss)) / (2 * shape + len(y) - 2)
    return log_density, means + covariance @ design.T @ miss, variance * covariance
