"""From a grid to the body of its table: without titles, repeated headers, totals and footnotes."""

import re
from collections import Counter

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import counted, flag, quoted, warning
from jaxpop.tables import limits
from jaxpop.tables.reading.cells import Cell, Content, content, is_unit, label, rough_value
from jaxpop.tables.reading.delimiters import ALIGNED
from jaxpop.tables.reading.grid import Body, Grid
from jaxpop.tables.reading.layout.header import find_heading
from jaxpop.tables.reading.options import NO_HEADER, WHITESPACE, ReaderOptions

_TOTAL = re.compile(r"((grand|sub) ?-?)?totals?|sum|mean|average|avg|summe|gesamt|合计|合計", re.I)
_STATISTIC = re.compile(r"median|min|max|count|n|s\.?[de]\.?|std?\.? ?(dev)?\.?|variance", re.I)


# Infinite cells are refused later, with their place.
@np.errstate(over="ignore", invalid="ignore")
def find_body(grid: Grid, options: ReaderOptions, transpose: bool, notes: list[str]) -> Body:
    if not grid.rows:
        raise InputError("The file is empty: it has no rows of data. Save or export it again.")
    header, first = find_heading(grid, options.header, transpose)
    rows = list(range(first, len(grid.rows)))

    def skip(skipped: list[int], what: str, guessed: bool = False) -> None:
        if skipped:
            sample = ", ".join(filter(None, map(label, grid.rows[skipped[0]][:8])))
            note = f"Skipped {grid.where(skipped)} ({quoted(sample)}) as {what}."
            cure = " If it is data, move it up among the other rows."
            notes.append(warning(note + cure) if guessed else note)
            gone = set(skipped)
            rows[:] = [row for row in rows if row not in gone]

    skip(list(range(first if header is None else header)), "a title")
    if header is not None:
        skip(list(range(header + 1, first)), "more of the header")
        if any(content(cell) == Content.WORD for cell in grid.rows[header]):
            skip([r for r in rows if grid.rows[r] == grid.rows[header]], "a repeat of the header")
    if not rows:
        raise InputError("The file has column names, but no rows of data. Export it again.")
    skip(_footnotes(grid, rows), "a footnote")
    if not transpose:
        skip(_summary_rows(grid, rows), "a summary of the rows above")
        if _is_unlabelled_total(grid, rows):
            skip(rows[-1:], "the total of the rows above", guessed=True)

    names = None if header is None else grid.rows[header]
    if names is None and options.header != NO_HEADER:
        names = _commented_names(grid, first)
    if names is None:
        notes.append("There is no header, so the columns are named x1, x2, ... by position.")
    elif header is not None and any(content(cell) == Content.NUMBER for cell in names):
        notes.append(f"Took {grid.where([header])} as the column names, though it holds numbers.")
    return _rectangle(grid, rows, names, header, notes)


def _commented_names(grid: Grid, first: int) -> list[Cell] | None:
    """The nearest comment above the data that has a name for each column."""
    for line, names in sorted(grid.comments.items(), reverse=True):
        if line < grid.lines[first] and len(names) == len(grid.rows[first]):
            worded = all(content(cell) in (Content.WORD, Content.QUANTITY) for cell in names)
            if worded and not all(is_unit(label(cell)) for cell in names):
                return names
    return None


