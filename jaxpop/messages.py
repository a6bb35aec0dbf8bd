"""Pieces of messages."""

from collections.abc import Iterable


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
