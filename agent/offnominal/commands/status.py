"""`offnominal status`, `events`, `shelve` and `unshelve`: the commands that deal with an agent's state."""

import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import duration
from offnominal.errors import UserError, suggestion

_WHICH = "The agent's configuration. It may be left out with --state-dir, or where there is only one agent."
WhichAgent = Annotated[
    Path | None, typer.Argument(metavar="CONFIG", help=_WHICH, show_default=False, readable=False)
]
WhichAlarm = Annotated[
    list[str], typer.Argument(metavar="[CONFIG] ALARM", help=f"{_WHICH} Then the alarm's name.")
]
StateDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="As it was given to `run`.", readable=False)
]
MOST_ROWS = 30


def _say(line: str) -> None:
    from offnominal.service.log import one_line

    encoding = sys.stdout.encoding or "utf-8"
    print(one_line(line).encode(encoding, "replace").decode(encoding))


def _print_rows(rows: Sequence[Sequence[str]], right: Sequence[bool]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = [c.rjust(w) if r else c.ljust(w) for c, w, r in zip(row, widths, right, strict=True)]
        _say("  ".join(cells).rstrip())


def status(
    path: WhichAgent = None,
    state_dir: StateDir = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as one JSON object.")] = False,
) -> None:
    """Show what a running agent is doing: alarms, hints, connections, scans and outputs."""
    from offnominal.service.directory import find
    from offnominal.service.show.client import ask
    from offnominal.service.show.tables import summary, tables

    view = ask(find(path, state_dir), "status")
    if as_json:
        print(json.dumps(view, indent=2))
        return
    _say(f"{view['config']}: {summary(view)}, process {view['pid']}")
    page = f", status page at {view['http']}" if view["http"] else ""
    _say(f"State in {view['state_dir']}{page}")
    for problem in view["problems"]:
        for line in f"Problem: {problem}".splitlines():
            _say(line)
    for table in tables(view):
        if table.rows:
            print()
            header = [heading.lstrip(">") for heading in table.header]
            _print_rows([header, *table.rows[:MOST_ROWS]], [h.startswith(">") for h in table.header])
        if len(table.rows) > MOST_ROWS:
            print(f"and {len(table.rows) - MOST_ROWS:,} more, which --json lists")


def events(
    path: WhichAgent = None,
    state_dir: StateDir = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="WHEN", help="A duration such as 8h, or a time such as 2031-05-04T06:00."),
    ] = None,
    kind: Annotated[
        list[str] | None,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="alarm, hint, block, shelf, connection, tag, scan, write, config, state, flight or service. "
            "May be repeated.",
        ),
    ] = None,
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="It may hold * and ?.")] = None,
    last: Annotated[int | None, typer.Option(metavar="N", min=1, help="Only the newest N.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object on each line.")] = False,
) -> None:
    """List the journal, oldest first. The agent need not be running."""
    from dataclasses import asdict
    from datetime import UTC, datetime

    from offnominal.service.directory import JOURNAL, find
    from offnominal.service.remember.history import journal
    from offnominal.service.remember.history.wording import state_word

    for word in kind or ():
        if word not in journal.KINDS:
            raise UserError(f'--kind: "{word}" is not a kind of event. {suggestion(word, journal.KINDS)}')
    query = journal.Query(_since(since), kind or (), name, last or 0)
    entries = list(journal.read(find(path, state_dir) / JOURNAL, query))
    width = max((len(entry.name) for entry in entries if entry.kind != "config"), default=0)
    for entry in entries:
        at = datetime.fromtimestamp(entry.time, UTC)
        if as_json:
            fields = {key: value for key, value in asdict(entry).items() if value or key == "name"}
            print(json.dumps({"time": "", **fields} | {"time": f"{at:%Y-%m-%dT%H:%M:%S.%f}Z"}))
        else:
            stamp = at.astimezone().isoformat(" ", "milliseconds")
            words = [entry.message, entry.detail] if entry.state in ("active", "shelved") else [entry.detail]
            subject = f"{entry.kind:10}  {entry.name:{min(width, 32)}}  {state_word(entry):10}"
            _say(f"{stamp}  {subject}  {': '.join(filter(None, words))}".rstrip())
    if not entries and not as_json:
        print("No event matches.", file=sys.stderr)


def _since(text: str | None) -> float:
    from datetime import datetime

    if text is None:
        return 0.0
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        try:
            return time.time() - duration("--since", text)
        except UserError:
            problem = (
                f'--since: "{text}" is neither a duration such as 8h nor a time such as 2031-05-04T06:00.'
            )
            raise UserError(problem) from None


def shelve(
    words: WhichAlarm,
    length: Annotated[str, typer.Option("--for", metavar="DURATION", help="Such as 8h. At most 30 d.")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="For the journal and the status page.")] = "",
    state_dir: StateDir = None,
) -> None:
    """Suppress an alarm of a running agent for a time. The shelf outlasts restarts, and ends by itself."""
    from offnominal.service.show.tables import moment

    until = _change("shelve", words, state_dir, seconds=duration("--for", length), reason=reason)
    print(f"{words[-1]} is shelved until {moment(until)}.")


def unshelve(words: WhichAlarm, state_dir: StateDir = None) -> None:
    """End an alarm's shelf early."""
    _change("unshelve", words, state_dir)
    print(f"{words[-1]} is no longer shelved.")


def _change(command: str, words: Sequence[str], state_dir: Path | None, **arguments: object) -> float | None:
    from offnominal.service.directory import find
    from offnominal.service.show.client import ask

    if len(words) > 2:
        raise UserError(f"Expected a configuration and one alarm, found {len(words)} arguments.")
    folder = find(Path(words[0]) if len(words) == 2 else None, state_dir)
    result = ask(folder, command, alarm=words[-1], **arguments)
    if not result["saved"]:
        print("Warning: the agent cannot save its state, so a restart would undo this.", file=sys.stderr)
    until: float | None = result["until"]
    return until
