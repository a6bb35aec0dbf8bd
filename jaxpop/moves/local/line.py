"""A partition of one axis, cut at components that are held still."""

import math
from collections.abc import Iterator
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.state import Position, PyTree
from jaxpop.moves.local.guide import Guide
from jaxpop.moves.local.regions import Regions, Signed
from jaxpop.moves.local.slots import Records, Slots
from jaxpop.structure.local.entries import Index, PointTerms
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.traced import TracedModel

_ROOM = 7
_FREE_SHARE = 0.7
_REGIONS_PER_SLOT = 0.24
_VECTOR, _LONGEST_RUN = 8, 32


def points_in_order(layout: LocalLayout, traced: TracedModel, position: Position) -> Array:
    (points,) = traced.values(layout.calls(traced)[0].points, position)
    return jnp.argsort(points.ravel()).astype(jnp.int32)


def points_move(layout: LocalLayout, traced: TracedModel) -> bool:
    sampled = traced.descendants(traced.inputs.shared.values())
    return not sampled.isdisjoint(layout.calls(traced)[0].points)


class Line(Regions):
    """Each component is held still by chance, and a region lies between two that are.

    The points are laid out in runs of equal length, [runs, length], each run within one region.
    """

    def __init__(
        self,
        layout: LocalLayout,
        traced: TracedModel,
        position: Position,
        key: Array,
        order: Array,
        guide: Guide | None,
    ) -> None:
        super().__init__(layout, traced, position)
        self.guide = guide
        self.calls, self.share = layout.calls(traced), _FREE_SHARE
        wanted = [*self.calls[0].places, *(call.values[0] for call in self.calls)]
        self.records = Records(layout, traced, position, wanted)
        self._cut(*noise.split(key))
        self._lay_out(order)

    def _cut(self, key: Array, start_key: Array) -> None:
        k_max, k = self.block.k_max, self.block.k
        room = _VECTOR * max(round(k_max * _REGIONS_PER_SLOT / _VECTOR), 1)
        records = self.records.from_stored(self.numbers)
        order = jnp.argsort(jnp.where(self.block.mask, self.records.places(records)[0], jnp.inf))
        records, ranks = records[:, order], jnp.arange(k_max, dtype=jnp.int32)
        still = (noise.uniform(key, (k_max,)) > _FREE_SHARE) & (ranks < k)
        region_of, made = jnp.cumsum(still, dtype=jnp.int32) - still, still.sum(dtype=jnp.int32) + 1
        # If there are too many regions, those that move follow on from one at random.
        start, around = noise.below(start_key, made), jnp.maximum(made, room)
        regions = (start + np.arange(room, dtype=np.int32)) % around
        # The ranks of the components at each region's ends: -1 and k stand for none.
        left, right = (
            jnp.minimum(((region_of + still)[:, None] <= ended).sum(0, jnp.int32), k) - (ended < 0)
            for ended in (regions - 1, regions)
        )
        count = right - left - 1
        self.open = (left < k) & (count <= _ROOM)
        own = left + 1 + np.arange(_ROOM, dtype=np.int32)[:, None]
        self.slots = Slots(records.at[:, own].get(mode="clip"), jnp.where(self.open, count, 0))
        moves = self.open.at[(region_of - start) % around].get(mode="fill", fill_value=False)
        moves &= ~still & (ranks < k)
        self.moving = jnp.zeros(k_max, bool).at[order].set(moves, unique_indices=True)
        self._present = jnp.stack([left >= 0, right < k])
        anchors = records[:, jnp.stack([left, right]).clip(0, k_max - 1)]
        far = np.array([[-np.inf], [np.inf]])
        (place,) = self.layout.places
        centres = jnp.array(self.layout.centres)[:, None, None]
        anchors = jnp.where(self._present, anchors, self.records.from_stored(centres))
        anchors = anchors.at[place].set(jnp.where(self._present, anchors[place], far))
        self.anchors = Slots(anchors, jnp.full(len(regions), 2, jnp.int32))
        self.low, self.high = [anchors[place, 0]], [anchors[place, 1]]
        wanted = self.records.wanted(anchors)
        self._ends = wanted.at[0].set(jnp.where(self._present, wanted[0], far))

    def _lay_out(self, order: Array) -> None:
        (points,) = self.traced.values(self.calls[0].points, self.position)
        count, regions = points.size, len(self.open)
        length = int(np.clip(2 ** round(math.log2(count / regions / 2)), _VECTOR, _LONGEST_RUN))
        runs = count // length + regions
        rising = points.ravel()[order]
        start, end = jnp.searchsorted(rising, self._ends[0], method="scan_unrolled")
        needed = jnp.where(self.open, -(-(end - start) // length), 0)
        last = jnp.cumsum(needed)
        run = np.arange(runs, dtype=np.int32)
        self._region = region = (last[:-1, None] <= run).sum(0, jnp.int32)
        ranks = start[region] + (run - (last - needed)[region]) * length
        ranks = ranks[:, None] + np.arange(length, dtype=np.int32)
        self._counted = (ranks < end[region, None]) & (run < last[-1])[:, None]
        ranks = jnp.minimum(ranks, count - 1)
        self._x = rising[ranks]
        index = jnp.unravel_index(order[ranks], points.shape)
        fields = [call.field for call in self.calls]
        self._terms = PointTerms(self.traced, self.position, fields, tuple(index))
        self._bounds = list(self._first_neighbours(self._ends[:, :, region, None]))

    def _first_neighbours(self, ends: Array) -> Iterator[list[Array]]:
        """For each side, the place and values of each point's neighbour among those held still."""
        fixed = [self.traced.values(call.ends, self.position) for call in self.calls]
        for side in range(2):
            found = list(ends[:, side])
            if self.layout.kind == "steps":
                firsts = jnp.concatenate([first.ravel() for (first,) in fixed])
                found[1:] = jnp.where(jnp.isfinite(found[0]), ends[1:, side], firsts[:, None, None])
            elif fixed[0]:
                values = [own[1].reshape(2, -1) for own in fixed]
                for knot in jnp.concatenate([fixed[0][0][:, None], *values], axis=1):
                    found = self._nearer(side, found, list(knot))
            yield found

    def _nearer(self, side: int, best: list[Array], other: list[Array]) -> list[Array]:
        if side:
            nearer = (other[0] > self._x) & (other[0] < best[0])
        else:
            nearer = (other[0] <= self._x) & (other[0] > best[0])
        return [jnp.where(nearer, new, old) for new, old in zip(other, best, strict=True)]

    def score(self, kept: PyTree, slots: Slots, change: Signed | None) -> tuple[Array, PyTree]:
        wanted = self.records.wanted(slots.records)
        wanted = jnp.concatenate([jnp.where(slots.live, wanted[:1], jnp.inf), wanted[1:]])
        by_run = wanted.at[:, :, self._region].get(mode="promise_in_bounds")
        left, right = self._bounds
        for slot in range(slots.room):
            own = [by_run[row, slot, :, None] for row in range(len(by_run))]
            left, right = self._nearer(0, left, own), self._nearer(1, right, own)
        shapes = [self.traced.shapes[call.values[0]][1:] for call in self.calls]
        starts = list(accumulate(map(math.prod, shapes), initial=1))

        def field(which: int, rest: Index) -> Array:
            row = starts[which] + int(np.ravel_multi_index(rest, shapes[which]) if rest else 0)
            return _between(self.layout.kind, self._x, left[0], right[0], left[row], right[row])

        by_point = jnp.where(self._counted, self._terms(field), 0)
        return jax.ops.segment_sum(by_point.sum(1), self._region, len(self.open)), None


def _between(kind: str, x: Array, start: Array, end: Array, left: Array, right: Array) -> Array:
    """The field at `x`, from its neighbours. One that is missing is infinitely far."""
    if kind == "steps":
        return left
    if kind == "nearest":
        field = jnp.where(x - start <= end - x, left, right)
    else:
        share = jnp.where(jnp.isinf(start), 1, (x - start) / (end - start))
        field = left + share * (right - left)
    return jnp.where(jnp.isinf(start) & jnp.isinf(end), 0, field)
