"""Typed columns: which hold measurements, and why the others do not."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from jaxpop.tables.name_meanings import is_id_name, is_index_name, leftover_r_columns
from jaxpop.tables.names import distinct_names
from jaxpop.tables.preparing.non_measurements import (
    AN_ID,
    DATES,
    ROW_NAMES,
    Evidence,
    Judgement,
    judge_numbers,
)
from jaxpop.tables.preparing.parsing import Parsed, parse_columns
from jaxpop.tables.reading.cells import (
    MISSING_LABELS,
    SPREADSHEET_ERROR,
    is_number,
    label,
    plain,
    rough_value,
)
from jaxpop.tables.reading.grid import Body
from jaxpop.tables.reading.options import ReaderOptions

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d{4}-(0\d|1[0-2])"
    rf"|\d\d?[- ]?{_MONTH}([- ,]*\d{{2,4}})?|{_MONTH}[- ]\d\d?,? \d{{4}}|{_MONTH}[- ]\d{{4}})"
    r"([T ,]+\d\d?:.*)?|\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?",
    re.I,
)
_BEYOND_LIMIT = re.compile(
    r"([<>≤≥]=?|below|above|under)? ?(the )?(l?lo[dqr]|uloq|[mi]?dl|rl|detection( limit)?)"
    r"|b[dq]l|blo?q|n\.?d\.?|not detected|non-?detects?|undetect(ed|able)|undetermined|trace",
    re.I,
)
_BOUND = re.compile(r"[<>≤≥]=? ?[-\d.,]+")


class Kind(Enum):
    NUMBER = auto()
    TEXT = auto()
    DATE = auto()
    ID = auto()
    EMPTY = auto()
    CENSORED = auto()


@dataclass
class Column:
    name: str
    cells: np.ndarray
    parsed: Parsed
    missing_markers: tuple[str, ...]
    unnamed: bool
    kind: Kind = Kind.NUMBER
    why: str = ""
    evidence: Evidence = Evidence.NAME
    # False if leaving the column out is a guess, of which the user must be warned.
    plain: bool = True

    @cached_property
    def labels(self) -> np.ndarray:
        """The cells as text, with "" for a missing one."""
        texts = [label(cell) for cell in self.cells]
        missing = {
            text
            for text in set(texts)
            if (text.lower() in MISSING_LABELS and text not in ("Na", "Nat", "Nan"))
            or plain(text) in self.missing_markers
            or SPREADSHEET_ERROR.fullmatch(text)
        }
        return np.array(["" if text in missing else text for text in texts], dtype=object)

    @cached_property
    def distinct_labels(self) -> int:
        return len(set(self.labels) - {""})

    @property
    def holds_numbers(self) -> bool:
        """Whether numbers are the rule and words the exception."""
        values, words = self.parsed.values, self.parsed.words
        numbers = values[~np.isnan(values)]
        if not words.any() or not len(numbers):
            return len(numbers) > 0
        if len(numbers) > words.sum() or self.parsed.unit:
            return True
        # Measurements may be outnumbered by one marker, such as <0.1 or ND.
        return len(np.unique(numbers)) > max(2, len(set(self.cells[words])))


def typed_columns(body: Body, options: ReaderOptions, notes: list[str]) -> list[Column]:
    given = body.names or [""] * len(body.columns)
    names = distinct_names(given)
    renamed = [new for old, new in zip(given, names, strict=True) if old and old != new]
    if renamed:
        notes.append(f"Repeated column names were numbered, as in {renamed[0]!r}.")
    columns, left_by_r = [], leftover_r_columns(given)
    for position, parsed in enumerate(parse_columns(body, options, notes)):
        unnamed = not given[position]
        column = Column(names[position], body.columns[position], parsed, options.missing, unnamed)
        if not body.is_matrix:
            is_index = body.names is not None and is_index_name(given[position])
            is_index &= position == 0 or not unnamed
            is_index &= len(names) > 1
            declared = body.declared.get(position)
            column.kind, judgement = _judge(column, declared, is_index, position in left_by_r)
            column.why, column.evidence, column.plain = judgement
            if column.why == ROW_NAMES and unnamed and "(row names)" not in names:
                column.name = "(row names)"
        columns.append(column)
    return columns


def _judge(
    column: Column, declared: str | None, is_index: bool, left_by_r: bool
) -> tuple[Kind, Judgement]:
    present = ~np.isnan(column.parsed.values)
    if declared == "date":
        return Kind.DATE, Judgement(DATES)
    if not present.any() and not column.parsed.words.any():
        return Kind.EMPTY, Judgement("empty")
    if is_index and (column.holds_numbers or 2 * column.distinct_labels > len(present)):
        return Kind.ID, Judgement(ROW_NAMES)
    values = column.parsed.values[present]
    if declared == "category" or not column.holds_numbers:
        return _judge_text(column, declared is not None)
    if not np.isfinite(values).all():
        return Kind.NUMBER, Judgement("")
    if judgement := judge_numbers(column.name, values, column.cells, left_by_r):
        return Kind.DATE if judgement.why == DATES else Kind.ID, judgement
    return Kind.NUMBER, Judgement("")


def _judge_text(column: Column, declared: bool) -> tuple[Kind, Judgement]:
    texts = [text for text in column.labels[:500] if text]
    if 2 * sum(_DATE.fullmatch(text) is not None for text in texts) > len(texts):
        return Kind.DATE, Judgement(DATES)
    if is_id_name(column.name):
        return Kind.ID, Judgement(AN_ID)
    # By either decimal mark, since a column of text has no say in the table's.
    numbers = {text: rough_value(text) for text in set(column.labels) if is_number(text)}
    if declared or not numbers:
        return Kind.TEXT, Judgement("categories" if declared else "text")
    fractions = sum(numbers.get(text, 0) % 1 > 0 for text in column.labels)
    words = set(column.labels[column.parsed.words]) - numbers.keys()
    # 0, 1, 2 and >2 are categories, but 0.8, 1.4 and <0.5 are measurements.
    if words and all(
        _BEYOND_LIMIT.fullmatch(w) or (fractions and _BOUND.fullmatch(w)) for w in words
    ):
        return Kind.CENSORED, Judgement("mostly beyond a detection limit", plain=False)
    return Kind.TEXT, Judgement("text", plain=10 * fractions < len(column.cells))
