"""Where float32 runs out: weights whose sum underflows, and sums over very many rows."""

import jax
import numpy as np
import pytest
from scipy.special import gammaln

import jaxpop
from experiments.clustering.tables import clusters
from jaxpop.core.metropolis import likelihood_term
from jaxpop.core.model import evaluate
from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.answers import cautions
from jaxpop.models.mixture.moves.gibbs.allocation import draw_statistics
from jaxpop.models.mixture.numerics import wishart
from tests.models.mixture.numerics.test_densities import scipy_terms
from tests.results.made import THREE, mixture_fit, rows_from

CENTRES = np.array([[0.0], [150.0], [300.0]])


def at_the_centres(model, log_weights, width=1.0):
    shift, scale = map(np.asarray, model.units)
    sites = {
        "log_weight": np.asarray(log_weights),
        "mean": (CENTRES - shift) / scale,
        "whitener": np.full((3, 1, 1), scale / width),
    }
    sites = {name: site.astype(shift.dtype) for name, site in sites.items()}
    return Position({"k": Block(np.int32(3), sites)}, {"psi_root": np.eye(1, dtype=shift.dtype)})


def test_allocations_and_the_likelihood_ignore_the_sum_of_the_weights():
    model = jaxpop.mixture_model(clusters(CENTRES, [10, 20, 30])[0], df=4, k_max=3)

    @jax.jit
    def rows_and_terms(position):
        chain = evaluate(model, position)
        return draw_statistics(jax.random.key(0), model.data, chain).rows, chain.log_likelihood

    found = [rows_and_terms(at_the_centres(model, [level] * 3)) for level in (0, -215, -230, -3000)]
    for rows, terms in found:
        assert rows.tolist() == [10, 20, 30]
        np.testing.assert_allclose(terms, found[0][1], atol=1e-5)


def test_float64_gives_the_log_ratio_of_a_million_rows():
    values, _ = clusters(CENTRES, 333_334)
    with jax.enable_x64():
        model = jaxpop.mixture_model(values, df=4, k_max=3)
        states = at_the_centres(model, [0, 0, 0]), at_the_centres(model, [1e-3, 0, 0], 1.001)
        new, old = (jax.jit(evaluate)(model, state).log_likelihood for state in states)
        found = float(likelihood_term(1.0, new, old))
        new, old = (scipy_terms(model, state, values, 4) for state in states)
    assert found == pytest.approx(np.sum(new - old), abs=1e-6)


@pytest.mark.parametrize(
    ("rows", "dtype", "warned"),
    [(100_000, np.float32, True), (100_000, np.float64, False), (20_000, np.float32, False)],
)
def test_very_many_rows_in_float32_are_warned_of(rows, dtype, warned):
    run = mixture_fit(rows_from(THREE, 60)[0], [THREE]).run
    run.subject.context["psi_floor"] = np.zeros(2, dtype)
    assert ["--float64" in text for text in cautions.too_many_rows(run, rows)] == [True] * warned


def test_the_short_log_gamma_function_is_right_to_a_few_roundings():
    values = np.geomspace(1e-6, 1e9, 20_000).astype(np.float32)
    exact = gammaln(values.astype(float))
    # Small values are shifted up by 6, where the terms are near 20.
    allowed = 4 * np.finfo(np.float32).eps * np.maximum(np.abs(exact), 20)
    assert (np.abs(wishart.log_gamma_function(values) - exact) < allowed).all()
