"""Proposals that keep k. Each is made in working coordinates, hence its Jacobian."""

import jax.numpy as jnp
from jax import Array

from jaxpop.core import noise
from jaxpop.core.state import put, take
from jaxpop.moves.direction import direction_from
from jaxpop.moves.guided.proposals.protocol import (
    ProposedChange,
    Randomness,
    Setting,
    State,
    component,
    pick,
    pick_weighted,
    proposal,
)
from jaxpop.moves.guided.shapes import Joint, Normals
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.layout import BlockLayout, Point

_JITTER, _LONGEST = 1.2, 3.0
_FAR_SHARE = 0.2
_REDRAW_SHARE = 0.4
_LOG_LEAST_STEP = -3.5


def walk(
    block: BlockLayout | None, setting: Setting, state: State, random: Randomness, _: Array
) -> ProposedChange:
    """Move one number of a component, or of the shared sites that no plate walk moves.

    The scale is near the adapted one, or anywhere from there to the prior's width, since sharp
    and vague components coexist. The step is symmetric.
    """
    point, (slot_draw, number_draw, reach) = state.point, random.uniforms[:3]
    coordinates = setting.layout.shared if block is None else block.coordinates
    k = jnp.int32(1) if block is None else point.ks[block.name]
    slot, number = pick(slot_draw, k), pick(number_draw, coordinates.size)
    if block is None and len(loose := setting.layout.outside_plates) not in (0, coordinates.size):
        number = take(jnp.asarray(loose, jnp.int32), pick(number_draw, len(loose)))
    old = point.shared if block is None else component(state, block, slot)

    near = setting.scales.log_steps["" if block is None else block.name]
    widest = jnp.log(2 * coordinates.spreads(setting.model))
    far = reach < _FAR_SHARE
    log_scales = jnp.where(
        far, widest + (near - widest) * reach / _FAR_SHARE, near + _JITTER * random.normals[1]
    )
    # Far outside the prior, a user's solver may fail or never end.
    step = jnp.exp(jnp.minimum(log_scales, jnp.maximum(widest, near)))
    step *= jnp.clip(random.normals[0], -_LONGEST, _LONGEST)
    moving = jnp.arange(coordinates.size) == number
    new, allowed = coordinates.stepped(
        jnp.where(moving, coordinates.working(old), 0.5), jnp.where(moving, step, 0)
    )
    new = jnp.where(moving, new, old)
    if block is None:
        point = point._replace(shared=new)
    else:
        point = point.with_rows(block.name, put(point.rows[block.name], slot, new))
    return proposal(
        setting,
        state,
        point,
        possible=k > 0,
        allowed=allowed,
        changed=[] if block is None else [(-1, old), (1, new)],
        walked=jnp.where(far, -1, number),
        jacobian=(coordinates.log_slopes(old) - coordinates.log_slopes(new)).sum(),
    )


def local_walk(
    block: BlockLayout, setting: Setting, state: State, random: Randomness, _: Array
) -> ProposedChange:
    """Move a whole component by a Crank-Nicolson step in the shape of its own cluster.

    The way back is in the shape of the cluster that it arrives in:
    ratio = q(old | new) / q(new | old) (Cotter et al. 2013).
    """
    name, coordinates, clusters = block.name, block.coordinates, setting.shapes.clusters[block.name]
    slot = pick(random.uniforms[0], state.point.ks[name])
    old = component(state, block, slot)
    step = _Step(coordinates, coordinates.spreads(setting.model), setting, random)
    there = take(clusters.normals, take(state.clusters[name], slot))
    new, allowed = step.draw(there, coordinates.working(old), random.normals[: coordinates.size])
    start, end = coordinates.working(old), coordinates.working(new)
    cluster = clusters.nearest(clusters.squared_distances(end, coordinates))
    back = take(clusters.normals, cluster)
    return proposal(
        setting,
        state,
        state.point.with_rows(name, put(state.point.rows[name], slot, new)),
        clusters={name: put(state.clusters[name], slot, cluster)},
        possible=state.point.ks[name] > 0,
        allowed=allowed,
        changed=[(-1, old), (1, new)],
        proposal=step.log_density(back, end, start) - step.log_density(there, start, end),
        jacobian=(coordinates.log_slopes(old) - coordinates.log_slopes(new)).sum(),
    )


