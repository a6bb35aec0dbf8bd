"""Component densities at every data point, and their sum: the inner loop of everything.

A loop over the live components, with the quadratic form unrolled and t densities summed on a linear
scale, is about 30 times as quick as a vmapped triangular solve:
`python -m experiments.speed.likelihood_speed`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core.batching import batch_max, redo_if
from jaxpop.core.form import gpu_form, stored
from jaxpop.core.state import Block, Sites, take
from jaxpop.models.mixture.numerics import matrices, student_t
from jaxpop.models.mixture.numerics.matrices import add_up

Result = TypeVar("Result")
_MOST_UNROLLED_COLUMNS = 12
_LARGEST_INTEGER_POWER = 32
_LOG_TYPICAL_PEAK = 20.0
_VECTOR_LENGTH = 16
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
    df: float | None = field(metadata={"static": True})  # inf if normal; None if it is learnt
    inverse_df: Array | None = None  # one chain's, where df is learnt: see `Mixture.given`
    # [n], false for copies of the first row that pad a table, so that similar ones share a program.
    # Their terms of the log-likelihood are 0.
    real: Array | None = None

    @property
    def dimension(self) -> int:
        return self.columns.shape[0]

    @property
    def rows(self) -> int:
        """With any padding."""
        return self.columns.shape[1]

    @property
    def count(self) -> Any:
        """Of the real rows."""
        return self.rows if self.real is None else self.real.sum(dtype=self.columns.dtype)

    def where_real(self, values: Array, padding: Any = 0) -> Array:
        return values if self.real is None else jnp.where(self.real, values, padding)

    @property
    def is_normal(self) -> bool:
        return self.df == math.inf

    @property
    def tail(self) -> Any:
        """1 / df: a float, or an array where it is learnt."""
        return self.inverse_df if self.df is None else 1 / self.df

    @property
    def power(self) -> Any:
        """A t density falls as (1 + distance / df)^-power."""
        return ((1 / self.tail if self.df is None else self.df) + self.dimension) / 2

    def falloff(self, distances: Array) -> Array:
        return 1 / (1 + distances * self.tail)

    @property
    def has_simple_power(self) -> bool:
        if self.df is None:
            return False
        return self.power <= _LARGEST_INTEGER_POWER and 2 * self.power == int(2 * self.power)

    @property
    def log_constant(self) -> Array:
        half = self.dimension / 2
        if self.df is None or self.is_normal:
            height = 0 if self.is_normal else student_t.log_height(self.tail, self.dimension)
            return self.log_jacobian + height - half * math.log(2 * math.pi)
        log_gammas = math.lgamma(self.power) - math.lgamma(self.df / 2)
        return self.log_jacobian + log_gammas - half * math.log(self.df * math.pi)


def row_products(columns: Any) -> tuple[Any, Any]:
    """`Observations.products` and `products_by_row`, of NumPy or JAX columns [d, n]."""
    xp = jnp if isinstance(columns, Array) else np
    padded = xp.vstack([xp.ones_like(columns[0]), columns])
    products = xp.concatenate([padded[i] * padded[: i + 1] for i in range(len(padded))])
    spare = -len(products) % _VECTOR_LENGTH if len(products) > matrices.MOST_UNROLLED else 0
    return products, xp.pad(products.T, ((0, 0), (0, spare)))


@jax.jit
def squared_distances(columns: Array, mean: Array, whitener: Array) -> Array:
    """[n]: Mahalanobis distances from one component, squared."""
    dimension = len(columns)
    if dimension > _MOST_UNROLLED_COLUMNS:
        whitened = matrices.precise_matmul(whitener, columns - mean[:, None])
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
    if data.is_normal:
        return -distances / 2
    if data.df is not None and data.power <= _LARGEST_INTEGER_POWER:
        # Only a large power would show log1p's extra digits.
        return -data.power * jnp.log(1 + distances * data.tail)
    return -data.power * student_t.log1p(stored(distances) * data.tail)


def log_sum(logs: Array) -> Array:
    """log Σ exp(logs), where one at least is finite. JAX's own takes more kernels."""
    top = logs.max()
    return top + jnp.log(jnp.exp(logs - top).sum())


def _live_log_weights(block: Block) -> Array:
    return jnp.where(block.mask, block.components["log_weight"], -jnp.inf)


def log_total_weight(block: Block) -> Array:
    return log_sum(_live_log_weights(block))


def weights_of(block: Block) -> Array:
    """[k_max], which sum to 1."""
    live = _live_log_weights(block)
    relative = jnp.exp(live - live.max())
    return relative / relative.sum()


def normalised(block: Block) -> Block:
    """With weights that sum to 1. Under a small concentration their sum can be exp(-1000)."""
    live = _live_log_weights(block)
    top = live.max()
    log_weights = block.components["log_weight"] - top - jnp.log(jnp.exp(live - top).sum())
    return Block(block.k, {**block.components, "log_weight": log_weights})


def as_terms(data: Observations, block: Block, log_totals: Array) -> Array:
    """The log-likelihood's, from the logs of the sums of weighted kernels."""
    return data.where_real(log_totals + (data.log_constant - log_total_weight(block)))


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
        level = self.reference.max()
        height = jnp.exp((log_peak - level) / data.power)
        height *= jnp.exp((level - self.reference) / data.power)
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
        typical = jnp.where(block.mask, weights_of(block) * log_peaks(block.components), 0).sum()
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

    if gpu_form():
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
    constant = data.log_constant
    reference = (
        None if near is None or data.has_simple_power else data.where_real(near, near[0]) - constant
    )
    log_totals = log_total_density(data, normalised(block), block.mask, reference)
    return data.where_real(log_totals + constant)
