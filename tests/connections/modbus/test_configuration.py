"""From the YAML, as a user writes it, to the wire."""

import asyncio
import struct

import numpy as np
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import SimData, SimDevice

from offnominal.commissioning.survey import survey
from offnominal.connections.base import Gone
from offnominal.connections.modbus.orders import likelier_order
from offnominal.connections.modbus.server import _Memory
from offnominal.errors import ConfigError
from offnominal.findings import Text
from tests.connections.modbus.odd_device import OddDevice
from tests.connections.modbus.test_link import asked, at, device
from tests.connections.support import asynchronous, reading
from tests.rig import configure


def plant(folder, tags, rest="", connection="host: 127.0.0.1", scan="poll: 0.1 s"):
    head = f"connections: {{plc: {{protocol: modbus, {connection}}}}}\nscans: {{main: {{{scan}}}}}\n"
    return configure(folder, f"{head}tags: {{{tags}}}\n{rest}")


@asynchronous
async def test_leading_zeros_name_the_coils(tmp_path):
    config = plant(
        tmp_path,
        "a: {from: plc, register: 016385}, b: {from: plc, register: 00017}, c: {from: plc, register: 010001}",
        "alarms: {high: {when: a, write: {to: plc, register: 040101}}}",
    )
    tags, output = [source.address for source in config.sources.values()], config.outputs[0].target.address
    async with device(tags, [output]) as (_, proxy, link, reader):
        await reader.read()
        assert await link.write([(output, 1)]) == [None]
        assert asked(proxy) == [(1, 16, 1), (1, 10000, 1), (1, 16384, 1), (5, 40100, 0xFF00)]
    (warning,) = config.warnings
    assert "alarms.high.write: register 040101 is coil 40100" in warning
    assert "register: 40101" in warning


@pytest.mark.parametrize(
    ("connection", "words"),
    [("host: 127.000.000.010", "Write 127.0.0.10"), ("host: 127.0.0.1, echo: true", "framing: rtu")],
)
def test_a_connection_that_would_mislead_is_refused(tmp_path, connection, words):
    with pytest.raises(ConfigError, match=words):
        plant(tmp_path, "a: {}", connection=connection)


@pytest.mark.parametrize(
    ("tag", "scan", "value", "warned"),
    [
        ("", "", "floor(word / 8) % 2", True),
        ("", "", "half == 2", True),
        ("", "", "(word if other > 0 else 0) % 4", True),
        ("kind: analogue", "", "word == 3", True),
        ("kind: analogue", "", "floor(word)", False),
        ("kind: state", "", "floor(word / 8) % 2", False),
        ("", ", filter: none", "word % 2", False),
        ("", "", "word == 3", False),
        ("", "", "(word > 3) == (other > 3)", False),
        ("", "", "round(word)", False),
    ],
)
def test_a_filtered_tag_that_is_used_as_a_code_gets_a_warning(tmp_path, tag, scan, value, warned):
    blocks = f"blocks: {{x: {{type: formula, value: '{value}'}}, half: {{type: formula, value: word / 2}}}}"
    config = plant(tmp_path, f"word: {{{tag}}}, other: {{}}", blocks, scan=f"poll: 0.1 s, sample: 1 s{scan}")
    assert len(config.warnings) == warned
    assert all(w.startswith("tags.word:") and "`kind: state`" in w for w in config.warnings)


@asynchronous
async def test_check_questions_a_float_whose_words_are_swapped(tmp_path):
    async with OddDevice() as plc:
        high, low = struct.unpack(">2H", struct.pack(">f", 12.5))
        plc.registers.update({(1, 0): low, (1, 1): high})
        tags = ", ".join(
            f"{o}: {{from: plc, holding: 0, type: float32, order: {o}}}" for o in ("ABCD", "CDAB")
        )
        result = await survey(plant(tmp_path, tags, connection=f"host: 127.0.0.1, port: {plc.port}"), 0.01)
    (question,) = [
        found.text for found in result.findings if isinstance(found, Text) and "swap" in found.text
    ]
    assert question.startswith("ABCD reads")
    assert "`order: CDAB` it would read 12.5. Are its words swapped?" in question


def test_a_noisy_float_is_questioned_in_the_wrong_order_and_never_in_the_right_one():
    rng, address = np.random.default_rng(1), at(holding=0, type="float32")
    for size in 10 ** rng.uniform(-3, 7, 100):
        true = (size * rng.normal(1, 0.01, 10)).astype("f4")
        swapped = true.view("u2").reshape(-1, 2)[:, ::-1].copy().view("f4").ravel()
        assert "CDAB" in likelier_order(address, swapped[np.isfinite(swapped)].tolist(), None)
        assert not likelier_order(address, true.tolist(), None)
        assert not likelier_order(address, (true - true.mean()).tolist(), None)


@asynchronous
async def test_an_address_is_gone_only_if_it_cannot_be_read_either():
    async with OddDevice() as plc, reading(plc.settings(), [at(holding=0)]) as (link, _):
        plc.refuses = lambda unit, request: 2 if request[0] == 6 or request[2] == 9 else 0
        protected, gone = await link.write([(at(holding=8), 1), (at(holding=9), 1)])
    assert protected == gone == "exception 2 (illegal data address)"
    assert (isinstance(protected, Gone), isinstance(gone, Gone)) == (False, True)


@asynchronous
async def test_the_simulators_serve_every_kind_of_value():
    tags = [at(holding=0, type="bcd16"), at(holding=1, type="signmag32"), at(holding=3, power_of_ten=6)]
    async with device(tags) as (server, _, _, reader):
        for values in ([1234, -70000, 0.4321], [0, 5, 650000]):
            await server.serve(values)
            assert list(await reader.read()) == values


def test_pymodbus_still_has_the_inner_parts_that_the_simulators_replace():
    async def inner_parts():
        server = ModbusTcpServer(SimDevice(0, SimData(0)), address=("127.0.0.1", 0))
        return server, {name for name in vars(_Memory) if not name.startswith("_")}

    server, replaced = asyncio.run(inner_parts())
    advice = "pymodbus has changed: adapt connections/modbus/server.py"
    assert hasattr(server, "transport"), advice
    assert replaced <= set(dir(getattr(server, "context", None))), advice
