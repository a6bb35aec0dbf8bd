"""Voronoi cells under a likelihood that couples the points, as a tomography's does."""

from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_max
from jaxpop.core.state import Position, PyTree
from jaxpop.moves.local.regions import Regions, Signed
from jaxpop.moves.local.slots import Records, Slots
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.local.sparse import Pieces, large_product
from jaxpop.structure.local.voronoi import owners
from jaxpop.structure.traced import TracedModel

_ROOM, _USUAL, _WANTED = 11, 7, 4.5
_SIZE_SPREAD = 0.7  # of the log of the box's volume, so that a dense cluster gets its turn


class Cells(Regions):
    """One region: a box at random. Each point keeps its nearest nucleus of those outside it, so a
    step looks at the few inside. `extent` is the box's usual share of the places' range.
    """

    def __init__(
        self,
        layout: LocalLayout,
        traced: TracedModel,
        position: Position,
        key: Array,
        extent: Array,
        pieces: Pieces | None,
    ) -> None:
        super().__init__(layout, traced, position)
        self.calls, self._pieces = layout.calls(traced), pieces
        wanted = [*self.calls[0].nuclei, *(call.values[0] for call in self.calls)]
        self.records = Records(layout, traced, position, wanted)
        self._all = self.records.from_stored(self.numbers)
        size, *centres = noise.uniform(key, (1 + len(layout.places), 1))
        half = (extent * jnp.exp(_SIZE_SPREAD * (2 * size - 1))) ** (1 / len(centres)) / 2
        self.low, self.high, inside = [], [], self.block.mask
        places = self.records.places(self._all)
        for centre, place, (low, high) in zip(centres, places, layout.ranges, strict=True):
            start, end = (centre * (1 + half) + side * half for side in (-1.5, 0.5))
            self.low.append(jnp.where(start > 0, low + start * (high - low), -jnp.inf))
            self.high.append(jnp.where(end < 1, low + end * (high - low), jnp.inf))
            inside &= (self.low[-1] < place) & (place <= self.high[-1])
        count = inside.sum(dtype=jnp.int32)[None]
        self.open, self.spare = count <= _ROOM, 1 - count[0] / _WANTED
        self.moving = inside & self.open
        (own,) = jnp.nonzero(inside, size=_ROOM)
        self.slots = Slots(self._all[:, own, None], jnp.where(self.open, count, 0))
        self._points = traced.values(self.calls[0].points, position)
        self._outside = self._nearest_still()

    def _nearest_still(self) -> tuple[Array, list[Array]]:
        wanted, still = self.records.wanted(self._all), self.block.mask & ~self.moving
        dimensions = len(self._points)
        nuclei, owner = wanted[:dimensions], owners(self._points, list(wanted[:dimensions]), still)
        pairs = zip(self._points, nuclei, strict=True)
        square = sum((point - place[owner]) ** 2 for point, place in pairs)
        values = [jnp.where(still.any(), row[owner], 0) for row in wanted[dimensions:]]
        return jnp.where(still.any(), square, jnp.inf), values

    def score(self, kept: PyTree, slots: Slots, change: Signed | None) -> tuple[Array, PyTree]:
        wanted, dimensions = self.records.wanted(slots.records)[..., 0], len(self._points)
        nuclei = jnp.where(slots.live[:, 0], wanted[:dimensions], jnp.inf)

        def values_with(count: int) -> list[Array]:
            least, values = self._outside
            for slot in range(count):
                gaps = (point - nuclei[d, slot] for d, point in enumerate(self._points))
                square = reduce(jnp.add, (gap**2 for gap in gaps))
                pairs = zip(wanted[dimensions:, slot], values, strict=True)
                values = [jnp.where(square < least, new, old) for new, old in pairs]
                least = jnp.where(square < least, square, least)
            return values

        # The branch also keeps XLA from fusing this into a transposition, which is slow.
        many = slots.k[0] > _USUAL
        rows = iter(
            lax.cond(batch_max(many), partial(values_with, _ROOM), partial(values_with, _USUAL))
        )
        given = {}
        for call in self.calls:
            shape = self.traced.shapes[call.field]
            columns = [next(rows) for _ in np.ndindex(shape[self._points[0].ndim :])]
            given[call.field] = jnp.stack(columns, -1).reshape(shape)
        if self._pieces is not None and (product := large_product(self.traced)):
            (vector,) = self.traced.values([product.vector], self.position, given)
            given[product.result] = self._pieces.times(vector)
        terms = self.traced.values(self.traced.terms_reading(given), self.position, given)
        return sum((term.sum() for term in terms), jnp.zeros(1)), None
