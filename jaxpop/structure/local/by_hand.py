"""The building block that a model computes by hand, found by comparing numbers."""

import math
from itertools import product

import numpy as np

from jaxpop.structure.local.chart import Chart, fitted
from jaxpop.structure.local.draws import PriorDraws
from jaxpop.structure.marks import Call, calls_in
from jaxpop.structure.slots import Coupled
from jaxpop.structure.traced import TracedModel

# Below these the general sweep does well, and it gives the evidence at no extra cost.
LEAST_SLOTS, _LEAST_SOURCES = 32, 50
_ORDERING = {"argmin", "argmax", "sort"}
_MOST_CANDIDATES = 12
_MUCH_WORK = 200_000  # slots times points


def candidates(traced: TracedModel, log_k_prior: np.ndarray) -> list[int]:
    """The first value, if any, that has the data's shape and carries all that the block does."""
    terms = traced.terms_reading(traced.of_block)
    if not terms or not (_orders(traced) or _is_crowd(log_k_prior)):
        return []
    reached, shape = traced.descendants(traced.of_block), traced.shapes[terms[0]]
    shaped = (n for n in traced.producers if n in reached and traced.shapes[n] == shape)
    cuts = (n for n in shaped if n not in terms and not traced.terms_reading(traced.of_block, [n]))
    return [] if math.prod(shape) < 2 or (cut := next(cuts, None)) is None else [cut]


def advice(traced: TracedModel, log_k_prior: np.ndarray) -> str | None:
    """The building block, if any, that would spare a model much of its work."""
    sizes = (
        math.prod(traced.shapes[number])
        for number in traced.descendants(traced.of_block) & traced.shapes.keys()
    )
    if calls_in(traced.graph) or not (_orders(traced) or _is_crowd(log_k_prior)):
        return None
    points = sum(math.prod(traced.shapes[term]) for term in traced.terms_reading(traced.of_block))
    if max(points * traced.k_max, *sizes) < _MUCH_WORK:
        return None
    if _orders(traced):
        return (
            "If this model's components are change points, knots or Voronoi cells, it will be much "
            "faster written with jaxpop.steps, jaxpop.knots or jaxpop.nearest."
        )
    return (
        "If each of this model's many components reaches only part of a grid, it will be much "
        "faster written with jaxpop.sources."
    )


def calls(draws: PriorDraws, log_k_prior: np.ndarray) -> tuple[Call, ...]:
    (field,) = candidates(draws.traced, log_k_prior)
    if _orders(draws.traced):
        return _partition(draws, field)
    return (Call("sources", field, (), (), ()),) if len(draws.traced.shapes[field]) <= 2 else ()


def places_of_peaks(stored: np.ndarray, lights: np.ndarray) -> list[tuple[int, Chart] | None]:
    """For each axis, the number that says where a source's peak is, to within a grid point."""
    shape = lights.shape[1:]
    found = []
    peaks = np.unravel_index(lights.reshape(len(lights), -1).argmax(axis=1), shape)
    inside = np.all([(p > 0) & (p < size - 1) for p, size in zip(peaks, shape, strict=True)], 0)
    for peak in peaks:
        found.append(fitted(stored[inside], peak[inside], 1.0) if inside.sum() > 10 else None)
    return found


def _is_crowd(log_k_prior: np.ndarray) -> bool:
    return np.exp(log_k_prior) @ np.arange(len(log_k_prior)) >= _LEAST_SOURCES


def _orders(traced: TracedModel) -> bool:
    reached = traced.descendants(traced.of_block)
    return traced.k_max >= LEAST_SLOTS and any(
        node.equation.primitive.name in _ORDERING and node.outputs[0] in reached
        for node in traced.graph.nodes
    )


def _partition(draws: PriorDraws, field: int) -> tuple[Call, ...]:
    traced = draws.traced
    reached, read = traced.descendants(traced.of_block), sorted(traced.graph.ancestors([field]))
    size = math.prod(traced.shapes[field])

    def of_one_slot(number: int) -> bool:
        try:
            return draws.shapes_alone([number]) == [(1,)]
        except Coupled:
            return False

    def latest(numbers: list[int]) -> list[int]:
        return numbers[-_MOST_CANDIDATES:]

    shaped = [n for n in read if n in reached and traced.shapes[n] == (traced.k_max,)]
    by_slot = latest(list(filter(of_one_slot, shaped)))
    fixed = [n for n in read if n not in reached]
    points = latest([n for n in fixed if traced.shapes[n] == (size,)])
    singles = latest([n for n in fixed if traced.shapes[n] in ((), (1,))])
    numbers = [field, *by_slot, *points, *singles]
    found = dict(zip(numbers, draws.values(numbers), strict=True))

    def matches(x: int, places: int, values: int, first: int | None) -> bool:
        for draw, k in enumerate(draws.ks):
            at, own = (found[number][draw, :k].astype(float) for number in (places, values))
            if first is None:
                made = own[np.abs(found[x][draw][:, None] - at).argmin(axis=1)]
            else:
                passed = np.searchsorted(np.sort(at), found[x][draw], "right")
                made = np.r_[found[first][draw], own[np.argsort(at)]][passed]
            if np.isclose(made, found[field][draw].ravel(), 1e-4).mean() < 0.999:
                return False
        return True

    for x, places, values, first in product(points, by_slot, by_slot, [None, *singles]):
        if traced.shapes[field] == (size,) and matches(x, places, values, first):
            kind, ends = ("nearest", ()) if first is None else ("steps", (first,))
            return (Call(kind, field, (x,), (places,), (values,), ends),)
    return ()
