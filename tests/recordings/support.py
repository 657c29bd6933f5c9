"""Reads small files the way the commands do."""

from datetime import UTC, datetime

import numpy as np

from offnominal.recordings.reader import Grid, open_recording
from offnominal.recordings.settings import RecordingSettings

NAN = np.nan


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def opened(tmp_path, content, columns=None, **settings):
    path = tmp_path / "export.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_recording(path, RecordingSettings(**settings), columns)


def polled(recording, poll, columns=None, hold=None):
    columns = recording.columns if columns is None else columns
    windows = [w["main"] for w in recording.polls({"main": Grid(poll, columns, [hold] * len(columns))})]
    return tuple(np.concatenate(part) for part in zip(*windows, strict=True))


def said(recording):
    return "\n".join(recording.notes)
