import asyncio
import math
import struct
from contextlib import asynccontextmanager

import numpy as np
import pytest
from pymodbus.framer import FramerRTU

from offnominal.connections.modbus import link as link_module
from offnominal.connections.modbus.address import ModbusAddress
from tests.connections.support import asynchronous, connection, maintained, reading, until
from tests.peers import free_port
from tests.peers.proxy import Proxy, changed, swallow

NAN = math.nan
BOTH = pytest.mark.parametrize("framing", ["tcp", "rtu"])
QUICK = "0.25 s"


def at(**keys):
    return ModbusAddress.model_validate(keys)


@asynccontextmanager
async def device(served, outputs=(), polled=None, **settings):
    """A link through a proxy to a server that holds 1, 2, 3, ... at the addresses `served`."""
    settings = {"protocol": "modbus", "host": "127.0.0.1", "timeout": "30 s", **settings}
    async with connection(**settings).server(served, outputs, 0) as server, Proxy(server.port) as proxy:
        await server.serve(range(1, len(served) + 1))
        async with reading({**settings, "port": proxy.port}, polled or served) as (link, reader):
            await until(lambda: link.connected)
            proxy.requests.clear()
            yield server, proxy, link, reader


def asked(proxy):
    """Function, address and count (or value) of each Modbus TCP request."""
    return [struct.unpack(">BHH", request[7:12]) for request in proxy.requests]


async def right_or_unknown_until_right(reader, expected):
    async def right():
        values = await reader.read()
        assert all(
            math.isnan(value) or value == wanted for value, wanted in zip(values, expected, strict=True)
        )
        return not np.isnan(values).any()

    await until(right)


@asynchronous
async def test_only_contiguous_addresses_are_merged_and_no_value_is_split():
    tags = [at(holding=2 * k, type="float32") for k in range(70)] + [at(holding=141), at(input=142)]
    async with device(tags) as (_, proxy, _, reader):
        assert list(await reader.read()) == list(range(1, 73))
        assert asked(proxy) == [(3, 0, 124), (3, 124, 16), (3, 141, 1), (4, 142, 1)]


@asynchronous
async def test_bits_are_read_two_thousand_at_a_time():
    tags = [at(coil=3 + k) for k in range(2010)]
    async with device(tags) as (server, proxy, _, reader):
        await server.serve(pattern := np.random.default_rng(1).integers(0, 2, len(tags)))
        assert list(await reader.read()) == list(pattern)
        assert asked(proxy) == [(1, 3, 2000), (1, 2003, 10)]


@asynchronous
async def test_a_gap_is_spanned_when_that_is_allowed():
    async with device([at(holding=0), at(holding=4), at(holding=9)], max_gap=3) as (_, proxy, _, reader):
        assert list(await reader.read()) == [1, 2, 3]
        assert asked(proxy) == [(3, 0, 5), (3, 9, 1)]


@BOTH
@asynchronous
async def test_a_hole_in_the_map_spoils_only_its_own_tag(framing):
    tags = [at(holding=k) for k in range(16)]
    async with device(tags[:5] + tags[6:], polled=tags, framing=framing) as (_, proxy, _, reader):
        np.testing.assert_array_equal(await reader.read(), [1, 2, 3, 4, 5, NAN, *range(6, 16)])
        assert reader.problems() == {5: "exception 2 (illegal data address)"}
        proxy.requests.clear()
        await reader.read()
        assert len(proxy.requests) <= 5


@asynchronous
async def test_reads_are_whole_again_once_a_refusal_is_over():
    async with device([at(holding=k) for k in range(4)]) as (server, proxy, _, reader):
        await server.serve([1, NAN, 3, 4])
        np.testing.assert_array_equal(await reader.read(), [1, NAN, 3, 4])
        await server.serve([1, 2, 3, 4])
        await right_or_unknown_until_right(reader, [1, 2, 3, 4])
        proxy.requests.clear()
        await reader.read()
        assert asked(proxy) == [(3, 0, 4)]


@asynchronous
async def test_sentinels_and_nan_are_unknown_with_their_reason():
    async with device([at(holding=0, sentinels=[65535]), at(holding=1, type="float32")]) as (
        server,
        *_,
        reader,
    ):
        await server.serve([NAN, NAN])
        assert np.isnan(await reader.read()).all()
        assert reader.problems() == {0: "the device sent a sentinel", 1: "not a finite number"}


@pytest.mark.parametrize(("multiple", "functions"), [(False, [5, 6, 16, 22]), (True, [15, 16, 16, 22])])
@asynchronous
async def test_each_value_is_written_in_one_request_with_the_chosen_function(multiple, functions):
    outputs = [
        at(coil=1),
        at(holding=2, type="int16", scale=0.1),
        at(holding=3, type="float32"),
        at(holding=5, bit=9),
    ]
    async with device([at(holding=0)], outputs, write_multiple=multiple) as (server, proxy, link, _):
        assert await link.write(list(zip(outputs, [1, -2.5, 0.25, 1], strict=True))) == [None] * 4
        assert await server.written() == [1, -2.5, 0.25, 1]
        assert [request[0] for request in asked(proxy)] == functions


