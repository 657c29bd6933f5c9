"""Random configurations for the guard's schedules, a few edits apart."""

import json
import random
from dataclasses import dataclass, field

from offnominal.config import load
from offnominal.service.write.places import AddressMap

HOSTS = ["127.0.0.1", "127.0.0.2", "127.0.0.3"]
NAMES = ["a", "b", "c"]
COLUMNS = {"a": 0, "b": 1, "publish:c": 2}
REGISTERS = range(10, 19)
"""So few that an edit often gives an address to something else."""
BEAT = 30
OPTIONS = [{}, {}, {}, {"refresh": "never"}, {"refresh": "2 s"}, {"min_interval": "1 s"}]


@dataclass
class File:
    """A configuration, and what the judge needs of it."""

    addresses: AddressMap
    links: dict
    """The host of each connection."""
    flags: dict = field(default_factory=dict)
    """For the register of each flag: its signal, and its value's register and output."""
    others: set = field(default_factory=set)
    """The registers that it uses for anything but a flag."""

    @property
    def live(self):
        return self.addresses.config.live


def _random_entry(rng, name, links, free):
    def somewhere(link):
        return {"to": link, "holding": free.pop(rng.randrange(len(free))), **rng.choice(OPTIONS)}

    link = rng.choice(links)
    entry = {"when": "x > 0"} if name == "a" else {"value": "x"}
    if name == "c" or rng.random() < 0.9:
        entry["write"] = somewhere(link if rng.random() < 0.7 else rng.choice(links))
        if name != "a" and rng.random() < 0.2:
            entry["write"]["deadband"] = 1.5
    if rng.random() < 0.9:
        entry["write_valid"] = somewhere(link)
    return entry


def make_files(folder, seed, count):
    """Variants of one file, a few edits apart, so that a reload keeps some outputs and moves others."""
    rng, files = random.Random(seed), []
    free = list(REGISTERS)
    base = {name: _random_entry(rng, name, ["one", "two"], free) for name in NAMES}
    for _ in range(count):
        hosts = dict(
            zip(["one", "two"], HOSTS if rng.random() < 0.75 else rng.sample(HOSTS, 2), strict=False)
        )
        entries = {name: entry for name, entry in base.items() if rng.random() < 0.7}
        if rng.random() < 0.15:
            del hosts["two"]
            entries = {name: entry for name, entry in entries.items() if '"two"' not in json.dumps(entry)}
        used = {
            write["holding"] for entry in entries.values() for write in entry.values() if "holding" in write
        }
        free = [register for register in REGISTERS if register not in used]
        for name in NAMES:
            if name not in entries and rng.random() < 0.6:
                entries[name] = _random_entry(rng, name, list(hosts), free)
        document = {
            "mode": "live" if rng.random() < 0.9 else "shadow",
            "connections": {name: {"protocol": "modbus", "host": host} for name, host in hosts.items()},
            "scans": {"main": {"poll": "1 s"}},
            "tags": {"x": {"from": "one", "holding": rng.choice([0, 0, *free[:1]])}},
            "heartbeat": {"period": "1 s", "write": {"to": rng.choice(list(hosts)), "holding": BEAT}},
        }
        for section, name in zip(["alarms", "hints", "publish"], NAMES, strict=True):
            document[section] = {name: entries[name]} if name in entries else {}
        (folder / "plant.yaml").write_text(json.dumps(document))
        files.append(_file(load(folder / "plant.yaml"), hosts))
    return files


def _file(config, hosts):
    file = File(AddressMap(config), hosts)
    register = {o.label: (hosts[o.target.connection], o.target.address.start) for o in config.outputs}
    values = {o.name: o for o in config.outputs if not o.is_flag}
    for output in config.outputs:
        if output.is_flag:
            value = values.get(output.name)
            file.flags[register[output.label]] = (
                COLUMNS[output.column],
                value and register[value.label],
                value,
            )
        else:
            file.others.add(register[output.label])
    file.others.add((hosts["one"], config.sources["x"].address.start))
    return file
