"""The whole service against node-opcua, with its state directory and its journal."""

import asyncio
import json
from contextlib import asynccontextmanager

import numpy as np

from offnominal.service.lifecycle import Options, Service
from offnominal.service.remember.history import journal
from offnominal.service.scan.poller import alongside
from tests.connections.opcua.support import NUMBERED, plain
from tests.connections.support import asynchronous, until


@asynccontextmanager
async def running(folder, plant):
    (folder / "plant.yaml").write_text(json.dumps(plant))
    service, stop = Service(folder / "plant.yaml", Options(folder / "state")), asyncio.Event()
    async with alongside([service.run(stop)]) as tasks:
        await service.ready.wait()
        yield service
        stop.set()
        await asyncio.wait(tasks)


async def journalled(folder, words):
    file = folder / "state" / "journal.db"
    await until(lambda: file.exists() and any(words in e.detail for e in journal.read(file, journal.Query())))


@asynchronous
async def test_a_download_while_the_agent_is_stopped_sends_no_hint_astray(server, tmp_path):
    rotation = server.ask("renumber")
    for k, name in enumerate(NUMBERED):
        server.ask("set", name, k)
    ids = {name: f"nsu=urn:plant;i={1000 + (k + rotation) % 5}" for k, name in enumerate(NUMBERED)}
    plant = {
        "connections": {"dcs": plain(server.port)},
        "scans": {"main": {"poll": "100 ms"}},
        "tags": {"level": {"from": "dcs", "node": ids["B/Level"]}},
        "hints": {"more": {"value": "level + 40", "write": {"to": "dcs", "node": ids["Hint"]}}},
    }
    async with running(tmp_path, plant):
        await until((tmp_path / "state" / "nodes" / "dcs.jsonl").exists)
    server.ask("renumber")
    server.ask("writes")
    async with running(tmp_path, {**plant, "mode": "live"}):
        await until(lambda: server.ask("get", "Hint") == 41)
        await journalled(tmp_path, f"{ids['Hint']} stood for Plant/Hint, which is")
    assert {(write["node"], write["value"]) for write in server.ask("writes")} == {("Hint", 41)}


@asynchronous
async def test_a_boolean_and_a_time_are_not_filtered_though_the_file_does_not_say_what_they_are(
    server, tmp_path
):
    plant = {
        "connections": {"dcs": plain(server.port)},
        "scans": {"main": {"poll": "50 ms", "sample": "200 ms"}},
        "tags": {name: {"from": "dcs", "path": f"Plant/{name}"} for name in ("Boolean", "When", "Out1")},
    }
    server.ask("set", "Out1", 0)
    async with running(tmp_path, plant) as service:
        samples = []
        service.supervisor.agent.on_samples.append(
            lambda _, __, table: samples.append(table[-1, :3].tolist())
        )
        await until(lambda: [1, 0, 0] in samples)
        await journalled(tmp_path, "does not filter them: Boolean, When")
        try:
            for name, value in (("Boolean", 0), ("When", 1000), ("Out1", 1000)):
                server.ask("set", name, value)
            await until(lambda: samples[-1][2] > 999)
        finally:
            server.ask("set", "Boolean", 1)
            server.ask("set", "When", 0)
    booleans, times, numbers = (set(column[np.isfinite(column)]) for column in np.array(samples).T)
    assert (booleans, times) == ({0, 1}, {0, 1000})
    assert numbers - {0, 1000}
