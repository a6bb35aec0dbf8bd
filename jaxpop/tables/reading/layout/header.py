"""Which row of a grid names the columns, and where the data begin."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import flag, quoted
from jaxpop.tables.name_meanings import names_rows
from jaxpop.tables.reading.cells import Content, content, is_unit, label, rough_value
from jaxpop.tables.reading.grid import Grid
from jaxpop.tables.reading.layout.titles import FirstRows, first_row_below_titles, rows_below_titles
from jaxpop.tables.reading.options import NO_HEADER, WHITESPACE

# A spoilt number (<0.1, about 39.1, 1.2.3) is a stray value and never a name.
_SPOILT_NUMBER = re.compile(r"[<>~≤≥≈] ?-?[\d.,]+|([a-z.]+ )?-?\d+[.,]\d+[^\s_]{0,3}")


class Heading(NamedTuple):
    header: int | None
    first_data: int


def find_heading(grid: Grid, header_line: int | None, transpose: bool) -> Heading:
    head = FirstRows(grid, transpose)
    if header_line == NO_HEADER:
        return Heading(None, first_row_below_titles(head))
    if header_line is None:
        header = _find_header(head)
    elif header_line in grid.lines:
        header = grid.lines.index(header_line)
    else:
        raise InputError(
            f"{flag('header', header_line)} points to a {grid.line_word} that is empty or absent. "
            "Give the one that holds the column names, counting from 1."
        )
    if header is None:
        return Heading(None, first_row_below_titles(head))
    first = header + 1
    # In a file to be transposed, a further row of text is a variable.
    while not transpose and first < len(head.rows) - 1 and _continues_header(head, first):
        first += 1
    return Heading(header, first)


def _find_header(head: FirstRows) -> int | None:
    rows = rows_below_titles(head)
    if not head.numeric.any():
        return max(rows, key=lambda row: head.filled[row], default=None)
    # Lines such as "Samples,120" above the header hold numbers too, but few cells.
    full = head.filled >= min(3, head.used_columns)
    solid = (head.numbers > head.words) & full
    first_solid = next((row for row in rows if solid[row]), len(head.rows))
    candidates = [row for row in rows if row < first_solid and _could_name_columns(head, row)]
    if candidates:
        header = candidates[0]
        for row in candidates[1:]:
            if _is_better_header(head, row, header):
                header = row
        return header
    first = next((row for row in rows if head.numbers[row] and full[row]), None)
    return first if first is not None and _numbers_are_names(head, first) else None


def _could_name_columns(head: FirstRows, row: int) -> bool:
    words = head.words_over_numbers(row)
    if any(_SPOILT_NUMBER.fullmatch(word) for word in words) and len(words) < 2:
        return False
    if head.numbers[row]:
        return len(words) >= max(2, head.numbers[row])
    # R leaves out the name of its column of row names, so its header is one cell short.
    if len(head.rows[row]) == head.width - 1 and not head.gap_below(row):
        return len(head.labels(row)) > 1 or _names_a_column_beside_row_names(head, row)
    named_index = head.used_columns == 2 and content(head.rows[row][0]) == Content.BLANK
    return bool(words) and (len(head.labels(row)) > 1 or head.used_columns == 1 or named_index)


def _names_a_column_beside_row_names(head: FirstRows, row: int) -> bool:
    """A single word above two columns is otherwise a title."""
    if len(head.labels(row)) != 1 or " " in head.labels(row)[0]:
        return False
    firsts = np.array([rough_value(cells[0]) for cells in head.rows[row + 1 :]])
    numbered = (firsts % 1 == 0).all() and (np.diff(firsts, prepend=0) > 0).all()
    return bool(head.textual[0] or numbered)


def _is_better_header(head: FirstRows, row: int, above: int) -> bool:
    def rank(row: int) -> tuple[bool, int, int]:
        fits = len(head.rows[row]) >= head.width - 1
        names = min(len(set(head.labels(row))), head.width)
        return fits, -head.numbers[row], names

    if len(head.labels(above)) == 1 and len(head.rows[above]) < len(head.rows[row]):
        return True
    if rank(row) != rank(above):
        return rank(row) > rank(above)
    if head.gap_below(row - 1):
        return True
    if any(map(is_unit, head.words_over_numbers(row))):
        return False

    def wordiness(row: int) -> int:
        return len(re.sub(r"\(.*?\)|\[.*?\]", "", " ".join(head.labels(row))).split())

    # A title is wordier than names. With one numeric column beside others, the lower row could
    # as well be data with a stray word, which has to be reported.
    decidable = head.used_columns == 1 or head.words[row] > 1
    cut_sentence = head.grid.delimiter == WHITESPACE
    return decidable and (cut_sentence or wordiness(row) < wordiness(above))


def _continues_header(head: FirstRows, row: int) -> bool:
    """A row of units or of group names, as opposed to a first row of data with stray words."""
    words = head.words_over_numbers(row)
    if head.numbers[row] or not words or any(map(_SPOILT_NUMBER.fullmatch, words)):
        return False
    unlabelled = head.textual.any() and (head.contents[row, head.textual] <= Content.MISSING).all()
    grouping = len(words) > 3 and len(set(words)) > 1
    return unlabelled or grouping or any(map(is_unit, words))


def _numbers_are_names(head: FirstRows, row: int) -> bool:
    """Years, wavelengths and pandas' 0,1,2 name columns, though they look like data."""
    values = np.array([[rough_value(c) for c in head.cells(cells)] for cells in head.rows[row:]])
    columns = head.numeric & (head.contents[row] == Content.NUMBER) & np.isfinite(values[0])
    names, below = values[0, columns], values[1:, columns]
    if len(below) < 2 or not len(names) or len(set(names)) < len(names):
        return False
    corner = label(head.rows[row][0])
    blank_corner = not corner and (head.contents[row + 1 :, 0] > Content.MISSING).all()
    if names_rows(corner) or (blank_corner and head.textual[0]):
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
    counts_from_zero = np.array_equal(names, head.sampled[: len(names)])
    alone_in_order = ordered(below).mean() < 0.1
    if len(names) >= 10 and alone_in_order:
        return True
    if blank_corner and (unlike_data or counts_from_zero):
        return True
    if len(names) == 1:
        doubtful = unlike_data and head.width == 1 and corner == "0" and not (below == 0).any()
    elif unlike_data and (counts_from_zero or head.words[row] or outside.all()):
        return True
    else:
        evenly_spaced = len(names) > 3 and np.ptp(np.diff(names)) == 0 and alone_in_order
        doubtful = evenly_spaced or (unlike_data and (len(names) > 2 or head.textual.any()))
    if doubtful:
        line, cells = head.grid.lines[row], quoted(", ".join(head.labels(row)))
        raise InputError(
            f"It is unclear whether {head.grid.where([row])} ({cells}) "
            f"holds column names or data. For names, use {flag('header', line)}; for data, "
            f"{flag('header', 'none')}."
        )
    return False
