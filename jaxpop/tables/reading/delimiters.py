"""Which character separates the cells of a text file."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from jaxpop.errors import InputError
from jaxpop.messages import flag, quoted
from jaxpop.tables.reading.cells import is_missing, is_number, plain, split_unit
from jaxpop.tables.reading.options import WHITESPACE

# NUL bytes are removed on decoding, so nothing splits at this one.
ONE_COLUMN = "\0"
ALIGNED = "  "
# Quoted text; or a name with its unit, as in Mass (g); or anything between spaces.
_TOKEN = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^\W\d]\w* [(\[][^)\]]*[)\]](?![^ \t])|[^ \t]+)')
_TRAILING_COMMENT = re.compile(r"(?<=\d)[ \t]+#\s.*")


class _Fit(NamedTuple):
    width: int
    misfits: int
    has_header: bool
    digits_in_numbers: int
    only_numbers: bool
    decimal_commas: bool


def split_line(line: str, delimiter: str) -> list[str]:
    if "#" in line and delimiter in (WHITESPACE, ALIGNED, ONE_COLUMN):
        line = _TRAILING_COMMENT.sub("", line)
    if delimiter == ONE_COLUMN:
        return [line.strip().strip('"')]
    if delimiter == ALIGNED:
        return [cell.strip('"') for cell in re.split(r"[ \t]{2,}|\t", line.strip())]
    if delimiter == WHITESPACE:
        if line.isascii() and not any(mark in line for mark in '"(['):
            return line.split()
        return [bare or inner.replace('""', '"') for inner, bare in _TOKEN.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that frees the most numbers. `lines` holds no blank or comment line."""
    count = max(5, min(50, 500_000 // len(lines[-1])))
    sample = lines if len(lines) <= 2 * count else lines[:count] + lines[-count:]
    fits = {delimiter: _fit(sample, delimiter) for delimiter in "\t;|,"}
    splitting = [delimiter for delimiter, fit in fits.items() if fit.width > 1]
    best = max(splitting, key=lambda delimiter: fits[delimiter].digits_in_numbers, default=None)

    # Spaces also occur inside cells, so they must explain the lines better to win.
    spaces, aligned = _fit(sample, WHITESPACE), _fit(sample, ALIGNED)
    by_spaces = WHITESPACE
    if aligned.width > 1 and aligned.digits_in_numbers and aligned.misfits < spaces.misfits:
        spaces, by_spaces = aligned, ALIGNED
    lone_quantities = all(split_unit(plain(line)) for line in sample[len(sample) // 3 :])
    if (
        spaces.width > 1
        and not lone_quantities
        and (best is None or _explains_better(spaces, fits[best]))
    ):
        return by_spaces
    if best == "," and spaces.width > 1 and spaces.decimal_commas and not fits[best].has_header:
        raise InputError(
            f"Lines such as {quoted(sample[-1])} may be split at their spaces or at their commas. "
            f"Set {flag('delimiter', 'space')} or {flag('delimiter', 'comma')}."
        )
    if best == "," and fits[best].width == 2 and _commas_are_decimal(lines, decimal):
        return ONE_COLUMN
    return best or ONE_COLUMN


def _fit(sample: list[str], delimiter: str) -> _Fit:
    rows = [split_line(line, delimiter) for line in sample]
    numeric_rows, digits, with_commas, wordless = [], 0, 0, 0
    for position, row in enumerate(rows):
        cells = [plain(cell) for cell in (row if len(row) <= 40 else row[:20] + row[-20:])]
        numbers = [cell for cell in cells if is_number(cell) or split_unit(cell)]
        if numbers:
            numeric_rows.append(position)
            digits += sum(map(str.isdigit, "".join(numbers)))
            with_commas += "," in "".join(numbers)
            wordless += len(numbers) + sum(map(is_missing, cells)) == len(cells)
    judged = numeric_rows or range(len(rows))
    width = Counter(len(rows[row]) for row in judged).most_common(1)[0][0]
    # Titles may split any way they like: only the data and the line above them count.
    first = next(row for row in judged if len(rows[row]) == width)
    return _Fit(
        width,
        misfits=sum(len(row) != width for row in rows[max(0, first - 1) :]),
        has_header=first > 0 and len(rows[first - 1]) == width,
        digits_in_numbers=digits,
        only_numbers=wordless > 0.8 * len(numeric_rows),
        decimal_commas=2 * with_commas > len(numeric_rows),
    )


def _explains_better(spaces: _Fit, other: _Fit) -> bool:
    if other.digits_in_numbers == 0:
        return spaces.digits_in_numbers > 0 and spaces.misfits <= other.misfits
    if spaces.digits_in_numbers < other.digits_in_numbers:
        return False
    cleaner = spaces.only_numbers and not other.only_numbers
    return spaces.misfits - cleaner < other.misfits


def _commas_are_decimal(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 9,35 are one column of decimals and not two of whole numbers."""
    texts = [plain(line) for line in lines[:5000]]
    numbers = [text for text in texts if is_number(text)]
    pairs = [text.split(",") for text in numbers if text.count(",") == 1]
    if not pairs or len(numbers) < 0.5 * len(texts):
        return False
    above = texts[: texts.index(numbers[0])]
    # A line such as 3,-4 or 3,NA has two cells, whatever the others are.
    if any("," in text and not is_number(text) for text in texts[len(above) :]):
        return False
    header_width = len(split_line(above[-1], ",")) if above else 0
    seconds = [second for _, second in pairs]
    uneven = len({len(second) for second in seconds}) > 1
    padded = any(len(second) > 1 and second[0] == "0" for second in seconds)
    if header_width > 1 and not (padded and uneven):
        return False
    if decimal is not None:
        return decimal == "," or (header_width == 1 and not uneven)
    if len(pairs) > 4 and [first for first, _ in pairs] == [str(n + 1) for n in range(len(pairs))]:
        return False
    # Fractions of uneven length do not end in 0, and whole numbers do not begin with it.
    whole = not padded and uneven and any(second.endswith("0") for second in seconds)
    if not whole and (header_width == 1 or (not above and len(pairs) < len(numbers))):
        return True
    if not padded and any("." in text for text in numbers):
        return False
    if whole and header_width != 1:
        return False
    raise InputError(
        f"Lines such as {quoted(','.join(pairs[0]))} may be one column with decimal commas, or "
        f"two columns of whole numbers. For one, use {flag('decimal', 'comma')}; for two, "
        f"{flag('delimiter', 'comma')}."
    )
