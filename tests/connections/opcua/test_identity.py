"""A tag or an output keeps to its variable, whatever a download does to the ids."""

import json
import math
from contextlib import asynccontextmanager

import numpy as np
import pytest

from offnominal.connections.base import Gone
from offnominal.connections.opcua import reader as reader_module
from offnominal.connections.opcua.address import OpcuaAddress
from tests.connections.opcua.support import NUMBERED, at, by_path, plain, reads
from tests.connections.support import asynchronous, connection, maintained, reading, until

NAN = math.nan


@pytest.fixture
def numbered(server):
    """Gives the id that a variable has after the next renumbering, which happens here."""
    rotation = [server.ask("renumber")]
    for k, name in enumerate(NUMBERED):
        server.ask("set", name, k)

    def address(name):
        return OpcuaAddress(
            node=f"nsu=urn:plant;i={1000 + (NUMBERED.index(name) + rotation[0]) % len(NUMBERED)}"
        )

    def renumber():
        rotation[0] = server.ask("renumber")

    address.renumber = renumber
    return address


@asynccontextmanager
async def run(server, folder, name="plc", **uses):
    link = connection(**plain(server.port)).link(name)
    link.recall(folder, uses)
    async with maintained(link):
        await until(lambda: link.connected)
        yield link


def written(server):
    return [(write["node"], write["value"]) for write in server.ask("writes")]


@pytest.mark.parametrize("subscribe", [False, True])
@pytest.mark.parametrize("form", ["id", "path"])
@asynchronous
async def test_within_a_session_the_names_are_followed_and_no_newcomer_is_read_or_written(
    server, numbered, form, subscribe
):
    address = numbered if form == "id" else by_path
    tags, hint = [address(name) for name in NUMBERED[:3]], address("Hint")
    link = connection(**plain(server.port, subscribe=subscribe)).link("plc")
    reader = link.reader(tags)

    async def right():
        values = await reader.read()
        assert all(np.isnan(values) | (values == [0, 1, 2]))
        return not np.isnan(values).any()

    async with maintained(link):
        await until(right)
        server.ask("writes")
        assert await link.write([(hint, 10)]) == [None]
        numbered.renumber()
        assert np.isnan(await reader.read()).all()
        await until(right)
        # The outputs may have been reset, so the guard is told to write them again.
        assert link.session == 2
        assert await link.write([(hint, 11)]) == [None]
        numbered.renumber()
        assert await link.write([(hint, 12)]) == ["the server's nodes have changed"]
        assert await link.write([(hint, 13)]) == [None]
        await until(right)
    assert written(server) == [("Hint", 10), ("Hint", 11), ("Hint", 13)]
    assert any("stood for Plant/A/Level, which is" in notice for notice in link.notices) == (form == "id")


@asynchronous
async def test_what_an_id_stood_for_outlasts_a_restart_a_new_name_and_its_leaving_the_file(
    server, numbered, tmp_path
):
    level, flag = numbered("A/Level"), numbered("Hint")
    async with run(server, tmp_path, level=level, flag=flag) as link:
        assert await link.reader([level]).read() == [0]
        # Though it has not been written yet.
        await until(lambda: "Hint" in (tmp_path / "nodes" / "plc.jsonl").read_text())
    numbered.renumber()
    server.ask("writes")
    for name in ("plc", "renamed"):
        async with run(server, tmp_path, name, level=level) as link:
            assert await link.reader([level]).read() == [0]
            assert await link.write([(flag, 0)]) == [None]
    assert written(server) == [("Hint", 0)] * 2


@asynchronous
async def test_ids_that_are_corrected_by_hand_are_taken_and_other_edits_are_questioned(
    server, numbered, tmp_path
):
    names = {"a": "A/Level", "b": "B/Level", "pressure": "Pressure"}
    old = {label: numbered(name) for label, name in names.items()}
    async with run(server, tmp_path, **old) as link:
        assert list(await link.reader(list(old.values())).read()) == [0, 1, 2]
    numbered.renumber()
    new = {label: numbered(name) for label, name in names.items()}
    assert new["a"] == old["b"]
    async with run(server, tmp_path, **new) as link:
        assert list(await link.reader(list(new.values())).read()) == [0, 1, 2]
    numbered.renumber()
    # A new tag's id may have been taken from the old file or from the server.
    async with run(server, tmp_path, a=new["a"], added=new["b"]) as link:
        reader = link.reader([new["a"], new["b"]])
        np.testing.assert_array_equal(await reader.read(), [0, NAN])
        assert "stood for Plant/B/Level and belongs to Plant/A/Level today" in reader.problems()[1]


