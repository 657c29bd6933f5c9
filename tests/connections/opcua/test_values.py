"""Times, texts, bits and members of structures, and what `browse` offers for them."""

import math
import shlex
import struct

import numpy as np
import pytest
import yaml
from asyncua.common.utils import Buffer

from offnominal.commissioning.finder import opcua_tags
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.layout import Dictionary
from offnominal.connections.opcua.names import BrowsePath, NodeName
from tests.connections.opcua.support import by_path, plain, reads
from tests.connections.support import asynchronous, connection, reading

READABLE = [
    ("Sampled", {}, 1709294400.25),
    ("Mode", {"map": {"Stopped": 0, "Running": 2}}, 2),
    ("Modes", {"index": 1, "map": {"On": 1}}, 1),
    ("Label", {"map": {"Größe": 3}}, 3),
    ("Word", {"bit": 15}, 1),
    ("Word", {"bit": 1}, 0),
    ("Wide", {"bit": 0}, 1),
    ("Motor", {"member": "Speed"}, 1480),
    ("Motor", {"member": "Running"}, 1),
    ("Motor", {"member": "State"}, 2),
    ("Motor", {"member": "Name", "map": {"M1": 1}}, 1),
    ("Motor", {"member": "Axes[1].Position"}, 1.5),
    ("Motor", {"member": "Axes[1].Status", "bit": 2}, 1),
    ("Motor", {"member": "Currents[1]"}, -4),
    ("Motor", {"member": "Serviced"}, 86400),
    ("Motor", {"member": "Limits.High"}, 3000),
    ("Axes", {"index": 0, "member": "Position"}, 0.5),
    ("Range", {"member": "High"}, 9),
]
UNREADABLE = [
    ("Never", {}, "the node has no value"),
    ("Mode", {"map": {"Stopped": 0}}, 'the text "Running" is not in map'),
    ("Word", {"bit": 16}, "bit is beyond the size"),
    ("Word", {"map": {"On": 1}}, "not a text"),
    ("Word", {"member": "A"}, "not a structure"),
    ("Motor", {}, "a structure; choose a part of it with member"),
    ("Motor", {"member": "Sped"}, 'Did you mean "Speed"'),
    ("Motor", {"member": "Speed", "bit": 0}, "not an integer"),
    ("Motor", {"member": "Axes.Position"}, "choose an element with [n] after Axes"),
    ("Motor", {"member": "Axes[2].Position"}, "beyond the end"),
]


@pytest.mark.parametrize("subscribe", [False, True])
@asynchronous
async def test_each_is_read_or_else_says_why_not(server, subscribe):
    tags = [by_path(f"Odd/{name}", **keys) for name, keys, _ in UNREADABLE + READABLE]
    async with reading(plain(server.port, subscribe=subscribe), tags) as (_, reader):
        await reads(reader, [math.nan] * len(UNREADABLE) + [value for *_, value in READABLE])
        for k, (*_, words) in enumerate(UNREADABLE):
            assert words in reader.problems()[k]
        assert sorted(reader.states.values()) == ["Boolean", "DateTime", "DateTime"]


async def browsed(server, start=None, depth=8):
    return "\n".join(
        [line async for line in opcua_tags("dcs", connection(**plain(server.port)), start, depth)]
    )


@asynchronous
async def test_every_tag_that_browse_offers_can_be_read_and_survives_renumbering(server):
    text = await browsed(server)
    tags = yaml.safe_load(text)["tags"]
    assert tags["Pressure"] == {"from": "dcs", "path": "Plant/Pressure"}
    assert tags["Sampled"]["kind"] == tags["Running"]["kind"] == "state"
    assert tags["Mode"]["map"] == {"Running": 1}
    assert tags["Position"]["member"] == "Axes[0].Position"
    assert "# Plant/Odd/Bytes is left out: ByteString" in text
    assert tags["Tripped"]["bit"] == 2
    assert "add bit: 0" in text
    addresses = [
        OpcuaAddress(**{k: v for k, v in tag.items() if k not in ("from", "kind", "unit")})
        for tag in tags.values()
    ]
    async with reading(plain(server.port), addresses) as (_, reader):
        before = (await reader.read()).copy()
        assert {list(tags)[k] for k in reader.problems()} == {"Failed", "Doubtful", "Never", "Dead", "Stale"}
    server.ask("renumber")
    steady = [not name.startswith(("Clock", "Cached")) for name in tags]
    async with reading(plain(server.port), addresses) as (_, reader):
        np.testing.assert_array_equal((await reader.read())[steady], before[steady])


@asynchronous
async def test_the_advice_for_going_deeper_survives_a_shell(server):
    (line,) = [
        line for line in (await browsed(server, BrowsePath.parse("Plant"), 1)).splitlines() if "DB 1" in line
    ]
    flag, node = shlex.split(line.partition("below it: ")[2])
    assert (flag, node) == ("--node", "nsu=urn:plant;s=\"DB 1\".'$x'")
    tags = yaml.safe_load(await browsed(server, NodeName.parse(node)))["tags"]
    assert [tag.get("node") or tag["path"] for tag in tags.values()] == [
        'nsu=urn:plant;s="DB 1"."Speed"',
        "Plant/DB 1/m&/s && more",
        "Plant/DB 1/{urn:plant}Twin",
        "Plant/DB 1/{1}Twin",
    ]


DICTIONARY = b"""<opc:TypeDictionary xmlns:opc="http://opcfoundation.org/BinarySchema/">
<opc:EnumeratedType Name="Mode" LengthInBits="32"/>
<opc:StructuredType Name="Either">
  <opc:Field Name="Which" TypeName="opc:UInt32"/>
  <opc:Field Name="Count" TypeName="opc:Int16" SwitchField="Which" SwitchValue="1"/>
  <opc:Field Name="Ratio" TypeName="opc:Float" SwitchField="Which" SwitchValue="2"/>
</opc:StructuredType>
<opc:StructuredType Name="Pump">
  <opc:Field Name="HasNote" TypeName="opc:Bit"/>
  <opc:Field Name="HasMode" TypeName="opc:Bit"/>
  <opc:Field Name="Reserved" TypeName="opc:Bit" Length="30"/>
  <opc:Field Name="Note" TypeName="opc:CharArray" SwitchField="HasNote"/>
  <opc:Field Name="Mode" TypeName="tns:Mode" SwitchField="HasMode"/>
  <opc:Field Name="NoOfFlows" TypeName="opc:Int32"/>
  <opc:Field Name="Flows" TypeName="opc:Double" LengthField="NoOfFlows"/>
  <opc:Field Name="Limit" TypeName="tns:Either"/>
</opc:StructuredType>
</opc:TypeDictionary>"""


def test_optional_members_arrays_and_unions_are_decoded_by_an_older_server_s_dictionary():
    body = Buffer(struct.pack("<IiiddIf", 0b10, 3, 2, 0.5, 1.5, 2, 0.25))
    members = Dictionary(DICTIONARY).layout("Pump").decode(body)
    assert list(members) == ["Mode", "Flows", "Limit"]
    assert (members["Mode"].Value, members["Flows"].Value, members["Limit"]["Ratio"].Value) == (
        3,
        [0.5, 1.5],
        0.25,
    )
    assert not body
