"""The mixture as a model for the engine.

The one block, "k", has these sites, in standard units:

log_weight  The log of an unnormalised Gamma(δ, 1) weight. Normalised, the weights are Dirichlet(δ),
            and components are independent given Ψ, so the engine's own birth serves.
mean        μ.
whitener    W = Φ⁻¹, the inverse of Λ's Cholesky factor, so that Λ⁻¹ = WᵀW.

The shared site psi_root is Ψ's Cholesky factor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxpop.core import noise
from jaxpop.core.model import Model
from jaxpop.core.state import Block, Position, Sites, take
from jaxpop.models.mixture.numerics import densities, matrices, wishart
from jaxpop.models.mixture.numerics.densities import Observations
from jaxpop.models.mixture.prior import Hyperparameters, Units


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(Model):
    data: Observations
    prior: Hyperparameters
    log_k_prior: Array
    # Tables over k = 0..k_max for the Gibbs step, made in float64 because they cancel.
    log_factorials: Array
    log_partition_weights: Array  # log k! Γ(kδ) / Γ(kδ + n), less its value at k = 1
    units: Units  # from standard units to those of `record`

    @property
    def log_k_priors(self) -> dict[str, Array]:
        return {"k": self.log_k_prior}

    @property
    def k_max(self) -> int:
        return len(self.log_k_prior) - 1

    def default_moves(self, tempered: bool) -> Sequence[Any]:
        from jaxpop.models.mixture.moves.presets import default_moves

        return default_moves(self.data.dimension, tempered)

    def log_likelihood(self, position: Position) -> Array:
        return densities.log_likelihood(self.data, position.blocks["k"])

    def log_prior(self, position: Position) -> Array:
        block, psi_root = position.blocks["k"], position.shared["psi_root"]
        components = self.component_log_density(block.components, position, "k")
        rate_root = matrices.cholesky(self.prior.psi_rate[::-1, ::-1])
        psi = wishart.log_density(matrices.reflect(psi_root), self.prior.psi_df, rate_root)
        total = psi + jnp.where(block.mask, components, 0).sum()
        return jnp.where(self.above_floor(psi_root), total, -jnp.inf)

    def component_log_density(self, component: Sites, position: Position, block: str) -> Array:
        """The prior of one component, or of each of a stack."""
        rate_root = math.sqrt(2) * position.shared["psi_root"]
        return (
            self.weight_log_density(component["log_weight"])
            + self.mean_log_density(component["mean"])
            + wishart.log_density(component["whitener"], self.prior.wishart_df, rate_root)
        )

    def weight_log_density(self, log_weight: Array) -> Array:
        concentration = self.prior.concentration
        return concentration * log_weight - jnp.exp(log_weight) - gammaln(concentration)

    def mean_log_density(self, mean: Array) -> Array:
        offset = mean - self.prior.mean_centre
        square = jnp.sum(offset * matrices.apply(self.prior.mean_precision, offset), axis=-1)
        constant = self.data.dimension * math.log(2 * math.pi) / 2
        return -square / 2 - matrices.log_determinant(self.prior.mean_root) - constant

    def above_floor(self, psi_root: Array) -> Array:
        """Ψ's prior is cut off below, which keeps components from collapsing onto tied rows."""
        precisions = jnp.sum(matrices.inverse(psi_root) ** 2, axis=0)
        return jnp.all(precisions * self.prior.psi_floor <= 1)

    def sample_component(self, key: Array, position: Position, block: str) -> Sites:
        return take(self._sample_components(key, position.shared["psi_root"], 1), 0)

    def sample_prior(self, key: Array, ks: dict[str, Array]) -> Position:
        psi_key, components_key = noise.split(key)
        factor = wishart.bartlett(psi_key, self.prior.psi_df, self.data.dimension)
        psi_root = psi_root_from(factor, self.prior.psi_rate)
        components = self._sample_components(components_key, psi_root, self.k_max)
        return Position({"k": Block(ks["k"], components)}, {"psi_root": psi_root})

    def initial_position(self, key: Array, ks: dict[str, Array]) -> Position:
        """Components on random rows. From the prior, most would be empty and die at once."""
        columns, dimension = self.data.columns, self.data.dimension
        rows = (noise.uniform(key, (self.k_max,)) * self.data.rows).astype(jnp.int32)
        widths = columns.std(axis=1) * ks["k"] ** (-1 / dimension)
        widths = jnp.maximum(widths, 2 * jnp.sqrt(self.prior.psi_floor))
        components = {
            "log_weight": jnp.zeros(self.k_max),
            "mean": take(columns.T, rows),
            "whitener": jnp.broadcast_to(jnp.diag(1 / widths), (self.k_max, dimension, dimension)),
        }
        return Position({"k": Block(ks["k"], components)}, {"psi_root": jnp.diag(widths)})

    def record(self, position: Position) -> Position:
        block, (shift, scale) = position.blocks["k"], self.units
        factors = scale[:, None] * matrices.inverse(block.components["whitener"])
        components = {
            "weights": jnp.exp(block.components["log_weight"] - densities.log_total_weight(block)),
            "means": shift + scale * block.components["mean"],
            "covariances": matrices.gram(factors.mT),
        }
        psi = matrices.gram((scale[:, None] * position.shared["psi_root"]).mT)
        return Position({"k": Block(block.k, components)}, {"psi": psi})

    def _sample_components(self, key: Array, psi_root: Array, count: int) -> Sites:
        gamma_key, mean_key, factor_key = noise.split(key, 3)
        prior, dimension = self.prior, self.data.dimension
        shapes = jnp.append(wishart.gamma_shapes(prior.wishart_df, dimension), prior.concentration)
        log_gammas = noise.log_gamma(gamma_key, jnp.broadcast_to(shapes, (count, dimension + 1)))
        factors = wishart.bartlett_from(factor_key, log_gammas[:, :-1])
        steps = noise.normal(mean_key, (count, dimension))
        return {
            "log_weight": log_gammas[:, -1],
            "mean": prior.mean_centre + matrices.apply(prior.mean_root, steps),
            "whitener": matrices.product(factors, matrices.inverse(math.sqrt(2) * psi_root)),
        }


def psi_root_from(factor: Array, rate: Array) -> Array:
    """The Cholesky factor of a Wishart(df, rate⁻¹) draw, from its Bartlett factor."""
    return matrices.reflect(wishart.root_from(factor, rate[::-1, ::-1]))


def with_components(position: Position, **sites: Array) -> Position:
    block = position.blocks["k"]
    return position.with_block("k", Block(block.k, {**block.components, **sites}))
