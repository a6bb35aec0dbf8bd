"""The mixture's densities and Jacobians against SciPy and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import jaxpop
from jaxpop.core.compiling import jit
from jaxpop.core.model import evaluate
from jaxpop.core.state import take
from jaxpop.models.mixture.build import padded
from jaxpop.models.mixture.model import with_components
from jaxpop.models.mixture.moves.gibbs.allocation import draw_statistics
from jaxpop.models.mixture.moves.split import moment_matching
from jaxpop.models.mixture.numerics import matrices, wishart
from jaxpop.models.mixture.prior import MixturePrior, resolve

KEY = jax.random.key(0)


def table(columns, rows=40):
    generator = np.random.default_rng(0)
    return generator.normal(size=(rows, columns)) * np.arange(1, columns + 1) + 10


def position_of(model, k=3):
    return jax.jit(type(model).initial_position)(model, KEY, {"k": jnp.int32(k)})


def scipy_terms(model, position, values, df):
    block = jax.device_get(jax.jit(type(model).record)(model, position).blocks["k"])
    weights, means, covariances = (
        block.components[name][: block.k].astype(float)
        for name in ("weights", "means", "covariances")
    )
    family = stats.multivariate_normal if df == np.inf else lambda *a: stats.multivariate_t(*a, df)
    parts = [family(*each).logpdf(values) for each in zip(means, covariances, strict=True)]
    return special.logsumexp(parts, b=weights[:, None], axis=0)


@pytest.mark.parametrize(
    ("columns", "df"),
    [pytest.param(6, 4, marks=pytest.mark.quick), (1, 4), (2, 2.7), (2, np.inf), (14, 300)],
)
def test_the_likelihood_matches_scipy_in_both_forms(columns, df, monkeypatch):
    values = table(columns)
    model = jaxpop.mixture_model(values, df=df, k_max=5)
    position = position_of(model)
    expected = scipy_terms(model, position, values, df)
    for form, rows in ("cpu", padded(model)), ("gpu", model):
        monkeypatch.setenv("JAXPOP_FORM", form)
        terms, padding = np.split(jit(evaluate)(rows, position).log_likelihood, [len(values)])
        assert not padding.any()
        np.testing.assert_allclose(terms, expected, rtol=2e-5, atol=1e-4)


def test_rows_far_outside_float32s_range_keep_their_density():
    values = table(6)
    model = jaxpop.mixture_model(values, df=4, k_max=5)
    position = position_of(model)
    narrow = with_components(position, whitener=1e6 * position.blocks["k"].components["whitener"])
    expected = scipy_terms(model, narrow, values, 4)
    far = expected < expected.max() - 100
    assert far.sum() > 30
    terms = jax.jit(evaluate)(model, narrow).log_likelihood
    np.testing.assert_allclose(terms[far], expected[far], rtol=1e-4)


def test_no_density_depends_on_the_padding():
    model = jaxpop.mixture_model(table(2), k_max=5)
    position = position_of(model)
    sites = position.blocks["k"].components
    changed = with_components(position, **{name: sites[name].at[3:].mul(3) for name in sites})

    @jax.jit
    @jax.vmap
    def densities(position):
        return model.log_prior(position), model.log_likelihood(position)

    # A chain with more components makes the batch's loop run over this one's padding.
    batch = jax.tree.map(
        lambda *leaves: jnp.stack(leaves), position, changed, position_of(model, 5)
    )
    for values in densities(batch):
        np.testing.assert_array_equal(values[0], values[1])


@pytest.fixture(params=["cpu", "gpu"])
def either_form(request, monkeypatch):
    monkeypatch.setenv("JAXPOP_FORM", request.param)


def test_statistics_keep_their_digits_for_narrow_far_components(either_form):
    generator = np.random.default_rng(0)
    values = np.repeat([[0, 0], [1e4, 3e4], [-2e4, 1e4]], 50, axis=0) + generator.normal(
        size=(150, 2)
    )
    model = jaxpop.mixture_model(values, family="normal", k_max=3)
    model = padded(model)
    groups = np.asarray(model.data.columns.T[:150], float).reshape(3, 50, 2)
    means = groups.mean(axis=1).astype(np.float32)
    whiteners = np.tile(np.diag(model.units.scale), (3, 1, 1))
    position = with_components(position_of(model), mean=means, whitener=whiteners)
    found = jax.jit(lambda at: draw_statistics(KEY, model.data, evaluate(model, at)))(position)
    centred = groups - means[:, None]
    assert found.rows.tolist() == [50, 50, 50]
    np.testing.assert_allclose(found.scatter, centred.mT @ centred, rtol=1e-3)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_cholesky_and_inverse_match_numpy(size, either_form):
    roots = np.random.default_rng(0).normal(size=(3, size, size + 3))
    factors = np.linalg.cholesky(roots @ roots.mT)
    np.testing.assert_allclose(matrices.cholesky(roots @ roots.mT), factors, atol=1e-5)
    np.testing.assert_allclose(matrices.inverse(factors), np.linalg.inv(factors), atol=1e-5)
    whiteners = matrices.whitener(roots @ roots.mT)
    np.testing.assert_allclose(whiteners, np.linalg.inv(factors), atol=1e-5)
    assert not np.triu(whiteners, 1).any()
    assert np.isnan(matrices.log_determinant(matrices.cholesky(-roots @ roots.mT))).all()


def lower(numbers, size):
    return jnp.zeros((size, size)).at[np.tril_indices(size)].set(numbers)


def test_the_wishart_density_matches_scipy():
    rate_root = np.array([[1.5, 0, 0], [0.3, 0.7, 0], [-0.4, 0.2, 1.1]])
    numbers = jnp.array([1.2, 0.3, 2.0, -0.5, 0.4, 0.8])

    def precision(numbers):
        return lower(numbers, 3).T @ lower(numbers, 3)

    jacobian = jax.jit(jax.jacfwd(lambda at: precision(at)[np.tril_indices(3)]))(numbers)
    expected = stats.wishart(4.5, np.linalg.inv(rate_root @ rate_root.T)).logpdf(precision(numbers))
    found = jax.jit(wishart.log_density)(lower(numbers, 3), 4.5, rate_root)
    assert found == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-4)


def test_the_splits_jacobian_matches_autodiff_and_combine_undoes_it():
    def unpack(numbers):
        def part(at):
            return at[0], at[1:4], lower(at[4:], 3)

        names = "log_weight", "mean", "whitener"
        return dict(zip(names, part(numbers[:10]), strict=True)), moment_matching.Offsets(
            *part(numbers[10:])
        )

    def halves(numbers):
        pair = moment_matching.split_component(*unpack(numbers))
        triangle = np.tril_indices(3)
        return ravel_pytree([{**half, "whitener": half["whitener"][triangle]} for half in pair])[0]

    @jax.jit
    def everything(numbers):
        parent, offsets = unpack(numbers)
        pair = moment_matching.split_component(parent, offsets)
        claimed = moment_matching.log_split_jacobian(parent, *pair)
        return (
            jax.jacfwd(halves)(numbers),
            claimed,
            (parent, offsets),
            moment_matching.combine_components(*pair),
        )

    numbers = np.random.default_rng(0).uniform(0.3, 1.2, 20).astype(np.float32)
    jacobian, claimed, start, end = everything(numbers)
    assert claimed == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)
    np.testing.assert_allclose(ravel_pytree(end)[0], ravel_pytree(start)[0], atol=1e-4)


def test_prior_draws_have_the_stated_moments_in_the_datas_units():
    covariance, rate = np.array([[4, 1], [1, 2.0]]), np.array([[3, -1], [-1, 2.0]])
    prior = MixturePrior("jasra", [1, -2], covariance, 7, 4, rate, 2.5)
    model = jaxpop.mixture_model(table(2), k_max=2, prior=prior)

    @jax.jit
    @jax.vmap
    def draw(key):
        recorded = model.record(model.sample_prior(key, {"k": jnp.int32(2)}))
        return take(recorded.blocks["k"].components, 0), recorded.shared["psi"]

    first, psi = jax.device_get(draw(jax.random.split(KEY, 40_000)))
    offsets = first["means"] - [1, -2]
    expectations = [
        (offsets, 0),
        (offsets[:, :, None] * offsets[:, None, :], covariance),
        (psi, 4 * np.linalg.inv(rate)),
        (np.linalg.inv(first["covariances"]) @ (2 * psi), 7 * np.eye(2)),
        (first["weights"] ** 2, stats.beta(2.5, 2.5).moment(2)),
    ]
    for draws, expected in expectations:
        errors = draws.std(axis=0) / np.sqrt(len(draws))
        assert (np.abs(draws.mean(axis=0) - expected) < 4.5 * errors).all()


def test_the_named_priors():
    # In standard units every range is 1.
    jasra, wide = resolve("jasra", table(6)), resolve("jasra", table(9))
    assert (jasra.wishart_df, jasra.psi_df, wide.wishart_df) == (6, 6, 9)
    np.testing.assert_allclose(jasra.psi_rate / 2, np.eye(6) * 100 * 3 / 6.5)
    other = resolve("richardson-green", table(1))
    assert (other.wishart_df, other.psi_df, other.psi_rate[0, 0] / 2) == (4, 0.4, 10)
