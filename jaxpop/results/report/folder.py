"""Writing a result's files, each whole or not at all."""

import csv
import json
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpop.errors import StorageError

# What a spreadsheet would run, at the start of a cell. It only reads a signed number.
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?\Z)([\t\r\n]|\s*[-+=@＝＋－＠])")


def write_data(folder: Path, summary: dict[str, Any], frames: Mapping[str, pd.DataFrame]) -> None:
    _write(folder / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    for name, frame in frames.items():
        _write(folder / name, _csv(frame))


def write_page(folder: Path, page: str) -> Path:
    _write(folder / "report.html", page)
    return folder / "report.html"


def _csv(frame: pd.DataFrame) -> str:
    texts = frame.select_dtypes(exclude="number")
    frame = frame.assign(**{name: texts[name].map(_as_text) for name in texts})
    content = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel needs the mark to read UTF-8; plain ASCII is spared it.
    return content if content.isascii() else "\ufeff" + content


def _as_text(cell: str) -> str:
    return "'" + cell if _FORMULA.match(cell) else cell


def _write(path: Path, content: str) -> None:
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(content.encode(errors="replace"))
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Could not write {path}: {error.strerror or error}. Free some space, close the file "
            "if another program holds it, or choose another folder."
        ) from error
