"""A formula as a list of steps, and the ways to combine and inspect one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")
Step = tuple[str, Any]
"""`("load", name)`, `("constant", number)` or `(operation, None)`."""

FUNCTIONS = "known abs sqrt exp log log10 sin cos tan tanh floor ceil round sign".split()  # noqa: SIM905
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
ARITY = {
    **dict.fromkeys(["load", "constant"], 0),
    **dict.fromkeys(["neg", "not", *FUNCTIONS], 1),
    **dict.fromkeys(["add", "sub", "mul", "div", "mod", "pow", "min", "max", "and", "or", *COMPARISONS], 2),
    "if": 3,  # The test comes first.
}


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
            if op in ("and", "or", "not", "eq", "ne", "if"):
                found.update(operands[:1] if op == "if" else operands)
            return value if op == "load" else None

        self.fold(visit)
        return {name for name in found if name}


def signal(name: str) -> Formula:
    return Formula(name, (("load", name),))


def constant(value: float) -> Formula:
    return Formula(f"{value:g}", (("constant", float(value)),))


def apply(op: str, *operands: Formula) -> Formula:
    steps = [step for operand in operands for step in operand.steps]
    return Formula(f"{op}({', '.join(map(str, operands))})", (*steps, (op, None)))