@asynchronous
async def test_a_value_that_does_not_fit_is_refused_and_not_sent():
    word, coil = outputs = [at(holding=2), at(coil=0)]
    async with device([at(holding=0)], outputs) as (_, proxy, link, _):
        results = await link.write([(word, 65536), (word, -1), (word, NAN), (coil, 0.5), (coil, NAN)])
        assert results[0] == "65536 does not fit uint16"
        assert all(results)
        assert not proxy.requests


@BOTH
@asynchronous
async def test_a_write_that_gets_no_answer_is_sent_once_and_those_behind_it_never(framing):
    outputs = [at(holding=7), at(holding=8)]
    async with device([at(holding=0)], outputs, framing=framing, timeout=QUICK) as (
        server,
        proxy,
        link,
        reader,
    ):
        proxy.once(swallow)
        results = await asyncio.gather(*(link.write([(output, 9)]) for output in outputs))
        assert all("no answer" in result for (result,) in results)
        await right_or_unknown_until_right(reader, [1])
        assert await server.written() == [9, 0]
        assert [request[7 if framing == "tcp" else 1] for request in proxy.requests].count(6) == 1


@BOTH
@pytest.mark.parametrize("held", [1, 2])
@asynchronous
async def test_a_late_reply_is_never_the_answer_to_a_later_request(framing, held):
    tags = [at(holding=0), at(holding=10), at(holding=20)]
    async with device(tags, framing=framing, timeout=QUICK) as (_, proxy, _, reader):
        queue = []

        async def behind(reply):
            """A device that answers in order, and is `held` requests behind until it is left in peace."""
            queue.append(reply)
            if len(queue) <= held:
                return b""
            asyncio.get_running_loop().call_later(0.02, catch_up)
            return queue.pop(0)

        def catch_up():
            proxy.spoil = None
            proxy.send(b"".join(queue))
            queue.clear()

        proxy.spoil = behind
        # On RTU the read is sent again, and the late reply to its first copy is a true answer.
        retried = framing == "rtu" and held == 1
        np.testing.assert_array_equal(await reader.read(), [1, 2, 3] if retried else [NAN] * 3)
        await right_or_unknown_until_right(reader, [1, 2, 3])


def with_crc(frame):
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


@pytest.mark.parametrize(
    ("framing", "change", "field"),
    [
        ("tcp", lambda r: b"\0\0" + r[2:], "transaction 0, not"),
        ("tcp", lambda r: r[:3] + b"\x01" + r[4:], "protocol identifier 1, not 0"),
        ("tcp", lambda r: r[:5] + b"\x00" + r[6:], "length 0"),
        ("tcp", lambda r: r[:5] + b"\x04" + r[6:], "length of 3 bytes after the unit, not 4"),
        ("tcp", lambda r: r[:6] + b"\x09" + r[7:], "unit 9, not 1"),
        ("tcp", lambda r: r[:7] + b"\x04" + r[8:], "function 4, not 3"),
        ("tcp", lambda r: r[:5] + b"\x07" + r[6:8] + b"\x04" + r[9:] + b"\0\0", "byte count 4, not 2"),
        ("tcp", lambda r: r[:-1], "length 5 and 4 bytes after it"),
        ("tcp", lambda r: b"HTTP/1.1 400 Bad Request", "not Modbus TCP"),
        ("rtu", lambda r: with_crc(b"\x09" + r[1:-2]), "unit 9, not 1"),
        ("rtu", lambda r: with_crc(r[:1] + b"\x04" + r[2:-2]), "function 4, not 3"),
        ("rtu", lambda r: with_crc(r[:2] + b"\x04" + r[3:-2] + b"\0\0"), "byte count 4, not 2"),
        ("rtu", lambda r: r[:4] + b"\x55" + r[5:], "checksum"),
        ("rtu", lambda r: r[:-1], "cut short"),
    ],
)
@asynchronous
async def test_a_wrong_reply_is_not_used_and_its_wrong_field_is_named(framing, change, field):
    tags = [at(holding=0), at(holding=10)]
    async with device(tags, framing=framing, timeout=QUICK) as (_, proxy, _, reader):
        proxy.spoil = changed(change)
        assert math.isnan((await reader.read())[0])
        assert field in reader.problems()[0]
        proxy.spoil = None
        await right_or_unknown_until_right(reader, [1, 2])


@pytest.mark.parametrize(("byte", "field"), [(9, "address 6, not 7"), (11, "value 8, not 9")])
@asynchronous
async def test_a_write_is_not_confirmed_by_a_reply_that_repeats_it_wrongly(byte, field):
    async with device([at(holding=0)], [at(holding=7)]) as (_, proxy, link, _):
        proxy.once(changed(lambda r: r[:byte] + bytes([r[byte] ^ 1]) + r[byte + 1 :]))
        assert await link.write([(at(holding=7), 9)]) == [f"a reply with {field}"]


