"""`check`, `browse` and `trust`, against servers that count writes."""

import asyncio
import re
import shlex
import struct

import pytest
import yaml

from offnominal.commissioning.finder import _tag_name
from offnominal.commissioning.survey import survey
from offnominal.config import load
from offnominal.errors import ConfigError
from offnominal.findings import Table, Text
from tests.connections.support import asynchronous, connection
from tests.peers import PASSWORD, Libmodbus, NodeOpcua, free_port
from tests.rig import configure
from tests.support import ROOT, offnominal


@pytest.fixture(scope="module")
def peers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("peers")
    with Libmodbus(folder) as plc, NodeOpcua(folder, numbered=["Valve"]) as dcs:
        yield dcs, plc
        assert not dcs.ask("writes")
        assert plc.counts()[3] == 0


def connections(peers, security="security: none"):
    return f"""
connections:
  dcs: {{protocol: opcua, url: "opc.tcp://127.0.0.1:{peers[0].port}", timeout: 30 s, {security}}}
  plc: {{protocol: modbus, host: 127.0.0.1, port: {peers[1].port}, timeout: 30 s}}
"""


def line(text, start):
    return next(" ".join(each.split()) for each in text.splitlines() if each.strip().startswith(start))


def test_check_names_the_variable_behind_a_number_and_warns_of_writing_to_one(peers, tmp_path):
    text = """
scans: {main: {poll: 100 ms}}
tags: {level: {from: dcs, node: "nsu=urn:plant;s=Float"}}
hints: {more: {value: level, write: {to: dcs, node: "nsu=urn:plant;i=1000"}}}
"""
    done = offnominal("check", configure(tmp_path, connections(peers) + text).path, "--for", "0.1s")
    assert done.returncode == 0, done.stderr
    assert "i=1000, taken for Plant/Valve" in line(done.stdout, "hints.more.write")
    assert "taken for" not in line(done.stdout, "level")
    assert "Warning: hints.more.write: a download" in done.stdout and "It gave 1 warning" in done.stdout


def test_check_shows_every_tag_and_output_and_fails_on_what_is_wrong(peers, tmp_path):
    peers[1].set("holding", 100, [0x2000, 0x47F1])
    config = configure(
        tmp_path,
        connections(peers)
        + f"""  gone: {{protocol: modbus, host: 127.0.0.1, port: {free_port()}}}
mode: live
scans: {{main: {{poll: 100 ms, sample: 1 s, filter: mean}}}}
tags:
  speed: {{from: plc, register: 40101, type: float32, order: CDAB, unit: rpm}}
  high: {{from: dcs, node: "nsu=urn:plant;s=Float", range: [0, 1]}}
  failed: {{from: dcs, node: "nsu=urn:plant;s=Failed"}}
  lost: {{from: gone, holding: 0}}
hints:
  fine: {{value: speed, limits: [0, 9], write: {{to: dcs, node: "nsu=urn:plant;s=OutFloat"}},
         write_valid: {{to: plc, coil: 0}}}}
  wide: {{value: speed, limits: [0, 300], write: {{to: dcs, node: "nsu=urn:plant;s=OutByte"}}}}
  locked: {{value: speed, write: {{to: dcs, node: "nsu=urn:plant;s=Locked"}},
           write_valid: {{to: plc, coil: 40000}}}}
""",
    )
    done = offnominal("check", config.path, "--for", "0.3s")
    assert done.returncode == 1
    assert line(done.stdout, "main") == "main 4 100 ms 1 s mean 450 ms"
    assert line(done.stdout, "gone").endswith("connection refused")
    assert line(done.stdout, "speed").startswith(
        "speed 123456 rpm good plc holding 100-101 float32 CDAB none in"
    )
    assert "outside its range of 0 to 1" in line(done.stdout, "high")
    assert "bad: BadSensorFailure" in line(done.stdout, "failed")
    assert line(done.stdout, "hints.fine.write").endswith("Float, writable")
    assert line(done.stdout, "hints.wide.write").endswith("300 does not fit Byte")
    assert done.stderr.splitlines() == [
        "Not connected: gone.",
        "3 tags not good: high, failed and lost.",
        "Cannot be written: hints.wide.write, hints.locked.write and hints.locked.write_valid.",
    ]


