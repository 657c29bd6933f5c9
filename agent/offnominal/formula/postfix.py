"""A formula as a list of steps, and the ways to combine and inspect one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")
Step = tuple[str, Any]
"""`("load", name)`, `("constant", number)`, `(look-back, seconds)` or `(operation, None)`."""

FUNCTIONS = "known abs sqrt exp log log10 sin cos tan tanh floor ceil round sign".split()  # noqa: SIM905
LOOK_BACKS = ("delta", "rate", "delay", "mean", "held")
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
ARITY = {
    **dict.fromkeys(["load", "constant"], 0),
    **dict.fromkeys(["neg", "not", *FUNCTIONS, *LOOK_BACKS], 1),
    **dict.fromkeys(["add", "sub", "mul", "div", "mod", "pow", "min", "max", "and", "or", *COMPARISONS], 2),
    "if": 3,  # The test comes first.
}
_FOR_EVER = 1e12
"""Seconds beyond any duration."""


@dataclass(frozen=True)
class Formula:
    text: str
    steps: tuple[Step, ...]

    def __str__(self) -> str:
        return self.text

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The signals that it reads, in order of appearance."""
        return tuple(dict.fromkeys(value for op, value in self.steps if op == "load"))

    @property
    def name(self) -> str | None:
        """The signal, if the formula is nothing else."""
        return self.names[0] if len(self.steps) == 1 and self.names else None

    @cached_property
    def look_backs(self) -> tuple["LookBack", ...]:
        """Its calls that remember earlier samples, each after those inside it."""
        found: list[LookBack] = []
        if any(op in LOOK_BACKS for op, _ in self.steps):
            self.rewritten(lambda call: found.append(call))
        return tuple(found)

    def rewritten(self, replacement: Callable[["LookBack"], Sequence[Step] | None]) -> "Formula":
        """With other steps in place of each look-back for which `replacement` gives any."""
        steps: list[Step] = []
        starts: list[tuple[int, int]] = []  # Where each operand begins, in the old steps and in the new.
        for position, (op, value) in enumerate(self.steps):
            first = len(starts) - ARITY[op]
            old_start, new_start = starts[first] if ARITY[op] else (position, len(steps))
            starts[first:] = [(old_start, new_start)]
            steps.append((op, value))
            if op in LOOK_BACKS:
                call = LookBack(op, Formula(self.text, self.steps[old_start:position]), value)
                if others := replacement(call):
                    steps[new_start:] = others
        return Formula(self.text, tuple(steps))

    def at_rest(self) -> "Formula":
        """What it comes to once its signals have been steady for ever."""
        return self.rewritten(LookBack.at_rest)

    def fold(self, visit: Callable[[str, Any, Sequence[T]], T]) -> T:
        """Reduce from the leaves up with `visit(operation, value, operands)`."""
        stack: list[T] = []
        for op, value in self.steps:
            first = len(stack) - ARITY[op]
            stack[first:] = [visit(op, value, stack[first:])]
        return stack[0]

    def operands(self) -> list["Formula"]:
        """The arguments of the outermost operation."""
        starts: list[int] = []
        for position, (op, _) in enumerate(self.steps[:-1]):
            first = len(starts) - ARITY[op]
            starts[first:] = [starts[first] if ARITY[op] else position]
        ends = [*starts[1:], len(self.steps) - 1]
        return [Formula(self.text, self.steps[a:b]) for a, b in zip(starts, ends, strict=False)]

    def states(self, is_condition: bool) -> set[str]:
        """The signals that it treats as booleans or codes, which a low-pass filter would ruin."""
        found: set[str | None] = {self.name} if is_condition else set()

        def visit(op: str, value: Any, operands: Sequence[str | None]) -> str | None:
            if op == "delay":
                return operands[0]
            if op in ("and", "or", "not", "eq", "ne", "if", "held"):
                found.update(operands[:1] if op == "if" else operands)
            return value if op == "load" else None

        self.fold(visit)
        return {name for name in found if name}


@dataclass(frozen=True)
class LookBack:
    function: str
    argument: Formula
    seconds: float

    @cached_property
    def name(self) -> str:
        """The same for all calls that give the same, however they are spelt. It names their column."""
        return Formula("", (*self.argument.steps, (self.function, self.seconds))).fold(_spelt)

    def samples(self, period: float) -> int:
        return math.floor(self.seconds / period + 0.5)

    def at_rest(self) -> Sequence[Step]:
        argument = self.argument.at_rest()
        if self.function in ("delta", "rate"):
            return apply("mul", argument, constant(0)).steps
        if self.function == "held":
            return apply("if", argument, constant(_FOR_EVER), constant(0)).steps
        return argument.steps


def _spelt(op: str, value: Any, operands: Sequence[str]) -> str:
    if not operands:
        return str(value)
    time = f", {value:.15g} s" if value else ""
    return f"{op}({', '.join(operands)}{time})"


def signal(name: str) -> Formula:
    return Formula(name, (("load", name),))


def constant(value: float) -> Formula:
    return Formula(f"{value:g}", (("constant", float(value)),))


def apply(op: str, *operands: Formula) -> Formula:
    steps = [step for operand in operands for step in operand.steps]
    return Formula(f"{op}({', '.join(map(str, operands))})", (*steps, (op, None)))
