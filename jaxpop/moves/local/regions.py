"""A cut of the model into regions that do not interact, and the cut that leaves it whole."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpop.core.state import Block, Position, PyTree
from jaxpop.moves.local.guide import Guide
from jaxpop.moves.local.slots import Records, Slots
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.traced import TracedModel


class Signed(NamedTuple):
    records: Array  # [entries, components, regions]
    signs: Array  # [components, regions]: 1 where added, -1 where removed, else 0


class Regions(ABC):
    """A cut may depend on the shared sites and on the components that it holds still, and on
    nothing else: then the way back meets the same cut, and the same likelihood in each region.
    """

    records: Records
    slots: Slots
    moving: Array  # [k_max]: the components that are in `slots`
    open: Array  # [regions]: false where there is no region, or one too full to move
    # By place, [regions]: a component must stay in (low, high].
    low: list[Array]
    high: list[Array]
    share: Any = 1.0  # the chance that a component in a region is not held still
    spare: Any = 0.0  # above 0 where `Pace.extent` might grow
    guide: Guide | None = None
    anchors: Slots | None = None  # components held still, whose values reach into a region

    def __init__(self, layout: LocalLayout, traced: TracedModel, position: Position) -> None:
        self.layout, self.traced, self.position = layout, traced, position
        self.block = position.blocks[layout.block]
        self.numbers = layout.coordinates.flat(self.block.components, (self.block.k_max,)).T

    @abstractmethod
    def score(self, kept: PyTree, slots: Slots, change: Signed | None) -> tuple[Array, PyTree]:
        """Each region's log-likelihood at `slots`, and the change as `kept_after` takes it.

        `kept` is from before the change.
        """

    def first_kept(self) -> PyTree:
        return None

    def kept_after(self, kept: PyTree, change: PyTree, accepted: Array) -> PyTree:
        return None

    def at(self, numbers: Array, k: Array) -> Position:
        """The position with these stored numbers [numbers, k_max]."""
        block = Block(k, self.layout.coordinates.sites(numbers.T))
        return self.position.with_block(self.layout.block, block)


class Whole(Regions):
    """One region, for a likelihood that is no sum over the field's points."""

    def __init__(self, layout: LocalLayout, traced: TracedModel, position: Position) -> None:
        super().__init__(layout, traced, position)
        self.records = Records(layout, traced, position, ())
        self.slots = Slots(self.records.from_stored(self.numbers)[..., None], self.block.k[None])
        self.moving, self.open = self.block.mask, jnp.ones(1, bool)
        self.high = [jnp.full(1, jnp.inf, float) for _ in layout.places]
        self.low = [-each for each in self.high]

    def score(self, kept: PyTree, slots: Slots, change: Signed | None) -> tuple[Array, PyTree]:
        position = self.at(self.records.stored(slots.records)[..., 0], slots.k[0])
        terms = self.traced.values(self.traced.terms_reading(self.traced.of_block), position)
        return sum((term.sum() for term in terms), jnp.zeros(1)), None
