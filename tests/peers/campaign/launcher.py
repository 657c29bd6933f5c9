"""Starts `offnominal run` in processes of their own, which a campaign can kill by the hundred.

This process loads the libraries and kernels once, and forks for each line of its standard input. The agent
is the whole service. All that is added is a witness, which notes each poll and each sample of the hints.
"""

import importlib
import json
import os
import signal
import sys
import time
from pathlib import Path

from offnominal.commands import main as command_line
from offnominal.connections import base
from offnominal.service.agent import Agent
from offnominal.service.start import load_engine
from tests.peers import Peer
from tests.support import ROOT

EXAMPLE = """
connections:
  plc: {protocol: modbus, host: 127.0.0.1}
  dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840"}
scans: {main: {poll: 1 s}}
tags: {a: {from: plc, holding: 0, type: float64}, b: {from: dcs, node: "ns=2;i=1"}}
hints: {hint: {value: sin(a)}}
publish: {copy: {value: b, write: {to: plc, holding: 10}}}
"""
"""It is loaded for its kernels, and never run."""


class Launcher(Peer):
    def __init__(self, folder, longest_retry=base.LONGEST_RETRY):
        self.example, self.longest_retry = folder / "example.yaml", longest_retry
        self.example.write_text(EXAMPLE)

    def command(self):
        script = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from {__name__} import serve; serve()"
        return [sys.executable, "-c", script, self.example, str(self.longest_retry)]

    def launch(self, path):
        return int(self.tell(path))


def _add_witness(path):
    notes = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    unobserved = Agent.__init__

    def note(**facts):
        os.write(notes, json.dumps({"at": time.monotonic(), **facts}).encode() + b"\n")

    def observed(agent, *arguments):
        def polls(scan, times, rows):
            for due, row in zip(times - agent.clock.at(0), rows, strict=True):
                note(scan=scan, due=due, row=row.tolist())

        def samples(scan, times, table):
            if scan == "steady":
                note(hints=[table[-1, agent.engine.columns[name]] for name in agent.config.hints])

        unobserved(agent, *arguments)
        agent.on_polls.append(polls)
        agent.on_samples.append(samples)

    note(hints=[])
    Agent.__init__ = observed


def _run(path):
    log = os.open(path.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    _add_witness(path.with_suffix(".witness"))
    sys.argv = ["offnominal", "run", str(path)]
    command_line()


def serve():
    example, longest_retry = sys.argv[1:]
    base.LONGEST_RETRY = float(longest_retry)
    importlib.import_module("offnominal.service.lifecycle")
    load_engine(Path(example), False)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    print(0, flush=True)
    while line := sys.stdin.readline():
        if (pid := os.fork()) == 0:
            _run(Path(line.strip()))
            return
        print(pid, flush=True)
