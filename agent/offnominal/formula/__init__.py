"""Formulas: parsed against an allow-list into postfix steps, which a kernel runs."""

from offnominal.formula.fields import Expression, Signal, SignalName
from offnominal.formula.parse import parse
from offnominal.formula.postfix import Formula, apply, constant, signal

__all__ = ["Expression", "Formula", "Signal", "SignalName", "apply", "constant", "parse", "signal"]
