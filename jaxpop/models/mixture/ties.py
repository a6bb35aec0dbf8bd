"""Tied values: the intervals that rounded ones stand for, and columns that no density suits."""

from typing import Any, NamedTuple

import numpy as np

# A value that no more rows than this share cannot hold a component against the prior.
_HARMLESS_TIE = 7
# Rounding is coarse if two rows tie this often, or if so many share one value.
_COARSE_CHANCE, _COARSE_TIE = 0.06, 40
_MOST_LEVELS_OF_A_SCALE = 12
# A spike holds this many times the rows of any value near it, and of the third commonest.
_SPIKE, _NEAR, _ABOVE_HEAPS = 5, 3, 2
# The share of the rows from which a spike rules a column out: at an end of its range, or inside.
_END_SHARE, _INSIDE_SHARE = 0.2, 0.1
_LEAST_ROWS = 10


class Intervals(NamedTuple):
    """For the sampler, in standard units. Arrays [d, n]; an exact value has no width."""

    lower: Any
    width: Any
    stride: Any  # the longest step to propose, as a part of the width


class Rounding(NamedTuple):
    """In the units of the fitted values."""

    lower: np.ndarray  # [n, d]
    upper: np.ndarray  # [n, d]

    @property
    def rounded(self) -> np.ndarray:
        """[d]: true for the columns that have intervals."""
        return np.asarray((self.upper > self.lower).any(axis=0))

    @property
    def least_widths(self) -> np.ndarray:
        return np.asarray((self.upper - self.lower).min(axis=0))

    def in_units(self, shift: np.ndarray, scale: np.ndarray) -> Intervals:
        width = self.upper - self.lower
        # The more columns move at once, the less each may.
        longest = np.std((self.lower + self.upper) / 2, axis=0)
        stride = longest / np.maximum(width, longest) * min(1, 2 / np.sqrt(self.rounded.sum()))
        return Intervals(((self.lower - shift) / scale).T, (width / scale).T, stride.T)


def unsuitable(column: np.ndarray) -> str | None:
    """Why clusters would only sort the rows by this column's ties, if they would."""
    distinct, counts = np.unique(column, return_counts=True)
    if len(column) >= _LEAST_ROWS and len(distinct) == 2:
        return "takes only two values"
    for place in np.flatnonzero(_spikes(counts)):
        share = counts[place] / len(column)
        if share >= (_END_SHARE if place in (0, len(counts) - 1) else _INSIDE_SHARE):
            return f"has one value, {distinct[place]:g}, in {share:.0%} of its rows"
    return None


def find_rounding(values: np.ndarray, logs: bool = False, always: bool = False) -> Rounding | None:
    """The intervals of `values` [n, d]; None if none is coarse enough to matter.

    With `logs`, they are logs of rounded numbers. With `always`, any tie is taken for rounding.
    """
    tallies = [np.unique(column, return_counts=True) for column in values.T]
    tied = [counts.max() > (1 if always else _HARMLESS_TIE) for _, counts in tallies]
    coarse = [always or _is_coarse(counts) for _, counts in tallies]
    if not np.logical_and(tied, coarse).any():
        return None
    lower, upper = values.copy(), values.copy()
    for index in np.flatnonzero(tied):
        distinct, counts = tallies[index]
        places = np.searchsorted(distinct, values[:, index])
        lower[:, index], upper[:, index] = _edges(distinct, counts, logs)[:, places]
    return Rounding(lower, upper)


def _is_coarse(counts: np.ndarray) -> bool:
    rows = counts.sum()
    chance = np.sum(counts * (counts - 1.0)) / (rows * (rows - 1.0))
    return bool(chance > _COARSE_CHANCE or counts.max() > _COARSE_TIE)


def _edges(distinct: np.ndarray, counts: np.ndarray, logs: bool) -> np.ndarray:
    """[2, distinct values]: the lower and upper end of each one's interval."""
    written = np.exp(distinct) if logs else distinct
    gaps = np.diff(written)
    below, above = np.append(np.inf, gaps), np.append(gaps, np.inf)
    # The gap beside a typical row, which a few values written with more digits do not change.
    step = np.median(np.repeat(np.minimum(below, above), counts))
    edges = np.array([written - np.minimum(below, step) / 2, written + np.minimum(above, step) / 2])
    if logs:
        edges = np.log(np.maximum(edges, written / 2))
    # The ends of a short scale, and a pile at a limit of detection, stand for all beyond them.
    censored = _spikes(counts) | (len(distinct) <= _MOST_LEVELS_OF_A_SCALE)
    censored &= counts > _HARMLESS_TIE
    edges[0, 0] -= censored[0] * np.ptp(distinct)
    edges[1, -1] += censored[-1] * np.ptp(distinct)
    return edges


def _spikes(counts: np.ndarray) -> np.ndarray:
    """Which values hold far more rows than rounding explains. A short scale has none."""
    if len(counts) <= _MOST_LEVELS_OF_A_SCALE:
        return np.zeros(len(counts), bool)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(counts, _NEAR), 2 * _NEAR + 1)
    nearby = np.delete(windows, _NEAR, axis=1).max(axis=1)
    # People favour round numbers, which leaves many heaps of like size.
    least = max(_HARMLESS_TIE, _ABOVE_HEAPS * np.sort(counts)[-3])
    return np.asarray((counts > least) & (counts > _SPIKE * nearby))
