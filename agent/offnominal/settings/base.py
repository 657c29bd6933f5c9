"""The base of every settings class, which words each mistake for the person who wrote the YAML."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, ModelWrapValidatorHandler, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails, PydanticCustomError

from offnominal.errors import suggestion

Key = str | int


class Mistake(NamedTuple):
    """What is wrong, and under which key (or path of keys) of the settings that report it."""

    where: Key | tuple[Key, ...]
    message: str

    @property
    def path(self) -> tuple[Key, ...]:
        return self.where if isinstance(self.where, tuple) else (self.where,)


class Settings(BaseModel):
    """One mapping of the YAML. The docstring under each field becomes the configuration reference."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True, defer_build=True)

    def mistakes(self) -> Iterator[Mistake]:
        """What is wrong between fields that are each valid alone."""
        return iter(())

    @model_validator(mode="wrap")
    @classmethod
    def _report_everything(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(data, dict):
            return validate(data)
        allowed = keys_of(cls)
        found = [
            Mistake(key, f"unknown key. {suggestion(key, allowed)}") for key in data if key not in allowed
        ]
        try:
            # Unknown keys are set aside, so that they don't hide the mistakes between the others.
            settings = validate({k: v for k, v in data.items() if k in allowed} if found else data)
        except ValidationError as error:
            found += mistakes_in(error)
        else:
            found += settings.mistakes()
            if not found:
                return settings
        raise refusal(found)


@cache
def keys_of(settings: type[Settings]) -> tuple[str, ...]:
    """The keys as they are spelt in YAML."""
    return tuple(field.alias or name for name, field in settings.model_fields.items())


def mistakes_in(error: ValidationError) -> list[Mistake]:
    return [
        Mistake(tuple(key for key in detail["loc"] if key != "[key]"), _word(detail))
        for detail in error.errors(include_url=False)
    ]


def show(value: object) -> str:
    """A value as the user would recognise it."""
    if value is None:
        return "nothing"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    text = str(value) if len(str(value)) <= 60 else f"{str(value)[:57]}..."
    return f'"{text}"' if isinstance(value, str) else text


_EXPECTED = {
    "bool": "true or false",
    "dict": "a mapping of keys to values",
    "model": "a mapping of keys to values",
    "finite": "a finite number",
    "float": "a number",
    "int": "a whole number",
    "list": "a list",
    "tuple": "a list",
    "string": "text",
}
_NUMBER = r"[-+]?(\.[0-9]+|[0-9]+\.?[0-9]*)([eE][-+]?[0-9]+)?|0x[0-9a-fA-F]+"
_UNQUOTED = {
    "bool": r"true|True|TRUE|false|False|FALSE",
    "float": _NUMBER,
    "int": r"[-+]?[0-9]+|0x[0-9a-fA-F]+",
}
_BOUNDS = {"gt": "more than", "ge": "at least", "lt": "less than", "le": "at most"}


def _word(detail: ErrorDetails) -> str:
    kind, found, context = detail["type"], detail["input"], detail.get("ctx", {})
    if kind == "mistake":
        return detail["msg"]
    if kind == "value_error":
        message = str(context["error"])
        return message + about_quotes(found) if message.startswith("expected a number") else message
    if kind == "missing":
        return "required, and missing."
    if kind == "literal_error":
        choices = re.split(", | or ", context["expected"].replace("'", ""))
        return f"{show(found)} is not allowed. {suggestion(found, choices)}"
    if kind in ("too_short", "too_long"):
        bound = (
            f"at least {context['min_length']}" if kind == "too_short" else f"at most {context['max_length']}"
        )
        return f"expected {bound}, found {len(found)} entries."
    for key, words in _BOUNDS.items():
        if key in context:
            return f"expected {words} {context[key]:g}, found {show(found)}."
    if expected := _EXPECTED.get(kind.split("_")[0]):
        return f"expected {expected}, found {show(found)}.{about_quotes(found, kind.split('_')[0])}"
    return f"{detail['msg']}; found {show(found)}."


def about_quotes(found: object, expected: str = "float") -> str:
    """The hint for a number or a truth value that is text only because of its quotes."""
    pattern = _UNQUOTED.get(expected)
    if pattern and isinstance(found, str) and re.fullmatch(pattern, found.strip()):
        return f" Quotes make it text: write {found.strip()} without them."
    return ""


def refusal(mistakes: Iterable[Mistake]) -> ValidationError:
    """What a validator raises to report several mistakes, each under its own key."""
    details: list[InitErrorDetails] = [
        {"type": PydanticCustomError("mistake", "{text}", {"text": m.message}), "loc": m.path, "input": None}
        for m in mistakes
    ]
    return ValidationError.from_exception_data("settings", details)
