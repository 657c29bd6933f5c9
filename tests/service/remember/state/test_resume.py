"""Restarts of the engine through the real files, on a clock that the test sets."""

import json
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offnominal.engine import Engine, Event
from offnominal.service.remember.state import saver, shelves, snapshot
from offnominal.service.remember.state.saver import StateSaver
from offnominal.service.remember.state.snapshot import Layout
from tests.connections.support import asynchronous
from tests.rig import configure
from tests.service.bench import bench

PLANT = """
connections: {plc: {protocol: modbus, host: 127.0.0.1}}
scans: {main: {poll: 1 s, sample: 5 s}}
tags: {level: {from: plc, holding: 0}, flow: {from: plc, holding: 1}}
blocks:
  tank: {type: kalman, measurements: [level], states: [x], A: [[1]], C: [[1]], Q: 0.01, R: 1}
  pipe: {type: kalman, measurements: [flow], states: [x], A: [[1]], C: [[1]], Q: 0.01, R: 1}
alarms:
  high: {when: tank.x > 5, on_delay: 1 min, off_delay: 1 min}
  fast: {when: flow > 5, off_delay: 20 s}
hints:
  ramp: {value: 1000 + tank.x, start_from: flow, max_rate: 0.1 / s}
"""


class Site:
    def __init__(self, folder, monkeypatch):
        self.folder, self.now = folder, 1e9
        clock = SimpleNamespace(time=lambda: self.now, monotonic=lambda: self.now - 9e8)
        for module in (saver, shelves):
            monkeypatch.setattr(module, "time", clock)

    def _layout(self, text):
        self.engine, self.told, self.events = Engine(configure(self.folder, text), {}), [], []
        return Layout(self.engine)

    def start(self, text=PLANT, after=0):
        self.now += after
        reporter = SimpleNamespace(tell=lambda entry: self.told.append(entry), first=lambda _, job: job())
        self.saver = StateSaver(self.folder, self._layout(text), reporter, 1.0)
        self.saver.start()
        return self

    def reload(self, text):
        self.saver.reload(self._layout(text))

    def poll(self, rows):
        found = []
        for row in np.array(rows, dtype=float):
            self.now += 1
            self.saver.first_poll("main")
            samples, events = self.engine.step({"main": (np.array([self.now]), row[None])})
            self.saver.take("main", None, None)
            for event in events:
                self.saver.hear(event)
            self.events += [(event.name, event.state) for event in events]
            found += [table[0].copy() for _, table in samples.values()]
        return dict(zip(self.engine.columns, np.array(found).T, strict=False))

    def cold(self):
        return {entry.name: entry.detail for entry in self.told if entry.state == "cold"}


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = Site(tmp_path, monkeypatch).start()
    site.before = site.poll([[10, 10]] * 203)
    site.saver.save()
    return site


@pytest.mark.parametrize("downtime", [0, 2, 7, 600])
def test_a_restart_gives_what_an_outage_of_the_same_length_would(site, downtime):
    rows, began = 10 + np.random.default_rng(0).normal(size=(60, 2)), site.now
    site.poll([[np.nan, np.nan]] * downtime)
    unbroken, site.now = site.poll(rows), began
    resumed = site.start(after=downtime).poll(rows)
    assert not site.cold()
    for signal in ("level", "tank.x", "tank.x_sigma", "high"):
        assert_array_equal(resumed[signal], unbroken[signal])
    assert ("high", "normal") not in site.events


