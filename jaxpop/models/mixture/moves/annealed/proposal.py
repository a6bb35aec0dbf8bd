"""Components that came and went in warm-up, and the proposal around each."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxpop.core import noise
from jaxpop.models.mixture.numerics import frames, matrices, wishart

MOST_TEMPLATES = 16


class Templates(NamedTuple):
    """NumPy or JAX leaves [MOST_TEMPLATES, ...], or those of one template."""

    probability: Any  # of trying this template; all 0 if none was found
    share: Any  # of the rows
    information: Any  # what a row tells of the component, as a part of what it would alone
    reach: Any  # the `mismatch` at which a component is as likely the template's own as not
    frame: Any
    inverse_frame: Any


def no_templates(dimension: int) -> Templates:
    identities = np.tile(np.eye(dimension + 1), (MOST_TEMPLATES, 1, 1))
    ones = np.ones(MOST_TEMPLATES)
    return Templates(np.zeros(MOST_TEMPLATES), ones, ones, ones, identities, identities)


def mismatch(divergence: Any, rows: Any, dimension: int) -> Any:
    """A Kullback-Leibler divergence over its mean for a component that `rows` rows have fixed."""
    return divergence * rows * 4 / (dimension * (dimension + 3))


class PseudoPrior(NamedTuple):
    """The distribution that holds a component near a template while it is out of the mixture.

    It is normal-Wishart, as if from `rows` imagined rows, with a gamma count.
    """

    template: Templates
    rows: Array
    mean_count: Array

    @property
    def count_shape(self) -> Array:
        return self.rows / 2

    @property
    def log_peak(self) -> Array:
        return jnp.log(self.mean_count) + matrices.log_determinant(self.template.frame)

    @property
    def moments(self) -> Array:
        return self.rows * matrices.gram(self.template.inverse_frame.T)

    def sample(self, key: Array) -> tuple[Array, Array]:
        """A frame and a log count."""
        gamma_key, factor_key, mean_key = noise.split(key, 3)
        dimension = len(self.template.frame) - 1
        shapes = jnp.append(wishart.gamma_shapes(self.rows, dimension), self.count_shape)
        log_gammas, width = noise.log_gamma(gamma_key, shapes), self.rows**-0.5
        relative = frames.from_rows(
            width * noise.normal(mean_key, (dimension,)),
            width * wishart.bartlett_from(factor_key, log_gammas[:-1]),
        )
        log_count = log_gammas[-1] + jnp.log(self.mean_count / self.count_shape)
        return matrices.product(relative, self.template.frame), log_count

    def log_density(self, frame: Array, log_count: Array) -> Array:
        """Of the mean, the whitener and the log count."""
        dimension, inverse = len(frame) - 1, self.template.inverse_frame
        gap = matrices.apply(frame, inverse[:, 0])[1:]
        scaled = log_count + jnp.log(self.count_shape / self.mean_count)
        return (
            wishart.log_density(frame[1:, 1:], self.rows, jnp.sqrt(self.rows) * inverse[1:, 1:])
            + matrices.log_determinant(frame)
            + (dimension * jnp.log(self.rows / (2 * math.pi)) - self.rows * jnp.sum(gap**2)) / 2
            + (self.count_shape * scaled - jnp.exp(scaled) - gammaln(self.count_shape))
        )


def compare(template: Templates, others: Array) -> tuple[Array, Array]:
    """For each of the frames `others`: the mean squared distance of the template's rows from it,
    and the divergence of the template from it, both taken as normal.
    """
    relative = matrices.product(others, template.inverse_frame)
    dimension = len(template.frame) - 1
    distances = matrices.total(relative[..., 1:, :] ** 2)
    return distances, (distances - dimension) / 2 - matrices.log_determinant(relative)
