"""Drawing which component each row belongs to, and summing the rows of each."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.batching import batch_max, redo_if
from jaxpop.core.form import gpu_form
from jaxpop.core.state import Block, Chain, take
from jaxpop.models.mixture.numerics import densities, matrices
from jaxpop.models.mixture.numerics.densities import LinearScale, Observations
from jaxpop.models.mixture.numerics.row_sums import Batch, all_rows, sum_over_rows

_MOST_SUMMED_EXPONENTIALS = 16
_TOLERATED_ERROR = 0.01
_LEAST_SHARE = 1e-9


class Allocation(NamedTuple):
    owners: Array  # [n]: each row's slot; k_max for a row that is not counted
    precisions: Array  # [n]: a t row's latent u; a normal's is 1


class Statistics(NamedTuple):
    """By component, about its mean. A row counts with its precision u."""

    rows: Array  # [k_max]
    mass: Array  # [k_max] Σ u
    offset: Array  # [k_max, d] Σ u (x - μ)
    scatter: Array  # [k_max, d, d] Σ u (x - μ)(x - μ)ᵀ

    def times(self, factor: Array) -> "Statistics":
        return Statistics(*(factor * each for each in self))

    def pooled(self) -> "Statistics":
        """As one component's, for a covariance that all share."""
        return Statistics(*(each.sum(axis=0, keepdims=True) for each in self))

    def moved(self, step: Array) -> "Statistics":
        """The same rows, about the means plus `step`."""
        offset = self.offset - self.mass[..., None] * step
        scatter = self.scatter - matrices.outer(self.offset, step) - matrices.outer(step, offset)
        return Statistics(self.rows, self.mass, offset, scatter)


def draw_statistics(key: Array, data: Observations, chain: Chain) -> Statistics:
    """Draw allocations and latent precisions from their conditional at ζ = 1."""
    block = densities.normalised(chain.position.blocks["k"])

    def of_batch(batch: Batch) -> Statistics:
        allocation = _draw_for_batch(noise.fold_in(key, batch.number), block, batch)
        return statistics_of(batch.data, block, allocation)

    return sum_over_rows(data, _log_totals(data, chain), of_batch)


def draw_allocation(key: Array, data: Observations, chain: Chain) -> Allocation:
    """The same draw, row by row."""
    block = densities.normalised(chain.position.blocks["k"])
    return _draw_for_batch(key, block, all_rows(data, _log_totals(data, chain)))


def _log_totals(data: Observations, chain: Chain) -> Array:
    return data.where_real(chain.log_likelihood, chain.log_likelihood[0]) - data.log_constant


def _draw_for_batch(key: Array, block: Block, batch: Batch) -> Allocation:
    allocation_key, precision_key = noise.split(key)
    data = batch.data
    owners, falloffs = _allocate(allocation_key, data, block, batch.values)
    precisions = jnp.ones(data.rows)
    if not data.is_normal:
        precisions = 2 * data.tail * _gamma(precision_key, data) * falloffs
    return Allocation(jnp.where(batch.counted, owners, block.k_max), precisions)


def statistics_of(data: Observations, block: Block, allocation: Allocation) -> Statistics:
    owners, precisions = allocation

    def by_owner(values: Array) -> Array:
        if gpu_form():
            members = owners == jnp.arange(block.k_max)[:, None]
            return matrices.product(members.astype(values.dtype), values)
        return jax.ops.segment_sum(values, owners, block.k_max)

    means = block.components["mean"]
    if data.dimension == 1:
        gaps = data.columns[0] - take(means[:, 0], owners)
        terms = jnp.ones(data.rows), precisions, precisions * gaps, precisions * gaps**2
        rows, mass, offset, scatter = by_owner(jnp.stack(terms, axis=1)).T
        return Statistics(rows, mass, offset[:, None], scatter[:, None, None])
    rows = by_owner(jnp.ones((data.rows, 1)))[:, 0]

    def summed(products: Array) -> Statistics:
        sums = matrices.unpacked(by_owner(precisions[:, None] * products), data.dimension + 1)
        return Statistics(rows, sums[:, 0, 0], sums[:, 1:, 0], sums[:, 1:, 1:])

    def about_own_means() -> Statistics:
        centred = jnp.hstack([jnp.ones((data.rows, 1)), data.columns.T - take(means, owners)])
        first, second = np.tril_indices(data.dimension + 1)
        return summed(centred[:, first] * centred[:, second])

    # Raw moments are three times as quick, but cancel for a narrow component far from the origin.
    # Their rounding error, in posterior standard deviations, is about this times epsilon.
    whiteners = block.components["whitener"]
    amplification = rows * matrices.total((whiteners * means[:, None, :]) ** 2)
    cancels = amplification.max() * jnp.finfo(means.dtype).eps > _TOLERATED_ERROR
    return redo_if(cancels, about_own_means, summed(data.products_by_row).moved(means))


def _allocate(
    key: Array, data: Observations, block: Block, log_totals: Array
) -> tuple[Array, Array]:
    """[n] each: a row's component by inverse CDF, and the `falloff` of its distance from it."""
    # Over each row's own mixture density, a component's density is its share of that row.
    scale = LinearScale(data, log_totals)
    log_peaks = jnp.where(block.mask, densities.log_peaks(block.components), -jnp.inf)

    def visit(slot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        remaining, owners, falloffs = carry
        distances = densities.distances_from(data, block.get(slot))
        shares = scale.density(log_peaks[slot], distances)
        # A row stays with the last component that had a real share of it while it was
        # unclaimed, in case rounding leaves the shares' sum short of its uniform.
        claimed = (remaining > 0) & (shares > _LEAST_SHARE)
        return (
            remaining - shares,
            jnp.where(claimed, slot, owners),
            jnp.where(claimed, data.falloff(distances), falloffs),
        )

    start = noise.uniform(key, (data.rows,)), jnp.zeros(data.rows, jnp.int32), scale.zero + 1
    if gpu_form():
        distances = jax.vmap(partial(densities.distances_from, data))(block.components)
        shares, slots = scale.density(log_peaks[:, None], distances), np.arange(block.k_max)
        earlier = jnp.cumsum(jnp.pad(shares[:-1], ((1, 0), (0, 0))), axis=0)
        claimed = (start[0] > earlier) & (shares > _LEAST_SHARE)
        owners = jnp.where(claimed, slots[:, None], 0).max(axis=0).astype(jnp.int32)
        return owners, data.falloff(jnp.where(slots[:, None] == owners, distances, 0).sum(axis=0))
    return lax.fori_loop(0, batch_max(block.k), visit, start)[1:]


def _gamma(key: Array, data: Observations) -> Array:
    """[n] Gamma(power, 1) draws."""
    if not data.has_simple_power or int(data.power) > _MOST_SUMMED_EXPONENTIALS:
        return jnp.exp(noise.log_gamma(key, jnp.full(data.rows, data.power)))
    whole = int(data.power)
    # A sum of exponentials, five to a logarithm: five uniforms' product cannot underflow.
    normal_key, *keys = noise.split(key, whole + 1)
    uniforms = [noise.uniform(each, (data.rows,)) for each in keys]
    total = -sum(jnp.log(math.prod(uniforms[at : at + 5])) for at in range(0, whole, 5))
    if data.power > whole:
        total += noise.normal(normal_key, (data.rows,)) ** 2 / 2
    return jnp.asarray(total)
