"""Control flow that stays cheap under vmap.

Under vmap, a branch or a loop bound that differs across the batch makes JAX compute every
branch and select on every carried array. Reducing it over the batch first avoids both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpop.core.form import gpu_form
from jaxpop.core.state import PyTree, select

Result = TypeVar("Result")


@custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` over all enclosing vmaps, unbatched; `value` itself outside them."""
    return value


@batch_max.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(axis=0) if batched[0] else value), False


@custom_vmap
def batch_first(tree: PyTree) -> PyTree:
    """The first member's `tree` over all enclosing vmaps, unbatched."""
    return tree


@batch_first.def_vmap
def _first_of_batch(size: int, batched: list[PyTree], tree: PyTree) -> tuple[PyTree, PyTree]:
    first = jax.tree.map(lambda leaf, has: leaf[0] if has else leaf, tree, batched[0])
    return batch_first(first), jax.tree.map(lambda _: False, tree)


def row_of(tree: PyTree, index: Array, axis: int = 0) -> PyTree:
    """One entry of every leaf, at an `index` that the batch shares. Vmap would make it a gather."""

    @custom_vmap
    def sliced(leaf: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(leaf, index, axis, False, allow_negative_indices=False)

    @sliced.def_vmap
    def of_batch(size: int, batched: list[bool], leaf: Array, index: Array) -> tuple[Array, bool]:
        assert not batched[1]
        return row_of(leaf, index, axis + 1), True

    return jax.tree.map(lambda leaf: sliced(leaf, index), tree)


def with_row(tree: PyTree, index: Array, row: PyTree, axis: int = 0) -> PyTree:
    """`tree` with the entry that `row_of` reads replaced in place. Vmap would make it a scatter."""

    @custom_vmap
    def updated(leaf: Array, new: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(leaf, new, index, axis, allow_negative_indices=False)

    @updated.def_vmap
    def of_batch(size: int, batched: list[bool], *given: Array) -> tuple[Array, bool]:
        assert not batched[2]
        leaf, new = (
            value if has else jnp.broadcast_to(value, (size, *value.shape))
            for value, has in zip(given[:2], batched, strict=False)
        )
        return with_row(leaf, given[2], new, axis + 1), True

    return jax.tree.map(lambda leaf, new: updated(leaf, new, index), tree, row)


def over_chains(function: Callable[..., Result], *arguments: Any) -> Result:
    """`jax.vmap(function)(*arguments)`. A lone chain is spared the vmap, which is slow to trace."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)


def loop_length(k: Array, k_max: int) -> Array | int:
    """Enough turns of a loop over slots for every member of the batch."""
    return k_max if gpu_form() else batch_max(k)


def redo_if(needed: Array, redo: Callable[[], Result], result: Result) -> Result:
    """`redo()` where `needed`, else `result`. Costs nothing if no member of the batch needs it.

    `redo()` must be right everywhere: the GPU's form takes it alone.
    """
    if gpu_form():
        return redo()
    return lax.cond(batch_max(needed), lambda: select(needed, redo(), result), lambda: result)
