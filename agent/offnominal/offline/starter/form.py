"""The form of the recording: the keys that `--set` gives, and what the reader worked out by itself."""

import json
from collections import defaultdict
from collections.abc import Mapping

from pydantic import ValidationError

from offnominal.config import yaml
from offnominal.errors import DataError, UserError
from offnominal.recordings.describing.keys import inferred_keys
from offnominal.recordings.notes import some
from offnominal.recordings.reader import Recording
from offnominal.recordings.settings import RecordingSettings
from offnominal.settings.base import mistakes_in

_LISTS = ("header_row", "machine_columns", "value_columns", "quality_columns", "ignored_columns")
_MOST_NAMES = 200
_LONGEST_COMMENT = 300


def parse_choices(choices: list[str]) -> tuple[dict[str, object], RecordingSettings]:
    """The keys as they will be written, and as settings."""
    chosen: dict[str, object] = {}
    for choice in choices:
        key, equals, text = (part.strip() for part in choice.removeprefix("recording.").partition("="))
        if not equals:
            raise UserError(f"--set {choice}: expected KEY=VALUE, as in date_order=day-first.")
        chosen[key] = _value(key, text)
    try:
        return chosen, RecordingSettings.model_validate(chosen)
    except ValidationError as error:
        raise UserError("\n".join(f"--set {m.path[0]}: {m.message}" for m in mistakes_in(error))) from None


def _value(key: str, text: str) -> object:
    """Lists and mappings are written as in YAML, and a list may do without its brackets."""
    if key == "good_quality":
        return [entry.strip(" '\"") for entry in text.strip("[]").split(",")]
    if text[:1] + text[-1:] in ("[]", "{}") and key in (*_LISTS, "time_column", "cell_units"):
        try:
            return yaml.read(text)[0]
        except yaml.YamlError as error:
            raise UserError(f"--set {key}: {error.message}") from None
    if key in _LISTS and "," in text:
        return [_value(key, entry.strip()) for entry in text.split(",")]
    return int(text) if key.endswith("_row") and text.isdecimal() else text


def refuse_idle_choices(recording: Recording) -> None:
    """A configuration may keep a key for the plant's other files, but `--set` is meant for this one."""
    if recording.idle:
        raise DataError(f"{recording.path}: {' '.join(map(str, recording.idle))} Leave it out.")


def role_lines(recording: Recording) -> list[str]:
    titles = defaultdict(list)
    for column, role in recording.description.roles().items():
        titles[role].append(column.title)
    return [
        "The columns' roles:",
        *(f"  {role}: {some(names, _MOST_NAMES)}" for role, names in titles.items()),
    ]


def recording_section(recording: Recording, chosen: Mapping[str, object]) -> list[str]:
    """What may differ in the next export is written as a comment, so that it is worked out anew."""
    binding = dict(chosen)
    comments = []
    for key, value, is_binding in inferred_keys(recording.description):
        if is_binding:
            binding.setdefault(key, value)
        elif key not in chosen and len(line := f"  # {key}: {as_yaml(value)}") <= _LONGEST_COMMENT:
            comments.append(line)
    if comments:
        comments.insert(0, "  # Worked out anew for each file. In this one:")
    if not binding and not comments:
        return []
    heading = "recording:  # how the plant's exports are read" if binding else "# recording:"
    return [heading, *(f"  {key}: {as_yaml(value)}" for key, value in binding.items()), *comments, ""]


def as_yaml(value: object) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)
