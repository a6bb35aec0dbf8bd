"""Which component an annealed jump removes, which others move, and the chance of those choices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.model import k_range
from jaxpop.core.state import Block, Rung, ranks_of, take
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.annealed.proposal import PseudoPrior, compare, mismatch
from jaxpop.models.mixture.numerics import densities, frames

_DEATH_SHARPNESS = 4
_NEIGHBOUR_SHARPNESS = 0.6


class Scores(NamedTuple):
    log_choices: Array  # [k_max + 1]: the probability of each slot's death and, last, of a birth
    nearness: Array  # [k_max]: how readily each component would take over the template's rows


def score(model: Mixture, rung: Rung, pseudo_prior: PseudoPrior, block: Block) -> Scores:
    components, dimension = block.components, model.data.dimension
    distances, divergences = compare(
        pseudo_prior.template, frames.frame_of(components["mean"], components["whitener"])
    )
    unlike = mismatch(divergences, pseudo_prior.mean_count + model.prior.wishart_df, dimension)
    deaths = -_DEATH_SHARPNESS * jnp.log(jnp.maximum(unlike, 1) / pseudo_prior.template.reach)
    low, high = k_range(model, rung, "k")
    possible = jnp.append(block.mask & (block.k > low), block.k < high)
    # Heavy tails for any family: a neighbour's own movement then changes its score little.
    nearness = densities.log_peaks(components) - (dimension + 4) / 2 * jnp.log(4 + distances)
    return Scores(
        jax.nn.log_softmax(jnp.append(deaths, 0), where=possible), _NEIGHBOUR_SHARPNESS * nearness
    )


class MovingSlots(NamedTuple):
    """Slots are those of the larger of the two states."""

    up: Array
    slots: Array  # [m]: the component that enters or leaves, then its neighbours
    real: Array  # [m]: false where there were too few neighbours
    staying: Array  # [k_max]: live, and not among them
    bar: Array  # the best noisy score left out, which every neighbour has cleared

    def selection_term(self, old: Scores, new: Scores) -> Array:
        birth, death = len(old.nearness), self.slots[0]
        there, back = jnp.where(self.up, birth, death), jnp.where(self.up, death, birth)
        return new.log_choices[back] - old.log_choices[there]

    def neighbours_term(self, old: Scores, new: Scores) -> Array:
        """Those left out do not move, so the chance of the same neighbours and bar changes only by
        each neighbour's chance of clearing it.
        """

        def log_chances(scores: Scores, is_smaller: Array) -> Array:
            slots = self.slots[1:] - (is_smaller & (self.slots[1:] > self.slots[0]))
            return jax.nn.log_sigmoid(take(scores.nearness, slots) - self.bar)

        return jnp.sum(log_chances(new, ~self.up) - log_chances(old, self.up), where=self.real[1:])


def choose_moving_slots(key: Array, scores: Scores, k: Array, neighbours: int) -> MovingSlots:
    choice_key, slot_key, noise_key = noise.split(key, 3)
    slots = jnp.arange(len(scores.nearness))
    choice = noise.choose(choice_key, scores.log_choices)
    up = choice == len(slots)
    slot = jnp.where(up, noise.below(slot_key, k + 1), choice)

    others = (slots < k + up) & (slots != slot)
    uniforms = noise.uniform(noise_key, slots.shape)
    noisy = take(scores.nearness, slots - (up & (slots > slot))) + jnp.log(
        uniforms / (1 - uniforms)
    )
    noisy = jnp.where(others, noisy, -jnp.inf)
    ranks = ranks_of(-noisy)
    places = others & (ranks == np.arange(neighbours)[:, None])
    staying = others & (ranks >= neighbours)
    return MovingSlots(
        up=up,
        slots=jnp.append(slot, jnp.argmax(places, axis=1)),
        real=jnp.append(True, places.any(axis=1)),
        staying=staying,
        bar=jnp.where(staying, noisy, -jnp.inf).max(),
    )