def joint_step(setting: Setting, state: State, random: Randomness, jumps: Array) -> ProposedChange:
    """A Crank-Nicolson step of all the `Joint` numbers, within the mode that they are in at this k.

    A fresh draw may be of any mode. With `jumps`, an ordered block's k changes by one and every
    number is drawn afresh at the new k, so that tied components adjust together (Green 2003).
    """
    point, layout = state.point, setting.layout
    joint = Joint.of(layout)
    coordinates, block, size = joint.coordinates, joint.ordered, joint.coordinates.size
    k = new_k = point.ks[layout.blocks[0].name] if layout.blocks else jnp.int32(0)
    old, possible, direction_term = point.shared, jnp.bool_(True), jnp.zeros(())
    if block is not None:
        old = jnp.concatenate([old, point.rows[block.name].ravel()])
        direction = direction_from(random.uniforms[0], k, *setting.ranges[block.name])
        new_k = k + jumps * jnp.where(direction.up, 1, -1)
        possible = jnp.where(jumps, direction.possible, joint.live_size(k) > 0)
        direction_term = jnp.where(jumps, direction.signed(direction.log_odds), 0)

    was_live, is_live = (jnp.arange(size) < joint.live_size(at) for at in (k, new_k))
    spreads = layout.shared.spreads(setting.model)
    if block is not None:
        each = block.coordinates.spreads(setting.model)
        spreads = jnp.concatenate([spreads, jnp.tile(each, block.k_max)])
    step = _Step(coordinates, spreads, setting, random, redraws=jumps > 0)
    before, after = (take(setting.shapes.joint, at) for at in (k, new_k))
    start = jnp.where(was_live, coordinates.working(old), 0.5)
    log_shares = before.log_shares(start, was_live, coordinates)
    left = pick_weighted(random.uniforms[3], jnp.exp(log_shares), joint.modes)
    anywhere = pick_weighted(noise.uniform(random.key), jnp.exp(after.log_weights), joint.modes)
    entered = jnp.where(step.is_fresh, anywhere, left)
    there, back = take(after.normals, entered), take(before.normals, left)
    new, allowed = step.draw(there, start, random.normals[:size], is_live)
    new = jnp.where(is_live, new, old)
    end = jnp.where(is_live, coordinates.working(new), 0.5)
    log_ways = take(before.log_weights, left) - take(after.log_weights, entered)
    log_ways += take(after.log_shares(end, is_live, coordinates), entered) - take(log_shares, left)
    moved = Point(point.ks, point.rows, new[: layout.shared.size])
    if block is not None:
        rows = new[layout.shared.size :].reshape(block.k_max, -1)
        moved = moved.with_rows(block.name, rows, new_k)
    return proposal(
        setting,
        state,
        moved,
        possible=possible,
        allowed=allowed,
        direction=direction_term,
        selection=log_ways,
        proposal=step.log_density(back, end, start, was_live)
        - step.log_density(there, start, end, is_live),
        jacobian=jnp.where(was_live, coordinates.log_slopes(old), 0).sum()
        - jnp.where(is_live, coordinates.log_slopes(new), 0).sum(),
    )


class _Step:
    """new = mean + keep × (old - mean) + size × factor × noise, where keep² + size² = 1 if cold."""

    def __init__(
        self,
        coordinates: Coordinates,
        spreads: Array,
        setting: Setting,
        random: Randomness,
        redraws: Array | bool = False,
    ) -> None:
        reach = (random.uniforms[1] - _REDRAW_SHARE) / (1 - _REDRAW_SHARE)
        self.is_fresh = redraws | (reach < 0)
        size = jnp.where(self.is_fresh, 1, jnp.exp(_LOG_LEAST_STEP * reach))
        # A hot rung's peaks are wider, by up to ζ^-½.
        hot = jnp.maximum(setting.rung.inverse_temperature, 1e-6)
        self._heat = jnp.exp(-jnp.minimum(random.uniforms[2], 0.5) * jnp.log(hot))
        self._coordinates, self._spreads = coordinates, spreads
        self._keep, self._size = jnp.sqrt(1 - size**2), size

    def draw(
        self, normal: Normals, start: Array, noise: Array, live: Array | bool = True
    ) -> tuple[Array, Array]:
        centre = jnp.where(live, self._centre(normal, start), 0.5)
        step = self._sizes(normal) * (normal.factors * jnp.where(live, noise, 0)).sum(axis=1)
        return self._coordinates.stepped(centre, jnp.where(live, step, 0))

    def log_density(
        self, normal: Normals, start: Array, end: Array, live: Array | bool = True
    ) -> Array:
        gap = jnp.where(live, self._coordinates.shortest(end - self._centre(normal, start)), 0)
        sizes = self._sizes(normal)
        white = (normal.whiteners * (gap / sizes)).sum(axis=1)
        widths = sizes * jnp.diagonal(normal.factors) * (2 * jnp.pi) ** 0.5
        return -jnp.where(live, white**2 / 2 + jnp.log(widths), 0).sum()

    def _sizes(self, normal: Normals) -> Array:
        """Of each number. Heat widens none beyond its prior."""
        room = self._spreads / jnp.linalg.norm(normal.factors, axis=1)
        return self._size * jnp.clip(room, 1, self._heat)

    def _centre(self, normal: Normals, start: Array) -> Array:
        return normal.means + self._keep * self._coordinates.shortest(start - normal.means)
