"""Flags that the agent has raised, through reloads, kills and faults, as a Modbus server sees them."""

import asyncio
import math
import struct
from contextlib import asynccontextmanager

import pytest

from offnominal.errors import UserError
from offnominal.service.show.client import ask
from offnominal.service.write import ledger
from tests.connections.support import asynchronous
from tests.live import eventually
from tests.peers.proxy import Proxy
from tests.service.bench import bench

HINT, FLAG, BEAT = "hints.ramp.write", "hints.ramp.write_valid", "heartbeat.write"
FLAG_COIL = 4


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    monkeypatch.setattr("offnominal.service.agent.LOWERING", 0.2)
    monkeypatch.setattr("offnominal.service.write.slots.RETRY", 0.05)
    monkeypatch.setattr("offnominal.service.write.writer.RETRY", 0.05)
    monkeypatch.setattr("offnominal.service.write.guard.WITHHELD_FOR", 0.1)
    monkeypatch.setattr("offnominal.connections.base.LONGEST_RETRY", 0.1)


class Gate(Proxy):
    """Stands before the bench's line, and answers for the PLC where `refusal` gives an exception's code."""

    def __init__(self, b):
        super().__init__(b.line.port)
        self.shut, self.refusal, self.delay, self.refused = False, lambda function, address: None, 0.0, 0

    async def _carry(self, from_client, client):
        self._clients.add(client)
        self._tasks.add(asyncio.current_task())
        from_server, server = await asyncio.open_connection("127.0.0.1", self.target)
        try:
            while not self.shut and (request := await from_client.read(1024)) and not self.shut:
                await asyncio.sleep(self.delay)
                self.requests.append(request)
                if code := self.refusal(*struct.unpack(">BH", request[7:10])):
                    self.refused += 1
                    client.write(request[:4] + bytes([0, 3, request[6], request[7] | 0x80, code]))
                else:
                    server.write(request)
                    client.write(await from_server.read(1024))
        except OSError:
            pass
        finally:
            server.close()
            client.close()
            self._clients.discard(client)

    def refuse_the_flag(self, code, functions=(5,)):
        self.refusal = lambda function, address: (
            code if function in functions and address == FLAG_COIL else None
        )

    def writes(self):
        return [struct.unpack(">BHH", request[7:12]) for request in self.requests if request[7] > 4]


@asynccontextmanager
async def gated(folder, **changes):
    async with bench(folder, **changes) as b, Gate(b) as gate:
        b.plant["connections"]["plc"]["port"] = gate.port
        yield b, gate


@asynccontextmanager
async def killed_afterwards(b):
    """Nothing is lowered at the end. The campaign does the same with SIGKILL."""
    async with b.service() as service:
        await b.holds(FLAG, 1)
        yield service
        service.supervisor.agent.guard.withdraw = lambda slots: None


async def cycles(service, count=10):
    timing = service.supervisor.agent.poller.scans["main"].timing
    end = timing.ticks + count
    await eventually(lambda: timing.ticks >= end)


async def assert_withheld(b, service):
    await cycles(service)
    await b.read_back()
    beat = b.held(BEAT)
    await cycles(service, 20)
    await b.read_back()
    assert (b.held(FLAG), b.held(BEAT)) == (1, beat)


async def assert_lowered_before_any_beat(b):
    beat = b.held(BEAT)
    await eventually(lambda: b.held(BEAT) != beat)
    await b.read_back()
    assert not b.held(FLAG)
    await b.beats(2)
    assert [flag for flag in (await b.status())["flags"] if flag["flag"] == FLAG] == []


async def owed(b):
    return [(flag["state"], flag["why"]) for flag in (await b.status())["flags"] if flag["flag"] == FLAG]


