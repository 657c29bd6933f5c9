"""The simulator's server, and with it the link where node-opcua is absent."""

import math

import asyncua
import numpy as np
import psutil
import pytest
from pydantic import ValidationError

from offnominal.connections.opcua.address import NodeName, OpcuaAddress
from tests.connections.support import asynchronous, connection, maintained, reading, until
from tests.peers import free_port


def at(node, **keys):
    return OpcuaAddress.model_validate({"node": node, **keys})


@asynchronous
async def test_a_secure_server_that_comes_late_is_found_read_and_written(tmp_path, monkeypatch):
    monkeypatch.setenv("DCS_PASSWORD", "open")
    port = free_port()
    keys = {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{port}", "pki": tmp_path, "timeout": "30 s"}
    keys |= {"user": "agent", "password_env": "DCS_PASSWORD"}
    tags = [at("nsu=urn:a;s=A"), at("ns=3;i=5"), at("ns=2;s=List", index=2), at("ns=2;s=List", index=0)]
    outputs = [at("nsu=urn:b;s=Hint"), at("nsu=urn:b;s=Flag"), at("nsu=urn:b;s=List", index=1)]
    settings = connection(**keys, server_certificate=tmp_path / "simulator.der")
    reader = (link := settings.link("dcs")).reader(tags)
    async with maintained(link):
        await until(lambda: link.problem == "connection refused")
        async with settings.server(tags, outputs, None, [outputs[1]]) as server:
            await server.serve([1.5, math.nan, 3, math.nan])
            await until(lambda: link.connected)
            np.testing.assert_array_equal(await reader.read(), [1.5, math.nan, 3, math.nan])
            assert reader.problems() == {1: "BadSensorFailure", 3: "not a finite number"}
            results = await link.write([*zip(outputs, [0.25, 1, 7], strict=True), (tags[0], 9)])
            assert results == [None, None, None, "BadUserAccessDenied"]
            assert await server.written() == [0.25, 1, 7]
            assert await link.examine(outputs[1], [0, 1]) == "Boolean, writable"

            listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
            assert [address.ip for address in listening if address.port == port] == ["127.0.0.1"]
            async with reading(keys) as (stranger, _):
                assert "is not trusted" in stranger.problem
            async with reading({**server.settings(), "security": "sign", "timeout": "30 s"}) as (weaker, _):
                assert "It offers sign_and_encrypt with" in weaker.problem
            async with reading({**server.settings(), "user": "admin", "timeout": "30 s"}) as (admin, _):
                assert "refused the log-in of admin" in admin.problem

            # asyncua's own server, like some others, ignores an index range.
            inner = server._server.iserver
            inner.attribute_service = asyncua.server.address_space.AttributeService(inner.aspace)
            assert "ignores index ranges" in (await link.write([(at("nsu=urn:b;s=List", index=0), 1)]))[0]
            assert await server.written() == [0.25, 1, 7]


@pytest.mark.parametrize(
    "text",
    [
        "i=85",
        "ns=2;s=a;b=c",
        "nsu=urn:a%3Bb;s=x",
        "ns=1;b=AAE=",
        "ns=1;g=09087e75-8e5e-499b-954f-f2a9603db28a",
    ],
)
def test_a_node_id_is_printed_as_it_is_read(text):
    assert str(NodeName.parse(text)) == text


@pytest.mark.parametrize("text", ["Torque", "ns=2", "ns=70000;i=1", "ns=2;i=-1", "ns=2;g=5"])
def test_what_is_no_node_id_is_refused(text):
    with pytest.raises(ValidationError, match="is not a node id"):
        at(text)
