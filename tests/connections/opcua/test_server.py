"""The simulator's server, and with it the link where node-opcua is absent."""

import math

import asyncua
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.names import BrowsePath, Member, NodeName, Step, parse_members, spells
from tests.connections.opcua.support import reads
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
    link.recall(tmp_path, dict(enumerate(tags + outputs)))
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
            # What an id stands for on the simulator must not be held against the real server.
            assert not (tmp_path / "nodes").exists()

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


@pytest.mark.parametrize("subscribe", [False, True])
@asynchronous
async def test_every_form_of_address_is_served_and_a_changed_structure_is_learned_again(subscribe):
    motor = {"path": "Line/{urn:x}Motor"}
    keys = [
        {"path": "Line/Tank/Level"},
        {"node": "ns=2;i=1", "bit": 63},
        {"node": "ns=2;i=1", "bit": 0},
        {"node": "ns=2;i=2", "map": {"Off": 0, "On": 4}},
        {**motor, "member": "Speed"},
        {**motor, "member": "Torque"},
        {**motor, "member": "Axes[1].Word", "bit": 2},
        {"node": "ns=2;s=Pumps", "index": 1, "member": "Flows[2]"},
    ]
    tags, values = [OpcuaAddress(**each) for each in keys], [1.5, 1, 0, 4, 1480, 35, 1, 6]
    text = OpcuaAddress(path="Line/Advice")
    settings = connection(protocol="opcua", url="opc.tcp://127.0.0.1", security="none", subscribe=subscribe)
    async with settings.server(tags, [text], 0, texts=[text]) as server:
        await server.serve(values)
        async with reading({**server.settings(), "timeout": "30 s"}, tags) as (link, reader):
            await reads(reader, values)
            assert await link.write([(text, "Öl prüfen")]) == [None]
            assert await server.written() == ["Öl prüfen"]

            # A download swaps two members of one type, under the same ids.
            shape = server._shapes[tags[4].name]
            shape.members = {name: shape.members[name] for name in ("Torque", "Speed", "Axes")}
            variable = server._server.get_node(server._nodes[tags[4].name])
            data_type = server._server.get_node(await variable.read_data_type())
            definition = await data_type.read_data_type_definition()
            definition.Fields[:2] = definition.Fields[1::-1]
            await data_type.write_data_type_definition(definition)
            values[4] = 1490
            await server.serve(values)

            async def settled():
                speed = (await reader.read())[4]
                assert speed != 35
                return speed == 1490

            await until(settled)
            await server.serve([math.nan] * len(tags))
            await reads(reader, [math.nan] * len(tags))


@given(
    st.lists(
        st.tuples(st.sampled_from([None, 0, 1, "urn:a/b}&"]), st.text("a/&{}.[]1 \nü", min_size=1)),
        min_size=1,
    )
)
def test_paths_and_members_are_read_as_they_are_printed(steps):
    path = BrowsePath(tuple(Step(*step) for step in steps))
    assert BrowsePath.parse(str(path)) == path
    members = tuple(Member(name, k or None) for k, (_, name) in enumerate(steps))
    assert parse_members(".".join(map(str, members))) == members


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "unless path is given"),
        ({"node": "i=1", "path": "A"}, "either node or path"),
        ({"path": "A//B"}, "not a browse path"),
        ({"path": "A&"}, "not a browse path"),
        ({"path": "A", "member": "B[x]"}, "not a member"),
        ({"path": "A", "bit": 1, "map": {"On": 1}}, "no bits"),
    ],
)
def test_an_address_that_makes_no_sense_is_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        OpcuaAddress.model_validate(keys)


@pytest.mark.parametrize("keys", [{"bit": 1}, {"member": "A"}, {"map": {"On": 1}}])
def test_a_part_of_a_variable_is_no_output(keys):
    assert [mistake.where for mistake in at("i=1", **keys).write_mistakes(None)] == list(keys)


def test_an_id_is_its_own_name_only_if_it_ends_in_it():
    assert spells('"DB"."Level"', "Level")
    assert spells('"DB"."Levels"[3]', "3")
    assert not any(spells(*pair) for pair in [(1003, "3"), ("1003", "3"), ("DB1.DBD4", "Level"), (b"a", "a")])
