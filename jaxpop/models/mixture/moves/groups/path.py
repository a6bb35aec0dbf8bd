"""A path of partitions along which one group of rows grows from nothing, a row at a time.

It is drawn outwards from the chain's own partition: down by sending a uniform member of the group
to a cluster in proportion to that one's offer, and up by taking in a row that would gain by it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpop.core import noise
from jaxpop.core.state import select, take
from jaxpop.models.mixture.model import Mixture
from jaxpop.models.mixture.moves.gibbs.allocation import Allocation
from jaxpop.models.mixture.moves.groups import partition as partitions
from jaxpop.models.mixture.moves.groups.partition import Partition
from jaxpop.models.mixture.numerics.densities import log_sum

# A group's first row need not be the worst explained of all, so its odds are flattened.
_FIRST_SHARPNESS = 0.5


class Path(NamedTuple):
    """Entry s is for the partition in which the group has s rows."""

    allocations: Allocation  # [longest + 1, n]
    log_weights: dict[str, Array]  # terms of a ratio, [longest + 1] each, up to constants


def are_small(rows: Array, longest: int) -> Array:
    """[k_max]: the clusters that a path could remove."""
    return (rows > 0) & (rows <= longest) & ((rows > 0).sum() > 1)


def draw_path(
    key: Array, model: Mixture, start: Partition, group: Array, log_alone: Array, longest: int
) -> Path:
    """`group` is a slot, which may be empty."""
    size = take(start.sizes.rows, group).astype(jnp.int32)
    not_group = jnp.arange(model.k_max) != group

    def log_selection(partition: Partition) -> Array:
        return -jnp.log(1.0 + are_small(partition.sizes.rows, longest).sum())

    def step(carry: tuple[Partition, Array], index: Array) -> tuple[tuple[Partition, Array], tuple]:
        row_key, target_key = noise.split(noise.fold_in(key, index))
        (old, old_odds), up = select(index == size, first, carry), index >= size
        members = jnp.where(old.allocation.owners == group, 0.0, -jnp.inf)
        row = noise.choose(row_key, jnp.where(up, old_odds, members))
        offers = partitions.offers_to(model, old, row, log_alone)
        outside = jnp.where(not_group & (old.sizes.rows > 0), offers.log_weight, -jnp.inf)
        other = jnp.where(up, take(old.allocation.owners, row), noise.choose(target_key, outside))
        target = jnp.where(up, group, other)
        new = partitions.transferred(model, old, row, target, take(offers.precision, target))
        new_odds = _log_odds_of_joining(model, new, group, log_alone)

        members_above = jnp.where(up, index + 1, size - index)
        log_down = take(outside, other) - log_sum(outside) - jnp.log(members_above)
        log_up = take(jnp.where(up, old_odds, new_odds), row)
        rises = take(offers.log_weight, group) - take(outside, other), log_down - log_up
        return (new, new_odds), (new.allocation, log_selection(new), jnp.stack(rises))

    first = start, _log_odds_of_joining(model, start, group, log_alone)
    _, (allocations, selections, rises) = lax.scan(step, first, jnp.arange(longest))

    # The steps went down from `size` and then up from it. The start is put last.
    places = jnp.arange(longest + 1)
    order = jnp.where(
        places == size, longest, jnp.where(places < size, size - 1 - places, places - 1)
    )
    reached = jax.tree.map(
        lambda steps, own: jnp.concatenate([steps, own[None]]),
        (allocations, selections),
        (start.allocation, log_selection(start)),
    )
    allocations, selections = take(reached, order)
    # Summed outwards, so that a step that fails spoils only what lies beyond it.
    steps = jnp.arange(longest)
    passed = ((steps < size) == (places < size)[:, None]) & (steps <= order[:, None])
    signs = jnp.sign(places - size)[:, None]
    totals = signs * jnp.where((passed & (signs != 0))[..., None], rises, 0).sum(axis=1)
    terms = {"partition": totals[:, 0], "path": totals[:, 1], "selection": selections}
    return Path(allocations, terms)


def _log_odds_of_joining(
    model: Mixture, partition: Partition, group: Array, log_alone: Array
) -> Array:
    """[n]: each row's chance of being next. A row never leaves a cluster empty."""
    (owners, precisions), sizes = partition.allocation, take(partition.sizes, group)
    distances = partitions.distances_from(model, take(partition.shapes, group))
    own, apart = partitions.without_own(
        take(partition.sizes, owners), partition.own_distances, precisions
    )
    kept = precisions * partitions.stretch(model, own, apart)
    gains = partitions.offer(model, sizes, distances, kept, log_alone).log_weight
    gains -= partitions.offer(model, own, apart, kept, log_alone).log_weight
    gains *= jnp.where(sizes.rows > 0, 1, _FIRST_SHARPNESS)
    free = (owners != group) & (owners < model.k_max) & (own.rows > 0) & jnp.isfinite(gains)
    gains = jnp.where(free, gains, -jnp.inf)
    return gains - log_sum(gains)
