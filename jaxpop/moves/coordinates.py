"""Helpers for moves on models whose stored sites are unconstrained real numbers."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.metropolis import temper
from jaxpop.core.model import Model
from jaxpop.core.state import Block, Position, Sites, select
from jaxpop.errors import InputError

# A position's numbers without its counts: the shared sites, and each block's.
Numbers = tuple[Sites, dict[str, Sites]]


def require_free_coordinates(model: Model, move: object) -> None:
    if not model.has_free_coordinates:
        raise InputError(
            f"{type(move).__name__} moves every stored number freely, and those of "
            f"{type(model).__name__} are not all free. Use the model's own moves."
        )


def numbers_of(position: Position) -> Numbers:
    return position.shared, {name: block.components for name, block in position.blocks.items()}


def with_numbers(position: Position, numbers: Numbers) -> Position:
    blocks = {name: Block(block.k, numbers[1][name]) for name, block in position.blocks.items()}
    return Position(blocks, numbers[0])


def live_only(position: Position, numbers: Numbers) -> Numbers:
    """`numbers` with 0 in the padding."""
    return numbers[0], {
        name: select(position.blocks[name].mask, sites, jax.tree.map(jnp.zeros_like, sites))
        for name, sites in numbers[1].items()
    }


def spreads_like(model: Model, sites: Sites) -> Sites:
    return {site: jnp.broadcast_to(model.spread(site), sites[site].shape) for site in sites}


def tempered_gradient(
    model: Model, position: Position, inverse_temperature: Array
) -> tuple[Numbers, Array, Array]:
    """The gradient of the rung's log density, the log prior and the log-likelihood's terms.

    The gradient is 0 in padding and wherever it is not finite. Leapfrog steps are reversible and
    keep volume under any force, so that costs no exactness.
    """

    def log_density(numbers: Numbers) -> tuple[Array, tuple[Array, Array]]:
        moved = with_numbers(position, numbers)
        log_prior, terms = model.log_prior(moved), model.log_likelihood(moved)
        return log_prior + temper(inverse_temperature, terms.sum()), (log_prior, terms)

    gradient, (log_prior, terms) = jax.grad(log_density, has_aux=True)(numbers_of(position))
    gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
    return live_only(position, gradient), log_prior, terms
