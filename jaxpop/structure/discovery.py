"""Finding a model's structure, from its traced likelihood and from its values at prior draws.

A wrong guess at angles or order costs only speed. Bounds are read from the supports. Sums are
proved on the trace, checked here on numbers, and checked again at the chains' states (`audit`).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.caches.compiled import kept_on_disk
from jaxpop.caches.findings import remembered
from jaxpop.core import noise
from jaxpop.core.compiling import RUN_ONCE, jit
from jaxpop.core.model import Model
from jaxpop.core.state import Position, take
from jaxpop.structure.coordinates import Coordinates
from jaxpop.structure.evaluation import log_densities
from jaxpop.structure.graph import arithmetic_in, graph_of
from jaxpop.structure.layout import BlockLayout, Layout, Point
from jaxpop.structure.narrowing import narrower_widths
from jaxpop.structure.plates import plate_terms
from jaxpop.structure.slots import BySlot, Coupled
from jaxpop.structure.sums import Sums, flat_totals
from jaxpop.structure.traced import TracedModel

_DRAWS, _FEWEST_DRAWS = 16, 4
_MOST_ARITHMETIC = 2e8  # of one likelihood at every draw
_MOST_PROBED = 32
_LEAST_PLATE = 8
_LOGITS = np.array([-12.0, 12.0, -9.0, 9.0, 0.0, 1.0])
_SUM_TOLERANCE, _ROUNDINGS = 2e-4, 16
_MOST_BASELINE, _MOST_RESPONSES = 8, 2**17


@kept_on_disk()
def discover(model: Model, branching: bool = False) -> Layout:
    """With `branching`, a branch that depends on k is cheap, as it is on the CPU."""
    layout, positions = _at_full_width(model)
    if branching and layout.blocks and not (layout.additive or layout.costly):
        # Never remembered: two functions that agree on k_max slots may differ on fewer.
        return replace(layout, widths=narrower_widths(model, layout.blocks[0].name, positions))
    return layout


@remembered
def _at_full_width(model: Model) -> tuple[Layout, Position]:
    """The layout, and the draws that it was found at."""
    positions = jax.device_get(_draw(model, _spread_of_ks(model)))
    first = jax.tree.map(lambda leaf: leaf[0], positions)
    blocks = (
        BlockLayout(
            name,
            len(table) - 1,
            Coordinates.unbounded(
                {s: v.shape[1:] for s, v in first.blocks[name].components.items()}
            ),
        )
        for name, table in model.log_k_priors.items()
    )
    layout = Layout(
        tuple(blocks),
        Coordinates.unbounded({site: value.shape for site, value in first.shared.items()}),
        arithmetic=arithmetic_in(graph_of(jax.make_jaxpr(model.log_likelihood)(first))),
        differentiable=getattr(model, "differentiable", True),
        has_gradient=getattr(model, "has_gradient", True),
        costly=getattr(model, "costly", False),
    )
    count = int(np.clip(_MOST_ARITHMETIC / max(layout.arithmetic, 1), _FEWEST_DRAWS, _DRAWS))
    chosen = np.linspace(0, _DRAWS - 1, count).round().astype(int)
    positions = jax.tree.map(lambda leaf: leaf[chosen], positions)
    points = layout.point(positions, (count,))
    found, cancels = [], False
    for block in layout.blocks:
        additive, loses_digits = _is_additive(model, block.name, positions)
        cancels |= additive and loses_digits
        coordinates = _with_bounds(model, layout, points, block.name, block.coordinates)
        by_slot = not (additive or layout.costly) and _has_slot_constants(model, block.name, first)
        exchangeable = _is_exchangeable(model, layout, points, block.name, by_slot)
        found.append(BlockLayout(block.name, block.k_max, coordinates, exchangeable, additive))
    shared = _with_bounds(model, layout, points, None, layout.shared)
    layout = replace(layout, blocks=tuple(found), shared=shared, cancels=cancels)
    if layout.additive and layout.differentiable:
        smooth = _sums_have_derivatives(model, layout.additive, first)
        layout = replace(layout, differentiable=smooth)
    baseline, plates = _baseline(model, layout, first), _plates(model, first)
    return replace(layout, baseline=baseline, plates=plates), positions


def _plates(model: Model, position: Position) -> tuple[str, ...]:
    large = [site for site, value in position.shared.items() if value.size >= _LEAST_PLATE]
    if not (large and hasattr(model, "parts")):
        return ()
    traced = TracedModel(model, position)
    return tuple(site for site in large if plate_terms(traced, site))


def _baseline(model: Model, layout: Layout, position: Position) -> tuple[int, ...]:
    if not (layout.additive and layout.differentiable and layout.shared.size):
        return ()
    sums, numbers = Sums(model, position, layout.additive), np.arange(layout.shared.size)
    by_site = layout.shared.sites(numbers)
    added = sorted(int(i) for site in sums.added_sites() for i in by_site[site].ravel())
    responses = len(added) * jax.eval_shape(flat_totals, sums.zeros).size
    return tuple(added) if len(added) <= _MOST_BASELINE and responses <= _MOST_RESPONSES else ()


def _spread_of_ks(model: Model) -> dict[str, np.ndarray]:
    """From the least k to the greatest, with more of the small ones. The last has none empty."""
    ks = {}
    for name, table in model.log_k_priors.items():
        low, high = np.flatnonzero(np.isfinite(table))[[0, -1]]
        ks[name] = np.ceil(low + (high - low) * np.linspace(0, 1, _DRAWS) ** 2).astype(np.int32)
    return ks


@partial(jit, compiler_options=RUN_ONCE)
def _draw(model: Model, ks: dict[str, Array]) -> Position:
    return jax.vmap(model.sample_prior)(noise.split(jax.random.key(0), _DRAWS), ks)


def _is_additive(model: Model, block: str, positions: Position) -> tuple[bool, bool]:
    if getattr(model, "costly", False):
        return False, False
    try:
        equal, safe = jax.device_get(_check_sums(block, model, positions))
    except (Coupled, NotImplementedError, TypeError, ValueError):
        # Besides Coupled: an operation that cannot take one slot in place of k_max.
        return False, False
    return bool(equal.all()), not safe.all()


@partial(jit, static_argnums=0, compiler_options=RUN_ONCE)
def _check_sums(name: str, model: Model, positions: Position) -> tuple[Array, Array]:
    """Whether the contributions add up to the model's sums, and one can be taken out again."""
    sums, float_type = Sums(model, take(positions, 0), (name,)), jnp.result_type(float)
    nudges = jnp.array([0, _ROUNDINGS * jnp.finfo(float_type).eps])

    def check(position: Position) -> tuple[Array, Array]:
        block = position.blocks[name]

        def add(index: Array, so_far: list[_Added]) -> list[_Added]:
            def contribution(nudge: Array) -> list[Array]:
                component = block.get(block.k - 1 - index)
                nudged = jax.tree.map(lambda x: x + nudge * (1 + jnp.abs(x)), component)
                return sums.contribution(name, nudged, position)

            return list(map(_Added.plus, so_far, jax.vmap(contribution)(nudges)))

        added = lax.fori_loop(0, block.k, add, [_Added(*[zero] * 5) for zero in sums.zeros[name]])
        equal = []
        for (total, size, rounding, *_), whole in zip(
            added, sums.totals(position)[name], strict=True
        ):
            # The sine of a large angle, for one, depends on the order of the roundings in it.
            rounding = jnp.minimum(rounding.max(), 0.02 * size.max())
            allowed = _SUM_TOLERANCE * (size + 0.01 * size.max()) + jnp.nan_to_num(rounding)
            close = jnp.abs(total - whole) <= allowed
            equal.append((close | (total == whole) | ~jnp.isfinite(size + whole)).all())
        without = [jnp.stack([own.others, own.total - own.last]) for own in added]
        fresh, subtracted = jax.vmap(lambda t: sums.log_likelihood({name: t}, position))(without)
        error = jnp.where(jnp.isfinite(fresh), jnp.abs(fresh - subtracted), 0).sum()
        size = jnp.where(jnp.isfinite(fresh), jnp.abs(fresh), 0).sum()
        return jnp.stack(equal).all(), error <= 0.01 + 1e-4 * size

    return lax.map(check, positions)


