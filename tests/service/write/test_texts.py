import asyncio
import json
import math

import pytest

from offnominal.service.write.texts import cut
from tests.connections.support import asynchronous
from tests.live import Dials, agent_for, eventually, hosted
from tests.support import offnominal


def node(name, **keys):
    return {"to": "dcs", "node": f"nsu=urn:plant;s={name}", **keys}


PLANT = {
    "mode": "live",
    "connections": {"dcs": {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:4840", "security": "none"}},
    "scans": {"main": {"poll": "20 ms"}},
    "tags": {"level": {"from": "dcs", "node": "nsu=urn:plant;s=Level"}},
    "alarms": {
        "high": {
            "when": "level > 5",
            "message": "Füllstand\nzu hoch.",
            "write_text": node("A", min_interval="50 ms"),
        },
        "higher": {"when": "level > 8", "message": "é" * 20, "write_text": node("B", max_length=10)},
    },
    "hints": {"drain": {"value": "level", "enable": "level > 8", "write_text": node("C")}},
}


@pytest.mark.parametrize("text", ["plain words, " * 4, "°C – 𝔡 " * 6, "\ud800" * 50])
def test_a_text_is_cut_to_its_length_in_bytes_between_characters(text):
    for length in range(8, 45):
        short = cut(text, length)
        assert length - 8 < len(short.encode()) <= length
        assert short.endswith("...")
    assert cut("just fits", 9) == "just fits"


@asynchronous
async def test_a_text_follows_the_explanation_and_is_cleared_when_it_does_not_hold(tmp_path):
    path, dials, says = tmp_path / "plant.yaml", Dials(level=9.0), {}
    async with hosted(path, dials, json.dumps(PLANT)) as host:
        plant = asyncio.create_task(host.run(1.0))

        async def shows(*texts):
            await eventually(lambda: tuple(host.texts.values()) == texts)

        checked = await asyncio.to_thread(offnominal, "check", path, "--for", "100ms")
        assert checked.stdout.count("String, writable") == 3
        agent = agent_for(path)
        agent.engine.explanation = lambda name: says.get(name, "")
        async with agent.running():
            await shows("Füllstand zu hoch.", "ééé...", "drain")
            says["high"] = "valve 2 is blocked"
            await shows("Füllstand zu hoch: valve 2 is blocked", "ééé...", "drain")
            dials.values["level"] = 6.0
            await shows("Füllstand zu hoch: valve 2 is blocked", "", "")
            dials.values["level"] = math.nan
            await shows("", "", "")
            dials.values["level"] = 6.0
            await shows("Füllstand zu hoch: valve 2 is blocked", "", "")
        await shows("", "", "")
        plant.cancel()
