"""The snooker's proposal for a mixture component (Section 5.3)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxpop.core import noise
from jaxpop.core.state import Sites
from jaxpop.models.mixture.model import Mixture, require_full_covariances
from jaxpop.models.mixture.moves.split.moment_matching import separation
from jaxpop.models.mixture.numerics import matrices, wishart


@dataclass(frozen=True)
class ComponentNeighbourhood:
    """μ ~ N(μₐ, scale² Λₐ), Λ inverse Wishart with mean Λₐ, and a weight from its prior."""

    scale: float = 0.5

    def sample(self, key: Array, centre: Sites, model: Mixture) -> Sites:
        require_full_covariances(model, self)
        gamma_key, mean_key, factor_key = noise.split(key, 3)
        dimension = model.data.dimension
        shapes = jnp.append(
            wishart.gamma_shapes(dimension + 2, dimension), model.prior.concentration
        )
        log_gammas = noise.log_gamma(gamma_key, shapes)
        step = self.scale * noise.normal(mean_key, (dimension,))
        factor = wishart.bartlett_from(factor_key, log_gammas[:-1])
        return {
            "log_weight": log_gammas[-1],
            "mean": centre["mean"] + matrices.apply(matrices.inverse(centre["whitener"]), step),
            "whitener": matrices.product(factor, centre["whitener"]),
        }

    def log_density(self, component: Sites, centre: Sites, model: Mixture) -> Array:
        whitener = centre["whitener"]
        step = matrices.apply(whitener, component["mean"] - centre["mean"])
        df = model.data.dimension + 2
        return (
            model.weight_log_density(component["log_weight"])
            + norm.logpdf(step, 0, self.scale).sum()
            + matrices.log_determinant(whitener)
            + wishart.log_density(component["whitener"], df, matrices.inverse(whitener))
        )

    def distance(self, first: Sites, second: Sites) -> Array:
        return jnp.sqrt(separation(first, second))
