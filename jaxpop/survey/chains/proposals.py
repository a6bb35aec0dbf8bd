"""One chain's proposals. They need no search and no host: a step size for each number is all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import metropolis
from jaxpop.core.form import stored as computed_once
from jaxpop.core.model import Model
from jaxpop.moves.direction import direction_from
from jaxpop.structure.layout import BlockLayout, Layout, Point
from jaxpop.survey.chains.chart import Chart

SHARED = ""  # where blocks' names are keys
CHOICES = 5  # uniform numbers of a step, besides one for each number of a component
# The share of births that are dimmed; and the least factor, in walks' steps over the prior's width.
_DIMMED, _FAINTEST = 0.75, 0.3


class Scales(NamedTuple):
    """Of one chain, by block and for `SHARED`, each [numbers]."""

    # Of a walk. Where there are amplitudes, the others' steps are these over the amplitudes' size.
    steps: dict[str, Array]
    widths: dict[str, Array]  # of the prior
    offsets: dict[str, Array]  # see `Chart.offsets`
    history: Array  # [draws, numbers]: the shared sites in warm-up


class Setting(NamedTuple):
    model: Model
    layout: Layout
    charts: dict[str, Chart]
    ranges: dict[str, tuple[int, int]]
    scales: Scales


class Candidate(NamedTuple):
    point: Point
    log_ratio: Array  # all but the likelihood's term and the prior's
    possible: Array  # false where there is nothing to propose
    allowed: Array  # false outside the bounds
    walked: Array  # the number whose step size this tests, or -1


# Components that enter a block (sign 1) or leave it (-1).
Changes = Sequence[tuple[Any, Array]]
Offer = tuple[Candidate, Changes]


def proposed(
    point: Point,
    changes: Changes = (),
    *,
    possible: Any = True,
    allowed: Any = True,
    walked: Any = -1,
    **terms: Any,
) -> Offer:
    for _, row in changes:
        allowed &= jnp.isfinite(row).all()
    log_ratio = metropolis.log_ratio(terms).astype(float)
    flags = jnp.asarray(possible, bool), jnp.asarray(allowed, bool)
    return Candidate(point, log_ratio, *flags, jnp.asarray(walked, jnp.int32)), changes


def heavy(uniform: Array) -> Array:
    """A t with two degrees of freedom, whose tails cover a scale that is somewhat off."""
    return (2 * uniform - 1) / jnp.sqrt(2 * uniform * (1 - uniform))


def log_heavy(value: Array) -> Array:
    return -1.5 * jnp.log(2 + value**2)


def pick(uniform: Array, count: Any) -> Array:
    """An integer in 0..count-1; 0 if there is none."""
    return jnp.clip((uniform * count).astype(jnp.int32), 0, jnp.maximum(count, 1) - 1)


def with_gap(rows: Array, slot: Array, opens: Array, closes: Array) -> Array:
    """The rows from `slot` on move down to open a gap there, or up to close over it."""
    earlier = jnp.concatenate([rows[:1], rows[:-1]])
    later = jnp.concatenate([rows[1:], rows[-1:]])
    shifted = jnp.where(opens, earlier, jnp.where(closes, later, rows))
    return computed_once(jnp.where((np.arange(len(rows)) >= slot)[:, None], shifted, rows))


def row_at(rows: Array, slot: Array) -> Array:
    """By a sum, which runs across lanes as a gather would not."""
    return jnp.where((np.arange(len(rows)) == slot)[:, None], rows, 0).sum(axis=0)


def with_row_at(rows: Array, slot: Array, row: Array) -> Array:
    return jnp.where((np.arange(len(rows)) == slot)[:, None], row, rows)


def _stepped(chart: Chart, stored: Array, step: Array) -> tuple[Array, Array]:
    """The stored numbers after a step in the chart, and the log Jacobian."""
    before = chart.flat(stored)
    after = chart.wrapped(before + step)
    moved = step != 0
    jacobian = chart.log_slope(jnp.where(moved, before, 0.5))
    jacobian -= chart.log_slope(jnp.where(moved, after, 0.5))
    return jnp.where(moved, chart.stored(after), stored), jacobian


def walk(block: BlockLayout, setting: Setting, point: Point, uniforms: Array, _: Array) -> Offer:
    """One number of one component. A strong component is placed more exactly, and steps less."""
    name, chart, scales = block.name, setting.charts[block.name], setting.scales
    k, rows = point.ks[name], point.rows[name]
    slot, number = pick(uniforms[0], k), pick(uniforms[1], block.coordinates.size)
    old = row_at(rows, slot)
    size = chart.size(chart.flat(old) + scales.offsets[name])
    steps = scales.steps[name] / jnp.where(np.array(chart.amplitudes), 1, size)
    step = jnp.minimum(steps, scales.widths[name]) * heavy(uniforms[2])
    new, jacobian = _stepped(chart, old, jnp.where(np.arange(len(old)) == number, step, 0))
    moved = point.with_rows(name, with_row_at(rows, slot, new))
    return proposed(moved, [(1, new), (-1, old)], possible=k > 0, walked=number, jacobian=jacobian)


def shared_walk(setting: Setting, point: Point, uniforms: Array, _: Array) -> Offer:
    """One shared number; or all, along the difference of two of warm-up's draws."""
    chart, scales, size = setting.charts[SHARED], setting.scales, len(point.shared)
    number, together = pick(uniforms[0], size), (uniforms[1] < 0.3) & (size > 1)
    first, second = (row_at(scales.history, pick(u, len(scales.history))) for u in uniforms[3:5])
    alone = jnp.where(np.arange(size) == number, scales.steps[SHARED], 0)
    step = heavy(uniforms[2]) * jnp.where(together, (first - second) * size**-0.5, alone)
    new, jacobian = _stepped(chart, point.shared, step)
    return proposed(
        point._replace(shared=new),
        allowed=jnp.isfinite(new).all(),
        walked=jnp.where(together, -1, number),
        jacobian=jacobian,
    )


