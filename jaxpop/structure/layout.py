"""What is known of a model's shape, and its positions as plain vectors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.state import Block, Position
from jaxpop.structure.coordinates import Coordinates


class Point(NamedTuple):
    """A position in stored coordinates. Any leading axes come first."""

    ks: dict[str, Array]
    rows: dict[str, Array]  # by block, [k_max, numbers]
    shared: Array  # [numbers]

    def with_rows(self, block: str, rows: Array, k: Array | None = None) -> "Point":
        ks = self.ks if k is None else {**self.ks, block: k}
        return Point(ks, {**self.rows, block: rows}, self.shared)


@dataclass(frozen=True)
class BlockLayout:
    name: str
    k_max: int
    coordinates: Coordinates
    exchangeable: bool = True  # the order of the live components changes no density
    additive: bool = False  # the likelihood sees only sums of a contribution from each


@dataclass(frozen=True)
class Layout:
    blocks: tuple[BlockLayout, ...]
    shared: Coordinates
    # Roughly the numbers that one whole likelihood computes.
    arithmetic: int = field(default=0, metadata={"follows_machine": True})
    differentiable: bool = False  # in both modes
    has_gradient: bool = False
    costly: bool = False  # the likelihood runs on the host
    cancels: bool = False  # taking a contribution from a sum loses digits that matter
    baseline: tuple[int, ...] = ()  # the shared numbers that are added to the sums
    plates: tuple[str, ...] = ()  # large shared sites, each of whose numbers has terms of its own
    # Without sums: fewer slots of the first block that the likelihood can also run on.
    widths: tuple[int, ...] = field(default=(), metadata={"follows_machine": True})
    # Elementary functions are replaced by quick ones. Sums always replace them.
    quick: bool = field(default=True, metadata={"follows_machine": True})

    @property
    def additive(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.blocks if block.additive)

    @property
    def outside_plates(self) -> list[int]:
        """Indices of shared numbers."""
        by_site = self.shared.sites(np.arange(self.shared.size))
        return [
            int(i) for site in by_site if site not in self.plates for i in by_site[site].ravel()
        ]

    def arithmetic_of_a_change(self, block: BlockLayout) -> int:
        """That of the likelihood, when one of the block's components has changed."""
        return self.arithmetic * 2 // (block.k_max + 1) if block.additive else self.arithmetic

    def point(self, position: Position, leading: tuple[int, ...] = ()) -> Point:
        rows = {
            b.name: b.coordinates.flat(position.blocks[b.name].components, (*leading, b.k_max))
            for b in self.blocks
        }
        ks = {name: block.k for name, block in position.blocks.items()}
        shared: Any = self.shared.flat(position.shared, leading)
        if not self.shared.size:
            like = next(iter(rows.values()))
            shared = (np if isinstance(like, np.ndarray) else jnp).zeros(shared.shape, like.dtype)
        return Point(ks, rows, shared)

    def position(self, point: Point) -> Position:
        blocks = {
            b.name: Block(point.ks[b.name], b.coordinates.sites(point.rows[b.name]))
            for b in self.blocks
        }
        return Position(blocks, self.shared.sites(point.shared))
