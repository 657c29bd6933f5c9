"""Model files: `<config name>.models/<block>.json`, written by `fit`."""

import json
import os
import shlex
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from offnominal.blocks.base import Model
from offnominal.config.fingerprint import digest, lineages, model_fingerprint
from offnominal.config.plant import Config
from offnominal.errors import ConfigError, DataError, UserError

FORMAT = 1


def folder_of(config: Config) -> Path:
    return config.path.with_suffix(".models")


def require_writable(config: Config) -> None:
    """Before a fit, so that none of its work is thrown away."""
    folder = folder_of(config)
    try:
        # An absent folder is not made yet: a fit that fails leaves nothing behind.
        with tempfile.TemporaryFile(dir=folder if os.path.lexists(folder) else folder.parent) as probe:
            os.write(probe.fileno(), b"\n")
    except OSError as error:
        raise UserError(
            f"The models cannot be written to {folder}: {error.strerror}. "
            "Fit as a user who may write there, or fit a copy of the configuration elsewhere."
        ) from None


def model_text(config: Config, name: str, learned: Model, lineage: Mapping[str, str]) -> str:
    """The file's content."""
    head = {"format": FORMAT, "block": name, "type": config.blocks[name].type}
    head["fingerprint"] = model_fingerprint(config, name, lineage)
    try:
        model = json.loads(json.dumps({**head, **learned}, allow_nan=False, default=lambda a: a.tolist()))
    except ValueError:
        raise DataError("the fit did not give finite numbers. Look for extreme values in the data.") from None
    model["checksum"] = model_digest(model)
    return "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(v)}" for key, v in model.items()) + "\n}\n"


def read_models(config: Config, names: Iterable[str] | None = None) -> tuple[dict[str, Model], list[str]]:
    """The models that are up to date, and what is wrong with each of the others."""
    learners = [name for name in names or config.blocks if config.blocks[name].learns()]
    lineage = lineages(config) if learners else {}
    models: dict[str, Model] = {}
    problems = []
    for name in learners:
        path = folder_of(config) / f"{name}.json"
        try:
            models[name] = _read(path, model_fingerprint(config, name, lineage))
        except ValueError as error:
            problems.append(f"{config.path}: blocks.{name}: its model {path} {error}")
    return models, problems


def load_models(config: Config) -> dict[str, Model]:
    """Refuses a configuration with a model that is missing or outdated."""
    models, problems = read_models(config)
    if problems:
        raise ConfigError("\n".join([*problems, fit_advice(config)]))
    return models


def fit_advice(config: Config) -> str:
    return f"Fit on healthy data with: offnominal fit {shlex.quote(str(config.path))} DATA"


def model_digest(model: Model) -> str:
    return digest(
        json.dumps({key: value for key, value in model.items() if key != "checksum"}, sort_keys=True)
    )


def _read(path: Path, fingerprint: str) -> Model:
    try:
        model = json.loads(path.read_bytes())
        version, belongs_to = int(model["format"]), model["fingerprint"]
    except FileNotFoundError:
        raise ValueError("is missing.") from None
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise ValueError("is damaged.") from None
    if version > FORMAT:
        raise ValueError(f"has format {version}, from a later release; this one reads up to {FORMAT}.")
    # Kernels trust the shapes of what they are given.
    if model.get("checksum") != model_digest(model):
        raise ValueError("is damaged, or has been edited.")
    if belongs_to != fingerprint:
        raise ValueError("is outdated: the block, its inputs or their sampling changed after it was fitted.")
    return dict(model)
