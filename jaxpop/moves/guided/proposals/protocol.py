"""What a proposal is given, and what it gives back."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.core import metropolis
from jaxpop.core.model import Model
from jaxpop.core.state import Rung, take
from jaxpop.moves.guided.held import HoldingSums
from jaxpop.moves.guided.shapes import ProposalShapes
from jaxpop.structure.layout import BlockLayout, Layout, Point
from jaxpop.structure.sums import Totals

MOST_CHANGED = 4
UNIFORMS = 4


class Scales(NamedTuple):
    """What each rung adapts for itself. Keys are blocks, and "" for the shared sites."""

    log_steps: dict[str, Array]  # [numbers]: of a walk of each number
    tries: dict[str, Array]
    log_lengths: dict[str, Array]  # [numbers]: over which a contribution changes by its own size


class Setting(NamedTuple):
    """What stays the same through a chain's turn."""

    model: Model
    layout: Layout
    sums: HoldingSums
    rung: Rung
    shapes: ProposalShapes
    scales: Scales
    ranges: dict[str, tuple[Array, Array]]  # of each block's k


class State(NamedTuple):
    point: Point
    clusters: dict[str, Array]  # by block, [k_max]: the cluster that each component is in
    totals: Totals
    log_prior: Array  # given each k
    log_likelihood: Array  # [terms]
    held: list[Array]  # see `HoldingSums`
    spare: list[Array]  # a copy, which a step of the shared sites writes over


class Randomness(NamedTuple):
    key: Array
    uniforms: Array  # [UNIFORMS]
    normals: Array  # enough for the longest vector, or for two components
    stretch: Array  # []: turns a normal draw into a t's


class ProposedChange(NamedTuple):
    point: Point
    clusters: dict[str, Array]
    log_ratio: Array  # all but the likelihood's term and the prior's
    possible: Array  # false where there is nothing to propose
    allowed: Array  # false outside the bounds
    # The components that enter the sums (sign 1) or leave them (-1).
    changed: Array  # [MOST_CHANGED, widest component]
    signs: Array  # [MOST_CHANGED]
    # For adaptation: which number walked at its own scale, or -1; and a refit's log lengths and
    # the gap of its split or merge, or NaN.
    walked: Array
    notes: Array  # [2, widest component]


def widest(layout: Layout) -> int:
    return max((block.coordinates.size for block in layout.blocks), default=0)


def proposal(
    setting: Setting,
    state: State,
    point: Point,
    *,
    clusters: dict[str, Array] | None = None,
    possible: ArrayLike = True,
    allowed: ArrayLike = True,
    changed: Sequence[tuple[ArrayLike, Array]] = (),
    walked: ArrayLike = -1,
    notes: Sequence[Array] = (),
    **terms: ArrayLike,
) -> ProposedChange:
    """Fills in what a proposal leaves out. `changed` holds pairs of a sign and a component."""
    width = widest(setting.layout)

    def padded(row: Array) -> Array:
        return jnp.pad(row, (0, width - len(row)))

    spare = [(0, jnp.zeros(width))] * (MOST_CHANGED - len(changed))
    signs, rows = zip(*changed, *spare, strict=True)
    return ProposedChange(
        point=point,
        clusters={**state.clusters, **(clusters or {})},
        log_ratio=metropolis.log_ratio(terms).astype(float),
        possible=jnp.asarray(possible, bool),
        allowed=jnp.asarray(allowed, bool),
        changed=jnp.stack([padded(row) for row in rows]),
        signs=jnp.stack([jnp.asarray(sign, float) for sign in signs]),
        walked=jnp.asarray(walked, jnp.int32),
        notes=jnp.stack([*map(padded, notes)]) if notes else jnp.full((2, width), jnp.nan, float),
    )


def pick(uniform: Array, count: ArrayLike) -> Array:
    """An integer in 0..count-1; 0 if there is none."""
    return jnp.clip((uniform * count).astype(jnp.int32), 0, jnp.maximum(count, 1) - 1)


def pick_weighted(uniform: Array, weights: Array, count: ArrayLike) -> Array:
    """One of the first `count`, in proportion to `weights`, which are 0 from there on."""
    running = jnp.cumsum(weights)
    passed = (running <= uniform * running[-1]).sum(dtype=jnp.int32)
    return jnp.minimum(passed, jnp.maximum(count, 1) - 1)


def edited(values: Array, slot: Array, new: Array, removes: Array, adds: Array) -> Array:
    """`values` [k_max, ...] with the entry at `slot` removed, `new` added there, or both."""
    slots = jnp.arange(len(values)).reshape((-1,) + (1,) * (values.ndim - 1))
    earlier = jnp.concatenate([values[:1], values[:-1]])
    later = jnp.concatenate([values[1:], values[-1:]])
    shifted = jnp.where(removes == adds, values, jnp.where(adds, earlier, later))
    return jnp.where(adds & (slots == slot), new, jnp.where(slots >= slot, shifted, values))


def component(state: State, block: BlockLayout, slot: Array) -> Array:
    return take(state.point.rows[block.name], slot)
