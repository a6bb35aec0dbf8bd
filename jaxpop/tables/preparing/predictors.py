"""Which columns of a table are offered as predictors."""

import numpy as np

from jaxpop.messages import flag, quoted, warning
from jaxpop.tables import limits
from jaxpop.tables.names import Names
from jaxpop.tables.preparing.columns import Column, Kind
from jaxpop.tables.preparing.dataset import Dataset
from jaxpop.tables.preparing.non_measurements import Evidence

_LEVEL = 0.01
_MOST_ADJUSTED_FOR = 200


def choose_predictors(
    dataset: Dataset,
    target: Column,
    outcome: np.ndarray,
    columns: Names | None,
    exclude: Names | None,
    coded: set[str],
    why: dict[str, str],
) -> list[Column]:
    """`coded` names the columns whose numbers are categories. `why` gains reasons for the rest."""
    barred = {target.name, *(column.name for column in dataset.named(exclude, "exclude"))}
    why |= {name: "excluded" for name in barred}
    if columns is not None:
        used = [c for c in dataset.named(columns, "columns") if c.name not in barred]
        why |= {c.name: "not chosen" for c in dataset.columns if c.kind == Kind.TEXT}
        for column in used:
            why.pop(column.name, None)
        return used
    offered = [c for c in dataset.columns if c.name not in barred and c is not dataset.id_column]
    numeric = [column for column in offered if column.kind == Kind.NUMBER]
    used, guessed = [], []
    for column in offered:
        if column.kind == Kind.NUMBER or column.name in coded:
            used.append(column)
        elif column.kind == Kind.TEXT:
            if reason := _why_not_categories(column, dataset.notes):
                why[column.name] = reason
            else:
                used.append(column)
        elif column.evidence == Evidence.NAME or not _predicts(column, outcome, numeric):
            guessed += [column] * (not column.plain)
        elif column.evidence == Evidence.HINT:
            guessed.append(column)
        else:
            used.append(column)
            dataset.notes.append(
                warning(
                    f"Column {quoted(column.name)} looks like {column.why}, but it predicts "
                    f"{quoted(target.name)}, so it was kept. If it only reflects the order of the "
                    f"rows, use {flag('exclude', column.name)}."
                )
            )
    dataset.warn_left_out(guessed)
    return used


def _why_not_categories(column: Column, notes: list[str]) -> str | None:
    name, levels = quoted(column.name), column.distinct_labels
    present = int((column.labels != "").sum())
    if 2 * present < len(column.cells):
        return "text, mostly empty"
    most = min(limits.MAX_UNASKED_LEVELS, max(present // 2, min(5, present - 1)))
    if levels > most and column.why != "categories":
        if 2 * levels <= present or not column.plain:
            cure = f"To use it as categories, name it in {flag('categorical', ...)}."
            notes.append(warning(f"Left out {name}, text with {levels:,} values. {cure}"))
        return f"text with {levels:,} different values, too many for categories"
    if not column.plain:
        notes.append(
            warning(
                f"Column {name} mixes numbers with words, and was taken as categories. Correct the "
                f"words, or confirm it with {flag('categorical', column.name)}."
            )
        )
    return None


def _predicts(column: Column, outcome: np.ndarray, others: list[Column]) -> bool:
    """Whether a t test finds a slope, alone or beside the table's other numbers."""
    from scipy.special import stdtr

    if column.parsed.words.any():
        return False
    adjustments: list[list[Column]] = [[]]
    if len(others) <= min(_MOST_ADJUSTED_FOR, len(outcome) // 2):
        adjustments.append(others)
    for adjustment in adjustments:
        table = np.column_stack([*(c.parsed.values for c in [*adjustment, column]), outcome])
        table = table[np.isfinite(table).all(axis=1)]
        if (freedom := len(table) - table.shape[1]) < 1:
            continue
        factor = np.asarray(np.linalg.qr(table - table.mean(axis=0), mode="r"))
        explained, unexplained = np.abs(factor[-2:, -1])
        with np.errstate(divide="ignore", invalid="ignore"):
            if 2 * stdtr(freedom, -explained / unexplained * np.sqrt(freedom)) < _LEVEL:
                return True
    return False
