"""A stack machine for formulas. It has no jumps or calls, so a configuration can never run code."""

import math

from offnominal_kernels import Floats, Ints, kernel, step

# fmt: off
(
    LOAD, CONSTANT, STORE,
    NEG, NOT, KNOWN, ABS, SQRT, EXP, LOG, LOG10, SIN, COS, TAN, TANH, FLOOR, CEIL, ROUND, SIGN,
    ADD, SUB, MUL, DIV, MOD, POW, MIN, MAX, LT, LE, GT, GE, EQ, NE, AND, OR,
    IF,
) = range(36)
# fmt: on
OPERATION, ARGUMENT = range(2)
"""The columns of `code`. The argument is a column for LOAD and STORE, and a place in memory for CONSTANT."""


@step
def _truth(holds: bool) -> float:
    return 1.0 if holds else 0.0


@step
def _sign(a: float) -> float:
    if a == 0:
        return 0.0
    return math.copysign(1.0, a)


@kernel
def _unary(op: int, a: float) -> float:
    if op == KNOWN:
        return _truth(not math.isnan(a))
    if math.isnan(a):
        return a
    if op == NEG:
        return -a
    if op == NOT:
        return _truth(a == 0)
    if op == ABS:
        return abs(a)
    if op == SQRT:
        return math.sqrt(a)
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == LOG10:
        return math.log10(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == TANH:
        return math.tanh(a)
    if op == FLOOR:
        return a // 1.0
    if op == CEIL:
        return -(-a // 1.0)
    if op == ROUND:
        return math.copysign((abs(a) + 0.5) // 1.0, a)
    return _sign(a)


@step
def _compare(op: int, a: float, b: float) -> bool:
    if op == LT:
        return a < b
    if op == LE:
        return a <= b
    if op == GT:
        return a > b
    if op == GE:
        return a >= b
    if op == EQ:
        return a == b
    return a != b


@step
def _combine(op: int, a: float, b: float) -> float:
    # One known side can settle `and` and `or` (Kleene's logic). Everything else needs both.
    if op == AND and (a == 0 or b == 0):
        return 0.0
    if op == OR and (abs(a) > 0 or abs(b) > 0):
        return 1.0
    if math.isnan(a) or math.isnan(b):
        return math.nan
    if op == ADD:
        return a + b
    if op == SUB:
        return a - b
    if op == MUL:
        return a * b
    if op == DIV:
        return a / b
    if op == MOD:
        return a % b
    if op == POW:
        return math.pow(a, b)
    if op == MIN:
        return min(a, b)
    if op == MAX:
        return max(a, b)
    if op == AND:
        return 1.0
    if op == OR:
        return 0.0
    return _truth(_compare(op, a, b))


@kernel
def _binary(op: int, a: float, b: float) -> float:
    """For the tape, whose loop has its own arithmetic and stays small with the rest behind a call."""
    return _combine(op, a, b)


@step
def _choose(test: float, if_true: float, if_false: float) -> float:
    if math.isnan(test):
        return math.nan
    return if_true if test != 0 else if_false


@kernel
def evaluate(code: Ints, memory: Floats, source: Floats, target: Floats) -> None:
    """Run `code` (steps × [operation, argument]) on each row of `source`, storing into that row of `target`.

    `memory` holds the constants, and the stack grows down from its end. An operation takes its operands off
    the stack, the last one from the top, and leaves its result in place of the first.
    """
    for row in range(source.shape[0]):
        top = memory.shape[0]
        for line in range(code.shape[0]):
            op = code[line, OPERATION]
            argument = code[line, ARGUMENT]
            if op == STORE:
                target[row, argument] = memory[top]
                top += 1
                continue
            if op == LOAD:
                top -= 1
                value = source[row, argument]
            elif op == CONSTANT:
                top -= 1
                value = memory[argument]
            elif op < ADD:
                value = _unary(op, float(memory[top]))
            elif op < IF:
                top += 1
                value = _combine(op, float(memory[top]), float(memory[top - 1]))
            else:
                top += 2
                value = _choose(float(memory[top]), float(memory[top - 1]), float(memory[top - 2]))
            memory[top] = value if math.isfinite(value) else math.nan
