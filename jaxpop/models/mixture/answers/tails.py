"""Whether tails that the user chose suit the data.

The draws alone cannot say, since extra components hide a misfit. So the mixture is refitted by EM,
merging components while BIC improves, with the chosen tails and with free ones.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxpop.models.mixture.answers.clustering.draws import MixtureDraws, log_constant

_MOST_ROWS, _MOST_NUMBERS = 4000, 20_000
_DFS = (1, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 15, 25, 50, math.inf)
_STEPS, _PATIENCE = 12, 2
# Of BIC: "very strong" evidence (Kass & Raftery 1995).
_DECISIVE = 10
# Rows' worth of the average covariance, which keep a small component from collapsing.
_PRIOR_ROWS = 2


class _Estimate(NamedTuple):
    weights: np.ndarray  # [k]
    means: np.ndarray  # [k, d]
    covariances: np.ndarray  # [k, d, d]
    df: float


def better_df(draws: MixtureDraws, values: np.ndarray) -> float | None:
    """Degrees of freedom that fit decisively better than `draws.df`, if there are any."""
    count = min(len(values), _MOST_ROWS, _MOST_NUMBERS // values.shape[1])
    rows = np.random.default_rng(0).permutation(values)[:count] - draws.origin
    scale = np.ptp(values, axis=0)
    live = draws.weights[-1] > 0
    start = _Estimate(
        draws.weights[-1, live],
        (draws.means[-1, live] - draws.origin) / scale,
        draws.covariances[-1, live] / np.outer(scale, scale),
        draws.df,
    )
    try:
        chosen, _ = _best(start, rows / scale, (draws.df,))
        free, df = _best(start, rows / scale, _DFS)
    except np.linalg.LinAlgError:
        return None  # Components have collapsed onto ties, which has a warning of its own.
    return df if df != draws.df and chosen - free > _DECISIVE + math.log(count) else None


def _best(estimate: _Estimate, rows: np.ndarray, dfs: tuple[float, ...]) -> tuple[float, float]:
    """The least BIC on the way down from `estimate`'s k, and the df that has it."""
    each = (rows.shape[1] + 1) * (rows.shape[1] + 2) / 2
    found = []
    while True:
        for step in range(_STEPS):
            estimate, fit = _em_step(estimate, rows, dfs if step % 3 == 0 else (estimate.df,))
        k = len(estimate.weights)
        found.append((k * each * math.log(len(rows)) - 2 * fit, estimate.df))
        if k == 1 or min(found) not in found[-_PATIENCE:]:
            return min(found)
        estimate = _merged(estimate)


def _em_step(at: _Estimate, rows: np.ndarray, dfs: tuple[float, ...]) -> tuple[_Estimate, float]:
    """With the best of `dfs`. The log-likelihood is that before the rest is updated."""
    dimension = rows.shape[1]
    factors = np.linalg.cholesky(at.covariances)
    distances = np.sum((np.linalg.inv(factors) @ (rows - at.means[:, None]).mT) ** 2, axis=1)
    peaks = np.log(at.weights) - np.log(np.diagonal(factors, 0, 1, 2)).sum(axis=1)

    def tried(df: float) -> tuple[float, float, np.ndarray, np.ndarray]:
        # The scale matrices that go with another df: see `student_t.log_matching_scale`.
        widening = ((1 + dimension / at.df) / (1 + dimension / df)) ** (2 / dimension)
        scaled = distances / widening
        kernels = scaled if df == math.inf else (df + dimension) * np.log1p(scaled / df)
        logs = peaks[:, None] - (kernels + dimension * math.log(widening)) / 2
        totals = logsumexp(logs, axis=0)
        fit = totals.sum() + len(rows) * log_constant(df, dimension)
        return float(fit), df, np.exp(logs - totals), scaled

    fit, df, shares, scaled = max(map(tried, dfs), key=lambda found: found[0])
    pulls = shares * (1 + dimension / df) / (1 + scaled / df)
    mass = pulls.sum(axis=1) + 1e-9
    means = (pulls @ rows + 1e-9 * at.means) / mass[:, None]
    centred = rows - means[:, None]
    scatter = (pulls[..., None] * centred).mT @ centred
    average = scatter.sum(axis=0) / mass.sum()
    covariances = (scatter + _PRIOR_ROWS * average) / (mass + _PRIOR_ROWS)[:, None, None]
    return _Estimate(shares.mean(axis=1) + 1e-12, means, covariances, df), fit


def _merged(at: _Estimate) -> _Estimate:
    """Less the pair whose merging by moments loses least (Runnalls 2007)."""
    pairs = np.array(np.triu_indices(len(at.weights), 1))
    weights = at.weights[pairs].sum(axis=0)
    shares = at.weights[pairs] / weights
    means = np.sum(shares[..., None] * at.means[pairs], axis=0)
    gaps = at.means[pairs] - means
    spreads = at.covariances[pairs] + gaps[..., None] * gaps[..., None, :]
    covariances = np.sum(shares[..., None, None] * spreads, axis=0)
    before = (at.weights * np.linalg.slogdet(at.covariances)[1])[pairs].sum(axis=0)
    best = np.argmin(weights * np.linalg.slogdet(covariances)[1] - before)
    parts = [
        np.concatenate([np.delete(old, pairs[:, best], axis=0), new[[best]]])
        for old, new in zip(at[:3], (weights, means, covariances), strict=True)
    ]
    return _Estimate(parts[0], parts[1], parts[2], at.df)