@asynchronous
async def test_a_hint_that_is_removed_while_the_link_is_down_is_lowered_when_it_returns(tmp_path):
    async with gated(tmp_path) as (b, gate), b.service() as service:
        await b.holds(FLAG, 1)
        gate.shut = True
        await b.journalled("connection", "down")
        del b.plant["hints"]
        await b.reload(service)
        assert [state for state, _ in await owed(b)] == ["owed"]
        gate.requests.clear()
        gate.shut = False
        await assert_lowered_before_any_beat(b)
        assert gate.writes()[0] == (5, FLAG_COIL, 0)
        assert (await b.journalled("write", "lowered")).name == FLAG


@asynchronous
async def test_a_lowering_that_is_refused_at_a_reload_withholds_the_heartbeat_until_it_works(tmp_path):
    async with gated(tmp_path) as (b, gate), b.service() as service:
        await b.holds(FLAG, 1)
        gate.refuse_the_flag(6)
        del b.plant["hints"]
        await b.reload(service)
        await assert_withheld(b, service)
        assert "exception 6" in (await owed(b))[0][1]
        await b.journalled("write", "withheld")
        gate.refuse_the_flag(None)
        await assert_lowered_before_any_beat(b)


@asynchronous
async def test_the_heartbeat_stops_while_a_flag_that_should_be_false_cannot_be_written(tmp_path):
    async with gated(tmp_path) as (b, gate):
        b.plant["hints"]["ramp"]["enable"] = "switch == 0"
        async with b.service() as service:
            await b.holds(FLAG, 1)
            gate.refuse_the_flag(4)
            b.values["switch"] = 1
            await eventually(lambda: gate.refused)
            await assert_withheld(b, service)
            assert (
                f"Flags cannot be lowered, so the heartbeat is withheld: {FLAG}"
                in (await b.status())["problems"]
            )
            assert b.held("alarms.switched.write") == 1, "other outputs go on"
            gate.refuse_the_flag(None)
            await assert_lowered_before_any_beat(b)


@asynchronous
async def test_a_duty_outlasts_a_kill_an_edit_and_a_spell_in_shadow_mode_however_old_it_is(tmp_path):
    async with gated(tmp_path, state={"max_age": 0}) as (b, gate):
        async with killed_afterwards(b):
            pass
        del b.plant["hints"]
        b.plant["mode"] = "shadow"
        async with b.service() as service:
            gate.requests.clear()
            await cycles(service)
            assert await owed(b) == [("owed", "shadow mode writes nothing")]
        assert not gate.writes()
        b.plant["mode"] = "live"
        async with b.service():
            await assert_lowered_before_any_beat(b)
        assert ledger.Ledger(b.state).read().duties == []


@asynchronous
async def test_a_lowering_goes_ahead_of_a_long_batch_on_a_slow_link(tmp_path, monkeypatch):
    monkeypatch.setattr("offnominal.service.agent.LOWERING", 0)
    publish = {
        f"p{k}": {"value": "ramp", "write": {"to": "plc", "holding": 100 + 2 * k, "type": "float32"}}
        for k in range(60)
    }
    async with gated(tmp_path, publish=publish) as (b, gate):
        b.plant["hints"]["other"] = {"value": "1", "write_valid": b.plant["hints"]["ramp"].pop("write_valid")}
        async with b.service() as service:
            await b.holds(FLAG, 1)
            gate.delay = 0.01
            guard, at_the_reload = service.supervisor.agent.guard, []
            withdraw = guard.withdraw
            guard.withdraw = lambda slots: (at_the_reload.append(len(gate.writes())), withdraw(slots))
            await cycles(service)
            del b.plant["hints"]["other"]
            await b.reload(service)
            await b.holds(FLAG, 0)
            assert (5, FLAG_COIL, 0) in gate.writes()[at_the_reload[0] :][:2]
            await b.beats(1)


