"""Servers with small buffers, caches, slow devices behind them, or values only for subscribers."""

import asyncio
import math
import struct

import numpy as np
import pytest

from offnominal.connections.opcua import polling, slow, subscription
from tests.connections.opcua.support import at, plain, reads
from tests.connections.support import asynchronous, reading, until
from tests.peers.proxy import Proxy, changed

NAN = math.nan


def acknowledging(receive, send, message, chunks):
    return changed(
        lambda r: r[:12] + struct.pack("<4I", receive, send, message, chunks) if r[:3] == b"ACK" else r
    )


def chunks_of(proxy):
    data = b"".join(proxy.requests)
    while data:
        size = int.from_bytes(data[4:8], "little")
        yield data[:size]
        data = data[size:]


@pytest.mark.parametrize("subscribe", [False, True])
@pytest.mark.parametrize(("message", "chunks"), [(0, 1), (12000, 0), (0, 0)])
@asynchronous
async def test_the_acknowledge_limits_requests(server, message, chunks, subscribe):
    tags = [at(f"{k}{'x' * 300}") for k in range(99)] + [at("Float")]
    async with Proxy(server.port) as proxy:
        proxy.spoil = acknowledging(8192, 65535, message, chunks)
        async with reading(plain(proxy.port, subscribe=subscribe), tags) as (link, reader):
            await reads(reader, [NAN] * 99 + [1.5])
            assert link.session == 1
        sent = list(chunks_of(proxy))
    assert max(map(len, sent)) <= 8192
    assert any(chunk[3:4] == b"C" for chunk in sent) == (chunks != 1)
    size = 0
    for chunk in sent:
        size += len(chunk) - 24
        assert size <= (message or math.inf)
        if chunk[3:4] == b"F":
            size = 0


@asynchronous
async def test_the_acknowledge_does_not_limit_replies(server):
    async with Proxy(server.port) as proxy:
        proxy.spoil = acknowledging(8192, 8192, 8192, 1)
        async with reading(plain(proxy.port), [at("Float")]) as (link, reader):
            assert await reader.read() == [1.5], link.problem
            # All the session's details, with a certificate for each endpoint, came in one reply.
            assert link.current().channel.largest_request < 8192


@pytest.mark.parametrize("how", ["abort", "hang up"])
@asynchronous
async def test_a_size_that_the_server_refuses_without_having_declared_it_is_learned(server, how):
    def refuse(reply):
        is_large_read = (
            reply[24:28] == bytes.fromhex("01007a02") and int.from_bytes(reply[52:56], "little") > 40
        )
        if not is_large_read:
            return reply
        if how == "abort":
            return b"MSGA" + struct.pack("<I", 32) + reply[8:24] + struct.pack("<Ii", 0x80B90000, -1)
        return b"ERRF" + struct.pack("<IIi", 16, 0x80800000, -1)

    async with Proxy(server.port) as proxy:
        proxy.spoil = changed(refuse)
        async with reading(plain(proxy.port), [at(f"T{k}") for k in range(60)]) as (link, reader):

            async def good():
                return not np.isnan(await reader.read()).any()

            await until(good)
            assert (link.session == 1) == (how == "abort")


@asynchronous
async def test_max_age_is_asked_for(server):
    async with reading(plain(server.port, max_age="2 s"), [at("Float")]) as (_, reader):
        assert await reader.read() == [1.5]
        assert server.ask("seen")["maxAge"] == 2000


@pytest.mark.parametrize(
    ("after", "status"), [(600_000, "Good"), (1500, "Good"), (1500, "BadNoCommunication")]
)
@asynchronous
async def test_a_slow_device_blanks_only_its_own_tags_and_is_taken_back(server, after, status, monkeypatch):
    monkeypatch.setattr(slow, "_FIRST_REST", 0.2)
    tags = [at(f"{device}.T{k}") for k in range(20) for device in ("Fine", "Far")]
    right = np.repeat(np.arange(20.0), 2)
    async with reading(plain(server.port), tags) as (link, reader):
        reader.pace(0.3, 0.3)
        await reads(reader, right)
        server.ask("delay", "Far", after, status)
        try:
            await reads(reader, np.where(np.arange(40) % 2, NAN, right))
            before, began = server.ask("seen")["ReadRequest"], asyncio.get_running_loop().time()
            for _ in range(10):
                np.testing.assert_array_equal((await reader.read())[::2], right[::2])
            assert set(reader.problems().values()) <= {slow.TOO_SLOW, status}
            assert server.ask("seen")["ReadRequest"] - before < 70 + 10 * (
                asyncio.get_running_loop().time() - began
            )
        finally:
            server.ask("delay", "Far", 0, "Good")
        if after < 2000:
            await reads(reader, right)
        assert link.session == 1


