"""Files of other statistical programs, which SciPy and pandas read: ARFF, Parquet, Stata, ..."""

import csv
import html
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxpop.errors import InputError
from jaxpop.tables.reading.frames import body_of_object
from jaxpop.tables.reading.grid import Body

_ARFF = re.compile(r"(\s|%[^\n]*\n)*+@relation\s", re.I)
_ARFF_ERRORS = OSError, ValueError, NotImplementedError, IndexError, StopIteration, csv.Error
# pandas reads the zero of a SAS transport file as this, the least number that the format has.
_XPORT_ZERO = 16.0**-65


class _Format(NamedTuple):
    name: str
    start: bytes  # a pattern for the file's first bytes
    read: Callable[[Any, bytes], Any]  # from pandas and the file's bytes to a frame
    package: str = ""
    extra: str = ""


def _stata(pandas: Any, data: bytes) -> Any:
    try:
        return pandas.read_stata(io.BytesIO(data))
    except ValueError:
        # Two values with one label cannot be categories.
        return pandas.read_stata(io.BytesIO(data), convert_categoricals=False)


def _spss(pandas: Any, data: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table.sav")).write_bytes(data)
        return pandas.read_spss(path)


def _sas(pandas: Any, data: bytes) -> Any:
    return pandas.read_sas(io.BytesIO(data), format="sas7bdat", encoding="infer")


def _sas_transport(pandas: Any, data: bytes) -> Any:
    frame = pandas.read_sas(io.BytesIO(data), format="xport", encoding="latin-1")
    return frame.replace(_XPORT_ZERO, 0.0)


def _parquet(pandas: Any, data: bytes) -> Any:
    return pandas.read_parquet(io.BytesIO(data))


def _feather(pandas: Any, data: bytes) -> Any:
    return pandas.read_feather(io.BytesIO(data))


_FORMATS = (
    _Format("Parquet", rb"PAR1[\x00-\x1f]", _parquet, "pyarrow", "parquet"),
    _Format("Arrow", rb"ARROW1\x00", _feather, "pyarrow", "parquet"),
    _Format("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", _stata),
    _Format("SPSS", rb"\$FL[23]", _spss, "pyreadstat", "spss"),
    _Format("SAS", rb"\x00{12}\xc2\xea\x81\x60", _sas),
    _Format("SAS transport", rb"HEADER RECORD\*{7}LIB", _sas_transport),
)


def read_binary_format(data: bytes) -> Body | None:
    """None if the file is in none of these formats."""
    form = next((form for form in _FORMATS if re.match(form.start, data)), None)
    if form is None:
        return None
    import pandas

    try:
        frame = form.read(pandas, data)
    except ImportError:
        raise InputError(
            f"Reading {form.name} files needs {form.package}, from jaxpop's extra "
            f"[{form.extra}]. Install it: pip install {form.package}"
        ) from None
    except Exception as error:  # Each library has errors of its own, with no common base.
        raise _unreadable(form.name, error) from None
    return _body(frame)


def is_arff(text: str) -> bool:
    return _ARFF.match(text) is not None


def read_arff(text: str) -> Body:
    import pandas
    from scipy.io import arff

    try:
        records, meta = arff.loadarff(_as_scipy_needs(text))
    except _ARFF_ERRORS as error:
        raise _unreadable("ARFF", error) from None
    columns = {}
    for name, kind in zip(meta.names(), meta.types(), strict=True):
        values = records[name]
        if kind == "nominal":
            values = pandas.Categorical([html.unescape(value.decode()) for value in values])
        columns[html.unescape(name)] = values
    return _body(pandas.DataFrame(columns))


def _as_scipy_needs(text: str) -> io.StringIO:
    """In ASCII, with no indented line, and quoted throughout as the first row is."""
    lines = text.encode("ascii", "xmlcharrefreplace").decode().splitlines()
    lines = [line.strip() for line in lines if line.strip()[:1] not in ("", "%")]
    start = 1 + [line[:5].lower() for line in [*lines, "@data"]].index("@data")
    rewritten = io.StringIO()
    rewritten.writelines(f"{line}\n" for line in lines[:start])
    writer = csv.writer(rewritten, quoting=csv.QUOTE_ALL, lineterminator="\n")
    for line in lines[start:]:
        if line.startswith("{"):
            raise NotImplementedError("SciPy does not read its sparse form")
        quote = '"' if re.search(r'(^|,)\s*"', line) else "'"
        delimiter = "," if "," in line else "\t"
        cells = csv.reader([line], delimiter=delimiter, quotechar=quote, skipinitialspace=True)
        writer.writerow(map(str.strip, next(cells)))
    rewritten.seek(0)
    return rewritten


def _unreadable(name: str, error: object) -> InputError:
    reason = " ".join(str(error).split())[:200].rstrip(".") or "it ends too soon"
    return InputError(
        f"The {name} file cannot be read: {reason}. If it is not damaged, export it as CSV, or "
        "load it in Python and pass the data frame."
    )


def _body(frame: Any) -> Body:
    for name, column in list(frame.items()):
        # A measurement with labels for a few of its values, such as 99 for "refused".
        if column.dtype.name == "category" and column.cat.categories.dtype == object:
            levels = column.cat.categories
            if 2 * sum(isinstance(level, str) for level in levels) < len(levels):
                frame[name] = column.astype(object)
    body = body_of_object(frame)
    # A file's rows count from 1.
    return Body(body.columns, body.names, declared=body.declared) if body.index_is_default else body
