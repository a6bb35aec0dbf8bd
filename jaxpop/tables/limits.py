"""Limits on size. docs/how-to/tables.md states them."""

from jaxpop.errors import InputError

MIN_ROWS = 3
MAX_FILE_BYTES = 500_000_000
# A cell of a text file or a workbook is a Python object until it is parsed; an array's is not.
MAX_FILE_CELLS = 25_000_000
MAX_ARRAY_CELLS = 250_000_000
MAX_COLUMNS = 200_000
COMFORTABLE_FITTED_COLUMNS = 20
MAX_FITTED_COLUMNS = 40
MAX_UNASKED_LEVELS = 50
MAX_LEVELS = 1_000


def check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"The file holds more than the limit of {MAX_FILE_BYTES // 10**6} MB, once unpacked. "
            "Save only the rows and columns that you need, or save the numbers as .npy."
        )


def check_shape(rows: int, columns: int, max_cells: int) -> None:
    if rows * columns > max_cells or columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {rows:,} rows and {columns:,} columns; the limits are "
            f"{max_cells:,} cells and {MAX_COLUMNS:,} columns. "
            "Keep only the rows and columns that you need."
        )
