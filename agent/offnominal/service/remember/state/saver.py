"""Decides when the state is saved, and brings it back at a start or a reload."""

import json
import math
import os
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from offnominal.engine import Event
from offnominal.service.directory import HINTS, SNAPSHOT, set_aside
from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.reporter import Reporter
from offnominal.service.remember.history.throttle import Allowance
from offnominal.service.remember.state import resume, snapshot
from offnominal.service.remember.state.shelves import Shelves
from offnominal.service.remember.state.snapshot import Layout, Snapshot, UnreadableError
from offnominal.settings import format_duration
from offnominal_kernels import Floats
from offnominal_kernels.advice import LATCH, NORMAL, SETPOINT, SHOWN, UNKNOWN

SHORTEST_INTERVAL, LONGEST_INTERVAL = 5.0, 60.0
BYTES_PER_SECOND = 20_000
"""A large state is saved less often, to spare a flash disk."""
BRIEF = 120.0
"""After a longer pause a hint begins at `start_from` again, even if that has not moved."""
_SAVING = "saving of state"


def _finite(numbers: Mapping[str, float]) -> dict[str, float]:
    return {name: float(number) for name, number in numbers.items() if math.isfinite(number)}


class StateSaver:
    def __init__(self, folder: Path, layout: Layout, reporter: Reporter, speed: float) -> None:
        self.layout, self._reporter, self._speed = layout, reporter, speed
        self._path, self._hints_path = folder / SNAPSHOT, folder / HINTS
        self.shelves = Shelves(layout.engine, reporter.tell)
        self.saved_at: float | None = None
        self._polled: dict[str, float] = {}
        """When each scan last polled, on the monotonic clock."""
        self._allowed: dict[str, int] = {}
        self._carrying: dict[str, float] = {}
        """Hints that are to go on from their last value, and until when."""
        self._due, self._changed = 0.0, False
        # Each name has its own allowance too, or one that chatters would use up the others' prompt saves.
        self._promptly = Allowance(100, 1.0)
        self._promptly_for: defaultdict[str, Allowance] = defaultdict(
            partial(Allowance, 10, SHORTEST_INTERVAL)
        )
        self._last_hints: dict[str, dict[str, float]] = {}
        self._find_hints()

    def start(self) -> None:
        """Runs before the scans do, and may take its time."""
        try:
            saved = snapshot.read(self._path)
        except FileNotFoundError:
            self._tell("cold", "there is no saved state")
        except (UnreadableError, OSError) as error:
            problem = f"cannot be read ({error.strerror})" if isinstance(error, OSError) else str(error)
            with suppress(OSError):
                problem += f", and is set aside as {set_aside(self._path).name}"
            self._tell("damaged", f"{self._path} {problem}. Everything starts cold")
        else:
            self._resume(saved)

    def _resume(self, saved: Snapshot) -> None:
        engine, downtime = self.layout.engine, time.time() - saved.time
        found = resume.restore(self.layout, saved, downtime * self._speed if downtime > 0 else downtime)
        valid = {name for name in found.hints if saved.parts[f"hint:{name}"][1]["memory"][SHOWN] == NORMAL}
        values, setpoints = self._latest_hints(saved)
        for name in found.hints:
            memory = self._memories[name]
            memory[LATCH] = values.get(name, memory[LATCH])
            memory[SETPOINT] = setpoints.get(name, math.nan)
        # A restart may follow another before the hint has been valid again.
        valid |= {name for name, end in saved.carrying.items() if name in found.hints and end > time.time()}
        self._carry_on(valid, max(downtime, 0.0))
        self.shelves.resume(engine, saved.shelves)
        self._report(found, f"saved {format_duration(round(max(downtime, 0), 1))} ago")
        if found.resumed:
            now, offset = time.monotonic(), time.time() - time.monotonic()
            self._polled = {
                scan: at - offset for scan, at in saved.polled.items() if scan in engine.config.scans
            }
            self._allowed = resume.allowances(engine, max(downtime, 0.0) * self._speed)
            missed = {scan: self._missed(scan, now) for scan in self._polled}
            lost = resume.miss(engine, missed, self._allowed, found.cold)
            for name, hint in engine.config.hints.items():
                # However brief the pause, the setpoint may have been moved in it.
                if engine.scan_of[name] in lost or hint.start_from:
                    self._await_sample(name)
            # A scan that starts cold gives a sample at its first poll, and must not be put off that.
            self._polled = {scan: at for scan, at in self._polled.items() if f"scan:{scan}" in found.resumed}

    def _await_sample(self, hint: str) -> None:
        """Make a hint unknown until its next sample, with whatever publishes it."""
        engine = self.layout.engine
        if self._memories[hint][SHOWN] == NORMAL:
            self._memories[hint][SHOWN] = UNKNOWN
        engine.latest[engine.columns[hint]] = math.nan
        for name, entry in engine.config.publish.items():
            if hint in entry.value.names:
                engine.latest[engine.columns[f"publish:{name}"]] = math.nan

    def reload(self, layout: Layout) -> None:
        old, self.layout = self.layout, layout
        found = resume.restore(layout, Snapshot(0.0, {}, old.view()), None)
        resume.carry_over(layout.engine, old.engine, found)
        self._allowed = resume.allowances(layout.engine, 0.0)
        waiting, self._carrying = self._carrying, {}
        self._find_hints()
        if layout.engine.config.live and not old.engine.config.live:
            # Nothing has followed a hint in shadow mode, so it may be far from the setpoint.
            for name, hint in layout.engine.config.hints.items():
                if hint.start_from:
                    self._await_sample(name)
        else:
            self._carry_on(
                {n for n in found.hints if n in waiting or old.engine.state_of(n) == "normal"}, 0.0
            )
        self.shelves.resume(layout.engine, self.shelves.listed())
        before, scans = old.engine.config.scans, layout.engine.config.scans
        self._polled = {scan: at for scan, at in self._polled.items() if scans.get(scan) == before[scan]}
        self._report(found, "kept through the reload")
        self._changed = True

    def first_poll(self, scan: str) -> None:
        """Called ahead of a new scanner's first row, which may have had to wait for its connection."""
        if scan in self._polled and (count := self._missed(scan, time.monotonic())):
            resume.miss(self.layout.engine, {scan: count}, self._allowed)

    def _missed(self, scan: str, now: float) -> int:
        """Counts them as done. The poll that is about to come stands for the last that was due."""
        period = self.layout.engine.config.scans[scan].poll / self._speed
        count = max(0, round((now - self._polled[scan]) / period) - 1)
        self._polled[scan] += count * period
        return count

    def take(self, scan: str, times: Floats, polls: Floats) -> None:
        self._polled[scan] = time.monotonic()

    def hear(self, event: Event) -> None:
        if event.kind == "hint" and event.state != "unknown" and event.name in self._carrying:
            del self._carrying[event.name]
            self.layout.engine.carry_on(event.name, False)
        self._changed |= self._promptly_for[event.name].take(time.monotonic())

    def save_if_changed(self) -> None:
        """State that is older than an alarm's last change would undo that change at a restart."""
        if self._changed and self._promptly.take(time.monotonic()):
            self.save()

    def tend(self, now: float) -> None:
        """Called several times a second."""
        self.shelves.expire()
        engine = self.layout.engine
        for name, end in list(self._carrying.items()):
            if now > end:
                del self._carrying[name]
                engine.carry_on(name, False)
        if now >= self._due:
            self.save()
        self.save_if_changed()
        self._save_hints()

    def save(self) -> None:
        data, now = self.layout.copy(), time.monotonic()
        self._due = now + min(max(len(data) / BYTES_PER_SECOND, SHORTEST_INTERVAL), LONGEST_INTERVAL)
        self._changed, wall = False, time.time()
        polled = {scan: at + wall - now for scan, at in self._polled.items()}
        carrying = {hint: end + wall - now for hint, end in self._carrying.items()}
        about = Snapshot(wall, polled, {}, self.shelves.listed(), carrying, self._of_each_hint(SETPOINT))
        self._reporter.first(_SAVING, partial(self._write, self.layout, data, about))

    def failing(self) -> bool:
        return _SAVING in self._reporter.problems

    def _write(self, layout: Layout, data: bytes, about: Snapshot) -> None:
        layout.write(self._path, data, about)
        self.saved_at = time.time()

    def _find_hints(self) -> None:
        engine = self.layout.engine
        self._memories = {name: engine.parts[f"hint:{name}"].state["memory"] for name in engine.config.hints}

    def _of_each_hint(self, column: int) -> dict[str, float]:
        return {name: float(m[column]) for name, m in self._memories.items() if math.isfinite(m[column])}

    def _save_hints(self) -> None:
        hints = {"hints": self._of_each_hint(LATCH), "setpoints": self._of_each_hint(SETPOINT)}
        if hints["hints"] and hints != self._last_hints:
            self._last_hints = hints
            self._reporter.first("hints", partial(self._write_hints, hints, time.time()))

    def _write_hints(self, hints: dict[str, dict[str, float]], wall: float) -> None:
        """Hints move between saves, and must not fall back after a kill.

        The file is overwritten in place and never synced, so that it wears no disk. If it is lost, the saved
        state still holds.
        """
        text = json.dumps({"format": snapshot.FORMAT, "time": wall, **hints}).encode()
        with (
            suppress(OSError),
            os.fdopen(os.open(self._hints_path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file,
        ):
            file.write(text.ljust(os.fstat(file.fileno()).st_size))

    def _latest_hints(self, saved: Snapshot) -> tuple[Mapping[str, float], Mapping[str, float]]:
        """The values that are later than the saved state's, and the latest setpoints."""
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            stored = json.loads(self._hints_path.read_bytes())
            if stored["format"] == snapshot.FORMAT and stored["time"] > saved.time:
                return _finite(stored["hints"]), _finite(stored.get("setpoints", {}))
        return {}, saved.setpoints

    def _carry_on(self, hints: set[str], downtime: float) -> None:
        engine = self.layout.engine
        for name in hints:
            left = max(BRIEF, 3 * engine.parts[f"hint:{name}"].period) / self._speed - downtime
            if left > 0:
                self._carrying[name] = time.monotonic() + left
                engine.carry_on(name, True)

    def _report(self, found: resume.Resumption, when: str) -> None:
        stateful = {key for key, part in self.layout.engine.parts.items() if part.state}
        counts = {
            kind: sum(key.startswith(kind) for key in found.resumed & stateful)
            for kind in ("block", "alarm", "hint")
        }
        if kinds := [
            f"1 {kind}" if count == 1 else f"{count} {kind}s" for kind, count in counts.items() if count
        ]:
            self._tell("resumed", f"{', '.join(kinds)}, {when}")
        for key, reason in found.cold.items():
            kind, _, name = key.partition(":")
            if kind == "block" and f"learning:{name}" in found.resumed:
                self._reporter.tell(Entry("state", name, "resumed", detail=f"all that {name} has learned"))
            elif key in stateful and key in self.layout.behind:
                self._reporter.tell(Entry("state", name, "cold", detail=reason))

    def _tell(self, state: str, detail: str) -> None:
        self._reporter.tell(Entry("state", "", state, detail=detail))
