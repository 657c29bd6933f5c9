"""Devices and lines that do not behave as the specification has it."""

import asyncio
import itertools
import struct
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest

from offnominal.connections.modbus import writer
from tests.connections.modbus.odd_device import OddDevice
from tests.connections.modbus.test_link import BOTH, QUICK, at, right_or_unknown_until_right
from tests.connections.support import asynchronous, reading, until

TAGS = [at(holding=0), at(holding=10)]
OUTPUT = at(holding=20)


@asynccontextmanager
async def linked(device, tags=TAGS, **settings):
    """The link, its reader, and each later change of its state. Register n holds n + 1."""
    device.registers.update({(1, k): k + 1 for k in range(130)})
    async with device, reading(device.settings(**settings), tags) as (link, reader):
        changes = []
        link.listeners.append(lambda link: changes.append(link.connected))
        yield link, reader, changes


def odd(framing="tcp", **habits):
    device = OddDevice(rtu=framing == "rtu")
    vars(device).update(habits)
    return device


def first(count, which=lambda request: True):
    seen = itertools.count()
    return lambda unit, request: which(request) and next(seen) < count


@pytest.fixture(autouse=True)
def quick_read_back(monkeypatch):
    monkeypatch.setattr(writer, "READ_BACK", 0.02)


@BOTH
@pytest.mark.parametrize(
    "manner",
    ["close", "reset", "half", "at the next request", "a little later", "stop listening", "turn away"],
)
@asynchronous
async def test_a_device_that_hangs_up_after_each_reply_costs_no_poll_and_no_session(framing, manner):
    async with linked(device := odd(framing, quota=1, manner=manner)) as (link, reader, changes):
        for value in range(1, 5):
            if manner != "turn away":
                assert await link.write([(OUTPUT, value)]) == [None]
            assert list(await reader.read()) == [1, 11]
        assert len(device.writes) == len(set(device.writes))
        assert changes == []


@pytest.mark.parametrize("habit", [{"quota": 2}, {"quota": 5}, {"idle": 0.03}])
@asynchronous
async def test_nor_does_one_that_hangs_up_after_some_replies_or_when_idle(habit):
    async with linked(device := odd(**habit)) as (_, reader, changes):
        while device.accepted < 5:
            assert list(await reader.read()) == [1, 11]
            await asyncio.sleep(2 * habit.get("idle", 0))
        assert changes == []


@asynchronous
async def test_a_link_that_only_writes_loses_nothing_to_hang_ups():
    async with linked(device := odd(quota=1, manner="at the next request"), []) as (link, _, changes):
        assert await link.write([(at(holding=20 + k), 7) for k in range(4)]) == [None] * 4
        assert (len(device.writes), changes) == (4, [])


@pytest.mark.parametrize("quota", [None, 1])
@asynchronous
async def test_each_restart_begins_a_session_though_no_connection_was_refused(quota):
    async with linked(device := odd(quota=quota)) as (link, reader, changes):
        for restarts in range(1, 4):
            assert await link.write([(OUTPUT, 7)]) == [None]
            device.requests.clear()
            for client in list(device._clients):
                client.close()
            await reader.read()
            await until(lambda: struct.pack(">BHH", 3, 20, 1) in device.requests)
            await reader.read()
            assert link.session == restarts
            device.restart()

            async def noticed(session=restarts + 1):
                await reader.read()
                return link.session == session

            await until(noticed)
        assert changes == [True] * 3


@asynchronous
async def test_an_output_that_the_device_clears_is_not_taken_for_restart_after_restart():
    async with linked(device := odd(quota=1)) as (link, reader, _):
        while device.requests.count(struct.pack(">BHH", 3, 20, 1)) < 6:
            await link.write([(OUTPUT, 7)])
            device.registers[1, 20] = 0
            await reader.read()
        assert link.session == 2


@asynchronous
async def test_outputs_that_cannot_be_read_back_are_written_anew_after_an_unexpected_hang_up():
    device = odd(refuses=lambda unit, request: 2 if request[:3] == b"\3\0\x14" else 0)
    async with linked(device) as (link, _, changes):
        assert await link.write([(OUTPUT, 7)]) == [None]
        device.restart()
        await until(lambda: changes == [True])


@asynchronous
async def test_a_write_during_which_the_device_hangs_up_is_not_sent_again():
    async with linked(device := odd()) as (link, reader, _):
        device.ignores = lambda unit, request: request[0] == 6 and not device.restart()
        assert await link.write([(OUTPUT, 7)]) != [None]
        await right_or_unknown_until_right(reader, [0, 0])
        assert [request[0] for request in device.requests].count(6) == 1


