"""From frames and arrays to the body of a table."""

import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from jaxpop.errors import InputError
from jaxpop.tables import limits
from jaxpop.tables.reading.cells import Cell, label
from jaxpop.tables.reading.grid import Body


def body_of_object(source: Any) -> Body:
    # Telling frames by their module spares importing libraries that the user does not have.
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "pandas" in libraries and hasattr(source, "iloc"):
        return _pandas_body(source)
    if "polars" in libraries:
        return _polars_body(source)
    if isinstance(source, Mapping):
        return _named_body(source)
    return array_body(source.toarray() if hasattr(source, "toarray") else source)


def array_body(source: Any) -> Body:
    try:
        array = np.asanyarray(source)
    except (ValueError, TypeError):
        raise InputError(
            "The rows differ in length, or are not numbers. Give every row the same columns."
        ) from None
    if array.dtype.names:
        return _named_body({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2):
        what = f"has shape {array.shape}" if array.ndim else f"is a single {type(source).__name__}"
        raise InputError(
            f"The input {what}. Give a file's path, a data frame, or an array of shape "
            "[rows] or [rows, columns]."
        )
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    array = array[:, None] if array.ndim == 1 else array
    limits.check_shape(len(array), array.shape[1], limits.MAX_ARRAY_CELLS)
    is_matrix = array.dtype.kind in "biuf"
    array = array.astype(float) if is_matrix else array
    return Body([_cells(column) for column in array.T], None, is_matrix=is_matrix)


def _cell(value: Any) -> Cell:
    if value is None:
        return math.nan
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        # Long integer IDs would lose digits as floats.
        return str(value) if isinstance(value, int) and abs(value) > 2**53 else float(value)
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _cells(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        raise InputError("The data are complex. Give real and imaginary parts as two columns.")
    if np.ma.isMaskedArray(values):
        cells = _cells(np.ma.getdata(values)).copy()
        cells[np.ma.getmaskarray(values)] = math.nan
        return cells
    long_integers = values.dtype.kind in "iu" and values.size and values.max() > 2**53
    if values.dtype.kind in "iuf" and not long_integers:
        return values.astype(float, copy=False)
    items = values.astype(str) if values.dtype.kind in "Mm" else values
    return np.array([_cell(value) for value in items.tolist()], dtype=object)


def _named_body(source: Mapping[Any, Any]) -> Body:
    arrays = [np.atleast_1d(np.asanyarray(values)) for values in source.values()]
    if len({array.shape for array in arrays}) > 1 or any(array.ndim > 1 for array in arrays):
        raise InputError("The columns differ in shape. Give each one value for every row.")
    declared = {j: "date" for j, array in enumerate(arrays) if array.dtype.kind in "Mm"}
    return Body(list(map(_cells, arrays)), [_name(name) for name in source], declared=declared)


def _name(name: Any) -> str:
    if isinstance(name, tuple):
        return " ".join(filter(None, map(_name, name)))
    return label(_cell(name))


def _pandas_body(source: Any) -> Body:
    unnamed = source.ndim == 1 and source.name is None
    frame = source.to_frame() if source.ndim == 1 else source
    limits.check_shape(frame.shape[0], frame.shape[1], limits.MAX_ARRAY_CELLS)
    columns, declared = [], {}
    for position, (_, series) in enumerate(frame.items()):
        if series.dtype.name == "category":
            declared[position] = "category"
        elif series.dtype.kind in "Mm" or series.dtype.name.startswith("period"):
            declared[position] = "date"
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufc":
            columns.append(_cells(series.to_numpy()))
        else:
            values = series.astype(object).to_numpy(copy=True)
            values[series.isna().to_numpy()] = None
            columns.append(_cells(values))
    index = [_name(value) for value in frame.index.tolist()]
    return Body(
        columns,
        None if unnamed else [_name(name) for name in frame.columns],
        place=lambda row: f"row {row + 1} (index {index[row]})",
        index=index,
        index_is_default=frame.index.name is None and frame.index.dtype.kind in "iu",
        declared=declared,
    )


def _polars_body(source: Any) -> Body:
    frame = source.collect() if hasattr(source, "collect") else source
    frame = frame if hasattr(frame, "get_columns") else frame.to_frame()
    limits.check_shape(frame.height, frame.width, limits.MAX_ARRAY_CELLS)
    columns, declared = [], {}
    for position, series in enumerate(frame.get_columns()):
        if series.dtype.is_temporal():
            declared[position] = "date"
        elif str(series.dtype).startswith(("Categorical", "Enum")):
            declared[position] = "category"
        if series.dtype.is_float() or series.dtype.is_integer():
            columns.append(_cells(series.to_numpy()))
        else:
            columns.append(np.array([_cell(value) for value in series.to_list()], dtype=object))
    names = None if frame.columns == [""] else [_name(name) for name in frame.columns]
    return Body(columns, names, declared=declared)
