"""A walk of a whole plate of conditionally independent numbers, in one pass."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, Tally, accept, temper
from jaxpop.core.model import Model, evaluate
from jaxpop.core.state import Chain, Position, Rung
from jaxpop.moves.move import ChainMove, adapt_log_scale
from jaxpop.structure.plates import plate_terms
from jaxpop.structure.traced import TracedModel

WANTED_ACCEPTANCE = 0.4
_FAR = 200  # nats of the prior, either way: a NaN so far out is no fault of the model
_EACH = "each number of the plate"


@dataclass(frozen=True)
class PlateWalk(ChainMove):
    """For a shared site that `plate_terms` proves. Each of its numbers has its own scale."""

    site: str

    @property
    def labels(self) -> tuple[str, ...]:
        return (f"plate walk of {self.site}",)

    def initial_tuning(self, model: Model, position: Position) -> Array:
        shape = position.shared[self.site].shape
        return jnp.broadcast_to(jnp.log(model.spread(self.site) / 2), shape).astype(float)

    def adapt(self, tuning: Array, chain: Chain, tallies: Tallies, sweep: Array) -> Array:
        return adapt_log_scale(tuning, tallies[_EACH], WANTED_ACCEPTANCE, sweep)

    def step(
        self, key: Array, chain: Chain, model: Model, rung: Rung, tuning: Array
    ) -> tuple[Chain, Tallies]:
        traced = TracedModel(getattr(model, "plain", model), chain.position)
        heat, sizes = rung.inverse_temperature, jnp.exp(tuning)
        chain, each = walk(key, model, traced, chain, heat, self.site, sizes)
        return chain, {self.labels[0]: in_all(each), _EACH: each}


def walk(
    key: Array,
    model: Model,
    traced: TracedModel,
    chain: Chain,
    heat: Array,
    site: str,
    sizes: Array,
) -> tuple[Chain, Tally]:
    """Each number is accepted alone, by the terms that only it enters, and has its own tally."""
    found = plate_terms(traced, site)
    assert found is not None
    step_key, accept_key = noise.split(key)
    position, old = chain.position, chain.position.shared[site]
    # Heavy tails carry a number between the modes that a wavy field gives it.
    new = old + sizes * noise.cauchy(step_key, old.shape)

    def at(value: Array) -> Position:
        return position._replace(shared=position.shared | {site: value})

    both = jax.vmap(lambda value: traced.values(found, at(value)))(jnp.stack([old, new]))
    prior, *changes = ((pair[1] - pair[0]).reshape(old.shape) for pair in both)
    terms = {"likelihood": temper(heat, sum(changes, jnp.zeros(()))), "prior": prior}
    accepted, tally = accept(accept_key, terms, allowed=jnp.abs(prior) < _FAR)
    return evaluate(model, at(jnp.where(accepted, new, old))), tally


def in_all(each: Tally) -> Tally:
    return Tally(*(count.sum(dtype=jnp.int32) for count in each))
