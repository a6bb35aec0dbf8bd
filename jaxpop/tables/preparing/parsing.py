"""From columns of cells to numbers, with one decimal mark for the whole table."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxpop.messages import flag, quoted
from jaxpop.tables.reading.cells import is_missing, parse_number, plain, split_unit
from jaxpop.tables.reading.grid import Body
from jaxpop.tables.reading.options import ReaderOptions

_CURE = f"Set {flag('decimal', 'point')} or {flag('decimal', 'comma')}."
_GAPS = frozenset({"", " ", "NA"})


@dataclass
class Parsed:
    """A column's numbers. They are NaN where a cell is missing or is a word."""

    values: np.ndarray
    words: np.ndarray
    unit: str = ""
    # Why the numbers cannot be trusted. It is raised only if the column is used.
    problem: str | None = None
    # A cell such as 1,234 that was read as thousands.
    thousands: str | None = None


@dataclass
class _Readings:
    """A column read with each decimal mark."""

    values: dict[str, np.ndarray]
    missing: np.ndarray
    unit: str = ""
    # For each mark, a cell that no other mark can read; and a cell that the two read differently.
    proof: dict[str, str] = field(default_factory=dict)
    doubt: str | None = None
    proving_cells: int = 0
    doubtful_cells: int = 0
    # A cell such as 1,204,310 or 1,204.5, which shows this very column's thousands mark.
    grouped: bool = False


def parse_columns(body: Body, options: ReaderOptions, notes: list[str]) -> list[Parsed]:
    readings = [_read(cells, options.missing, options.decimal) for cells in body.columns]
    proof = {mark: cell for column in readings for mark, cell in column.proof.items()}
    decimal = options.decimal or (next(iter(proof)) if len(proof) == 1 else None)
    markers = [parse_number(marker, ".") for marker in options.missing]
    missing_values = [marker for marker in markers if marker is not None]

    proving_cells = sum(column.proving_cells for column in readings)
    parsed, used_comma = [], False
    for column in readings:
        mark, problem = (decimal, None) if decimal else _column_mark(column, proof, body.delimiter)
        thousands = None
        if column.doubt and mark not in column.doubt and not options.decimal:
            thousands = column.doubt
            if not _thousands_are_plausible(column, mark, proving_cells, body.delimiter):
                problem = problem or _doubt(column.doubt)
        used_comma |= mark == "," and bool(column.proof or column.doubt)
        values = column.values[mark]
        words = np.isnan(values) & ~column.missing
        if missing_values:
            values = np.where(np.isin(values, missing_values), np.nan, values)
        parsed.append(Parsed(values, words, column.unit, problem, thousands))
    if used_comma:
        notes.append("Read numbers with a decimal comma.")
    return parsed


def _column_mark(
    column: _Readings, proof: dict[str, str], delimiter: str | None
) -> tuple[str, str | None]:
    """A column's mark where the table proves none, or both."""
    if len(proof) == 2 and ("," in column.proof or (column.doubt and not column.proof)):
        example = column.proof.get(",", proof[","])
        return max(column.values, key=lambda mark: (~np.isnan(column.values[mark])).sum()), (
            f"The table has both decimal points ({quoted(proof['.'])}) and decimal commas "
            f"({quoted(example)}). Write them one way. If one kind is not numbers: {_CURE}"
        )
    if column.proof or not column.doubt:
        return ".", None
    # Semicolons separate cells where the comma is the decimal mark.
    customary = "," if delimiter == ";" else "."
    return customary, None if customary in column.doubt else _doubt(column.doubt)


def _doubt(cell: str) -> str:
    return f"{quoted(cell)} may have a decimal mark or a thousands mark. {_CURE}"


def _thousands_are_plausible(
    column: _Readings, mark: str, proving_cells: int, delimiter: str | None
) -> bool:
    """A mistyped 1,5 or a list such as 1,2 must not turn a column of 1.234 into 1234."""
    if column.grouped:
        return True
    customary = (mark == ",") == (delimiter == ";")
    support = proving_cells if customary else column.proving_cells
    return support >= max(2, column.doubtful_cells / 5)


def _read(cells: np.ndarray, markers: tuple[str, ...], decimal: str | None) -> _Readings:
    if cells.dtype != object:
        return _Readings({".": cells, ",": cells}, np.isnan(cells))
    return (None if decimal == "," else _read_plain(cells)) or _read_each(cells, markers)


def _read_plain(cells: np.ndarray) -> _Readings | None:
    """The fast path: Python can read every cell, and an early one proves the decimal point."""
    try:
        joined = "".join(cells)
        # float() would take the ID 12_3 for 123.
        if "_" in joined or not joined.isascii():
            return None
        values = np.array([math.nan if cell in _GAPS else float(cell) for cell in cells])
    except (TypeError, ValueError):
        return None
    missing = np.isnan(values)
    if "." not in joined:
        return _Readings({".": values, ",": values}, missing)
    for cell in cells[:200]:
        if "." in cell and parse_number(cell.strip(), ",") is None:
            proof = {".": cell.strip()}
            return _Readings({".": values}, missing, proof=proof, proving_cells=joined.count("."))
    return None


def _read_each(cells: np.ndarray, markers: tuple[str, ...]) -> _Readings:
    point, comma = np.full((2, len(cells)), math.nan)
    column = _Readings({".": point, ",": comma}, np.zeros(len(cells), bool))
    quantities: dict[str, list[tuple[int, str]]] = {}

    def read(row: int, text: str) -> bool:
        by_point, by_comma = parse_number(text, "."), parse_number(text, ",")
        if by_point is None and by_comma is None:
            return False
        if by_point is None or by_comma is None:
            column.proof.setdefault("," if by_point is None else ".", text)
            column.proving_cells += 1
            column.grouped |= ("." if by_point is None else ",") in text
        elif by_point != by_comma:
            column.doubt = column.doubt or text
            column.doubtful_cells += 1
        point[row] = math.nan if by_point is None else by_point
        comma[row] = math.nan if by_comma is None else by_comma
        return True

    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            point[row] = comma[row] = cell
            column.missing[row] = math.isnan(cell)
        elif (text := plain(cell)) in markers or is_missing(text):
            column.missing[row] = True
        elif not read(row, text) and (quantity := split_unit(text)):
            quantities.setdefault(quantity[1], []).append((row, quantity[0]))

    present = len(cells) - column.missing.sum()
    if 2 * sum(map(len, quantities.values())) > present:
        # Cells in any other unit stay words, and so are reported.
        column.unit = max(quantities, key=lambda unit: len(quantities[unit]))
        for row, text in quantities[column.unit]:
            read(row, text)
    elif 2 * (~np.isnan(point) | ~np.isnan(comma)).sum() < present:
        # The odd number in a column of text says nothing of the table's decimal mark.
        column.proof, column.doubt, column.proving_cells = {}, None, 0
    return column
