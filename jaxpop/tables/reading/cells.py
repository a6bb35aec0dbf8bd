"""What one cell holds. A cell is a str, or a float where the source stores numbers as such."""

import math
import re
import unicodedata
from enum import IntEnum

Cell = str | float

MISSING_LABELS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "?", "."})
# These may be real categories ("none", or "-" beside "+"), but are never numbers.
_MISSING_NUMBERS = MISSING_LABELS | {"none", "missing", "n.a.", "-nan", "-", "--", "–", "—", ".."}
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")

_UNIT = (
    r"%|‰|°[CF]?|[kmμunc]?(?:g|m|l|L|s|M|mol|V|Pa|Hz|W|J)(?:[23]|/\w{1,4})?"
    r"|h|hrs?|min|sec|days?|weeks?|years?|yrs?|lbs?|oz|in|ft|K|pp[mb]|mmHg|bpm|kcal|dB|[$€£¥]"
)
_QUANTITY = re.compile(rf"([-+]?)([$€£¥]?) ?([-+]?[\d.,' ]*\d) ?({_UNIT})?")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}'’ ]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    # Fortran writes its exponent with D, and always with a sign.
    return re.compile(rf"[-+]?(?:{digits}(?:e[-+]?\d+|d[-+]\d+)?|inf|infinity|∞)", re.I | re.A)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans({"d": "e", "D": "e", "∞": "inf"} | dict.fromkeys(",'’ ", "")),
    ",": str.maketrans({"d": "e", "D": "e", "∞": "inf", ",": "."} | dict.fromkeys(".'’ ", "")),
}


class Content(IntEnum):
    BLANK = 0
    MISSING = 1
    NUMBER = 2
    QUANTITY = 3
    WORD = 4


def plain(text: str) -> str:
    """Full-width digits, typographic minus signs and special spaces, in their ASCII forms."""
    if not text.isascii():
        # NFKC would turn the footnote mark of 12² into the digit of 122.
        text = re.sub("(?<=[0-9])([²³¹⁰-⁹₀-₉])", r"^\1", text)
        text = unicodedata.normalize("NFKC", text).replace("\u200b", "")
        text = re.sub(r"[−–](?=[\d.,])", "-", text)
    return text.strip()


def label(cell: Cell) -> str:
    """The cell as a name, an ID or a category."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", " ".join(cell.split()))
    if math.isnan(cell):
        return ""
    return str(int(cell)) if float(cell).is_integer() else repr(float(cell))


def is_missing(text: str) -> bool:
    # Na is sodium.
    marker = text.lower() in _MISSING_NUMBERS and text != "Na"
    return marker or SPREADSHEET_ERROR.fullmatch(text) is not None


def parse_number(text: str, decimal: str) -> float | None:
    if _NUMBERS[decimal].fullmatch(text) is None:
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def split_unit(text: str) -> tuple[str, str] | None:
    """The number and the unit of "39.1 mm", "12%" or "$5"."""
    match = _QUANTITY.fullmatch(text)
    if match and (match[2] or match[4]) and is_number(number := match[1] + match[3]):
        return number, match[2] + (match[4] or "")
    return None


def is_unit(text: str) -> bool:
    return re.fullmatch(rf"{_UNIT}|\(.*\)|\[.*\]", plain(text)) is not None


def content(cell: Cell) -> Content:
    if not isinstance(cell, str):
        return Content.MISSING if math.isnan(cell) else Content.NUMBER
    text = plain(cell)
    if not text:
        return Content.BLANK
    if is_missing(text):
        return Content.MISSING
    if is_number(text):
        return Content.NUMBER
    return Content.QUANTITY if split_unit(text) else Content.WORD


def rough_value(cell: Cell) -> float:
    """The cell's number before the file's decimal mark is known, for judging layout only."""
    if not isinstance(cell, str):
        return cell
    values = (parse_number(plain(cell), decimal) for decimal in ".,")
    return next((value for value in values if value is not None), math.nan)
