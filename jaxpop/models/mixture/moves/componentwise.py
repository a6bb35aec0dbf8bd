"""Accepting or rejecting a change to each component in turn, paying only for that component."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import loop_length
from jaxpop.core.metropolis import Tally, Terms, accept, empty_tally, likelihood_term
from jaxpop.core.state import Block, Chain, Sites, put, select, take
from jaxpop.models.mixture.numerics import densities
from jaxpop.models.mixture.numerics.densities import Observations, Scale

# (slot, attempt, component) -> a component of the same weight, and its ratio's other terms.
Proposal = Callable[[Array, Array, Sites], tuple[Sites, Terms]]


def update_componentwise(
    key: Array, data: Observations, chain: Chain, exponent: Array, propose: Proposal, attempts: int
) -> tuple[Chain, Tally]:
    """Make `attempts` proposals for each component. The tally is by attempt.

    The likelihood ratio enters to the power `exponent`. The other components' sum is the running
    sum of those before plus a stored sum of those after, since subtraction would cancel.
    """
    block = chain.position.blocks["k"]
    slots = loop_length(block.k, block.k_max)

    def compute(scale: Scale) -> tuple[tuple[Sites, Array, Tally], Array]:
        def density(slot: Array, component: Sites) -> Array:
            log_peak = jnp.where(slot < block.k, densities.log_peaks(component), -jnp.inf)
            return scale.density(log_peak, densities.distances_from(data, component))

        def add_earlier(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, later_sums = carry
            slot = slots - 1 - count
            later_sums = lax.dynamic_update_index_in_dim(later_sums, total, slot, 0)
            return scale.add(total, density(slot, block.get(slot))), later_sums

        blank = jnp.zeros((block.k_max, data.rows))
        total, later_sums = lax.fori_loop(0, slots, add_earlier, (scale.zero, blank))

        def visit(slot: Array, carry: tuple) -> tuple:
            components, earlier, log_totals, tally = carry
            others = scale.add(earlier, take(later_sums, slot))

            def attempt(index: Array, carry: tuple) -> tuple:
                component, log_totals, tally = carry
                accept_key = noise.fold_in(key, slot * attempts + index)
                proposal, terms = propose(slot, index, component)
                new_log_totals = scale.log(scale.add(others, density(slot, proposal)))
                counted = map(data.where_real, (new_log_totals, log_totals))
                terms = {**terms, "likelihood": likelihood_term(exponent, *counted)}
                accepted, counts = accept(accept_key, terms, proposed=slot < block.k)
                kept = select(accepted, (proposal, new_log_totals), (component, log_totals))
                return *kept, tally.plus(counts.only_if(jnp.arange(attempts) == index))

            component, log_totals, tally = lax.fori_loop(
                0, attempts, attempt, (block.get(slot), log_totals, tally)
            )
            earlier = scale.add(earlier, density(slot, component))
            return put(components, slot, component), earlier, log_totals, tally

        start = block.components, scale.zero, scale.log(total), empty_tally((attempts,))
        components, _, log_totals, tally = lax.fori_loop(0, slots, visit, start)
        return (components, log_totals, tally), tally.invalid.any() | jnp.isnan(log_totals.sum())

    components, log_totals, tally = densities.on_a_safe_scale(data, block, compute)
    position = chain.position.with_block("k", Block(block.k, components))
    return Chain(position, densities.as_terms(data, block, log_totals)), tally
