"""A user's program as jitted functions of a position: its densities, and draws from its prior."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.state import Position, Sites
from jaxpop.frontends.checks.inspection import Definition
from jaxpop.frontends.fingerprint import detached
from jaxpop.frontends.program import Data
from jaxpop.structure.traced import Parts

Result = TypeVar("Result")
# Sums of a few points each resolve a ratio as well as single points, and keep the state small.
_MOST_TERMS = 256


class Densities(NamedTuple):
    log_prior: Array
    log_prior_weight: Array
    log_likelihood: Array  # [terms]
    by_slot: dict[str, Array]  # by block: each component's own log prior, [k_max]
    natural: Position
    recorded: Position


def _jitted(static: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """The user's function is then traced once, however many moves call it, and what a caller
    leaves unused is never computed. The first `static` arguments are not arrays."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        def call(*arguments: Any) -> Result:
            return detached(partial(function, *arguments[:static]))(*arguments[static:])

        call.__name__ = function.__name__
        return jax.jit(call, static_argnums=range(static))

    return decorate


@_jitted(static=1)
def densities_at(source: Definition, data: Data, tables: Sites, position: Position) -> Densities:
    trace = source.program.evaluate(source.arguments.joined(data), position, None)
    weight = sum((factor.sum() for factor in trace.prior_factors.values()), jnp.zeros(()))
    for name, table in trace.log_k_priors.items():
        if not isinstance(table, np.ndarray):
            # The engine adds the marginal log p(k); this turns it into the conditional one.
            k, marginal = position.blocks[name].k, tables[name]
            change = jnp.where(jnp.isfinite(marginal), table - marginal, 0)
            weight += jnp.take(change, k, mode="clip")
    by_slot = {
        name: sum((trace.log_priors[site] for site in sites), jnp.zeros(()))
        for name, sites in trace.priors_of.items()
    }
    return Densities(
        log_prior=sum((density.sum() for density in trace.log_priors.values()), weight),
        log_prior_weight=weight,
        log_likelihood=_terms(list(trace.log_likelihoods.values())),
        by_slot=by_slot,
        natural=trace.natural,
        recorded=trace.recorded,
    )


@_jitted(static=1)
def parts_at(source: Definition, data: Data, position: Position) -> Parts:
    trace = source.program.evaluate(source.arguments.joined(data), position, None)
    own = {site for sites in trace.priors_of.values() for site in sites}
    return Parts(
        {site: jnp.asarray(terms) for site, terms in trace.log_likelihoods.items()},
        {site: density for site, density in trace.log_priors.items() if site not in own},
        {
            name: sum((trace.log_priors[site] for site in sites), jnp.zeros(()))
            for name, sites in trace.priors_of.items()
        },
        sum((factor.sum() for factor in trace.prior_factors.values()), jnp.zeros(())),
        {name: jnp.asarray(table, float) for name, table in trace.log_k_priors.items()},
    )


def _terms(log_likelihoods: list[Array]) -> Array:
    parts = [jnp.ravel(part).astype(float) for part in log_likelihoods if part.size]
    terms = jnp.concatenate(parts) if parts else jnp.zeros(1)
    group = math.ceil(len(terms) / _MOST_TERMS)
    # Along the first axis, and by plain additions where few: XLA vectorises only those.
    rows = jnp.pad(terms, (0, -len(terms) % group)).reshape(group, -1)
    return rows.sum(axis=0) if group > 8 else sum(rows[1:], rows[0])


@_jitted(static=1)
def draw_position(source: Definition, data: Data, key: Array, ks: dict[str, Array]) -> Position:
    return source.program.draw(source.arguments.joined(data), key, ks).stored


@_jitted(static=2)
def draw_component(
    source: Definition, block: str, data: Data, key: Array, position: Position, slot: Array
) -> Sites:
    return source.program.draw_component(source.arguments.joined(data), key, position, block, slot)


@_jitted(static=1)
def unconstrained(source: Definition, data: Data, natural: Position) -> Position:
    return source.program.unconstrain(source.arguments.joined(data), natural)
