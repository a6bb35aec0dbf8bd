"""Control flow that stays cheap under vmap.

Under vmap, a branch or a loop bound that differs across the batch makes JAX compute every
branch and select on every carried array. Reducing it over the batch first avoids both.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpop.core.form import gpu_form
from jaxpop.core.state import select

Result = TypeVar("Result")


@custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` over all enclosing vmaps, unbatched; `value` itself outside them."""
    return value


@batch_max.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(axis=0) if batched[0] else value), False


@custom_vmap
def batch_first(value: Array) -> Array:
    """The first member's `value` over all enclosing vmaps, unbatched."""
    return value


@batch_first.def_vmap
def _first_of_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_first(value[0] if batched[0] else value), False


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