@asynchronous
async def test_a_server_that_is_slow_as_a_whole_is_still_read(server):
    async with reading(plain(server.port), [at(f"Far.T{k}") for k in range(3)]) as (_, reader):
        reader.pace(0.1, 0.3)
        server.ask("delay", "Far", 400, "Good")
        try:
            for _ in range(2):
                assert list(await reader.read()) == [0, 1, 2]
        finally:
            server.ask("delay", "Far", 0, "Good")


@asynchronous
async def test_a_value_that_is_refreshed_only_for_subscribers_moves_in_every_session(server):
    async with (
        Proxy(server.port) as proxy,
        reading(plain(proxy.port, subscribe=True), [at("Odd/Cached")]) as (link, reader),
    ):
        for session in (1, 2):
            await until(lambda: link.session == session)  # noqa: B023
            seen = set()

            async def moves():
                seen.update(value for value in await reader.read() if value > 0)  # noqa: B023
                return len(seen) > 1  # noqa: B023

            await until(moves)
            if session == 1:
                proxy.cut()
        reader.close()
        await until(lambda: server.ask("subscriptions") == 0)


@pytest.mark.parametrize(("fault", "words"), [("stall", "silent"), ("skip", "was lost")])
@asynchronous
async def test_values_are_good_only_while_the_subscription_is_proved_and_it_is_made_again(
    server, fault, words, monkeypatch
):
    monkeypatch.setattr(subscription, "RETRY", 0.2)
    async with reading(plain(server.port, subscribe=True), [at("Float")]) as (link, reader):
        await reads(reader, [1.5])
        made = server.ask("seen")["CreateSubscriptionRequest"]
        server.ask("publishing", fault)

        async def noticed():
            return np.isnan(await reader.read()).all() and words in reader.problems()[0]

        await until(noticed)
        link.current().channel.timeout = 1.0 if fault == "stall" else 30.0
        await until(lambda: server.ask("seen")["CreateSubscriptionRequest"] > made)
        await reads(reader, [1.5])


@asynchronous
async def test_a_subscription_takes_up_a_node_that_comes_late_or_comes_back(server, monkeypatch):
    monkeypatch.setattr(subscription, "RETRY", 0.2)
    async with reading(plain(server.port, subscribe=True), [at("Later"), at("Failed"), at("Float")]) as (
        _,
        reader,
    ):
        for value in (5, 6):
            await reads(reader, [NAN, NAN, 1.5])
            server.ask("add", "Later", "Int32", value)
            await reads(reader, [value, NAN, 1.5])
            server.ask("remove", "Later")


@pytest.mark.parametrize("outlasts_the_session", [False, True])
@asynchronous
async def test_a_slow_device_is_found_on_a_server_that_does_one_thing_at_a_time(
    server, outlasts_the_session, monkeypatch
):
    monkeypatch.setattr(polling, "_ENOUGH", 0.5)
    monkeypatch.setattr(slow, "_BLOCKED_SHARE", 0.5)
    marked, holding = struct.pack("<d", 8.0), True

    async def hold(reply):
        """The proxy keeps the order of replies, so all wait behind one that has the marked value."""
        if holding and marked in reply:
            if outlasts_the_session:
                asyncio.get_running_loop().call_later(0.7, proxy.cut)
            await asyncio.sleep(0.8)
        return reply

    tags = [at(f"Fine.T{k}") for k in range(1, 13)]
    right = np.arange(1.0, 13)
    async with Proxy(server.port) as proxy, reading(plain(proxy.port), tags) as (_, reader):
        reader.pace(0.3, 0.3)
        proxy.spoil = hold
        await reads(reader, np.where(right == 8, NAN, right))
        assert reader.problems() == {7: slow.TOO_SLOW}
        holding = False
        if not outlasts_the_session:
            await reads(reader, right)


@asynchronous
async def test_the_first_read_of_a_subscription_has_its_values(server):
    async with reading(plain(server.port, subscribe=True), [at("Float")]) as (_, reader):
        reader.pace(4, 4)
        assert await reader.read() == [1.5]
