"""The components that are free to move in each region. Regions run along the last axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.form import stored
from jaxpop.core.state import Position
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.traced import TracedModel


class Slots(NamedTuple):
    records: Array  # [entries, slots, regions], the live ones first
    k: Array  # [regions]

    @property
    def room(self) -> int:
        return self.records.shape[1]

    @property
    def numbers(self) -> Array:
        return jnp.arange(self.room, dtype=jnp.int32)[:, None]

    @property
    def live(self) -> Array:
        return self.numbers < self.k

    def get(self, slot: Array) -> Array:
        return jnp.take_along_axis(self.records, slot[None, None], axis=1, mode="clip")[:, 0]

    def changed(self, count: Array, *writes: tuple[Array, Array]) -> "Slots":
        """With each record put in its slot, in order."""
        records = self.records
        for slot, record in writes:
            records = jnp.where(self.numbers == slot, record[:, None], records)
        return Slots(records, count)


class Records:
    """Makes and reads a component's record, along the first axis: its numbers on their charts,
    the same as stored, its log prior on the charts, and the model's values named in `wanted`.
    """

    def __init__(
        self, layout: LocalLayout, traced: TracedModel, position: Position, wanted: Sequence[int]
    ) -> None:
        self.layout, self._traced, self._position = layout, traced, position
        self._wanted, self._size = (
            [traced.outputs.by_slot[layout.block], *wanted],
            len(layout.charts),
        )

    def from_seen(self, seen: Sequence[Array]) -> Array:
        pairs = zip(self.layout.charts, seen, strict=True)
        return self._record(seen, [stored(chart.stored(number)) for chart, number in pairs])

    def from_stored(self, numbers: Array) -> Array:
        pairs = zip(self.layout.charts, numbers, strict=True)
        return self._record([chart.seen(number) for chart, number in pairs], list(numbers))

    def seen(self, record: Array) -> list[Array]:
        return [record[number] for number in range(self._size)]

    def places(self, record: Array) -> list[Array]:
        return [record[number] for number in self.layout.places]

    def stored(self, record: Array) -> Array:
        return record[self._size : 2 * self._size]

    def log_prior(self, record: Array) -> Array:
        return record[2 * self._size]

    def stored_log_prior(self, record: Array) -> Array:
        return self.log_prior(record) + self._log_slope(list(self.stored(record)))

    def wanted(self, record: Array) -> Array:
        return record[2 * self._size + 1 :]

    def model_values(self, numbers: Sequence[int], component: Sequence[Array]) -> list[Array]:
        """The model's own, for stored numbers of any shape, which comes last in the results."""

        def of_one(*own: Array) -> list[Array]:
            sites = self.layout.coordinates.sites(jnp.stack(own))
            return self._traced.of_component(numbers, sites, self._position)

        mapped: Callable[..., list[Array]] = of_one
        for _ in component[0].shape:
            mapped = jax.vmap(mapped, -1, -1)
        return mapped(*component)

    def _record(self, seen: Sequence[Array], numbers: list[Array]) -> Array:
        found = self.model_values(self._wanted, numbers)
        log_prior, *wanted = (row for v in found for row in v.reshape(-1, *numbers[0].shape))
        return jnp.stack([*seen, *numbers, log_prior - self._log_slope(numbers), *wanted])

    def _log_slope(self, numbers: list[Array]) -> Array:
        pairs = zip(self.layout.charts, numbers, strict=True)
        return jnp.asarray(sum(chart.log_slope(number) for chart, number in pairs))
