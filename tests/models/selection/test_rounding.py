"""The sampler's float32 likelihood against float64, on data chosen to be hard."""

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.core import noise
from jaxpop.core.state import Block, Position
from jaxpop.models.selection.moves.proposals import draw
from jaxpop.models.selection.numerics.enumeration import sets_of

CASES = {
    "ordinary": {},
    "a million rows": {"rows": 10**6},
    "correlation 1 - 1e-6": {"difference": 1.4e-3},
    "exact copies": {"difference": 0},
    "a perfect fit": {"noise_size": 0},
    "a perfect fit on 100,000 rows": {"rows": 10**5, "noise_size": 0},
    "all three": {"rows": 10**5, "difference": 1.4e-3, "noise_size": 1e-3},
}


def hard_data(rows=1000, difference=1.0, noise_size=1.0):
    generator = np.random.default_rng(0)
    values = generator.normal(size=(rows, 6))
    values[:, 1] = values[:, 0] + difference * values[:, 1]
    response = values @ [1, 0, 0.5, 3 / np.sqrt(rows), 0, 0]
    return 1e6 + values, response + noise_size * generator.normal(size=rows)


@jax.jit
def _varying_terms(model, sets):
    def one(row):
        block = Block((row >= 0).sum(), {"predictor": row.clip(0)})
        return model.log_likelihood(Position({"k": block}, {}))[1]

    return jax.vmap(one)(sets)


def rounding(case, prior):
    """The total variation between the float32 and float64 posteriors, over all 64 models."""
    data = hard_data(**CASES[case])
    exact = jaxpop.exact_selection(*data, prior=prior)
    sets = sets_of(np.arange(64), 6).astype(np.int32)
    found = np.asarray(_varying_terms(jaxpop.selection_model(*data, prior=prior), sets), float)
    assert np.array_equal(np.isfinite(found), np.isfinite(exact.log_likelihoods))
    weights = np.exp(found + exact.log_priors - found.max())
    return np.abs(weights / weights.sum() - exact.probabilities).sum() / 2


@pytest.mark.parametrize("prior", ["g", "nig"])
@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * ("million" in name)) for name in CASES]
)
def test_rounding_is_well_under_the_default_tolerance(case, prior):
    assert rounding(case, prior) < 0.002


def test_double_precision_agrees_with_enumeration():
    data = hard_data()
    prior = jaxpop.NormalInverseGamma(mean=0.3, variance=np.arange(1, 7))
    with jax.enable_x64(True):
        model = jaxpop.selection_model(*data, prior=prior)
        found = np.asarray(_varying_terms(model, sets_of(np.arange(64), 6))) + model.constant
    expected = jaxpop.exact_selection(*data, prior=prior).log_likelihoods
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_removing_a_predictor_from_a_fit_equals_fitting_without_it():
    prior = jaxpop.NormalInverseGamma(mean=2, variance=0.1)
    model = jaxpop.selection_model(*hard_data(20), prior=prior)

    @jax.jit
    def both(model, block):
        rest = model.solve(block.remove(1))
        return model.solve(block).without(1), (rest.residual, rest.misfit)

    updated, fresh = both(model, Block(4, {"predictor": np.array([0, 1, 3, 4, 0, 0])}))
    np.testing.assert_allclose(updated[0][:6], fresh[0][:6], atol=1e-5)
    assert updated[1] == pytest.approx(float(fresh[1]), rel=1e-5)


def test_drawing_by_groups_follows_the_probabilities():
    weights = np.arange(100.0) % 7 * np.arange(100)
    expected = 50_000 * weights / weights.sum()
    keys = noise.split(jax.random.key(0), 50_000)
    drawn = jax.jit(jax.vmap(draw, (0, None)))(keys, weights / weights.sum())
    assert (np.abs(np.bincount(drawn, minlength=100) - expected) <= 4.5 * np.sqrt(expected)).all()