class _Added(NamedTuple):
    """Of the contributions to one sum, one at a time, so that memory does not grow with k_max."""

    total: Array
    size: Array
    rounding: Array
    others: Array  # the total without the last
    last: Array

    def plus(self, pair: Array) -> "_Added":
        part, nudged = pair
        size, rounding = self.size + jnp.abs(part), self.rounding + jnp.abs(nudged - part)
        return _Added(self.total + part, size, rounding, self.total, part)


def _sums_have_derivatives(model: Model, blocks: tuple[str, ...], position: Position) -> bool:
    """Those that refits take. A function's own rule may mix the slots, where its value does not."""

    def differentiate(position: Position) -> None:
        sums = Sums(model, position, blocks)
        for name in blocks:
            contribution = partial(sums.contribution, name, position=position)
            jax.linearize(contribution, position.blocks[name].get(jnp.int32(0)))
        jax.linearize(jax.grad(lambda t: sums.log_likelihood(t, position).sum()), sums.zeros)

    try:
        jax.eval_shape(differentiate, position)
    except (Coupled, NotImplementedError, TypeError, ValueError):
        return False
    return True


def _has_slot_constants(model: Model, block: str, position: Position) -> bool:
    try:
        jax.eval_shape(lambda model, at: Sums(model, at, (block,)).zeros, model, position)
    except (Coupled, NotImplementedError, TypeError, ValueError) as error:
        return isinstance(error, BySlot)
    return False


