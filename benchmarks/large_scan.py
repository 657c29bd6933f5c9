"""`run` with thousands of tags, against node-opcua and libmodbus. It takes about four minutes.

An argument sets the seconds for which each process is measured.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from benchmarks._live import agent, bare, measure, missed, warn_if_busy
from tests.peers import Libmodbus, NodeOpcua

TAGS, FAST = 5000, 100


def plant(folder, dcs, plc, tags, place, blocks, fast=None):
    """A Kalman filter and a written alarm on each of the first tags."""
    text = {
        "mode": "live",
        "connections": {
            "dcs": {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{dcs.port}", "security": "none"},
            "plc": {"protocol": "modbus", "host": "127.0.0.1", "port": plc.port},
        },
        "scans": {"main": {"poll": "1 s"}},
        "tags": {f"t{k}": {"scan": "main", **place(k)} for k in range(tags)},
        "blocks": {},
        "alarms": {},
    }
    for k in range(blocks):
        model = {"A": [[1, 1], [0, 1]], "C": [[1, 0]], "Q": [0.01, 0.0001], "R": 1}
        text["blocks"][f"f{k}"] = {
            "type": "kalman",
            "measurements": [f"t{k}"],
            "states": ["level", "slope"],
            **model,
        }
        text["alarms"][f"a{k}"] = {
            "when": f"f{k}.level > 1e4",
            "on_delay": "5 s",
            "write": {"to": "plc", "coil": k},
        }
    if fast:
        text["scans"]["fast"] = {"poll": f"{FAST} Hz"}
        text["tags"]["quick"] = {"scan": "fast", **fast}
        text["alarms"]["jump"] = {"when": "quick < 0"}
    (folder / "plant.yaml").write_text(json.dumps(text, indent=0))
    return agent(folder / "plant.yaml")


def node(k):
    return {"from": "dcs", "node": f"nsu=urn:plant;s=T{k}"}


def register(k):
    return {"from": "plc", "holding": 2 * k, "type": "float32"}


def main(seconds=20.0):
    warn_if_busy()
    with tempfile.TemporaryDirectory() as name, Libmodbus(name) as plc, NodeOpcua(name, tags=TAGS) as dcs:
        folder = Path(name)
        (folder / "zeros").write_bytes(bytes(2))

        def node_polls():
            return time.monotonic(), dcs.ask("singleReads")

        def played():
            return plc.counts()[:2]

        def run(*arguments, count=played):
            return measure(plant(folder, dcs, plc, *arguments), folder, seconds, count)

        measure(
            plant(folder, dcs, plc, 2, lambda k: (node, register)[k](k), 2), folder, 0.1, played
        )  # Compiles.
        base = measure(bare("opcua", dcs.port, 1, TAGS), folder, seconds, played)
        large = run(TAGS, node, TAGS // 10)
        print(f"{TAGS:,} OPC UA tags at 1 Hz, with {TAGS // 10} Kalman blocks and as many written alarms")
        print(f"  agent {large.load:.2%} of a core and {large.memory:.0f} MB (target 300)")
        print(f"  bare asyncua batch read {base.load:.2%}: ratio {large.load / base.load:.2f} (target 1.3)")
        small = run(TAGS // 10, node, TAGS // 100)
        print(
            f"  a tenth of it {small.load:.2%}: ten times as much costs {large.load / small.load:.1f} times"
        )
        print(f"  CPU until ready {large.start_up:.1f} s, a tenth {small.start_up:.1f} s")

        plc.tell("play", "i", 0, 1, folder / "zeros")
        print(f"The same beside a {FAST} Hz scan (target: 1 % of its ticks missed)")
        for words, fast, count in (
            ("over Modbus", {"from": "plc", "input": 0}, played),
            ("on the same OPC UA server", {"from": "dcs", "node": "nsu=urn:plant;s=Clock0"}, node_polls),
        ):
            both = run(TAGS, node, TAGS // 10, fast, count=count)
            alone = run(2, node, 1, fast, count=count)
            print(f"  {words}: {missed(both, FAST):.2%} missed; by itself {missed(alone, FAST):.2%}")

        requests = [(3, start, min(124, 4 * TAGS - start)) for start in range(0, 4 * TAGS, 124)]
        base = measure(bare("modbus", plc.port, 1, requests), folder, seconds, played)
        wide = run(2 * TAGS, register, 0)
        print(f"{2 * TAGS:,} float32 values a second over Modbus (target: 10 % of a core)")
        print(f"  agent {wide.load:.2%} of a core and {wide.memory:.0f} MB; bare pymodbus {base.load:.2%}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
