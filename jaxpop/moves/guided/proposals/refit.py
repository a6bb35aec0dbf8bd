"""A change of one component while a neighbour is fitted again to what remains.

Where contributions add up, this splits a peak in two, merges two, or trades between them, with no
knowledge of which number is an area or a width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from jaxpop.core.state import put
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

ITERATIONS = 3
MOST_NUMBERS = 8
_LEARNT_SHARE, _PLAIN_GAP = 0.75, 0.4  # the other gaps are about this many lengths
_LOG_STEPS = (-4.5, -0.7)
_MARGIN = 1e-4


class _Fit(NamedTuple):
    """A normal distribution, with precision upperᵀ × upper, whose factor is upper's inverse."""

    mean: Array
    upper: Array
    factor: Array


def refit(
    block: BlockLayout, setting: Setting, state: State, random: Randomness, jumps: Array
) -> ProposedChange:
    """Add a component near a partner, remove one, or move one; then draw the partner afresh.

    The partner comes from the normal that a few Gauss-Newton steps reach from where it was. For a
    split, ratio = k (k + 1) × P(the pair is picked) × N(old partner) / (N(new partner) × q(gap)),
    with each normal fitted in the state that it leads to (Al-Awadhi, Hurn & Jennison 2004).
    """
    name, coordinates, point = block.name, block.coordinates, state.point
    k, size, jumps = point.ks[name], coordinates.size, jumps > 0
    low, high = setting.ranges[name]
    direction = direction_from(random.uniforms[0], k, jnp.maximum(low, 1), high)
    adds, removes = ~jumps | direction.up, ~jumps | ~direction.up
    new_k, lengths = k + adds - removes, jnp.exp(setting.scales.log_lengths[name])

    def nearness(rows: Array, k: Array) -> Array:
        """[k_max, k_max]: the weight of picking each ordered pair."""
        working, slots = coordinates.working(rows), jnp.arange(block.k_max)
        gaps = coordinates.shortest(working[:, None] - working) / lengths
        squares = sum(gaps[..., number] ** 2 for number in range(size))
        pairs = (slots[:, None] != slots) & (slots[:, None] < k) & (slots < k)
        return jnp.where(pairs, 1 / (1 + squares) ** 2 + 1e-12, 0)

    before = nearness(point.rows[name], k)
    slot_draw, partner_draw = random.uniforms[1:3]
    chosen = pick_weighted(slot_draw, before.sum(axis=1), k)
    slot = jnp.where(removes, chosen, pick(slot_draw, k + 1))
    near = pick_weighted(partner_draw, before[chosen], k)
    partner_slot = jnp.where(removes, near, pick(partner_draw, k))
    old, partner = component(state, block, slot), component(state, block, partner_slot)

    learnt = setting.shapes.gaps[name]
    gap_means = jnp.stack([learnt[0], jnp.zeros(size)])
    gap_scales = jnp.stack([learnt[1], _PLAIN_GAP * lengths])
    source = (random.uniforms[3] > _LEARNT_SHARE).astype(jnp.int32)
    step_scale = jnp.exp(_LOG_STEPS[0] + np.ptp(_LOG_STEPS) * random.uniforms[3]) * lengths
    step = random.normals[:size] * jnp.where(jumps, gap_scales[source], step_scale)
    step += jnp.where(jumps, gap_means[source], 0)
    new, inside = coordinates.stepped(coordinates.working(jnp.where(jumps, partner, old)), step)
    new = jnp.where(adds & inside, new, old)

    # The sums without the partner: in the state to come, and in the present one.
    rows, signs = jnp.stack([partner, old, new]), jnp.array([[-1, 0, 0], [-1, 0, 0]], float)
    signs = signs.at[0, 1:].set(jnp.stack([-1.0 * removes, 1.0 * adds]))
    position = setting.layout.position(point)
    parts = jax.vmap(lambda row: setting.sums.contribution(name, coordinates.sites(row), position))
    backgrounds = [
        total + sum(_scaled(signs[:, index], part[index]) for index in range(3))
        for total, part in zip(state.totals[name], parts(rows), strict=True)
    ]

    def fit_and_draw(start: Array, goal: tuple[list[Array], Array]) -> tuple[Array, tuple]:
        there = state._replace(point=point.with_rows(name, point.rows[name], goal[1]))
        fit, log_lengths = _gauss_newton(block, setting, there, goal[0], start)
        spread = (fit.factor * random.normals[size : 2 * size]).sum(axis=1)
        drawn, allowed = coordinates.stepped(fit.mean, spread)
        return coordinates.working(drawn), (fit, log_lengths, drawn, allowed)

    _, (fits, log_lengths, drawn, allowed) = lax.scan(
        fit_and_draw, coordinates.working(partner), (backgrounds, jnp.stack([new_k, k]))
    )
    partners = jnp.stack([drawn[0], partner])
    gaps = coordinates.shortest(coordinates.working(partners) - fits.mean)
    log_fits = jnp.log(jnp.diagonal(fits.upper, axis1=1, axis2=2)).sum(axis=1)
    log_fits -= ((fits.upper * gaps[:, None]).sum(axis=2) ** 2).sum(axis=1) / 2

    # The gap is between the component that comes or goes and the partner that stands for both.
    pair = jnp.where(adds, jnp.stack([new, partner]), jnp.stack([old, drawn[0]]))
    gap = coordinates.shortest(jnp.subtract(*coordinates.working(pair)))
    log_gaps = norm.logpdf(gap, gap_means, gap_scales).sum(axis=1)
    log_gap = jnp.logaddexp(*log_gaps + np.log([_LEARNT_SHARE, 1 - _LEARNT_SHARE]))

    new_rows = edited(put(point.rows[name], partner_slot, drawn[0]), slot, new, removes, adds)
    after = nearness(new_rows, new_k)
    moved_partner = partner_slot + (jumps & (partner_slot >= slot))
    log_picked = jnp.where(adds, jnp.log(after[slot, moved_partner] / after.sum()), 0)
    log_picked -= jnp.where(removes, jnp.log(before[slot, partner_slot] / before.sum()), 0)
    smaller = jnp.minimum(k, new_k).astype(float)
    changed: list[tuple[ArrayLike, Array]] = [(-1, partner), (1, drawn[0])]
    changed += [(-1 * removes, old), (1 * adds, new)]
    slopes = [_scaled(sign, coordinates.log_slopes(row).sum()) for sign, row in changed]
    return proposal(
        setting,
        state,
        point.with_rows(name, new_rows, new_k),
        possible=jnp.where(jumps, direction.possible & (k >= 1), k >= 2),
        allowed=(inside | ~adds) & allowed[0] & jnp.isfinite(log_fits + log_picked).all(),
        changed=changed,
        notes=[jnp.where(k >= 1, log_lengths[0], jnp.nan), jnp.where(jumps, gap, jnp.nan)],
        direction=jnp.where(jumps, direction.signed(direction.log_odds), 0),
        selection=log_picked + (new_k - k) * jnp.log(smaller * (smaller + 1)),
        proposal=log_fits[1] - log_fits[0] - jnp.where(jumps, direction.signed(log_gap), 0),
        jacobian=-jnp.stack(slopes).sum(),
    )


