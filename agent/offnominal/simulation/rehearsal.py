"""Fits and runs a small block of every type, so that every kernel gets compiled."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from offnominal.config import load
from offnominal.offline.fit import fit_blocks, save_models
from offnominal.offline.samples import Selection
from offnominal.recordings.writer import TableWriter
from offnominal.service.start import load_engine
from offnominal.simulation.export import START
from offnominal_kernels import Floats

ROWS = 3000


def _signals() -> dict[str, Floats]:
    random = np.random.default_rng(0)

    def steps(hold: int) -> Floats:
        return np.repeat(random.uniform(1, 3, ROWS // hold + 1), hold)[:ROWS]

    def lagged(signal: Floats) -> Floats:
        return np.asarray(lfilter([0, 0.2], [1, -0.8], signal - 2) + 2)

    def measured(signal: Floats) -> Floats:
        return signal + random.normal(0, 0.05, ROWS)

    feed, steam, opening = steps(7), steps(11), steps(100)
    grade = (np.arange(ROWS) // 250 % 2).astype(np.float64)
    return {
        "feed": feed,
        "steam": steam,
        "total": measured(feed + steam),
        "level": measured(lagged(feed)),
        "heat": measured(lagged(steam)),
        "noise": measured(np.zeros(ROWS)),
        "grade": grade,
        "blend": measured(grade),
        "opening": opening,
        "outflow": measured(2 * opening),
        "ambient": measured(np.full(ROWS, 20.0)),
    }


def rehearse(folder: Path) -> Iterator[str]:
    """Names each stage as it begins. Nothing is connected to."""
    path, data = folder / "rehearsal.yaml", folder / "rehearsal.csv"
    path.write_bytes(files(__package__).joinpath(path.name).read_bytes())
    signals = _signals()
    with TableWriter(data, list(signals)) as table:
        table.write(START + np.arange(ROWS, dtype=np.float64), np.column_stack(list(signals.values())))
    yield "fitting"
    config = load(path)
    save_models(config, fit_blocks(config, [data], Selection()))
    yield "running"
    load_engine(path, joined=False)
