"""New rows, in the columns of a table that was fitted."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import counted, listed, quoted
from jaxpop.tables.preparing.columns import Column, Kind
from jaxpop.tables.preparing.dataset import Dataset, open_dataset
from jaxpop.tables.table import Table


def open_new_rows(source: Any, names: Sequence[str], **reader: Any) -> tuple[Dataset, list[Column]]:
    """The source, and its column for each name: by name where it has names, else by position."""
    if isinstance(source, Table):
        source = dict(zip(source.columns, source.values.T, strict=True))
    elif len(names) > 1 and _is_flat(source):
        # Beside several columns, a flat sequence is one row.
        is_series = hasattr(source, "iloc") and source.index.dtype.kind not in "iu"
        source = source.to_dict() if is_series else np.array([list(source)], dtype=object)
    elif np.isscalar(source) and not isinstance(source, str):
        source = [source]
    dataset = open_dataset(source, **reader)
    matches = [dataset.finder.matches(name) for name in names]
    if all(len(match) == 1 for match in matches) and dataset.body.names is not None:
        return dataset, [dataset.columns[match[0]] for match in matches]

    # Names that were given by position bind nobody.
    by_position = list(names) == [f"x{j + 1}" for j in range(len(names))]
    if dataset.body.names is None or by_position:
        numeric = [column for column in dataset.columns if column.kind == Kind.NUMBER]
        for columns in (dataset.columns, numeric):
            if len(columns) == len(names):
                return dataset, columns
        if all(len(match) == 1 for match in matches) and not by_position:
            return dataset, [dataset.columns[match[0]] for match in matches]
        raise InputError(
            f"The new rows have {counted(len(dataset.columns), 'column')}, but the fitted table "
            f"had {len(names)}: {listed(map(quoted, names), 10)}. Give those, in that order."
        )
    absent = [name for name, match in zip(names, matches, strict=True) if len(match) != 1]
    raise InputError(
        f"The new rows lack {listed(map(quoted, absent), 10)}. "
        "Give every column that the fitted table had."
    )


def _is_flat(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return False
    if isinstance(source, list | tuple):
        return all(np.ndim(item) == 0 for item in source)
    structured = getattr(getattr(source, "dtype", None), "names", None)
    return len(getattr(source, "shape", ())) == 1 and not structured


def refuse_missing(dataset: Dataset, column: Column, missing: np.ndarray) -> None:
    if missing.any():
        raise InputError(
            f"The new rows have {counted(int(missing.sum()), 'missing value')} in column "
            f"{quoted(column.name)}, first at {dataset.body.place(int(missing.argmax()))}. "
            "Fill them in, or drop those rows."
        )


def new_numbers(dataset: Dataset, column: Column) -> np.ndarray:
    values = dataset.numbers(column)
    refuse_missing(dataset, column, np.isnan(values))
    return values
