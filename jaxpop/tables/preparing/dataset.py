"""A source as typed columns, and the checks that every reader of them shares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import counted, flag, listed, quoted, warning
from jaxpop.tables import limits
from jaxpop.tables.name_meanings import is_id_name
from jaxpop.tables.names import NameFinder, Names
from jaxpop.tables.preparing.columns import Column, Kind, typed_columns
from jaxpop.tables.preparing.non_measurements import AN_ID, ROW_NAMES
from jaxpop.tables.preparing.transposing import transposed
from jaxpop.tables.reading.cells import is_number, label
from jaxpop.tables.reading.grid import Body
from jaxpop.tables.reading.options import reader_options
from jaxpop.tables.reading.sources import read_body


@dataclass
class Dataset:
    body: Body
    columns: list[Column]
    notes: list[str]
    id_column: Column | None = None

    @cached_property
    def finder(self) -> NameFinder:
        return NameFinder([column.name for column in self.columns])

    def named(self, wanted: Names | None, keyword: str) -> list[Column]:
        return [self.columns[position] for position in self.finder.several(wanted, keyword)]

    def numbers(self, column: Column, other_cure: str = "") -> np.ndarray:
        """The column's values, NaN where missing. A stray word or an infinite value is an error."""
        name, parsed = quoted(column.name), column.parsed
        if parsed.problem:
            raise InputError(f"Column {name}: {parsed.problem}")
        if parsed.words.any():
            raise self._stray_words(column, other_cure)
        if len(infinite := np.flatnonzero(np.isinf(parsed.values))):
            raise InputError(
                f"Column {name} has {counted(len(infinite), 'infinite value')}, first at "
                f"{self.body.place(infinite[0])}. Correct the data, or treat them as missing with "
                f"--missing={parsed.values[infinite[0]]} (missing=...) and {flag('drop_missing')}."
            )
        if parsed.thousands:
            self.notes.append(f"Read {quoted(parsed.thousands)} in column {name} as thousands.")
        if parsed.unit:
            self.notes.append(f"Read column {name} without its unit, {parsed.unit}.")
        return parsed.values

    def _stray_words(self, column: Column, other_cure: str) -> InputError:
        rows = np.flatnonzero(column.parsed.words)
        word, place = label(column.cells[rows[0]]), self.body.place(rows[0])
        if not column.holds_numbers and column.kind != Kind.CENSORED:
            return InputError(
                f"Column {quoted(column.name)} is not numeric: {place} holds {quoted(word)}. "
                "Choose a column of numbers."
            )
        more = f", and {counted(len(rows) - 1, 'more cell')} like it" if len(rows) > 1 else ""
        message = (
            f"Column {quoted(column.name)} holds numbers, but {place} has {quoted(word)}{more}. "
            f"Correct it; or treat it as missing with {flag('missing', word[:50])} and "
            f"{flag('drop_missing')}; or {other_cure}leave the column out with "
            f"{flag('exclude', ...)}."
        )
        if self.body.lines and rows[0] < 10:
            line = self.body.lines[rows[0]]
            message += (
                f" If that line holds the column names, use {flag('header', line)}; "
                f"if it is not data, {flag('skip_lines', line)}."
            )
        elif self.body.lines and rows[0] >= self.body.rows - 10:
            line = self.body.lines[rows[0]]
            message += f" If that line is not data, use {flag('skip_lines', line)}."
        return InputError(message)

    def complete_rows(self, missing: dict[str, np.ndarray], drop_missing: bool) -> np.ndarray:
        """The positions of the rows to keep, given each used column's mask of missing cells."""
        gaps = {name: mask for name, mask in missing.items() if mask.any()}
        if not gaps:
            return np.arange(self.body.rows)
        incomplete = np.logical_or.reduce(list(gaps.values()))
        worst = sorted(gaps, key=lambda name: -gaps[name].sum())
        counts = listed(f"{gaps[name].sum():,} in {quoted(name)}" for name in worst)
        first = int(incomplete.argmax())
        share = f"{incomplete.sum():,} of {self.body.rows:,} rows"
        if not drop_missing:
            name = next(name for name, mask in gaps.items() if mask[first])
            total = counted(sum(int(mask.sum()) for mask in gaps.values()), "missing value")
            raise InputError(
                f"The table has {total} (empty, NA or NaN) in {share}: {counts}. The first is at "
                f"{self.body.place(first)}, column {quoted(name)}. Drop those rows with "
                f"{flag('drop_missing')}, or choose other columns with {flag('columns', ...)}."
            )
        if (~incomplete).sum() < limits.MIN_ROWS:
            raise InputError(
                f"Too few rows are left after dropping the {share} with missing values "
                f"({counts}). Leave out the emptiest columns with {flag('exclude', ...)}."
            )
        self.notes.append(f"Dropped {share} for missing values ({counts}).")
        return np.flatnonzero(~incomplete)

    def require_rows(self) -> None:
        if self.body.rows < limits.MIN_ROWS:
            wide = len(self.columns) >= limits.MIN_ROWS
            hint = f" If each column is an observation, use {flag('transpose')}." if wide else ""
            raise InputError(
                f"Too few rows: the table has {self.body.rows}, and at least {limits.MIN_ROWS} "
                f"are needed.{hint}"
            )

    def row_ids(self, rows: np.ndarray, used: set[str]) -> tuple[str, ...]:
        column = self.id_column
        if column is None and (self.body.index is None or self.body.index_is_default):
            column = self._likeliest_id_column(used)
        if column is not None:
            ids = [label(cell) for cell in column.cells[rows]]
            repeats = " Some of them repeat." if len(set(ids)) < len(ids) else ""
            self.notes.append(f"Row IDs come from column {quoted(column.name)}.{repeats}")
            return tuple(text or f"row {row + 1}" for text, row in zip(ids, rows, strict=True))
        index = self.body.index
        return tuple(index[row] if index else str(row + 1) for row in rows)

    def _likeliest_id_column(self, used: set[str]) -> Column | None:
        rows = self.body.rows

        def merit(column: Column) -> tuple[bool, bool, bool]:
            named = is_id_name(column.name) or column.why == ROW_NAMES
            counts_rows = column.holds_numbers and column.why != AN_ID
            return not counts_rows, named, column.distinct_labels == rows

        candidates = [
            column
            for column in self.columns
            if column.kind in (Kind.ID, Kind.TEXT) and column.name not in used
            if column.distinct_labels > (rows / 2 if column.kind == Kind.ID else 0.95 * rows)
        ]
        return max(candidates, key=merit, default=None)

    def warn_left_out(self, columns: list[Column]) -> None:
        """Say that leaving these out was a guess: once for each reason."""
        for why in dict.fromkeys(column.why for column in columns):
            alike = [column for column in columns if column.why == why]
            cure = f"If it is a measurement, name it with the others in {flag('columns', ...)}."
            if not alike[0].holds_numbers:
                words = alike[0].labels[alike[0].parsed.words]
                word = next((text for text in words if not is_number(text)), words[0])
                cure = f"To use its numbers, put a value in place of {quoted(word)}."
            names = listed(quoted(column.name) for column in alike)
            self.notes.append(
                warning(
                    f"Left out {names} as {why}. {cure} If it is rightly left out, say so with "
                    f"{flag('exclude', alike[0].name)}."
                )
            )

    def left_out(self, used: set[str], why: dict[str, str], chosen: bool) -> dict[str, str]:
        """Every column that is not used, with the reason. `chosen`: the user named the others."""
        reasons = dict(self.body.left_out)
        for column in self.columns:
            if column.name in used or (column.unnamed and column.kind == Kind.EMPTY):
                continue
            reason = AN_ID if column is self.id_column else why.get(column.name, column.why)
            reasons[column.name] = reason or ("not chosen" if chosen else "excluded")
        return reasons


def open_dataset(
    source: Any, *, transpose: bool = False, id_column: str | int | None = None, **reader: Any
) -> Dataset:
    options, notes = reader_options(**reader), list[str]()
    body = read_body(source, options, transpose, notes)
    if body.rows == 0:
        raise InputError("Too few rows: the table is empty.")
    if transpose:
        body = transposed(body, options, id_column)
        notes.append("Transposed the table: each of its columns is now a row.")
    dataset = Dataset(body, typed_columns(body, options, notes), notes)
    if id_column is not None and not transpose:
        dataset.id_column = dataset.columns[dataset.finder.one(id_column, "id_column")]
    return dataset
