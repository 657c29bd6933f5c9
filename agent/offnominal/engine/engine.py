"""Runs a plan on windows of polls. The results don't depend on where the windows are cut."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from offnominal.blocks.base import Model
from offnominal.config import Config
from offnominal.config.fingerprint import digest, lineages
from offnominal.config.models import model_digest
from offnominal.config.plant import names_in
from offnominal.engine.advice import STATES
from offnominal.engine.conditioning import Conditioner
from offnominal.engine.plan import Join, Plan
from offnominal.engine.stage import Call, Event, Part
from offnominal_kernels import Floats, advice
from offnominal_kernels.table import align, join, keep_last

Window = Mapping[str, tuple[Floats, Floats]]
"""For some scans, times and a C-contiguous row of values for each."""

# Another scan's value is stale once this many of that scan's periods have passed without a new one.
STALE_AFTER = 2.5


class Result(NamedTuple):
    samples: Window
    """The scans that made samples, with a column for each of `Engine.columns`. The next step reuses them."""
    events: list[Event]


@dataclass(frozen=True)
class _Binding:
    """Tables, and the calls that fill them, for one shape of window."""

    samples: Window
    calls: list[Call]


class Engine:
    def __init__(self, config: Config, models: Mapping[str, Model], joined: bool = False) -> None:
        """With `joined`, the fastest scan's table holds every signal, and not only those that it needs."""
        self.config, self._models = config, models
        self._plan = plan = Plan(config, models, joined)
        self.columns, self.scan_of, self.blocks = plan.columns, plan.scan_of, plan.blocks
        self.look_backs = plan.look_backs
        self.signals = plan.signals
        """Tags, block outputs, alarms and hints: the columns that users know."""
        self.latest = np.full(len(self.columns), np.nan)
        """The last sample of each column."""
        results = {name for block in config.blocks.values() for name in block.unfiltered()}
        self._conditioners = {
            name: Conditioner(
                scan, {tag: config.tags[tag] for tag in config.tags_of[name]}, config.states, results
            )
            for name, scan in config.scans.items()
        }
        self._first = {scan: self.columns[tags[0]] for scan, tags in config.tags_of.items()}
        self._made = {scan: np.zeros(1, dtype=np.int64) for scan in config.scans}
        self._ages = {}
        for scan, step in plan.steps:
            if isinstance(step, Join):
                allowed = math.ceil(
                    STALE_AFTER * config.scans[step.source].period / config.scans[scan].period
                )
                self._ages[scan, step.source] = np.array([0, 0, allowed], dtype=np.int64)
        self._slack = 0.01 * min(scan.poll for scan in config.scans.values())
        self._events: list[Event] = []
        self._bindings: dict[tuple[tuple[str, int], ...], _Binding] = {}

    def step(self, window: Window) -> Result:
        """Take each scan's next polls, NaN being unknown, with a column for each of `config.tags_of[scan]`.

        A scan's rows must be one poll apart, so a poll that was missed is a row of NaN.
        """
        due = {scan: self._conditioners[scan].sample_times(times) for scan, (times, _) in window.items()}
        shape = tuple([(scan, len(times)) for scan, times in due.items() if len(times)])
        binding = self._bindings.get(shape) or self._bind(shape)
        for scan, (_, polls) in window.items():
            if polls.shape[1] != len(self.config.tags_of[scan]):
                raise ValueError(
                    f"scan {scan} has {len(self.config.tags_of[scan])} tags, not {polls.shape[1]}"
                )
            times, table = binding.samples.get(scan, _NO_SAMPLES)
            times[:] = due[scan]
            self._conditioners[scan].step(polls, table, self._first[scan])
        for call in binding.calls:
            call()
        events = sorted(self._events, key=lambda event: event.time) if self._events else []
        self._events.clear()
        return Result(binding.samples, events)

    def stop_filtering(self, scan: str, tags: list[str]) -> None:
        """Treat these tags as states from the next poll on."""
        self._conditioners[scan].stop_filtering([self.config.tags_of[scan].index(tag) for tag in tags])

    def warm_up(self) -> None:
        """Compile or load every kernel by running it once, and leave no trace of that."""
        arrays = [array for part in self.parts.values() for array in part.state.values()]
        saved = [array.copy() for array in arrays]
        for scan, tags in self.config.tags_of.items():
            while not self.step({scan: (np.zeros(1), np.ones((1, len(tags))))}).samples:
                self._conditioners[scan].skip_to_sample()
        for array, before in zip(arrays, saved, strict=True):
            array[...] = before

    def state_of(self, name: str) -> str:
        """An alarm's or hint's state, as in its events."""
        stage, row = self._plan.advice[name]
        return STATES.get(int(stage.memory[row, advice.SHOWN]), "unknown")

    def explanation(self, name: str) -> str:
        """What the blocks behind an alarm or hint say about their latest sample."""
        return self._plan.explainers[name](self.latest)

    def shelve(self, alarm: str, shelved: bool) -> None:
        """From its next sample on it shows as suppressed, while its delays and latch go on underneath."""
        stage, row = self._plan.advice[alarm]
        stage.rules[row, advice.SHELVED] = shelved

    def carry_on(self, hint: str, carries_on: bool) -> None:
        """While set, a hint that becomes valid goes on from its last value, unless `start_from` has moved."""
        stage, row = self._plan.advice[hint]
        stage.rules[row, advice.CARRIES_ON] = carries_on

    @cached_property
    def parts(self) -> dict[str, Part]:
        """All state, under keys such as `block:bowl`. Restoring every part resumes an unbroken run."""
        config, parts = self.config, {}
        lineage = lineages(config, {name: model_digest(model) for name, model in self._models.items()})
        periods = {name: scan.period for name, scan in config.scans.items()}
        for name, conditioner in self._conditioners.items():
            fingerprint = digest(config.scans[name], " ".join(config.tags_of[name]), conditioner.checksum())
            parts[f"scan:{name}"] = Part(fingerprint, periods[name], conditioner.state)
        for name, stage in self._plan.block_stages.items():
            first = config.blocks[name].signals(name)[0]
            period, lasting = periods[self.scan_of[first]], self.blocks[name].lasting
            passing = {key: array for key, array in stage.state.items() if key not in lasting}
            parts[f"block:{name}"] = Part(lineage[first], period, passing)
            if lasting:
                learned = {key: array for key, array in stage.state.items() if key in lasting}
                parts[f"learning:{name}"] = Part(model_digest(self._models[name]), period, learned)
        for name, (group, row) in self._plan.advice.items():
            period, state = periods[self.scan_of[name]], {"memory": group.memory[row]}
            if alarm := config.alarms.get(name):
                inputs = [lineage[signal] for signal in names_in(alarm.conditions())]
                parts[f"alarm:{name}"] = Part(digest(alarm, period, inputs), period, state)
            else:
                # Whatever else has changed, going on from its last value keeps a hint from jumping.
                parts[f"hint:{name}"] = Part(digest(config.hints[name].limits), period, state)
        for name, past in self.look_backs.items():
            period, inputs = periods[self.scan_of[name]], []
            for signal in past.call.argument.names:
                inputs.append(lineage.get(signal) or self._advice_lineage(signal, lineage))
            parts[f"past:{name}"] = Part(digest(name, period, inputs), period, past.state)
        carried = {"latest": self.latest, **{f"made {scan}": made for scan, made in self._made.items()}}
        carried |= {f"age {scan} {source}": age for (scan, source), age in self._ages.items()}
        parts["carried"] = Part(digest(list(self.columns), periods), min(periods.values()), carried)
        return parts

    def _advice_lineage(self, name: str, lineage: Mapping[str, str]) -> str:
        entry = self.config.alarms.get(name) or self.config.hints[name]
        inputs = [lineage.get(s) or self._advice_lineage(s, lineage) for s in names_in(entry.conditions())]
        return digest(entry, inputs)

    def _bind(self, shape: tuple[tuple[str, int], ...]) -> _Binding:
        samples = {scan: (np.empty(rows), np.full((rows, len(self.columns)), np.nan)) for scan, rows in shape}
        calls: list[Call] = []
        rows = {}
        for (scan, source), age in self._ages.items():
            if scan in samples:
                rows[scan, source] = np.empty(len(samples[scan][0]), dtype=np.int64)
                times = samples[scan][0], samples.get(source, _NO_SAMPLES)[0]
                calls.append(partial(align, *times, self._made[source], self._slack, age, rows[scan, source]))
        for scan, step in self._plan.steps:
            if scan in samples and isinstance(step, Join):
                other, columns = samples.get(step.source, _NO_SAMPLES)[1], np.array(step.columns)
                calls.append(
                    partial(join, other, self.latest, rows[scan, step.source], columns, samples[scan][1])
                )
            elif scan in samples and not isinstance(step, Join):
                calls += step.bind(*samples[scan], self._events)
        for scan, (_, table) in samples.items():
            own = np.array([column for name, column in self.columns.items() if self.scan_of[name] == scan])
            calls.append(partial(keep_last, table, own, self.latest, self._made[scan]))
        # A live run keeps its one-row tables. Of the large ones only the last is worth its memory.
        self._bindings = {key: kept for key, kept in self._bindings.items() if sum(n for _, n in key) <= 1}
        self._bindings[shape] = _Binding(samples, calls)
        return self._bindings[shape]


_NO_SAMPLES = np.empty(0), np.empty((0, 0))
