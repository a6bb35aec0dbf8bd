"""Pieces of messages."""

from collections.abc import Iterable

_WARNING = "Warning: "


def flag(keyword: str, value: object = True) -> str:
    """An option as both the command line and Python spell it."""
    option = "--" + keyword.replace("_", "-")
    if value is True:
        return f"{option} ({keyword}=True)"
    if value is ...:
        return f"{option} ({keyword}=...)"
    typed = str(value) if str(value).isalnum() else f'"{value}"'
    return f"{option} {typed} ({keyword}={value!r})"


def quoted(text: object) -> str:
    """A user's text, short and free of control characters."""
    text = str(text)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listed(items: Iterable[object], most: int = 5) -> str:
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def warning(text: str) -> str:
    """A note on a guess that may have changed the answer. Notes are saved with this prefix."""
    return _WARNING + text


def warnings_in(notes: Iterable[str]) -> list[str]:
    return [note.removeprefix(_WARNING) for note in notes if note.startswith(_WARNING)]


def plain_notes(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if not note.startswith(_WARNING)]
