"""The options that settle how an ambiguous file is read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from jaxpop.errors import InputError
from jaxpop.messages import flag, listed, quoted
from jaxpop.tables.reading.cells import plain

WHITESPACE = " "
_DELIMITERS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "pipe": "|",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
NO_HEADER = 0


@dataclass(frozen=True)
class ReaderOptions:
    """None means: work it out from the file. Lines count from 1, as in an editor."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    skip_lines: tuple[range, ...] = ()
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()

    def skips(self, line: int) -> bool:
        return any(line in lines for lines in self.skip_lines)


def reader_options(**given: Any) -> ReaderOptions:
    known = [field.name for field in fields(ReaderOptions)]
    for keyword in given:
        if keyword not in known:
            raise InputError(
                f"There is no option {keyword!r}. Those for reading a file are {listed(known, 9)}."
            )
    parsers = {
        "delimiter": _delimiter,
        "decimal": _decimal,
        "header": _header,
        "skip_lines": _line_ranges,
        "missing": _markers,
    }
    parsed: dict[str, Any] = {
        keyword: parsers[keyword](value) if keyword in parsers else value
        for keyword, value in given.items()
        if value is not None
    }
    return ReaderOptions(**parsed)


def _delimiter(value: Any) -> str:
    delimiter = _DELIMITERS.get(str(value).lower(), str(value))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"{flag('delimiter', ...)} takes one character, or comma, semicolon, tab, pipe or "
            f"space; not {quoted(value)}."
        )
    return delimiter


def _decimal(value: Any) -> str:
    if str(value).lower() not in _DECIMALS:
        raise InputError(f"{flag('decimal', ...)} takes point or comma, not {quoted(value)}.")
    return _DECIMALS[str(value).lower()]


def _header(value: Any) -> int:
    if value is False or str(value).lower() == "none":
        return NO_HEADER
    if value is True:
        return 1
    # pandas counts from 0, so 0 could mean either the first line or none.
    if not str(value).isdecimal() or int(value) == 0:
        raise InputError(
            f"{flag('header', ...)} takes the line of the column names, counting from 1, "
            f"or none; not {quoted(value)}."
        )
    return int(value)


def _line_ranges(value: Any) -> tuple[range, ...]:
    parts = value if isinstance(value, list | tuple | range) else str(value).split(",")
    ranges = []
    for part in parts:
        match = re.fullmatch(r"([1-9]\d*)(?:-(\d+))?", str(part).strip())
        lines = range(int(match[1]), int(match[2] or match[1]) + 1) if match else None
        if not lines:
            raise InputError(
                f"{flag('skip_lines', ...)} takes line numbers from 1, such as 2,90-95; "
                f"not {quoted(part)}."
            )
        ranges.append(lines)
    return tuple(ranges)


def _markers(value: Any) -> tuple[str, ...]:
    markers = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    return tuple(plain(str(marker)) for marker in markers)
