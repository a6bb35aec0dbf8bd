"""Work on each component's matrices that is spared for the slots past k."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core.batching import batch_max, row_of, with_row
from jaxpop.core.form import gpu_form
from jaxpop.core.state import PyTree

_AT_ONCE = 3
# With fewer, the loop costs more than the slots that it skips.
_LEAST_COLUMNS = 7


def over_live_slots(
    function: Callable[[Array | None, PyTree], PyTree],
    slots: PyTree,
    unused: PyTree,
    k: Array,
    dimension: int,
) -> PyTree:
    """`function(None, slots)`, which treats slots apart. Past k, it may give those of `unused`.

    Given the slots piece by piece, in a loop, the function has the piece's number in place of None.
    """
    if gpu_form() or dimension < _LEAST_COLUMNS:
        return function(None, slots)
    k_max = len(jax.tree.leaves(slots)[0])

    def in_pieces(leaf: Array) -> Array:
        spare = [(0, -k_max % _AT_ONCE)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, spare, "edge").reshape(-1, _AT_ONCE, *leaf.shape[1:])

    def fill(index: Array, done: PyTree) -> PyTree:
        return with_row(done, index, function(index, row_of(pieces, index)))

    pieces, done = jax.tree.map(in_pieces, (slots, unused))
    done = lax.fori_loop(0, -(-jnp.minimum(batch_max(k), k_max) // _AT_ONCE), fill, done)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:k_max], done)
