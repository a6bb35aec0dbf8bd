"""From any source to the body of a table. A file's format is told by its bytes, not its name."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from jaxpop.errors import InputError
from jaxpop.messages import flag
from jaxpop.tables import limits
from jaxpop.tables.reading.decoding import clean, decode
from jaxpop.tables.reading.frames import array_body, body_of_object
from jaxpop.tables.reading.grid import Body
from jaxpop.tables.reading.layout.body import find_body
from jaxpop.tables.reading.options import ReaderOptions
from jaxpop.tables.reading.statistical_formats import is_arff, read_arff, read_binary_format
from jaxpop.tables.reading.text import read_text
from jaxpop.tables.reading.workbooks import read_workbook

_NPY = b"\x93NUMPY"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def source_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else ""


def read_body(source: Any, options: ReaderOptions, transpose: bool, notes: list[str]) -> Body:
    if isinstance(source, str | os.PathLike):
        data = _read_path(source)
    elif isinstance(source, io.IOBase):
        data = cast(IO[Any], source).read(limits.MAX_FILE_BYTES + 1)
    else:
        return body_of_object(source)
    if isinstance(data, np.ndarray):
        return array_body(data)
    limits.check_bytes(len(data))
    if isinstance(data, str):
        text = clean(data, notes)
    elif (data := _unpack(data)).startswith(_NPY):
        return array_body(_load_npy(io.BytesIO(data)))
    elif data.startswith(_WORKBOOKS):
        return find_body(read_workbook(data, options, notes), options, transpose, notes)
    elif (body := read_binary_format(data)) is not None:
        return body
    else:
        text = decode(data, options.encoding, notes)
    if is_arff(text):
        return read_arff(text)
    if "\n!series_matrix_table_begin" in text and not transpose:
        notes.append(
            "This is a GEO series matrix, with a row for each probe and a column for each sample. "
            f"To take the samples as the observations, use {flag('transpose')}."
        )
    return find_body(read_text(text, options, notes), options, transpose, notes)


def _read_path(source: str | os.PathLike[str]) -> bytes | str | np.ndarray:
    shown = os.fspath(source)
    if "://" in shown:
        raise InputError(f"{shown} is an address. Download the file, and give its path.")
    path = Path(os.path.expanduser(shown))
    try:
        if path.is_dir():
            raise InputError(f"{shown} is a folder. Give the path of a file in it.")
        with path.open("rb") as file:
            start = file.read(len(_NPY))
            if start == _NPY and path.is_file():
                return _load_npy(path)
            limits.check_bytes(path.stat().st_size)
            return start + file.read(limits.MAX_FILE_BYTES)
    except FileNotFoundError:
        raise InputError(f"No such file: {shown}. Check its name and its folder.") from None
    except OSError as error:
        raise InputError(f"The file {shown[:200]} cannot be read: {error.strerror}.") from None


def _unpack(data: bytes) -> bytes:
    for magic, module in _COMPRESSED.items():
        if data.startswith(magic):
            try:
                with module.open(io.BytesIO(data)) as file:
                    data = file.read(limits.MAX_FILE_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise InputError("The compressed file is damaged. Copy it again.") from None
            limits.check_bytes(len(data))
    return data


def _load_npy(file: Path | io.BytesIO) -> np.ndarray:
    try:
        # Mapping the file lets its shape be checked before it is read.
        return np.load(file, allow_pickle=False, mmap_mode="r" if isinstance(file, Path) else None)
    except (ValueError, EOFError, SyntaxError):
        raise InputError(
            "The .npy file is damaged, or holds Python objects, which are unsafe to load. "
            "Save it again with numpy.save(path, array.astype(float))."
        ) from None