def _footnotes(grid: Grid, rows: list[int]) -> list[int]:
    """Closing lines of prose. A last row with an ID and no values is not one."""
    spaced = grid.delimiter in (WHITESPACE, ALIGNED)
    width, start = len(grid.rows[rows[len(rows) // 2]]), len(rows)
    for position in range(len(rows) - 1, max(len(rows) // 2, len(rows) - 30), -1):
        row = rows[position]
        cells = grid.rows[row]
        texts = [text for cell in cells if (text := label(cell))]
        prose = bool(texts) and content(texts[0]) == Content.WORD
        # Prose falls into several cells where it contains the delimiter.
        misfit = len(cells) != width if spaced else len(texts) == 1 or len(cells) < width
        if not (prose and misfit):
            break
        if len(texts) > 1 and content(texts[-1]) != Content.WORD and ":" not in texts[0]:
            break
        text = " ".join(texts)
        set_apart = grid.lines[row] > grid.lines[row - 1] + 1
        if set_apart or re.match(r"[^\W\d]+( \w+)?: |[*†(]\s*\w+ ", text) or text.count(" ") > 3:
            start = position
    return rows[start:]


def _summary_rows(grid: Grid, rows: list[int]) -> list[int]:
    def first_label(row: int) -> str:
        return next(filter(None, map(label, grid.rows[row])), "").rstrip(": ")

    start = len(rows)
    while start > 1 and any(
        p.fullmatch(first_label(rows[start - 1])) for p in (_TOTAL, _STATISTIC)
    ):
        start -= 1
    closing = {first_label(row) for row in rows[start:]}
    # Max and SD may be a person and a state, and Total a level that recurs.
    if any(map(_TOTAL.fullmatch, closing)) and closing.isdisjoint(map(first_label, rows[:start])):
        return rows[start:]
    return []


def _is_unlabelled_total(grid: Grid, rows: list[int]) -> bool:
    last = grid.rows[rows[-1]]
    totals = {j: v for j, cell in enumerate(last[:20]) if np.isfinite(v := rough_value(cell))}
    # One short column of small counts can add up by chance.
    if len(rows) < (5 if len(totals) > 1 else 10) or not totals:
        return False
    for j, total in totals.items():
        parts = np.array([rough_value(grid.rows[r][j]) for r in rows[:-1] if j < len(grid.rows[r])])
        if np.count_nonzero(parts) < 4 or abs(np.nansum(parts) - total) >= 1e-6 * abs(total):
            return False
    return True


def _rectangle(
    grid: Grid,
    rows: list[int],
    header_cells: list[Cell] | None,
    header: int | None,
    notes: list[str],
) -> Body:
    names = None if header_cells is None else [label(cell) for cell in header_cells]
    lengths = Counter(len(grid.rows[row]) for row in rows)
    usual = lengths.most_common(1)[0][0]
    if names is not None and len(names) == usual - 1 and _begins_with_row_names(grid, rows):
        names = ["", *names]
    width = usual if names is None else len(names)
    limits.check_shape(len(rows), width, limits.MAX_FILE_CELLS)
    cells = np.full((len(rows), width), "", dtype=object)
    short = []
    for position, row in enumerate(rows):
        found = grid.rows[row]
        # Between spaces there is no telling which cell of a short row is absent.
        too_few = len(found) < width and grid.delimiter in (WHITESPACE, ALIGNED)
        if too_few or any(map(label, found[width:])):
            raise _ragged(grid, row, width, header)
        if len(found) < min(width, usual):
            short.append(row)
        cells[position, : len(found)] = found[:width]
    if short:
        notes.append(f"The last cells of {grid.where(short)} are absent, and count as missing.")
    # A delimiter at the end of each line makes no column.
    while width > 1 and not (names and names[width - 1]) and not any(map(label, cells[:, -1])):
        width -= 1
        cells, names = cells[:, :width], names and names[:width]
    lines = [grid.lines[row] for row in rows]
    if width == 1 and lines[-1] - lines[0] >= len(lines):
        notes.append("Empty lines between the values were skipped, not counted as missing.")
    return Body(
        list(cells.T),
        names,
        place=lambda row: f"row {row + 1} ({grid.line_word} {lines[row]})",
        delimiter=grid.delimiter,
        lines=lines,
    )


def _begins_with_row_names(grid: Grid, rows: list[int]) -> bool:
    firsts = [label(grid.rows[row][0]) for row in rows]
    fractional = any(re.fullmatch(r"-?\d*[.,]\d+", first) for first in firsts[:50])
    last_is_used = any(label(grid.rows[row][-1]) for row in rows)
    return len(set(firsts)) == len(firsts) and last_is_used and not fractional


def _ragged(grid: Grid, row: int, width: int, header: int | None) -> InputError:
    others = "the other rows have" if header is None else f"the header ({grid.where([header])}) has"
    return InputError(
        f"{grid.where([row]).capitalize()} has {counted(len(grid.rows[row]), 'cell')}, but "
        f"{others} {width}. Put quotes around cells that contain the delimiter, and NA for absent "
        f"values; or leave the line out with {flag('skip_lines', grid.lines[row])}. If the file "
        f"was misjudged, set {flag('delimiter', ...)} or {flag('header', ...)}."
    )
