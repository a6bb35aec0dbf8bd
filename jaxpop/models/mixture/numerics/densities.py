"""Component densities at every data point, and their sum: the inner loop of everything."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core.batching import batch_max, redo_if
from jaxpop.core.state import Block, Sites, take
from jaxpop.models.mixture.numerics import matrices
from jaxpop.models.mixture.numerics.matrices import add_up

Result = TypeVar("Result")
_MOST_UNROLLED_COLUMNS = 12
_LARGEST_INTEGER_POWER = 32
_LOG_TYPICAL_PEAK = 20.0
_SMALLEST_TRUSTED = 1e-30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """The data and the family of the components."""

    columns: Array  # [d, n]: rows last, so that loops over them vectorise
    # The lower triangle of (1, x)(1, x)ᵀ, both ways round: XLA would transpose it at every use.
    products: Array  # [(d + 1)(d + 2) / 2, n]
    products_by_row: Array  # with zeros up to whole vectors, which halves a product's time
    log_jacobian: Array  # of one row, from standard units to those that results are given in
    df: float = field(metadata={"static": True})  # inf for normal components
    # All k_max slots at once, which should suit a GPU, in place of a loop over the live ones.
    dense: bool = field(metadata={"static": True})

    @property
    def dimension(self) -> int:
        return self.columns.shape[0]

    @property
    def rows(self) -> int:
        return self.columns.shape[1]

    @property
    def power(self) -> float:
        """A t density falls as (1 + distance / df)^-power."""
        return (self.df + self.dimension) / 2

    def falloff(self, distances: Array) -> Array:
        return 1 / (1 + distances * (1 / self.df))

    @property
    def has_simple_power(self) -> bool:
        return self.power <= _LARGEST_INTEGER_POWER and 2 * self.power == int(2 * self.power)

    @property
    def log_constant(self) -> Array:
        half = self.dimension / 2
        if self.df == math.inf:
            return self.log_jacobian - half * math.log(2 * math.pi)
        log_gammas = math.lgamma(self.power) - math.lgamma(self.df / 2)
        return self.log_jacobian + log_gammas - half * math.log(self.df * math.pi)


@jax.jit
def squared_distances(columns: Array, mean: Array, whitener: Array) -> Array:
    """[n]: Mahalanobis distances from one component, squared."""
    dimension = len(columns)
    if dimension > _MOST_UNROLLED_COLUMNS:
        whitened = jnp.matmul(whitener, columns - mean[:, None], precision="highest")
        return jnp.sum(whitened**2, axis=0)
    # Unrolled, the whole form is one loop over the rows with nothing stored between its steps.
    centred = [columns[i] - mean[i] for i in range(dimension)]
    rows = [add_up([whitener[i, j] * centred[j] for j in range(i + 1)]) for i in range(dimension)]
    return add_up([row * row for row in rows])


def distances_from(data: Observations, component: Sites) -> Array:
    return squared_distances(data.columns, component["mean"], component["whitener"])


def log_peaks(components: Sites) -> Array:
    """Each component's log density at its mean, times its weight, up to a shared constant."""
    return components["log_weight"] + matrices.log_determinant(components["whitener"])


def log_kernel(data: Observations, distances: Array) -> Array:
    if data.df == math.inf:
        return -distances / 2
    if data.power <= _LARGEST_INTEGER_POWER:
        # Several times quicker than log1p, whose extra digits only a large power would show.
        return -data.power * jnp.log(1 + distances / data.df)
    return -data.power * jnp.log1p(distances / data.df)


def log_total_weight(block: Block) -> Array:
    return jax.nn.logsumexp(block.components["log_weight"], where=block.mask)


def log_normaliser(data: Observations, block: Block) -> Array:
    """What turns the log of a sum of weighted kernels into a log-likelihood term."""
    return data.log_constant - log_total_weight(block)