def _is_exchangeable(
    model: Model, layout: Layout, points: Point, block: str, by_slot: bool
) -> bool:
    """Slots' own constants may differ by a hair, as a series' lags do, and still decide the fit."""
    rows, ks = np.array(points.rows[block]), np.asarray(points.ks[block])
    for turned, k in zip(rows, ks, strict=True):
        turned[:k] = np.roll(turned[:k], 1, axis=0)
    before = log_densities(model, layout, points)
    after = log_densities(model, layout, points.with_rows(block, rows))  # type: ignore[arg-type]
    return np.allclose(before, after, rtol=2e-6 if by_slot else 1e-4, atol=1e-2)


def _with_bounds(
    model: Model, layout: Layout, points: Point, block: str | None, coordinates: Coordinates
) -> Coordinates:
    """A number is moved as a fraction of its range if it is a logit, and its prior fills that
    range evenly up to both ends. A fraction cannot hold mass that piles up at an end.
    """
    spreads, logit_sites = np.asarray(coordinates.spreads(model)), getattr(model, "logit_sites", ())
    is_logit = coordinates.flat(
        {site: np.full(shape, site in logit_sites) for site, shape in coordinates.shapes}  # type: ignore[misc]
    )
    probed = np.flatnonzero(is_logit * (spreads > 1) * (spreads < 4))[:_MOST_PROBED]
    if not len(probed):
        return coordinates
    bases = np.array([len(points.shared) // 2, -1])
    shape = len(probed), len(_LOGITS), len(bases)
    numbers, logits, draws = (index.ravel() for index in np.indices(shape))
    varied = jax.tree.map(lambda leaf: np.asarray(leaf)[bases[draws]], points)
    vectors = varied.shared if block is None else varied.rows[block][:, 0]
    vectors[np.arange(len(numbers)), probed[numbers]] = _LOGITS[logits]
    log_prior, likelihood = (
        np.moveaxis(values.reshape(shape), 1, 0) for values in log_densities(model, layout, varied)
    )
    with np.errstate(invalid="ignore"):
        slopes = (log_prior[2:4] - log_prior[:2]) / 3
        bounded = (np.abs(slopes - 1) < 0.03).all(axis=(0, 2))
        change = np.abs(likelihood[4:] - likelihood[0]).max(axis=0)
        same = np.abs(likelihood[1] - likelihood[0]) <= 0.01 * change + 1e-6 * np.abs(likelihood[0])
        periodic = bounded & same.all(axis=1) & (change > 0).any(axis=1)
    flags = (np.isin(np.arange(coordinates.size), probed[found]) for found in (bounded, periodic))
    return Coordinates(coordinates.shapes, *(tuple(found.tolist()) for found in flags))
