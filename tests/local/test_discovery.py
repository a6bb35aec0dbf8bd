"""Which models get local moves, and what is read from them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxpop
from experiments.local import models
from jaxpop.structure.local.chart import fitted
from jaxpop.structure.local.discovery import block_advice, discover_local
from jaxpop.structure.local.sparse import Pieces, large_product, sizes_if_sparse
from jaxpop.structure.plates import plate_terms
from jaxpop.structure.traced import TracedModel
from tests.local import weak


def traced_of(model):
    ks = dict.fromkeys(model.log_k_priors, 2)
    position = jax.jit(model.sample_prior)(jax.random.key(0), ks)
    return TracedModel(model, position), position


def test_sources_have_their_places_amplitude_and_reach():
    layout = discover_local(weak.built(weak.image))
    assert (layout.regions, layout.reach) == ("grid", (1, 1))
    assert (layout.amplitude, layout.places) == (0, (2, 1))  # flux, x and y, by name
    np.testing.assert_allclose(layout.ranges, [(0, 4), (0, 7)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "regions"),
    [
        (weak.cells_on_a_line, "line"),
        (weak.knots_at_unknown_points, "line"),
        (weak.cells_in_a_plane, "cells"),
        (weak.spline, "whole"),
        (weak.steps_and_more, "whole"),
    ],
)
def test_regions_follow_the_likelihood(function, regions):
    assert discover_local(weak.built(function)).regions == regions


def test_a_partition_by_hand_is_recognised():
    x = np.linspace(0, 10, 30)
    model = jaxpop.from_numpyro(models.partition_by_hand, x, np.sin(x))
    layout = discover_local(model)
    assert (layout.kind, layout.regions, len(layout.by_hand)) == ("nearest", "line", 1)
    assert not block_advice(model)


@pytest.mark.slow
@pytest.mark.reference
def test_stars_by_hand_are_recognised_and_advised():
    model = jaxpop.from_numpyro(models.stars_by_hand, np.full((64, 64), 100.0), 100, 160)
    layout = discover_local(model)
    assert (layout.regions, layout.reach, layout.amplitude) == ("grid", (6, 6), 0)
    assert "jaxpop.sources" in block_advice(model)[0]


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("mixing", [None, "prior", "points", "terms"])
def test_a_plate_is_proved(mixing):
    def model():
        x = numpyro.sample("x", dist.Normal(weak.X, 0.7).to_event(1))
        numpyro.sample("other", dist.Normal(x[0] if mixing == "prior" else 0.0, 1.0))
        mean = jaxpop.knots(x[::-1] + x if mixing == "points" else x, *weak.sites())
        mean += x.mean() if mixing == "terms" else x
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=weak.Y)

    traced, _ = traced_of(jaxpop.from_numpyro(model))
    assert (plate_terms(traced, "x") is None) == (mixing is not None)


@pytest.mark.parametrize(
    "natural",
    [lambda u: 3 - 2 * u, lambda u: 150 + np.exp(u), lambda u: 10 ** (2 / (1 + np.exp(-u)))],
)
def test_a_chart_is_found_and_inverted(natural):
    stored = np.random.default_rng(0).normal(size=(50, 2))
    column, chart = fitted(stored, natural(stored[:, 1]), 1e-6)
    assert column == 1

    def round_trip(u):
        return chart.stored(chart.seen(u)), chart.log_slope(u), jax.grad(chart.seen)(u)

    back, log_slope, slope = jax.jit(round_trip)(0.4)
    np.testing.assert_allclose([back, log_slope], [0.4, np.log(abs(slope))], atol=1e-4)
    assert fitted(stored, stored.prod(axis=1), 1e-3) is None


@pytest.mark.slow
@pytest.mark.reference
def test_a_sparse_product_equals_the_dense_one():
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(600, 100)) * (generator.random((600, 100)) < 0.02)

    def model(matrix):
        field = jaxpop.nearest(np.linspace(0, 4, 600), *weak.sites(k_min=1))
        numpyro.sample("y", dist.Normal(field @ matrix, 1.0), obs=jnp.zeros(100))

    traced, position = traced_of(jaxpop.from_numpyro(model, matrix))
    pieces = Pieces.of(traced, position, sizes_if_sparse(matrix, large_product(traced).axis))
    vectors = generator.normal(size=(2, 3, 600))
    found = jax.jit(jax.vmap(jax.vmap(pieces.times)))(vectors)
    np.testing.assert_allclose(found, vectors @ matrix, atol=1e-4)
