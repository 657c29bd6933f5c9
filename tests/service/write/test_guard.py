"""The guard between an array of latest values and two Modbus devices, watched from the wire."""

import asyncio
import math
import struct
import time
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from offnominal.errors import ConfigError
from offnominal.service.scan.poller import alongside
from offnominal.service.write.writer import Writer
from tests.connections.support import asynchronous, connection, maintained, until
from tests.peers.proxy import Proxy
from tests.rig import configure

NAN = math.nan
PLANT = """
mode: {mode}
connections:
  plc: {{protocol: modbus, host: 127.0.0.1, port: {ports[0]}, timeout: 30 s}}
  dcs: {{protocol: modbus, host: 127.0.0.1, port: {ports[1]}, timeout: 30 s}}
scans: {{main: {{poll: 1 s}}}}
tags: {{flow: {{from: plc, holding: 0, type: float32}}}}
alarms:
  low: {{when: flow < 1, write: {{to: plc, coil: 10, {flag_keys}}}, write_valid: {{to: plc, coil: 11}}}}
hints:
  speed: {{value: flow, limits: [0, 99.5], write: {{to: {hint_to}, holding: 20, {value_keys}}},
          write_valid: {{to: plc, coil: 21, {flag_keys}}}}}
heartbeat: {{period: 1 s, write: {{to: plc, holding: 30}}}}
"""
ALARM, ALARM_FLAG, HINT, HINT_FLAG, BEAT = 10, 11, 20, 21, 30
EITHER_LINK = pytest.mark.parametrize("hint_to", ["plc", "dcs"])


def plant(mode="live", ports=(1, 2), hint_to="plc", value_keys="", flag_keys=""):
    return PLANT.format(mode=mode, ports=ports, hint_to=hint_to, value_keys=value_keys, flag_keys=flag_keys)


async def hang_up(reply):
    raise ConnectionError


class Bench:
    def __init__(self, config, proxies):
        self.proxies, self.latest = proxies, np.full(2, NAN)
        self.links = {name: settings.link(name) for name, settings in config.connections.items()}
        engine = SimpleNamespace(config=config, columns={"low": 0, "speed": 1}, latest=self.latest)
        self.writer = Writer(engine, self.links)
        self.guard = self.writer.guard

    def sample(self, alarm, hint):
        self.latest[:] = alarm, hint
        self.writer.update(time.monotonic())

    def beat(self):
        self.writer.beat(time.monotonic())

    def writes(self, *addresses):
        """Address and value of each write request, in the order in which they reached the proxies."""
        seen = sorted(pair for p in self.proxies.values() for pair in zip(p.times, p.requests, strict=True))
        fields = [struct.unpack(">BHH", request[7:12]) for _, request in seen]
        return [
            (address, int(value != 0) if function == 5 else value)
            for function, address, value in fields
            if function > 4 and (address in addresses or not addresses)
        ]

    async def wrote(self, address, value):
        await until(lambda: self.writes(address)[-1:] == [(address, value)])


@asynccontextmanager
async def guarding(folder, hint_to="plc", mode="live", missing=(), **keys):
    draft = configure(folder, plant(hint_to=hint_to))
    served = [output.target.address for output in draft.outputs if output.target.address.start not in missing]
    async with AsyncExitStack() as stack:
        proxies = {}
        for name in draft.connections:
            server = connection(protocol="modbus", host="127.0.0.1").server([], served, 0)
            proxies[name] = await stack.enter_async_context(
                Proxy((await stack.enter_async_context(server)).port)
            )
        ports = [proxy.port for proxy in proxies.values()]
        bench = Bench(configure(folder, plant(mode, ports, hint_to, **keys)), proxies)
        for link in bench.links.values():
            await stack.enter_async_context(maintained(link))
        await until(lambda: all(link.connected for link in bench.links.values()))
        async with alongside([bench.writer.run()]):
            yield bench
            await bench.writer.stop(60)


@EITHER_LINK
@asynchronous
async def test_a_value_is_written_before_its_flag_rises_and_not_while_it_is_unknown(tmp_path, hint_to):
    async with guarding(tmp_path, hint_to) as bench:
        await bench.wrote(HINT_FLAG, 0)
        for hint, flag in ((5, 1), (NAN, 0), (5, 1), (math.inf, 0)):
            bench.sample(0, hint)
            await bench.wrote(HINT_FLAG, flag)
        rise = [(HINT, 5), (HINT_FLAG, 1), (HINT_FLAG, 0)]
        assert bench.writes(HINT, HINT_FLAG)[:7] == [(HINT_FLAG, 0), *rise, *rise]


@asynchronous
async def test_a_flag_falls_before_anything_else_is_written(tmp_path):
    async with guarding(tmp_path) as bench:
        bench.sample(0, 5)
        await bench.wrote(HINT_FLAG, 1)
        await until(lambda: all(slot.sent is not None for slot in bench.guard.slots[:4]))
        bench.sample(1, NAN)
        await bench.wrote(ALARM, 1)
        assert bench.writes()[-2:] == [(HINT_FLAG, 0), (ALARM, 1)]


