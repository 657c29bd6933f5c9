"""Text to postfix steps. Python's parser finds the structure, and anything not listed here is refused."""

import ast
import math
import re
import warnings
from functools import lru_cache
from itertools import accumulate, pairwise

from offnominal.errors import suggestion
from offnominal.formula.postfix import FUNCTIONS, LOOK_BACKS, Formula, Step
from offnominal.settings.base import show
from offnominal.settings.units import parse_duration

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
_USAGE = {
    "delta": "delta(x)",
    "rate": "rate(x) per second, or rate(x, 1 min) per minute",
    "delay": "delay(x, 30 s)",
    "mean": "mean(x, 5 min)",
    "held": "held(x > 5), or held(x > 5, 10 s) to pause through unknown gaps up to that long",
}
_USUAL_SECONDS = {"delta": 0.0, "rate": 1.0, "held": 0.0}
_QUOTED_OR_DURATION = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])[0-9.]+(?:[eE][-+]?[0-9]+)? ?[A-Za-z]+\b""")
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
    # With its durations in quotes, the text is one that Python's parser takes.
    quoted = _QUOTED_OR_DURATION.sub(_in_quotes, text)
    steps: list[Step] = []
    try:
        if "#" in text or "\0" in text or not text.isprintable():
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            _emit(ast.parse(quoted, mode="eval").body, steps, 0)
    except SyntaxError:
        raise ValueError(f"{show(text)} is not a formula. {_advice(text)}") from None
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    return Formula(quoted, tuple(steps))


def _in_quotes(match: re.Match[str]) -> str:
    try:
        parse_duration(match[0])
    except ValueError:
        return match[0]
    return f"'{match[0]}'"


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
                _emit_joined(_with_seconds(*pair), _operator(comparison), steps, level)
                if i > 0:
                    steps.append(("and", None))
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            for part in (test, body, otherwise):
                _emit(part, steps, level)
            steps.append(("if", None))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in LOOK_BACKS:
            _emit_look_back(name, arguments, steps, level)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            _emit_call(name, arguments, steps, level)
        case _:
            raise SyntaxError


def _emit_joined(nodes: list[ast.expr], joint: Step, steps: list[Step], level: int) -> None:
    for i, node in enumerate(nodes):
        _emit(node, steps, level)
        if i > 0:
            steps.append(joint)


def _duration(node: ast.expr) -> float | None:
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return parse_duration(node.value)
    return None


def _with_seconds(left: ast.expr, right: ast.expr) -> list[ast.expr]:
    """Only `held` is compared with a duration. Elsewhere `2 h` is more likely a product without its sign."""
    match left, right:
        case ast.Call(func=ast.Name(id="held")), _ if (seconds := _duration(right)) is not None:
            return [left, ast.Constant(seconds)]
        case _, ast.Call(func=ast.Name(id="held")) if (seconds := _duration(left)) is not None:
            return [ast.Constant(seconds), right]
    return [left, right]


def _emit_look_back(name: str, arguments: list[ast.expr], steps: list[Step], level: int) -> None:
    seconds = None
    if len(arguments) == 1:
        seconds = _USUAL_SECONDS.get(name)
    elif len(arguments) == 2 and name != "delta":
        seconds = _duration(arguments[1]) or None
    if seconds is None:
        unit = "" if name == "delta" else " A time is above zero and has its unit."
        raise ValueError(f"{name} is written as {_USAGE[name]}.{unit}")
    first = len(steps)
    _emit(arguments[0], steps, level)
    if not any(op == "load" for op, _ in steps[first:]):
        raise ValueError(f"{name} needs a signal to look back at.")
    steps.append((name, seconds))


def _emit_call(name: str, arguments: list[ast.expr], steps: list[Step], level: int) -> None:
    if name not in _ARGUMENTS:
        raise ValueError(f"{show(name)} is not a function. {suggestion(name, [*_ARGUMENTS, *LOOK_BACKS])}")
    wanted, or_more = _ARGUMENTS[name], name in ("min", "max")
    if len(arguments) < wanted or (len(arguments) > wanted and not or_more):
        count = "one argument" if wanted == 1 else f"{wanted} arguments"
        if or_more:
            count = f"{wanted} or more arguments"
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