@asynchronous
async def test_check_warns_of_a_source_that_updates_more_slowly_than_it_is_polled(tmp_path):
    port = free_port()
    config = configure(
        tmp_path,
        f"""
        connections: {{plc: {{protocol: modbus, host: 127.0.0.1, port: {port}, timeout: 30 s}}}}
        scans: {{main: {{poll: 20 ms}}}}
        tags: {{lively: {{from: plc, holding: 0}}, sluggish: {{from: plc, holding: 1}}}}
        """,
    )
    tags = [source.address for source in config.sources.values()]
    async with connection(protocol="modbus", host="127.0.0.1").server(tags, [], port) as server:
        task, count = asyncio.create_task(survey(config, 1.0)), 0
        while not task.done():
            count += 1
            await server.serve([count % 60000, asyncio.get_running_loop().time() // 0.25 % 60000])
            await asyncio.sleep(0)
    findings = task.result().findings
    changes = {row[0]: row[-1] for table in findings if isinstance(table, Table) for row in table.rows}
    assert changes["lively"].startswith("every read")
    assert re.fullmatch(r"every \d{3} ms", changes["sluggish"])
    assert any("(every 20 ms): sluggish." in each.text for each in findings if isinstance(each, Text))
    assert not task.result().problems


def test_check_offline_connects_to_nothing():
    done = offnominal("check", ROOT / "config" / "decanter.yaml", "--offline")
    assert done.returncode == 0
    assert line(done.stdout, "bowl") == "bowl kalman main"
    assert "Connections" not in done.stdout


def test_two_connections_cannot_share_a_serial_port(tmp_path):
    lines = "".join(f"  unit{k}: {{protocol: modbus, serial: line, unit: {k}}}\n" for k in (1, 2))
    with pytest.raises(ConfigError, match=r"unit2\.serial: is the port of unit1 too.*unit_id"):
        configure(tmp_path, f"connections:\n{lines}scans: {{main: {{poll: 1 s}}}}\ntags: {{flow: {{}}}}")


def test_an_unknown_server_is_trusted_by_the_command_in_its_refusal_and_then_browsed(peers, tmp_path):
    path = tmp_path / "new plant.yaml"
    path.write_text(connections(peers, "user: operator, password_file: password"))
    (tmp_path / "password").write_text(PASSWORD)
    refusal = offnominal("browse", path, "dcs")
    assert refusal.returncode == 1
    command = shlex.split(refusal.stderr.partition("run: offnominal")[2])
    assert "Nothing was trusted" in offnominal(*command[:-1], "00" * 32).stderr
    assert not (tmp_path / "pki" / "trusted").exists()
    assert "agent.der" in offnominal(*command).stdout

    found = offnominal("browse", path, "dcs").stdout
    assert (
        line(found, "Heat")
        == 'Heat: {from: dcs, node: "nsu=urn:plant;s=Heat", unit: "°C"} # Double, writable: 21'
    )
    assert line(found, "Locked").endswith("# Double: 44")
    assert line(found, "Array").endswith("index: 0} # Int16[3], writable: 10")
    path.write_text(path.read_text() + found + "scans: {main: {poll: 1 s}}\n")
    assert {"Boolean", "UInt64", "Failed", "Text", "When"} <= set(load(path).sources)
    assert "EURange" not in load(path).sources
    assert load(path).states == {"Boolean", "OutBoolean", "Text", "When"}


def test_browse_shows_the_four_readings_of_registers_and_where_the_map_ends(peers, tmp_path):
    peers[1].set("input", 29998, struct.unpack(">2H", struct.pack("<f", 123456)))
    (path := tmp_path / "plant.yaml").write_text(connections(peers))
    found = offnominal("browse", path, "plc", "--input", "29998-30003", "--coil", "7").stdout
    assert yaml.safe_load(found)["tags"] == {
        "input_29998": {"from": "plc", "input": 29998},
        "input_29999": {"from": "plc", "input": 29999},
        "coil_7": {"from": "plc", "coil": 7},
    }
    assert re.search(
        r"# 329999 0x0020 uint16 32 int16 32 ABCD \S+ CDAB \S+ BADC \S+ DCBA 123456$",
        line(found, "input_29998"),
    )
    assert line(found, "coil_7").endswith("# 00008 false")
    assert "# input 30000-30003: exception 2 (illegal data address)" in found


def test_browsed_names_are_valid_and_distinct():
    paths = [("A", "PV"), ("B", "PV"), ("B", "pv"), ("Größe 1",), ("2nd",), ("time",), ("温度",)]
    taken = set()
    assert [_tag_name(path, taken) for path in paths] == [
        "PV",
        "B_PV",
        "B_pv_2",
        "Groe_1",
        "tag_2nd",
        "tag_time",
        "tag",
    ]