class LinearScale(NamedTuple):
    """Densities over exp(reference). Sums are cheap, but can leave float32's range."""

    data: Observations
    reference: Array  # [] or [n]

    @property
    def zero(self) -> Array:
        return jnp.zeros(self.data.rows, self.data.columns.dtype)

    def density(self, log_peak: Array, distances: Array) -> Array:
        data = self.data
        if not data.has_simple_power:
            return jnp.exp(log_peak + log_kernel(data, distances) - self.reference)
        # Scaled before the power is taken, so that no factor overflows on its own.
        height = jnp.exp(log_peak / data.power) * jnp.exp(-self.reference / data.power)
        root = height * data.falloff(distances)
        whole = root ** int(data.power)
        return whole if data.power == int(data.power) else whole * jnp.sqrt(root)

    def add(self, first: Array, second: Array) -> Array:
        return first + second

    def sum(self, densities: Array) -> Array:
        return densities.sum(axis=0)

    def log(self, total: Array) -> Array:
        """NaN where `total` has left the range in which it can be trusted."""
        trusted = (total > _SMALLEST_TRUSTED) & (total < jnp.inf)
        return jnp.where(trusted, jnp.log(total), jnp.nan) + self.reference


class LogScale(NamedTuple):
    """Log densities: always in range, and about four times the work for t components."""

    data: Observations

    @property
    def zero(self) -> Array:
        return jnp.full(self.data.rows, -jnp.inf, self.data.columns.dtype)

    def density(self, log_peak: Array, distances: Array) -> Array:
        return log_peak + log_kernel(self.data, distances)

    def add(self, first: Array, second: Array) -> Array:
        larger = jnp.maximum(first, second)
        gap = jnp.where(larger > -jnp.inf, jnp.minimum(first, second) - larger, 0)
        return larger + jnp.log(1 + jnp.exp(gap))

    def sum(self, densities: Array) -> Array:
        return jax.nn.logsumexp(densities, axis=0)

    def log(self, total: Array) -> Array:
        return total


Scale = LinearScale | LogScale


def on_a_safe_scale(
    data: Observations,
    block: Block,
    compute: Callable[[Scale], tuple[Result, Array]],
    reference: Array | None = None,
) -> Result:
    """`compute` on the linear scale, and again on the log scale if it met a NaN there.

    `compute` returns its result and whether that happened. `reference` [n] is the log of the sums
    that it expects. Without one, normal tails would leave the range too often for this to pay.
    """
    if reference is None:
        if not data.has_simple_power:
            return compute(LogScale(data))[0]
        weights = jax.nn.softmax(block.components["log_weight"], where=block.mask)
        typical = jnp.where(block.mask, weights * log_peaks(block.components), 0).sum()
        reference = typical - _LOG_TYPICAL_PEAK
    result, failed = compute(LinearScale(data, reference))
    return redo_if(failed, lambda: compute(LogScale(data))[0], result)


def total_density(scale: Scale, block: Block, included: Array) -> Array:
    """[n]: the sum over the live slots that are `included` [k_max]."""
    slots = {
        **block.components,
        "log_peak": jnp.where(included, log_peaks(block.components), -jnp.inf),
    }

    def density(slot: Sites) -> Array:
        return scale.density(slot["log_peak"], distances_from(scale.data, slot))

    if scale.data.dense:
        return scale.sum(jax.vmap(density)(slots))
    return lax.fori_loop(
        0,
        batch_max(block.k),
        lambda j, total: scale.add(total, density(take(slots, j))),
        scale.zero,
    )


def log_total_density(
    data: Observations, block: Block, included: Array, reference: Array | None = None
) -> Array:
    """[n]: the log of `total_density`."""

    def compute(scale: Scale) -> tuple[Array, Array]:
        log_totals = scale.log(total_density(scale, block, included))
        return log_totals, jnp.isnan(log_totals.sum())

    return on_a_safe_scale(data, block, compute, reference)


def log_likelihood(data: Observations, block: Block, near: Array | None = None) -> Array:
    """[n]. `near` holds the terms of a similar state, if there is one."""
    normaliser = log_normaliser(data, block)
    reference = None if near is None or data.has_simple_power else near - normaliser
    return log_total_density(data, block, block.mask, reference) + normaliser
