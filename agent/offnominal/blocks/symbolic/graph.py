"""Formulas as one graph of shared terms, and their exact derivatives by the chain rule.

Nothing is expanded or cancelled. So a derivative is at most a few times the size of its formula however
deeply names are nested, and x/x still divides by zero.
"""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from offnominal.errors import ConfigError
from offnominal.formula import Formula

MAX_TERMS = 200_000

_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}


@dataclass(eq=False, repr=False, slots=True)
class Term:
    graph: "Graph"
    index: int
    """Above that of every operand."""
    op: str
    operands: tuple["Term", ...] = ()
    number: float | None = None
    """Its value, if it is a constant."""

    def __add__(self, other: "Term | float") -> "Term":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: "Term | float") -> "Term":
        return self.graph.apply("sub", self, other)

    def __mul__(self, other: "Term | float") -> "Term":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: "Term | float") -> "Term":
        return self.graph.apply("div", self, other)

    def __neg__(self) -> "Term":
        return self.graph.apply("sub", 0, self)


def ancestry(terms: Iterable[Term]) -> list[Term]:
    """The terms and all that they are made of, operands first."""
    found, waiting = set(), list(terms)
    while waiting:
        if (term := waiting.pop()) not in found:
            found.add(term)
            waiting += term.operands
    return sorted(found, key=lambda term: term.index)


def leaves(terms: Iterable[Term]) -> set[Term]:
    return {term for term in ancestry(terms) if term.op == "leaf"}


class Graph:
    def __init__(self) -> None:
        self._terms: dict[Hashable, Term] = {}

    def _term(self, key: Hashable, op: str, operands: tuple[Term, ...] = (), number: Any = None) -> Term:
        if key not in self._terms:
            if len(self._terms) >= MAX_TERMS:
                raise ConfigError(
                    f"with its derivatives the model has more than {MAX_TERMS:,} terms. Split or simplify it."
                )
            self._terms[key] = Term(self, len(self._terms), op, operands, number)
        return self._terms[key]

    def leaf(self, *key: Hashable) -> Term:
        """A variable. The same key gives the same one."""
        return self._term(("leaf", *key), "leaf")

    def constant(self, value: float) -> Term:
        return self._term(float(value), "constant", number=float(value))

    def apply(self, op: str, *given: Term | float) -> Term:
        operands = tuple(term if isinstance(term, Term) else self.constant(term) for term in given)
        if op == "neg":
            return -operands[0]
        if op == "if":
            test, body, otherwise = operands
            return self.apply("when", test, body) + self.apply("when", self.apply("not", test), otherwise)
        simpler = self._simplified(op, *operands) if len(operands) == 2 else None
        return simpler or self._term((op, operands), op, operands)

    def _simplified(self, op: str, a: Term, b: Term) -> Term | None:
        if op in _ARITHMETIC and a.number is not None and b.number is not None:
            value = math.nan if op == "div" and b.number == 0 else _ARITHMETIC[op](a.number, b.number)
            return self.constant(value) if math.isfinite(value) else None
        if (op in ("add", "sub") and b.number == 0) or (op in ("mul", "div", "pow") and b.number == 1):
            return a
        if (op, a.number) in (("add", 0), ("mul", 1)):
            return b
        if (op in ("mul", "when") and b.number == 0) or (op == "mul" and a.number == 0):
            return self.constant(0)
        return a * a if op == "pow" and b.number == 2 else None

    def total(self, terms: Iterable[Term]) -> Term:
        return reduce(operator.add, terms, self.constant(0))

    def product(self, matrix: Iterable[Iterable[float]], vector: Sequence[Term]) -> list[Term]:
        return [self.total(term * entry for entry, term in zip(row, vector, strict=True)) for row in matrix]

    def read(self, formula: Formula, meaning: Callable[[str], Term]) -> Term:
        def visit(op: str, value: Any, operands: Sequence[Term]) -> Term:
            if op == "load":
                return meaning(value)
            return self.constant(value) if op == "constant" else self.apply(op, *operands)

        return formula.fold(visit)

    def substitute(self, terms: Sequence[Term], replacements: Mapping[Term, Term]) -> list[Term]:
        new = dict(replacements)
        for term in ancestry(terms):
            if any(operand in new for operand in term.operands):
                new[term] = self.apply(term.op, *(new.get(operand, operand) for operand in term.operands))
        return [new.get(term, term) for term in terms]

    def derivative(self, terms: Sequence[Term], direction: Mapping[Term, Term]) -> list[Term]:
        """How fast the terms change while each variable changes as `direction` says: the Lie derivative."""
        zero, change = self.constant(0), dict(direction)
        for term in ancestry(terms):
            moving = [i for i, operand in enumerate(term.operands) if change.get(operand, zero) is not zero]
            if moving:
                change[term] = self.total(self._chain(term, i, change[term.operands[i]]) for i in moving)
        return [change.get(term, zero) for term in terms]

    def jacobian(self, terms: Sequence[Term], variables: Sequence[Term]) -> list[Term]:
        """Terms × variables, row by row."""
        columns = [self.derivative(terms, {variable: self.constant(1)}) for variable in variables]
        return [column[i] for i in range(len(terms)) for column in columns]

    def _chain(self, term: Term, i: int, change: Term) -> Term:
        """What a change of its i-th operand does to a term."""
        f, a, b = self.apply, term.operands[0], term.operands[-1]
        match term.op, i:
            case ("add", _) | ("sub", 0) | ("mod", 0):
                return change
            case "finite", _:
                return f("finite", change)
            case "sub", 1:
                return -change
            case "mul", _:
                return change * term.operands[1 - i]
            case "div", _:
                return change * -(term / b) if i else change / b
            case "mod", 1:
                return -change * f("floor", a / b)
            case "when", 1:
                return f("when", a, change)
            case "min" | "max", _:
                first = f("le" if term.op == "min" else "ge", a, b)
                return f("when", f("not", first) if i else first, change)
            # A root is infinitely steep at zero, where an empty tank rests. There its slope counts as none.
            case "pow", 0:
                return change * f("finite", b * f("pow", a, b - 1))
            case "pow", 1:
                return change * f("finite", term * f("log", a))
            case "sqrt", _:
                return change * f("finite", f("div", 0.5, term))
            case "abs", _:
                return change * f("sign", a)
            case "exp", _:
                return change * term
            case "log", _:
                return change / a
            case "log10", _:
                return change / (a * math.log(10))
            case "sin", _:
                return change * f("cos", a)
            case "cos", _:
                return -change * f("sin", a)
            case "tan", _:
                return change * (term * term + 1)
            case "tanh", _:
                return change * f("sub", 1, term * term)
        # Comparisons, logic and rounding are flat between their jumps.
        return self.constant(0)
