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


Expression = Annotated[
    Formula,
    PlainValidator(_parsed),
    WithJsonSchema({"type": ["string", "number", "boolean"], "format": "formula"}),
]
"""A formula that may use names of the block's own, such as its states."""

Signal = Annotated[Expression, AfterValidator(_noted)]
"""A signal, or a formula of signals."""

SignalName = Annotated[Signal, AfterValidator(_plain), WithJsonSchema({"type": "string", "format": "signal"})]
