"""The sums over components at a proposed point, at the cost of the components that changed."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core.batching import batch_max
from jaxpop.core.form import gpu_form
from jaxpop.core.state import take
from jaxpop.moves.guided.kinds import Kind
from jaxpop.moves.guided.proposals.protocol import ProposedChange, Setting
from jaxpop.structure.layout import Point
from jaxpop.structure.sums import Totals


def new_totals(
    setting: Setting,
    kinds: tuple[Kind, ...],
    index: Array,
    resums: Array,
    old: Totals,
    point: Point,
    proposed: ProposedChange,
) -> tuple[Totals, Array]:
    """After a step of `kinds[index]`, and whether anything was subtracted. The last kind is a
    turn's first, which makes the sums.
    """
    totals: Totals = {}
    subtracted, layout = jnp.bool_(False), setting.layout
    if gpu_form():
        # All the slots at once take one launch, as one slot does.
        return setting.sums.totals(layout.position(point)), subtracted
    for name in layout.additive:
        own = np.array([kind.block == name for kind in kinds])
        stale = np.array([kind.moves_shared for kind in kinds]) & setting.sums.reads_shared(name)
        counts = own * np.array([kind.changed for kind in kinds], np.int32)
        afresh = jnp.asarray(stale | (own & (counts == 0)))[index]
        # The rung at 0 may hold a sum of -inf, which subtraction could never leave.
        spoilt = resums | batch_max(setting.sums.are_infinite(name, old[name]))
        afresh |= (index == len(kinds) - 1) | (spoilt & jnp.asarray(own)[index])
        count = jnp.where(afresh, batch_max(point.ks[name]), jnp.asarray(counts)[index])
        subtracted |= ~afresh & (count > 0)
        totals |= _updated(setting, name, old, point, proposed, afresh, count)
    return totals, subtracted


def _updated(
    setting: Setting,
    name: str,
    totals: Totals,
    point: Point,
    proposed: ProposedChange,
    afresh: Array,
    count: Array,
) -> Totals:
    """A block's sums at `point`: from those before and the change, or from every component."""
    coordinates = next(b.coordinates for b in setting.layout.blocks if b.name == name)
    position, k = setting.layout.position(point), point.ks[name]

    def add(index: Array, sums: list[Array]) -> list[Array]:
        changed = take(proposed.changed, index)[: coordinates.size]
        row = jnp.where(afresh, take(point.rows[name], index), changed)
        sign = jnp.where(afresh, index < k, take(proposed.signs, index) * (k > 0))
        sign *= afresh | (proposed.possible & proposed.allowed)
        parts = setting.sums.contribution(name, coordinates.sites(row), position)
        return [
            total + jnp.where(sign == 0, 0, sign * part)
            for total, part in zip(sums, parts, strict=True)
        ]

    # With no component the sums are exactly 0, which subtraction would miss.
    start = [jnp.where(afresh | (k == 0), 0, total) for total in totals[name]]
    return {name: lax.fori_loop(0, count, add, start)}