@asynchronous
async def test_a_variable_that_is_gone_stops_its_tag_and_output_until_the_user_accepts_the_newcomer(
    server, numbered, tmp_path
):
    valve, file = numbered("Valve"), tmp_path / "nodes" / "plc.jsonl"
    async with run(server, tmp_path, valve=valve) as link:
        reader = link.reader([valve])
        assert await reader.read() == [4]
        server.ask("rename", "Valve", "Damper")
        try:
            for _ in range(2):
                assert np.isnan(await reader.read()).all()
            assert reader.problems()[0] == (
                f"{valve.node} stood for Plant/Valve, which the server does not have any more. The id "
                "belongs to Plant/Damper today. To use Plant/Damper, give that as path: instead of node:, or "
                f"delete its line in {file} and reload"
            )
            server.ask("writes")
            results = await link.write([(valve, 1), (by_path("Valve"), 1)])
            assert [type(result) for result in results] == [Gone, Gone]
            assert not written(server)
            assert await link.reader([by_path("Damper")]).read() == [-1]
            head, line = file.read_text().splitlines()
            assert json.loads(line)["used_by"] == ["valve"]
            file.write_text(head)
            link.recall(tmp_path, {"valve": valve})
            await reads(reader, [-1])
        finally:
            server.ask("rename", "Damper", "Valve")


@asynchronous
async def test_a_damaged_record_is_kept_and_blesses_no_newcomer(server, numbered, tmp_path):
    (tmp_path / "nodes").mkdir()
    (tmp_path / "nodes" / "plc.jsonl").write_text("{nonsense")
    tags = [numbered("Pressure"), by_path("Pressure"), at("Float")]
    async with run(server, tmp_path, id=tags[0], path=tags[1], named=tags[2]) as link:
        reader = link.reader(tags)
        np.testing.assert_array_equal(await reader.read(), [NAN, 2, 1.5])
        assert "then delete that file and reload" in reader.problems()[0]
    assert (tmp_path / "nodes" / "plc.jsonl").read_text() == "{nonsense"


@asynchronous
async def test_a_record_that_cannot_be_saved_is_reported_and_still_heeded(server, numbered, tmp_path):
    (tmp_path / "nodes").write_text("in the way")
    pressure = numbered("Pressure")
    async with run(server, tmp_path, pressure=pressure) as link:
        reader = link.reader([pressure])
        assert await reader.read() == [2]
        await until(lambda: any("cannot be saved" in notice for notice in link.notices))
        numbered.renumber()
        link.recall(tmp_path, {"pressure": pressure})
        await reads(reader, [2])


@asynchronous
async def test_an_output_is_not_written_over_a_tag_or_another_output_in_another_spelling(
    server, numbered, tmp_path
):
    old, new, tag = numbered("Hint"), by_path("Hint"), by_path("Valve")
    async with run(server, tmp_path, hint=old, tag=tag, clash=numbered("Valve")) as link:
        reader = link.reader([tag])
        assert await link.write([(old, 1), (numbered("Valve"), 1)]) == [
            None,
            "the same node as the polled tag Plant/Valve",
        ]
        link.recall(tmp_path, {"hint": new})
        retired, current = await link.write([(old, 0), (new, 2)])
        assert (type(retired), current) == (Gone, None)
        reader.close()


@asynchronous
async def test_paths_with_awkward_names_and_a_node_without_a_path(server, tmp_path):
    tags = [
        by_path(f"DB 1/{name}") for name in ("m&/s && more", "{urn:plant}Twin", "{1}Twin", "Twin", "Nothing")
    ]
    tags.append(OpcuaAddress(node="nsu=urn:plant;i=12"))
    async with run(server, tmp_path, orphan=tags[-1]) as link:
        reader = link.reader(tags)
        np.testing.assert_array_equal(await reader.read(), [8, 10, 11, NAN, NAN, 12])
        assert reader.problems()[3].startswith("Plant/DB 1 holds 2 nodes named Twin")
        assert reader.problems()[4] == "Plant/DB 1 holds nothing named Nothing"
    file = tmp_path / "nodes" / "plc.jsonl"
    file.write_text(file.read_text().replace('"Orphan"', '"Former"'))
    async with run(server, tmp_path, orphan=tags[-1]) as link:
        reader = link.reader(tags[-1:])
        assert np.isnan(await reader.read()).all()
        assert "stood for Former" in reader.problems()[0]


@pytest.mark.parametrize("names", [NUMBERED[1:4], NUMBERED[:2]])
@asynchronous
async def test_a_large_scan_verifies_every_name_and_a_share_of_the_paths(
    server, numbered, names, monkeypatch
):
    monkeypatch.setattr(reader_module, "PATHS_IN_A_POLL", 1)
    right = [NUMBERED.index(name) for name in names]
    async with reading(plain(server.port), list(map(by_path, names))) as (_, reader):
        await reads(reader, right)
        before = server.ask("seen")["TranslateBrowsePathsToNodeIdsRequest"]
        assert list(await reader.read()) == right
        assert server.ask("seen")["TranslateBrowsePathsToNodeIdsRequest"] == before + 1
        numbered.renumber()
        assert np.isnan(await reader.read()).all()
        await reads(reader, right)
