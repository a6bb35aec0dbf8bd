"""The rows' partition given Ψ, as one row after another changes cluster.

Means and covariances are integrated out, the means under a flat prior. A cluster then enters
through its rows, their mass Σ u and centre, and the rate R = 2Ψ + their scatter.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core.batching import loop_length
from jaxpop.core.state import Chain, put, take
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.gibbs.allocation import Allocation, Statistics
from jaxpop.models.mixture.numerics import matrices, student_t, wishart
from jaxpop.models.mixture.numerics.live_slots import over_live_slots


class Sizes(NamedTuple):
    """Of one cluster, or of each of a stack."""

    rows: Array
    mass: Array
    log_determinant: Array  # of R


class Shapes(NamedTuple):
    centre: Array  # [k_max, d]
    root: Array  # [k_max, d, d]: any W with WᵀW = R⁻¹


class Partition(NamedTuple):
    allocation: Allocation
    sizes: Sizes  # [k_max]
    shapes: Shapes
    own_distances: Array  # [n]: |W(x - centre)|², for each row's own cluster


class Offer(NamedTuple):
    """What a cluster makes of a row that is not in it."""

    log_weight: Array  # the factor by which the posterior grows if the row joins
    precision: Array  # the row's u there


def centred(psi_root: Array, means: Array, statistics: Statistics) -> tuple[Array, Array]:
    """Each cluster's centre and R, from its `statistics` about `means`."""
    steps = statistics.offset / jnp.where(statistics.rows > 0, statistics.mass, 1)[:, None]
    return means + steps, 2 * matrices.gram(psi_root.T) + statistics.moved(steps).scatter


def partition_of(
    model: Mixture, chain: Chain, allocation: Allocation, statistics: Statistics
) -> Partition:
    """`statistics` are about the chain's means."""
    block, psi_root = chain.position.blocks["k"], chain.position.shared["psi_root"]
    centres, rates = centred(psi_root, block.components["mean"], statistics)
    empty = jnp.broadcast_to(matrices.inverse(math.sqrt(2) * psi_root), rates.shape)
    roots = over_live_slots(
        lambda _, some: matrices.whitener(some), rates, empty, block.k, model.data.dimension
    )
    shapes = Shapes(centres, roots)
    sizes = Sizes(statistics.rows, statistics.mass, -2 * matrices.log_determinant(roots))

    def measure(slot: Array, own: Array) -> Array:
        return jnp.where(allocation.owners == slot, distances_from(model, take(shapes, slot)), own)

    own = lax.fori_loop(0, loop_length(block.k, block.k_max), measure, allocation.precisions)
    return Partition(allocation, sizes, shapes, own)


def distances_from(model: Mixture, shape: Shapes) -> Array:
    """[n], from one cluster."""
    gaps = model.data.columns - shape.centre[:, None]
    return jnp.sum(matrices.product(shape.root, gaps) ** 2, axis=0)


def without_own(sizes: Sizes, distance: Array, precision: Array) -> tuple[Sizes, Array]:
    """A row's cluster without it, and the row's distance from that."""
    mass = jnp.where(sizes.rows > 1, sizes.mass - precision, 0)
    leverage = jnp.where(sizes.rows > 1, sizes.mass / mass, 0)
    left = 1 - precision * leverage * distance
    rest = Sizes(sizes.rows - 1, mass, sizes.log_determinant + jnp.log(left))
    return rest, distance * leverage**2 / left


def stretch(model: Mixture, sizes: Sizes, distance: Array) -> Array:
    """About 1 / u for a row so far out. A row keeps u × stretch as it changes cluster."""
    dimension, data = model.data.dimension, model.data
    squared = distance * (model.prior.wishart_df + sizes.rows - dimension) / (1 + 1 / sizes.mass)
    return 1 + data.tail * jnp.where(sizes.rows > 0, squared, dimension)


def offer(model: Mixture, sizes: Sizes, distance: Array, kept: Array, log_alone: Array) -> Offer:
    """`kept` is the row's u × stretch. `log_alone` is what an empty cluster offers, but for u.

    The weight has u's prior on the log scale, on which the change of u keeps volume.
    """
    dimension, df = model.data.dimension, model.prior.wishart_df + sizes.rows
    precision = kept / stretch(model, sizes, distance)
    pull = precision * sizes.mass / (precision + sizes.mass)
    joined = (
        jnp.log(sizes.rows + model.prior.concentration)
        + (wishart.log_gamma_function(df / 2) - wishart.log_gamma_function((df - dimension) / 2))
        + (dimension * jnp.log(pull / math.pi) - sizes.log_determinant) / 2
        - df / 2 * student_t.log1p(pull * distance)
    )
    log_weight = jnp.where(sizes.rows > 0, joined, log_alone)
    if not model.data.is_normal:
        log_weight += (jnp.log(precision) - (precision - 1)) / (2 * model.data.tail)
    return Offer(log_weight, precision)


def offers_to(model: Mixture, partition: Partition, row: Array, log_alone: Array) -> Offer:
    """[k_max]: of each cluster, once `row` has left its own."""
    owner, precision = take(partition.allocation, row)
    gaps = model.data.columns[:, row] - partition.shapes.centre
    distances = jnp.sum(jnp.sum(partition.shapes.root * gaps[:, None], axis=2) ** 2, axis=1)
    own, distance = without_own(take(partition.sizes, owner), take(distances, owner), precision)
    sizes, distances = put((partition.sizes, distances), owner, (own, distance))
    return offer(model, sizes, distances, precision * stretch(model, own, distance), log_alone)


def transferred(
    model: Mixture, partition: Partition, row: Array, target: Array, precision: Array
) -> Partition:
    """With `row` in the cluster `target`, which is not its own, and with that `precision`."""
    source, old = take(partition.allocation, row)
    partition = partition._replace(
        allocation=put(partition.allocation, row, Allocation(target, precision))
    )
    point = model.data.columns[:, row]
    return _changed(
        model, _changed(model, partition, source, point, -old), target, point, precision
    )


def _changed(
    model: Mixture, partition: Partition, slot: Array, point: Array, precision: Array
) -> Partition:
    """After a row joins the cluster or, with minus its precision, leaves it."""
    sizes, shape = take((partition.sizes, partition.shapes), slot)
    rows = sizes.rows + jnp.sign(precision)
    mass = jnp.where(rows > 0, sizes.mass + precision, 0)
    share = jnp.where(rows > 0, precision / mass, 0)
    whitened = jnp.sum(shape.root * (point - shape.centre), axis=1)
    # R grows by pull × the gap's outer product, so W shrinks along that one direction.
    pull = share * sizes.mass
    growth = jnp.sqrt(1 + pull * jnp.sum(whitened**2))
    along = jnp.sum(whitened[:, None] * shape.root, axis=0) * pull / (growth * (1 + growth))
    shape = Shapes(
        shape.centre + share * (point - shape.centre), shape.root - matrices.outer(whitened, along)
    )
    sizes = Sizes(rows, mass, sizes.log_determinant + 2 * jnp.log(growth))
    distances = distances_from(model, shape)
    own = jnp.where(partition.allocation.owners == slot, distances, partition.own_distances)
    sizes, shapes = put((partition.sizes, partition.shapes), slot, (sizes, shape))
    return Partition(partition.allocation, sizes, shapes, own)
