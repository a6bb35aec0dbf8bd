"""A model's densities at many points, for the host."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpop.core.compiling import jit
from jaxpop.core.form import platform
from jaxpop.core.model import Model
from jaxpop.core.state import PyTree
from jaxpop.structure.layout import BlockLayout, Layout, Point
from jaxpop.structure.rewriting import quickened

_NUMBERS_AT_ONCE = 2**23
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 2048


def wider_by() -> int:
    """How many times a CPU's batch the device in use takes at once."""
    return 1 if platform() == "cpu" else 16


def batch_size(arithmetic: int, costly: bool) -> int:
    """A power of two that keeps a batch near the processor's cache, or that fills a GPU."""
    room = _NUMBERS_AT_ONCE * wider_by()
    fitting = 2 ** math.floor(math.log2(max(room / max(arithmetic, 1), 1)))
    # A huge likelihood goes alone, or its batch would take gigabytes.
    smallest = _SMALLEST_BATCH if arithmetic <= room else 1
    return smallest if costly else int(np.clip(fitting, smallest, _LARGEST_BATCH * wider_by()))


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> Any:
    """`function` on any number of `rows`, though it is compiled for `size` of them."""
    count, parts = len(jax.tree.leaves(rows)[0]), []
    for start in range(0, count, size):
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        parts.append(function(jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], rows)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def log_densities(model: Model, layout: Layout, points: Point) -> tuple[np.ndarray, np.ndarray]:
    """The log prior given each k, and the log-likelihood, in float64. NaN reads as -inf."""
    call = partial(_densities, _bare(layout), model)
    log_prior, terms = in_batches(call, as_stored(points), _points_at_once(layout))
    with np.errstate(invalid="ignore"):
        both = log_prior.astype(float), terms.sum(axis=1, dtype=float)
    log_prior, log_likelihood = (np.where(values < np.inf, values, -np.inf) for values in both)
    return log_prior, log_likelihood


def compile_log_densities(model: Model, layout: Layout, point: Point) -> None:
    """With no call: a likelihood on the host must see only real states."""
    points = jax.tree.map(lambda leaf: np.repeat([leaf], _points_at_once(layout), axis=0), point)
    _densities.lower(_bare(layout), model, as_stored(points)).compile()


def _points_at_once(layout: Layout) -> int:
    return min(batch_size(layout.arithmetic, layout.costly), 512)


def _bare(layout: Layout) -> Layout:
    """What has been found out about the model changes no density, so it must not recompile."""
    blocks = (
        BlockLayout(b.name, b.k_max, b.coordinates.unbounded(dict(b.coordinates.shapes)))
        for b in layout.blocks
    )
    return Layout(tuple(blocks), layout.shared.unbounded(dict(layout.shared.shapes)))


def copies_with(point: Point, block: str, rows: np.ndarray, ks: np.ndarray) -> Any:
    """`point` many times over, each with its own of the block's `rows` and `ks`."""
    copies = jax.tree.map(lambda leaf: np.repeat([leaf], len(ks), axis=0), point)
    return copies.with_rows(block, rows, ks.astype(np.int32))


def most_missed_first(model: Model, layout: Layout, point: Point, block: str) -> np.ndarray:
    """The block's rows, with the live ones in the order of what the density loses without each."""
    k, rows = int(point.ks[block]), np.asarray(point.rows[block])
    without = np.stack([np.vstack([np.delete(rows, slot, 0), rows[slot]]) for slot in range(k)])
    left = log_densities(model, layout, copies_with(point, block, without, np.full(k, k - 1)))
    return np.vstack([rows[np.argsort(left[0] + left[1])], rows[k:]])


def as_stored(tree: PyTree) -> PyTree:
    """NumPy leaves in the types that a chain's state has."""
    types: Any = {"f": jax.dtypes.canonicalize_dtype(float), "i": np.int32, "b": np.bool_}
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda leaf: np.array(leaf, types[np.asarray(leaf).dtype.kind]), tree)


@partial(jit, static_argnums=0)
def _densities(layout: Layout, model: Model, points: Point) -> tuple[Array, Array]:
    def both(point: Point) -> tuple[Array, Array]:
        position = layout.position(point)
        return model.log_prior(position), model.log_likelihood(position)

    return jax.vmap(quickened(both))(points)
