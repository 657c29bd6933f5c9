"""Opens a recording as the source of a configuration's tags."""

from collections.abc import Collection
from pathlib import Path

from offnominal.config import Config
from offnominal.offline.progress import progress
from offnominal.recordings.reader import Grid, Recording, open_recording


def open_for(config: Config, path: Path, tags: Collection[str]) -> Recording:
    """The file must have a column for each of `tags`."""
    columns = list(dict.fromkeys(config.column(tag) for tag in config.tags if tag in tags))
    with progress(f"Reading {path.name}") as done:
        recording = open_recording(path, config.top.recording, columns, done)
    recording.check_units(
        {config.column(name): tag.unit for name, tag in config.tags.items() if name in tags}
    )
    return recording


def grids(config: Config, tags: Collection[str]) -> dict[str, Grid]:
    """What each scan polls. Tags that are not among `tags` stay unknown."""
    return {
        scan: Grid(
            config.scans[scan].poll,
            [config.column(tag) if tag in tags else None for tag in names],
            [config.tags[tag].hold for tag in names],
        )
        for scan, names in config.tags_of.items()
    }
