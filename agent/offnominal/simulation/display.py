"""Prints what a host's servers hold."""

import math
from collections.abc import Sequence

from offnominal.config import Output
from offnominal.simulation.host import Host


def elapsed(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def place(host: Host, output: Output) -> str:
    return f"{output.target.connection} {output.target.address.describe()}"


def print_servers(host: Host) -> None:
    for name, server in host.servers.items():
        protocol = {"opcua": "OPC UA", "modbus": "Modbus"}[str(server.settings()["protocol"])]
        print(f"Serving {name} over {protocol} on 127.0.0.1:{server.port}", flush=True)


def print_written(host: Host, outputs: Sequence[Output]) -> None:
    width = max((len(output.label) for output in outputs), default=0)
    for output in outputs:
        print(f"  {output.label:{width}}  {host.written[output]:>9.5g}  {place(host, output)}", flush=True)


class FlagChanges:
    """Prints a line whenever an alarm, a validity flag or a text changes on a server."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._last = {output: value for output, value in host.written.items() if output.is_boolean}
        self._texts = dict(host.texts)

    def __call__(self) -> None:
        for output, before in self._last.items():
            if (value := self._host.written[output]) != before and not math.isnan(value):
                self._last[output] = value
                print(
                    f"{elapsed(self._host.time)}  {place(self._host, output)} = {value:g}  ({output.label})",
                    flush=True,
                )
        for output, text in self._host.texts.items():
            if text != self._texts[output]:
                self._texts[output] = text
                print(
                    f'{elapsed(self._host.time)}  {place(self._host, output)} = "{text}"  ({output.label})',
                    flush=True,
                )


class Trend:
    """A table with a row at even steps of time, and whenever an alarm changes."""

    def __init__(self, host: Host, columns: Sequence[str], shown: Sequence[str], step: float) -> None:
        self._host, self._step, self._next = host, step, 0.0
        self._columns = {name: i for i, name in enumerate(columns)}
        self._outputs = {output.name: output for output in host.written if not output.is_flag}
        self._alarms = [name for name, output in self._outputs.items() if output.section == "alarms"]
        self._names = list(dict.fromkeys([*shown, *self._alarms]))
        self._last: list[bool] = []
        self.raised: dict[str, float] = {}
        """When each alarm last became active."""

    def header(self) -> None:
        self._print("time", self._names)

    def __call__(self) -> None:
        active = [self._cell(name) == "ACTIVE" for name in self._alarms]
        for name, now, before in zip(self._alarms, active, self._last or [False] * len(active), strict=True):
            if now and not before:
                self.raised[name] = self._host.time
        if self._host.time >= self._next or active != self._last:
            self._next = (math.floor(self._host.time / self._step + 1e-9) + 1) * self._step
            self._print(elapsed(self._host.time), [self._cell(name) for name in self._names])
        self._last = active

    def _cell(self, name: str) -> str:
        if (output := self._outputs.get(name)) is None:
            return f"{self._host.row[self._columns[name]]:.5g}"
        if not self._host.valid(output) or not any(self._host.written.values()):
            return "unknown"
        value = self._host.written[output]
        return ("ACTIVE" if value else "normal") if output.section == "alarms" else f"{value:.5g}"

    def _print(self, time: str, cells: Sequence[str]) -> None:
        padded = [cell.rjust(max(len(name), 8)) for name, cell in zip(self._names, cells, strict=True)]
        print("  ".join([time.rjust(9), *padded]), flush=True)
