"""What the data say of a step or a cell wherever it lies: where one might begin, and its value.

It shapes proposals only. It is made in warm-up, at one state's shared sites.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpop.core.state import Position
from jaxpop.moves.local.slots import Records
from jaxpop.structure.local.entries import PointTerms
from jaxpop.structure.local.layout import LocalLayout
from jaxpop.structure.traced import TracedModel

_CANDIDATES, _TRIAL_VALUES, _MOST_ROWS = 32, 128, 4096
_PRIOR_RANGE = 9.0  # in the scales of its logistic stand-in
_SPANS = (1, 2, 4, 16)  # rows on each side of a possible boundary
_LARGEST_GAIN = 6.0


class Guide(NamedTuple):
    candidates: Array  # stored values, rising
    table: Array  # [rows + 1, candidates]: the log-likelihood of all points before each row
    rows: Array  # [bins]: how many rows lie before each of equal bins of the places' range
    chances: Array  # [bins + 1]: the distribution function of a newborn's place

    @classmethod
    def of(cls, layout: LocalLayout, traced: TracedModel, position: Position) -> "Guide":
        calls, (number,), ((low, high),) = layout.calls(traced), layout.others, layout.ranges
        (points,) = traced.values(calls[0].points, position)
        order, records = jnp.argsort(points.ravel()), Records(layout, traced, position, ())
        index = tuple(jnp.unravel_index(order, points.shape))
        terms = PointTerms(traced, position, [call.field for call in calls], index)
        group = -(-points.size // _MOST_ROWS)

        def by_row(candidates: Array) -> Array:
            numbers = [jnp.full_like(candidates, centre) for centre in layout.centres]
            numbers[number] = candidates
            values = records.model_values([call.values[0] for call in calls], numbers)
            found = terms(lambda which, rest: values[which][(0, *rest)][:, None])
            found = jnp.pad(found, ((0, 0), (0, -points.size % group)))
            found = jnp.nan_to_num(found.reshape(len(found), -1, group).sum(-1).T, nan=-1e30)
            return jnp.maximum(found - found.max(axis=1, keepdims=True), -1e3)

        # Most candidates lie where some point would like its value to be.
        reach = _PRIOR_RANGE * layout.scales[number]
        trials = layout.centres[number] + reach * jnp.linspace(-1, 1, _TRIAL_VALUES)
        liked = jnp.quantile(trials[by_row(trials).argmax(1)], jnp.linspace(0, 1, _CANDIDATES))
        margin = reach / _CANDIDATES
        even = jnp.linspace(liked[0] - margin, liked[-1] + margin, _CANDIDATES)
        candidates = (liked + even) / 2
        table = jnp.pad(jnp.cumsum(by_row(candidates), axis=0), ((1, 0), (0, 0)))
        bins = 4 * (len(table) - 1)
        centres = low + (high - low) * (jnp.arange(bins) + 0.5) / bins
        rows = jnp.searchsorted(points.ravel()[order][group // 2 :: group], centres)
        weights = jnp.exp(jnp.minimum(_gains(table), _LARGEST_GAIN))[rows]
        if layout.kind != "steps":  # a nucleus lies between its boundaries
            weights = jnp.ones_like(weights)
        chances = jnp.pad(jnp.cumsum(weights / weights.sum() + 1 / bins), (1, 0))
        return cls(candidates, table, rows.astype(jnp.int32), chances)

    def value_between(
        self, layout: LocalLayout, start: Array, end: Array, heat: Array
    ) -> tuple[Array, Array]:
        """The mode and deviation of a cell's stored value, from a parabola through the best."""
        (number,), candidates = layout.others, self.candidates
        first, last = (self.rows[self._bin(layout, place)[0]] for place in (start, end))
        spread = 1.7 * layout.scales[number]
        prior = -0.5 * ((candidates - layout.centres[number]) / spread) ** 2
        rows = [self.table.at[row].get(mode="promise_in_bounds") for row in (first, last)]
        scores = heat * (rows[1] - rows[0]) + prior
        # The candidate's number rides in the last bits, so that one reduction finds it.
        bits = lax.bitcast_convert_type((1 - scores).astype(jnp.float32), jnp.int32)
        bits = (bits & -_CANDIDATES) | np.arange(_CANDIDATES, dtype=np.int32)
        best = lax.bitcast_convert_type(bits, jnp.float32).min(-1)
        best = (lax.bitcast_convert_type(best, jnp.int32) & (_CANDIDATES - 1)).clip(
            1, _CANDIDATES - 2
        )
        a, b, c = (candidates[best + step] for step in (-1, 0, 1))
        at_a, at_b, at_c = (
            heat * (self.table[last, best + step] - self.table[first, best + step])
            + prior[best + step]
            for step in (-1, 0, 1)
        )
        rise, fall = (at_b - at_a) / (b - a), (at_c - at_b) / (c - b)
        precision = jnp.maximum(2 * (rise - fall) / (c - a), spread**-2)
        return ((a + b) / 2 + rise / precision).clip(a, c), lax.rsqrt(precision)

    def place_between(self, layout: LocalLayout, low: Array, high: Array, draw: Array) -> Array:
        ((start, end),), least = layout.ranges, self._chance(layout, low)
        chance = least + draw * (self._chance(layout, high) - least)
        index = jnp.searchsorted(self.chances, chance, method="scan_unrolled") - 1
        index = index.clip(0, len(self.rows) - 1)
        inside = (chance - self.chances[index]) / (self.chances[index + 1] - self.chances[index])
        return start + (end - start) / len(self.rows) * (index + inside)

    def log_density_between(self, layout: LocalLayout, low: Array, high: Array, at: Array) -> Array:
        ((start, end),), index = layout.ranges, self._bin(layout, at)[0]
        density = (self.chances[index + 1] - self.chances[index]) * len(self.rows) / (end - start)
        return jnp.log(density / (self._chance(layout, high) - self._chance(layout, low)))

    def _chance(self, layout: LocalLayout, place: Array) -> Array:
        index, inside = self._bin(layout, place)
        return self.chances[index] + inside * (self.chances[index + 1] - self.chances[index])

    def _bin(self, layout: LocalLayout, place: Array) -> tuple[Array, Array]:
        """Its number, and how far through it the place lies."""
        ((low, high),), bins = layout.ranges, len(self.rows)
        exact = ((place - low) * (bins / (high - low))).clip(0, bins)
        index = exact.astype(jnp.int32).clip(0, bins - 1)
        return index, exact - index


def _gains(table: Array) -> Array:
    """[rows + 1]: how much better two values fit the points round each row's start than one."""
    rows, gains = np.arange(len(table)), jnp.zeros(len(table))
    for span in _SPANS:
        before, after = (table[(rows + step).clip(0, rows[-1])] for step in (-span, span))
        apart = (table - before).max(1) + (after - table).max(1)
        gains = jnp.maximum(gains, apart - (after - before).max(1))
    return gains