def _scaled(sign: ArrayLike, value: Array) -> Array:
    """sign ⊗ value, where a sign of 0 hides a value that is not finite."""
    sign = jnp.reshape(sign, jnp.shape(sign) + (1,) * value.ndim)
    return jnp.where(sign == 0, 0, sign * value)


def _gauss_newton(
    block: BlockLayout, setting: Setting, state: State, background: list[Array], start: Array
) -> tuple[_Fit, Array]:
    """The fit of one component on top of `background`, and the log lengths at `start`."""
    name, coordinates, sums = block.name, block.coordinates, setting.sums
    position, size = setting.layout.position(state.point), coordinates.size
    spreads, bounded = coordinates.spreads(setting.model), np.array(coordinates.bounded)
    lengths = jnp.exp(setting.scales.log_lengths[name])

    def contribution(working: Array) -> list[Array]:
        return sums.contribution(name, coordinates.sites(coordinates.stored(working)), position)

    def log_likelihood(totals: list[Array]) -> Array:
        return sums.log_likelihood({**state.totals, name: totals}, position, state.held).sum()

    def improve(fit: _Fit, _: None) -> tuple[_Fit, Array]:
        at = coordinates.wrapped(fit.mean)
        at = jnp.where(bounded, jnp.clip(at, _MARGIN, 1 - _MARGIN), at)
        parts, linear = jax.linearize(contribution, at)
        slopes = [linear(unit) for unit in jnp.eye(size)]
        totals = [rest + part for rest, part in zip(background, parts, strict=True)]
        gradient, curvature = jax.linearize(jax.grad(log_likelihood), totals)
        bent = [curvature(slope) for slope in slopes]
        # One plain sum for each entry: XLA's CPU code is several times slower at a small product.
        entries = {(i, j): _inner(slopes[i], bent[j]) for i in range(size) for j in range(i + 1)}
        bends = jnp.array(
            [[entries[max(i, j), min(i, j)] for j in range(size)] for i in range(size)]
        )
        pull = jnp.array([_inner(slope, gradient) for slope in slopes])
        heat = setting.rung.inverse_temperature
        step, upper, factor = _solve(jnp.diag(spreads**-2) - heat * bends, heat * pull)
        ratios = _inner(parts, parts) / jnp.array([_inner(slope, slope) for slope in slopes])
        log_lengths = jnp.minimum(jnp.log(ratios) / 2, jnp.log(spreads))
        return _Fit(at + jnp.clip(step, -lengths, lengths), upper, factor), log_lengths

    fit, log_lengths = lax.scan(improve, _Fit(start, *[jnp.eye(size)] * 2), length=ITERATIONS)
    return fit, log_lengths[0]


def _inner(left: list[Array], right: list[Array]) -> Array:
    return jnp.asarray(sum((a * b).sum() for a, b in zip(left, right, strict=True)))


def _solve(matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """matrix⁻¹ × vector, the upper Cholesky factor and its inverse, by plain elimination."""
    size = len(vector)
    table = jnp.concatenate([matrix, jnp.eye(size), vector[:, None]], axis=1)
    for pivot in range(size - 1):
        below = np.arange(size)[:, None] > pivot
        table -= jnp.where(below, table[:, pivot, None] / table[pivot, pivot], 0) * table[pivot]
    table *= lax.rsqrt(jnp.diagonal(table))[:, None]
    factor = table[:, size:-1].T
    return (factor * table[:, -1]).sum(axis=1), jnp.triu(table[:, :size]), factor
