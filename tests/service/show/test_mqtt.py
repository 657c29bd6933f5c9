"""Publishing, against Mosquitto. Sparkplug is decoded by a library that shares no code with the agent."""

import asyncio
import json
import signal
import sys
import time
from contextlib import asynccontextmanager

import pytest

from tests.live import eventually
from tests.peers.mqtt import Mosquitto, Subscriber, Tahu
from tests.service import outages
from tests.service.bench import OBSERVED, bench

COMMANDS = "spBv1.0/mill/NCMD/plant"


@pytest.fixture(scope="module")
def codec():
    with Tahu() as peer:
        yield peer


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as peer:
        yield peer


@asynccontextmanager
async def publishing(folder, broker, **settings):
    mqtt = {"host": "127.0.0.1", "port": broker.port, "security": "none", "group": "mill"}
    mqtt |= {"interval": "50 ms", "grace": "200 ms", "signals": ["level", "tank.lev*"], **settings}
    async with bench(folder, mqtt=mqtt) as b:
        yield b


def states(events, name):
    by_id = {event["id"]: event for event in events if event["name"] == name and event["kind"] == "alarm"}
    return [by_id[number]["state"] for number in sorted(by_id)]


def test_sparkplug_gives_a_birth_then_changes_then_a_death(tmp_path, broker, codec):
    async def scenario(host):
        async with publishing(tmp_path, broker, units={"tank.level": "cm"}) as b, b.service():
            await eventually(lambda: True in host.values("Alarms/high/Active"))
            b.values["switch"] = 1.0
            await eventually(lambda: "active" in states(host.events(), "switched"))
            await eventually(lambda: True in host.values("Agent/Healthy"))
            await b.command("shelve", "plant.yaml", "high", "--for", "1h", "--reason", "prøbe")
            await eventually(lambda: "prøbe" in host.values("Alarms/high/Explanation"))
            b.values["level"] = 5000.0
            await eventually(lambda: host.values("Signals/level")[-1] is None)
            assert (await b.status())["mqtt"]["up"]
        await eventually(lambda: host.of("NDEATH"))

    with Subscriber(broker.port, codec) as host:
        asyncio.run(scenario(host))
    birth, *data, death = host.heard
    assert (birth.topic, birth.qos, birth.content["seq"]) == ("spBv1.0/mill/NBIRTH/plant", 0, 0)
    assert abs(birth.content["timestamp"] / 1000 - time.time()) < 300
    assert birth.metric("Node Control/Rebirth")["value"] is False
    assert birth.metric("Alarms/high/Message")["value"] == "The tank is <full>"
    assert birth.metric("Agent/Started")["type"] == "DateTime"
    for name in ("Signals/level", "Signals/tank/level"):
        assert birth.metric(name)["properties"]["engUnit"] == {"type": "String", "value": "cm"}
    assert (death.verb, death.qos, "seq" in death.content) == ("NDEATH", 1, False)
    assert death.metric("bdSeq")["value"] == birth.metric("bdSeq")["value"]
    assert {message.verb for message in data} == {"NDATA"}
    assert outages.broken_rules(host.heard) == []
    levels = [m.metric("Signals/level") for m in host.heard if m.metric("Signals/level")]
    qualities = [(level["value"], level["properties"]["Quality"]["value"]) for level in levels]
    assert qualities[-2:] == [(60.0, 192), (None, 0)]
    assert host.values("Alarms/high/State")[-1] == "shelved"
    assert any(value is not None and value > -100 for value in host.values("Hints/ramp/Value"))


def test_a_rebirth_is_the_only_command_that_is_obeyed(tmp_path, broker, codec):
    def command(name, kind, value):
        return codec.encode(timestamp=1, metrics=[{"name": name, "type": kind, "value": value}])

    async def scenario(host):
        async with publishing(tmp_path, broker) as b, b.service():
            await eventually(lambda: True in host.values("Alarms/high/Active"))
            for payload in (
                command("Alarms/high/Active", "Boolean", False),
                command("Agent/Mode", "String", "shadow"),
                command("Node Control/Rebirth", "Boolean", False),
                command("Node Control/Rebirth", "Boolean", True)[:-1],
                b"\xff" * 30,
                command("Node Control/Rebirth", "Boolean", True),
            ):
                host.client.publish(COMMANDS, payload)
            await eventually(lambda: len(host.of("NBIRTH")) > 1)
            assert b.held("alarms.high.write") == 1

    with Subscriber(broker.port, codec) as host:
        asyncio.run(scenario(host))
    first, second = host.of("NBIRTH")
    assert (second.content["seq"], second.metric("bdSeq")["value"]) == (0, first.metric("bdSeq")["value"])
    assert second.metric("Alarms/high/Active")["value"] is True
    assert second.metric("Agent/Mode")["value"] == "live"


