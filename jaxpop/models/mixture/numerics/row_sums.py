"""Sums over the rows, a cache-sized batch at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core.form import gpu_form
from jaxpop.models.mixture.numerics import matrices
from jaxpop.models.mixture.numerics.densities import LinearScale, Observations

Sums = TypeVar("Sums")
# Whole, a Gibbs step on 100,000 rows takes twice as long. Short sums also lose fewer digits.
_MOST_ROWS_AT_ONCE = 2048


class Batch(NamedTuple):
    number: Array | int
    data: Observations
    values: Array  # its part of an array over the rows
    counted: Array  # false for padding, and the rows that the last batch shares with the one before


def all_rows(data: Observations, values: Array) -> Batch:
    return Batch(0, data, values, data.where_real(jnp.ones(data.rows, bool), False))


def sum_over_rows(data: Observations, values: Array, sums_of: Callable[[Batch], Sums]) -> Sums:
    """The total of `sums_of` over the batches. `values` [n] is cut up with the data."""
    batches = 1 if gpu_form() else -(-data.rows // _MOST_ROWS_AT_ONCE)
    if batches == 1:
        return sums_of(all_rows(data, values))
    size = -(-data.rows // batches)

    @jax.jit
    def of_batch(number: Array) -> Sums:
        first = jnp.minimum(number * size, data.rows - size)

        def part(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first, size, axis)

        some = replace(
            data,
            columns=part(data.columns, 1),
            products=part(data.products, 1),
            products_by_row=part(data.products_by_row, 0),
            real=None if data.real is None else part(data.real, 0),
        )
        counted = some.where_real(first + jnp.arange(size) >= number * size, False)
        return sums_of(Batch(number, some, part(values, 0), counted))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_batch, 0))
    return lax.fori_loop(
        0, batches, lambda number, sums: jax.tree.map(jnp.add, sums, of_batch(number)), zeros
    )


class Expectations(NamedTuple):
    """For each of m components, with each row counted by its share in that component."""

    rows: Array  # [m]
    squared_shares: Array  # [m]
    moments: Array  # [m, ...] packed: Σ u (1, x)(1, x)ᵀ, with u a t row's expected precision


def relative_background(log_background: Array, reference: Array) -> Array:
    """On the linear scale, and never 0 or infinite."""
    return jnp.exp(jnp.clip(log_background - reference, -80, 80))


def expectations(
    data: Observations,
    grams: Array,
    log_peaks: Array,
    background: Array,
    shares_of: Callable[[Array, Array], Array],
) -> Expectations:
    """An E step by raw moments, which are quick and lose digits.

    `grams` are the packed AᵀA of m components' frames.
    `shares_of` takes their kernels [m, rows] and the `background` there, which is on their scale.
    """
    forms = grams * matrices.packed(2 - np.eye(data.dimension + 1))

    def sums_of(batch: Batch) -> tuple[Array, Array]:
        # Unrolled over a batch that is cut from the rows, it stops XLA from vectorising the rest.
        product = matrices.product if batch.data.rows == data.rows else matrices.precise_matmul
        distances = jnp.maximum(product(forms, batch.data.products) - 1, 0)
        kernels = LinearScale(data, jnp.zeros(())).density(log_peaks[:, None], distances)
        shares = jnp.where(batch.counted, shares_of(kernels, batch.values), 0)
        pulls = shares if data.is_normal else shares * data.falloff(distances)
        return matrices.product(pulls, batch.data.products_by_row), jnp.sum(shares**2, axis=1)

    sums, squared_shares = sum_over_rows(data, background, sums_of)
    rows, sums = sums[:, 0], sums[:, : forms.shape[1]]
    if not data.is_normal:
        # A row's share is its pull times 1 + distance / df, which is linear in its products.
        rows += (jnp.sum(forms * sums, axis=1) - rows) * data.tail
        sums *= 1 + data.dimension * data.tail
    return Expectations(rows, squared_shares, sums)
