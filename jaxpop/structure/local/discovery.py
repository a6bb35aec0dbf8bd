"""Whether a model suits local moves, and what they need to know of it.

All of this is a guess from a few draws of the prior. A wrong one costs time alone, since the
model's own density has the last word on every round.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.state import Position
from jaxpop.structure.local import by_hand
from jaxpop.structure.local.chart import Chart, fitted
from jaxpop.structure.local.draws import PriorDraws
from jaxpop.structure.local.entries import Entries, Index, PointTerms
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.local.sparse import large_product, sizes_if_sparse
from jaxpop.structure.marks import Call, calls_in
from jaxpop.structure.plates import plate_terms
from jaxpop.structure.slots import Coupled
from jaxpop.structure.traced import TracedModel

_CLOSE = 1e-4  # of a range
_FAINT = 1e-4  # of a source's peak, where its reach is taken to end
_ON_A_LINE = ("steps", "knots", "nearest")


def discover_local(model: Any) -> LocalLayout | None:
    """None unless the model has one block, whose k varies, and that block makes a field."""
    if (traced := _traced(model)) is None:
        return None
    tables = jax.device_get(model.log_k_priors)
    of_block = traced.descendants(traced.of_block)
    calls = calls_in(traced.graph)
    places = [number for call in calls for number in call.places]
    # A call under the user's own vmap may have more axes.
    if not all(n in of_block and traced.shapes[n] == (traced.k_max,) for n in places):
        return None
    if not calls and (model.costly or not by_hand.candidates(traced, *tables.values())):
        return None
    try:
        draws = PriorDraws(model, traced)
        written = () if calls else by_hand.calls(draws, *tables.values())
        return _layout(draws, calls or list(written), written, model.costly)
    except Coupled:
        return None


def block_advice(model: Any) -> list[str]:
    """A note for the user, if a building block would make the model much faster."""
    tables = list(jax.device_get(model.log_k_priors).values())
    large = any(len(table) > by_hand.LEAST_SLOTS for table in tables)
    if not large or model.costly or (traced := _traced(model)) is None:
        return []
    return list(filter(None, [by_hand.advice(traced, *tables)]))


def _traced(model: Any) -> TracedModel | None:
    tables = jax.device_get(model.log_k_priors)
    if len(tables) != 1 or np.isfinite(*tables.values()).sum() < 2:
        return None
    ks = dict.fromkeys(tables, np.int32(1))
    return TracedModel(model, jax.eval_shape(model.sample_prior, jax.random.key(0), ks))


def _layout(
    draws: PriorDraws, calls: list[Call], written: tuple[Call, ...], costly: bool
) -> LocalLayout | None:
    if not calls:
        return None
    traced, stored, first = draws.traced, draws.stored, calls[0]
    # It raises if a component's prior reads the others.
    draws.shapes_alone([traced.outputs.by_slot[traced.block]])
    charts, amplitude = [Chart()] * stored.shape[1], None
    reach: tuple[int, ...] = ()
    blurs: tuple[float, ...] = ()
    if first.kind == "sources":
        if first.values and len(traced.shapes[first.values[0]]) != 1 + len(first.points):
            return None
        (lights,) = draws.of_components([first.values[0] if first.values else first.field], stored)
        lights = np.abs(lights[:, 0] if first.values else lights)
        reach, blurs = _extent(lights, first)
    if first.places:
        wanted = [each[:, 0] for each in draws.of_components(first.places, stored)]
        found = [fitted(stored, each, _CLOSE * np.ptp(each)) for each in wanted]
    else:
        found = by_hand.places_of_peaks(stored, lights)
    fits = dict(filter(None, found))
    charted = len(fits) == len(found)
    places = tuple(fits) if charted else draws.numbers_entering(first.places)
    if not places:
        return None
    for number, chart in fits.items() if charted else ():
        charts[number] = chart
    if first.kind == "sources" and (fit := _amplitude(draws, first, places, lights)):
        amplitude, charts[fit[0]] = fit
    if blurs and first.points:
        axes = draws.values(first.points)
        blurs = tuple(b * float(np.diff(a[0]).mean()) for b, a in zip(blurs, axes, strict=True))
    regions = _regions(draws, calls) if charted and not costly else "whole"
    if written and not _worth_tiling(regions, reach, traced.shapes[first.field]):
        return None
    seen = np.stack([chart.on_host(stored[:, n]) for n, chart in enumerate(charts)], axis=1)
    (low, centres, high), ends = np.quantile(stored, [0.16, 0.5, 0.84], axis=0), (0.16, 0.84)
    widths = np.ptp(np.quantile(seen, ends, axis=0), axis=0) / 2
    if amplitude is not None:
        widths[amplitude] = np.median(seen[:, amplitude])
    one_axis = first.kind in _ON_A_LINE and len(places) == 1
    return LocalLayout(
        traced.block,
        draws.coordinates,
        first.kind if one_axis or first.kind == "sources" else "nearest",
        regions,
        places,
        amplitude,
        plates=tuple(site for site in traced.inputs.shared if plate_terms(traced, site)),
        points=math.prod(traced.shapes[first.field]),
        reach=reach,
        costly=costly,
        pieces=_pieces(draws) if regions == "cells" else None,
        charts=tuple(charts),
        ranges=tuple(_range(charts[number], seen[:, number]) for number in places),
        centres=tuple(centres.tolist()),
        scales=tuple(((high - low) / 3.3).tolist()),
        widths=tuple(widths.tolist()),
        blurs=blurs if charted else (),
        by_hand=written,
    )


def _pieces(draws: PriorDraws) -> tuple[int, int] | None:
    if (product := large_product(draws.traced)) is None:
        return None
    return sizes_if_sparse(draws.fixed(product.matrix), product.axis)


def _range(chart: Chart, seen: np.ndarray) -> tuple[float, float]:
    ends = chart.on_host(np.array([-np.inf, np.inf])) if chart.link == "sigmoid" else seen
    return float(ends.min()), float(ends.max())


def _extent(lights: np.ndarray, call: Call) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """By axis, in grid points: how far sources reach, and their usual width."""
    reach, blurs = [], []
    for axis in range(1, lights.ndim):
        along = lights.max(tuple(other for other in range(1, lights.ndim) if other != axis))
        along = along[along.max(axis=1) > 0]
        if not len(along):
            raise Coupled("no light")
        gaps = np.abs(np.arange(along.shape[1]) - along.argmax(axis=1)[:, None])
        lit = along > _FAINT * along.max(axis=1, keepdims=True)
        reach.append(along.shape[1] // 2 if call.offsets else int(gaps[lit].max()) + 1)
        blurs.append(max(float(np.median((along * gaps**2).sum(1) / along.sum(1))) ** 0.5, 0.5))
    return tuple(reach), tuple(blurs)


def _amplitude(
    draws: PriorDraws, call: Call, places: Sequence[int], lights: np.ndarray
) -> tuple[int, Chart] | None:
    """The number, if any, that scales a source's light and leaves its shape."""
    totals = lights.reshape(len(lights), -1).sum(axis=1)
    usual = draws.stored[np.argsort(totals)[len(totals) // 2]]
    for number in set(range(len(usual))) - set(places):
        varied = np.tile(usual, (len(totals), 1))
        varied[:, number] = draws.stored[:, number]
        (found,) = draws.of_components([call.values[0] if call.values else call.field], varied)
        found = found.reshape(len(found), -1)
        peaks = found[:, np.abs(found[0]).argmax()]
        sizes = peaks / np.median(peaks)
        if (sizes > 0).all() and np.ptp(found / peaks[:, None], axis=0).max() < _FAINT:
            fit = fitted(varied[:, [number]], sizes, 10 * _CLOSE * sizes)
            return fit and (number, fit[1])
    return None


def _regions(draws: PriorDraws, calls: list[Call]) -> str:
    traced, first = draws.traced, calls[0]
    fields = [call.field for call in calls]
    on_grid = first.kind == "sources"
    grid = traced.shapes[first.field if on_grid else first.points[0]]

    def outline(call: Call) -> Any:
        shapes = [traced.shapes[number] for number in (*call.points, *call.offsets)]
        return call.kind, shapes, len(call.ends)

    def same(number_of: Callable[[Call], Sequence[int]]) -> bool:
        found = [draws.values(number_of(call)) for call in calls]
        return all(all(map(np.array_equal, found[0], other)) for other in found[1:])

    def is_plain(call: Call) -> bool:
        """False under the user's own vmap."""
        if not call.values:
            return True
        slots, *each = traced.shapes[call.values[0]]
        if on_grid:
            return len(each) == len(call.points) == len(traced.shapes[call.field])
        return slots == traced.k_max and traced.shapes[call.field] == (*grid, *each)

    if not all(call.kind == first.kind and is_plain(call) for call in calls):
        return "whole"
    alike = len(calls) == 1 or (
        all(outline(call) == outline(first) for call in calls)
        and same(lambda call: call.points if on_grid else (*call.points, *call.places))
    )
    of_block = traced.descendants(traced.of_block)
    still = [number for call in calls for number in (*call.points, *call.ends)]
    if not alike or traced.terms_reading(traced.of_block, fields) or of_block.intersection(still):
        return "whole"

    def by_point(position: Position) -> Any:
        index = tuple(jnp.zeros(2, jnp.int32) for _ in grid)
        return PointTerms(traced, position, fields, index)(lambda *_: jnp.zeros(2))

    try:
        draws.shapes_alone([call.values[0] for call in calls if call.values])
    except Coupled:
        return "whole"
    if on_grid or (first.kind in _ON_A_LINE and len(first.places) == 1):
        with suppress(Coupled):
            jax.eval_shape(by_point, draws.position)
            if on_grid:
                jax.eval_shape(partial(_profiles, traced, calls), draws.position)
            return "grid" if on_grid else "line"
    return "cells" if first.nuclei else "whole"


def _profiles(traced: TracedModel, calls: list[Call], position: Position) -> None:
    """Raises unless each profile can be computed at any points of the grid."""
    entries = Entries(traced, position, traced.descendants(traced.of_block))
    for call in calls:
        index: Index = tuple(jnp.zeros(2, jnp.int32) for _ in traced.shapes[call.field])
        supplied = dict.fromkeys(call.offsets, lambda _: jnp.zeros(2))
        number, index = (call.values[0], (0, *index)) if call.offsets else (call.field, index)
        entries.factors(number, index, supplied, lambda n, _: jnp.zeros(2, traced.types[n]))


def _worth_tiling(regions: str, reach: Sequence[int], shape: Sequence[int]) -> bool:
    if regions != "grid":
        return regions == "line"
    return math.prod(size / (4 * span) for size, span in zip(shape, reach, strict=True)) >= 4
