"""Runs the engine over recordings, to collect the samples that learning blocks would see."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from offnominal.blocks.base import Block, BlockSettings, Context, Model
from offnominal.blocks.training import Run, Training
from offnominal.config import Config
from offnominal.config.plant import names_in
from offnominal.engine import Engine
from offnominal.errors import UserError
from offnominal.formula import Formula
from offnominal.offline.progress import progress
from offnominal.offline.sources import grids
from offnominal.recordings.reader import Recording
from offnominal_kernels import Flags, Floats


@dataclass(frozen=True)
class Selection:
    """The times to learn from, as the user typed them."""

    start: str | None = None
    end: str | None = None
    excluded: Sequence[str] = ()

    def left_out(self, recording: Recording) -> list[tuple[float, float]]:
        """Stretches of time, each with its beginning and without its end."""
        start = recording.parse_time(self.start) if self.start else -math.inf
        end = recording.parse_time(self.end) if self.end else math.inf
        if start >= end:
            raise UserError("--from must be earlier than --to.")
        stretches = [(-math.inf, start), (end, math.inf)]
        for text in self.excluded:
            ends = [part.strip() for part in text.split("..")]
            if len(ends) != 2 or not all(ends):
                raise UserError(
                    f'--exclude "{text}": expected two times, as in "2025-03-04 08:00..2025-03-05".'
                )
            stretches.append((recording.parse_time(ends[0]), recording.parse_time(ends[1])))
            if stretches[-1][0] >= stretches[-1][1]:
                raise UserError(f'--exclude "{text}": the first time must be the earlier.')
        return stretches


class _Tap(Block):
    def __init__(self) -> None:
        self.state = {}
        self.times: list[Floats] = []
        self.x: list[Floats] = []

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        self.times.append(times.copy())
        self.x.append(x.copy())
        y[...] = np.nan

    def runs(self) -> list[Run]:
        """What it saw, without the unknown rows at either end."""
        if not self.x:
            return []
        times, x = np.concatenate(self.times), np.concatenate(self.x)
        known = np.flatnonzero(np.isfinite(x).any(axis=1))
        return [Run(times[known[0] : known[-1] + 1], x[known[0] : known[-1] + 1])] if len(known) else []


class _TapSettings(BlockSettings):
    """Stands in for a block that is yet to be fitted."""

    block: BlockSettings

    def reads(self) -> Sequence[Formula]:
        return self.block.fit_reads()

    def outputs(self) -> Sequence[str]:
        return self.block.outputs()

    def unfiltered(self) -> Sequence[str]:
        return self.block.unfiltered()

    def build(self, context: Context) -> Block:
        return _Tap()


def needs(config: Config, blocks: Collection[str]) -> tuple[set[str], set[str]]:
    """The tags and the other blocks that fitting these takes."""
    settings = [config.blocks[name] for name in blocks]
    return config.upstream(names_in(f for block in settings for f in (*block.fit_reads(), block.applies)))


def within(times: Floats, stretches: Sequence[tuple[float, float]]) -> Flags:
    return np.asarray(np.any([(times >= start) & (times < end) for start, end in stretches], axis=0))


def collect(
    config: Config,
    names: Collection[str],
    models: Mapping[str, Model],
    recordings: Sequence[Recording],
    selection: Selection,
) -> dict[str, Training]:
    """The training data of blocks that read only what is fitted already."""
    tags, before = needs(config, names)
    blocks = {
        name: _TapSettings.model_construct(type=b.type, applies=b.applies, block=b) if name in names else b
        for name, b in config.blocks.items()
        if name in names or name in before
    }
    tapped = replace(config, blocks=blocks, alarms={}, hints={}, publish={})
    # Both follow from the whole configuration, and must be what they will be live.
    vars(tapped).update(states=config.states, block_scans=config.block_scans)

    runs: dict[str, list[Run]] = {name: [] for name in names}
    for recording in recordings:
        engine, left_out = Engine(tapped, models), selection.left_out(recording)
        with progress(f"Sampling {recording.path.name}") as done:
            for window in recording.polls(grids(config, tags), done, len(engine.columns)):
                for times, values in window.values():
                    values[within(times, left_out)] = np.nan
                engine.step(window)
        for name, block in engine.blocks.items():
            if isinstance(block, _Tap):
                runs[name] += block.runs()
    return {
        name: Training(
            runs[name],
            [formula.text for formula in config.blocks[name].fit_reads()],
            config.context(name, {}).period,
        )
        for name in names
    }
