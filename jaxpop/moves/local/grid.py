"""Sources, cut into tiles. Those in a tile's middle move, and its margin holds their light."""

import math
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.form import stored
from jaxpop.core.state import Position, PyTree, select
from jaxpop.moves.local.regions import Regions, Signed
from jaxpop.moves.local.slots import Records, Slots
from jaxpop.structure.local.entries import Entries, Index, PointTerms
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.marks import Call
from jaxpop.structure.traced import TracedModel

_ROOM = 10
_VECTOR = 8  # a tile's rows are whole vectors long
# In some rounds most sources are held still, so that those of a dense cluster fit their tile.
_THINNED_ROUNDS, _THINNED_SHARE = 0.1, 0.3


class Grid(Regions):
    """The tiles lie at a random offset. Arrays over their points are [tiles, *a tile's shape]."""

    def __init__(
        self, layout: LocalLayout, traced: TracedModel, position: Position, key: Array
    ) -> None:
        super().__init__(layout, traced, position)
        self.calls, self.records = layout.calls(traced), Records(layout, traced, position, ())
        self._shape = traced.shapes[self.calls[0].field]
        offset_key, share_key, free_key = noise.split(key, 3)
        self.share = jnp.where(noise.uniform(share_key) < _THINNED_ROUNDS, _THINNED_SHARE, 1.0)
        records = self.records.from_stored(self.numbers)
        tile = self._lay_out(offset_key, self.records.places(records))
        free = self.block.mask & (noise.uniform(free_key, tile.shape) < self.share)
        self._gather(records, jnp.where(free, tile, len(self.low[0])))
        self._profiles = Entries(traced, position, traced.descendants(traced.of_block))
        fields = [call.field for call in self.calls]
        self._terms = PointTerms(traced, position, fields, self._index)

    def _lay_out(self, key: Array, places: list[Array]) -> Array:
        """Returns the tile in whose middle each component lies; their number if there is none."""
        reaches, dimensions = self.layout.reach, len(self._shape)
        axes = self.traced.values(self.calls[0].points, self.position)
        axes = axes or [jnp.arange(size, dtype=float) for size in self._shape]
        pitches = [4 * reach for reach in reaches]
        pitches[-1] += -pitches[-1] % _VECTOR
        # Enough for every middle that meets the grid or lies just beyond it.
        counts = [
            (size + pitch - 2 * reach) // pitch + 1
            for size, reach, pitch in zip(self._shape, reaches, pitches, strict=True)
        ]
        along = np.indices(counts).reshape(dimensions, -1)
        shifts = noise.uniform(key, (dimensions,))
        tile, inside = jnp.zeros(places[0].shape, jnp.int32), jnp.ones(places[0].shape, bool)
        self.low, self.high, self._windows, index, counted = [], [], [], [], []
        for d, (axis, reach, pitch) in enumerate(zip(axes, reaches, pitches, strict=True)):
            starts = (shifts[d] * pitch).astype(jnp.int32) + reach - pitch
            starts += pitch * np.arange(counts[d], dtype=np.int32)
            low, high = _edge(axis, starts + reach - 1), _edge(axis, starts + pitch - reach)
            own = (low[:, None] < places[d]).sum(0, jnp.int32) - 1
            tile, inside = tile * counts[d] + own, inside & (own >= 0) & (places[d] <= high[own])
            self.low.append(low[along[d]])
            self.high.append(high[along[d]])
            points = starts[along[d], None] + np.arange(pitch, dtype=np.int32)
            points = jnp.expand_dims(
                points, [1 + other for other in range(dimensions) if other != d]
            )
            index.append(points.clip(0, len(axis) - 1))
            counted.append(points == index[-1])
            lit_from, lit_to = _edge(axis, points - reach), _edge(axis, points + reach)
            self._windows.append((axis[index[-1]], lit_from, lit_to))
        self._index, self._counted = tuple(index), reduce(jnp.logical_and, counted)
        return jnp.where(inside, tile, math.prod(counts))

    def _gather(self, records: Array, tile: Array) -> None:
        count = jnp.bincount(tile, length=len(self.low[0]) + 1)[:-1].astype(jnp.int32)
        wide = reduce(jnp.logical_and, map(jnp.less, self.low, self.high))
        self.open = wide & (count <= _ROOM)
        self.moving = self.open.at[tile].get(mode="fill", fill_value=False)
        ranks = jnp.cumsum(count) - count + np.arange(_ROOM, dtype=np.int32)[:, None]
        own = jnp.argsort(tile).at[ranks].get(mode="clip")
        self.slots = Slots(records[:, own], jnp.where(self.open, count, 0))

    def first_kept(self) -> PyTree:
        # From the sources held still, and not by subtraction, so that it is the same both ways.
        still = self.block.mask & ~self.moving
        slots = jnp.where(still, jnp.cumsum(still) - 1, len(still))
        numbers = self.numbers.at[:, slots].set(self.numbers, mode="drop")
        fields = [call.field for call in self.calls]
        lights = self.traced.values(fields, self.at(numbers, still.sum(dtype=jnp.int32)))
        kept = [light.at[self._index].get(mode="promise_in_bounds") for light in lights]
        return self._lights(kept, self._factors(Signed(self.slots.records, self.slots.live * 1.0)))

    def score(self, kept: PyTree, slots: Slots, change: Signed | None) -> tuple[Array, PyTree]:
        factors = None if change is None else self._factors(change)
        lights = kept if factors is None else self._lights(kept, factors)
        terms = jnp.where(self._counted, self._terms(lambda which, _: lights[which]), 0)
        return terms.reshape(len(terms), -1).sum(1), factors

    def kept_after(self, kept: PyTree, change: PyTree, accepted: Array) -> PyTree:
        # The barrier has XLA add the lights again in the tiles that accepted, not store them all.
        return select(accepted, self._lights(kept, lax.optimization_barrier(change)), kept)

    def _lights(self, kept: list[Array], factors: list[list[Array]]) -> list[Array]:
        return [
            sum((reduce(jnp.multiply, source) for source in zip(*own, strict=True)), light)
            for light, own in zip(kept, factors, strict=True)
        ]

    def _factors(self, change: Signed) -> list[list[Array]]:
        """For each field, arrays [sources, tiles, ...] whose product is the change of its light.

        Those of one shape are multiplied together, so a separable profile costs a pixel little.
        """
        records, signs = (v.reshape(*v.shape, *(1,) * len(self._shape)) for v in change)
        found = []
        for call in self.calls:
            by_shape: dict[tuple[int, ...], Array] = {}
            factors = sorted([signs, *self._profile(call, records)], key=jnp.size, reverse=True)
            for factor in factors:
                own = (1,) * (len(self._shape) - factor.ndim) + factor.shape[-len(self._shape) :]
                own = next(reversed(by_shape)) if math.prod(own) == 1 and by_shape else own
                by_shape[own] = by_shape[own] * factor if own in by_shape else factor
            found.append([stored(part * jnp.ones_like(signs)) for part in by_shape.values()])
        return found

    def _profile(self, call: Call, records: Array) -> list[Array]:
        numbers = list(self.records.stored(records))

        def of_slot(number: int, index: Index) -> Array:
            return self.records.model_values([number], numbers)[0][index]

        if not call.offsets:
            return self._profiles.factors(call.field, self._index, {}, of_slot)
        supplied: dict[int, Any] = {}
        lit, places = [], [of_slot(number, (0,)) for number in call.places]
        for offset, place, window in zip(call.offsets, places, self._windows, strict=True):
            supplied[offset] = lambda _, value=window[0] - place: value
            lit.append(((window[1] < place) & (place <= window[2])) * 1.0)
        return lit + self._profiles.factors(call.values[0], (0, *self._index), supplied, of_slot)


def _edge(axis: Array, index: Array) -> Array:
    """The axis, continued by -inf and inf."""
    inside = axis[index.clip(0, len(axis) - 1)]
    return jnp.where(index < 0, -jnp.inf, jnp.where(index < len(axis), inside, jnp.inf))
