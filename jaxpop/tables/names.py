"""Column names: making them distinct, and finding those that a user asks for."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral

from jaxpop.errors import InputError
from jaxpop.messages import flag, listed, quoted

# One name or position, several, or names joined by commas as on the command line.
Names = str | int | Iterable[str | int]


def name_key(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("#")


def distinct_names(names: Sequence[str]) -> list[str]:
    """Unnamed columns become x1, x2, ... by position, and a repeated name gains (2), (3), ..."""
    given, copies, distinct = set(names), dict[str, int](), []
    for position, name in enumerate(names, 1):
        base = candidate = name or f"x{position}"
        while candidate in copies or (candidate != name and candidate in given):
            copies[base] = copies.get(base, 1) + 1
            candidate = f"{base} ({copies[base]})"
        copies.setdefault(candidate, 1)
        distinct.append(candidate)
    return distinct


class NameFinder:
    """Finds names exactly, or else regardless of spaces and letter case."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: position for position, name in enumerate(names)}
        self._loose: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._loose.setdefault(name_key(name), []).append(position)

    def matches(self, name: str) -> list[int]:
        if name.strip() in self._exact:
            return [self._exact[name.strip()]]
        return self._loose.get(name_key(name)) or self._loose.get(name_key(name.strip(' "')), [])

    def one(self, wanted: str | int, keyword: str) -> int:
        matches = self.matches(str(wanted))
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{quoted(wanted)} in {flag(keyword, ...)} could be any of "
                f"{listed(quoted(self.names[match]) for match in matches)}. Spell it exactly."
            )
        if isinstance(wanted, Integral) and -len(self.names) <= int(wanted) < len(self.names):
            return int(wanted) % len(self.names)
        close = difflib.get_close_matches(name_key(str(wanted)), list(self._loose)[:5000], 1)
        hint = f" Did you mean {quoted(self.names[self._loose[close[0]][0]])}?" if close else ""
        raise InputError(
            f"There is no column {quoted(wanted)}, named in {flag(keyword, ...)}.{hint} "
            f"The columns are {listed(map(quoted, self.names), 20)}."
        )

    def several(self, wanted: Names | None, keyword: str) -> list[int]:
        if wanted is None:
            return []
        if isinstance(wanted, str):
            wanted = self._split(wanted)
        items = list(wanted) if isinstance(wanted, Iterable) else [wanted]
        if not items and keyword == "columns":
            raise InputError(f"{flag(keyword, ...)} names no column. Name some, or leave it out.")
        return list(dict.fromkeys(self.one(item, keyword) for item in items))

    def _split(self, joined: str) -> list[str]:
        """Split at commas, except those within a column's name."""
        parts, names = joined.split(","), []
        longest = 1 + max((name.count(",") for name in self.names), default=0)
        while parts:
            lengths = range(min(longest, len(parts)), 1, -1)
            length = next((n for n in lengths if self.matches(",".join(parts[:n]))), 1)
            names.append(",".join(parts[:length]).strip())
            del parts[:length]
        return [name for name in names if name]
