"""From a workbook (xlsx, xls or ods) to a grid of cells."""

import io
import re
import zipfile
from typing import Any

from jaxpop.errors import InputError
from jaxpop.messages import counted, flag, listed, quoted
from jaxpop.tables import limits
from jaxpop.tables.names import name_key
from jaxpop.tables.reading.cells import Cell, Content, content
from jaxpop.tables.reading.grid import Grid
from jaxpop.tables.reading.options import ReaderOptions


def read_workbook(data: bytes, options: ReaderOptions, notes: list[str]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            _check_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if options.sheet is not None:
            names = [_named_sheet(book.sheet_names, options.sheet)]
        else:
            visible = SheetVisibleEnum.Visible
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except (CalamineError, zipfile.BadZipFile, OSError, RuntimeError) as error:
        raise InputError(
            f"The file cannot be opened as a workbook ({error}). It may be damaged, protected by "
            "a password, or an archive to unpack first. Save the table again as xlsx or CSV."
        ) from None

    tables = [name for name, rows in sheets.items() if _holds_numbers(rows)]
    if len(tables) > 1:
        raise InputError(
            f"The workbook has {len(tables)} sheets of data: {listed(map(quoted, tables), 10)}. "
            f"Choose one with {flag('sheet', tables[0])}."
        )
    chosen = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]))
    if len(book.sheet_names) > 1:
        notes.append(f"Read the sheet {quoted(chosen)}.")
    return _grid(sheets[chosen], options, notes)


def _check_size(data: bytes) -> None:
    """The reader allocates a sheet's whole rectangle, so look at its declared extent first."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            with archive.open(name) as sheet:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if extent:
                width = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[1])))
                # Formatting alone can stretch the extent to the last row, hence the wider limit.
                limits.check_shape(int(extent[2]), width, 4 * limits.MAX_FILE_CELLS)


def _named_sheet(names: list[str], wanted: str | int) -> str:
    for name in names:
        if name_key(name) == name_key(str(wanted)):
            return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(
        f"There is no sheet {quoted(wanted)}. Give {flag('sheet', ...)} one of "
        f"{listed(map(quoted, names), 10)}, or its number from 1."
    )


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value)


def _holds_numbers(rows: list[list[Any]]) -> bool:
    numeric = [any(content(_cell(v)) == Content.NUMBER for v in row[:50]) for row in rows[:200]]
    return sum(numeric) >= limits.MIN_ROWS


def _grid(rows: list[list[Any]], options: ReaderOptions, notes: list[str]) -> Grid:
    limits.check_shape(len(rows), len(rows[0]) if rows else 0, limits.MAX_FILE_CELLS)
    grid, comments = Grid([], [], line_word="sheet row"), []
    for number, row in enumerate(rows, 1):
        cells = [_cell(value) for value in row]
        filled = [cell for cell in cells if not isinstance(cell, str) or cell.strip()]
        if len(filled) == 1 and str(filled[0]).startswith("# ") and number != options.header:
            comments.append(number)
        elif filled and not options.skips(number):
            grid.rows.append(cells)
            grid.lines.append(number)
    # A table need not start in column A.
    used = [j for j, column in enumerate(zip(*grid.rows, strict=True)) if set(column) != {""}]
    if used:
        grid.rows = [row[used[0] : used[-1] + 1] for row in grid.rows]
    if comments:
        notes.append(f"Skipped {counted(len(comments), 'comment row')}: {listed(comments)}.")
    return grid
