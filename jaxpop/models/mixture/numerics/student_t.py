"""The t density in terms of τ = 1 / df, with its digits kept as τ nears 0, the normal."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

# τ is uniform between these: from all but normal to Cauchy.
LEAST_INVERSE_DF, MOST_INVERSE_DF = 1e-4, 1.0
_SHIFT = 12


def log1p(values: Array) -> Array:
    """For values of 0 or more. On the CPU, `jnp.log1p` is a call for each element."""
    if values.dtype == jnp.float64:
        return jnp.log1p(values)
    series = values * (1 - values * (1 / 2 - values * (1 / 3 - values * (1 / 4 - values / 5))))
    return jnp.where(values < 1 / 16, series, jnp.log(1 + values))


def log_height(inverse_df: Array, dimension: int) -> Array:
    """The log of a t's density at its centre over a normal's.

    It is log Γ(a + d/2) - log Γ(a) - (d/2) log a at a = df/2. Those terms would cancel, and the
    error would count once for every row.
    """
    step = 2 * inverse_df
    total = jnp.log1p(step * np.arange(dimension % 2 / 2, dimension / 2)).sum()
    if dimension % 2:
        # Half a step of Γ: by its recurrence up to where Stirling's series holds.
        far = step / (1 + _SHIFT * step)
        total += far * (-1 / 8 + far**2 * (1 / 192 - far**2 / 640)) + jnp.log1p(_SHIFT * step) / 2
        total -= jnp.log1p(step / 2 / (1 + np.arange(_SHIFT) * step)).sum()
    return total


def log_matching_scale(old: Array, new: Array, dimension: int) -> Array:
    """How the log of the best-fitting scale matrix follows τ from `old` to `new`: the two are
    orthogonal in Fisher's information along this curve.
    """
    return 2 / dimension * jnp.log((1 + dimension * old) / (1 + dimension * new))


def stiffness(dimension: int) -> float:
    """A row's information on asinh(stiffness × τ) is near 1/2, whatever τ is."""
    return math.sqrt(dimension * (dimension + 2))
