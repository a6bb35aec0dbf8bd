"""Walks of the shared sites: one number at a time."""

from collections.abc import Collection

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpop.core import noise
from jaxpop.core.metropolis import Tally, accept, empty_tally, likelihood_term
from jaxpop.core.model import Model, evaluate
from jaxpop.core.state import Chain, Position, Sites, select

_MOST_IN_A_SWEEP = 8
_WANTED_ACCEPTANCE = 0.4


def first_steps(model: Model, position: Position) -> Sites:
    return {
        site: jnp.broadcast_to(model.spread(site), value.shape).astype(float)
        for site, value in position.shared.items()
    }


def walk_numbers(
    key: Array,
    model: Model,
    chain: Chain,
    heat: Array,
    steps: Sites,
    plates: Collection[str],
    sweep: Array,
    gain: Array,
) -> tuple[Chain, Sites, Tally]:
    """The numbers outside `plates` take turns. `gain` is how fast their steps adapt."""
    sizes, unravel = ravel_pytree({site: steps[site] for site in steps if site not in plates})
    count = min(len(sizes), _MOST_IN_A_SWEEP)

    def walk(index: Array, carry: tuple) -> tuple:
        chain, log_prior, sizes, tally = carry
        step_key, accept_key = noise.split(noise.fold_in(key, index))
        chosen = jnp.arange(len(sizes)) == (sweep % len(sizes) * count + index) % len(sizes)
        shifts = unravel(jnp.where(chosen, sizes * noise.normal(step_key), 0))
        shared = {site: v + shifts.get(site, 0) for site, v in chain.position.shared.items()}
        new = evaluate(model, chain.position._replace(shared=shared))
        new_log_prior = model.log_prior(new.position)
        terms = {
            "likelihood": likelihood_term(heat, new.log_likelihood, chain.log_likelihood),
            "prior": new_log_prior - log_prior,
        }
        accepted, counted = accept(accept_key, terms)
        sizes *= jnp.exp(chosen * gain * (accepted - _WANTED_ACCEPTANCE))
        kept = select(accepted, (new, new_log_prior), (chain, log_prior))
        return *kept, sizes, tally.plus(counted)

    start = chain, model.log_prior(chain.position), sizes, empty_tally()
    chain, _, sizes, tally = lax.fori_loop(0, count, walk, start) if count else start
    return chain, steps | unravel(sizes), tally
