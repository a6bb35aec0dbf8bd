"""The Gibbs step for what the likelihood never sees: Ψ and the sum of the weights."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, accept
from jaxpop.core.state import Chain, Position, PyTree, Rung
from jaxpop.models.mixture.model import Mixture, psi_root_from, with_components, with_shared
from jaxpop.models.mixture.numerics import densities, matrices, wishart
from jaxpop.moves.move import ChainMove


def psi_shapes(model: Mixture, components: Array) -> Array:
    """The gamma shapes of Ψ's conditional given that many components."""
    covariances = 1 if model.shares_covariance else components
    df = model.prior.psi_df + covariances * model.prior.wishart_df
    return wishart.gamma_shapes(df, model.data.dimension, model.diagonal)


def conditional_psi_root(
    key: noise.Source, model: Mixture, position: Position, given: Array, log_gammas: Array
) -> Array:
    """A draw from Ψ's conditional given the components `given` [k_max], ignoring its floor."""
    if model.shares_covariance:
        given = jnp.arange(model.k_max) == 0
    whiteners = jnp.where(given[:, None, None], position.blocks["k"].components["whitener"], 0)
    # The sum of their precisions, as one product.
    stacked = whiteners.reshape(-1, model.data.dimension)
    rate = model.prior.psi_rate + 2 * matrices.precise_matmul(stacked.T, stacked)
    return psi_root_from(
        wishart.bartlett_from(key, log_gammas, model.diagonal), rate, model.diagonal
    )


@dataclass(frozen=True)
class PsiGibbs(ChainMove[Mixture]):
    """Ψ ~ Wishart(2g + kν₀, (2h + 2 Σ Λⱼ⁻¹)⁻¹), and the weights' sum ~ Gamma(kδ, 1).

    Both are exact at every temperature. A draw of Ψ under its floor is rejected.
    """

    labels = ("psi",)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        gamma_key, psi_key, accept_key = noise.split(key, 3)
        block = chain.position.blocks["k"]
        shapes = jnp.append(psi_shapes(model, block.k), block.k * model.prior.concentration)
        log_gammas = noise.log_gamma(gamma_key, shapes)
        root = conditional_psi_root(psi_key, model, chain.position, block.mask, log_gammas[:-1])
        accepted, tally = accept(accept_key, {}, allowed=model.above_floor(root))
        shift = jnp.where(block.mask, log_gammas[-1] - densities.log_total_weight(block), 0)
        position = with_components(
            chain.position, log_weight=block.components["log_weight"] + shift
        )
        root = jnp.where(accepted, root, position.shared["psi_root"])
        return chain._replace(position=with_shared(position, psi_root=root)), {"psi": tally}
