"""Tables that hold their observations in columns."""

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import flag, quoted
from jaxpop.tables import limits
from jaxpop.tables.names import NameFinder
from jaxpop.tables.preparing.columns import Column, Kind, typed_columns
from jaxpop.tables.reading.grid import Body
from jaxpop.tables.reading.options import ReaderOptions


def transposed(body: Body, options: ReaderOptions, id_column: str | int | None) -> Body:
    """The body turned over. Its column of labels becomes the header, and its header the IDs."""
    limits.check_shape(len(body.columns), body.rows, limits.MAX_ARRAY_CELLS)
    columns = typed_columns(body, options, [])
    naming: Column | None = None
    if id_column is not None:
        naming = columns[NameFinder([c.name for c in columns]).one(id_column, "id_column")]
    elif columns[0].kind == Kind.ID or _has_no_numbers(columns[0]):
        naming = columns[0]
    kept, left_out = [], {}
    for column in columns:
        # An observation called "Sample ID 3", or with values 1, 2, 3, is still an observation.
        annotates = _has_no_numbers(column) and (column.kind != Kind.EMPTY or column.unnamed)
        if column is naming or annotates:
            if not column.unnamed:
                left_out[column.name] = "gives the column names" if column is naming else column.why
        else:
            kept.append(column)
    if not kept:
        raise InputError(f"There are no numbers to turn over. Leave out {flag('transpose')}.")

    ids = None if body.names is None else [column.name for column in kept]

    def place(row: int) -> str:
        return f"row {row + 1} (column {quoted(kept[row].name)} before transposing)"

    names = body.index if naming is None else list(naming.labels)
    if names is not None and body.lines:
        names = [name or f"(line {line})" for name, line in zip(names, body.lines, strict=True)]
    return Body(
        list(np.stack([column.cells for column in kept], axis=1)),
        names,
        place=place,
        index=ids,
        delimiter=body.delimiter,
        is_matrix=body.is_matrix,
        left_out=left_out,
    )


def _has_no_numbers(column: Column) -> bool:
    """True of a column of labels, even where a few of them are numerals."""
    numbers = (~np.isnan(column.parsed.values)).sum()
    mostly_labels = 10 * numbers < column.parsed.words.sum() and 2 * column.distinct_labels > len(
        column.cells
    )
    return column.kind != Kind.NUMBER and (numbers == 0 or mostly_labels)
