"""A write counts only once the value is stored."""

import asyncio

import pytest

from offnominal.connections.base import Gone, LinkError
from offnominal.connections.opcua import writer
from tests.connections.opcua.support import at, plain
from tests.connections.support import asynchronous, reading, until


@pytest.fixture(autouse=True)
def honest_again(server):
    server.ask("set", "Out0", 0)
    yield
    server.ask("refuse", "Out0", "Good")


@pytest.mark.parametrize(
    "status", ["GoodCompletesAsynchronously", "GoodClamped", "GoodLocalOverride", "UncertainSubNormal"]
)
@asynchronous
async def test_a_write_that_is_not_plainly_good_fails_unless_the_value_is_there(server, status, monkeypatch):
    monkeypatch.setattr(writer, "CONFIRMING", 0.1)
    server.ask("refuse", "Out0", status)
    async with reading(plain(server.port)) as (link, _):
        results = await link.write([(at("Out0"), 5), (at("Out1"), 5)])
        assert results == [f"{status}, and the variable does not hold the value", None]


@asynchronous
async def test_a_write_that_completes_later_is_confirmed_by_reading_it_back(server, monkeypatch):
    monkeypatch.setattr(writer, "CONFIRMING", 30)
    server.ask("storeLate", "Out0", "GoodCompletesAsynchronously", 100)
    async with reading(plain(server.port)) as (link, _):
        assert await link.write([(at("Out0"), 0.1)]) == [None]
        assert server.ask("get", "Out0") == 0.1


@asynchronous
async def test_only_a_node_that_does_not_exist_is_gone(server):
    server.ask("refuse", "Out0", "BadNoCommunication")
    async with reading(plain(server.port)) as (link, _):
        results = await link.write([(at("Out0"), 0), (at("Absent"), 0), (at("Locked"), 0)])
        assert [isinstance(result, Gone) for result in results] == [False, True, False]


@asynchronous
async def test_an_output_whose_device_does_not_answer_is_not_overtaken_and_stops_no_other(
    server, monkeypatch
):
    monkeypatch.setattr(writer, "CONFIRMING", 0.1)
    async with reading(plain(server.port), [at("Float")]) as (link, reader):
        assert await link.write([(at("Out0"), 1)]) == [None]
        server.ask("answerLate", "Out0", "BadTimeout", 2500)
        server.ask("writes")
        pending = asyncio.create_task(link.write([(at("Out0"), 2)]))
        await until(lambda: server.ask("writes"))
        pending.cancel()
        results = await link.write([(at("Out0"), 3), (at("Out1"), 3)])
        assert results == ["the server has not answered the last write yet", None]
        assert [write["node"] for write in server.ask("writes")] == ["Out1"]
        assert await reader.read() == [1.5]
        server.ask("refuse", "Out0", "Good")

        async def works():
            return await link.write([(at("Out0"), 4)]) == [None]

        await until(works)
        assert link.session == 1


@asynchronous
async def test_a_text_goes_only_to_a_text_and_is_cut_to_its_size_between_characters(server):
    async with reading(plain(server.port)) as (link, _):
        assert await link.examine_text(at("Odd/Short")) == "String of up to 4 bytes, writable"
        with pytest.raises(LinkError, match="Double, which takes no text"):
            await link.examine_text(at("Out0"))
        with pytest.raises(LinkError, match="String, which takes no number"):
            await link.examine(at("Text"), None)
        assert await link.write([(at("Odd/Short"), "Größe"), (at("Odd/Label"), "Größe")]) == [None, None]
        assert server.ask("get", "Odd/Short") == "Grö"
        assert server.ask("get", "Odd/Label")["text"] == "Größe"