@asynchronous
async def test_a_clean_stop_lowers_every_flag(tmp_path):
    async with guarding(tmp_path) as bench:
        bench.sample(1, 5)
        await bench.wrote(HINT_FLAG, 1)
        await bench.wrote(ALARM_FLAG, 1)
    assert bench.writes()[-2:] == [(ALARM_FLAG, 0), (HINT_FLAG, 0)]


@asynchronous
async def test_shadow_mode_sends_no_write_request_not_even_at_a_stop(tmp_path):
    async with guarding(tmp_path, mode="shadow") as bench:
        bench.sample(1, 5)
        bench.beat()
        await asyncio.sleep(0.05)
    assert not bench.writes()


@asynchronous
async def test_nothing_is_written_outside_the_limits_not_even_by_rounding(tmp_path):
    async with guarding(tmp_path) as bench:
        bench.sample(0, 99.5)
        await bench.wrote(HINT_FLAG, 1)
        bench.sample(0, 101)
        await bench.wrote(HINT_FLAG, 0)
        assert set(bench.writes(HINT)) == {(HINT, 99)}
        assert bench.guard.slots[2].problem == "101 is outside its limits"


@asynchronous
async def test_a_failed_write_is_reported_once_counted_each_time_and_keeps_its_flag_down(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("offnominal.service.write.slots.RETRY", 0.02)
    async with guarding(tmp_path, missing=[HINT]) as bench:
        reports = []
        bench.writer.listeners.append(lambda notice: reports.append((notice.label, notice.detail)))
        bench.sample(1, 5)
        await until(lambda: bench.guard.slots[2].failures >= 3)
        assert reports == [("hints.speed.write", "exception 2 (illegal data address)")]
        await bench.wrote(ALARM_FLAG, 1)
        assert (HINT_FLAG, 1) not in bench.writes()


@asynchronous
async def test_a_flag_falls_when_its_value_s_link_is_lost_and_only_the_present_is_written_after(tmp_path):
    async with guarding(tmp_path, "dcs") as bench:
        bench.sample(0, 5)
        await bench.wrote(HINT_FLAG, 1)
        dcs = bench.proxies["dcs"]
        dcs.spoil = hang_up
        dcs.cut()
        bench.sample(0, 4)
        await bench.wrote(HINT_FLAG, 0)
        await until(lambda: not bench.links["dcs"].connected)
        before = len(bench.writes(HINT, HINT_FLAG))
        for hint in (6, 7, 8):
            bench.sample(0, hint)
            await asyncio.sleep(0.05)
        dcs.spoil = None
        dcs.cut()
        await bench.wrote(HINT_FLAG, 1)
        assert bench.writes(HINT, HINT_FLAG)[before:] == [(HINT, 8), (HINT_FLAG, 1)]


@EITHER_LINK
@asynchronous
async def test_what_is_unchanged_is_rewritten_and_a_true_flag_only_after_its_value(tmp_path, hint_to):
    async with guarding(
        tmp_path, hint_to, value_keys="refresh: 300 ms", flag_keys="refresh: 100 ms"
    ) as bench:
        bench.sample(1, 5)
        await until(lambda: bench.writes(HINT_FLAG).count((HINT_FLAG, 1)) >= 3)
        seen = bench.writes(HINT, HINT_FLAG)
        assert ((HINT_FLAG, 1), (HINT_FLAG, 1)) not in pairwise(seen)
        await until(lambda: bench.writes(ALARM).count((ALARM, 1)) >= 2)


@asynchronous
async def test_the_heartbeat_moves_only_when_told_and_wraps_within_an_int16(tmp_path):
    async with guarding(tmp_path) as bench:
        bench.sample(0, 5)
        await bench.wrote(HINT_FLAG, 1)
        assert not bench.writes(BEAT)
        for _ in range(32767):
            bench.beat()
        await bench.wrote(BEAT, 32767)
        bench.beat()
        await bench.wrote(BEAT, 0)


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ("holding: 1", "would overwrite the polled tag flow"),
        ("register: 40021, bit: 3", "overlaps"),
        ("input: 5", "read-only"),
    ],
)
def test_an_output_on_a_tag_or_on_another_output_is_a_mistake(tmp_path, place, words):
    text = plant().replace("holding: 30", place)
    with pytest.raises(ConfigError, match=words):
        configure(tmp_path, text)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("holding: 20,", "holding: 20, refresh: 0", "at least 100 ms, or never"),
        ("holding: 20,", "holding: 20, refresh: off", "at least 100 ms, or never"),
        ("holding: 20,", "holding: 20, deadband: -1", "at least 0"),
        ("holding: 20,", "holding: 20, min_intervall: 1 s", 'Did you mean "min_interval"'),
        ("holding: 20,", "holding: 20, max_length: 20", "only to write_text"),
        ("coil: 21,", "coil: 21, deadband: 1", "only to a number"),
        ("holding: 30", "holding: 30, min_interval: 1 s", "does not apply to the heartbeat"),
        ("when: flow < 1,", "when: flow < 1, write_text: {to: plc, holding: 40},", "cannot hold text"),
    ],
)
def test_a_key_that_cannot_work_on_an_output_is_a_mistake(tmp_path, old, new, words):
    with pytest.raises(ConfigError, match=words):
        configure(tmp_path, plant().replace(old, new))
