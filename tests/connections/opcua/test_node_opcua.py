"""Against node-opcua, which shares no code with the agent."""

import asyncio
import logging
import math

import numpy as np
import pytest

from offnominal.connections.base import LinkError
from offnominal.connections.opcua import channel, endpoint, pki, trust
from offnominal.connections.opcua.address import OpcuaAddress
from offnominal.connections.opcua.login import POLICIES, discover
from offnominal.connections.opcua.wire import READ, WRITE
from tests.connections.opcua.support import at, plain
from tests.connections.support import asynchronous, connection, reading, until
from tests.peers import PASSWORD
from tests.peers.proxy import Proxy, changed, swallow

NAN = math.nan
EXTREMES = {
    "Boolean": 1,
    "SByte": -128,
    "Byte": 255,
    "Int16": -32768,
    "UInt16": 65535,
    "Int32": -(2**31),
    "UInt32": 2**32 - 1,
    "Int64": -(2**40),
    "UInt64": 2**63,
    "Float": 1.5,
    "Double": -0.1,
}


@pytest.fixture(scope="module")
def secure(server, tmp_path_factory):
    """The settings of a connection that trusts the server, with security left at its default."""
    settings = plain(server.port, pki=tmp_path_factory.mktemp("pki"))
    del settings["security"]
    trust.trust(connection(**settings), "dcs", asyncio.run(discover(connection(**settings))))
    return settings


@asynchronous
async def test_every_numeric_type_and_array_elements_are_read(server):
    tags = [*map(at, EXTREMES), at("Array", index=1), at("Array", index=2)]
    tags.append(OpcuaAddress(node=f"ns={2 + server.options.get('shift', 0)};s=Float"))
    async with reading(plain(server.port), tags) as (_, reader):
        assert list(await reader.read()) == [*EXTREMES.values(), -20, 30, 1.5]
        assert not reader.problems()


@asynchronous
async def test_what_is_not_a_good_number_is_unknown_with_its_reason_and_spoils_no_other(server):
    reasons = {
        "BadSensorFailure": at("Failed"),
        "UncertainSensorNotAccurate": at("Doubtful"),
        "BadNodeIdUnknown": at("Absent"),
        "a ByteString, which cannot be read as a number": at("Odd/Bytes"),
        "a text; give its numbers with map": at("Text"),
        "UncertainNoCommunicationLastUsableValue": at("Odd/Dead", accept_uncertain=True),
        "UncertainLastUsableValue": at("Odd/Stale", accept_uncertain=True, map={"On": 1}),
        "an array; choose an element with index": at("Array"),
        "index is beyond the end of the array": at("Array", index=3),
        "not an array; leave out index": at("Float", index=0),
        "the server has no namespace urn:elsewhere": OpcuaAddress(node="nsu=urn:elsewhere;s=Float"),
    }
    tags = [*reasons.values(), at("Doubtful", accept_uncertain=True), at("Float")]
    async with reading(plain(server.port), tags) as (_, reader):
        np.testing.assert_array_equal(await reader.read(), [NAN] * len(reasons) + [43, 1.5])
        assert reader.problems() == dict(enumerate(reasons))
    async with reading(plain(server.port, accept_uncertain=True), tags[:2]) as (_, reader):
        np.testing.assert_array_equal(await reader.read(), [NAN, 43])


@pytest.mark.parametrize("declared", [True, False])
@asynchronous
async def test_reads_and_writes_are_split_to_the_server_s_limits(server, declared):
    tags = [at(f"T{k}") for k in range(250)]
    async with reading(plain(server.port), tags) as (link, reader):
        assert link.current().limits[READ] == link.current().limits[WRITE] == 100
        if not declared:
            link.current().limits.update(dict.fromkeys(link.current().limits, 1000))
        values = np.arange(250.0) + 1000 * declared
        assert await link.write(list(zip(tags, values, strict=True))) == [None] * 250
        assert list(await reader.read()) == list(values)


@asynchronous
async def test_a_value_is_written_alone_in_the_node_s_own_type(server):
    outputs = [at(f"Out{kind}") for kind in [*EXTREMES, "Duration"]] + [at("OutArray", index=1)]
    values = [0, *range(1, len(outputs))]
    async with reading(plain(server.port), outputs) as (link, reader):
        server.ask("writes")
        assert await link.write(list(zip(outputs, values, strict=True))) == [None] * len(outputs)
        assert list(await reader.read()) == values
    assert [write["stamped"] for write in server.ask("writes")] == [False] * len(outputs)
    assert server.ask("get", "OutArray") == [1, values[-1], 3]