@BOTH
@asynchronous
async def test_a_device_that_loses_the_first_request_of_a_connection_comes_up(framing):
    async with linked(device := odd(framing, ignores=first(1)), timeout=QUICK) as (link, reader, _):
        assert (link.connected, device.accepted) == (True, 1)
        assert list(await reader.read()) == [1, 11]


LINES = {
    "before": lambda frame, reply: [b"\0" + reply],
    "after": lambda frame, reply: [reply + b"\xff"],
    "apart": lambda frame, reply: [b"\xff\0", reply, b"\0"],
    "like a reply": lambda frame, reply: [b"\1\3\2", reply],
    "like a long frame": lambda frame, reply: [b"\7\3\xf0" + reply],
    "echo": lambda frame, reply: [frame + reply],
    "echo in pieces": lambda frame, reply: [b"\0", frame[:3], frame[3:], b"\0", reply[:4], reply[4:]],
}


@pytest.mark.parametrize("line", LINES)
@asynchronous
async def test_stray_bytes_and_echoes_cost_nothing(line):
    async with linked(device := odd("rtu", chunks=LINES[line]), echo="echo" in line) as (
        link,
        reader,
        changes,
    ):
        outputs = [OUTPUT, at(holding=21, type="float32"), at(holding=23, bit=1)]
        assert await link.write([(output, 1) for output in outputs]) == [None] * 3
        device.requests.clear()
        for _ in range(3):
            assert list(await reader.read()) == [1, 11]
        assert (len(device.requests), changes) == (6, [])


@asynchronous
async def test_an_echo_never_confirms_a_write():
    device = odd(
        "rtu", chunks=LINES["echo in pieces"], refuses=lambda unit, request: 4 if request[0] == 6 else 0
    )
    async with linked(device, echo=True) as (link, *_):
        assert await link.write([(OUTPUT, 1)]) == ["exception 4 (device failure)"]
    async with linked(device, []) as (link, *_):
        assert await link.write([(OUTPUT, 1)]) == ["the line echoes each request; set echo: true"]


@asynchronous
async def test_a_reply_inside_a_reply_is_not_taken_for_it():
    inner = struct.unpack(">3H", bytes.fromhex("018302c0f100"))
    device = odd("rtu", chunks=lambda frame, reply: [reply[:-2], reply[-2:]])
    async with linked(device, [at(holding=k) for k in range(3)]) as (_, reader, _):
        device.registers.update({(1, k): word for k, word in enumerate(inner)})
        assert tuple(await reader.read()) == inner


@pytest.mark.parametrize("fault", ["lost", "late", "spoilt"])
@asynchronous
async def test_one_bad_rtu_frame_costs_no_poll_and_shifts_no_reply(fault):
    async with linked(device := odd("rtu"), timeout="0.4 s") as (_, reader, changes):
        once = first(1)
        if fault == "lost":
            device.ignores = once
        elif fault == "late":
            device.delay = lambda unit, request: 0.45 if once(unit, request) else 0.02
        else:
            device.chunks = lambda frame, reply: [reply[:-1] + b"?" if once(0, frame) else reply]
        for _ in range(2):
            assert list(await reader.read()) == [1, 11]
        assert (device.accepted, changes) == (1, [])


@pytest.mark.parametrize("code", [2, 3, 4, 6])
@asynchronous
async def test_a_device_that_refuses_everything_gets_no_storm_and_is_read_whole_afterwards(code):
    async with linked(device := odd(), [at(holding=k) for k in range(125)]) as (_, reader, changes):
        device.refuses = lambda unit, request: code
        device.requests.clear()
        began = time.monotonic()
        for _ in range(20):
            assert np.isnan(await reader.read()).all()
        assert len(device.requests) <= 20 + 16 + time.monotonic() - began
        assert f"exception {code}" in reader.problems()[124]
        device.refuses = lambda unit, request: 0
        await right_or_unknown_until_right(reader, range(1, 126))
        await reader.read()
        device.requests.clear()
        await reader.read()
        assert (len(device.requests), changes) == (1, [])


def holes(places):
    def refuses(unit, request):
        start, count = struct.unpack_from(">HH", request, 1)
        return 2 if any(start <= place < start + count for place in places) else 0

    return refuses