def trade(block: BlockLayout, setting: Setting, point: Point, uniforms: Array, _: Array) -> Offer:
    """A shared number and an amplitude step at once, as a baseline gives way to a component."""
    name, chart, scales = block.name, setting.charts[block.name], setting.scales
    k, rows, size = point.ks[name], point.rows[name], len(point.shared)
    slot, length = pick(uniforms[0], k), heavy(uniforms[2])
    chosen = np.arange(size) == pick(uniforms[1], size)
    step = jnp.where(chosen, scales.steps[SHARED] * length, 0)
    shared, jacobian = _stepped(setting.charts[SHARED], point.shared, 2 * step)
    # In the same units they cancel exactly; otherwise their own step sizes are the best guess.
    own = jnp.where(uniforms[3] < 0.5, step.sum(), scales.steps[name] * length)
    old = row_at(rows, slot)
    new, other = _stepped(chart, old, jnp.where(np.array(chart.amplitudes), -2 * own, 0))
    moved = point.with_rows(name, with_row_at(rows, slot, new))._replace(shared=shared)
    return proposed(
        moved,
        [(1, new), (-1, old)],
        possible=k > 0,
        allowed=jnp.isfinite(shared).all(),
        jacobian=jacobian + other,
    )


def birth(block: BlockLayout, setting: Setting, point: Point, uniforms: Array, key: Array) -> Offer:
    """A newborn from its prior, into a uniform slot; or a uniform death (Green 1995)."""
    name, coordinates, model, layout = block.name, block.coordinates, setting.model, setting.layout
    k, rows = point.ks[name], point.rows[name]
    direction = direction_from(uniforms[0], k, *setting.ranges[name])  # type: ignore[arg-type]
    up, slot = direction.up, pick(uniforms[1], k + direction.up)
    drawn = coordinates.flat(model.sample_component(key, layout.position(point), name))
    leaving, jacobian = row_at(rows, slot), 0.0
    changed = source = jnp.where(up, drawn, leaving)
    if any(setting.charts[name].amplitudes):
        other, jacobian = _dimmed(setting, name, source, up, uniforms[2])
        changed, source = jnp.where(up, other, leaving), jnp.where(up, drawn, other)
    new_rows = with_row_at(with_gap(rows, slot, up, ~up), jnp.where(up, slot, -1), changed)
    smaller = layout.position(point.with_rows(name, jnp.where(up, rows, new_rows), k - ~up))
    log_density = model.component_log_density(coordinates.sites(source), smaller, name)
    return proposed(
        point.with_rows(name, new_rows, k + up - ~up),
        [(direction.signed(1), changed)],
        possible=direction.possible,
        direction=direction.signed(direction.log_odds),
        allowed=jnp.isfinite(source).all(),
        proposal=direction.signed(-log_density),
        jacobian=jacobian,
    )


def like_numbers(block: BlockLayout, layout: Layout) -> np.ndarray:
    """[pairs, 2]: a shared number and a component's, which are both bounded or both not."""
    return np.argwhere(np.equal.outer(layout.shared.bounded, block.coordinates.bounded))


def handover(
    block: BlockLayout, setting: Setting, point: Point, uniforms: Array, key: Array
) -> Offer:
    """A birth whose newborn swaps a number with the shared sites, or the reverse.

    Where the first level or the top layer is a shared site, a change just after the start needs it.
    """
    name, pairs = block.name, jnp.asarray(like_numbers(block, setting.layout))
    k, (shared, own) = point.ks[name], row_at(pairs, pick(uniforms[3], len(pairs)))
    up = direction_from(uniforms[0], k, *setting.ranges[name]).up  # type: ignore[arg-type]
    slot = pick(uniforms[1], k + up)

    def swapped(point: Point, due: Array) -> Point:
        row = row_at(point.rows[name], slot)
        here, there = (np.arange(len(x)) == i for x, i in ((row, own), (point.shared, shared)))
        given, taken = jnp.where(here, row, 0).sum(), jnp.where(there, point.shared, 0).sum()
        rows = with_row_at(point.rows[name], slot, jnp.where(here & due, taken, row))
        return Point(
            point.ks, point.rows | {name: rows}, jnp.where(there & due, given, point.shared)
        )

    born, _ = birth(block, setting, swapped(point, ~up), uniforms, key)
    moved = swapped(born.point, up)
    changed = row_at(jnp.where(up, moved.rows[name], point.rows[name]), slot)
    return born._replace(point=moved), [(jnp.where(up, 1, -1), changed)]


def _dimmed(setting: Setting, name: str, stored: Array, up: Array, uniform: Array) -> tuple:
    """Amplitudes shrunk for a birth, or stretched back for a death; and the log Jacobian.

    The components that are in doubt are faint ones, a few times the amplitudes' own error.
    """
    chart, scales = setting.charts[name], setting.scales
    faint = chart.size(scales.steps[name]) / chart.size(scales.widths[name])
    factor = jnp.minimum(_FAINTEST * faint * jnp.exp(2 * uniform), 1)
    factor = jnp.where(uniform < _DIMMED, jnp.where(up, factor, 1 / factor), 1)
    zero = -scales.offsets[name]
    zero = jnp.where(np.array(chart.links) == "logit", zero.clip(0, 1), zero)
    step = jnp.where(np.array(chart.amplitudes), (factor - 1) * (chart.flat(stored) - zero), 0)
    new, jacobian = _stepped(chart, stored, step)
    return computed_once(new), jacobian + sum(chart.amplitudes) * jnp.log(factor)
