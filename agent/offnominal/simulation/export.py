"""Writes a simulated plant's rows to a file, as a historian would export them."""

from pathlib import Path

import numpy as np

from offnominal.offline.progress import progress
from offnominal.recordings.writer import TableWriter
from offnominal.simulation.plant import Plant

START = 1_735_689_600.0
"""2025-01-01 in UTC: a fixed date, so that a seed always gives the same file."""
CHUNK = 20_000


def export(plant: Plant, path: Path, duration: float) -> int:
    """Returns the number of rows."""
    rows = max(1, round(duration / plant.period))
    with TableWriter(path, plant.columns) as table, progress(f"Simulating {path.name}") as done:
        for first in range(0, rows, CHUNK):
            ticks = np.arange(first, min(first + CHUNK, rows))
            table.write(START + ticks * plant.period, plant.advance(len(ticks), {}))
            done(ticks[-1] / rows)
    return rows
