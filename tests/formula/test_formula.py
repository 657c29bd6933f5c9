import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from offnominal.formula import parse
from offnominal.formula.program import Program

NAN = math.nan


def value_of(text, **signals):
    program = Program([parse(text)], {name.replace("__", "."): i for i, name in enumerate(signals)})
    return program(np.array([list(signals.values())], dtype=float))[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("100 * a / 8 - -b", 34.5),
        ("-a ** 2", -9),
        ("2 ** -1 + 7 % a", 1.5),
        ("b < 0 < a <= 3", 1),
        ("a > 1 and not b > 0 or false", 1),
        ("a if b > 0 else b", -3),
        ("min(a, b, 0) + max(a, 10) + clip(a, 0, 1)", 8),
        ("round(2.5) + round(-0.4) + floor(-0.5) + ceil(0.1) + sign(b)", 2),
        ("log10(1e3) + log(exp(2)) + sqrt(abs(b) * a)", 8),
        ("sin(pi / 2) + cos(0) + tan(0) + tanh(0)", 2),
        ("a\n  + 1", 4),
    ],
)
def test_arithmetic_and_logic(text, expected):
    assert value_of(text, a=3, b=-3) == pytest.approx(expected)


def test_block_outputs_are_signals():
    assert value_of("bowl.offset / 2", bowl__offset=9) == 4.5


@pytest.mark.parametrize(
    "text",
    [
        *("1 / 0", "1 / (1 / 0)", "5 % 0", "sqrt(-1)", "log(0)", "(-8) ** 0.5", "exp(1000) > 1", "10 ** 400"),
        *("u > 1", "u == u", "u != 1", "not u", "0 * u", "u ** 0", "1 ** u", "min(u, 1)", "max(1, u)"),
        *("clip(u, 0, 1)", "sign(u)", "1 if u else 1", "u and true", "u or false"),
    ],
)
def test_unknown_spreads_and_errors_are_unknown(text):
    assert math.isnan(value_of(text, u=NAN))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("u and false", 0), ("true or u", 1), ("2 if true else u", 2), ("u if known(u) else 5", 5)],
)
def test_what_is_settled_without_the_unknown_part_is_known(text, expected):
    assert value_of(text, u=NAN) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "not a function"),
        ("a.b.c", "not a formula"),
        ("a[0]", "not a formula"),
        ("(lambda: 1)()", "not a formula"),
        ("'text'", "not a formula"),
        ("1j", "not a formula"),
        ("(a := 1)", "not a formula"),
        ("a # b", "not a formula"),
        ("a ^ 2", "a**b"),
        ("a = 2", "Compare with =="),
        ("a && b", "and, or, not"),
        ("max(a", "needs quotes"),
        ("sqr(a)", 'Did you mean "sqrt"'),
        ("abs(a, b)", "takes one argument, found 2"),
        ("1e999", "too large"),
        ("a" + " + a" * 1000, "4,000 characters"),
        ("(" * 51 + "a" + ")" * 51, "50 levels"),
        ("-" * 3999 + "a", "50 levels"),
        ("(0 < " * 40 + "a" + " < 1)" * 40, "50 levels"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, words):
    with pytest.raises(ValueError) as error:
        parse(text)
    assert words in str(error.value)


def test_the_stated_limits_are_reachable():
    assert value_of("a" + "+a" * 1999, a=1) == 2000
    assert value_of("abs(" * 50 + "a" + ")" * 50, a=-2) == 2


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5", "0.0"]),
    lambda inner: st.one_of(
        st.builds(
            "({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "%", "<", ">=", "=="]), inner
        ),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
        st.builds("{}({})".format, st.sampled_from(["-", "abs"]), inner),
    ),
    max_leaves=12,
)


@settings(max_examples=200)
@given(ARITHMETIC, st.floats(-100, 100, width=16), st.floats(-100, 100, width=16))
def test_it_agrees_with_python(text, a, b):
    try:
        expected = float(eval(text, {"a": a, "b": b}))
    except ZeroDivisionError:
        expected = NAN
    assert value_of(text, a=a, b=b) == pytest.approx(expected, nan_ok=True)


PIECES = [
    *"ab.()+-*/%,<>=!019e _'[]\\\n\0é",
    " and ",
    " if ",
    " else ",
    "not ",
    "min",
    "**",
    "lambda",
    "\ud800",
]


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=12).map("".join)))
def test_any_text_gives_a_formula_or_a_clear_error(text):
    try:
        formula = parse(text)
    except ValueError as error:
        assert type(error) is ValueError and str(error).endswith(".")
    else:
        program = Program([formula], dict.fromkeys(formula.names, 0))
        assert not np.isinf(program(np.ones((1, 1))))
