"""Updates from the conjugate conditionals given the allocations, exact at any temperature.

Extend a rung's target by allocations drawn as at ζ = 1. A proposal that is reversible for
prior × (complete-data likelihood)^ζ then has the log ratio
(1 - ζ)(Δ complete-data log-likelihood - Δ log-likelihood), which is 0 for the cold chain.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, Terms, accept, likelihood_term
from jaxpop.core.model import evaluate
from jaxpop.core.state import Block, Chain, PyTree, Rung, Sites, select, take
from jaxpop.models.mixture.model import Mixture, with_components
from jaxpop.models.mixture.moves.componentwise import update_componentwise
from jaxpop.models.mixture.moves.gibbs.allocation import Statistics, draw_statistics
from jaxpop.models.mixture.numerics import densities, matrices, wishart
from jaxpop.moves.move import ChainMove


def draw_mean_steps(
    key: noise.Source, model: Mixture, means: Array, whiteners: Array, statistics: Statistics
) -> Array:
    """[k_max, d]: from each mean to a draw from its conditional."""
    prior, precisions = model.prior, matrices.gram(whiteners)
    pull = matrices.apply(prior.mean_precision, prior.mean_centre - means)
    pull += matrices.apply(precisions, statistics.offset)
    curvature = prior.mean_precision + statistics.mass[:, None, None] * precisions
    root = matrices.whitener(curvature)
    return matrices.apply(root.mT, matrices.apply(root, pull) + noise.normal(key, means.shape))


def component_shapes(model: Mixture, statistics: Statistics) -> Array:
    """[k_max, d + 1]: gamma shapes for each whitener's conditional and, last, its weight's."""
    rows = statistics.rows
    if model.shares_covariance:
        rows = jnp.full_like(rows, rows.sum())
    dfs = model.prior.wishart_df + rows
    shapes = wishart.gamma_shapes(dfs, model.data.dimension, model.diagonal)
    return jnp.concatenate([shapes, model.prior.concentration + statistics.rows[:, None]], axis=1)


def draw_whiteners(
    key: noise.Source, model: Mixture, psi_root: Array, statistics: Statistics, log_gammas: Array
) -> Array:
    """[k_max, d, d]: from their conditionals."""
    shape = statistics.scatter.shape
    if model.shares_covariance:
        statistics, log_gammas = statistics.pooled(), log_gammas[:1]
    rates = 2 * matrices.gram(psi_root.T) + statistics.scatter
    factors = wishart.bartlett_from(key, log_gammas, model.diagonal)
    return jnp.broadcast_to(wishart.root_from(factors, rates, model.diagonal), shape)


def finite_slots(means: Array, whiteners: Array) -> Array:
    """[k_max]: false where rounding left a matrix without a Cholesky factor."""
    return jnp.isfinite(means.sum(axis=-1) + matrices.log_determinant(whiteners))


def _complete_log_likelihoods(whiteners: Array, statistics: Statistics) -> Array:
    squares = matrices.total(matrices.gram(whiteners) * statistics.scatter)
    return statistics.rows * matrices.log_determinant(whiteners) - squares / 2


@dataclass(frozen=True)
class TemperedConjugate(ChainMove[Mixture]):
    """Each component's mean and covariance in turn, then all the weights.

    A shared covariance moves with the weights. The module's docstring gives the ratio.
    """

    labels = ("conjugate component", "conjugate weights")

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        statistics_key, gamma_key, proposal_key, components_key, weights_key = noise.split(key, 5)
        model, heat = model.given(chain.position), 1 - rung.inverse_temperature
        statistics = draw_statistics(statistics_key, model.data, chain)
        tempered = statistics.times(rung.inverse_temperature)
        log_gammas = noise.log_gamma(gamma_key, component_shapes(model, tempered))

        old = chain.position.blocks["k"].components
        steps, whiteners = self._propose(proposal_key, model, chain, tempered, log_gammas[:, :-1])
        gains = _complete_log_likelihoods(whiteners, statistics.moved(steps))
        gains -= _complete_log_likelihoods(old["whitener"], statistics)
        usable = finite_slots(steps, whiteners)
        new = select(usable, {**old, "mean": old["mean"] + steps, "whitener": whiteners}, old)
        gains = jnp.where(usable, gains, 0)

        def propose(slot: Array, attempt: Array, old: Sites) -> tuple[Sites, Terms]:
            return take(new, slot), {"complete data": heat * gains[slot]}

        chain, tally = update_componentwise(components_key, model.data, chain, -heat, propose, 1)

        block = chain.position.blocks["k"]
        drawn = Block(block.k, {"log_weight": log_gammas[:, -1]})
        # Their sum is kept: the likelihood says nothing about it.
        log_weights = log_gammas[:, -1] + densities.log_total_weight(block)
        log_weights -= densities.log_total_weight(drawn)
        log_weights = jnp.where(block.mask, log_weights, old["log_weight"])
        position = with_components(chain.position, log_weight=log_weights)
        gain = jnp.sum(statistics.rows * (log_weights - old["log_weight"]))
        if model.shares_covariance:
            now = statistics.moved(block.components["mean"] - old["mean"])
            common = draw_whiteners(
                noise.fold_in(key, 5),
                model,
                position.shared["psi_root"],
                now.times(rung.inverse_temperature),
                log_gammas[:, :-1],
            )
            position = with_components(position, whitener=common)
            gain += jnp.sum(
                _complete_log_likelihoods(common, now)
                - _complete_log_likelihoods(old["whitener"], now)
            )
        proposal = evaluate(model, position)
        terms = {
            "complete data": heat * gain,
            "likelihood": likelihood_term(-heat, proposal.log_likelihood, chain.log_likelihood),
        }
        accepted, weights_tally = accept(weights_key, terms)
        tallies = dict(zip(self.labels, (take(tally, 0), weights_tally), strict=True))
        return select(accepted, proposal, chain), tallies

    def _propose(
        self, key: Array, model: Mixture, chain: Chain, statistics: Statistics, log_gammas: Array
    ) -> tuple[Array, Array]:
        """Mean, covariance, mean: the same backwards, so that the three together are reversible."""
        first_key, whitener_key, last_key = noise.split(key, 3)
        old, psi_root = chain.position.blocks["k"].components, chain.position.shared["psi_root"]
        steps = draw_mean_steps(first_key, model, old["mean"], old["whitener"], statistics)
        if model.shares_covariance:
            return steps, old["whitener"]
        moved = statistics.moved(steps)
        whiteners = draw_whiteners(whitener_key, model, psi_root, moved, log_gammas)
        return draw_mean_steps(last_key, model, old["mean"], whiteners, statistics), whiteners
