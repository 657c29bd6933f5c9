"""The Structured Text of docs/connect/dcs.md, fed with what the running agent writes to a Modbus server."""

import math
import re

import pytest

from tests.connections.support import asynchronous
from tests.live import eventually
from tests.service.bench import bench
from tests.service.write.structured_text import CompileError, FunctionBlock
from tests.support import ROOT

TEXT = re.search(r"```iecst\n(.*?)```", (ROOT / "docs/connect/dcs.md").read_text(), re.DOTALL)[1]


class Plc:
    """Its clock moves only as far as the test says, so a slow machine trips no watchdog."""

    def __init__(self, b):
        self.b, self.block = b, FunctionBlock(TEXT)
        self.block.set(LowLimit=0.1, HighLimit=0.6, MaxMove=0.01, Setpoint=0.2)
        hint = b.plant["hints"]["ramp"]
        hint |= {"value": "level / 100", "start_from": "switch", "max_rate": "5 / s", "unknown_delay": "1 s"}
        b.plant["alarms"]["high"] |= {"when": "level > 50", "unknown_delay": "1 s"}
        b.values.update(level=55.0, switch=0.2)

    def __getitem__(self, name):
        return self.block[name]

    def cycle(self, after=0.0, first=False):
        held = self.b.held
        self.block.call(
            after,
            FirstCycle=first,
            Heartbeat=held("heartbeat.write"),
            Hint=held("hints.ramp.write"),
            HintValid=held("hints.ramp.write_valid"),
            Alarm=held("alarms.high.write"),
            AlarmValid=held("alarms.high.write_valid"),
        )
        self.b.values["switch"] = self["Setpoint"]
        return self

    def run_for(self, seconds):
        for _ in range(10 * seconds):
            self.cycle(0.1)

    async def until(self, condition):
        await eventually(lambda: self.cycle() and condition())

    async def follow(self, to):
        await self.until(lambda: self["AgentAlive"] and self.b.held("hints.ramp.write_valid"))
        self.block.set(UseHint=True)
        await self.until(lambda: self["Setpoint"] == pytest.approx(to))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("MaxMove", "Step", "STEP is reserved"),
        ("    Beat : BOOL;\n", "", "BEAT is not declared"),
        ("Heartbeat : UINT;  ", "Heartbeat : REAL;", "cannot combine"),
        ("    UseHint := FALSE;", "    HintValid := FALSE;", "is an input"),
        ("END_IF;\nEND_F", "END_IF\nEND_F", "expected ;"),
    ],
)
def test_the_text_passes_a_check_that_finds_such_mistakes(old, new, words):
    FunctionBlock(TEXT)
    with pytest.raises(CompileError, match=words):
        FunctionBlock(TEXT.replace(old, new))


@asynchronous
async def test_an_unknown_alarm_has_not_cleared_and_a_lost_hint_waits_to_be_asked_for(tmp_path):
    async with bench(tmp_path) as b:
        plc = Plc(b)
        async with b.service():
            await plc.follow(to=0.55)
            await plc.until(lambda: plc["AlarmActive"])
            b.values["level"] = math.nan
            await plc.until(lambda: plc["AlarmUnknown"] and not plc["Following"])
            assert plc["AlarmActive"]
            assert plc["AgentAlive"]
            b.values["level"] = 5.0
            await plc.until(lambda: not plc["AlarmActive"] and b.held("hints.ramp.write") < 0.1)
            assert (plc["UseHint"], plc["Setpoint"]) == (False, pytest.approx(0.55))
            await plc.follow(to=0.1)
            assert b.held("hints.ramp.write") < 0.1, "the PLC keeps its own limits"


@asynchronous
async def test_a_setpoint_that_was_set_while_the_agent_was_stopped_stays(tmp_path):
    async with bench(tmp_path) as b:
        plc = Plc(b)
        # So slow that it stays at the setpoint from which it starts.
        b.plant["hints"]["ramp"]["max_rate"] = "0.001 / d"
        b.values["switch"] = 0.42
        plc.block.set(Setpoint=0.42)
        async with b.service():
            await plc.follow(to=0.42)
            await plc.until(lambda: plc["Following"])
        await plc.until(lambda: not plc["UseHint"])
        plc.block.set(Setpoint=0.243)
        plc.run_for(20)
        await eventually(lambda: b.served("switch") == pytest.approx(0.243))
        b.history.clear()
        async with b.service():
            await plc.follow(to=0.243)
            await b.beats(3)
        hints = [row["hints.ramp.write"] for row in b.history if row["hints.ramp.write_valid"]]
        assert hints == pytest.approx([0.243] * len(hints), abs=1e-4)
        assert any("hint" in entry.detail for entry in b.events("state") if entry.state == "resumed")


@asynchronous
async def test_a_dead_agent_is_not_believed_whatever_a_restart_of_the_plc_retains(tmp_path, monkeypatch):
    async with bench(tmp_path) as b:
        plc = Plc(b)
        async with b.service() as service:
            await plc.follow(to=0.55)
            await plc.until(lambda: plc["AlarmActive"])
            # Its flags stay up, as after a kill.
            monkeypatch.setattr(service.supervisor.agent.guard, "withdraw", lambda slots: None)
        await b.read_back()
        assert b.held("hints.ramp.write_valid")
        plc.run_for(6)
        assert plc["Following"]
        plc.run_for(2)
        assert [plc[name] for name in ("AgentAlive", "UseHint", "AlarmActive", "AlarmUnknown")] == [
            0,
            0,
            1,
            1,
        ]

        for retains_the_block in (True, False):
            plc.block.call(0.1, Heartbeat=1)
            plc.block.call(0.1, Heartbeat=2, UseHint=True)
            assert plc["Following"]
            if not retains_the_block:
                plc.block.cold_start()
            plc.block.set(UseHint=True, Setpoint=0.3, LowLimit=0.1, HighLimit=0.6, MaxMove=0.01)
            plc.cycle(0.1, first=retains_the_block)
            assert not plc["UseHint"]
            # The operator asks, and a download clears the heartbeat.
            plc.block.set(UseHint=True)
            for _ in range(310):
                plc.block.call(0.1, FirstCycle=False, Heartbeat=0)
                assert not plc["AgentAlive"]
            assert (plc["UseHint"], plc["Setpoint"]) == (False, 0.3)
