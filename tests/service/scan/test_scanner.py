"""Ticks and scans. What is asserted is counts and order, which hold however loaded the machine is."""

import asyncio
import time
from contextlib import asynccontextmanager

import numpy as np
import pytest

from offnominal.connections.modbus.address import ModbusAddress
from offnominal.service.scan.poller import Poller, alongside
from offnominal.service.scan.ticker import Clock, Ticker
from tests.connections.support import asynchronous, connection, until
from tests.peers.proxy import Proxy
from tests.rig import configure


@pytest.mark.parametrize("period", [1 / 300, 0.05])
@asynchronous
async def test_ticks_keep_to_their_grid_and_those_of_a_stall_are_skipped(period):
    ticks = []

    def on_tick(tick):
        ticks.append((tick, time.monotonic()))
        if len(ticks) == 2:
            time.sleep(4.5 * period)

    ticker = Ticker(period, on_tick)
    await until(lambda: len(ticks) >= 5)
    ticker.close()
    numbers, times = np.array(ticks).T
    assert np.diff(numbers).min() >= 1
    assert numbers[2] - numbers[1] >= 4
    assert (times >= ticker.start + numbers * period - 1e-6).all()


@asynccontextmanager
async def polling(folder, scans, tags, clock=None):
    """Two connections to a device that holds 7, and the times and rows that each scan hands on."""
    rows = {}

    def take(scan, times, values):
        rows.setdefault(scan, []).extend(np.column_stack([times, values]))

    served = connection(protocol="modbus", host="127.0.0.1").server([ModbusAddress(holding=0)], [], 0)
    async with served, Proxy(served.port) as proxy:
        await served.serve([7])
        config = configure(
            folder,
            f"""
            connections:
              sound: {{protocol: modbus, host: 127.0.0.1, port: {served.port}, timeout: 1 h}}
              shaky: {{protocol: modbus, host: 127.0.0.1, port: {proxy.port}, timeout: 1 h}}
            scans: {scans}
            tags: {tags}
            """,
        )
        poller = Poller(config, clock or Clock(), take)
        async with alongside([*poller.connecting(), *poller.scanning()]):
            await until(lambda: all(np.isfinite(rows.get(scan, [np.nan])[-1]).all() for scan in config.scans))
            yield poller, proxy, rows


@asynchronous
async def test_a_stall_leaves_one_unknown_row_for_each_tick_and_counts_them(tmp_path):
    async with polling(tmp_path, "{main: {poll: 10 ms}}", "{a: {from: sound, holding: 0}}") as (
        poller,
        _,
        rows,
    ):
        timing, before = poller.scans["main"].timing, len(rows["main"])
        missed = timing.missed
        time.sleep(0.2)
        await until(lambda: len(rows["main"]) > before + 20 and rows["main"][-1][1] == 7)
        table = np.array(rows["main"])
        assert timing.missed - missed >= 18
        assert np.isnan(table[before:, 1]).sum() >= 18
        np.testing.assert_allclose(np.diff(table[:, 0]), 0.01, atol=2e-6)


@pytest.mark.parametrize("scan_of_b", ["main", "other"])
@asynchronous
async def test_a_frozen_connection_delays_no_other_and_its_late_answer_is_not_used(tmp_path, scan_of_b):
    tags = (
        f"{{a: {{from: sound, holding: 0, scan: main}}, b: {{from: shaky, holding: 0, scan: {scan_of_b}}}}}"
    )
    async with polling(tmp_path, "{main: {poll: 20 ms}, other: {poll: 20 ms}}", tags) as (
        poller,
        proxy,
        rows,
    ):
        thaw, held = asyncio.Event(), asyncio.Event()

        async def hold(reply):
            held.set()
            await thaw.wait()
            return reply[:-1] + b"\x63"

        proxy.once(hold)
        await held.wait()
        start = {scan: len(table) + 5 for scan, table in rows.items()}
        await until(lambda: sum(row[1] == 7 for row in rows["main"][start["main"] :]) >= 10)
        await until(lambda: len(rows[scan_of_b]) > start[scan_of_b])
        assert np.isnan([row[-1] for row in rows[scan_of_b][start[scan_of_b] :]]).all()
        assert dict(poller.scans[scan_of_b].problems())["b"] == "answers too slowly for this scan"
        thaw.set()
        await until(lambda: rows[scan_of_b][-1][-1] == 7)
        assert not any(row[-1] == 0x63 for row in rows[scan_of_b])
        assert poller.scans[scan_of_b].timing.late_reads >= 1


@asynchronous
async def test_a_read_that_runs_just_past_the_next_tick_does_not_cost_that_tick(tmp_path):
    async with polling(tmp_path, "{main: {poll: 0.4 s}}", "{a: {from: shaky, holding: 0}}") as (
        poller,
        proxy,
        rows,
    ):
        timing = poller.scans["main"].timing

        async def overrun(reply):
            ticks = timing.ticks
            await until(lambda: timing.ticks > ticks)
            return reply

        await proxy.once(overrun)
        await until(lambda: len(rows["main"]) >= 3)
        assert [row[1] for row in rows["main"][:3]] == [7, 7, 7]


@pytest.mark.parametrize("step", [3600, -3600])
@asynchronous
async def test_a_step_of_the_wall_clock_changes_nothing_but_timestamps(tmp_path, step):
    offset = 0
    clock = Clock(wall=lambda: time.time() + offset)
    async with polling(tmp_path, "{main: {poll: 20 ms}}", "{a: {from: sound, holding: 0}}", clock) as (
        _,
        _,
        rows,
    ):
        offset, before = step, len(rows["main"])
        await until(lambda: len(rows["main"]) > before + 3 and rows["main"][-1][1] == 7)
        gaps = np.diff([row[0] for row in rows["main"]])
        assert gaps[abs(gaps - 0.02) > 1e-5] == pytest.approx([step], abs=0.5)


@asynchronous
async def test_a_daily_scan_polls_as_soon_as_its_connection_is_up(tmp_path):
    async with polling(tmp_path, "{main: {poll: 1 d}}", "{a: {from: sound, holding: 0}}") as (_, _, rows):
        assert [row[1] for row in rows["main"]] == [7]
