"""The one accept step that every move hands its named terms to."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.core.form import stored

Terms = Mapping[str, ArrayLike]


class Tally(NamedTuple):
    """Counts of proposals. `invalid` ones had a NaN ratio and were rejected."""

    proposed: Array
    accepted: Array
    invalid: Array

    def only_if(self, condition: ArrayLike) -> "Tally":
        return Tally(*(jnp.where(condition, count, 0) for count in self))

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


Tallies = dict[str, Tally]


def empty_tally(shape: tuple[int, ...] = ()) -> Tally:
    return Tally(*(jnp.zeros(shape, jnp.int32) for _ in Tally._fields))


def log_ratio(terms: Terms) -> Array:
    """The sum of the terms. Tests replace this to drop each in turn."""
    return jnp.asarray(sum(terms.values()))


def accept(
    key: noise.Source, terms: Terms, *, proposed: ArrayLike = True, allowed: ArrayLike = True
) -> tuple[Array, Tally]:
    """Accept with probability min(1, exp(sum of terms)), elementwise.

    `proposed` is false where the move had nothing to do, and `allowed` is false where it
    proposed a state outside the support.
    """
    ratio = log_ratio(terms)
    possible = jnp.logical_and(proposed, allowed)
    margin = ratio - jnp.log(noise.uniform(key, ratio.shape))
    margin = stored(jnp.where(possible, margin, -jnp.inf))
    accepted = margin > 0
    counts = (proposed, accepted, jnp.isnan(margin))
    return accepted, Tally(*(jnp.broadcast_to(c, ratio.shape).astype(jnp.int32) for c in counts))


def temper(exponent: ArrayLike, log_value: Array) -> Array:
    """exponent × log_value, with 0 × ±inf = 0."""
    return jnp.where(jnp.equal(exponent, 0), 0, exponent * log_value)


def likelihood_term(inverse_temperature: ArrayLike, new: Array, old: Array) -> Array:
    """The tempered log ratio of two vectors of log-likelihood terms; NaN if `new` is unusable."""
    change = temper(inverse_temperature, new - old)
    return jnp.sum(jnp.where(new < jnp.inf, change, jnp.nan), axis=-1)
