"""Which row of a grid names the columns, and where the data begin."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import flag, quoted
from jaxpop.tables.options import NO_HEADER, WHITESPACE
from jaxpop.tables.preparing.identifiers import names_rows
from jaxpop.tables.reading.cells import Content, content, is_unit, label, rough_value
from jaxpop.tables.reading.grid import Grid
from jaxpop.tables.reading.titles import Top, first_row_below_titles, rows_below_titles

# A spoilt number (<0.1, about 39.1, 1.2.3) is a stray value and never a name.
_SPOILT_NUMBER = re.compile(r"[<>~≤≥≈] ?-?[\d.,]+|([a-z.]+ )?-?\d+[.,]\d+[^\s_]{0,3}")


class Heading(NamedTuple):
    header: int | None
    first_data: int


def find_heading(grid: Grid, header_line: int | None, transpose: bool) -> Heading:
    top = Top(grid, transpose)
    if header_line == NO_HEADER:
        return Heading(None, first_row_below_titles(top))
    if header_line is None:
        header = _find_header(top)
    elif header_line in grid.lines:
        header = grid.lines.index(header_line)
    else:
        raise InputError(
            f"{flag('header', header_line)} points to a {grid.line_word} that is empty or absent. "
            "Give the one that holds the column names, counting from 1."
        )
    if header is None:
        return Heading(None, first_row_below_titles(top))
    first = header + 1
    # In a file to be transposed, a further row of text is a variable.
    while not transpose and first < len(top.rows) - 1 and _continues_header(top, first):
        first += 1
    return Heading(header, first)


def _find_header(top: Top) -> int | None:
    rows = rows_below_titles(top)
    if not top.numeric.any():
        return max(rows, key=lambda row: top.filled[row], default=None)
    # Lines such as "Samples,120" above the header hold numbers too, but few cells.
    full = top.filled >= min(3, top.used_columns)
    solid = (top.numbers > top.words) & full
    first_solid = next((row for row in rows if solid[row]), len(top.rows))
    candidates = [row for row in rows if row < first_solid and _could_name_columns(top, row)]
    if candidates:
        header = candidates[0]
        for row in candidates[1:]:
            if _is_better_header(top, row, header):
                header = row
        return header
    first = next((row for row in rows if top.numbers[row] and full[row]), None)
    return first if first is not None and _numbers_are_names(top, first) else None


def _could_name_columns(top: Top, row: int) -> bool:
    words = top.words_over_numbers(row)
    if any(_SPOILT_NUMBER.fullmatch(word) for word in words) and len(words) < 2:
        return False
    if top.numbers[row]:
        return len(words) >= max(2, top.numbers[row])
    # R leaves out the name of its column of row names, so its header is one cell short.
    if len(top.rows[row]) == top.width - 1 and not top.gap_below(row):
        return len(top.labels(row)) > 1 or _names_a_column_beside_row_names(top, row)
    named_index = top.used_columns == 2 and content(top.rows[row][0]) == Content.BLANK
    return bool(words) and (len(top.labels(row)) > 1 or top.used_columns == 1 or named_index)


def _names_a_column_beside_row_names(top: Top, row: int) -> bool:
    """A single word above two columns is otherwise a title."""
    if len(top.labels(row)) != 1 or " " in top.labels(row)[0]:
        return False
    firsts = np.array([rough_value(cells[0]) for cells in top.rows[row + 1 :]])
    numbered = (firsts % 1 == 0).all() and (np.diff(firsts, prepend=0) > 0).all()
    return bool(top.textual[0] or numbered)


def _is_better_header(top: Top, row: int, above: int) -> bool:
    def rank(row: int) -> tuple[bool, int, int]:
        fits = len(top.rows[row]) >= top.width - 1
        names = min(len(set(top.labels(row))), top.width)
        return fits, -top.numbers[row], names

    if len(top.labels(above)) == 1 and len(top.rows[above]) < len(top.rows[row]):
        return True
    if rank(row) != rank(above):
        return rank(row) > rank(above)
    if top.gap_below(row - 1):
        return True
    if any(map(is_unit, top.words_over_numbers(row))):
        return False

    def wordiness(row: int) -> int:
        return len(re.sub(r"\(.*?\)|\[.*?\]", "", " ".join(top.labels(row))).split())

    # A title is wordier than names. With one numeric column beside others, the lower row could
    # as well be data with a stray word, which has to be reported.
    decidable = top.used_columns == 1 or top.words[row] > 1
    cut_sentence = top.grid.delimiter == WHITESPACE
    return decidable and (cut_sentence or wordiness(row) < wordiness(above))


def _continues_header(top: Top, row: int) -> bool:
    """A row of units or of group names, as opposed to a first row of data with stray words."""
    words = top.words_over_numbers(row)
    if top.numbers[row] or not words or any(map(_SPOILT_NUMBER.fullmatch, words)):
        return False
    unlabelled = top.textual.any() and (top.contents[row, top.textual] <= Content.MISSING).all()
    grouping = len(words) > 3 and len(set(words)) > 1
    return unlabelled or grouping or any(map(is_unit, words))


def _numbers_are_names(top: Top, row: int) -> bool:
    """Years, wavelengths and pandas' 0,1,2 name columns, though they look like data."""
    values = np.array([[rough_value(c) for c in top.cells(cells)] for cells in top.rows[row:]])
    columns = top.numeric & (top.contents[row] == Content.NUMBER) & np.isfinite(values[0])
    names, below = values[0, columns], values[1:, columns]
    if len(below) < 2 or not len(names) or len(set(names)) < len(names):
        return False
    corner = label(top.rows[row][0])
    blank_corner = not corner and (top.contents[row + 1 :, 0] > Content.MISSING).all()
    if names_rows(corner) or (blank_corner and top.textual[0]):
        return True

    def ordered(values: np.ndarray) -> Any:
        steps = np.diff(values, axis=-1)
        return (steps > 0).all(-1) | (steps < 0).all(-1)

    if not ordered(names):
        return False
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    outside = (names < 2 * low - high) | (names > 2 * high - low)
    whole_over_fractions = (names % 1 == 0).all() & ((np.nan_to_num(below) % 1 != 0).mean(0) > 0.8)
    unlike_data = (outside | whole_over_fractions).mean() > 0.5
    counts_from_zero = np.array_equal(names, top.sampled[: len(names)])
    alone_in_order = ordered(below).mean() < 0.1
    if len(names) >= 10 and alone_in_order:
        return True
    if blank_corner and (unlike_data or counts_from_zero):
        return True
    if len(names) == 1:
        doubtful = unlike_data and top.width == 1 and corner == "0" and not (below == 0).any()
    elif unlike_data and (counts_from_zero or top.words[row] or outside.all()):
        return True
    else:
        evenly_spaced = len(names) > 3 and np.ptp(np.diff(names)) == 0 and alone_in_order
        doubtful = evenly_spaced or (unlike_data and (len(names) > 2 or top.textual.any()))
    if doubtful:
        line = top.grid.lines[row]
        raise InputError(
            f"It is unclear whether {top.grid.where([row])} ({quoted(', '.join(top.labels(row)))}) "
            f"holds column names or data. For names, use {flag('header', line)}; for data, "
            f"{flag('header', 'none')}."
        )
    return False
