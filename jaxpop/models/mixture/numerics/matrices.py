"""Stacks of small matrices [..., d, d]."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core.form import gpu_form, jit_by_form, stored

AnyArray = TypeVar("AnyArray", Array, np.ndarray)
MOST_UNROLLED = 10
# On a GPU, a factor written out entry by entry is one kernel, and a loop is two for each column.
_MOST_WRITTEN_OUT = 7
_MOST_FUSED = 28  # there too, an unrolled product joins the kernel that uses it


def precise_matmul(first: Array, second: Array) -> Array:
    """A GPU's default precision is lower, and these products decide acceptance."""
    return jnp.matmul(first, second, precision="highest")


@jit_by_form
def product(first: Array, second: Array) -> Array:
    size = first.shape[-1]
    if size > (_MOST_FUSED if gpu_form() else MOST_UNROLLED):
        return precise_matmul(first, second)
    # On the CPU, a batched matmul of 6 × 6 matrices takes four times as long as this.
    summed = add_up([first[..., :, j : j + 1] * second[..., j : j + 1, :] for j in range(size)])
    return stored(summed) if size > 2 else summed


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[..., None])[..., 0]


def add_up(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def outer(first: Array, second: Array) -> Array:
    return first[..., :, None] * second[..., None, :]


def gram(root: Array) -> Array:
    """rootᵀ root."""
    return product(root.mT, root)


def diagonal(matrix: Array) -> Array:
    """By a strided slice: a masked sum takes longer than a matrix product."""
    size = matrix.shape[-1]
    flat = matrix.reshape(*matrix.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis=-1)


def total(matrix: Array) -> Array:
    """The sum of the entries. XLA's CPU code is slow to reduce over such short axes."""
    if matrix.shape[-1] > MOST_UNROLLED:
        return matrix.sum(axis=(-2, -1))
    return add_up(list(jnp.unstack(add_up(list(jnp.unstack(matrix, axis=-2))), axis=-1)))


def log_determinant(triangular: Array) -> Array:
    return jnp.log(diagonal(triangular)).sum(axis=-1)


# The next two do without lax.linalg. On the CPU, jaxlib's LAPACK calls hand a large batch to the
# thread pool that they run on and wait for it, so that two at once can wait for ever.


@jit_by_form
def factorised(matrix: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor and its inverse; NaN if there is none."""
    size = matrix.shape[-1]
    if size == 1:
        return jnp.sqrt(matrix), lax.rsqrt(matrix)
    if gpu_form() and size <= _MOST_WRITTEN_OUT:
        return (lower := _cholesky_by_entries(matrix)), inverse(lower)

    # The square roots wait until the end: in the loop, XLA would take one for every entry.
    def eliminate(j: Array, work: Array) -> Array:
        row = lax.dynamic_index_in_dim(work, j, -2)
        factors = jnp.where(np.arange(size) > j, row, 0) / lax.dynamic_index_in_dim(row, j, -1)
        return work - lax.dynamic_index_in_dim(work, j, -1) * factors

    # The same steps turn an identity, stacked below, into the inverse's transpose.
    stacked = jnp.concatenate([matrix, _identities(matrix)], axis=-2)
    scaled = lax.fori_loop(0, size - 1, eliminate, stacked, unroll=size == 2)
    scaled *= lax.rsqrt(diagonal(scaled[..., :size, :]))[..., None, :]
    return jnp.tril(scaled[..., :size, :]), scaled[..., size:, :].mT


def cholesky(matrix: Array) -> Array:
    return factorised(matrix)[0]


def whitener(covariance: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    return factorised(covariance)[1]


@jit_by_form
def solve(lower: Array, right: Array) -> Array:
    """lower⁻¹ right."""
    size = lower.shape[-1]
    if size == 1:
        return right / lower
    if gpu_form() and size <= _MOST_WRITTEN_OUT:
        return _solve_by_rows(lower, right)
    index = jnp.arange(size)[:, None]

    def substitute(j: Array, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(lower, j, -1)
        row = lax.dynamic_index_in_dim(work, j, -2) / lax.dynamic_index_in_dim(column, j, -2)
        return jnp.where(index == j, row, work - column * row)

    return lax.fori_loop(0, size, substitute, right, unroll=size == 2)


def _cholesky_by_entries(matrix: Array) -> Array:
    size, zero = matrix.shape[-1], jnp.zeros_like(matrix[..., 0, 0])
    rows: list[list[Array]] = []
    for i in range(size):
        rows.append([])
        for j in range(i + 1):
            rest = matrix[..., i, j] - sum(rows[i][m] * rows[j][m] for m in range(j))
            rows[i].append(jnp.sqrt(rest) if i == j else rest / rows[j][j])
    entries = [entry for row in rows for entry in row + [zero] * (size - len(row))]
    return jnp.stack(entries, axis=-1).reshape(matrix.shape)


def _solve_by_rows(lower: Array, right: Array) -> Array:
    rows: list[Array] = []
    for i in range(lower.shape[-1]):
        known = sum(lower[..., i, j, None] * row for j, row in enumerate(rows))
        rows.append((right[..., i, :] - known) / lower[..., i, i, None])
    return jnp.stack(rows, axis=-2)


def inverse(lower: Array) -> Array:
    return solve(lower, _identities(lower))


def _identities(like: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=jnp.result_type(like)), like.shape)


def reflect(lower: Array) -> Array:
    """The transpose about the other diagonal, which is lower triangular too.

    If X = C Cᵀ, then X with its rows and columns reversed is gram(reflect(C)).
    """
    return lower.mT[..., ::-1, ::-1]


def packed(symmetric: AnyArray) -> AnyArray:
    """[..., d(d + 1) / 2]: the lower triangle, row by row."""
    return symmetric[(..., *np.tril_indices(symmetric.shape[-1]))]


def unpacked(triangle: AnyArray, size: int) -> AnyArray:
    """Undo `packed`."""
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return triangle[..., places]
