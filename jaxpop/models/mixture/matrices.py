"""Stacks of small matrices [..., d, d]."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_UNROLLED = 10


@jax.jit
def product(first: Array, second: Array) -> Array:
    size = first.shape[-1]
    if size > _MOST_UNROLLED:
        # A GPU's default precision is lower, and these products decide acceptance.
        return jnp.matmul(first, second, precision="highest")
    # On the CPU, a batched matmul of 6 × 6 matrices takes four times as long as this.
    return add_up([first[..., :, j : j + 1] * second[..., j : j + 1, :] for j in range(size)])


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
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0).sum(axis=-1)


def log_determinant(triangular: Array) -> Array:
    return jnp.log(diagonal(triangular)).sum(axis=-1)


# The next two do without lax.linalg. On the CPU, jaxlib's LAPACK calls hand a large batch to the
# thread pool that they run on and wait for it, so that two at once can wait for ever.


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if there is none."""
    size = matrix.shape[-1]
    if size == 1:
        return jnp.sqrt(matrix)
    index = jnp.arange(size)

    def eliminate(j: Array, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(work, j, -1, keepdims=False)
        column = jnp.where(
            index >= j, column * lax.rsqrt(lax.dynamic_index_in_dim(column, j, -1)), 0
        )
        rest = jnp.where(index > j, work - outer(column, column), work)
        return jnp.where(index == j, column[..., None], rest)

    return lax.fori_loop(0, size, eliminate, matrix, unroll=size == 2)


@jax.jit
def solve(lower: Array, right: Array) -> Array:
    """lower⁻¹ right."""
    size = lower.shape[-1]
    if size == 1:
        return right / lower
    index = jnp.arange(size)[:, None]

    def substitute(j: Array, work: Array) -> Array:
        column = lax.dynamic_index_in_dim(lower, j, -1)
        row = lax.dynamic_index_in_dim(work, j, -2) / lax.dynamic_index_in_dim(column, j, -2)
        return jnp.where(index == j, row, work - column * row)

    return lax.fori_loop(0, size, substitute, right, unroll=size == 2)


def inverse(lower: Array) -> Array:
    return solve(lower, jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape))


def reflect(lower: Array) -> Array:
    """The transpose about the other diagonal, which is lower triangular too.

    If X = C Cᵀ, then X with its rows and columns reversed is gram(reflect(C)).
    """
    return lower.mT[..., ::-1, ::-1]


def packed(symmetric: Array) -> Array:
    """[..., d(d + 1) / 2]: the lower triangle, row by row."""
    return symmetric[(..., *np.tril_indices(symmetric.shape[-1]))]


def unpacked(triangle: Array, size: int) -> Array:
    """Undo `packed`."""
    rows, columns = np.tril_indices(size)
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return triangle[..., places]
