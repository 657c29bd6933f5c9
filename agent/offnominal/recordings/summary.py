"""The sentences that tell the user what was understood."""

import math

from offnominal.recordings.describing.description import Description
from offnominal.recordings.notes import counted, quoted, some
from offnominal.recordings.times.clock import Clock
from offnominal.settings import format_duration

_LAYOUTS = {
    "wide": "a column for each signal",
    "long": "a row for each value",
    "pairs": "a time column for each signal",
    "sections": "one signal's rows after another's",
}


def what_was_read(description: Description, signals: int) -> list[str]:
    source, layout = description.source, description.layout
    what = f"{quoted(source.member)}, {source.description}" if source.member else source.description
    sentences = [f"Read {what}, with {_LAYOUTS[layout.name]}: {counted(signals, 'signal')}."]
    if layout.machines:
        sentences.append(f"Machines are named in {some([column.title for column in layout.machines])}.")
    if layout.qualities and layout.name != "sections":
        names = dict.fromkeys(column.name or column.title for column in layout.qualities)
        sentences.append(f"Qualities are in {some(list(names))}.")
    return sentences


def when(
    description: Description, rows: int, clock: Clock, span: tuple[float, float], spacing: float | None
) -> str:
    if not description.forms:
        step = format_duration(description.step) if description.step else "one poll period"
        key = "time_step" if description.step else "time_column"
        return f"No time column (see recording.{key}): {counted(rows, 'row')}, {step} apart."
    names = [column.name or column.title for form in description.forms for column in form.columns]
    every = f", about every {format_duration(spacing)}" if spacing else ""
    start, end = map(clock.brief, span)
    return f"Times are in {some(names, 3)}: {rows:,} from {start} to {end}{every}."


def holding(holds: list[float]) -> str:
    """`holds` are in rising order."""
    limited = [format_duration(hold) for hold in holds if math.isfinite(hold)]
    if not limited:
        return "A value holds until the next, except across a gap (see recording.hold)."
    lasts = " to ".join(dict.fromkeys([limited[0], limited[-1]]))
    seldom = "; one of a seldom stored tag holds until the next" if math.isinf(holds[-1]) else ""
    return f"A value holds for {lasts}, and is then unknown{seldom} (see recording.hold)."
