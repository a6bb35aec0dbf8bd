"""The random walks of Appendix 1."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import noise
from jaxpop.core.metropolis import Tallies, Terms, accept, likelihood_term
from jaxpop.core.model import evaluate
from jaxpop.core.state import Chain, Position, Rung, Sites, select, take
from jaxpop.models.mixture.model import Mixture, require_full_covariances, with_components
from jaxpop.models.mixture.moves.componentwise import update_componentwise
from jaxpop.models.mixture.numerics import densities, matrices
from jaxpop.moves.move import ChainMove, adapt_log_scale

_TARGET_ACCEPTANCE = 0.3
WALKS = ("mean", "diagonal", "off-diagonal")


def log_factor_jacobian(whitener: Array) -> Array:
    """log |∂W/∂Φ|, which turns a density of W into one of the Cholesky factor Φ = W⁻¹."""
    return (whitener.shape[-1] + 1) * matrices.log_determinant(whitener)


@dataclass(frozen=True)
class ComponentWalks(ChainMove[Mixture]):
    """For each component: Cauchy steps of its mean, log-normal steps of the diagonal of its
    Cholesky factor Φ, and Cauchy steps of the rest of Φ.

    Steps shrink with the component's width and its share of the rows, which they do not change.
    The ratio is likelihood^ζ × the prior of W × (|Φ′| / |Φ|)^-d, of which the power -(d + 1) turns
    that prior into one of Φ, and 1 is the log-normal step's.
    """

    walks: tuple[str, ...] = WALKS  # each at most once

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"{walk} walk" for walk in self.walks)

    def validate(self, model: Mixture) -> None:
        require_full_covariances(model, self)

    def initial_tuning(self, model: Mixture, position: Position) -> Array:
        return jnp.full(len(self.walks), -math.log(model.data.dimension))

    def adapt(self, tuning: Array, chain: Chain, tallies: Tallies, sweep: Array) -> Array:
        scales = zip(tuning, self.labels, strict=True)
        return jnp.stack(
            [adapt_log_scale(s, tallies[n], _TARGET_ACCEPTANCE, sweep) for s, n in scales]
        )

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: Array
    ) -> tuple[Chain, Tallies]:
        position, dimension = chain.position, model.data.dimension
        block = position.blocks["k"]
        shares = jnp.exp(block.components["log_weight"] - densities.log_total_weight(block))
        shrinkage = (1 + rung.inverse_temperature * model.data.count * shares) ** -0.5
        kinds = jnp.array([WALKS.index(walk) for walk in self.walks])
        on_diagonal = np.eye(dimension, dtype=bool)

        # Drawn flat and ahead of the loop, where they vectorise. Each walk has its own entries:
        # a square's diagonal is for the mean, and its lower part for Φ.
        cauchy_key, normal_key, accept_key = noise.split(key, 3)
        cauchys = noise.cauchy(cauchy_key, (block.k_max, dimension**2))
        normals = noise.normal(normal_key, (block.k_max, dimension))

        def propose(slot: Array, attempt: Array, old: Sites) -> tuple[Sites, Terms]:
            sizes = jnp.exp(tuning[attempt]) * shrinkage[slot] * (jnp.arange(3) == kinds[attempt])
            factor = matrices.inverse(old["whitener"])
            widths = matrices.diagonal(factor)
            cauchy = widths[:, None] * cauchys[slot].reshape(dimension, dimension)
            log_steps = sizes[1] * normals[slot]
            factor = jnp.where(
                on_diagonal, widths * jnp.exp(log_steps), factor + sizes[2] * jnp.tril(cauchy, -1)
            )
            new = {
                **old,
                "mean": old["mean"] + sizes[0] * matrices.diagonal(cauchy),
                "whitener": jnp.where(sizes[0] > 0, old["whitener"], matrices.inverse(factor)),
            }
            both = jax.tree.map(lambda *sites: jnp.stack(sites), new, old)
            log_priors = model.component_log_density(both, position, "k")
            # The walk's own Jacobian, and log |∂W/∂Φ| = -(d + 1) log |Φ|.
            return new, {
                "prior": log_priors[0] - log_priors[1],
                "jacobian": -dimension * log_steps.sum(),
            }

        data = model.given(position).data
        chain, tally = update_componentwise(
            accept_key, data, chain, rung.inverse_temperature, propose, len(self.walks)
        )
        return chain, {label: take(tally, index) for index, label in enumerate(self.labels)}


@dataclass(frozen=True)
class WeightWalk(ChainMove[Mixture]):
    """Normal steps of all the log weights, and so of the weights' logits.

    The state holds log weights, so the walk's Jacobian is part of their prior density, and the
    ratio is likelihood^ζ × prior.
    """

    labels = ("weight walk",)

    def initial_tuning(self, model: Mixture, position: Position) -> Array:
        return jnp.zeros(())

    def adapt(self, tuning: Array, chain: Chain, tallies: Tallies, sweep: Array) -> Array:
        return adapt_log_scale(tuning, tallies["weight walk"], _TARGET_ACCEPTANCE, sweep)

    def step(
        self, key: Array, chain: Chain, model: Mixture, rung: Rung, tuning: Array
    ) -> tuple[Chain, Tallies]:
        step_key, accept_key = noise.split(key)
        block = chain.position.blocks["k"]
        old = block.components["log_weight"]
        size = jnp.exp(tuning) * (1 + rung.inverse_temperature * model.data.count) ** -0.5
        new = old + jnp.where(block.mask, size * noise.normal(step_key, old.shape), 0)
        proposal = evaluate(model, with_components(chain.position, log_weight=new))
        terms = {
            "likelihood": likelihood_term(
                rung.inverse_temperature, proposal.log_likelihood, chain.log_likelihood
            ),
            "prior": jnp.sum(model.weight_log_density(new) - model.weight_log_density(old)),
        }
        accepted, tally = accept(accept_key, terms)
        return select(accepted, proposal, chain), {"weight walk": tally}
