"""Sums over batches of rows against those over all rows at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpop
from jaxpop.core.model import evaluate
from jaxpop.core.state import Block, Position
from jaxpop.models.mixture.moves.gibbs.allocation import draw_statistics
from jaxpop.models.mixture.numerics import frames, matrices, row_sums

# In batches of at most 16, the last overlaps the one before.
ROWS = 53


@pytest.fixture(params=[16, ROWS])
def batches(request, monkeypatch):
    monkeypatch.setattr(row_sums, "_MOST_ROWS_AT_ONCE", request.param)


@pytest.mark.parametrize(("df", "columns"), [(4, 4), (np.inf, 2)])
def test_expectations_match_scipy(batches, df, columns):
    generator = np.random.default_rng(0)
    options = {"family": "normal"} if df == np.inf else {"df": df}
    data = jaxpop.mixture_model(generator.normal(size=(ROWS, columns)), **options).data
    points = np.vstack([np.ones(ROWS), data.columns])
    means = generator.normal(0, 0.1, (2, columns))
    whiteners = 4 * np.eye(columns) + np.tril(generator.normal(0, 0.5, (2, columns, columns)))
    log_peaks, background = np.array([0.3, -0.5]), generator.uniform(0.01, 0.2, ROWS)

    def found():
        grams = matrices.packed(matrices.gram(frames.frame_of(means, whiteners)))
        return row_sums.expectations(
            data, grams, log_peaks, jnp.asarray(background), lambda own, rest: own / (own + rest)
        )

    whitened = whiteners @ (points[1:] - means[..., None])
    density = stats.multivariate_t(np.zeros(columns), df=df)
    kernels = np.exp(log_peaks)[:, None] * density.pdf(whitened.mT) / density.pdf(np.zeros(columns))
    shares = kernels / (kernels + background)
    precisions = 1 if df == np.inf else (df + columns) / (df + np.sum(whitened**2, axis=1))
    moments = np.einsum("mn,in,jn->mij", shares * precisions, points, points)
    expected = shares.sum(axis=1), np.sum(shares**2, axis=1), matrices.packed(moments)
    for value, reference in zip(jax.jit(found)(), expected, strict=True):
        np.testing.assert_allclose(value, reference, rtol=1e-4, atol=1e-4)


def test_each_row_is_allocated_once_and_independently(batches):
    values = np.random.default_rng(0).normal(size=(ROWS, 2))
    model = jaxpop.mixture_model(values, family="normal", k_max=2)
    twins = {
        "log_weight": jnp.zeros(2),
        "mean": jnp.zeros((2, 2)),
        "whitener": jnp.tile(4 * jnp.eye(2), (2, 1, 1)),
    }
    chain = evaluate(model, Position({"k": Block(jnp.int32(2), twins)}, {}))
    draws = 2000
    draw = jax.jit(jax.vmap(lambda key: draw_statistics(key, model.data, chain)))
    found = draw(jax.random.split(jax.random.key(0), draws))
    points = np.asarray(model.data.columns)
    assert (found.rows.sum(axis=1) == ROWS).all()
    np.testing.assert_allclose(found.scatter.sum(axis=1), [points @ points.T] * draws, atol=1e-4)
    # Batches that shared their random numbers would have four times this variance.
    variance = np.var(found.rows[:, 0]) / (ROWS / 4)
    assert abs(variance - 1) < 4 * np.sqrt(2 / draws)
