"""The choice between raising and lowering k, shared by every pair of jumps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, Tally


class Direction(NamedTuple):
    up: Array
    possible: Array  # false where the range holds a single k
    log_odds: Array  # log P(choosing the way down from k + 1) - log P(the way up from k)

    def signed(self, upward_term: ArrayLike) -> Array:
        """A term written for the way up, as it enters this direction's ratio."""
        return jnp.where(self.up, upward_term, jnp.negative(upward_term))

    def tallies(self, tally: Tally, labels: tuple[str, ...]) -> Tallies:
        return {labels[0]: tally.only_if(self.up), labels[1]: tally.only_if(~self.up)}


def choose_direction(key: noise.Source, k: Array, low: Array, high: Array) -> Direction:
    """Up or down with equal probability, except at the ends of low..high."""
    return direction_from(noise.uniform(key), k, low, high)


def direction_from(uniform: Array, k: Array, low: Array, high: Array) -> Direction:
    def up_probability(at: Array) -> Array:
        return jnp.where(at >= high, 0.0, jnp.where(at <= low, 1.0, 0.5))

    up = uniform < up_probability(k)
    smaller = jnp.where(up, k, k - 1)
    log_odds = jnp.log((1 - up_probability(smaller + 1)) / up_probability(smaller))
    return Direction(up, low < high, log_odds)
