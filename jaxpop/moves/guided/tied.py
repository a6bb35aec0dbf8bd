"""Steps along a thin, curved ridge, where no component can change unless all the others do."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from jaxpop.core import noise
from jaxpop.core.model import Model, k_range
from jaxpop.core.state import Position, PyTree, Rung, select, take
from jaxpop.moves.birth_death import move_label
from jaxpop.moves.direction import direction_from
from jaxpop.moves.guided.proposals.protocol import edited, pick
from jaxpop.moves.proposal import Proposal, Proposed
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.layout import Layout, Point
from jaxpop.structure.sums import Sums

ITERATIONS = 9
_MOST_NUMBERS = 36
_JUMP_SHARE = 0.6
_LEAST_WALK, _LEAST_JUMP = 0.1, 0.6  # of a step, in the ridge's own widths
_REACH = 0.25  # of the prior's width: the step where the data say nothing
_SOLVED, _ROUNDINGS, _RETURNED = 0.003, 16, 0.05


def can_be_tied(layout: Layout) -> bool:
    if len(layout.blocks) != 1 or not (layout.additive and layout.differentiable):
        return False
    (block,) = layout.blocks
    numbers = block.k_max * block.coordinates.size + len(layout.baseline)
    return block.k_max > 1 and numbers <= _MOST_NUMBERS


class _Side(NamedTuple):
    """The state before a step or after it, but for the numbers that move."""

    k: Array
    extra: Array  # what the component that comes or goes adds to the sums


class _Local(NamedTuple):
    """The log-likelihood's gradient in the sums, which for normal noise is residual / variance."""

    pulls: Array  # [data]
    slopes: Array  # [data, numbers]: of the pulls
    weights: Array  # [data]: 1 / variance
    total: Array


class Ridge:
    """The stored numbers of `point`'s components and its baseline. It lives only within a trace."""

    def __init__(self, model: Model, layout: Layout, point: Point) -> None:
        self._layout, self._point, (self._block,) = layout, point, layout.blocks
        name, coordinates = self._block.name, self._block.coordinates
        self._sums = Sums(model, layout.position(point), (name,))
        self._baseline = np.array(layout.baseline, int)
        self._live = jnp.arange(self._block.k_max) < point.ks[name]
        each, shared = (
            Coordinates.unbounded(dict(own.shapes)).spreads(model)
            for own in (coordinates, layout.shared)
        )
        self.start = jnp.append(point.rows[name], point.shared[self._baseline])
        self.reach = _REACH * jnp.append(jnp.tile(each, len(self._live)), shared[self._baseline])
        self.free = jnp.append(self._live.repeat(coordinates.size), self._baseline >= 0)

    def point(self, numbers: Array) -> Point:
        rows, baseline = jnp.split(numbers, [len(numbers) - len(self._baseline)])
        moved = self._point.with_rows(self._block.name, rows.reshape(self._block.k_max, -1))
        return moved._replace(shared=moved.shared.at[self._baseline].set(baseline))

    def contribution(self, row: Array) -> Array:
        sites, position = self._block.coordinates.sites(row), self._layout.position(self._point)
        return ravel_pytree(self._sums.contribution(self._block.name, sites, position))[0]

    def local(self, numbers: Array, side: _Side | None = None) -> _Local:
        name, point, count = self._block.name, self.point(numbers), len(self._baseline)
        k, extra = side or (point.ks[name], 0)
        rows, unravel = point.rows[name], ravel_pytree(self._sums.zeros)[1]
        slopes, parts = jax.vmap(jax.jacfwd(lambda r: (self.contribution(r),) * 2, has_aux=True))(
            rows
        )
        total = extra + jnp.where(self._live[:, None], parts, 0).sum(axis=0)
        slopes = jnp.where(self._live[:, None, None], slopes.swapaxes(1, 2), 0)

        def log_likelihood(total: Array, baseline: Array) -> Array:
            at = point.with_rows(name, rows, k)
            at = at._replace(shared=at.shared.at[self._baseline].set(baseline))
            return self._sums.log_likelihood(unravel(total), self._layout.position(at)).sum()

        pulls, change = jax.linearize(jax.grad(log_likelihood), total, point.shared[self._baseline])
        of_sums = [slopes.reshape(-1, len(total)), jnp.zeros((count, len(total))), total * 0 - 1]
        of_baseline = jnp.eye(len(numbers) + 1, count, count - len(numbers))
        changes = jax.vmap(change)(jnp.vstack(of_sums), of_baseline)
        return _Local(pulls, changes[:-1].T, changes[-1], total)

    def jacobian(self, local: _Local, roots: Array) -> Array:
        """[data + numbers, numbers]: of the residuals, and of the distance gone."""
        return jnp.vstack([roots[:, None] * local.slopes, jnp.diag(1 / self.reach)])


def roots_of(local: _Local, heat: Array | float) -> Array:
    """What turns pulls into residuals of deviation 1."""
    return jnp.where(local.weights > 0, jnp.sqrt(heat / local.weights), 0)


