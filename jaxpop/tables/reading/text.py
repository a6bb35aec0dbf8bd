"""From text to a grid of cells."""

import csv
import re
from collections.abc import Iterator

from jaxpop.errors import InputError
from jaxpop.messages import counted, flag, listed
from jaxpop.tables import limits
from jaxpop.tables.reading.cells import SPREADSHEET_ERROR, Cell
from jaxpop.tables.reading.delimiters import ALIGNED, ONE_COLUMN, find_delimiter, split_line
from jaxpop.tables.reading.grid import Grid
from jaxpop.tables.reading.options import WHITESPACE, ReaderOptions

# GEO puts ! or ^ before its keys, as in !Series_title and ^SAMPLE = GSM1.
_COMMENT = re.compile(r'\s*(#+|%+|//|!+(?=\s|$)|"?!(?=[A-Za-z]+_)|\^(?=[A-Z]+ = ))')
# Code fences, and the rules that Markdown and database shells draw under a header.
_DECORATION = re.compile(r"```\w*\s*$|(?=.*[-=]{3})[-=+|: ]+$")


def read_text(text: str, options: ReaderOptions, notes: list[str]) -> Grid:
    limits.check_shape(text.count("\n"), 1, limits.MAX_FILE_CELLS)
    lines = text.split("\n")
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        delimiter, lines[0] = delimiter or declared[1], ""
    if options.skip_lines:
        lines = ["" if options.skips(n) else line for n, line in enumerate(lines, 1)]
    comments = _comment_lines(lines) - {options.header}
    ignored = comments | {n for n, line in enumerate(lines, 1) if not line.strip()}
    content = [line for n, line in enumerate(lines, 1) if n not in ignored]
    if not content:
        raise InputError("The file is empty: it has no rows of data. Save or export it again.")
    delimiter = delimiter or find_delimiter(content, options.decimal)
    width = len(split_line(content[len(content) // 2], delimiter))
    limits.check_shape(len(content), width, limits.MAX_FILE_CELLS)

    grid = Grid([], [], delimiter=delimiter)
    for number, cells in _records(lines, ignored, delimiter, width):
        # pandas writes "" for a missing value in a lone column: that row is not empty.
        if delimiter == ONE_COLUMN or any(cell.strip() for cell in cells):
            grid.rows.append(list(cells))
            grid.lines.append(number)
    top = max(grid.lines[:5], default=0)
    near = sorted(number for number in comments if number < top)[-5:]
    grid.comments = {number: _names_in_comment(lines[number - 1], delimiter) for number in near}
    if comments:
        notes.append(
            f"Skipped {counted(len(comments), 'comment line')}: {listed(sorted(comments))}."
        )
    return grid


def _comment_lines(lines: list[str]) -> set[int]:
    marked = {
        number
        for number, line in enumerate(lines, 1)
        if (_COMMENT.match(line) and not SPREADSHEET_ERROR.match(line)) or _DECORATION.match(line)
    }
    # IDs such as #12 and colours such as #ff8800 begin most lines, to the last; comments do not.
    tagged = {number for number in marked if re.match(r"#\w", lines[number - 1])}
    filled = [number for number, line in enumerate(lines, 1) if line.strip()]
    if tagged and 2 * len(tagged) > len(filled) and filled[-1] in tagged:
        return marked - tagged
    return marked


def _names_in_comment(line: str, delimiter: str) -> list[Cell]:
    if _DECORATION.match(line):
        return []
    if delimiter in (WHITESPACE, ALIGNED, ONE_COLUMN):
        return list(split_line(_COMMENT.sub("", line, count=1), WHITESPACE))
    names = split_line(line, delimiter)
    return [names[0].lstrip("#/ ") or names[0], *names[1:]]


def _records(
    lines: list[str], ignored: set[int], delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line's number. A quoted cell may run over several lines."""
    by_csv = delimiter not in (WHITESPACE, ALIGNED, ONE_COLUMN)
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if number in ignored:
            continue
        if not by_csv:
            yield number, split_line(line, delimiter)
        elif '"' not in line:
            yield number, line.split(delimiter)
        else:
            yield number, _quoted_record(number, line, numbered, delimiter, width)


def _quoted_record(
    number: int, line: str, following: Iterator[tuple[int, str]], delimiter: str, width: int
) -> list[str]:
    unclosed = InputError(
        f'Line {number} opens a quotation mark (") that it does not close, which would swallow '
        f"the rows below. Correct the line, or leave it out with {flag('skip_lines', number)}."
    )

    def physical_lines() -> Iterator[str]:
        yield line + "\n"
        whole_row = width > 1 and line.count(delimiter) >= width - 1
        for _, more in following:
            if whole_row and more.count(delimiter) >= width - 1 and re.search(r"\d", more):
                break
            yield more + "\n"
        raise unclosed

    try:
        return next(csv.reader(physical_lines(), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise unclosed from None
