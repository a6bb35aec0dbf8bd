"""A product with a fixed matrix that is mostly zeros, as rays' lengths in pixels are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpop.core.state import Position
from jaxpop.structure.traced import TracedModel

_PIECE = 8  # entries of a row
_LEAST_ENTRIES, _MOST_FILLED = 50_000, 0.05


class Product(NamedTuple):
    """Values of a graph: `result` is the sum of `matrix` × `vector` along the matrix's `axis`."""

    result: int
    matrix: int
    vector: int
    axis: int


class Pieces(NamedTuple):
    """A matrix's entries other than 0, cut into short pieces of its rows. The last is all 0."""

    columns: Array  # [entries, pieces]
    weights: Array
    of_rows: Array  # [most in a row, rows]

    @classmethod
    def of(cls, traced: TracedModel, position: Position, sizes: tuple[int, int]) -> "Pieces":
        (count, most), product = sizes, large_product(traced)
        assert product is not None
        matrix = jnp.moveaxis(traced.values([product.matrix], position)[0], product.axis, 1)
        matrix = jnp.pad(matrix, ((0, 0), (0, _PIECE)))
        columns = jnp.argsort(matrix == 0, axis=1, stable=True)[:, : most * _PIECE]
        weights = jnp.take_along_axis(matrix, columns, axis=1).reshape(-1, _PIECE)
        used = (weights != 0).any(axis=1)
        (kept,) = jnp.nonzero(used, size=count + 1, fill_value=len(used))
        columns, weights = (
            part.reshape(-1, _PIECE).at[kept].get(mode="fill", fill_value=0).T
            for part in (columns.clip(max=matrix.shape[1] - _PIECE - 1), weights)
        )
        of_rows = jnp.where(used, jnp.cumsum(used) - 1, count).reshape(-1, most).T
        return cls(columns.astype(jnp.int32), weights, of_rows.astype(jnp.int32))

    def times(self, vector: Array) -> Array:
        return _times(self, vector[None])[0]


def large_product(traced: TracedModel) -> Product | None:
    """The first product of a large fixed matrix with a vector that follows the block."""
    of_block, sampled = (
        traced.descendants(n) for n in (traced.of_block, jax.tree.leaves(traced.inputs))
    )
    for equation, inputs, outputs in traced.graph.nodes:
        if equation.primitive.name == "dot_general":
            summed, batched = equation.params["dimension_numbers"]
            side = int(inputs[0] in sampled)
            matrix, vector = inputs[side], inputs[1 - side]
            ranks = (
                len(traced.shapes[matrix]),
                len(traced.shapes[vector]),
                len(summed[0]),
                len(batched[0]),
            )
            large = np.prod(traced.shapes[matrix]) >= _LEAST_ENTRIES
            if large and ranks == (2, 1, 1, 0) and vector in of_block and matrix not in sampled:
                return Product(outputs[0], matrix, vector, summed[side][0])
    return None


def sizes_if_sparse(matrix: np.ndarray, axis: int) -> tuple[int, int] | None:
    """How many pieces there are, and the most in one row."""
    pieces = -(-np.count_nonzero(matrix, axis=axis) // _PIECE)
    sparse = 0 < _PIECE * pieces.sum() < _MOST_FILLED * matrix.size
    return (int(pieces.sum()), int(pieces.max())) if sparse else None


@custom_vmap
def _times(pieces: Pieces, vectors: Array) -> Array:
    """With the vectors along the last axis, one look-up serves them all."""

    def rows(table: Array, index: Array) -> Array:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def of_pieces(table: Array) -> Array:
        pairs = zip(pieces.columns, pieces.weights, strict=True)
        return sum((rows(table, c) * w[:, None] for c, w in pairs), jnp.zeros(()))

    def of_rows(table: Array) -> Array:
        return sum((rows(table, index) for index in pieces.of_rows), jnp.zeros(()))

    apart = pieces.columns[0, 0] >= 0
    return _apart(apart, of_rows, _apart(apart, of_pieces, vectors.T)).T


def _apart(true: Array, function: Any, table: Array) -> Array:
    """A branch that is always taken, so that XLA does not compute `table` again at each look-up."""
    shape = jax.eval_shape(function, table)
    return lax.cond(true, function, lambda _: jnp.zeros(shape.shape, shape.dtype), table)


@_times.def_vmap
def _of_batch(size: int, batched: list, pieces: Pieces, vectors: Array) -> tuple[Array, bool]:
    assert batched[1] and not any(batched[0])
    found = _times(pieces, vectors.reshape(-1, vectors.shape[-1]))
    return found.reshape(size, -1, found.shape[-1]), True
