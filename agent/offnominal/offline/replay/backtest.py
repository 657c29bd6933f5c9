"""Runs a recording through the engine, and writes signals.csv and events.jsonl as it goes."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from offnominal.engine import Engine, Event
from offnominal.formula import Formula
from offnominal.formula.program import Program
from offnominal.offline.replay.accepting import Accept, interleaved
from offnominal.offline.replay.alarm_load import AlarmLoad
from offnominal.offline.replay.conditions import views_of
from offnominal.offline.replay.evidence import CodeTally, Comparison, signal_of
from offnominal.offline.replay.trends import Trends
from offnominal.offline.sources import grids
from offnominal.recordings.notes import Done
from offnominal.recordings.reader import Recording
from offnominal.recordings.writer import TableWriter
from offnominal_kernels import Floats


def column_of(curve: Formula) -> str:
    """Its name among the trends."""
    return curve.name or repr(curve.steps)


class Backtest:
    def __init__(
        self, engine: Engine, recording: Recording, tags: Sequence[str], accepts: Sequence[Accept]
    ) -> None:
        """The engine must be `joined`. Tags that are not among `tags` stay unknown."""
        self.engine, self.config, self.recording = engine, engine.config, recording
        self.tags, self.accepts = tags, accepts
        self._shown = [engine.columns[name] for name in engine.signals]
        self._scan, fastest = next(iter(self.config.scans.items()))
        self.period = fastest.period
        self.views = {alarm: views_of(alarm, engine) for alarm in self.config.alarms}
        curves = [curve for views in self.views.values() for view in views for curve in view.curves.values()]
        derived = {column_of(curve): curve for curve in curves if not curve.name}
        self._derive = Program(list(derived.values()), engine.columns) if derived else None
        self.duration = recording.duration(min(scan.poll for scan in self.config.scans.values()))
        self.trends = Trends([*engine.signals, *derived], int(self.duration / self.period) + 2)
        self.load = AlarmLoad(self.config.alarms, recording.start)
        self.start = self.end = recording.start
        """The times of the first and the last sample."""
        self.comparisons: list[Comparison] = []
        self.tallies: dict[str, CodeTally] = {}
        """By signal."""
        for name, block in engine.blocks.items():
            for expectation in block.expectations():
                self.comparisons.append(Comparison(name, expectation, engine, len(self.trends)))
            for output, names in block.codes().items():
                coded = signal_of(name, output)
                self.tallies[coded] = CodeTally(engine.columns[coded], names, len(self.trends))

    def run(self, signals: Path, events: Path, done: Done) -> None:
        config, engine, recording = self.config, self.engine, self.recording
        windows = recording.polls(grids(config, set(self.tags)), done, len(engine.columns))
        with (
            TableWriter(signals, engine.signals, recording, integers=config.alarms) as writer,
            events.open("w", encoding="utf-8", newline="\n") as journal,
        ):
            for item in interleaved(windows, self.accepts):
                if isinstance(item, Accept):
                    follows = engine.blocks[item.block].accept()
                    self._note(Event(item.time, "block", item.block, "accepted", detail=follows), journal)
                    continue
                result = engine.step(item)
                for event in result.events:
                    self._note(event, journal)
                if self._scan in result.samples:
                    self._keep(*result.samples[self._scan], writer)
        self.load.finish(self.end + self.period)

    def _note(self, event: Event, journal: TextIO) -> None:
        line = event.as_json(self.recording.format_time(event.time))
        journal.write(json.dumps(line, ensure_ascii=False) + "\n")
        if event.kind == "alarm":
            self.load.note(event.time, event.name, event.state, event.detail)

    def _keep(self, times: Floats, table: Floats, writer: TableWriter) -> None:
        # The writer and the trends both go down the columns.
        values = np.asfortranarray(table[:, self._shown])
        writer.write(times, values)
        if not self.trends.rows:
            self.start = float(times[0])
        self.end = float(times[-1])
        stretches = self.trends.stretches_of_next(len(times))
        for comparison in self.comparisons:
            comparison.add(stretches, table)
        for tally in self.tallies.values():
            tally.add(stretches, table)
        self.trends.add(times, np.hstack([values, self._derive(table)]) if self._derive else values)
