"""Which slots a split or a merge works on, and the probability of that choice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.model import k_range
from jaxpop.core.state import Block, Rung, Sites, select
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.numerics.densities import squared_distances
from jaxpop.moves.direction import Direction, choose_direction

PairRule = Callable[[Block], Array]
_LEAST_WEIGHT = 1e-30


def pair_weights(block: Block, power: int = 1, floor: float = 1e-12) -> Array:
    """[k_max, k_max]: of each ordered pair of live components, (separation + floor)^-power."""
    means, whiteners = block.components["mean"], block.components["whitener"]
    one_way = jax.vmap(squared_distances, (None, 0, 0))(means.T, means, whiteners)
    pairs = block.mask[:, None] & block.mask[None, :] & ~np.eye(block.k_max, dtype=bool)
    return jnp.where(pairs, (1 / (one_way + one_way.T + floor)) ** power + _LEAST_WEIGHT, 0)


class Slots(NamedTuple):
    """The first of two components shares its parent's slot; the second is inserted anywhere."""

    direction: Direction
    leaving: Array  # [2]: the parent's slot twice, or the slots of the two that merge
    inserted: Array  # where a split puts the second

    def apply(self, block: Block, parent: Sites, first: Sites, second: Sites) -> Block:
        after_split = block.set(self.leaving[0], first).insert(self.inserted, second)
        after_merge = block.set(self.leaving[0], parent).remove(self.leaving[1])
        return select(self.direction.up, after_split, after_merge)

    def selection_term(self, old: Block, new: Block, rule: PairRule) -> Array:
        """The pair's probability is taken in the state that holds the pair."""
        up, parent = self.direction.up, self.leaving[0]
        larger = select(up, new, old)
        first = jnp.where(up, parent + (parent >= self.inserted), parent)
        second = jnp.where(up, self.inserted, self.leaving[1])
        weights = rule(larger)
        log_picked = jnp.log(weights[first, second]) - jnp.log(weights.sum())
        return self.direction.signed(log_picked + jnp.log(larger.k * (larger.k - 1)))


def choose_slots(
    key: noise.Source, model: Mixture, rung: Rung, block: Block, rule: PairRule
) -> Slots:
    direction_key, parent_key, inserted_key, first_key, second_key = noise.split(key, 5)
    direction = choose_direction(direction_key, block.k, *k_range(model, rung, "k"))
    weights = rule(block)
    first = noise.choose(first_key, jnp.log(weights.sum(axis=1)))
    merging = jnp.stack([first, noise.choose(second_key, jnp.log(weights[first]))])
    leaving = jnp.where(direction.up, noise.below(parent_key, block.k), merging)
    return Slots(direction, leaving, noise.below(inserted_key, block.k + 1))
