"""Moving a chain's start uphill with an Optax optimiser."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxpop.core.model import Model
from jaxpop.core.state import Position, select
from jaxpop.errors import InputError
from jaxpop.moves.coordinates import numbers_of, spreads_like, tempered_gradient, with_numbers


@dataclass(frozen=True)
class WarmStart:
    """Climb the posterior density at fixed k, in units of the prior's width."""

    steps: int
    optimizer: optax.GradientTransformation | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.steps, int) or self.steps < 1:
            raise InputError(
                f"A warm start's steps is {self.steps!r}; give a whole number above 0."
            )

    def __call__(self, model: Model, position: Position) -> Position:
        """The best position on the way, so a start never gets worse."""
        optimizer = self.optimizer or optax.adam(
            optax.exponential_decay(0.2, self.steps, 0.005), b2=0.9
        )
        shared, blocks = start = numbers_of(position)
        spreads = spreads_like(model, shared), {n: spreads_like(model, blocks[n]) for n in blocks}

        def climb(_: Any, carry: tuple) -> tuple:
            offsets, state, best = carry
            numbers = jax.tree.map(lambda at, by, unit: at + by * unit, start, offsets, spreads)
            gradient, log_prior, terms = tempered_gradient(
                model, with_numbers(position, numbers), jnp.ones(())
            )
            height = log_prior + terms.sum()
            best = select(jnp.isfinite(height) & (height > best[0]), (height, numbers), best)
            slopes = jax.tree.map(lambda slope, unit: -slope * unit, gradient, spreads)
            updates, state = optimizer.update(slopes, state, offsets)
            return optax.apply_updates(offsets, updates), state, best

        offsets = jax.tree.map(jnp.zeros_like, start)
        carry = offsets, optimizer.init(offsets), (jnp.full((), -jnp.inf, float), start)
        return with_numbers(position, lax.fori_loop(0, self.steps + 1, climb, carry)[2][1])
