"""The two stages between a source and its typed columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxpop.messages import listed
from jaxpop.tables.reading.cells import Cell


@dataclass
class Grid:
    """The filled rows of a text file or a sheet, before it is known which are data."""

    rows: list[list[Cell]]
    lines: list[int]
    line_word: str = "line"
    delimiter: str | None = None
    # The comments near the top by line, split into cells: numpy.savetxt puts names in one.
    comments: dict[int, list[Cell]] = field(default_factory=dict)

    def where(self, rows: Sequence[int]) -> str:
        plural = "s" if len(rows) > 1 else ""
        return f"{self.line_word}{plural} {listed(self.lines[row] for row in rows)}"


@dataclass
class Body:
    """Columns of cells of one length. Each is an array of floats, or of objects that are cells."""

    columns: list[np.ndarray]
    # None where the source has no header; "" for a column that the header leaves unnamed.
    names: list[str] | None
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    # Row labels that stand outside the columns: a frame's index, a transposed file's header.
    index: list[str] | None = None
    index_is_default: bool = False
    # Columns whose type the source declares to be "category" or "date".
    declared: dict[int, str] = field(default_factory=dict)
    delimiter: str | None = None
    lines: list[int] | None = None
    # A numeric array is taken as it is: every column is meant.
    is_matrix: bool = False
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.columns[0]) if self.columns else 0
