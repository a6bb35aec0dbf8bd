"""A component as one matrix, its frame A = [[1, 0], [-Wμ, W]]: A (1, x) = (1, W(x - μ)).

Frames form a group. Multiplying one from the left by a matrix near I is a step in the
component's own units, whatever its place and shape, and keeps the left Haar measure
dμ dW / Π Wᵢᵢ^i, for i = 1..d.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.models.mixture.numerics import matrices


def from_rows(offset: Array, lower: Array) -> Array:
    """[..., d + 1, d + 1]: [[1, 0], [offset, lower]]."""
    rows = jnp.concatenate([offset[..., None], lower], axis=-1)
    top = jnp.broadcast_to(np.eye(1, rows.shape[-1]), (*rows.shape[:-2], 1, rows.shape[-1]))
    return jnp.concatenate([top, rows], axis=-2)


def frame_of(mean: Array, whitener: Array) -> Array:
    return from_rows(-matrices.apply(whitener, mean), whitener)


def mean_and_whitener(frame: Array) -> tuple[Array, Array]:
    return matrices.inverse(frame)[..., 1:, 0], frame[..., 1:, 1:]


def moved(frame: Array, step: Array) -> Array:
    """By Cayley's form of exp(step), for which -step leads back exactly."""
    return 2 * matrices.solve(np.eye(frame.shape[-1]) - step / 2, frame) - frame


def log_volume(frame: Array) -> Array:
    """What turns a log density of μ and W into one for the Haar measure."""
    return jnp.sum(np.arange(frame.shape[-1]) * jnp.log(matrices.diagonal(frame)), axis=-1)


def gradient(frame: Array, rows: Array, moments: Array) -> Array:
    """Along `moved`, of the log Haar density of a Wishart with `rows` degrees of freedom times
    exp(-tr(A moments Aᵀ) / 2). Only the lower triangle below the first row is meaningful.
    """
    size = frame.shape[-1]
    powers = rows[..., None, None] + 2 * np.arange(size) - size
    return powers * np.eye(size) - matrices.product(matrices.product(frame, moments), frame.mT)
