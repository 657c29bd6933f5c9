"""`left = right`, taken apart into a sum of terms that is zero while the plant is healthy."""

import ast
import math
import re
from collections.abc import Collection
from dataclasses import dataclass

from offnominal.errors import listing
from offnominal.formula import Formula, parse
from offnominal.settings.base import show


@dataclass(frozen=True)
class Term:
    """`scale` × at most one unknown × at most one measured quantity."""

    scale: float
    unknown: str | None = None
    """A device, which stands alone, or a coefficient."""
    measured: Formula | None = None


def terms_of(equation: Formula, devices: Collection[str], coefficients: Collection[str]) -> list[Term]:
    """Raises ValueError, worded for the user, unless the equation is linear in its unknowns."""
    unknowns = {*devices, *coefficients}

    def nonlinear(node: ast.expr) -> ValueError:
        names = listing([name for name in parse(ast.unparse(node)).names if name in unknowns], "and")
        return ValueError(
            f"{show(ast.unparse(node))} is not linear in {names}. "
            "A device may be multiplied by a number, and a coefficient by signals."
        )

    def product(a: Term, b: Term, node: ast.expr) -> Term:
        unknown, measured = a.unknown or b.unknown, a.measured or b.measured
        if (a.unknown and b.unknown) or (unknown in devices and measured):
            raise nonlinear(node)
        if a.measured and b.measured:
            measured = parse(ast.unparse(ast.parse(f"({a.measured}) * ({b.measured})")))
        return Term(a.scale * b.scale, unknown, measured)

    def expand(node: ast.expr) -> list[Term]:
        found: list[Term] = []
        # To the parser a long sum leans deep to the left.
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            sign = Term(1.0 if isinstance(node.op, ast.Add) else -1.0)
            found[:0] = [product(sign, term, node) for term in expand(node.right)]
            node = node.left
        return [*single(node), *found]

    def single(node: ast.expr) -> list[Term]:
        whole = parse(ast.unparse(node))
        is_known = unknowns.isdisjoint(whole.names)
        match node:
            case ast.Name(id=name) if name in unknowns:
                return [Term(1.0, name)]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                sign = Term(-1.0 if isinstance(op, ast.USub) else 1.0)
                return [product(sign, term, node) for term in expand(operand)]
            case ast.BinOp(op=ast.Mult() | ast.Div() as op, left=left, right=right):
                factors = [expand(left), expand(right)]
                numbers = [_number(factor) for factor in factors]
                if isinstance(op, ast.Div):
                    if numbers[1] == 0:
                        raise ValueError(f"{show(whole.text)} divides by zero.")
                    if any(term.unknown for term in factors[1]):
                        raise nonlinear(node)
                    inverse = parse(f"1 / ({ast.unparse(right)})")
                    factors[1] = [Term(1 / numbers[1]) if numbers[1] else Term(1.0, None, inverse)]
                    numbers[0] = None
                if not is_known or numbers != [None, None]:
                    if len(factors[0]) * len(factors[1]) > 1000:
                        raise ValueError(f"{show(whole.text)} has too many terms. Write it as a plain sum.")
                    return [product(a, b, node) for a in factors[0] for b in factors[1]]
        if not is_known:
            raise nonlinear(node)
        if whole.steps[0][0] == "constant" and len(whole.steps) == 1:
            return [Term(whole.steps[0][1])]
        return [Term(1.0, None, whole)]

    left, right = re.split(r"(?<![<>=!])=(?!=)", equation.text)
    try:
        terms = expand(ast.parse(f"({left}) - ({right})", mode="eval").body)
    except RecursionError:
        raise ValueError("is nested too deeply. Move a part of it into a formula block.") from None
    if not all(math.isfinite(term.scale) for term in terms):
        raise ValueError("a number in it is too large.")
    return terms


def _number(terms: list[Term]) -> float | None:
    return None if any(term.unknown or term.measured for term in terms) else sum(t.scale for t in terms)
