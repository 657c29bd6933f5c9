"""Derived slopes against SymPy's, and values against the formula engine's."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

from offnominal.blocks.symbolic.graph import Graph, ancestry
from offnominal.blocks.symbolic.tape import slopes_at, values_at
from offnominal.formula import parse
from offnominal.formula.postfix import FUNCTIONS
from offnominal.formula.program import Program

pytestmark = pytest.mark.xdist_group("ekf")

SMOOTH = [
    "a*b - a/b + 3*a - (2 - b) + -a",
    "a**2 * b**0.5 + a**b + 2**a + b**-3 + (-a)**3",
    "exp(-3/a) * sqrt(a + b) * log(a*b) + log10(b)",
    "sin(a*b) / cos(b) + tan(a/4) - tanh(a - b)",
]
JUMPY = [
    "abs(a - b) * sign(a - 1) + min(a, b, 1.2) * max(a*a, b) + clip(a*b, 0.8, 1.5)",
    "a*a if a > b and not b >= 1.5 or a == b else sqrt(b - a + 2)",
    "(7*a) % b + floor(3*a)*b + ceil(b)*a + round(a)*b + known(a)*b + (a < b) + (a <= 1) + (a != b)",
]
POINTS = np.random.default_rng(0).uniform(0.5, 2, (12, 2))


def read(text):
    graph = Graph()
    return graph.read(parse(text), graph.leaf), [graph.leaf("a"), graph.leaf("b")]


def test_the_cases_use_every_function():
    assert all(f"{name}(" in " ".join(SMOOTH + JUMPY) for name in FUNCTIONS)


@pytest.mark.parametrize("text", SMOOTH)
def test_first_and_second_derivatives_match_sympy(text):
    term, variables = read(text)
    symbols = sympy.symbols("a b")
    exact = sympy.sympify(text, {"log10": lambda x: sympy.log(x, 10)})
    first = [exact, exact.diff(symbols[0])]
    oracle = sympy.lambdify(symbols, sympy.Matrix(first).jacobian(symbols))
    terms = [term, term.graph.jacobian([term], variables)[0]]
    for point in POINTS:
        assert_allclose(slopes_at(terms, variables, dict(zip(variables, point, strict=True))), oracle(*point))


@pytest.mark.parametrize("text", SMOOTH + JUMPY)
def test_values_and_slopes_match_the_formula_engine(text):
    term, variables = read(text)
    engine = Program([parse(text)], {"a": 0, "b": 1})
    for point in POINTS:
        at = dict(zip(variables, point, strict=True))
        assert_allclose(values_at([term], at), engine(point[None])[0])
        differences = (engine(point + 1e-7 * np.eye(2)) - engine(point - 1e-7 * np.eye(2))) / 2e-7
        assert_allclose(slopes_at([term], variables, at), differences.T, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "text", ["a/a", "1/(1/a)", "log(a)", "sqrt(a - 1)", "b + 1/0", "9**9**9", "b if 1/a else 2"]
)
def test_what_is_undefined_is_not_simplified_away(text):
    term, (a, b) = read(text)
    assert np.isnan(values_at([term], {a: 0, b: 1})).all()


def test_a_branch_that_is_not_taken_may_be_undefined():
    term, (a, b) = read("b/a if a > 0 else 3*b + sqrt(max(a, 0))")
    assert_allclose(slopes_at([term], [a, b], {a: 0, b: 1}), [[0, 3]])


def test_nested_names_do_not_blow_up():
    graph = Graph()
    term = x = graph.leaf("x")
    for _ in range(200):
        term = graph.apply("sin", term) * term + term
    assert len(ancestry(graph.jacobian([term], [x]))) < 2500