@asynchronous
async def test_a_value_that_does_not_fit_is_refused_and_not_sent(server):
    refused = [
        ("OutByte", 256),
        ("OutUInt16", -1),
        ("OutDouble", NAN),
        ("OutFloat", 1e39),
        ("OutBoolean", 0.5),
    ]
    refused += [("Text", 1), ("OutArray", 1), ("Absent", 1)]
    async with reading(plain(server.port)) as (link, _):
        server.ask("writes")
        results = await link.write([(at(name), value) for name, value in refused])
        assert results[0] == "256 does not fit Byte"
        assert all(results)
        assert not server.ask("writes")
        assert await link.write([(at("Locked"), 1), (at("Out0"), 1)]) == ["BadNotWritable", None]


@asynchronous
async def test_another_spelling_of_a_polled_tag_or_an_output_is_not_written(server):
    number = 2 + server.options.get("shift", 0)
    async with reading(plain(server.port), [at("Out2")]) as (link, _):
        aliases = [OpcuaAddress(node=f"ns={number};s={name}") for name in ("Out2", "Out3")]
        assert await link.write([(output, 1) for output in (at("Out3"), *aliases)]) == [
            None,
            "the same node as the polled tag nsu=urn:plant;s=Out2",
            "the same node as the output nsu=urn:plant;s=Out3",
        ]


@asynchronous
async def test_outputs_are_examined_without_a_write(server):
    async with reading(plain(server.port)) as (link, _):
        server.ask("writes")
        assert await link.examine(at("OutFloat"), [0, 100]) == "Float, writable"
        for name, words in [
            ("Locked", "may not write"),
            ("OutSByte", "200 does not fit"),
            ("OutBoolean", "runs from"),
        ]:
            with pytest.raises(LinkError, match=words):
                await link.examine(at(name), [0, 200])
        assert not server.ask("writes")


@asynchronous
async def test_a_node_that_appears_or_is_made_anew_is_found_in_the_same_session(server):
    async with reading(plain(server.port), [at("Late")]) as (link, reader):
        for value in (5, 6):
            assert np.isnan(await reader.read()).all()
            server.ask("add", "Late", "Int32", value)
            assert await reader.read() == [value]
            server.ask("remove", "Late")
        assert link.session == 1


@pytest.mark.parametrize(
    ("security", "policy"), [*(("sign_and_encrypt", p) for p in POLICIES), ("sign", None)]
)
@asynchronous
async def test_each_current_policy_works_and_encryption_hides_the_values(server, secure, security, policy):
    async with Proxy(server.port) as proxy:
        settings = {**secure, "url": plain(proxy.port)["url"], "security": security, "policy": policy}
        async with reading(settings, [at("Float")]) as (link, reader):
            assert await link.write([(at("Out1"), 2)]) == [None]
            assert await reader.read() == [1.5]
        assert (b"Out1" in b"".join(proxy.requests)) == (security == "sign")


