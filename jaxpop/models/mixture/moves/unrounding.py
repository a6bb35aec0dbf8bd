"""The move of the exact values that rounded ones stand for."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, Tally, accept, temper
from jaxpop.core.state import Chain, PyTree, Rung
from jaxpop.models.mixture.model import Mixture, with_shared
from jaxpop.models.mixture.moves.tails import reflected
from jaxpop.moves.move import ChainMove


@dataclass(frozen=True)
class UnroundingWalk(ChainMove[Mixture]):
    """Every row takes a uniform step within its intervals, reflected at their ends.

    Given the components the rows are independent, so each is accepted on its own, with the ratio
    of its mixture densities to the power ζ (data augmentation: Tanner & Wong 1987).
    """

    labels = ("unrounding",)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        assert model.intervals is not None
        size_key, step_key, accept_key = noise.split(key, 3)
        old = chain.position.shared["within_interval"]
        # Of random length, since how much of an interval a component fills is not known.
        sizes = model.intervals.stride * noise.uniform(size_key, (model.data.rows,))
        new = reflected(old + sizes * (2 * noise.uniform(step_key, old.shape) - 1), 0, 1)
        new_terms = model.log_likelihood(with_shared(chain.position, within_interval=new))
        terms = {"likelihood": temper(rung.inverse_temperature, new_terms - chain.log_likelihood)}
        accepted, counts = accept(accept_key, terms, allowed=jnp.isfinite(new_terms))
        # The first row's counts stand for all: their sum would overflow in a long run.
        tally = Tally(*(count[0] for count in counts))
        position = with_shared(chain.position, within_interval=jnp.where(accepted, new, old))
        terms_kept = jnp.where(accepted, new_terms, chain.log_likelihood)
        return Chain(position, terms_kept), {"unrounding": tally}
