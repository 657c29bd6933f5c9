"""Runs a recording through the engine, and writes signals.csv and events.jsonl as it goes."""

import json
from pathlib import Path

import numpy as np

from offnominal.engine import Engine
from offnominal.formula import Formula
from offnominal.formula.program import Program
from offnominal.offline.replay.alarm_load import AlarmLoad
from offnominal.offline.replay.conditions import views_of
from offnominal.offline.replay.trends import Trends
from offnominal.offline.sources import grids
from offnominal.recordings.notes import Done
from offnominal.recordings.reader import Recording
from offnominal.recordings.writer import TableWriter


def column_of(curve: Formula) -> str:
    """Its name among the trends."""
    return curve.name or repr(curve.steps)


class Backtest:
    def __init__(self, engine: Engine, recording: Recording) -> None:
        """The engine must be `joined`."""
        self.engine, self.config, self.recording = engine, engine.config, recording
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

    def run(self, signals: Path, events: Path, done: Done) -> None:
        config, engine, recording = self.config, self.engine, self.recording
        windows = recording.polls(grids(config, config.tags), done, len(engine.columns))
        shown = [engine.columns[name] for name in engine.signals]
        with (
            TableWriter(signals, engine.signals, recording, integers=config.alarms) as writer,
            events.open("w", encoding="utf-8", newline="\n") as journal,
        ):
            for window in windows:
                result = engine.step(window)
                for event in result.events:
                    line = event.as_json(recording.format_time(event.time))
                    journal.write(json.dumps(line, ensure_ascii=False) + "\n")
                    if event.kind == "alarm":
                        self.load.note(event.time, event.name, event.state, event.detail)
                if self._scan in result.samples:
                    times, table = result.samples[self._scan]
                    # The writer and the trends both go down the columns.
                    values = np.asfortranarray(table[:, shown])
                    writer.write(times, values)
                    self.start = self.start if self.trends.rows else float(times[0])
                    self.end = float(times[-1])
                    self.trends.add(
                        times, np.hstack([values, self._derive(table)]) if self._derive else values
                    )
        self.load.finish(self.end + self.period)
