"""The validity flags that may be up although they should not be, and what follows from that."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from offnominal.service.remember.history.wording import some_of
from offnominal.service.write.duties import RetiredFlag
from offnominal.service.write.validity import FlagSlot
from offnominal.service.write.writer import Writer


def owed_flags(writer: Writer) -> list[dict[str, str]]:
    guard = writer.guard
    found = [_row(flag, *_of_retired(writer, flag)) for flag in guard.duties.retired.values()]
    found += [_row(flag, "owed", _obstacle(writer, flag)) for flag in guard.flags if flag.is_stuck()]
    for duty, use in guard.duties.left_alone.items():
        why = f"it is left alone, since its address is used by {use}"
        found.append(
            {"flag": duty.flag.label, "state": "reused", "to": duty.flag.place.describe(), "why": why}
        )
    return found


def flag_problems(writer: Writer, folder: Path) -> Iterator[str]:
    guard = writer.guard
    retired = [flag.output.label for flag in guard.duties.retired.values() if flag.misleads()]
    stuck = [flag for flag in guard.flags if flag.is_stuck()]
    withheld = guard.heartbeat is not None and guard.heartbeat.line.connected
    consequence = ", so the heartbeat is withheld" if withheld else ""
    if retired:
        command = shlex.join(["offnominal", "forget", "--state-dir", str(folder.absolute()), retired[0]])
        yield (
            f"Old flags may still be up{consequence}: {some_of(retired, 3)}. "
            f"If the device is gone for good, run: {command}"
        )
    # A flag behind a link that is down goes without saying, unless it stops the heartbeat on another.
    if stuck and (withheld or any(flag.line.connected for flag in stuck)):
        yield f"Flags cannot be lowered{consequence}: {some_of([flag.output.label for flag in stuck], 3)}"


def _of_retired(writer: Writer, flag: RetiredFlag) -> tuple[str, str]:
    if not writer.guard.live:
        return "owed", "shadow mode writes nothing"
    if flag.on_standby:
        return "standby", f"it is lowered when {flag.owed.server} is in use again"
    if flag.gone:
        return "gone", flag.problem
    return "owed", _obstacle(writer, flag)


def _obstacle(writer: Writer, flag: FlagSlot) -> str:
    return flag.problem if flag.line.connected else writer.link_problem(flag)


def _row(flag: FlagSlot, state: str, why: str) -> dict[str, str]:
    return {"flag": flag.output.label, "state": state, "to": flag.place.describe(), "why": why}
