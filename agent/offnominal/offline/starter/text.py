"""The starter configuration, as commented YAML."""

import math
import re
import shlex
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from offnominal.offline.starter.form import as_yaml, recording_section
from offnominal.offline.starter.watching import Roles
from offnominal.recordings.reader import Recording
from offnominal.recordings.tables.cells import split_unit
from offnominal.settings import parse_duration
from offnominal.settings.values import RESERVED

_MOST_SIGNALS = 60
"""In one block. The data that a fit needs grow with the square of this."""
_WIDTH = 100

_CONNECTIONS = """\
# To run beside the plant, fill in a connection and give each tag its address, as in
#   {from: dcs, node: "nsu=urn:plant;s=Flow", ...} or {from: plc, holding: 100, type: float32, ...}.
# `offnominal browse` finds addresses. The fitted models stay valid.
# connections:
#   dcs: {protocol: opcua, url: "opc.tcp://127.0.0.1:4840"}
#   plc: {protocol: modbus, host: 127.0.0.1, port: 502, unit: 1}
"""


def next_commands(config: Path, data: Path) -> list[str]:
    name, healthy = shlex.quote(str(config)), shlex.quote(str(data))
    return [f"offnominal fit {name} {healthy}", f"offnominal replay {name} {healthy} --out backtest"]


def tag_names(columns: Iterable[str]) -> dict[str, str]:
    taken: set[str] = set()
    return {column: _free(_name_for(column, at), taken) for at, column in enumerate(columns)}


def starter_text(
    path: Path,
    recording: Recording,
    poll: str,
    objections: Mapping[str, str],
    settings: Mapping[str, object],
    roles: Roles | None = None,
) -> str:
    """`objections` says why each column is left out, and `settings` are the keys of `recording:`.

    With `roles` it has an `expected` block, and otherwise `learned` ones.
    """
    names = tag_names(objections)
    taken = {name.lower() for name in names.values()}
    if roles:
        blocks = {_free("unit", taken): _expected(roles, names)}
        message = "A watched signal is not what it should be in these conditions"
    else:
        signals = [names[column] for column, objection in objections.items() if not objection]
        size = math.ceil(len(signals) / math.ceil(len(signals) / _MOST_SIGNALS))
        groups = [signals[start : start + size] for start in range(0, len(signals), size)]
        blocks = {
            _free(f"unit_{i + 1}" if len(groups) > 1 else "unit", taken): _learned(
                group, parse_duration(poll)
            )
            for i, group in enumerate(groups)
        }
        message = "The signals no longer behave as they did when healthy"

    lines = [_comment(f"Made from {recording.path.name}. Fit it on healthy data, then backtest it on any:")]
    lines += [_comment(f"  {command}") for command in next_commands(path, recording.path)]
    lines += ["version: 1", "mode: shadow  # computes and logs; only `live` writes to the plant", ""]
    lines.append(_CONNECTIONS)
    lines += recording_section(recording, settings)
    why = "from the rows' spacing" if recording.spacing else "a guess: set it to the time between two rows"
    lines += [
        "scans:",
        f"  main: {{poll: {poll}}}  # {why}; add `sample:` to filter and work more slowly",
        "",
    ]
    lines.append("tags:  # a value outside a tag's `range: [low, high]` is unknown")
    for column, objection in objections.items():
        unit = f", unit: {as_yaml(recording.units[column])}" if recording.units[column] else ""
        entry = f"{names[column]}: {{column: {as_yaml(column)}{unit}}}"
        lines.append(f"  # {entry}  # {objection}" if objection else f"  {entry}")
    lines += ["", "blocks:"]
    if len(blocks) > 1:
        lines.append(
            "  # Cut in the order of the columns. Regroup them so that each block is one piece of plant."
        )
    for block, keys in blocks.items():
        lines += [f"  {block}:", *keys]
    lines += ["", "alarms:"]
    for block in blocks:
        lines += [
            f"  {_free(f'{block}_abnormal', taken)}:",
            f"    when: {block}.fault",
            f"    message: {message}",
            "    # write: {to: plc, coil: 0}",
            "    # write_valid: {to: plc, coil: 1}  # true while the alarm can be trusted",
        ]
    return "\n".join(lines) + "\n"


def _expected(roles: Roles, names: Mapping[str, str]) -> list[str]:
    given = [names[column] for column in roles.given]
    listed = f"    given: [{', '.join(given)}]"
    lines = [
        "    type: expected  # learns what each watched signal should read, and goes on learning",
        "    # The conditions. Keep what drives the watched signals, and take out what would share a fault.",
        *textwrap.wrap(listed, _WIDTH, subsequent_indent=" " * 12, break_long_words=False),
        "    watch:  # `matters` is the smallest lasting deviation worth an alarm; `direction` is up or down",
    ]
    for column, watch in roles.watched.items():
        keys = []
        if watch.matters:
            keys.append(f"matters: {np.format_float_positional(watch.matters, trim='-')}")
        if watch.direction:
            keys.append(f"direction: {watch.direction}")
        lines.append(f"      {names[column]}: {{{', '.join(keys)}}}")
    return [*lines, f"    # while: {given[0]} > 0  # the plant state in which it applies, such as running"]


def _learned(signals: list[str], poll: float) -> list[str]:
    span = "week" if poll <= 300 else "month" if poll <= 3600 else "year"
    listed = f"    signals: [{', '.join(signals)}]"
    return [
        "    type: learned  # learns how the signals move together, and scores how far they stray",
        *textwrap.wrap(listed, _WIDTH, subsequent_indent=" " * 14, break_long_words=False),
        f"    false_alarms: 1 / {span}  # sets the limit",
        f"    # while: {signals[0]} > 0  # the plant state in which it applies, such as running",
    ]


def _name_for(column: str, at: int) -> str:
    """A name that formulas can use. The unit and a trend's `ValueY` are no part of it."""
    name = re.sub(r"(?i)[ .]value ?y?$", "", split_unit(column)[0])
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        plain = unicodedata.normalize("NFKD", name.casefold())
        name = "_".join(re.findall(r"[a-z0-9]+", "".join(c for c in plain if not unicodedata.combining(c))))
    name = name[:60] or f"tag_{at + 1}"
    # YAML would read `null` or `TRUE` in a list of signals as something other than text.
    reserved = name in RESERVED or name.lower() in ("null", "true", "false")
    return f"tag_{name}" if name[0].isdigit() or reserved else name


def _free(wish: str, taken: set[str]) -> str:
    """Names differ in more than case, since columns are matched without it."""
    name, number = wish, 1
    while name.lower() in taken:
        number += 1
        name = f"{wish}_{number}"
    taken.add(name.lower())
    return name


def _comment(text: str) -> str:
    return "# " + "".join(c if c.isprintable() else "?" for c in text)
