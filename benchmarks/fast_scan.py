"""`run` at 300 Hz against libmodbus, and the delay from a sample to its alarm. It takes about three minutes.

An argument sets the seconds for which each process is measured.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import ROOT
from benchmarks._live import PROBE_COIL, SETTLING, agent, bare, measure, missed, started, warn_if_busy
from offnominal.config import load
from offnominal.recordings.writer import TableWriter
from offnominal.simulation.plants.screen import Screen
from tests.peers import Libmodbus
from tests.support import offnominal

RATE, ROWS = 300, 36_000
PROBE = "  probe: {from: plc, holding: 12, kind: state}\n"
PROBE_ALARM = f"  probed: {{when: probe > 0, write: {{to: plc, coil: {PROBE_COIL}}}}}\n"


def prepare(folder, port):
    """The shipped configuration, fitted, and two minutes of a healthy screen as its registers."""
    path = folder / "screen.yaml"
    path.write_text((ROOT / "config" / "screen.yaml").read_text().replace("port: 5020", f"port: {port}"))
    tags = list(load(path).tags)
    rows = np.ascontiguousarray(Screen().advance(ROWS, {})[:, [Screen.columns.index(tag) for tag in tags]])
    with TableWriter(folder / "healthy.csv", tags, dated=False) as table:
        table.write(np.arange(ROWS) / RATE, rows)
    if (done := offnominal("fit", path, folder / "healthy.csv")).returncode:
        sys.exit(done.stderr)
    return path, rows.astype(">f4").view(">u2").astype(np.uint16)


def delays(command, folder, plc, seconds):
    with started(command, folder):
        time.sleep(SETTLING)
        plc.tell("delays")
        time.sleep(seconds)
        found = np.array(plc.tell("delays").split(), dtype=float) / 1000
    return f"median {np.median(found):.2f} ms, p99 {np.percentile(found, 99):.2f} ms of {len(found)} alarms"


def main(seconds=60.0):
    with tempfile.TemporaryDirectory() as name, Libmodbus(name) as plc:
        folder = Path(name)
        path, registers = prepare(folder, plc.port)
        registers.tofile(folder / "rows")
        width = registers.shape[1]
        plc.tell("play", "h", 0, width, folder / "rows")
        warn_if_busy()
        ours, base = (
            measure(command, folder, seconds, lambda: plc.counts()[:2])
            for command in (agent(path), bare("modbus", plc.port, RATE, [(3, 0, width)]))
        )
        print(f"config/screen.yaml at {RATE} Hz, live, for {seconds:g} s")
        print(f"  agent: {missed(ours, RATE):.3%} missed, {ours.load:.1%} of a core, {ours.memory:.0f} MB")
        print(f"  bare pymodbus loop: {missed(base, RATE):.3%} missed, {base.load:.1%} of a core")
        more = missed(ours, RATE) - missed(base, RATE)
        print(f"  {more:+.3%} missed (target +0.1 %), CPU ratio {ours.load / base.load:.2f} (target 1.5)")

        # One more register flips an alarm at every 16th sample, after all of the screen's blocks have run.
        np.column_stack([registers, np.arange(ROWS) // 16 % 2]).astype(np.uint16).tofile(folder / "rows")
        plc.tell("play", "h", 0, width + 1, folder / "rows")
        text = path.read_text().replace("\nblocks:\n", f"{PROBE}blocks:\n")
        path.write_text(text.replace("\nalarms:\n", f"\nalarms:\n{PROBE_ALARM}"))
        print("From a reply to its alarm's write request, timed by the server (target: p99 under 2 ms)")
        print(f"  agent: {delays(agent(path), folder, plc, seconds / 2)}")
        loop = bare("modbus", plc.port, RATE, [(3, 0, width + 1)], True)
        print(f"  bare pymodbus loop: {delays(loop, folder, plc, seconds / 2)}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
