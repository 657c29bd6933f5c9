import csv
import json
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from offnominal.service.remember.history.flight import FlightRecorder
from tests.connections.support import asynchronous
from tests.rig import configure
from tests.service.bench import bench

PLANT = """
scans: {fast: {poll: 1 s}, slow: {poll: 10 s}}
tags: {a: {scan: fast}, b: {scan: slow, column: FT 101}}
flight_recorder: {before: 30 s, after: 20 s, budget: 100 kB}
"""


class Rig:
    def __init__(self, folder, text=PLANT):
        self.folder, self.told, self.problems, self.now = folder / "flights", [], {}, 0
        reporter = SimpleNamespace(tell=self.told.append, condition=self.problems.__setitem__)
        self.recorder = FlightRecorder(self.folder, configure(folder, text), reporter, speed=1000)

    def poll(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for scan in ["slow"] * (self.now % 10 == 0) + ["fast"]:
                self.recorder.take(scan, np.array([float(self.now)]), np.array([[float(self.now)]]))

    def saved(self):
        self.recorder.close()
        self.recorder.thread.join()
        paths = [Path(entry.detail) for entry in self.told]
        return [list(csv.DictReader(path.read_text().splitlines())) for path in paths if path.exists()]


def test_a_recording_spans_the_alarm_with_the_slower_scans_latest_values(tmp_path):
    rig = Rig(tmp_path)
    rig.poll(5000)
    rig.recorder.raised("high", {"a", "b"})
    rig.poll(100)
    (rows,) = rig.saved()
    assert [float(row["a"]) for row in rows] == list(range(4970, 5021))
    assert [float(row["FT 101"]) for row in rows] == [t // 10 * 10 for t in range(4970, 5021)]


def test_an_alarm_during_a_recording_prolongs_it_and_a_later_one_gets_its_own(tmp_path):
    rig = Rig(tmp_path)
    for alarm, seconds in (("first", 100), ("second", 10), ("third", 200)):
        rig.poll(seconds)
        rig.recorder.raised(alarm, {"a"})
    rig.poll(5)
    assert [(rows[0]["a"], rows[-1]["a"]) for rows in rig.saved()] == [("70.0", "130.0"), ("280.0", "315.0")]
    assert [entry.name for entry in rig.told] == ["first, second", "third"]


def test_the_oldest_recordings_go_to_keep_within_the_budget(tmp_path):
    rig = Rig(tmp_path, PLANT.replace("after: 20 s", "after: 100 s"))
    rig.folder.mkdir()
    (rig.folder / "kept by an engineer.csv").write_text("mine")
    for count in range(1, 41):
        rig.recorder.raised("high", {"a"})
        rig.poll(200)
        while len(rig.told) < count:
            rig.recorder._wake.set()
            time.sleep(0.001)
        assert sum(path.stat().st_size for path in rig.folder.iterdir()) <= 100_000
    saved = rig.saved()
    assert 10 < len(saved) < 40
    assert saved[-1][-1]["a"] == "7900.0"
    assert (rig.folder / "kept by an engineer.csv").exists()


def test_alarms_that_never_stop_coming_keep_within_the_budget_too(tmp_path):
    rig = Rig(tmp_path)
    for _ in range(800):
        rig.recorder.raised("chatter", {"a"})
        rig.poll(10)
    assert rig.saved()[-1][-1]["a"] == "8000.0"
    assert sum(path.stat().st_size for path in rig.folder.iterdir()) <= 100_000


@asynchronous
async def test_replaying_a_recording_raises_the_alarm_at_the_same_moment(tmp_path):
    async with bench(tmp_path, flight_recorder={"before": "100 ms", "after": "100 ms"}) as b:
        del b.plant["alarms"]["high"]
        async with b.service():
            await b.beats(5)
            b.values["switch"] = 1
            live, saved = await b.journalled("alarm", "active"), await b.journalled("flight", "saved")
        assert (await b.command("replay", b.path, saved.detail, "--out", "out")).returncode == 0
        (listed,) = (await b.command("events", "--kind", "alarm", "--last", 1, "--json")).stdout.splitlines()
    events = map(json.loads, (tmp_path / "out/events.jsonl").read_text().splitlines())
    (replayed,) = [event for event in events if event["state"] == "active"]
    assert replayed["name"] == live.name == "switched"
    assert np.datetime64(replayed["time"][:-1]) == np.datetime64(json.loads(listed)["time"][:-1])
