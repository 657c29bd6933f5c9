"""Seeded tables in every layout, with the columns that exports add, and what each must be read as."""

import random
from dataclasses import dataclass, field
from datetime import UTC, datetime

from tests.recordings.support import NAN, utc

START = utc(2025, 3, 14, 10)
STEP = 60
SIGNALS = ["FI100", "PI200", "TI300"]
CLOCKS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %H:%M:%S", "%a %b %d %H:%M:%S UTC %Y", "epoch"]
QUALITIES = [
    ("Quality", "Good", "Bad"),
    ("Quality", "192", "0"),
    ("QSTATUS", "GOOD", "BAD"),
    ("Good", "True", "False"),
    ("Integrity", "192", "24"),
    ("Zustand", "Good", "Uncertain"),
    ("Flag", "A", "X"),
    ("Code", "0", "7"),
]
OTHER_TIMES = ["LastCalibration", "Received", "Lab", "ReportTime"]


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]]
    truth: dict[str, dict[float, float]]
    """Each signal's values by time."""
    keys: dict[str, object] = field(default_factory=dict)
    """They settle whatever is in doubt."""

    def insert(self, at, heading, cells):
        self.header.insert(at, heading)
        for row, cell in zip(self.rows, cells, strict=True):
            row.insert(at, cell)


class Maker:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.clock = self.random.choice(CLOCKS)
        self.signals = SIGNALS[: self.random.randint(2, 3)]
        self.times = [START + STEP * row for row in range(self.random.randint(14, 30))]
        self.quality = self.random.choice([None, None, *QUALITIES])
        self.machines = self.random.choice([[""], [""], ["P1", "P2"], ["1", "2", "3"]])
        self.truth = {}

    def stamp(self, time):
        if self.clock == "epoch":
            return str(int(time * 1000))
        return datetime.fromtimestamp(time, UTC).strftime(self.clock)

    def cells(self, name, time):
        """A value and perhaps its quality. As in most historians, a bad value is written as 0."""
        values = self.truth.setdefault(name, {})
        level = 100 * (list(self.truth).index(name) + 1)
        values[time] = round(level + self.random.uniform(0, 9), 2)
        if not self.quality:
            return [str(values[time])]
        _, good, bad = self.quality
        if len(values) == 3 or self.random.random() < 0.05:
            values[time] = NAN
            return ["0", bad]
        return [str(values[time]), good]

    def quality_keys(self, columns):
        return {"quality_columns": columns, "good_quality": [self.quality[1]]} if self.quality else {}

    def add_machines(self, table, owners):
        if self.machines != [""]:
            heading = self.random.choice(["Pump", "Turbine_ID", "Strang"])
            table.insert(self.random.randint(0, len(table.header)), heading, owners)
            table.keys["machine_columns"] = heading

    def machine_rows(self):
        rows = [(machine, time) for time in self.times for machine in self.machines]
        return sorted(rows) if self.random.random() < 0.5 else rows

    def wide(self):
        if self.quality and self.quality[0] in ("Flag", "Code"):
            # Beside a wide file's signals, unknown codes cannot be told from one more signal.
            self.quality = None
        qualities = [f"{signal} {self.quality[0]}" for signal in self.signals] if self.quality else []
        header = ["Time"]
        for at, signal in enumerate(self.signals):
            header += [signal, *qualities[at : at + 1]]
        rows, owners = [], []
        for machine, time in self.machine_rows():
            names = [f"{machine}/{signal}".lstrip("/") for signal in self.signals]
            rows.append([self.stamp(time), *(cell for name in names for cell in self.cells(name, time))])
            owners.append(machine)
        table = Table(header, rows, self.truth, {"time_column": "Time", **self.quality_keys(qualities)})
        self.add_extras(table)
        self.add_machines(table, owners)
        return table

    def long(self):
        qualities = list(self.quality[:1]) if self.quality else []
        rows, owners = [], []
        for machine, time in self.machine_rows():
            for signal in self.signals:
                rows.append([self.stamp(time), signal, *self.cells(f"{machine}/{signal}".lstrip("/"), time)])
                owners.append(machine)
        keys = {"time_column": "Time", **self.quality_keys(qualities)}
        table = Table(["Time", "Tag", "Value", *qualities], rows, self.truth, keys)
        if added := self.add_extras(table):
            table.keys["ignored_columns"] = added
        self.add_machines(table, owners)
        return table

    def add_extras(self, table):
        """Another time, which lags the row's own, some text, and a row number."""
        added = {}
        lags = [self.random.choice([600, 600, 590]) for _ in table.rows]
        if self.random.random() < 0.5:
            own = {self.stamp(time): time for time in self.times}
            cells = [self.stamp(own[row[0]] - lag) for row, lag in zip(table.rows, lags, strict=True)]
            added[self.random.choice(OTHER_TIMES)] = cells
        if self.random.random() < 0.4:
            heading = self.random.choice(["Comment", "Mode"])
            added[heading] = [self.random.choice(["auto", "manual", "cascade"]) for _ in table.rows]
        if self.random.random() < 0.3:
            added["Row"] = [str(row) for row in range(len(table.rows))]
        for heading, cells in added.items():
            table.insert(self.random.randint(0, len(table.header)), heading, cells)
        return list(added)

    def pairs(self):
        if self.quality and self.quality[0] in ("Flag", "Code"):
            self.quality = None
        value_first, style = self.random.random() < 0.5, self.random.choice(["own", "numbered", "unrelated"])
        header, times, qualities = [], [], []
        rows = [[] for _ in self.times]
        for at, signal in enumerate(self.signals):
            styles = {
                "own": f"{signal} Time",
                "numbered": f"Time {at}",
                "unrelated": ["Time", "Lab", "Bench"][at],
            }
            times.append(styles[style])
            header += [signal, times[-1]] if value_first else [times[-1], signal]
            if self.quality:
                qualities.append(f"{signal} {self.quality[0]}")
                header.append(qualities[-1])
            for row, time in zip(rows, self.times, strict=True):
                value, *quality = self.cells(signal, time + at * STEP)
                stamp = self.stamp(time + at * STEP)
                row += [value, stamp, *quality] if value_first else [stamp, value, *quality]
        if self.clock == "epoch" and style == "unrelated":
            # A number since 1970 under the heading `Lab` is a signal to anyone but its maker.
            header = [f"{heading} time" if heading in times[1:] else heading for heading in header]
            times = [times[0], *(f"{heading} time" for heading in times[1:])]
        keys = {"layout": "pairs", "time_column": times, **self.quality_keys(qualities)}
        return Table(header, rows, self.truth, keys)

    def sections(self):
        self.quality = None
        rows = []
        for signal in self.signals:
            rows += [["Tag:", signal], ["Time", "Value"]]
            rows += [[self.stamp(time), *self.cells(signal, time)] for time in self.times]
        return Table(rows[0], rows[1:], self.truth, {"layout": "sections"})


def seeded_table(layout, seed):
    """The file's text, and the table."""
    maker = Maker(f"{layout} {seed}")
    table = getattr(maker, layout)()
    separator = maker.random.choice(",;\t")
    title = maker.random.choice([[], [["Mill 2"], ["Exported", "2025-04-01 08:00"], []]])
    return "".join(separator.join(row) + "\n" for row in [*title, table.header, *table.rows]), table