@asynchronous
async def test_a_password_is_taken_from_a_file_or_the_environment_and_never_shown(
    secure, tmp_path, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    (tmp_path / "password").write_text(PASSWORD + "\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.setenv("WRONG", "hunter2")
    login = {**secure, "user": "operator"}
    async with reading({**login, "password_file": "$CREDENTIALS_DIRECTORY/password"}, [at("Float")]) as (
        _,
        reader,
    ):
        assert await reader.read() == [1.5]
    async with reading({**login, "password_env": "WRONG"}) as (link, _):
        assert link.problem == "the server refused the log-in of operator (BadUserAccessDenied)"
    async with reading({**login, "password_env": "hunter2"}) as (link, _):
        assert link.problem == "the environment variable that password_env names is not set"
    assert "ouvre" not in caplog.text
    assert "hunter2" not in caplog.text


@asynchronous
async def test_a_certificate_logs_in(secure, tmp_path):
    pki.kept_identity(tmp_path, "user")
    login = {"user_certificate": tmp_path / "user.der", "user_key": tmp_path / "user.key"}
    async with reading({**secure, **login}, [at("Float")]) as (link, reader):
        assert await reader.read() == [1.5], link.problem


@pytest.mark.parametrize(("error", "words"), [(-3600, "60 min behind"), (7200, "2 h ahead")])
@asynchronous
async def test_the_secure_channel_is_renewed_in_time_whatever_the_server_s_clock_says(
    server, secure, monkeypatch, error, words
):
    monkeypatch.setattr(channel, "TOKEN_LIFE", 20.0)
    server.ask("clock", error)
    try:
        async with reading(secure, [at("Far.T1")]) as (link, reader):
            own = link.current().channel
            assert await reader.read() == [1]
            assert own.renew_at == pytest.approx(asyncio.get_running_loop().time() + 14, abs=10)
            for _ in range(2):
                # A reply under the old token arrives after the renewal.
                server.ask("delay", "Far", 300, "Good")
                slow = asyncio.create_task(reader.read())
                own.renew_at = 0
                await until(lambda: own.renew_at > 0)
                assert await slow == [1]
            assert link.session == 1
            assert any(words in notice for notice in link.notices)
    finally:
        server.ask("clock", 0)
        server.ask("delay", "Far", 0, "Good")


@asynchronous
async def test_broken_links_leave_no_sessions_behind_and_nor_does_a_stop(server, secure):
    before = server.ask("sessions")
    async with Proxy(server.port) as proxy:
        async with reading({**secure, "url": plain(proxy.port)["url"]}) as (link, _):
            for session in (2, 3):
                proxy.cut()
                await until(lambda: link.session == session and proxy.open == 1)  # noqa: B023
                await until(lambda: server.ask("sessions") <= before + 1)
        assert server.ask("sessions") <= before


@pytest.mark.parametrize("spoil", [swallow, changed(lambda reply: reply[:36] + b"\xff" * 4 + reply[40:])])
@asynchronous
async def test_a_lost_or_garbled_reply_gives_unknown_and_a_new_session(server, spoil, monkeypatch):
    monkeypatch.setattr(endpoint, "KEEP_ALIVE", 60)
    async with (
        Proxy(server.port) as proxy,
        reading(plain(proxy.port, timeout="1 s"), [at("Array", index=0), at("Text")]) as (link, reader),
    ):
        await until(lambda: link.connected)
        assert (await reader.read())[0] == 10
        session = link.session
        proxy.once(spoil)
        assert np.isnan(await reader.read()).all()
        await until(lambda: link.session > session)
        assert (await reader.read())[0] == 10


@pytest.mark.parametrize("state", ["Failed", "NoConfiguration", "Suspended", "Test"])
@asynchronous
async def test_a_server_that_is_not_running_is_not_believed(server, state):
    async with reading(plain(server.port), [at("Float")]) as (link, reader):
        server.ask("state", state)
        try:
            await until(lambda: not link.connected)
            assert np.isnan(await reader.read()).all()
            assert reader.problems() == {0: f"the server's state is {state}"}
        finally:
            server.ask("state", "Running")
        await until(lambda: link.connected)


@asynchronous
async def test_with_a_communication_fault_each_value_has_its_own_status(server):
    server.ask("state", "CommunicationFault")
    try:
        async with reading(plain(server.port), [at("Float"), at("Failed")]) as (_, reader):
            np.testing.assert_array_equal(await reader.read(), [1.5, NAN])
    finally:
        server.ask("state", "Running")


@pytest.mark.parametrize("security", ["none", "sign", "sign_and_encrypt"])
@asynchronous
async def test_the_strongest_token_policy_is_taken_whatever_the_order(server, secure, security, monkeypatch):
    monkeypatch.setenv("SECRET", PASSWORD)
    server.ask("weakestFirst")
    login = {"security": security, "user": "operator", "password_env": "SECRET"}
    async with reading({**secure, **login}, [at("Float")]) as (link, reader):
        assert await reader.read() == [1.5], link.problem
    assert "rsa-oaep" in server.ask("seen")["algorithm"]


@asynchronous
async def test_basic256_is_used_only_when_asked_for_and_with_a_warning(secure):
    async with reading({**secure, "policy": "Basic256"}, [at("Float")]) as (link, reader):
        assert await reader.read() == [1.5], link.problem
        assert any("has been withdrawn" in notice for notice in link.notices)
    assert "Basic256" not in POLICIES


@asynchronous
async def test_after_a_restart_with_moved_namespaces_each_tag_is_its_own_again(server):
    async with reading(plain(server.port), [OpcuaAddress(node="ns=2;s=Double"), at("Float")]) as (
        link,
        reader,
    ):
        assert list(await reader.read()) == [-0.1, 1.5]
        server.kill()
        assert np.isnan(await reader.read()).all()
        server.options["shift"] = 2
        await asyncio.to_thread(server.start)
        await until(lambda: link.connected)
        # Another client's handles now have the numbers that ours had.
        assert list(await link.reader([at("Byte"), at("Int16")]).read()) == [255, -32768]
        assert list(await reader.read()) == [-0.1, 1.5]
