"""Against libmodbus, which shares no code with the agent."""

import asyncio
import shutil
import struct

import numpy as np
import pytest

from offnominal.connections.modbus.address import ModbusAddress
from tests.connections.support import asynchronous, connection, reading, until
from tests.peers import Libmodbus, require, serial_line

SERIAL = {"protocol": "modbus", "unit": 7, "timeout": "30 s"}


def at(**keys):
    return ModbusAddress.model_validate(keys)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("libmodbus")


@pytest.fixture(params=["tcp", "rtu"])
def peer(request, folder, tmp_path):
    if request.param == "tcp":
        with Libmodbus(folder) as server:
            yield server, {"protocol": "modbus", "host": "127.0.0.1", "port": server.port, "timeout": "30 s"}
    else:
        with serial_line(tmp_path) as (ours, theirs), Libmodbus(folder, theirs, 7) as server:
            yield server, {**SERIAL, "serial": ours}


@asynchronous
async def test_every_table_is_read_and_the_end_of_the_map_is_narrowed_down(peer):
    server, settings = peer
    server.set("holding", 100, [0x2000, 0x47F1, 0xFFFE])
    server.set("input", 5, struct.unpack(">4H", struct.pack(">d", -0.1)))
    server.set("coil", 9, [1, 0])
    server.set("discrete", 2, [1])
    server.set("holding", 29999, [77])
    tags = [
        at(register=40101, type="float32", order="CDAB"),
        at(holding=102, type="int16", scale=0.5, offset=10),
        at(holding=102, bit=0),
        at(input=5, type="float64"),
        at(coil=9),
        at(coil=10),
        at(register=10003),
        at(holding=29999),
        at(holding=30000),
    ]
    async with reading(settings, tags) as (_, reader):
        np.testing.assert_array_equal(await reader.read(), [123456, 9, 0, -0.1, 1, 0, 1, 77, np.nan])
        assert reader.problems() == {8: "exception 2 (illegal data address)"}


@pytest.mark.parametrize("multiple", [False, True])
@asynchronous
async def test_every_kind_of_output_is_written(peer, multiple):
    server, settings = peer
    server.set("holding", 3, [0x00FF])
    values = [
        (at(holding=0, type="float32", order="DCBA"), 123456),
        (at(holding=2, type="int16"), -2),
        (at(holding=3, bit=15), 1),
        (at(holding=3, bit=0), 0),
        (at(coil=4), 1),
        (at(holding=30000), 1),
    ]
    async with reading({**settings, "write_multiple": multiple}) as (link, _):
        assert await link.write(values) == [None] * 5 + ["exception 2 (illegal data address)"]
    assert server.get("holding", 0, 4) == [0x0020, 0xF147, 0xFFFE, 0x80FE]
    assert server.get("coil", 3, 3) == [0, 1, 0]


@asynchronous
async def test_a_serial_port_that_is_unplugged_is_opened_again(folder, tmp_path):
    async with reading({**SERIAL, "serial": tmp_path / "master"}, [at(holding=0)]) as (link, reader):
        assert link.problem == "no such file or directory"
        for value in (5, 6):
            with serial_line(tmp_path) as (_, theirs), Libmodbus(folder, theirs, 7) as server:
                server.set("holding", 0, [value])
                await until(lambda: link.connected)
                assert await reader.read() == [value]
                async with reading({**SERIAL, "serial": tmp_path / "master"}) as (second, _):
                    assert second.problem == "another program has the port open"
            await until(lambda: not link.connected)


@asynchronous
async def test_the_simulator_s_server_is_understood_by_mbpoll():
    require(shutil.which("mbpoll"), "mbpoll")
    tags = [at(holding=100, type="float32")]
    async with connection(protocol="modbus", host="127.0.0.1").server(tags, [], 0) as server:
        await server.serve([12.5])
        arguments = f"-1 -o 10 -p {server.port} -t 4:float -B -r 101 127.0.0.1".split()
        client = await asyncio.create_subprocess_exec("mbpoll", *arguments, stdout=asyncio.subprocess.PIPE)
        assert (await client.communicate())[0].split()[-2:] == [b"[101]:", b"12.5"]
