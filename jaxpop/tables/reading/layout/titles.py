"""The first rows of a grid, and which of them are titles."""

import re

import numpy as np

from jaxpop.tables.reading.cells import Cell, Content, content, label
from jaxpop.tables.reading.grid import Grid

_FIRST_ROWS = 200
_SAMPLED_COLUMNS = 60
_CAPTION = re.compile(r"(table|figure|experiment|results?|data|dataset|sheet)\W* S?\d+\b", re.I)
_KEY_AND_VALUE = re.compile(r"[^\W\d][\w ]*:( |$)")


class FirstRows:
    """The first rows of a grid, seen through the columns that hold numbers further down."""

    def __init__(self, grid: Grid, transpose: bool) -> None:
        self.grid = grid
        self.rows = grid.rows[:_FIRST_ROWS]
        lower = grid.rows[len(grid.rows) // 2 :]
        lower = lower[:: max(1, len(lower) // 50)] if len(grid.rows) > 8 else grid.rows[1:]
        lower = grid.rows[:50] if transpose or not lower else lower
        self.width = int(np.median([len(row) for row in lower]) + 0.5)
        self.sampled = np.unique(np.linspace(0, self.width - 1, _SAMPLED_COLUMNS).astype(int))

        below = self._contents(lower)
        numbers, quantities, words = (
            (below == kind).sum(0) for kind in (Content.NUMBER, Content.QUANTITY, Content.WORD)
        )
        self.numeric = (numbers + quantities > 0) & (transpose | (numbers + quantities >= words))
        self.textual = ~self.numeric & (words > 0)
        self.contents = self._contents(self.rows)
        # "24 h" is a number in a column of such cells, and a name above plain numbers.
        as_number = np.where(quantities > numbers, Content.NUMBER, Content.WORD)
        self.contents = np.where(self.contents == Content.QUANTITY, as_number, self.contents)
        self.numbers = (self.contents[:, self.numeric] == Content.NUMBER).sum(1)
        self.words = (self.contents[:, self.numeric] == Content.WORD).sum(1)
        self.filled = (self.contents != Content.BLANK).sum(1)
        self.used_columns = int((below != Content.BLANK).any(0).sum())

    def _contents(self, rows: list[list[Cell]]) -> np.ndarray:
        return np.array([[content(cell) for cell in self.cells(row)] for row in rows])

    def cells(self, row: list[Cell]) -> list[Cell]:
        return [row[j] if j < len(row) else "" for j in self.sampled]

    def words_over_numbers(self, row: int) -> list[str]:
        chosen = self.numeric & (self.contents[row] == Content.WORD)
        return [
            label(cell) for cell, c in zip(self.cells(self.rows[row]), chosen, strict=True) if c
        ]

    def labels(self, row: int) -> list[str]:
        return [text for cell in self.rows[row] if (text := label(cell))]

    def gap_below(self, row: int) -> bool:
        lines = self.grid.lines
        return row + 1 < len(lines) and lines[row + 1] > lines[row] + 1


def rows_below_titles(head: FirstRows) -> list[int]:
    """The top rows that may be a header or data."""
    return [row for row in range(_title_rows(head), len(head.rows)) if not _is_sentence(head, row)]


def first_row_below_titles(head: FirstRows) -> int:
    """Where the data begin in a table without a header."""

    def is_title(row: int) -> bool:
        if head.used_columns == 1:
            return head.words[row] > 0 and head.gap_below(row)
        lone = len(head.labels(row)) == 1 or (head.gap_below(row) and head.filled[row] < head.width)
        return head.numbers[row] == 0 and lone

    return next((row for row in rows_below_titles(head) if not is_title(row)), 0)


def _title_rows(head: FirstRows) -> int:
    """How many rows are plainly a title, though their cells might pass for a header or data."""
    if len(head.rows) < 4 or not head.labels(0) or not head.labels(1):
        return 0
    texts = [" ".join(head.labels(row)[:5]) for row in range(min(30, len(head.rows) - 3))]
    above_gap = next((row + 1 for row in range(len(texts)) if head.gap_below(row)), 0)
    if above_gap and all(map(_KEY_AND_VALUE.match, texts[:above_gap])):
        return above_gap
    if _CAPTION.match(texts[0]) and not _CAPTION.match(" ".join(head.labels(1)[:5])):
        return int(len(head.labels(0)) <= 2 and head.numbers[0] > 0)
    # Such as "Results, 2020" with an empty line below, where the data have none.
    if above_gap == 1 and not head.gap_below(1) and content(head.labels(0)[0]) == Content.WORD:
        short = len(head.labels(0)) == 2 and content(head.labels(0)[1]) == Content.NUMBER
        return int(short or abs(len(head.rows[0]) - head.width) > 1)
    return 0


def _is_sentence(head: FirstRows, row: int) -> bool:
    """A line that a whitespace delimiter has cut into too many cells, or too few."""
    spaced = (head.grid.delimiter or "").isspace() and head.grid.delimiter != "\t"
    misfit = len(head.rows[row]) not in (head.width, head.width - 1)
    worded = sum(content(cell) == Content.WORD for cell in head.rows[row][:_SAMPLED_COLUMNS])
    return spaced and misfit and worded > head.textual.sum() and head.words[row] > 0
