"""Steps in which every component moves, for posteriors that are thin, curved ridges."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import jaxpop
from jaxpop.moves.guided.tied import TiedSteps, can_be_tied
from jaxpop.structure.discovery import discover
from tests.support.invariance import Bench

pytestmark = pytest.mark.slow


def bumps(observed):
    """Its surface is curved, its noise is not normal, and its prior tells the slots apart."""
    offset = numpyro.sample("offset", dist.Uniform(-0.6, 0.6))
    with jaxpop.components("k", 2, [2, 3, 4]) as mask:
        size = numpyro.sample("size", dist.Normal(0.5 * np.arange(2), 1.0 + 0.2 * offset))
        place = numpyro.sample("place", dist.Uniform(0.0, 2.0))
    each = (size * jnp.abs(size))[:, None] * jnp.exp(-((place[:, None] - np.arange(3.0)) ** 2))
    total = jnp.where(mask[:, None], each, 0).sum(axis=0) / (0.8 + 0.1 * mask.sum())
    numpyro.sample("observed", dist.Logistic(offset + total, 0.2), obs=observed)


@pytest.mark.reference
def test_tied_steps_are_invariant_and_need_each_term():
    model = jaxpop.from_numpyro(bumps, np.array([0.9, 0.5, -0.1]))
    layout = discover(model)
    assert can_be_tied(layout) and layout.baseline == (0,)
    bench = Bench(model, jaxpop.Ladder([1, 0.4]), replicates=4000)
    terms = ["likelihood", "prior", "step", "jacobian", "newborn", "direction"]
    bench.check(TiedSteps(layout), terms, steps=10)


X, NOISE, SPREAD = np.linspace(0, 1, 20), 2e-4, 1.0


def lorentzians(y):
    level = numpyro.sample("level", dist.Normal(0.0, SPREAD))
    with jaxpop.components("k", 3, k_min=1) as mask:
        height = numpyro.sample("height", dist.Gamma(2.0, 2.0))
        width = numpyro.sample("width", dist.Uniform(0.2, 1.5))
    curves = 1 / (1 + (X / width[:, None]) ** 2)
    numpyro.sample("y", dist.Normal(level + jnp.where(mask, height, 0) @ curves, NOISE), obs=y)


def log_evidence(y, k, points):
    """On a grid of sorted widths, with the heights and the level drawn from their least squares."""
    grid, rng = 0.2 + 1.3 * (np.arange(points) + 0.5) / points, np.random.default_rng(0)
    widths = grid[np.indices((points,) * k).reshape(k, -1).T]
    widths = widths[(np.diff(widths) > 0).all(axis=1)]
    design = np.insert(1 / (1 + (X[:, None] / widths[:, None]) ** 2), k, 1, axis=2) / NOISE
    plane, upper = np.linalg.qr(design)
    inside = y / NOISE @ plane
    log_fits = (inside**2).sum(axis=1) / 2 - np.log(abs(upper.diagonal(0, 1, 2))).sum(axis=1)
    near = log_fits > log_fits.max() - 25
    drawn = np.linalg.solve(upper[near], inside[near, :, None] + rng.normal(size=(k + 1, 64)))
    heights = drawn[:, :k].clip(1e-300)
    log_priors = (np.log(4 * heights) - 2 * heights).sum(axis=1) - (drawn[:, k] / SPREAD) ** 2 / 2
    orders = np.log(np.arange(1, k + 1) * np.sqrt(2 * np.pi) / points).sum()
    return logsumexp(log_fits[near, None] + log_priors) + orders


def test_a_run_finds_that_it_needs_them_and_is_right():
    y = 0.3 + np.array([0.8, 1.2]) @ (1 / (1 + (X / np.array([[0.4], [0.8]])) ** 2))
    y += NOISE * np.random.default_rng(1).normal(size=len(X))
    fit = jaxpop.sample(jaxpop.from_numpyro(lorentzians, y), max_seconds=120)
    assert fit.converged and fit.run.findings["tied_steps"]
    odds = np.exp(log_evidence(y, 3, 260) - log_evidence(y, 2, 1300))
    print(fit.k_table(), fit.seconds, odds / (1 + odds))
    assert abs(fit.p_k[3] - odds / (1 + odds)) < 4 * fit.k_table().loc[3, "se"] + 0.01
