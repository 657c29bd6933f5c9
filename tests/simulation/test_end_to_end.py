"""The commands together, as processes, against real servers."""

import asyncio
import csv
import json
import re
import signal
import subprocess
from contextlib import contextmanager

import pytest

from offnominal.config import load
from offnominal.offline.sources import open_for
from offnominal.service.scan.poller import alongside
from offnominal.simulation.plants import PLANTS, example, plant_named
from offnominal.simulation.playback import Playback
from tests.live import Dials, agent_for, eventually, held, hosted
from tests.support import COMMAND, offnominal, public_data

pytestmark = pytest.mark.xdist_group("end to end")


@contextmanager
def simulating(config, *arguments):
    """Serves on free ports, and points the configuration at them."""
    command = [*COMMAND, "simulate", *map(str, arguments), "--opcua-port", "0", "--modbus-port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            ports = {}
            while len(ports) < 2:
                line = process.stdout.readline()
                assert line
                ports.update(re.findall(r"over (OPC UA|Modbus) on 127.0.0.1:(\d+)", line))
            config.write_text(
                config.read_text().replace("4840", ports["OPC UA"]).replace("5020", ports["Modbus"])
            )
            yield process
        finally:
            process.terminate()


def events_in(folder):
    return [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]


def test_the_demo_reads_its_alarm_and_hint_back(tmp_path):
    done = offnominal("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    before, after = done.stdout.split(">>>")
    assert "ACTIVE" not in before
    assert re.search(r"heavy_feed came .* after the fault", after)
    assert re.search(r"hints.speed_hint.write +0\.[1-6]", after)
    assert "lowered its validity flags" in after
    assert not list(tmp_path.iterdir())


def test_a_closing_valve_on_a_real_rig_alarms_in_replay(tmp_path):
    assert (
        offnominal("replay", example("valve"), public_data("skab/valve1/3.csv"), "--out", tmp_path).returncode
        == 0
    )
    first = next(event for event in events_in(tmp_path) if event["state"] == "active")
    assert "11:24:34" < first["time"][11:19] <= "11:26:04"


def test_a_closing_valve_on_a_real_rig_sets_the_coil_live(tmp_path):
    # From 11:20:00, so that the valve starts to close 274 s in.
    head, *rows = public_data("skab/valve1/3.csv").read_text().splitlines()
    (tmp_path / "3.csv").write_text("\n".join([head, *(row for row in rows if row[11:19] >= "11:20:00")]))
    path = tmp_path / "valve.yaml"
    path.write_text(example("valve").read_text())
    config = load(path)
    playback = Playback(open_for(config, tmp_path / "3.csv", config.tags), config)

    async def first_set():
        async with hosted(path, playback) as host, agent_for(path, 50).running(), alongside([host.run(50)]):
            await eventually(lambda: held(host)["alarms.low_flow.write"])
            return host.time

    assert 274 < asyncio.run(first_set()) <= 274 + 90


def test_replaying_a_recording_gives_exactly_the_live_run(tmp_path):
    path = tmp_path / "plant.yaml"
    path.write_text(
        """
connections:
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840", security: none}
  plc: {protocol: modbus, host: 127.0.0.1, port: 5020}
scans: {main: {poll: 300 Hz, sample: 100 Hz}}
tags:
  a: {from: dcs, node: "nsu=urn:plant;s=A, raw", column: "A, raw", spikes: true}
  b: {from: plc, holding: 2, type: float32}
blocks: {f: {type: kalman, measurements: [a, b], states: [x], C: [[1], [1]], Q: 1, R: [1, 2]}}
alarms: {high: {when: f.x > 5, on_delay: 20 ms, message: Too high}}
hints: {advice: {value: f.x, limits: [0, 8], max_rate: 20 / s}}
"""
    )
    rows = [f"{i / 20};{'' if i % 30 > 25 else i % 11};{'' if i % 30 > 23 else i % 11}" for i in range(6000)]
    (tmp_path / "source.csv").write_text("\n".join(["time;A, raw;b", *rows]))
    with simulating(path, tmp_path / "source.csv"):
        live = offnominal(
            "run", "plant.yaml", "--for", "3s", "--record", "polls.csv", "--out", "live", cwd=tmp_path
        )
    assert live.returncode == 0, live.stderr
    assert offnominal("replay", "plant.yaml", "polls.csv", "--out", "again", cwd=tmp_path).returncode == 0

    def table(folder):
        head, *body = csv.reader((tmp_path / folder / "signals.csv").read_text().splitlines())
        return head, [[row[0], *(cell and float(cell) for cell in row[1:])] for row in body]

    assert table("again") == table("live")
    assert events_in(tmp_path / "again") == events_in(tmp_path / "live")
    assert "active" in {event["state"] for event in events_in(tmp_path / "live")}


def test_a_killed_recorder_leaves_what_it_had_polled(tmp_path):
    text = """
    connections: {plc: {protocol: modbus, host: 127.0.0.1, port: 5020}}
    scans: {fast: {poll: 50 ms}, slow: {poll: 1 h}}
    tags: {a: {from: plc, holding: 0, scan: fast}, b: {from: plc, holding: 9, scan: slow}}
    """
    path, out, dials = tmp_path / "plant.yaml", tmp_path / "polls.csv", Dials(a=1, b=2)

    async def record():
        async with hosted(path, dials, text) as host, alongside([host.run(1)]):
            process = await asyncio.create_subprocess_exec(*COMMAND, "record", path, "--out", out)
            try:
                await eventually(lambda: out.exists() and ",1.0,2.0\n" in out.read_text())
                dials.values.update(a=3, b=4)
                await eventually(lambda: ",3.0,2.0\n" in out.read_text())
            finally:
                process.kill()
            assert await process.wait() == -signal.SIGKILL

    asyncio.run(record())
    assert open_for(load(path), out, "ab").rows >= 2
    kept = out.read_bytes()
    again = offnominal("record", path, "--out", out)
    assert again.returncode == 1 and "exists already" in again.stderr and out.read_bytes() == kept


def test_tags_without_a_connection_cannot_run(tmp_path):
    (tmp_path / "plant.yaml").write_text(
        "scans: {main: {poll: 1 s}}\ntags: {flow: }\nalarms: {low: {when: flow < 1}}"
    )
    done = offnominal("run", "plant.yaml", cwd=tmp_path)
    assert done.returncode == 78 and "flow exists only in recordings" in done.stderr


@pytest.mark.parametrize("name", PLANTS)
def test_each_plant_fits_its_example_and_its_seed(name):
    kind, config = plant_named(name), load(example(name))
    assert {config.column(tag) for tag in config.tags} <= set(kind.columns)
    assert kind.story.fault in kind.faults and set(kind.story.alarms) <= set(config.alarms)
    assert set(kind.story.shown) <= {*kind.columns, *(output.name for output in config.outputs)}
    same, other = (
        kind(seed).advance(20, {}).tobytes() == kind(1).advance(20, {}).tobytes() for seed in (1, 2)
    )
    assert same and not other


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["decantr"], 'Did you mean "decanter"?'),
        (["decanter", "--fault", "heavy"], "is not a fault of decanter"),
        (["decanter", "--for", "3"], '--for: "3" is not a duration'),
        (["decanter", "--speed", "0"], "--speed"),
    ],
)
def test_a_wrong_option_is_named(arguments, words):
    done = offnominal("simulate", *arguments)
    assert done.returncode == 1 and words in done.stderr
