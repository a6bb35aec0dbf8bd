"""Births and deaths. A newborn goes to a uniform slot, and the others keep their order."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.state import take
from jaxpop.moves.direction import direction_from
from jaxpop.moves.guided.proposals.protocol import (
    ProposedChange,
    Randomness,
    Setting,
    State,
    component,
    edited,
    pick,
    pick_weighted,
    proposal,
)
from jaxpop.structure.layout import BlockLayout

REPLACES, JUMPS, JUMPS_WITH_SHARED = range(3)


def prior_birth(
    block: BlockLayout, setting: Setting, state: State, random: Randomness, _: Array
) -> ProposedChange:
    """A newborn from its prior, or a uniform death: ratio = 1 / q(newborn) (Green 1995)."""
    name, coordinates, model, point = block.name, block.coordinates, setting.model, state.point
    k, rows = point.ks[name], point.rows[name]
    direction = direction_from(random.uniforms[0], k, *setting.ranges[name])
    up, slot = direction.up, pick(random.uniforms[1], k + direction.up)
    drawn = model.sample_component(random.key, setting.layout.position(point), name)
    changed = jnp.where(up, coordinates.flat(drawn), component(state, block, slot))
    new_rows = edited(rows, slot, changed, ~up, up)
    smaller = point.with_rows(name, jnp.where(up, rows, new_rows), k - ~up)
    log_density = model.component_log_density(
        coordinates.sites(changed), setting.layout.position(smaller), name
    )
    return proposal(
        setting,
        state,
        point.with_rows(name, new_rows, k + up - ~up),
        possible=direction.possible,
        allowed=jnp.isfinite(changed).all(),
        changed=[(direction.signed(1), changed)],
        direction=direction.signed(direction.log_odds),
        proposal=direction.signed(-log_density),
    )


def learnt_birth(
    block: BlockLayout, setting: Setting, state: State, random: Randomness, variant: Array
) -> ProposedChange:
    """A newborn from the learnt clusters, a death by the clusters' weights, or both at once.

    For a birth, ratio = (k + 1) × P(the newborn is picked to die) / q(newborn). Replacing a
    component crosses between aliases. With JUMPS_WITH_SHARED, the shared sites keep their place
    relative to their mean and scale at each k, as a noise level must when a strong signal leaves.
    """
    name, coordinates, point = block.name, block.coordinates, state.point
    shapes, clusters = setting.shapes, setting.shapes.clusters[name]
    k, jumps = point.ks[name], variant != REPLACES
    direction = direction_from(random.uniforms[0], k, *setting.ranges[name])
    adds, removes = ~jumps | direction.up, ~jumps | ~direction.up
    new_k, edge = k + adds - removes, jnp.clip(k - removes, 0, block.k_max - 1)

    source = (clusters.birth_thresholds[edge, :-1] < random.uniforms[1]).sum()
    normal = take(clusters.normals, source)
    step = random.stretch * (normal.factors * random.normals[: coordinates.size]).sum(axis=1)
    new, inside = coordinates.stepped(normal.means, step)

    log_deaths = clusters.log_deaths[edge]
    log_weights = jnp.where(jnp.arange(block.k_max) < k, log_deaths[state.clusters[name]], -jnp.inf)
    weights, uniform = jnp.exp(log_weights), random.uniforms[2]
    slot = jnp.where(removes, pick_weighted(uniform, weights, k), pick(uniform, k + 1))
    old = component(state, block, slot)

    both = jnp.stack([old, new])
    distances = jax.vmap(lambda row: clusters.squared_distances(row, coordinates))(
        coordinates.working(both)
    )
    log_densities = jax.vmap(clusters.log_birth_density, (0, None))(distances, edge)
    cluster = clusters.nearest(distances[1])
    log_picked = jnp.stack([take(log_weights, slot), log_deaths[cluster]])
    staying = ~removes | (jnp.arange(block.k_max) != slot)
    others = jnp.where(staying, weights, 0).sum()
    log_picked -= jnp.log(others + jnp.exp(log_picked))

    def back_less_there(values: Array) -> Array:
        """Of the removed component, which the way back adds, less of the added one."""
        return jnp.where(removes, values[0], 0) - jnp.where(adds, values[1], 0)

    moved = point.with_rows(name, edited(point.rows[name], slot, new, removes, adds), new_k)
    jacobian = back_less_there(coordinates.log_slopes(both).sum(axis=1))
    if setting.layout.shared.size and block == setting.layout.blocks[0]:
        means, scales = take((shapes.shared_means, shapes.shared_scales), jnp.stack([k, new_k]))
        # Early scales rest on few draws. The way back has the inverse of this.
        ratios = jnp.clip(scales[1] / scales[0], 1 / 3, 3)
        carried = means[1] + ratios * (point.shared - means[0])
        carries = variant == JUMPS_WITH_SHARED
        moved = moved._replace(shared=jnp.where(carries, carried, point.shared))
        jacobian += jnp.where(carries, jnp.log(ratios).sum(), 0)
    return proposal(
        setting,
        state,
        moved,
        clusters={name: edited(state.clusters[name], slot, cluster, removes, adds)},
        possible=jnp.where(jumps, direction.possible, k > 0),
        allowed=inside | ~adds,
        changed=[(jnp.where(adds, 1, -1), jnp.where(adds, new, old)), (-1, old)],
        direction=jnp.where(jumps, direction.signed(direction.log_odds), 0),
        selection=(new_k - k) * jnp.log(edge + 1.0) - back_less_there(log_picked),
        proposal=back_less_there(log_densities),
        jacobian=jacobian,
    )
