"""Whether a column of numbers is an ID, a counter or a date, and not a measurement."""

import re

import numpy as np

_THINGS = (
    "sample|subject|patient|participant|respondent|specimen|individual|customer|student|person|"
    "animal|gene|probe|record|case|row|obs|observation|serial|item|run|trial"
)
_ID_NAME = re.compile(
    rf"(.* )?(id|uid|uuid|identifier)( \d+)?|id .*|({_THINGS})(id| ?(number|num|no|nr|#|code))"
    r"|row ?names?|(zip|post|postal) ?code|zip|fips|barcode"
)
_THING_NAME = re.compile(_THINGS)
# These name measurements too (NO, a refractive index), so the values must look the part.
_COUNTER_NAME = re.compile(r"index|idx|no|nr|num|number|#|key|code|seq")
_LABEL_NAME = re.compile(r"(.* )?(name|label|symbol)s?|country|state|city|region|variable|feature")
_DATE_NAME = re.compile(r"(.* )?(date|datum|fecha|datetime|timestamp|dob)( .*)?")
_TIME_NAME = re.compile(r"(.* )?(year|yr|jahr|age|month|week|day|hour|time)s?( .*)?")


def _words(name: str) -> str:
    """The name in lower-case words: PatientID, patient_id and Patient.ID are all "patient id"."""
    return " ".join(re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(_words(name)) is not None


def names_rows(name: str) -> bool:
    """Whether this is what people call a column of row labels."""
    words = _words(name)
    return any(pattern.fullmatch(words) for pattern in (_ID_NAME, _THING_NAME, _LABEL_NAME))


def is_index_name(name: str) -> bool:
    """What pandas, R and polars call a column that had no name."""
    return re.fullmatch(r"|Unnamed: 0(\.\d+)?|\.\.\.1|__index_level_0__", name) is not None


def is_numeric_date(name: str, values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    if low >= 19_000_101 and high <= 21_001_231 and (values % 1 == 0).all():
        month, day = values // 100 % 100, values % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
            return True
    # Spreadsheets count days from 1900, and Unix seconds from 1970. A laying date of 123 is data.
    return low > 10_000 and _DATE_NAME.fullmatch(_words(name)) is not None


def why_identifier(name: str, values: np.ndarray, cells: np.ndarray) -> str | None:
    """Why these whole numbers are no measurement, if they are not. None of them is missing."""
    if is_id_name(name):
        return "an ID"
    words, rows, steps = _words(name), len(values), np.diff(values)
    distinct = len(np.unique(values)) == rows
    by_one = float((steps == 1).mean()) if rows > 1 else 0.0
    if _THING_NAME.fullmatch(words) and (
        distinct or (np.isin(steps, (0, 1)).all() and rows > 9 and np.ptp(values) > 4)
    ):
        return "an ID"
    if _COUNTER_NAME.fullmatch(words) and distinct and (by_one >= 0.5 or values.min() > 99_999):
        return "a row counter" if by_one >= 0.5 else "an ID"
    if rows < 5:
        return None
    if distinct and values.min() in (0, 1) and np.ptp(values) == rows - 1:
        # A few small measurements can be a permutation by chance.
        return "a row counter" if by_one == 1 or rows >= 12 else None
    if distinct and _is_zero_padded(cells):
        return "an ID"
    if _TIME_NAME.fullmatch(words) or (values.min() >= 1800 and values.max() <= 2100):
        return None
    # Counters that start at 1001, lost rows or start again. Heights of 58, 59, ..., 72 are data.
    from_round_number = by_one == 1 and values[0] >= 100 and values[0] % 100 <= 1
    restarts = rows >= 15 and by_one >= 0.75 and (values[1:][steps != 1] == 1).all()
    restarts &= values[0] == 1 and values.max() >= 10
    long_run = rows >= 30 and by_one >= (0.7 if distinct and values.min() <= 3 else 0.9)
    long_run &= values.min() <= 3 or rows >= 100
    return "a row counter" if from_round_number or restarts or long_run else None


def _is_zero_padded(cells: np.ndarray) -> bool:
    texts = [cell.strip() for cell in cells[:200] if isinstance(cell, str)]
    padded = any(re.fullmatch(r"0\d{3,}", text) for text in texts)
    return padded and len(set(map(len, texts))) == 1