def test_after_a_brief_pause_a_hint_goes_on_and_after_a_long_one_it_starts_from_the_setpoint(site):
    hint = site.start(after=60).poll([[10, 10]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == site.before["ramp"][-1] + 0.5
    site.poll([[np.nan, np.nan]] * 100)
    hint = site.poll([[10, 10]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == 10, "a later outage is no restart"
    site.saver.save()
    hint = site.start(after=600).poll([[10, 10]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == 10


@pytest.mark.parametrize("downtime", [0, 2, 20])
@pytest.mark.parametrize("setpoint", [0, 4, 20])
def test_a_setpoint_that_was_moved_during_a_restart_is_where_its_hint_starts(site, downtime, setpoint):
    site.start(PLANT.replace("sample: 5 s", "sample: 5 s, filter: none"), after=1).poll([[10, 10]] * 203)
    site.saver.save()
    site.start(PLANT.replace("sample: 5 s", "sample: 5 s, filter: none"), after=downtime)
    assert np.isnan(site.engine.latest[site.engine.columns["ramp"]]), "the saved hint would be written"
    hint = site.poll([[10, setpoint]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == setpoint


def test_a_setpoint_that_is_moved_while_a_reload_leaves_its_hint_unknown_is_not_pulled_back(site):
    site.reload(PLANT.replace("Q: 0.01", "Q: 0.02", 1))
    site.poll([[np.nan, np.nan]] * 20)
    hint = site.poll([[10, 4]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == pytest.approx(4)


def test_a_hint_starts_from_the_setpoint_if_the_saved_state_does_not_say_where_that_was(site):
    path = site.folder / "state.bin"
    saved = snapshot.read(path)
    site.saver.layout.write(path, site.saver.layout.copy(), replace(saved, setpoints={}))
    hint = site.start(after=20).poll([[10, 10]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == 10


def test_a_hint_that_has_run_in_shadow_mode_goes_live_from_the_setpoint(site):
    site.reload(f"mode: live{PLANT}")
    assert np.isnan(site.engine.latest[site.engine.columns["ramp"]])
    assert site.poll([[10, 10]] * 5)["ramp"] == [10]


def test_two_restarts_in_a_row_make_no_jump_either(site):
    site.start(after=20).saver.save()
    hint = site.start(after=20).poll([[10, 10]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == site.before["ramp"][-1] + 0.5


def test_a_hint_does_not_fall_back_to_the_last_save(site):
    last = site.poll([[10, 10]] * 50)["ramp"][-1]
    site.saver._save_hints()
    hint = site.start(after=5).poll([[10, 10]] * 20)["ramp"]
    assert hint[np.isfinite(hint)][0] == last + 0.5


def test_an_alarm_that_chatters_does_not_keep_another_from_being_saved_at_once(site):
    for _ in range(300):
        site.saver.hear(Event(0.0, "alarm", "fast", "active"))
        site.saver.save_if_changed()
    (site.folder / "state.bin").unlink()
    for name, saved in (("fast", False), ("high", True)):
        site.saver.hear(Event(0.0, "alarm", name, "active"))
        site.saver.save_if_changed()
        assert (site.folder / "state.bin").exists() == saved


def test_an_alarm_that_cleared_just_before_a_kill_is_not_raised_again(site):
    site.poll([[10, 0]] * 20)
    site.saver.save()
    assert site.engine.state_of("fast") == "active"
    site.poll([[10, 0]] * 20)
    assert site.engine.state_of("fast") == "normal"
    assert 1 not in site.start(after=3).poll([[10, 0]] * 30)["fast"]


@pytest.mark.parametrize(
    ("old", "new", "cold"),
    [
        ("Q: 0.01", "Q: 0.02", {"tank", "high", "ramp"}),
        ("holding: 0", "holding: 0, scale: 10", {"tank", "high", "ramp"}),
        ("tank.x > 5", "tank.x > 6", {"high"}),
        ("127.0.0.1", "localhost", set()),
        ("on_delay: 1 min", "on_delay: 1 min, message: Full", set()),
    ],
)
def test_only_what_has_changed_starts_cold_and_says_so(site, old, new, cold):
    hint = site.start(PLANT.replace(old, new, 1), after=3).poll([[10, 10]] * 20)["ramp"]
    assert set(site.cold()) == cold
    assert hint[np.isfinite(hint)][0] == site.before["ramp"][-1] + 0.5


@pytest.mark.parametrize(("after", "reason"), [(7200, "2 h old"), (-3600, "clock has been set back")])
def test_state_that_is_not_recent_is_not_resumed(site, after, reason):
    assert site.start(after=after).poll([[10, 10]])["high"] == [0]
    assert set(site.cold()) == {"tank", "pipe", "high", "fast", "ramp"}
    assert reason in site.cold()["tank"]


def test_a_reload_with_one_more_tag_disturbs_no_other_signal(site):
    rows, began = 10 + np.random.default_rng(0).normal(size=(60, 3)), site.now
    unbroken, site.now = site.poll(rows[:, 1:]), began
    (site.folder / "state.bin").unlink()
    site.start().poll([[10, 10]] * 203)
    site.events.clear()
    site.reload(PLANT.replace("tags: {", "tags: {new: {from: plc, holding: 5, spikes: true}, "))
    assert site.engine.latest[site.engine.columns["ramp"]] == site.before["ramp"][-1]
    reloaded = site.poll(rows)
    for signal, values in unbroken.items():
        assert_array_equal(reloaded[signal], values)
    assert not site.events


def test_a_shelf_outlasts_a_restart_with_old_state_and_ends_on_time(site):
    site.saver.shelves.shelve("fast", 3 * 3600, "new impeller", "root")
    site.saver.save()
    assert site.start(after=7200).poll([[10, 10]])["fast"] == [0]
    site.saver.save()
    assert site.start(after=3601).poll([[10, 10]] * 10)["fast"][-1] == 1
    assert [entry.detail for entry in site.told if entry.kind == "shelf"] == ["its time is up"]


def test_any_damage_to_the_file_is_noticed(site):
    path, rng = site.folder / "state.bin", np.random.default_rng(0)
    good = path.read_bytes()
    for at in rng.integers(len(good), size=100):
        for damaged in (good[:at], good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(snapshot.UnreadableError):
                snapshot.read(path)


def test_state_from_a_later_release_is_set_aside(site):
    (site.folder / "state.bin").write_text(json.dumps({"format": 2}) + "\nmore to come")
    assert "format 2, from a later release, and is set aside" in site.start().told[0].detail


@asynchronous
async def test_damaged_files_are_set_aside_and_the_agent_runs(tmp_path):
    async with bench(tmp_path) as b:
        b.state.mkdir()
        for name in ("state.bin", "journal.db", "hints.json", "control.sock"):
            (b.state / name).write_bytes(b"\xff garbage" * 500)
        async with b.service():
            await b.holds("alarms.high.write", 1)
            assert (await b.status())["alarms"]["high"]["state"] == "active"
        assert [entry.state for entry in b.events("state")] == ["damaged", "damaged"]
        for name in ("state.bin", "journal.db"):
            assert (b.state / f"{name}.damaged").read_bytes() == b"\xff garbage" * 500


@asynchronous
async def test_a_disk_that_hangs_delays_no_scan_and_no_stop(tmp_path, monkeypatch):
    monkeypatch.setattr("offnominal.service.lifecycle.STOP_WITHIN", 0.2)
    hung = []

    def hang(*_):
        hung.append(True)
        while hung:
            time.sleep(0.01)

    async with bench(tmp_path) as b:
        monkeypatch.setattr(snapshot, "replace", hang)
        async with b.service() as service:
            await b.beats(3)
            b.values["switch"] = 1
            await b.holds("alarms.switched.write", 1)
        assert hung
        monkeypatch.undo()
        hung.clear()
        await service.supervisor.reporter.close(60)
