"""The one reader of recordings: it describes a file, and then reads it by that description.

The whole file is checked on opening, before anything is written.
"""

import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from offnominal.errors import DataError
from offnominal.recordings.describing.describe import describe
from offnominal.recordings.describing.idle import idle_keys
from offnominal.recordings.describing.machines import find_machines, label_columns, may_hold_machines
from offnominal.recordings.notes import Done, MissingColumn, MixedRows, Notes
from offnominal.recordings.recording import Recording
from offnominal.recordings.settings import RecordingSettings
from offnominal.recordings.streams.grid import Grid
from offnominal.recordings.tables.sources import open_source

__all__ = ["Grid", "Recording", "open_recording"]

_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    zipfile.BadZipFile,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)


def open_recording(
    path: Path, settings: RecordingSettings, columns: Sequence[str] | None = None, done: Done | None = None
) -> Recording:
    """`columns` are the wanted ones, in any letter case; None means all. `done` is told the share read."""
    notes = Notes()
    try:
        recording = _read(path, settings, columns, notes, done)
    except DataError as error:
        doubts = [s for s in notes.sentences() if "recording.encoding" in s and "has no column" in str(error)]
        refusal = MissingColumn if isinstance(error, MissingColumn) else DataError
        raise refusal(" ".join([f"{path}: {error}", *doubts])) from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.strerror:
            raise DataError(f"{path}: {error.strerror}.") from None
        reason = str(error).partition("\n")[0][:120]
        raise DataError(f"{path}: is damaged or cut short ({reason}). Export or copy it again.") from None
    if columns is None and recording.description.doubted_clock:
        raise recording.clock_in_doubt()
    return recording


def _read(
    path: Path, settings: RecordingSettings, wanted: Sequence[str] | None, notes: Notes, done: Done | None
) -> Recording:
    source = open_source(path, settings, notes)
    if source.exact:
        # The other keys describe the plant's exports, and this file is in the program's own form.
        settings = RecordingSettings().model_copy(
            update={key: getattr(settings, key) for key in ("hold", "empty_cells", "time_zone")}
        )
    description = describe(source, wanted or (), settings, notes)
    labels = label_columns(description, settings)
    idle = idle_keys(description, wanted or (), settings)
    # Only the rows can show that they are from several machines, so the file is first read as one machine's.
    try:
        if harmful := [str(key) for key in idle if not key.harmless]:
            raise MixedRows(" ".join(harmful))
        recording = Recording(path, description, settings, wanted, notes, done)
    except MixedRows:
        if not labels or not (machines := find_machines(labels, description, settings, notes)):
            raise
    else:
        suspect = may_hold_machines(labels, description, recording.tangled)
        if not suspect or not (machines := find_machines(labels, description, settings, notes)):
            recording.idle = idle
            return recording
    notes.clear()
    settled: dict[str, object] = {"machine_columns": [column.title for column in machines]}
    if description.layout.tag:
        settled["tag_column"] = description.layout.tag.title
    else:
        settled["layout"] = "wide"
    return _read(path, settings.model_copy(update=settled), wanted, notes, done)
