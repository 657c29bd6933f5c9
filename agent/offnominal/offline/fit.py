"""Fits every block that learns, each after those that it reads. Nothing is written unless all succeed."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from offnominal.blocks.base import Model
from offnominal.blocks.training import Training
from offnominal.config import Config
from offnominal.config.fingerprint import lineages
from offnominal.config.models import folder_of, model_text
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Finding, Text
from offnominal.offline.progress import progress
from offnominal.offline.samples import Selection, collect, needs
from offnominal.offline.sources import open_for
from offnominal.recordings.reader import Recording
from offnominal.settings import format_duration


@dataclass
class Fit:
    recordings: list[Recording]
    texts: dict[str, str] = field(default_factory=dict)
    """The content of each block's model file."""
    models: dict[str, Model] = field(default_factory=dict)
    findings: dict[str, list[Finding]] = field(default_factory=dict)


def fit_blocks(config: Config, paths: Sequence[Path], selection: Selection) -> Fit:
    waiting = [name for name, block in config.blocks.items() if block.learns()]
    tags, total = needs(config, waiting)[0], len(waiting)
    recordings = [open_for(config, path, tags) for path in dict.fromkeys(paths)]
    if all(recording.dated for recording in recordings):
        recordings.sort(key=lambda recording: recording.start)
    fit, lineage = Fit(recordings), lineages(config)
    while waiting:
        ready = [name for name in waiting if needs(config, [name])[1].isdisjoint(waiting)]
        problems = []
        for name, training in collect(config, ready, fit.models, recordings, selection).items():
            try:
                place = f" ({len(fit.texts) + 1} of {total})" if total > 1 else ""
                with progress(f"Fitting {name}{place}"):
                    fitted = config.blocks[name].fit(config.context(name, fit.models), training)
                fit.texts[name] = model_text(config, name, fitted.model, lineage)
            except DataError as error:
                problems.append(f"{config.path}: blocks.{name}: {error}{_narrowed(config, name, selection)}")
                continue
            except ConfigError as error:
                raise ConfigError(f"{config.path}: blocks.{name}: {error}") from None
            # Later blocks see the model as it will come back from its file.
            fit.models[name] = json.loads(fit.texts[name])
            fit.findings[name] = [_extent(training), *fitted.findings]
        if problems:
            raise DataError("\n".join(problems))
        waiting = [name for name in waiting if name not in ready]
    return fit


def _narrowed(config: Config, name: str, selection: Selection) -> str:
    limits = []
    if config.blocks[name].applies:
        limits.append("its `while`")
    if selection != Selection():
        limits.append("the chosen times")
    return f" Only data within {' and '.join(limits)} counts." if limits else ""


def _extent(training: Training) -> Text:
    rows = int(np.isfinite(training.joined().x).any(axis=1).sum())
    return Text(f"Learned from {rows:,} samples ({format_duration(rows * training.period)}).")


def save_models(config: Config, fit: Fit) -> list[Path]:
    """Write all files aside first, so that a full disk leaves the old models as they are."""
    folder = folder_of(config)
    folder.mkdir(exist_ok=True)
    drafts = {folder / f"{name}.json": folder / f".{name}.{os.getpid()}.new" for name in fit.texts}
    try:
        for draft, text in zip(drafts.values(), fit.texts.values(), strict=True):
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return list(drafts)
