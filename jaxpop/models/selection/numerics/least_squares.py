"""One model's least-squares fit, by modified Gram-Schmidt.

It works on the columns themselves. A Cholesky factor of their products would square the condition
number, which float32 cannot afford with correlated predictors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core.batching import loop_length
from jaxpop.models.selection.numerics.penalised import LEAST_PIVOT


class Design(NamedTuple):
    """The parts of a `Problem` that the sampler needs, in the working precision."""

    columns: Array  # [p, rows]
    target: Array  # [rows]
    ridge: Array  # [p]
    prior_means: Array  # [p]
    log_penalties: Array  # [p]
    power: Array
    has_ridge: Array


class Solution(NamedTuple):
    """Vectors have the rows, and then an entry for each slot, which records the column operations.

    Those entries give the coefficients and their variances, and under `metric` they are also the
    ridge's rows.
    """

    basis: Array  # [k_max, rows + k_max], orthogonal but not normalised
    weights: Array  # [k_max]: 1 / pivot; 0 for padding and for a dependent column
    residual: Array  # [rows + k_max]
    metric: Array  # [rows + k_max]
    coefficients: Array  # [k_max]
    variances: Array  # [k_max]: of the coefficients, over σ²; 1 where there is none
    misfit: Array
    log_likelihood: Array  # without the problem's constant

    def without(self, slot: Array) -> tuple[Array, Array]:
        """The residual and the misfit once a slot's predictor is removed."""
        entry = len(self.metric) - len(self.weights) + slot
        direction = product(self.weights * self.basis[:, entry], self.basis)
        residual = self.residual + (self.coefficients / self.variances)[slot] * direction
        kept = jnp.arange(len(self.metric)) != entry
        return residual, jnp.sum(jnp.where(kept, self.metric, 0) * residual**2)


def product(first: Array, second: Array) -> Array:
    """A matrix product at full precision, which is not a GPU's default."""
    return jnp.matmul(first, second, precision="highest")


def solve(design: Design, predictors: Array, k: Array) -> Solution:
    """Fit the first `k` of `predictors` [k_max]."""
    k_max, rows = len(predictors), len(design.target)
    live, order = jnp.arange(k_max) < k, jnp.arange(k_max + 1)

    def of_members(values: Array) -> Array:
        return jnp.where(live, jnp.take(values, predictors, mode="clip"), 0)

    columns = jnp.take(design.columns, predictors, axis=0, mode="clip")
    prior_means = of_members(design.prior_means)
    metric = jnp.concatenate([jnp.ones(rows), of_members(design.ridge) ** 2])
    least = jnp.where(design.has_ridge, 0, LEAST_PIVOT)

    def eliminate(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Carrying the slot's own vector apart lets XLA update the others in place.
        vectors, vector = carry
        products = product(vectors, metric * vector)
        pivot = products[slot]
        changed = (slot < k) & (pivot > least) & (order > slot)
        vectors -= jnp.where(changed, products / pivot, 0)[:, None] * vector
        return vectors, lax.dynamic_index_in_dim(vectors, slot + 1, keepdims=False)

    start = jnp.block([[columns, jnp.eye(k_max)], [design.target, prior_means]])
    vectors, _ = lax.fori_loop(0, loop_length(k, k_max), eliminate, (start, start[0]))
    squares = product(vectors**2, metric)
    independent = live & (squares[:-1] > least)
    pivots = jnp.where(independent, squares[:-1], 1)
    log_likelihood = (
        of_members(design.log_penalties).sum()
        - jnp.where(design.has_ridge, jnp.log(pivots).sum() / 2, 0)
        - design.power * jnp.log1p(squares[-1])
    )
    weights = independent / pivots
    return Solution(
        basis=vectors[:-1],
        weights=weights,
        residual=vectors[-1],
        metric=metric,
        coefficients=prior_means - vectors[-1, rows:],
        variances=jnp.where(independent, product(weights, vectors[:-1, rows:] ** 2), 1),
        misfit=squares[-1],
        log_likelihood=jnp.where((independent == live).all(), log_likelihood, -jnp.inf),
    )