@BOTH
@asynchronous
async def test_a_dead_unit_does_not_starve_the_others_and_comes_back(framing):
    tags = [
        at(holding=0, unit_id=1),
        at(holding=0, unit_id=2),
        at(holding=5, unit_id=2),
        at(holding=0, unit_id=3),
    ]
    async with device(tags, framing=framing, timeout=QUICK) as (_, proxy, link, reader):
        unit = 6 if framing == "tcp" else 0
        proxy.spoil = changed(lambda reply: b"" if reply[unit] == 2 else reply)
        for _ in range(50):
            np.testing.assert_array_equal(await reader.read(), [1, NAN, NAN, 4])
        assert "no answer from unit 2" in reader.problems()[2]
        assert [request[unit] for request in proxy.requests].count(2) < 10
        proxy.spoil = None
        await right_or_unknown_until_right(reader, [1, 2, 3, 4])
        assert link.session == 1


@asynchronous
async def test_a_unit_that_stays_dead_is_probed_briefly_and_returns_though_it_is_slow(monkeypatch):
    monkeypatch.setattr(link_module, "REST", 0.01)
    monkeypatch.setattr(link_module, "PATIENT", {0})
    async with device([at(holding=0), at(holding=0, unit_id=2)], timeout="0.6 s") as (_, proxy, link, reader):
        proxy.spoil = changed(lambda reply: b"" if reply[6] == 2 else reply)
        await reader.read()
        await until(lambda: link._units[2].misses == 1)
        # Only a brief probe would now come to an end.
        link.settings.timeout = 3600
        await until(lambda: link._units[2].misses == 2)
        assert (await reader.read())[0] == 1

        async def slow(reply):
            await asyncio.sleep(0.2 * (reply[6] == 2))
            return reply

        proxy.spoil, link.settings.timeout, link._units[2].probe_at = slow, 0.6, 0
        link._trouble.set()
        await right_or_unknown_until_right(reader, [1, 2])


@asynchronous
async def test_an_idle_link_is_tried_so_that_its_loss_is_noticed(monkeypatch):
    monkeypatch.setattr(link_module, "IDLE", 0.05)
    async with device([at(holding=0)], timeout=QUICK) as (_, proxy, link, _):
        await until(lambda: len(proxy.requests) >= 2)
        proxy.spoil = swallow
        await until(lambda: not link.connected)


@asynchronous
async def test_a_gateway_that_reports_a_unit_absent_is_not_asked_in_every_cycle():
    tags = [at(holding=0), at(holding=0, unit_id=2)]
    async with device(tags[:1], polled=tags) as (_, proxy, _, reader):
        for _ in range(5):
            np.testing.assert_array_equal(await reader.read(), [1, NAN])
        assert "exception 11" in reader.problems()[1]
        assert [request[6] for request in proxy.requests].count(2) == 1


@asynchronous
async def test_an_address_that_the_device_ignores_does_not_cost_the_others_their_values():
    async with device([at(holding=0), at(holding=10)], timeout=QUICK) as (_, proxy, _, reader):
        proxy.spoil = changed(lambda reply: b"" if reply[-1] == 1 else reply)

        async def second_is_read():
            return (await reader.read())[1] == 2

        await until(second_is_read)


@asynchronous
async def test_a_frozen_device_is_one_outage_though_it_accepts_connections():
    async with device([at(holding=0)], timeout=QUICK) as (_, proxy, link, reader):
        states = []
        link.listeners.append(lambda link: states.append(link.connected))
        proxy.spoil = swallow
        assert np.isnan(await reader.read()).all()
        await until(lambda: proxy.accepted >= 3)
        assert states == [False]
        assert "no answer" in link.problem
        proxy.spoil = None
        await right_or_unknown_until_right(reader, [1])
        assert states == [False, True]
        await until(lambda: proxy.open == 1)


@asynchronous
async def test_the_first_connect_is_retried():
    settings, tags = connection(protocol="modbus", host="127.0.0.1", port=free_port()), [at(holding=0)]
    reader = (link := settings.link("plc")).reader(tags)
    async with maintained(link):
        await until(lambda: link.problem == "connection refused")
        assert np.isnan(await reader.read()).all()
        assert await link.write([(tags[0], 1)]) == ["connection refused"]
        async with settings.server(tags, []) as server:
            await server.serve([7])
            await right_or_unknown_until_right(reader, [7])


@asynchronous
async def test_pauses_are_kept_after_connecting_and_between_requests():
    began = asyncio.get_running_loop().time()
    async with device([at(holding=0), at(holding=9)], pause="40 ms", connect_pause="0.2 s") as (
        _,
        proxy,
        _,
        reader,
    ):
        await asyncio.gather(reader.read(), reader.read())
        assert proxy.times[0] - began >= 0.2
        assert np.diff(proxy.times).min() >= 0.04
