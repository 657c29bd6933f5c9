"""Text to postfix steps. Python's parser finds the structure, and anything not listed here is refused."""

import ast
import math
import re
import warnings
from functools import lru_cache
from itertools import accumulate, pairwise

from offnominal.errors import suggestion
from offnominal.formula.postfix import FUNCTIONS, Formula, Step
from offnominal.settings.base import show

MAX_CHARACTERS = 4000
MAX_LEVELS = 50

_CONSTANTS = {"true": 1.0, "false": 0.0, "pi": math.pi}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.USub: "neg",
}
_ARGUMENTS = {**dict.fromkeys(FUNCTIONS, 1), "min": 2, "max": 2, "clip": 3}
_SLIPS = {
    r"\^": "Write a power as a**b.",
    r"(?<![<>=!])=(?!=)|<>": "Compare with ==, !=, <= or >=.",
    r"&|\||!(?!=)|\b(AND|OR|NOT)\b": "Write and, or, not.",
    "[–—−×÷·≤≥≠]": "It holds a typeset sign, as from a word processor. Type -, *, /, <=, >= or != instead.",
}
_TOO_DEEP = f"a formula may be nested {MAX_LEVELS} levels deep. Split it into formula blocks."


@lru_cache(maxsize=4096)
def parse(text: str) -> Formula:
    """Raises ValueError, worded for the user."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"a formula may have {MAX_CHARACTERS:,} characters, and this has {len(text):,}.")
    text = " ".join(text.split())
    if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_LEVELS:
        raise ValueError(_TOO_DEEP)
    steps: list[Step] = []
    try:
        if "#" in text or "\0" in text or not text.isprintable():
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            _emit(ast.parse(text, mode="eval").body, steps, 0)
    except SyntaxError:
        raise ValueError(f"{show(text)} is not a formula. {_advice(text)}") from None
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    return Formula(text, tuple(steps))


def _advice(text: str) -> str:
    if text.count("(") != text.count(")"):
        return "Its brackets don't match. Between { } or [ ], a formula with a comma needs quotes."
    slips = [advice for pattern, advice in _SLIPS.items() if re.search(pattern, text)]
    return " ".join(slips) or (
        "Use signals, numbers, + - * / % **, comparisons, and, or, not, `a if c else b` and functions."
    )


def _operator(node: ast.AST) -> Step:
    if type(node) not in _OPERATORS:
        raise SyntaxError
    return _OPERATORS[type(node)], None


def _emit(node: ast.expr, steps: list[Step], level: int) -> None:
    # A chained comparison repeats its middle, so nesting those could double the steps at each level.
    if level > MAX_LEVELS or len(steps) > 4 * MAX_CHARACTERS:
        raise ValueError(_TOO_DEEP)
    level += 1
    match node:
        case ast.Constant(value=int() | float() as number):
            if not abs(number) < 1.79e308:
                raise ValueError("a number in the formula is too large.")
            steps.append(("constant", float(number)))
        case ast.Name(id=name):
            steps.append(("constant", _CONSTANTS[name]) if name in _CONSTANTS else ("load", name))
        case ast.Attribute(value=ast.Name(id=block), attr=output):
            steps.append(("load", f"{block}.{output}"))
        case ast.UnaryOp(op=op, operand=operand):
            _emit(operand, steps, level)
            if not isinstance(op, ast.UAdd):
                steps.append(_operator(op))
        case ast.BinOp():
            # To the parser a long sum leans deep to the left, but to the user it is one level.
            chain = []
            while isinstance(node, ast.BinOp):
                chain.append(node)
                node = node.left
            _emit(node, steps, level)
            for link in reversed(chain):
                _emit(link.right, steps, level)
                steps.append(_operator(link.op))
        case ast.BoolOp(op=op, values=values):
            _emit_joined(values, _operator(op), steps, level)
        case ast.Compare(left=left, ops=ops, comparators=others):
            for i, (comparison, pair) in enumerate(zip(ops, pairwise([left, *others]), strict=True)):
                _emit_joined(list(pair), _operator(comparison), steps, level)
                steps += [("and", None)] * (i > 0)
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            for part in (test, body, otherwise):
                _emit(part, steps, level)
            steps.append(("if", None))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            _emit_call(name, arguments, steps, level)
        case _:
            raise SyntaxError


def _emit_joined(nodes: list[ast.expr], joint: Step, steps: list[Step], level: int) -> None:
    for i, node in enumerate(nodes):
        _emit(node, steps, level)
        steps += [joint] * (i > 0)


def _emit_call(name: str, arguments: list[ast.expr], steps: list[Step], level: int) -> None:
    if name not in _ARGUMENTS:
        raise ValueError(f"{show(name)} is not a function. {suggestion(name, _ARGUMENTS)}")
    wanted, or_more = _ARGUMENTS[name], name in ("min", "max")
    if len(arguments) < wanted or (len(arguments) > wanted and not or_more):
        count = "one argument" if wanted == 1 else f"{wanted}{' or more' * or_more} arguments"
        raise ValueError(f"{name} takes {count}, found {len(arguments)}.")
    if or_more:
        _emit_joined(arguments, (name, None), steps, level)
    elif name == "clip":
        _emit_joined(arguments[:2], ("max", None), steps, level)
        _emit(arguments[2], steps, level)
        steps.append(("min", None))
    else:
        _emit(arguments[0], steps, level)
        steps.append((name, None))
