"""`offnominal replay`."""

import atexit
import gc
from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath

_ALARMS_SHOWN = 20


def replay(
    config: ConfigPath,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A recording, such as a historian's export.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for signals.csv, events.jsonl and report.html.")
    ],
    accept: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[BLOCK@]TIME",
            help="Have an `expected` block, or all of them, take a new normal at this time. Repeatable.",
        ),
    ] = None,
) -> None:
    """Backtest a configuration on a recording. Nothing is connected."""
    # Collecting while numba and matplotlib load, and at exit, finds nothing and slows a short replay.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from offnominal.config import load
    from offnominal.config.models import load_models
    from offnominal.engine import Engine
    from offnominal.errors import DataError
    from offnominal.findings import Text
    from offnominal.offline.progress import progress
    from offnominal.offline.replay import outputs
    from offnominal.offline.replay.accepting import parse_accepts
    from offnominal.offline.replay.backtest import Backtest
    from offnominal.offline.replay.sections import sections
    from offnominal.offline.replay.verdict import summary
    from offnominal.offline.report.html import write_report
    from offnominal.offline.report.terminal import show
    from offnominal.offline.sources import open_for_replay
    from offnominal.settings import format_duration

    plant = load(config)
    outputs.check_folder(out, [config, data])
    engine = Engine(plant, load_models(plant), joined=True)
    recording, tags = open_for_replay(plant, data)
    backtest = Backtest(engine, recording, tags, parse_accepts(accept or [], engine, recording))
    with outputs.staged(out) as draft:
        with progress("Replaying") as done:
            backtest.run(draft / outputs.SIGNALS, draft / outputs.EVENTS, done)
        if not backtest.trends.rows:
            raise DataError(f"{data}: is shorter than one sample of {format_duration(backtest.period)}.")
        with progress("Drawing the report"):
            title = f"Backtest of {config.name} on {data.name}"
            write_report(draft / outputs.REPORT, title, sections(backtest), recording.clock)
    wrote = Text(f"Wrote {out / outputs.REPORT}, with {outputs.SIGNALS} and {outputs.EVENTS} beside it.")
    show([*map(Text, recording.notes), *summary(backtest, _ALARMS_SHOWN), wrote])
