"""`offnominal init`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from offnominal.errors import DataError, UserError


def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A recording, such as a historian's export.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The file to write. Default: DATA's name with .yaml, in this folder."
        ),
    ] = None,
    choices: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of `recording:` for an ambiguous file, as in date_order=day-first. Repeatable.",
        ),
    ] = None,
    watch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SIGNAL[=SIZE]",
            help="A column in which a fault would show, and the smallest lasting deviation that matters, as "
            "in bearing=8. With +8 or -8, only that direction counts. Repeatable.",
        ),
    ] = None,
    given: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SIGNAL,...",
            help="The conditions that drive the watched signals. Default: all other usable columns.",
        ),
    ] = None,
) -> None:
    """Write a commented starter configuration from a recording's columns."""
    from offnominal.findings import Text
    from offnominal.offline.progress import progress
    from offnominal.offline.report.terminal import show
    from offnominal.offline.starter.form import parse_choices, refuse_idle_choices, role_lines
    from offnominal.offline.starter.outlook import shared_faults, thinned, will_not_last
    from offnominal.offline.starter.survey import choose_poll, objections
    from offnominal.offline.starter.text import next_commands, starter_text, tag_names
    from offnominal.offline.starter.watching import roles_of
    from offnominal.recordings.notes import counted, quoted
    from offnominal.recordings.reader import open_recording
    from offnominal.settings import parse_duration

    out = out or Path(Path(data.name.removesuffix(".gz")).stem + ".yaml")
    if out.exists():
        raise UserError(f"{out} exists already. Remove it, or name another file with --out.")
    if given and not watch:
        raise UserError("--given names the conditions of watched signals. Name those with --watch.")
    chosen, settings = parse_choices(choices or [])
    try:
        with progress(f"Reading {data.name}") as done:
            recording = open_recording(data, settings, done=done)
        poll = choose_poll(recording)
        with progress("Looking at its columns") as done:
            reasons = objections(recording, parse_duration(poll), done)
    except DataError as error:
        key = re.search(r"recording(?:\.|: \{)([a-z_]+)", str(error).removeprefix(str(data)))
        raise DataError(f"{error} For init, add --set {key[1]}=VALUE." if key else str(error)) from None
    refuse_idle_choices(recording)

    names = tag_names(reasons)
    roles = roles_of(watch, given or [], names, reasons) if watch else None
    if roles:
        reasons |= dict.fromkeys([*roles.watched, *roles.given], "")
    left_out = [f"{quoted(column)} {reason}" for column, reason in reasons.items() if reason]
    why = "; ".join(left_out[:10]) + (f"; and {len(left_out) - 10:,} more" if len(left_out) > 10 else "")
    if len(left_out) == len(reasons):
        raise DataError(f"{data}: has no signal to learn from: {why}. Export a longer time, or other tags.")
    used = [*roles.watched, *roles.given] if roles else [c for c, reason in reasons.items() if not reason]
    with progress("Comparing its columns") as done:
        rows = thinned(recording, used, parse_duration(poll), done)
    if roles:
        outlook = shared_faults(roles, rows, names, recording.units)
    else:
        outlook = [will_not_last(recording, rows, names)]
    text = starter_text(out, recording, poll, reasons, chosen, roles)
    out.parent.mkdir(parents=True, exist_ok=True)
    with out.open("x", encoding="utf-8") as file:
        file.write(text)
    lines = [*recording.notes, *role_lines(recording)]
    if left_out:
        lines.append(f"Commented out: {why}.")
    wrote = f"Wrote {out}, with {counted(len(reasons) - len(left_out), 'tag')} polled at {poll}. Next:"
    commands = [Text(f"  {command}") for command in next_commands(out, data)]
    show([*map(Text, lines), *outlook, Text(wrote), *commands])