@pytest.mark.parametrize("places", [[0], [3, 64, 65, 124], range(0, 125, 2)])
@asynchronous
async def test_holes_are_found_in_one_poll_and_what_lies_between_them_is_joined(places):
    async with linked(device := odd(refuses=holes(places)), [at(holding=k) for k in range(125)]) as (
        _,
        reader,
        _,
    ):
        expected = [np.nan if k in places else k + 1 for k in range(125)]
        for _ in range(3):
            device.requests.clear()
            np.testing.assert_array_equal(await reader.read(), expected)
        assert len(device.requests) <= len(places) + 1 + min(len(places), 17)


@asynchronous
async def test_a_survey_finds_a_lone_register_among_holes():
    device = odd(refuses=holes({*range(125)} - {77}))
    async with linked(device, [at(holding=k) for k in range(125)]) as (_, reader, _):
        assert np.nansum(await reader.read_thoroughly()) == 78


@BOTH
@asynchronous
async def test_a_device_that_ignores_function_22_keeps_its_link_and_its_polls(framing):
    device = odd(framing, ignores=lambda unit, request: request[0] == 22)
    bits = [(at(holding=20 + k, bit=1), 1) for k in range(3)]
    async with linked(device, timeout="0.5 s") as (link, reader, changes):
        (problem,) = await link.write(bits[:1])
        assert "mask_write: false" in problem
        await right_or_unknown_until_right(reader, [1, 11])
        link.settings.timeout = 3600
        for _ in range(10):
            assert all(await link.write(bits))
            assert list(await reader.read()) == [1, 11]
        assert await link.write([(OUTPUT, 5)]) == [None]
        assert [request[0] for request in device.requests].count(22) < 15
        assert changes == []


@pytest.mark.parametrize(("multiple", "function"), [(False, 6), (True, 16)])
@asynchronous
async def test_bits_are_written_without_function_22_and_leave_the_others_alone(multiple, function):
    async with linked(device := odd(), mask_write=False, write_multiple=multiple) as (link, *_):
        device.registers[1, 20] = 0x0F01
        bits = [(at(holding=20, bit=bit), value) for bit, value in ((15, 1), (0, 0), (8, 1))]
        assert await asyncio.gather(*(link.write([bit]) for bit in bits)) == [[None]] * 3
        assert device.registers[1, 20] == 0x8F00
        assert [request[0] for request in device.writes] == [function] * 2


@asynchronous
async def test_a_power_of_ten_that_changes_comes_in_the_same_request_as_its_value():
    tags = [at(register=40004, power_of_ten=40009), at(holding=5, power_of_ten=8), at(holding=4)]
    forms = itertools.cycle([(600, 0), (60, 1), (6000, 0xFFFF)])

    def change(unit, request):
        raw, power = next(forms)
        device.registers.update({(1, 3): raw, (1, 5): raw // 2, (1, 8): power})

    async with linked(device := odd(ignores=change), tags, max_registers=2) as (_, reader, _):
        for _ in range(4):
            assert list(await reader.read()) == [600, 300, 5]


@asynccontextmanager
async def two_connections(device, **settings):
    """As to one serial device server, under two names of its host."""
    device.registers.update({(1, 0): 1, (1, 10): 11})
    async with (
        device,
        reading(device.settings(**settings), [at(holding=0)]) as one,
        reading(device.settings(host="localhost", **settings), TAGS[1:]) as two,
    ):
        yield one, two


@asynchronous
async def test_two_rtu_connections_to_one_port_share_a_socket_and_never_a_reply():
    async with two_connections(device := odd("rtu"), timeout=QUICK) as ((_, one), (_, two)):
        assert [list(values) for values in await asyncio.gather(one.read(), two.read())] == [[1], [11]]
        late = first(1)
        device.delay = lambda unit, request: 0.3 if late(unit, request) else 0.01
        for _ in range(3):
            await asyncio.gather(
                right_or_unknown_until_right(one, [1]), right_or_unknown_until_right(two, [11])
            )
        assert device.accepted == 1


@asynchronous
async def test_a_connection_whose_unit_is_dead_leaves_the_shared_line_to_the_other():
    device = odd("rtu", ignores=lambda unit, request: unit == 2)
    async with (
        linked(device, timeout=QUICK) as (_, reader, changes),
        reading(device.settings(unit=2, timeout=QUICK), TAGS) as (other, other_reader),
    ):
        assert "no answer from unit 2" in other.problem
        assert list(await reader.read()) == [1, 11]
        device.ignores = lambda unit, request: False
        await right_or_unknown_until_right(other_reader, [0, 0])
        assert (device.accepted, changes) == (1, [])
