"""The crossover of two chains' inclusion vectors."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies
from jaxpop.core.model import rung_allows
from jaxpop.core.state import Block, take
from jaxpop.models.selection.subsets import contains, members, packed
from jaxpop.population.crossover import accept_offspring
from jaxpop.population.state import PopulationMove, PopulationState, log_closeness


@dataclass(frozen=True)
class InclusionCrossover(PopulationMove):
    """Each predictor that just one of two chains has passes to the other, with one probability.

    That probability is drawn uniformly, so small and large exchanges are both tried. The children
    differ in the same predictors as their parents, which makes the proposal symmetric. The
    ratio is therefore that of the two chains' targets, prior × likelihood^ζ, multiplied together.
    """

    labels = ("inclusion crossover",)

    def step(
        self, key: Array, state: PopulationState, model: Any
    ) -> tuple[PopulationState, Tallies]:
        pair_key, rate_key, coin_key, accept_key = noise.split(key, 4)
        used = state.rungs.free | state.rungs.constrained
        log_weights = jnp.where(used[:, None] & used[None, :], log_closeness(state.rungs), -jnp.inf)
        pair = jnp.stack(noise.choose_pair(pair_key, log_weights))
        parents = take(state.chains.position.blocks["k"], pair)
        first, second = take(parents, 0), take(parents, 1)
        k_max = first.k_max

        shared = jnp.stack([contains(second, members(first)), contains(first, members(second))])
        coins = noise.uniform(coin_key, (2, k_max)) < noise.uniform(rate_key)
        passes = parents.mask & ~shared & coins
        stays = parents.mask & ~passes

        def child(own: int) -> Block:
            kept = jnp.where(jnp.arange(2)[:, None] == own, stays, passes)
            return packed(members(parents).ravel(), kept.ravel(), k_max)

        children = child(0), child(1)
        ks = jnp.stack([block.k for block in children])
        allowed = (rung_allows(take(state.rungs, pair), ks) & (ks <= k_max)).all()
        log_k_priors = jnp.take(model.log_k_prior, jnp.stack([ks, parents.k]), mode="clip")
        first, second = (block._replace(k=jnp.minimum(block.k, k_max)) for block in children)
        return accept_offspring(
            accept_key,
            state,
            model,
            pair,
            "k",
            (first, second),
            label=self.labels[0],
            terms={"prior on k": (log_k_priors[0] - log_k_priors[1]).sum()},
            proposed=jnp.isfinite(log_weights).any() & passes.any(),
            allowed=allowed,
        )