def test_events_wait_for_the_primary_host_across_a_restart_and_a_kill_leaves_a_death(tmp_path, broker, codec):
    async def scenario(onlooker):
        async with publishing(tmp_path, broker, primary_host="scada") as b:
            async with b.service():
                await b.holds("alarms.high.write", 1)
                for value in (1, 0):
                    b.values["switch"] = value
                    await b.holds("alarms.switched.write", value)
            assert not onlooker.of("NBIRTH")
            # On a busy machine it may have been unknown at first.
            past = [
                {"active": True, "normal": False}.get(e.state) for e in b.events("alarm", name="switched")
            ]
            assert past[-2:] == [True, False]
            async with b.process() as agent:
                await agent.says("Ready")
                with Subscriber(broker.port, codec, host="scada") as host:
                    await eventually(lambda: len(states(host.events(), "switched")) >= len(past))
                    assert host.values("Alarms/switched/Active", historical=True)[: len(past)] == past
                    assert True not in host.values("Alarms/switched/Active")
                    raised = next(
                        entry for entry in b.events("alarm", name="switched") if entry.state == "active"
                    )
                    stamps = [metric["timestamp"] for m in host.of("NDATA") for metric in m.metrics]
                    assert int(raised.time * 1000 + 0.001) in stamps
                await agent.says("the primary host scada is offline")
                with Subscriber(broker.port, codec, host="scada") as host:
                    await eventually(lambda: host.of("NBIRTH"))
                    agent.kill()
                    await eventually(lambda: host.heard[-1].verb == "NDEATH")
                    assert host.values("bdSeq")[-1] == host.of("NBIRTH")[0].metric("bdSeq")["value"]

    with Subscriber(broker.port, codec) as onlooker:
        asyncio.run(scenario(onlooker))
    first, second = (birth.metric("bdSeq")["value"] for birth in onlooker.of("NBIRTH"))
    assert second == first + 1


def test_json_retains_the_present_in_shadow_mode_and_follows_a_reload(tmp_path, broker):
    async def scenario(host):
        async with publishing(tmp_path, broker, format="json") as b:
            b.plant["mode"] = "shadow"
            async with b.service() as service:
                await eventually(lambda: any(alarm["active"] for alarm in host.on("alarms/high")))
                await eventually(lambda: "active" in states(host.events(), "high"))
                await eventually(lambda: host.on("signals")[-1]["signals"]["level"]["value"])
                assert host.on("status")[-1].items() >= {"online": True, "mode": "shadow"}.items()
                del b.plant["alarms"]["switched"]
                await b.reload(service)
                await eventually(lambda: host.on("alarms/switched")[-1] is None)
                b.plant["mqtt"]["topic"] = "mill/area 1/tank"
                await b.reload(service)
                await eventually(lambda: host.on("tank/status"))
            await eventually(lambda: host.on("tank/status")[-1] == {"online": False})
            with Subscriber(broker.port) as latecomer:
                await eventually(lambda: len(latecomer.heard) >= 3)
            return {
                message.topic.removeprefix("mill/area 1/"): message.content for message in latecomer.heard
            }

    with Subscriber(broker.port) as host:
        retained = asyncio.run(scenario(host))
    assert host.on("signals")[-1]["signals"]["level"] == {"value": 60.0, "quality": "good", "unit": "cm"}
    assert retained.keys() == {"tank/status", "tank/alarms/high", "tank/hints/ramp"}
    assert retained["tank/alarms/high"]["message"] == "The tank is <full>"


def test_a_frozen_broker_holds_up_nothing_and_is_reported(tmp_path, broker):
    async def scenario(host):
        async with publishing(tmp_path, broker, format="json", timeout="1 s") as b, b.service():
            await eventually(lambda: host.on("status"))
            broker.process.send_signal(signal.SIGSTOP)
            for value in (1, 0):
                b.values["switch"] = value
                await b.holds("alarms.switched.write", value)
            assert "no answer within 1 s" in (await b.journalled("service", "failing")).detail
            assert "MQTT broker is failing" in json.dumps((await b.status())["problems"])
            broker.process.send_signal(signal.SIGCONT)
            await b.journalled("service", "normal")
            await eventually(lambda: states(host.events(), "switched")[-2:] == ["active", "normal"])

    with Subscriber(broker.port) as host:
        asyncio.run(scenario(host))


def test_outages_lose_no_event(tmp_path):
    kinds = ["broker frozen and killed", "link cut", "both killed"]
    outcome = asyncio.run(outages.campaign(tmp_path, kinds, primary_host="scada", grace=1.0))
    assert (outcome.lost, outcome.faults) == ([], [])
    assert outcome.historical > 0
    assert outcome.births >= 4


def test_without_mqtt_none_of_it_is_imported(tmp_path):
    async def scenario():
        async with bench(tmp_path) as b, b.process(command=[sys.executable, "-c", OBSERVED]) as agent:
            await agent.says("MODULES")
            return next(line for line in agent.lines if line.startswith("MODULES")).split()

    modules = [name for name in asyncio.run(scenario()) if "mqtt" in name or "paho" in name]
    assert sorted(modules) == ["offnominal.connections.mqtt", "offnominal.connections.mqtt.settings"]
