"""Births of light components at the rows that the mixture explains worst, and their deaths."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import logistic

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, accept, likelihood_term
from jaxpop.core.model import evaluate, k_range
from jaxpop.core.state import Block, Chain, PyTree, Rung, Sites, select, take
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.numerics import densities, matrices
from jaxpop.moves.direction import choose_direction
from jaxpop.moves.move import ChainMove

# Of the logistic proposal for a newborn's log weight.
_WEIGHT_SCALE = 0.6


@dataclass(frozen=True)
class OutlierBirthDeath(ChainMove[Mixture]):
    """A component that holds one far row outlasts thousands of Gibbs steps, and a birth from the
    prior seldom finds that row. Here row i is chosen with rᵢ ∝ (its density)^-ζ, the covariance is
    drawn from the prior, the mean about that row, and the weight near a row's or two.

    A birth to k components has the ratio (Green 1995) likelihood^ζ × prior × P(death) / P(birth)
    × k P(that one dies) / (q(weight) Σ rᵢ f(xᵢ | newborn)), and a death has its inverse.
    """

    labels = ("outlier birth", "outlier death")

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        supply = noise.Supply(key)
        position, block = chain.position, chain.position.blocks["k"]
        model, heat = model.given(position), rung.inverse_temperature
        data = model.data
        direction = choose_direction(supply, block.k, *k_range(model, rung, "k"))
        up = direction.up
        dying = noise.choose(supply, jnp.log(_death_weights(block, data.count)))
        slot = jnp.where(up, noise.below(supply, block.k + 1), dying)
        one = select(up, _newborn(supply, model, chain, heat), block.get(slot))
        new_block = select(up, block.insert(slot, one), block.remove(slot))
        proposal = evaluate(model, position.with_block("k", new_block))

        smaller, larger = select(up, chain, proposal), select(up, new_block, block)
        log_kernels = densities.log_kernel(data, densities.distances_from(data, one))
        log_rows = _log_row_weights(model, smaller, heat)
        log_mean = densities.log_sum(log_rows + log_kernels) - densities.log_sum(log_rows)
        log_mean += (
            matrices.log_determinant(one["whitener"]) + data.log_constant - data.log_jacobian
        )
        centre = _typical_log_weight(model, smaller.position.blocks["k"], heat)
        log_weight = logistic.logpdf(one["log_weight"], centre, _WEIGHT_SCALE)
        log_prior = model.weight_log_density(one["log_weight"]) + model.mean_log_density(
            one["mean"]
        )
        log_k_priors = take(model.log_k_prior, new_block.k) - take(model.log_k_prior, block.k)
        deaths = _death_weights(larger, data.count)
        log_choice = jnp.log(larger.k * take(deaths, slot) / deaths.sum())
        terms = {
            "likelihood": likelihood_term(heat, proposal.log_likelihood, chain.log_likelihood),
            "prior": direction.signed(log_prior) + log_k_priors,
            "direction": direction.signed(direction.log_odds),
            "selection": direction.signed(log_choice),
            "mean proposal": direction.signed(-log_mean),
            "weight proposal": direction.signed(-log_weight),
        }
        accepted, tally = accept(supply, terms, proposed=direction.possible)
        return select(accepted, proposal, chain), direction.tallies(tally, self.labels)


def _log_row_weights(model: Mixture, chain: Chain, heat: Array) -> Array:
    return model.data.where_real(-heat * chain.log_likelihood, -jnp.inf)


def _death_weights(block: Block, rows: Array) -> Array:
    """[k_max]: falling as the square of one more than the rows that each component expects."""
    return jnp.where(block.mask, 1 / (1 + rows * densities.weights_of(block)) ** 2, 0)


def _typical_log_weight(model: Mixture, block: Block, heat: Array) -> Array:
    share = (1 + model.prior.concentration) / (heat * model.data.count + 1)
    return densities.log_total_weight(block) + jnp.log(share)


def _newborn(supply: noise.Supply, model: Mixture, chain: Chain, heat: Array) -> Sites:
    data, uniform = model.data, noise.uniform(supply)
    whitener = model.sample_component(supply, chain.position, "k")["whitener"]
    # From a key, so that rows of padding change no other draw.
    row = data.columns[:, noise.choose(supply.new_key(), _log_row_weights(model, chain, heat))]
    step = noise.normal(supply, row.shape)
    if not data.is_normal:
        half_df = jnp.asarray(0.5 / data.tail)
        step *= jnp.sqrt(half_df) * jnp.exp(-noise.log_gamma(supply, half_df) / 2)
    centre = _typical_log_weight(model, chain.position.blocks["k"], heat)
    return {
        "log_weight": centre + _WEIGHT_SCALE * jnp.log(uniform / (1 - uniform)),
        "mean": row + matrices.solve(whitener, step[:, None])[:, 0],
        "whitener": whitener,
    }
