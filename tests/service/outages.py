"""Outages of every kind between an agent and a subscriber, while alarms come and go. A test runs a few."""

import asyncio
import random
import signal
from collections import Counter
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass

from offnominal.service.remember.history import journal
from offnominal.service.scan.poller import alongside
from tests.live import eventually
from tests.peers.mqtt import Mosquitto, Subscriber, Tahu
from tests.peers.proxy import Proxy
from tests.service.bench import bench

KINDS = ("broker killed", "link cut", "broker frozen and killed", "agent killed", "both killed")


@dataclass
class Outcome:
    outages: Counter
    journalled: int
    lost: list
    historical: int
    repeated: int
    births: int
    faults: list
    """Where the messages break Sparkplug's rules."""


def broken_rules(heard):
    """For a subscriber that may itself have been away, which `None` in the list marks."""
    faults, session, expected, names = [], None, None, set()
    for message in heard:
        if message is None:
            expected = None
        elif message.verb == "NBIRTH":
            number = message.metric("bdSeq")["value"]
            if message.content["seq"] != 0 or number == session:
                faults.append(f"a birth with seq {message.content['seq']} and bdSeq {number}")
            session, expected = number, 1
            names = {metric["name"] for metric in message.metrics}
        elif message.verb == "NDEATH" and message.metric("bdSeq")["value"] == session:
            expected = "dead"
        elif message.verb == "NDATA" and expected is not None:
            if message.content["seq"] != expected:
                faults.append(f"seq {message.content['seq']} where {expected} was due")
            faults += [f"{m['name']} was not born" for m in message.metrics if m["name"] not in names]
            expected = (message.content["seq"] + 1) % 256
    return faults


async def campaign(folder, kinds, form="sparkplug", grace=2.0, seed=0, **settings):
    """Sessions last for up to twice `grace`, so that outages meet events both confirmed and not."""
    chance = random.Random(seed)
    settings["grace"] = f"{grace} s"
    with ExitStack() as peers:
        broker, codec = peers.enter_context(Mosquitto(folder)), peers.enter_context(Tahu())
        host = peers.enter_context(Subscriber(broker.port, codec, settings.get("primary_host")))
        async with Proxy(broker.port) as line, AsyncExitStack() as running:
            mqtt = {"host": "127.0.0.1", "port": line.port, "security": "none", "format": form, **settings}
            async with bench(folder, mqtt=mqtt, flight_recorder={"before": 0, "after": 0}) as b:

                async def switch():
                    while True:
                        b.values["switch"] = 1 - b.values["switch"]
                        await asyncio.sleep(chance.uniform(0.05, 0.2))

                async def flowing():
                    """Until an event has come through as it happened."""
                    before = len(host.heard)

                    def is_live(message):
                        if not message.content:
                            return False
                        event = message.metric("Event") if message.verb == "NDATA" else None
                        return not event.get("isHistorical") if event else "id" in message.content

                    try:
                        await eventually(lambda: any(map(is_live, host.heard[before:])), 240)
                    except TimeoutError:
                        raise AssertionError("\n".join(["No event comes:", *agent.lines[-20:]])) from None

                async def kill_broker():
                    broker.kill()
                    await eventually(lambda: not host.subscribed.is_set())
                    marks.append(len(host.heard))

                marks = []
                agent = await running.enter_async_context(b.process())
                async with alongside([switch()]):
                    for kind in kinds:
                        await flowing()
                        await asyncio.sleep(chance.uniform(0, 2 * grace + 0.5))
                        if kind == "link cut":
                            line.cut()
                        if kind == "broker frozen and killed":
                            broker.process.send_signal(signal.SIGSTOP)
                            await asyncio.sleep(chance.uniform(0.3, 1.0))
                        if kind not in ("link cut", "agent killed"):
                            await kill_broker()
                        await asyncio.sleep(chance.uniform(0.1, 0.6))
                        if kind in ("agent killed", "both killed"):
                            await running.aclose()
                            agent = await running.enter_async_context(b.process())
                        if broker.process.poll() is not None:
                            broker.start()
                    await flowing()
                owed = {event.id for event in journal.following(b.state / "journal.db", 0, 10**9)}
                for _ in range(120):
                    if owed <= {event["id"] for event in host.events()}:
                        break
                    await asyncio.sleep(0.5)
                await running.aclose()
    events, heard = host.events(), list(host.heard)
    for mark in reversed(marks):
        heard.insert(mark, None)
    received = {event["id"] for event in events}
    return Outcome(
        outages=Counter(kinds),
        journalled=len(owed),
        lost=sorted(owed - received),
        historical=len({event["id"] for event in events if event["historical"]}),
        repeated=len(events) - len(received),
        births=len(host.of("NBIRTH")),
        faults=broken_rules(heard),
    )
