"""The Wishart distribution of X = WᵀW, through its lower-triangular root W.

With X ~ Wishart(df, (R Rᵀ)⁻¹) and R lower triangular, W R is Bartlett's factor: independent
standard normals under the diagonal and chi variates on it.

With `diagonal`, X and R are diagonal, and each entry of X is a Wishart variate in one dimension.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxpop.core import noise
from jaxpop.models.mixture.numerics import matrices

_STIRLING_FROM = 6


def log_gamma_function(values: ArrayLike) -> Array:
    """For values above 0. JAX's `gammaln` also reflects, which doubles its program."""
    values = jnp.asarray(values)
    if values.dtype == jnp.float64:
        return gammaln(values)
    small = values < _STIRLING_FROM
    far = jnp.where(small, values + _STIRLING_FROM, values)
    # x (x + 1) ... (x + 5), by pairs from both ends.
    pair = values * (values + 5)
    rising = jnp.where(small, pair * (pair + 4) * (pair + 6), 1)
    series = (1 / 12 - 1 / (360 * far * far)) / far + math.log(2 * math.pi) / 2
    return (far - 0.5) * jnp.log(far) - far + series - jnp.log(rising)


def gamma_shapes(df: ArrayLike, dimension: int, diagonal: bool = False) -> Array:
    """[..., d]: half the degrees of freedom of the diagonal's chi variates."""
    return (jnp.asarray(df)[..., None] - np.arange(dimension - 1, -1, -1) * (not diagonal)) / 2


def bartlett(key: Array, df: ArrayLike, dimension: int, diagonal: bool = False) -> Array:
    """[..., d, d]: roots of Wishart(df, I) draws."""
    gamma_key, normal_key = noise.split(key)
    log_gammas = noise.log_gamma(gamma_key, gamma_shapes(df, dimension, diagonal))
    return bartlett_from(normal_key, log_gammas, diagonal)


def bartlett_from(key: noise.Source, log_gammas: Array, diagonal: bool = False) -> Array:
    """The same, given the logs of Gamma(`gamma_shapes`) draws."""
    dimension = log_gammas.shape[-1]
    chis = (math.sqrt(2) * jnp.exp(log_gammas / 2))[..., None]
    if dimension == 1 or diagonal:
        return jnp.where(np.eye(dimension, dtype=bool), chis, 0)
    normals = noise.normal(key, (*log_gammas.shape, dimension))
    return jnp.where(np.eye(dimension, dtype=bool), chis, jnp.tril(normals))


def root_from(factor: Array, rate: Array, diagonal: bool = False) -> Array:
    """W, from Bartlett's factor and the rate matrix R Rᵀ."""
    if diagonal:
        return factor / jnp.sqrt(matrices.diagonal(rate))[..., None, :]
    return matrices.product(factor, matrices.whitener(rate))


def log_density(root: Array, df: ArrayLike, rate_root: Array, diagonal: bool = False) -> Array:
    """With respect to the entries of W's lower triangle, or of its diagonal."""
    dimension = root.shape[-1]
    shapes = gamma_shapes(df, dimension, diagonal)
    log_rates = jnp.log(matrices.diagonal(rate_root))
    log_chis = jnp.log(matrices.diagonal(root)) + log_rates
    by_row = (2 * shapes - 1) * log_chis - (shapes - 1) * math.log(2) - log_gamma_function(shapes)
    jacobian = log_rates if diagonal else np.arange(dimension, 0, -1) * log_rates
    squares = matrices.total(matrices.product(root, rate_root) ** 2)
    normals = 0 if diagonal else dimension * (dimension - 1) / 2
    return (by_row + jacobian).sum(axis=-1) - squares / 2 - normals * math.log(2 * math.pi) / 2