@dataclass(frozen=True)
class TiedSteps(Proposal):
    """Move every component, perhaps with a birth from the prior or a death.

    The step is drawn among the residuals, in the plane Q that touches the model's surface, where
    the posterior is nearly round. Newton's method finds the numbers that make it, and must find
    the way back too (Bardsley et al. 2014; Zappa, Holmes-Cerfon & Goodman 2018). With J the
    Jacobian of the residuals, q(new | old) = N(step) |det Q(old)ᵀ J(new)|.
    """

    layout: Layout

    @property
    def labels(self) -> tuple[str, ...]:
        block = self.layout.blocks[0].name
        return tuple(move_label(f"tied {kind}", block) for kind in ("walk", "birth", "death"))

    def propose(
        self, key: Array, position: Position, model: Model, rung: Rung, tuning: PyTree
    ) -> Proposed:
        layout, (block,) = self.layout, self.layout.blocks
        name, coordinates, point = block.name, block.coordinates, layout.point(position)
        choice_key, newborn_key, step_key = noise.split(key, 3)
        (kind, way, place, length), k = noise.uniform(choice_key, (4,)), point.ks[name]
        direction = direction_from(way, k, *k_range(model, rung, name))
        jumps = (kind < _JUMP_SHARE) & direction.possible
        adds, removes, never = jumps & direction.up, jumps & ~direction.up, jnp.bool_(False)

        slot = pick(place, k + adds)
        newborn = coordinates.flat(model.sample_component(newborn_key, position, name))
        changed = jnp.where(adds, newborn, take(point.rows[name], slot))
        others = edited(point.rows[name], slot, changed, removes, never)
        ridge = Ridge(model, layout, point.with_rows(name, others, k - removes))
        extras = jnp.where(jnp.stack([removes, adds])[:, None], ridge.contribution(changed), 0)
        sides = _Side(jnp.stack([k, k + adds - removes]), extras)
        size = jnp.where(jumps, _LEAST_JUMP, _LEAST_WALK) ** length
        normals = noise.normal(step_key, ridge.start.shape)
        numbers, terms, found = _there_and_back(
            ridge, sides, rung.inverse_temperature, size, normals
        )

        moved = ridge.point(numbers)
        smaller = select(adds, point, moved)
        sites = coordinates.sites(changed)
        log_birth = model.component_log_density(sites, layout.position(smaller), name)
        terms["newborn"] = jnp.where(jumps, direction.signed(-log_birth), 0)
        terms["direction"] = jnp.where(jumps, direction.signed(direction.log_odds), 0)
        rows = edited(moved.rows[name], slot, changed, never, adds)
        return Proposed(
            layout.position(moved.with_rows(name, rows, sides.k[1])),
            terms,
            possible=jumps | ridge.free.any(),
            allowed=found,
            label=adds + 2 * removes,
        )


def _there_and_back(
    ridge: Ridge, sides: _Side, heat: Array, size: Array, normals: Array
) -> tuple[Array, dict[str, Array], Array]:
    """The new numbers, the terms of their ratio, and whether both ways were solved."""
    first = ridge.local(ridge.start, take(sides, 0))

    def one_way(carry: tuple[Array, _Local], given: tuple[_Side, Array]) -> tuple[tuple, tuple]:
        (start, here), (side, is_back) = carry, given
        roots = roots_of(here, heat)
        plane = jnp.linalg.qr(ridge.jacobian(here, roots))[0].T

        def gone(numbers: Array, local: _Local) -> Array:
            moved = (local.pulls - here.pulls) * roots, (numbers - start) / ridge.reach
            return jnp.where(ridge.free, plane @ jnp.concatenate(moved), 0)

        # As in a Crank-Nicolson step, which a normal posterior always accepts.
        centre = (jnp.sqrt(1 - size**2) - 1) * plane[:, : len(roots)] @ (here.pulls * roots)
        wanted = jnp.where(is_back, gone(ridge.start, first), centre + size * normals)
        wanted *= ridge.free

        def newton(_: Array, state: tuple) -> tuple:
            numbers = state[0]
            local = ridge.local(numbers, side)
            factors = lu_factor(plane @ ridge.jacobian(local, roots))
            step = ridge.free * lu_solve(factors, wanted - gone(numbers, local))
            step = jnp.nan_to_num(step / jnp.maximum(jnp.abs(step / ridge.reach).max(), 1))
            return numbers + step, numbers, local, jnp.diagonal(factors[0])

        _, end, there, pivots = lax.fori_loop(0, ITERATIONS, newton, (start, start, here, start))
        made = gone(end, there)
        rounding = jnp.finfo(end.dtype).eps * jnp.linalg.norm(roots * here.weights * here.total)
        solved = jnp.abs(made - wanted).max() < _SOLVED + _ROUNDINGS * rounding
        misses = ridge.free * (jnp.where(is_back, wanted, made) - centre) / size
        return (end, there), (end, -misses @ misses / 2, jnp.log(jnp.abs(pivots)).sum(), solved)

    ways = jax.tree.map(lambda leaf: leaf[::-1], sides), jnp.array([False, True])
    _, (ends, log_steps, log_volumes, solved) = lax.scan(one_way, (ridge.start, first), ways)
    terms = {"step": log_steps[1] - log_steps[0], "jacobian": log_volumes[1] - log_volumes[0]}
    returned = jnp.abs((ends[1] - ridge.start) / ridge.reach).max() < _RETURNED
    return ends[0], terms, solved.all() & returned & jnp.isfinite(sum(terms.values()))
