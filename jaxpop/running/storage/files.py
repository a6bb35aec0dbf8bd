"""Files that appear whole or not at all: JSON, and NumPy archives with a JSON header."""

import contextlib
import errno
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib.format import read_array, write_array

from jaxpop.errors import StorageError
from jaxpop.running.paths import Arrays

Header = dict[str, Any]
_OUT_OF_ROOM = errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)


class DamagedFile(StorageError):
    pass


def write_json(path: Path, content: Header) -> None:
    with _replacing(path) as file:
        file.write(json.dumps(content, indent=2).encode() + b"\n")


def read_json(path: Path) -> Header:
    with _reading(path):
        return dict(json.loads(path.read_bytes()))


def write_archive(path: Path, header: Header, arrays: Arrays, old_to: Path | None = None) -> None:
    """An ordinary .npz, in which no array can be a pickle. One that it replaces goes `old_to`."""
    arrays = {"header": np.array(json.dumps(header).encode()), **arrays}
    with _replacing(path, old_to) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_array(member, array, allow_pickle=False)


def read_archive(path: Path) -> tuple[Header, Arrays]:
    arrays = {}
    with _reading(path), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = read_array(member, allow_pickle=False)
                # zipfile verifies a member's checksum only on reaching its end.
                if member.read(1):
                    raise ValueError(f"{name} is longer than its array")
        return dict(json.loads(arrays.pop("header").item())), arrays


def move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def cannot_write(path: Path, error: OSError) -> StorageError:
    cure = "Make room on the disk" if error.errno in _OUT_OF_ROOM else "Check the folder"
    return StorageError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is intact. "
        f"{cure}, then carry on with resume=True (--resume)."
    )


@contextlib.contextmanager
def _replacing(path: Path, old_to: Path | None = None) -> Iterator[IO[bytes]]:
    partial = path.with_name(f"{path.name}.partial")
    try:
        path.parent.mkdir(exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old_to is not None and path.exists():
            move(path, old_to)
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise cannot_write(path, error) from None
    # So that after a power cut the state is not ahead of its chunks. Not every system can.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise DamagedFile(f"{path} is missing.") from None
    except PermissionError:
        raise StorageError(f"Cannot read {path}: permission denied.") from None
    except Exception as error:  # Stray bytes can upset a zip or array header in many ways.
        raise DamagedFile(f"{path} is damaged ({error}).") from None
