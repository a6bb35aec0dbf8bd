"""Whether a column of numbers is an ID, a counter or a date, and not a measurement."""

import re
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxpop.tables.name_meanings import (
    COUNTER,
    DATE,
    EVENT,
    REFERENCE,
    THING,
    TIME,
    is_id_name,
    suggests,
)

DATES, AN_ID, ROW_COUNTER, ROW_NAMES = "dates or times", "an ID", "a row counter", "row names"
# Spreadsheets count days from 1900. These are 1 January of 1980 and of 2040.
SERIAL_DATES = 29_221, 51_136
# Sums of money have nine or ten digits too.
_LEAST_ID_DIGITS, _LEAST_IF_NAMED = 12, 5


class Evidence(Enum):
    """What a judgement rests on."""

    NAME = auto()  # the name says so, or the form leaves no doubt
    HINT = auto()  # the name and the values both suggest it
    VALUES = auto()  # the values alone, which a measurement could have


class Judgement(NamedTuple):
    why: str
    evidence: Evidence = Evidence.NAME
    # Whether no reader would doubt it, were the column of no use in predicting anything.
    plain: bool = True


def judge_numbers(
    name: str, values: np.ndarray, cells: np.ndarray, left_by_r: bool
) -> Judgement | None:
    """Why these finite numbers are no measurement, if they are not."""
    if date := _date(name, values):
        return date
    if (values != np.round(values)).any():
        return None
    if is_id_name(name):
        return Judgement(AN_ID)
    rows, steps = len(values), np.diff(values)
    distinct = len(np.unique(values)) == rows
    by_one = float((steps == 1).mean()) if rows > 1 else 0.0
    if left_by_r and distinct and values.min() >= 1 and rows >= 5:
        return Judgement(ROW_NAMES, Evidence.HINT, plain=by_one == 1 and values[0] == 1)
    if suggests(name, THING) and (
        distinct or (np.isin(steps, (0, 1)).all() and rows > 9 and np.ptp(values) > 4)
    ):
        return Judgement(AN_ID, Evidence.HINT)
    if suggests(name, COUNTER) and distinct and (by_one >= 0.5 or values.min() > 99_999):
        return Judgement(ROW_COUNTER if by_one >= 0.5 else AN_ID, Evidence.HINT)
    if rows < 5:
        return None
    if distinct and _is_zero_padded(cells):
        return Judgement(AN_ID)
    if _counts_rows(name, values, distinct, by_one):
        plain = by_one == 1 and values[0] % 100 <= 1 and not suggests(name, TIME)
        return Judgement(ROW_COUNTER, Evidence.VALUES, plain)
    digits = _LEAST_IF_NAMED if suggests(name, REFERENCE) else _LEAST_ID_DIGITS
    if looks_like_codes(values, digits) and not _has_marks(cells):
        return Judgement(AN_ID, Evidence.HINT, plain=False)
    return None


def looks_like_codes(values: np.ndarray, least_digits: int) -> bool:
    """Whole numbers of one length, which are not rounded as large quantities often are."""
    if values.min() < 1 or (values % 1 != 0).any():
        return False
    digits = np.floor(np.log10(values)) + 1
    # Numbers drawn from a whole range of ten digits have nine a tenth of the time.
    longest = digits.max()
    alike = (digits == longest).mean() >= (1 if longest < 9 else 0.8)
    return bool(longest >= least_digits and alike and (values % 10 == 0).mean() < 0.7)


def _date(name: str, values: np.ndarray) -> Judgement | None:
    low, high = values.min(), values.max()
    if low >= 19_000_101 and high <= 21_001_231 and (values % 1 == 0).all():
        month, day = values // 100 % 100, values % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
            return Judgement(DATES)
    # Unix counts seconds from 1970. A laying date of 123 is data.
    if low > 10_000 and suggests(name, DATE):
        return Judgement(DATES)
    if SERIAL_DATES[0] <= low and high <= SERIAL_DATES[1] and suggests(name, EVENT):
        return Judgement(DATES, Evidence.HINT, plain=False)
    return None


def _counts_rows(name: str, values: np.ndarray, distinct: bool, by_one: float) -> bool:
    rows = len(values)
    if distinct and values.min() in (0, 1) and np.ptp(values) == rows - 1:
        # A few small measurements can be a permutation by chance.
        return by_one == 1 or rows >= 12
    if suggests(name, TIME) or (values.min() >= 1800 and values.max() <= 2100):
        return False
    # Counters that start at 1001, lost rows or start again. Heights of 58, 59, ..., 72 are data.
    from_round_number = by_one == 1 and values[0] >= 100 and values[0] % 100 <= 1
    restarts = rows >= 15 and by_one >= 0.75 and (values[1:][np.diff(values) != 1] == 1).all()
    restarts &= values[0] == 1 and values.max() >= 10
    long_run = rows >= 30 and by_one >= (0.7 if distinct and values.min() <= 3 else 0.9)
    long_run &= values.min() <= 3 or rows >= 100
    return bool(from_round_number or restarts or long_run)


def _texts(cells: np.ndarray) -> list[str]:
    return [cell.strip() for cell in cells[:200] if isinstance(cell, str)]


def _is_zero_padded(cells: np.ndarray) -> bool:
    texts = _texts(cells)
    padded = any(re.fullmatch(r"0\d{3,}", text) for text in texts)
    return padded and len(set(map(len, texts))) == 1


def _has_marks(cells: np.ndarray) -> bool:
    """Nobody writes an ID with thousands marks or a unit."""
    return any(re.search(r"\d[,.'’]\d{3}|[$€£¥]", text) for text in _texts(cells))
