"""The split and combine of Appendix 1."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, accept, likelihood_term
from jaxpop.core.model import evaluate, log_joint_prior
from jaxpop.core.state import Chain, PyTree, Rung, Sites, select, take
from jaxpop.models.mixture.model import Mixture, require_full_covariances
from jaxpop.models.mixture.moves.split.pairs import choose_slots, pair_weights
from jaxpop.models.mixture.moves.walks import log_factor_jacobian
from jaxpop.models.mixture.numerics import matrices
from jaxpop.moves.move import ChainMove


class Offsets(NamedTuple):
    """The paper's u, which tells the two halves of a split apart."""

    logit: Array  # of u₁, the first half's share of the weight
    mean: Array  # [d]
    factor: Array  # [d, d] lower: added below Φ's diagonal, and the log of a divisor on it


def split_component(parent: Sites, offsets: Offsets) -> tuple[Sites, Sites]:
    factor = matrices.inverse(parent["whitener"])
    on_diagonal = np.eye(len(factor), dtype=bool)

    def half(sign: int) -> Sites:
        step = sign * offsets.factor
        return {
            "log_weight": parent["log_weight"] + jax.nn.log_sigmoid(sign * offsets.logit),
            "mean": parent["mean"] + sign * offsets.mean,
            "whitener": matrices.inverse(
                jnp.where(on_diagonal, factor * jnp.exp(-step), factor + step)
            ),
        }

    return half(1), half(-1)


def combine_components(first: Sites, second: Sites) -> tuple[Sites, Offsets]:
    one, other = matrices.inverse(first["whitener"]), matrices.inverse(second["whitener"])
    on_diagonal = np.eye(len(one), dtype=bool)
    log_ratios = jnp.log(matrices.diagonal(other) / matrices.diagonal(one)) / 2
    parent = {
        "log_weight": jnp.logaddexp(first["log_weight"], second["log_weight"]),
        "mean": (first["mean"] + second["mean"]) / 2,
        "whitener": matrices.inverse(
            jnp.where(on_diagonal, one * jnp.exp(log_ratios), (one + other) / 2)
        ),
    }
    return parent, Offsets(
        logit=first["log_weight"] - second["log_weight"],
        mean=(first["mean"] - second["mean"]) / 2,
        factor=jnp.where(on_diagonal, log_ratios, (one - other) / 2),
    )


def log_split_jacobian(parent: Sites, first: Sites, second: Sites) -> Array:
    """Of `split_component`, in the stored coordinates. The weights' part is 1."""
    dimension = len(parent["mean"])
    doublings = dimension * (dimension + 3) / 2
    in_factors = doublings * math.log(2) - matrices.log_determinant(parent["whitener"])
    one, other, whole = (log_factor_jacobian(each["whitener"]) for each in (first, second, parent))
    return in_factors + one + other - whole


def separation(first: Sites, second: Sites) -> Array:
    """The squared Mahalanobis distance between two means, summed over both components' metrics."""
    gap = first["mean"] - second["mean"]
    one, other = (matrices.apply(each["whitener"], gap) for each in (first, second))
    return jnp.sum(one**2 + other**2, axis=-1)


@dataclass(frozen=True)
class SplitCombine(ChainMove[Mixture]):
    """Split a uniformly chosen component, or combine two that are close.

    The paper leaves the offsets' scales open. Here they follow the parent's widths. A split from k
    to k + 1 has the ratio likelihood^ζ × prior × P(combine) / P(split) × (k + 1) k P(that pair)
    × Jacobian / q(offsets), and a combine has its inverse.
    """

    mean_scale: float = 0.6
    factor_scale: float = 0.3
    labels = ("split", "combine")

    def validate(self, model: Mixture) -> None:
        require_full_covariances(model, self)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        slots_key, offsets_key, accept_key = noise.split(key, 3)
        block = chain.position.blocks["k"]
        slots = choose_slots(slots_key, model, rung, block, pair_weights)
        direction = slots.direction

        old = block.get(slots.leaving)
        parent = take(old, 0)
        halves = split_component(parent, self._draw_offsets(offsets_key, parent))
        first, second = select(direction.up, halves, (parent, take(old, 1)))
        parent, offsets = combine_components(first, second)
        new_block = slots.apply(block, parent, first, second)
        position = chain.position.with_block("k", new_block)
        proposal = evaluate(model, position)
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": log_joint_prior(model, position) - log_joint_prior(model, chain.position),
            "direction": direction.signed(direction.log_odds),
            "selection": slots.selection_term(block, new_block, pair_weights),
            "proposal": direction.signed(-self._offsets_log_density(offsets, parent)),
            "jacobian": direction.signed(log_split_jacobian(parent, first, second)),
        }
        accepted, tally = accept(accept_key, terms, proposed=direction.possible)
        return select(accepted, proposal, chain), direction.tallies(tally, self.labels)

    def _scales(self, parent: Sites) -> tuple[Array, Array]:
        widths = 1 / matrices.diagonal(parent["whitener"])
        narrowing = len(widths) ** -0.5
        factor_units = jnp.where(np.eye(len(widths), dtype=bool), 1, widths[:, None])
        return self.mean_scale * narrowing * widths, self.factor_scale * narrowing * factor_units

    def _draw_offsets(self, key: Array, parent: Sites) -> Offsets:
        share_key, mean_key, factor_key = noise.split(key, 3)
        mean_scales, factor_scales = self._scales(parent)
        # Beta(2, 2), as the ratio of two Gamma(2) variates.
        log_gammas = jnp.log(-jnp.log(noise.uniform(share_key, (2, 2))).sum(axis=1))
        return Offsets(
            logit=log_gammas[0] - log_gammas[1],
            mean=mean_scales * noise.normal(mean_key, mean_scales.shape),
            factor=jnp.tril(factor_scales * noise.normal(factor_key, factor_scales.shape)),
        )

    def _offsets_log_density(self, offsets: Offsets, parent: Sites) -> Array:
        mean_scales, factor_scales = self._scales(parent)
        log_shares = jax.nn.log_sigmoid(offsets.logit) + jax.nn.log_sigmoid(-offsets.logit)
        return (
            math.log(6)
            + 2 * log_shares
            + norm.logpdf(offsets.mean, 0, mean_scales).sum()
            + jnp.tril(norm.logpdf(offsets.factor, 0, factor_scales)).sum()
        )
