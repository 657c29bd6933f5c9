"""Formulas as fields of settings."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, PlainValidator, ValidationInfo, WithJsonSchema

from offnominal.formula.parse import parse
from offnominal.formula.postfix import Formula
from offnominal.settings.base import show


def _parsed(value: Any) -> Formula:
    if isinstance(value, Formula):
        return value
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return parse(str(value).lower())
    raise ValueError(f"expected a signal or a formula, found {show(value)}.")


def _noted(formula: Formula, info: ValidationInfo) -> Formula:
    """Hand it to the loader, which checks its names even if the settings around it turn out wrong."""
    (info.context or {}).get("formulas", []).append(formula)
    return formula


def _plain(formula: Formula) -> Formula:
    if formula.name is None:
        raise ValueError(f"{show(formula.text)} is not a signal's name. Give it one with a formula block.")
    return formula


def _of_the_moment(formula: Formula) -> Formula:
    if formula.look_backs:
        raise ValueError(
            f"{formula.look_backs[0].function} looks back at earlier samples, which a model's equation "
            "cannot do. Compute it in a formula block, and use that block's name here."
        )
    return formula


_Parsed = Annotated[
    Formula,
    PlainValidator(_parsed),
    WithJsonSchema({"type": ["string", "number", "boolean"], "format": "formula"}),
]

Expression = Annotated[_Parsed, AfterValidator(_of_the_moment)]
"""A formula that may use names of the block's own, such as its states."""

Signal = Annotated[_Parsed, AfterValidator(_noted)]
"""A signal, or a formula of signals."""

SignalName = Annotated[Signal, AfterValidator(_plain), WithJsonSchema({"type": "string", "format": "signal"})]
