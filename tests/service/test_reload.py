import asyncio
from itertools import pairwise

from tests.connections.support import asynchronous
from tests.live import eventually
from tests.peers.proxy import swallow
from tests.service.bench import bench

FLAGS = ["alarms.high.write_valid", "alarms.switched.write_valid", "hints.ramp.write_valid"]


async def settled(b):
    await eventually(lambda: all(map(b.held, FLAGS)) and b.held("heartbeat.write") > 5)
    b.history.clear()


def steps(b, label):
    return [after[label] - before[label] for before, after in pairwise(b.history)]


@asynchronous
async def test_what_is_unchanged_keeps_its_state_its_session_and_its_flags(tmp_path):
    async with bench(tmp_path) as b, b.service() as service:
        await settled(b)
        agent = service.supervisor.agent
        scan, events = agent.poller.scans["main"], len(b.events("alarm", "hint"))
        b.plant["alarms"]["low"] = {"when": "tank.level < 0", "unknown_delay": "1 min"}
        await b.reload(service)
        assert agent.poller.scans["main"] is scan
        # A new tag needs a new scanner, but the link and the other tags' history stay.
        b.plant["tags"]["again"] = b.plant["tags"]["switch"]
        await b.reload(service)
        await b.beats(3)
        assert agent.poller.scans["main"].tags == ["level", "switch", "again"]
        assert b.line.accepted == 1
        assert all(row[flag] for row in b.history for flag in FLAGS)
        assert min(steps(b, "heartbeat.write")) >= 0
        assert min(steps(b, "hints.ramp.write")) >= 0
        assert [(e.name, e.state) for e in b.events("alarm", "hint")[events:]] == [("low", "normal")]
        assert [(e.name, e.detail) for e in b.events("state") if e.state == "cold"][1:] == [
            ("low", "it is new")
        ]


@asynchronous
async def test_a_changed_block_starts_cold_and_its_hint_does_not_jump(tmp_path):
    async with bench(tmp_path) as b, b.service() as service:
        await settled(b)
        b.plant["blocks"]["tank"]["R"] = 2
        await b.reload(service)
        await b.beats(3)
        assert {e.name for e in b.events("state") if e.state == "cold"} == {"", "tank", "high", "ramp"}
        assert min(steps(b, "hints.ramp.write")) >= 0
        assert max(steps(b, "hints.ramp.write")) > 0


@asynchronous
async def test_a_bad_file_changes_nothing(tmp_path):
    async with bench(tmp_path) as b, b.service() as service:
        await settled(b)
        engine = service.supervisor.agent.engine
        b.plant["alarms"]["high"]["when"] = "tank.levl > 50"
        await b.reload(service)
        await b.beats(2)
        assert 'Did you mean "tank.level"' in (await b.journalled("config", "refused")).detail
        assert service.supervisor.agent.engine is engine
        assert all(row[flag] for row in b.history for flag in FLAGS)
        assert any("reload was refused" in problem for problem in (await b.status())["problems"])
        b.plant["alarms"]["high"]["when"] = "tank.level > 70"
        await b.reload(service)
        await b.holds("alarms.high.write", 0)
        assert not any("reload" in problem for problem in (await b.status())["problems"])


@asynchronous
async def test_outputs_that_are_given_up_have_their_flags_lowered(tmp_path):
    async with bench(tmp_path) as b, b.service() as service:
        await settled(b)
        del b.plant["alarms"]["switched"]
        await b.reload(service)
        await b.holds("alarms.switched.write_valid", 0)
        assert all(row["alarms.high.write_valid"] for row in b.history)
        b.plant["mode"] = "shadow"
        await b.reload(service)
        await eventually(lambda: not any(map(b.held, FLAGS)))
        b.line.requests.clear()
        await eventually(lambda: len(b.line.requests) > 5)
        assert {request[7] for request in b.line.requests} == {3}
        b.plant["mode"] = "live"
        await b.reload(service)
        await b.holds("alarms.high.write_valid", 1)


@asynchronous
async def test_a_changed_connection_is_replaced_and_reloads_leave_no_task_behind(tmp_path):
    async with bench(tmp_path) as b, b.service() as service:
        await settled(b)
        tasks = len(service.supervisor.agent._tasks)
        for seconds in (21, 22, 23):
            b.plant["connections"]["plc"]["timeout"] = f"{seconds} s"
            await b.reload(service)
            await b.beats(2)
        await eventually(lambda: (b.line.accepted, b.line.open) == (4, 1) and all(map(b.held, FLAGS)))
        await eventually(lambda: len(service.supervisor.agent._tasks) == tasks)
        assert len(b.events("connection")) == 4


@asynchronous
async def test_a_stop_that_overtakes_a_reload_still_lowers_every_flag(tmp_path):
    async def slowly(reply):
        await asyncio.sleep(0.05)
        return reply

    async with bench(tmp_path) as b:
        async with b.service() as service:
            await settled(b)
            guard, b.line.spoil = service.supervisor.agent.guard, slowly
            del b.plant["alarms"]["switched"]
            b.save()
            service.reload_asked.set()
            await eventually(lambda: any(slot.withdrawn for slot in guard.slots))
            b.line.spoil = None
        await eventually(lambda: not any(map(b.held, FLAGS)))


@asynchronous
async def test_a_silent_plc_holds_up_neither_a_reload_nor_the_stop(tmp_path, monkeypatch):
    monkeypatch.setattr("offnominal.service.agent.LOWERING", 0.1)
    async with bench(tmp_path) as b:
        b.plant["connections"]["plc"]["timeout"] = "1 h"
        async with b.service() as service:
            await settled(b)
            b.line.spoil = swallow
            b.plant["scans"]["main"]["poll"] = "30 ms"
            await b.reload(service)
            await eventually(lambda: service.supervisor.agent.poller.scans["main"].timing.ticks > 2)
        assert b.events("service")[-1].state == "stopped"


@asynchronous
async def test_a_recording_ends_when_a_reload_changes_its_columns(tmp_path):
    async with (
        bench(tmp_path) as b,
        b.service(record=tmp_path / "polls.csv", out=tmp_path / "out") as service,
    ):
        await settled(b)
        b.plant["tags"] = {"first": b.plant["tags"]["switch"], **b.plant["tags"]}
        await b.reload(service)
        await b.beats(3)
    rows = [line.split(",")[1:] for line in (tmp_path / "polls.csv").read_text().splitlines()]
    assert rows[0] == ["level", "switch"]
    assert {row[0] for row in rows[1:]} - {""} == {"60.0"}
