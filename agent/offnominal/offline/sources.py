"""Opens a recording as the source of a configuration's tags."""

from collections.abc import Collection
from pathlib import Path

from offnominal.config import Config
from offnominal.offline.progress import progress
from offnominal.recordings.notes import MissingColumn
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


def open_for_replay(config: Config, path: Path) -> tuple[Recording, list[str]]:
    """And the tags that it has. It may lack the labels, which often exist only for the data to fit."""
    try:
        return open_for(config, path, config.tags), list(config.tags)
    except MissingColumn:
        labels = config.labels()
        if not labels:
            raise
    tags = [tag for tag in config.tags if tag not in labels]
    return open_for(config, path, tags), tags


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
