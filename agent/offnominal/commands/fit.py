"""`offnominal fit`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from offnominal.commands.options import ConfigPath, configuration


def fit(
    path: ConfigPath,
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Recordings of the healthy plant.")],
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Leave out what is earlier than this.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="Leave out this time and what is later.")
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME..TIME", help="Leave out a stretch, such as a known fault. Repeatable."),
    ] = None,
) -> None:
    """Fit every block that learns, from healthy data."""
    from offnominal.compiling import announced
    from offnominal.config.models import folder_of, require_writable
    from offnominal.findings import Finding, Text
    from offnominal.offline.fit import fit_blocks, save_models
    from offnominal.offline.healthy_alarms import alarm_trial
    from offnominal.offline.progress import lines_when_piped, progress
    from offnominal.offline.report.html import write_report
    from offnominal.offline.report.terminal import show
    from offnominal.offline.samples import Selection

    config = configuration(path)
    if not any(block.learns() for block in config.blocks.values()):
        print(f"No block of {path} learns from data, so there is nothing to fit.")
        return
    require_writable(config)
    selection = Selection(start, end, tuple(exclude or ()))
    with lines_when_piped(), announced(lambda notice: print(notice, file=sys.stderr)):
        result = fit_blocks(config, data, selection)
        saved = save_models(config, result)
        sections: dict[str, list[Finding]] = {
            f"{name} ({config.blocks[name].type})": findings for name, findings in result.findings.items()
        }
        if tried := alarm_trial(config, result.models, result.recordings, selection):
            sections["Alarms"] = tried
        notes: list[Finding] = [Text(f"{r.path.name}: {note}") for r in result.recordings for note in r.notes]
        notes += [Text(warning, warning=True) for r in result.recordings for warning in r.warnings]
        report = folder_of(config) / "report.html"
        with progress("Drawing the report"):
            title = f"Fit of {path.name}"
            write_report(report, title, {**sections, "The data": notes}, result.recordings[0].clock)
    show(notes)
    for heading, findings in sections.items():
        print(f"\n{heading}")
        show(findings)
    print(f"\nWrote {', '.join(map(str, saved))} and {report}.")
