"""The move that learns how heavy the components' tails are."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, accept, likelihood_term
from jaxpop.core.model import evaluate
from jaxpop.core.state import Chain, PyTree, Rung, select
from jaxpop.models.mixture.model import Mixture, with_components, with_shared
from jaxpop.models.mixture.numerics import matrices, student_t
from jaxpop.moves.move import ChainMove

# In posterior standard deviations (Gelman, Roberts & Gilks 1996).
_STEP = 2.4


def reflected(values: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Folded into low..high, which keeps a symmetric proposal symmetric."""
    width = jnp.subtract(high, low)
    return jnp.abs(values - low - 2 * width * jnp.round((values - low) / (2 * width))) + low


@dataclass(frozen=True)
class TailsWalk(ChainMove[Mixture]):
    """A random walk of z = asinh(cτ), for τ = 1 / df, with allocations and latent scales summed
    out. Ψ and every Λ are multiplied by the s that keeps the components fitting.

    The components' prior given Ψ cancels with their Jacobian, which leaves the ratio
    likelihood^ζ × s^(gd) exp(-(s - 1) tr hΨ) × cosh z′ / cosh z.
    """

    labels = ("tails",)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: PyTree
    ) -> tuple[Chain, Tallies]:
        supply = noise.Supply(key)
        position, dimension = chain.position, model.data.dimension
        old, stiffness = position.shared["inverse_df"], student_t.stiffness(dimension)
        limits = student_t.LEAST_INVERSE_DF, student_t.MOST_INVERSE_DF
        size = _STEP * jnp.sqrt(2 / (rung.inverse_temperature * model.data.count + 4))
        # By exp and log: XLA's hyperbolic functions are a dozen kernels.
        old_cosh = jnp.sqrt(1 + (stiffness * old) ** 2)
        start = jnp.log(stiffness * old + old_cosh)
        end = reflected(
            start + size * noise.normal(supply), *(math.asinh(stiffness * x) for x in limits)
        )
        rising = jnp.exp(end)
        new = jnp.clip((rising - 1 / rising) / (2 * stiffness), *limits)

        log_scale = student_t.log_matching_scale(old, new, dimension)
        psi_root, widening = position.shared["psi_root"], jnp.exp(log_scale / 2)
        whiteners = position.blocks["k"].components["whitener"] / widening
        moved = with_shared(position, inverse_df=new, psi_root=widening * psi_root)
        proposal = evaluate(model, with_components(moved, whitener=whiteners))
        trace = matrices.total(model.prior.psi_rate * matrices.gram(psi_root.T))
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": (model.prior.psi_df * dimension * log_scale - (widening**2 - 1) * trace) / 2,
            "jacobian": jnp.log((rising + 1 / rising) / (2 * old_cosh)),
        }
        accepted, tally = accept(supply, terms, allowed=model.above_floor(widening * psi_root))
        return select(accepted, proposal, chain), {"tails": tally}
