"""`run` as systemd and an operator see it."""

import asyncio
import os
import resource
import signal
import sys

import pytest

from offnominal.compiling import NOTICE
from offnominal.errors import UserError
from tests.connections.support import asynchronous
from tests.live import eventually
from tests.peers.proxy import swallow
from tests.service.bench import OBSERVED, bench, systemd
from tests.service.kills import campaign

FLAGS = ["alarms.high.write_valid", "alarms.switched.write_valid", "hints.ramp.write_valid"]


@asynchronous
async def test_systemd_hears_of_readiness_reloads_and_a_clean_stop(tmp_path):
    async with bench(tmp_path) as b, systemd(f"@offnominal-{os.getpid()}") as manager:
        async with b.process(STATE_DIRECTORY=f"{tmp_path}/given:/other", **manager.environment) as agent:
            await manager.hears("READY=1")
            for flag in FLAGS:
                await b.holds(flag, 1)
            await manager.hears("WATCHDOG=1", 3)
            agent.send_signal(signal.SIGHUP)
            await manager.hears("READY=1", 2)
            assert "RELOADING=1" in manager.heard
            agent.terminate()
            assert await agent.wait() == 0
        await manager.hears("STOPPING=1")
        await eventually(lambda: not any(map(b.held, FLAGS)) and not b.line.open)
        assert b.held("alarms.high.write") == 1
        assert "Stopped" in agent.lines[-1]
    assert {path.name for path in (tmp_path / "given").iterdir()} >= {"state.bin", "journal.db"}


@asynchronous
async def test_a_dead_plc_keeps_the_pings_and_a_hung_scan_stops_them(tmp_path, monkeypatch):
    async with bench(tmp_path) as b, systemd(f"@offnominal-{os.getpid()}") as manager:
        for key, value in manager.environment.items():
            monkeypatch.setenv(key, value)
        async with b.service() as service:
            await b.beats(2)
            b.line.spoil = swallow
            b.line.cut()
            await b.journalled("connection", "down")
            await manager.hears("WATCHDOG=1", 30)
            service.supervisor.agent.poller.scans["main"]._ticker.close()
            await b.journalled("scan", "stalled")
            await asyncio.sleep(0.1)
            pings = manager.heard.count("WATCHDOG=1")
            await asyncio.sleep(0.4)
            assert manager.heard.count("WATCHDOG=1") == pings


@asynchronous
async def test_a_stop_does_not_wait_for_the_compiler(tmp_path):
    cache = tmp_path / "cache"
    async with bench(tmp_path) as b:
        async with b.process(NUMBA_CACHE_DIR=str(cache)) as agent:
            await eventually(lambda: any(cache.rglob("*.nbi")), 240)
            agent.terminate()
            assert await agent.wait() == 0
        assert all(NOTICE in line for line in agent.lines), "it became ready"
        assert not any(cache.rglob("advice*")), "it went on compiling"


@asynchronous
async def test_a_restart_compiles_nothing_once_ready_and_imports_no_offline_library(tmp_path):
    async with bench(
        tmp_path,
        scans={"main": {"poll": "10 ms", "sample": "20 ms"}, "slow": {"poll": "50 ms"}},
        tags={
            "level": {"from": "plc", "holding": 0, "type": "float32", "scan": "main", "spikes": True},
            "switch": {"from": "plc", "holding": 2, "type": "float32", "scan": "slow"},
        },
    ) as b:
        async with b.service():
            await b.holds("hints.ramp.write_valid", 1)
        async with b.process(command=[sys.executable, "-c", OBSERVED]) as agent:
            await agent.says("Resumed: 1 block, 2 alarms, 1 hint")
            b.values["switch"] = 1
            await agent.says("Alarm switched is active")
            await b.beats(3)
    assert not [line for line in agent.lines if line.startswith("LATE")]
    modules = next(line for line in agent.lines if line.startswith("MODULES")).split()
    unwanted = [
        "polars",
        "matplotlib",
        "sympy",
        "scipy.signal",
        "scipy.optimize",
        "aiohttp",
        "asyncua",
        "rich",
    ]
    assert not {*unwanted, "offnominal.offline", "offnominal.simulation"} & {*modules}


@asynchronous
async def test_kills_lose_nothing_and_raise_no_false_alarm(tmp_path):
    verdict = await campaign(tmp_path, kills=3, longest=0.4, early=0)
    assert not +verdict.offences
    assert verdict.events > 15


@asynchronous
async def test_two_agents_cannot_share_a_state_directory(tmp_path):
    async with bench(tmp_path) as b, b.service():
        with pytest.raises(UserError, match="in use by another agent"):
            async with b.service():
                pass
        assert (await b.status())["mode"] == "live"


@asynchronous
async def test_a_full_disk_stops_no_monitoring_and_the_journal_catches_up(tmp_path):
    async with bench(tmp_path) as b, b.process() as agent:
        await agent.says("Alarm high is active")
        unlimited = resource.prlimit(agent.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(agent.pid, resource.RLIMIT_FSIZE, (0, unlimited[1]))
        b.values["switch"] = 1
        await b.holds("alarms.switched.write", 1)
        await agent.says("Alarm switched is active")
        for what in ("journal", "saving of state", "flight recorder"):
            await agent.says(f"The {what} is failing, and monitoring goes on")
        assert "would undo" in (await b.command("shelve", "high", "--for", "1h")).stderr
        assert any("journal is failing" in problem for problem in (await b.status())["problems"])
        resource.prlimit(agent.pid, resource.RLIMIT_FSIZE, unlimited)
        agent.terminate()
        assert await agent.wait() == 0
        assert "active" in [entry.state for entry in b.events(name="switched")]
        assert not [entry for entry in b.events("state") if entry.state == "damaged"]
