"""Which states are kept, and which of them a resume can use.

A save is complete when its state and all the chunks that it counts are there. A folder on Drive
uploads its files in any order, so after a disconnect the newest save may not be.
"""

import contextlib
import uuid
from typing import NamedTuple

from jaxpop.running.paths import Arrays
from jaxpop.running.record import Record
from jaxpop.running.storage import files
from jaxpop.running.storage.files import DamagedFile, Header
from jaxpop.running.storage.folder import Folder, numbered


class Save(NamedTuple):
    header: Header
    arrays: Arrays
    record: Record
    fault: str | None  # what was wrong with a later one


def last_complete(folder: Folder, run_id: str) -> Save:
    """Damage to any but the newest chunk is an error: it is no late upload, and may be mended."""
    faults: list[str] = []
    newest = folder.last_chunk()
    whole = next(count for count in range(newest + 1) if not folder.chunk(count + 1).exists())
    for path in [folder.state, *reversed(numbered(folder.earlier_states).values())]:
        try:
            header, arrays = folder.read_archive(path, run_id)
        except DamagedFile as error:
            faults.append(str(error))
            continue
        if (count := header["chunks"]) > whole:
            faults.append(f"{folder.chunk(whole + 1)} is missing.")
            continue
        try:
            record, _ = folder.read_chunks(count, run_id)
        except DamagedFile:
            if count < newest:
                raise
            folder.read_chunks(count - 1, run_id)
            faults.append(f"{folder.chunk(count)} is damaged.")
            continue
        # A chunk of that number may be left over from before an earlier resume.
        if header.get("sweeps", record.sweeps) == record.sweeps:
            return Save(header, arrays, record, next(iter(faults), None))
        faults.append(f"{folder.chunk(count)} is not the chunk that {path.name} was saved with.")
    partial = (
        "" if faults[0].startswith(str(folder.state)) and whole == newest else ", partial=True"
    )
    left = f"jaxpop.load({str(folder.path)!r}{partial}) still reads its draws." * bool(whole)
    raise DamagedFile(
        f"{faults[0]} The run cannot be resumed without it. {left or folder.what_is_left(0)}"
    )


def thin_out(folder: Folder, newest: int) -> None:
    """Keep fewer states the older they are, so a resume loses about as much again as is missing."""
    for count, path in numbered(folder.earlier_states).items():
        if count % (1 << (max(newest - count, 1).bit_length() - 1)):
            with contextlib.suppress(OSError):
                path.unlink()


def clear_after(folder: Folder, chunks: int, set_aside: bool) -> None:
    """Remove what would not follow the saves to come, or move it out of their way."""
    later = [
        path
        for place in (folder.earlier_states, folder.chunks)
        for count, path in reversed(numbered(place).items())
        if count > chunks
    ]
    try:
        if not set_aside:
            for path in later:
                path.unlink(missing_ok=True)
            return
        aside = folder.set_aside / uuid.uuid4().hex[:8]
        for path in [folder.state] * folder.state.exists() + later:
            files.move(path, aside / path.relative_to(folder.path))
    except OSError as error:
        raise files.cannot_write(folder.path, error) from None
