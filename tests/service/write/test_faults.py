"""The whole agent against node-opcua and libmodbus. `make bench ONLY=faults` runs the long campaign."""

import json

from tests.connections.support import asynchronous, until
from tests.live import agent_for
from tests.peers import Libmodbus, NodeOpcua
from tests.peers.campaign import campaign
from tests.peers.campaign.launcher import Launcher
from tests.service.bench import Bench


@asynchronous
async def test_faults_reloads_and_kills_spoil_no_value_or_write_and_leak_nothing(tmp_path):
    faults, events = (
        ["killed", "cut", "late", "garbled", "renumbered"],
        [None, "reload", None, "reload", "kill"],
    )
    with Launcher(tmp_path, longest_retry=0.2) as launcher:
        verdict = await campaign(tmp_path, launcher, ["opcua", "tcp", "rtu"], faults, events, timeout=0.5)
    assert verdict.faults.total() == 16
    assert all(verdict.seen[f"writes over {kind}"] for kind in ("opcua", "tcp", "rtu"))
    assert verdict.seen["true flags under a beat"]
    assert verdict.seen["writes of the clock"]
    assert not +verdict.offences
    assert all(verdict.after[key] <= count for key, count in verdict.before.items()), verdict


@asynchronous
async def test_servers_see_writes_in_live_mode_and_no_write_request_at_all_in_shadow(tmp_path):
    with Libmodbus(tmp_path) as plc, NodeOpcua(tmp_path) as dcs:
        plant = {
            "connections": {
                "dcs": {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{dcs.port}", "security": "none"},
                "plc": {"protocol": "modbus", "host": "127.0.0.1", "port": plc.port},
            },
            "scans": {"main": {"poll": "20 ms"}},
            "tags": {
                "a": {"from": "dcs", "node": "nsu=urn:plant;s=Float"},
                "b": {"from": "plc", "holding": 0},
            },
            "alarms": {
                "high": {
                    "when": "a > b",
                    "write": {"to": "plc", "coil": 0},
                    "write_valid": {"to": "plc", "coil": 1},
                }
            },
            "hints": {"hint": {"value": "a", "write": {"to": "dcs", "node": "nsu=urn:plant;s=Out0"}}},
            "heartbeat": {"period": "40 ms", "write": {"to": "dcs", "node": "nsu=urn:plant;s=OutBoolean"}},
        }
        (tmp_path / "shadow.yaml").write_text(json.dumps(plant))
        agent, rows = agent_for(tmp_path / "shadow.yaml"), []
        agent.on_samples.append(lambda *_: rows.append(agent.engine.state_of("high")))
        async with agent.running():
            await until(lambda: rows.count("active") >= 10)
        assert not dcs.ask("writes")
        assert plc.counts()[3] == 0

        (tmp_path / "live.yaml").write_text(json.dumps({**plant, "mode": "live"}))
        agent = agent_for(tmp_path / "live.yaml")
        async with agent.running():
            await until(lambda: plc.get("coil", 0, 2) == [1, 1] and agent.guard.slots[-1].writes >= 6)
        assert plc.get("coil", 0, 2) == [1, 0]
        assert {write["value"] for write in dcs.ask("writes") if write["node"] == "OutBoolean"} == {
            True,
            False,
        }
        assert dcs.ask("get", "Out0") == 1.5


@asynchronous
async def test_an_old_flag_on_opc_ua_is_known_by_its_variable_and_not_by_its_spelling(tmp_path):
    names = ["Level", "Hint", "Valid", "Beat", "Valve"]
    ids = {name: {"node": f"nsu=urn:plant;i={1000 + k}"} for k, name in enumerate(names)}
    paths = {name: {"path": f"Plant/{name}"} for name in names}
    with NodeOpcua(tmp_path, numbered=names) as dcs:
        url = f"opc.tcp://127.0.0.1:{dcs.port}"
        plant = {
            "mode": "live",
            "connections": {"dcs": {"protocol": "opcua", "url": url, "security": "none", "timeout": "30 s"}},
            "scans": {"main": {"poll": "50 ms"}},
            "tags": {"level": {"from": "dcs", **paths["Level"]}},
            "heartbeat": {"period": "50 ms", "write": {"to": "dcs", **paths["Beat"]}},
        }
        b, stores = Bench(tmp_path / "plant.yaml", plant, {}, None, None), []

        def stored(name):
            stores.extend(dcs.ask("stores"))
            return [store["value"] for store in stores if store["node"] == name]

        async def run_until_killed(hint_at=None, **sections):
            plant["publish"] = {}
            plant["hints"] = {}
            plant.update(sections)
            if hint_at:
                writes = {"write": hint_at["Hint"], "write_valid": hint_at["Valid"]}
                plant["hints"]["h"] = {
                    "value": "7",
                    **{key: {"to": "dcs", **at} for key, at in writes.items()},
                }
            stored("Beat")
            stores.clear()
            async with b.service() as service:
                await until(lambda: len(stored("Beat")) > 3 and (not hint_at or stored("Valid")[-1:] == [1]))
                service.supervisor.agent.guard.withdraw = lambda slots: None

        await run_until_killed(ids)
        # The same variables under other spellings.
        await run_until_killed(paths)
        assert dcs.ask("get", "Valid") == 1
        await run_until_killed(ids)
        # The old flag's variable gets another use, under another spelling.
        await run_until_killed(publish={"p": {"value": "5", "write": {"to": "dcs", **paths["Valid"]}}})
        assert set(stored("Valid")) == {5}
        await run_until_killed(ids)
        dcs.ask("renumber")
        await run_until_killed()
        assert (stores[0]["node"], stores[0]["value"]) == ("Valid", 0)
        assert {store["node"] for store in stores} == {"Valid", "Beat"}
