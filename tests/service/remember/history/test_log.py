import asyncio
import logging
import os
import subprocess
import sys

import pytest

from offnominal.service.remember.history.journal import Entry
from offnominal.service.remember.history.throttle import Throttle
from offnominal.service.remember.history.wording import lines
from tests.connections.support import asynchronous
from tests.live import eventually
from tests.peers.proxy import swallow
from tests.service.bench import bench


@pytest.fixture
def logged(caplog):
    caplog.set_level(logging.INFO, "offnominal")
    return caplog


@asynchronous
async def test_a_lost_link_is_one_line_however_many_alarms_it_blinds(tmp_path, logged):
    async def refuse(reply):
        raise ConnectionError

    async with bench(
        tmp_path, alarms={f"a{i}": {"when": f"level > {i}", "unknown_delay": "1 s"} for i in range(100)}
    ) as b:
        async with b.service() as service:
            await b.journalled("alarm", "normal", 40)
            await service.supervisor.reporter.settled(60)
            logged.clear()
            b.line.spoil = refuse
            await b.journalled("alarm", "unknown", 100)
            await b.journalled("connection", "down")
            b.line.spoil = None
            await b.journalled("alarm", "normal", 80)
            assert (await b.status())["alarms"]["a0"]["activations"] == 1
        said = [
            " ".join(line.split()[:4]) for line in logged.messages if line.startswith(("Al", "Con", "Tag"))
        ]
        assert said == ["Connection plc is down:", "Connection plc is up:"]


@asynchronous
async def test_a_link_that_is_cut_in_silence_is_one_line_too(tmp_path, logged, monkeypatch):
    monkeypatch.setattr("offnominal.service.supervisor.TRACKING", 0)
    monkeypatch.setattr("offnominal.service.remember.history.changes.WINDOW", 1.5)
    async with bench(tmp_path) as b:
        b.plant["scans"]["main"]["poll"] = "250 ms"
        b.plant["connections"]["plc"]["timeout"] = "2 s"
        b.plant["blocks"]["tank"]["max_gap"] = "250 ms"
        for entry in [*b.plant["alarms"].values(), *b.plant["hints"].values()]:
            del entry["unknown_delay"]
        async with b.service() as service:
            await b.holds("alarms.high.write_valid", 1)
            await service.supervisor.reporter.settled(60)
            logged.clear()
            b.line.spoil = swallow
            await b.journalled("connection", "down")
            await b.journalled("alarm", "unknown")
            await asyncio.sleep(0.5)
            await service.supervisor.reporter.settled(60)
            said = [line.partition(":")[0] for line in logged.messages]
            b.line.cut()
    assert said == ["Connection plc is down"]


@asynchronous
async def test_what_went_unknown_in_a_silence_that_ends_is_logged_after_all(tmp_path, logged):
    answer = asyncio.Event()

    async def hold(reply):
        await answer.wait()
        return reply

    async with bench(tmp_path, alarms={"high": {"when": "level > 50"}}) as b, b.service():
        await b.journalled("alarm", "active")
        b.line.spoil = hold
        await eventually(lambda: b.events("alarm")[-1].state == "unknown")
        logged.clear()
        answer.set()
        await eventually(lambda: "Alarm high is active" in logged.messages)
    assert logged.messages.index("Alarm high is unknown") < logged.messages.index("Alarm high is active")


@asynchronous
async def test_a_tag_that_goes_bad_is_named_once_with_its_reason(tmp_path, logged, monkeypatch):
    monkeypatch.setattr("offnominal.service.supervisor.TRACKING", 0)
    async with bench(tmp_path) as b, b.service():
        b.values.update(level=5000, switch=float("nan"))
        await b.journalled("tag", "bad", 2)
        assert set((await b.status())["bad_tags"]) == {"level", "switch"}
        b.values.update(level=60, switch=0)
        await b.journalled("tag", "good", 2)
    assert logged.messages.count("Tag level is bad: outside its range of -1000 to 1000") == 1
    assert [entry.state for entry in b.events(name="switch")] == ["bad", "good"]


@asynchronous
async def test_missed_ticks_and_failed_writes_are_a_line_each(tmp_path, logged, monkeypatch):
    monkeypatch.setattr("offnominal.service.supervisor.TRACKING", 0)
    monkeypatch.setattr("offnominal.service.remember.history.changes.WINDOW", 0.1)
    async with bench(tmp_path) as b:
        b.plant["scans"]["main"]["poll"] = "1 ms"
        b.plant["connections"]["plc"]["pause"] = "5 ms"
        b.plant["alarms"]["high"]["write"]["coil"] = 900
        async with b.service() as service:
            await b.journalled("scan", "late")
            await eventually(lambda: service.supervisor.agent.guard.slots[0].failures >= 2)
    assert sum(line.startswith("Scan main misses ticks") for line in logged.messages) == 1
    assert sum(line.startswith("Writing alarms.high.write failed") for line in logged.messages) == 1


def test_what_flaps_gets_a_line_a_minute_and_its_last_state_is_told():
    throttle, shown = Throttle(), []
    for i in range(6000):
        entry = Entry("alarm", "chatter", ["active", "normal"][i % 2])
        shown += throttle.released(1000 + i / 10) + [entry] * throttle.admits(entry, 1000 + i / 10)
    assert throttle.admits(Entry("alarm", "other", "active"), 1600)
    shown += throttle.released(1700)
    assert len(shown) == 20
    assert shown[-1].state == "normal"
    assert "the last of 600 changes" in shown[-1].detail


def test_what_happens_to_many_at_once_is_one_line_but_each_raised_alarm_has_its_own():
    entries = [Entry("alarm", f"a{i}", "unknown" if i < 20 else "active", message="Hot") for i in range(22)]
    assert [line for _, line in lines(entries)] == [
        "Alarms a0, a1, a2, a3, a4, a5, a6, a7 and 12 more are unknown",
        "Alarm a20 is active: Hot",
        "Alarm a21 is active: Hot",
    ]


def test_journald_gets_a_priority_no_time_and_one_line(tmp_path):
    script = "from offnominal.service.log import *; start_logging(); log.warning('two\\nlines\\x1b')"
    with (tmp_path / "stream").open("w") as stream:
        identity = os.fstat(stream.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{identity.st_dev}:{identity.st_ino}"}
        subprocess.run([sys.executable, "-c", script], stderr=stream, env=environment, check=True)
    assert (tmp_path / "stream").read_text() == "<4>two lines \n"


def test_a_block_that_reports_trouble_is_not_called_normal():
    entries = [Entry("block", "advice", "normal", detail="Out of reach."), Entry("block", "other", "normal")]
    assert [line for _, line in lines(entries)] == ["Block advice: Out of reach.", "Block other is normal"]
