"""Warnings about numbers that are used as measurements, and may be something else."""

import datetime
import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxpop.messages import flag, listed, quoted, warning
from jaxpop.tables.preparing.non_measurements import SERIAL_DATES, looks_like_codes

# 9, -99, 999.9, 98, 777; the ends of the integer types; and the fill values of scientific formats.
_CODE = re.compile(
    r"-?(9+[678]?(\.9+)?|77+|88+|666+|999\.25|3276[78]|65535|214748364[78])|-1"
    r"|-?(1|9\.9\d*|3\.40\d*)e\+(20|3\d)"
)
_MOST_CODES = 3
_LEAST_ROWS = 8
_DAY_ZERO = datetime.date(1899, 12, 30)


def suspicions(
    columns: Mapping[str, np.ndarray],
    all_meant: bool,
    response: Mapping[str, np.ndarray] | None = None,
) -> Iterator[str]:
    """One warning of each kind. Columns that the user named are not taken for dates or IDs."""
    every = {**columns, **(response or {})}
    coded = {name: codes for name, values in every.items() if (codes := _missing_codes(values))}
    if coded:
        codes = sorted({code for some in coded.values() for code in some})[:_MOST_CODES]
        texts = [f"{code:.15g}" for code in codes]
        yield warning(
            f"{_subject(list(coded), 'hold')} {' and '.join(texts)}, apart from the other values, "
            "which was read as a number. If it marks missing values, use "
            f"{' '.join(f'--missing={text}' for text in texts)} (missing=[{', '.join(texts)}]) "
            f"and {flag('drop_missing')}."
        )
    if all_meant:
        return
    long_enough = {name: values for name, values in columns.items() if len(values) >= _LEAST_ROWS}
    if dated := [name for name, values in long_enough.items() if _could_be_dates(values)]:
        first = columns[dated[0]][0]
        yield warning(
            f"{_subject(dated, 'hold')} what may be a spreadsheet's dates ({first:g} is "
            f"{_DAY_ZERO + datetime.timedelta(float(first))}), read as measurements. "
            f"If they are dates, use {flag('exclude', dated[0])}."
        )
    if long := [name for name, values in long_enough.items() if looks_like_codes(values, 6)]:
        yield warning(
            f"{_subject(long, 'hold')} long whole numbers of one length, read as measurements. "
            f"If they are IDs, use {flag('exclude', long[0])}."
        )


def _subject(names: list[str], verb: str) -> str:
    names = [quoted(name) for name in names]
    return f"Column {names[0]} {verb}s" if len(names) == 1 else f"Columns {listed(names)} {verb}"


def _could_be_dates(values: np.ndarray) -> bool:
    if values.min() < SERIAL_DATES[0] or values.max() > SERIAL_DATES[1]:
        return False
    # Salaries fall in the same range, but are mostly round. Times of day make fractions.
    return bool((values % 10 == 0).mean() < 0.7)


def _is_round(value: float) -> bool:
    """As a code of one's own choosing would be: -200, 0 or 500, but not 24."""
    return value % (1 if value < 0 else 100) == 0


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.15g}") is not None


def _missing_codes(values: np.ndarray) -> list[float]:
    """Values at either end that stand apart, and either recur or are customary codes."""
    if not any(end % 1 == 0 or _is_code(end) for end in (values.min(), values.max())):
        return []
    distinct, counts = np.unique(values, return_counts=True)

    def candidates(order: range) -> int:
        """How many values from this end could be codes."""
        ends = order[:_MOST_CODES]
        return next((n for n, j in enumerate(ends) if not could_be(j)), len(ends))

    def could_be(j: int) -> bool:
        return _is_code(distinct[j]) or (counts[j] > 1 and _is_round(distinct[j]))

    size = len(distinct)
    # The most codes first, since one code would hide the gap beside another.
    for low in range(candidates(range(size)), -1, -1):
        for high in range(candidates(range(size - 1, -1, -1)), -1, -1):
            if not 0 < low + high <= size - 2:
                continue
            ends = [*range(low), *range(size - high, size)]
            rest, weights = distinct[low : size - high], counts[low : size - high]
            if all(_stands_apart(distinct[j], counts[j], rest, weights) for j in ends):
                return distinct[ends].tolist()
    return []


def _stands_apart(value: float, count: int, rest: np.ndarray, weights: np.ndarray) -> bool:
    gap, span = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    if _is_code(value):
        if value < 0 <= rest[0] and len(rest) > 4 and (value <= -9 or count > 1):
            return bool(value <= -9 or count > 3 * weights[:4].max() or rest[0] > 0)
        # A lone 9 or -1 is too common as a value, and two levels are too few to show a gap.
        ordinary = abs(value) < 10 and count == 1
        return bool(not ordinary and gap >= span * (1 if count > 1 and len(rest) > 2 else 3))
    # A spike, beside values that seldom repeat. Doses of 1, 10 and 100 are no such thing.
    if len(rest) < 5 or count <= 2 * np.median(weights) - 1:
        return False
    deviation = np.sqrt(np.cov(rest, fweights=weights))
    return bool(gap > span or (count > 2 and gap > 2 * deviation))
