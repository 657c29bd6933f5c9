import asyncio
import signal

import numpy as np
import pytest
from pydantic import ValidationError

from offnominal.connections.opcua import link as link_module
from tests.connections.opcua.support import at, plain, reads, url
from tests.connections.opcua.test_service import running
from tests.connections.support import asynchronous, connection, reading, until
from tests.peers import NodeOpcua, free_port


@pytest.fixture(scope="module")
def standby(server):
    # It has the same variables in other namespaces. It shares the certificate only to start sooner.
    with NodeOpcua(server.options["pki"], shift=1) as peer:
        yield peer


@pytest.fixture
def pair(server, standby, monkeypatch):
    monkeypatch.setattr(link_module, "FIRST_CHOICE", 30)
    for value, peer in enumerate((server, standby), 1):
        peer.ask("set", "Out2", value)
    yield plain(0, url=[url(server.port), url(standby.port)])
    server.process.send_signal(signal.SIGCONT)
    server.ask("state", "Running")
    for peer in (server, standby):
        peer.ask("level", 255)


@pytest.mark.parametrize(("level", "words"), [(1, "has no data"), (0, "is in maintenance")])
@asynchronous
async def test_a_lone_server_that_says_it_has_no_data_is_not_believed(server, pair, level, words):
    async with reading(plain(server.port), [at("Float")]) as (link, reader):
        server.ask("level", level)
        await until(lambda: not link.connected)
        assert np.isnan(await reader.read()).all()
        await until(lambda: words in link.problem)
        assert await link.write([(at("Out3"), 1)]) == [link.problem]
        server.ask("level", 100)
        await reads(reader, [1.5])


@asynchronous
async def test_a_lone_server_that_has_never_set_its_level_is_believed_with_a_warning(server, pair):
    server.ask("level", 0)
    async with reading(plain(server.port), [at("Float")]) as (link, reader):
        assert await reader.read() == [1.5]
        assert any("ServiceLevel is 0" in notice for notice in link.notices)


@pytest.mark.parametrize(
    ("levels", "chosen"), [((255, 255), 1), ((1, 200), 2), ((0, 50), 2), ((200, 255), 2)]
)
@asynchronous
async def test_the_fittest_server_is_chosen_at_the_start(server, standby, pair, levels, chosen):
    for peer, level in zip((server, standby), levels, strict=True):
        peer.ask("level", level)
    async with reading(pair, [at("Out2")]) as (link, reader):
        assert await reader.read() == [chosen]
        assert link.server == pair["url"][chosen - 1]


@pytest.mark.parametrize("fault", ["no data", "maintenance", "degraded", "state", "frozen"])
@asynchronous
async def test_the_other_server_takes_over_in_a_new_session_and_keeps_its_place(
    server, standby, pair, fault, monkeypatch
):
    monkeypatch.setattr(link_module, "SILENCE", 1.0 if fault == "frozen" else 30)
    async with reading({**pair, "subscribe": fault == "degraded"}, [at("Out2")]) as (link, reader):
        told = []
        link.listeners.append(lambda _: told.append((link.connected, link.session)))
        await reads(reader, [1])
        # The link starts on a healthy first server without waiting for the standby.
        await until(lambda: all(endpoint.session for endpoint in link._endpoints))
        assert await link.write([(at("Out3"), 1)]) == [None]
        if fault == "frozen":
            server.process.send_signal(signal.SIGSTOP)
            # It ends with the change-over, long before its time-out.
            assert await asyncio.wait_for(link.write([(at("Out3"), 2)]), 25) == [
                "it has not answered for 1 s"
            ]
            server.process.send_signal(signal.SIGCONT)
        elif fault == "state":
            server.ask("state", "Suspended")
        else:
            server.ask("level", {"no data": 1, "maintenance": 0, "degraded": 150}[fault])
        await reads(reader, [2])
        server.ask("state", "Running")
        server.ask("level", 255)
        assert await link.write([(at("Out3"), 7)]) == [None]
        assert standby.ask("get", "Out3") == 7 != server.ask("get", "Out3")
        assert told == [(True, 2)]
        assert any(notice.startswith(f"changing from {pair['url'][0]} to") for notice in link.notices)


@asynchronous
async def test_a_flag_left_up_on_the_other_server_is_lowered_before_the_heartbeat_returns(
    server, standby, pair, tmp_path
):
    def node(name):
        return {"to": "dcs", "path": f"Plant/{name}"}

    async def written_until_a_beat(peer, flag):
        await until(lambda: peer.ask("get", "Out1") == flag and peer.ask("get", "Out3") > 0)
        return [(write["node"], write["value"]) for write in peer.ask("writes")]

    def reset(peer):
        peer.ask("set", "Out3", 0)
        peer.ask("writes")

    hint = {"value": "level + 40", "while": "level < 5", "unknown_delay": "1 min"}
    plant = {
        "mode": "live",
        "connections": {"dcs": pair},
        "scans": {"main": {"poll": "50 ms"}},
        "tags": {"level": {"from": "dcs", "path": "Plant/Out2"}},
        "hints": {"more": {**hint, "write": node("Out0"), "write_valid": node("Out1")}},
        "heartbeat": {"period": "100 ms", "write": node("Out3")},
    }
    for peer in (server, standby):
        peer.ask("set", "Out1", 0)
        reset(peer)
    async with running(tmp_path, plant):
        await written_until_a_beat(server, flag=1)
        server.ask("level", 1)
        nodes = [name for name, _ in await written_until_a_beat(standby, flag=1)]
        assert nodes.index("Out0") < max(i for i, name in enumerate(nodes) if name == "Out1")

        for peer in (server, standby):
            peer.ask("set", "Out2", 9)
        await until(lambda: standby.ask("get", "Out1") == 0)
        reset(server)
        server.ask("level", 255)
        standby.ask("level", 1)
        writes = await written_until_a_beat(server, flag=0)
        assert writes[0] == ("Out1", 0)


@asynchronous
async def test_with_no_server_fit_the_link_is_down_and_says_why_for_each(standby, pair):
    standby.ask("level", 1)
    async with reading({**pair, "url": [url(free_port()), url(standby.port)]}, [at("Out2")]) as (
        link,
        reader,
    ):
        assert not link.connected
        assert "connection refused; " in link.problem
        assert "has no data" in link.problem
        standby.ask("level", 255)
        await reads(reader, [2])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"url": []}, "expected an endpoint"),
        ({"url": ["opc.tcp://localhost", url(4840)]}, "one server twice"),
        ({"url": [url(1), url(2)], "server_certificate": "a.der"}, "one file for each url"),
        ({"url": url(1), "subscribe": True, "max_age": "1 s"}, "no effect with subscribe"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        connection(protocol="opcua", **keys)