@asynchronous
async def test_a_flag_on_a_former_host_is_lowered_there_unless_the_user_forgets_it(tmp_path):
    async with gated(tmp_path / "old") as (old, gate), bench(tmp_path / "new") as new:
        for forgotten in (False, True):
            gate.shut = False
            old.plant["connections"]["plc"]["port"] = gate.port
            async with killed_afterwards(old):
                pass
            gate.shut, beat = True, new.held(BEAT)
            old.plant["connections"]["plc"]["port"] = new.line.port
            async with old.service() as service:
                await new.holds(FLAG, 1)
                await cycles(service, 20)
                assert new.held(BEAT) == beat
                (problem,) = [p for p in (await old.status())["problems"] if "Old flags" in p]
                assert "offnominal forget --state-dir" in problem
                if forgotten:
                    with pytest.raises(UserError, match="is not an old flag"):
                        await asyncio.to_thread(ask, old.state, "forget", flag=HINT)
                    for flag in ("alarms.high.write_valid", "alarms.switched.write_valid"):
                        await asyncio.to_thread(ask, old.state, "forget", flag=flag)
                    assert "is forgotten" in (await old.command("forget", "plant.yaml", FLAG)).stdout
                else:
                    gate.shut = False
                    await old.holds(FLAG, 0)
                await new.beats(2)
                await eventually(lambda: not gate.open)
            await new.read_back()
        assert ledger.Ledger(old.state).read().duties == []


@pytest.mark.parametrize("use", ["tag", "alarm"])
@asynchronous
async def test_an_old_flag_s_address_that_has_a_new_use_is_left_alone_and_reported(tmp_path, use):
    async with gated(tmp_path) as (b, gate):
        async with killed_afterwards(b):
            pass
        del b.plant["hints"]
        if use == "tag":
            b.plant["tags"]["pump"] = {"from": "plc", "coil": FLAG_COIL}
        else:
            b.plant["alarms"]["high"]["write"]["coil"] = FLAG_COIL
        gate.requests.clear()
        async with b.service():
            await b.beats(3)
            assert [state for state, _ in await owed(b)] == ["reused"]
        assert (5, FLAG_COIL, 0) not in gate.writes()
        assert ("the tag pump" if use == "tag" else "alarms.high.write") in (
            await b.journalled("write", "reused")
        ).detail


@asynchronous
async def test_an_address_that_is_gone_frees_the_heartbeat_and_is_lowered_if_it_comes_back(tmp_path):
    async with gated(tmp_path) as (b, gate):
        async with killed_afterwards(b):
            pass
        del b.plant["hints"]
        gate.refuse_the_flag(2, functions=(1, 5))
        async with b.service():
            await b.journalled("write", "gone")
            await b.beats(2)
            assert not (await b.status())["problems"]
            gate.refuse_the_flag(None)
            await b.holds(FLAG, 0)


@asynchronous
async def test_state_without_a_ledger_makes_every_configured_flag_a_duty(tmp_path):
    async with gated(tmp_path) as (b, gate):
        async with killed_afterwards(b):
            pass
        for path in b.state.glob("flags-*"):
            path.unlink()
        gate.shut = True
        async with b.service() as service:
            del b.plant["hints"]
            await b.reload(service)
            gate.shut = False
            await assert_lowered_before_any_beat(b)


@asynchronous
async def test_a_flag_that_cannot_be_recorded_stays_down_and_status_says_why(tmp_path):
    async with bench(tmp_path) as b:
        b.values["level"] = math.nan
        b.plant["hints"]["ramp"]["value"] = "level"
        async with b.service() as service:
            assert await service.supervisor.agent.writer.saved(60)
            for path in b.state.glob("flags-*"):
                path.unlink()
                path.mkdir()
            b.values["level"] = 60
            await b.journalled("service", "failing")
            await b.beats(5)
            assert not b.held(FLAG)
            assert any("stays down" in problem for problem in (await b.status())["problems"])
            for path in b.state.glob("flags-*"):
                path.rmdir()
            await b.holds(FLAG, 1)
