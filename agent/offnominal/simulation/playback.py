"""A recording as a process that a host can serve."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from offnominal.config import Config, load
from offnominal.recordings.reader import Grid, Recording
from offnominal_kernels import Floats

SPARE_COILS = 16


class Playback:
    """The recording as `replay` would poll it. After its end everything is unknown."""

    def __init__(self, recording: Recording, config: Config) -> None:
        holds = {config.column(tag): config.tags[tag].hold for tag in config.sources}
        self.columns: Sequence[str] = list(holds)
        self.period = min(scan.poll for scan in config.scans.values())
        self.length = (recording.end - recording.start) * (1 if recording.timed else self.period)
        self._windows = recording.polls({"all": Grid(self.period, self.columns, list(holds.values()))})
        self._ahead = np.empty((0, len(holds)))

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        while len(self._ahead) < rows:
            window = next(self._windows, None)
            more = np.full((rows, len(self.columns)), np.nan) if window is None else window["all"][1]
            self._ahead = np.vstack([self._ahead, more])
        taken, self._ahead = self._ahead[:rows], self._ahead[rows:]
        return taken


def default_addresses(recording: Recording) -> Config:
    """Each column as a node of its own name and as a float32 holding register, and some coils to write to."""
    tags: dict[str, object] = {}
    for i, column in enumerate(recording.columns[:20_000]):
        tags[f"node_{i}"] = {"from": "opcua", "node": f"nsu=urn:plant;s={column}", "column": column}
        tags[f"register_{i}"] = {"from": "modbus", "holding": 2 * i, "type": "float32", "column": column}
    document = {
        "connections": {
            "opcua": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840", "security": "none"},
            "modbus": {"protocol": "modbus", "host": "127.0.0.1", "port": 5020},
        },
        "scans": {"main": {"poll": f"{max(recording.spacing or 1, 1e-3)!r} s"}},
        "tags": tags,
        "alarms": {
            f"coil_{i}": {"when": 0, "write": {"to": "modbus", "coil": i}} for i in range(SPARE_COILS)
        },
    }
    with TemporaryDirectory() as folder:
        path = Path(folder) / "addresses.yaml"
        path.write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")
        return load(path)
