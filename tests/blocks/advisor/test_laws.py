import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

from offnominal.engine import Engine
from offnominal.errors import ConfigError
from tests.blocks.designs import designed
from tests.rig import configure, replayed

pytestmark = pytest.mark.xdist_group("advisor")

TAGS = ["u", "v", "a_read", "b_read", "d"]
LAG = {"a": "(u - a)/20"}
A_TO_1 = "{a: {value: 1, tolerance: 0.01}}"
U, UV = "{u: {bounds: [-50, 50]}}", "{u: {bounds: [-50, 50]}, v: {bounds: [-50, 50]}}"


def advisor(folder, rates, law="steady_state", targets=A_TO_1, moves=U, more=""):
    """On a filter whose states are what `<state>_read` says."""
    states = {name: {"initial": 0.5, "sigma": 1, "drift": 100, "rate": rate} for name, rate in rates.items()}
    sensors = {f"{name}_read": {"equals": name, "sigma": 1e-3} for name in rates}
    return configure(
        folder,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {dict.fromkeys(TAGS, {})}
        blocks:
          m: {{type: ekf, states: {states}, measurements: {sensors}}}
          s:
            type: advisor
            model: m
            law: {law}
            targets: {targets}
            moves: {moves}
            {more}
        """,
    )


def advised(config, rows=1, **given):
    signals, events = replayed(config, {tag: np.broadcast_to(given.get(tag, 0.0), rows) for tag in TAGS})
    return {name[2:]: column for name, column in signals.items() if name[:2] == "s."}, events


def test_linearising_is_the_thesis_formula(tmp_path):
    rates = {"a": "(u*(1 + b) + v - a*b)/10", "b": "(v - b)/10"}
    targets = "{p: {of: a*b, value: 2, tolerance: 0.1}, b: {value: 1, tolerance: 0.1, response: 20 s}}"
    out, _ = advised(
        advisor(tmp_path, rates, "linearising", targets, UV, "response: 5 s"), a_read=3, b_read=2
    )
    gradient, f, g = np.array([[2, 3], [0, 1]]), np.array([-0.6, -0.2]), np.array([[0.3, 0.1], [0, 0.1]])
    expected = np.linalg.solve(gradient @ g, np.array([(2 - 6) / 5, (1 - 2) / 20]) - gradient @ f)
    assert_allclose([out["u"][0], out["v"][0]], expected, rtol=1e-5)
    assert_allclose([out["u_steady"][0], out["v_steady"][0]], [0.5, 1], rtol=1e-5)


def test_a_target_behind_two_lags_is_linearised_twice(tmp_path):
    config = advisor(tmp_path, {"a": "b - a", "b": "u - b"}, "linearising", more="response: 4 s")
    out, _ = advised(config, a_read=0.2, b_read=0.3)
    rate, acceleration = 0.1, out["u"][0] - 0.3 - 0.1
    assert 16 * acceleration + 8 * rate + (0.2 - 1) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("read", "gain"), [(0.5, 0.7), (1.2, 1.3), (1.015, 1.15)])
def test_robust_switching_takes_the_worst_gain_and_blends_in_the_boundary_layer(tmp_path, read, gain):
    moves = "{u: {bounds: [0, 50], uncertainty: 0.3}}"
    plain, robust = (
        advised(advisor(tmp_path, {"a": "(u - a)/5"}, law, moves=moves), a_read=read)[0]["u"][0]
        for law in ("switching", "robust_switching")
    )
    assert plain == pytest.approx(read + 5 * (1 - read) / 10)
    assert robust == pytest.approx(plain / gain, rel=1e-4)


def test_poles_land_where_they_are_asked_for(tmp_path):
    config = advisor(tmp_path, {"a": "b/10", "b": "(u + a)/10"}, "poles", more="poles: [-0.1, -0.3]")
    tables, _ = designed(config, "s")
    assert [row[0] for row in tables["Its eigenvalues"]] == ["0.1", "-0.1"]
    assert_allclose(
        [float(row[0]) for row in tables["Under the law poles, away from bounds"]], [-0.1, -0.3], 1e-4
    )


KALMAN = """
scans: {main: {poll: 1 s}}
tags: {u: {}, y: {}}
blocks:
  m: {type: kalman, inputs: [u], measurements: [y], states: [a, offset], x0: [0, 0], MODEL, Q: [1, 1], R: 1}
  s:
    type: advisor
    model: m
    law: LAW
    effort: 10
    targets: {y: {value: 3, tolerance: 0.5}}
    moves: {u: {bounds: [-100, 100]}}
"""


def test_lqg_on_a_kalman_block_is_the_riccati_gain_about_a_target_free_of_offset(tmp_path):
    model = "A: [[0.9, 0], [0, 1]], B: [[0.2], [0]], C: [[1, 1]]"
    config = configure(tmp_path, KALMAN.replace("MODEL", model).replace("LAW", "lqg"))
    signals, _ = replayed(config, {"u": np.ones(30), "y": np.linspace(0, 4, 30)})
    r = (10 / 200) ** 2
    P = solve_discrete_are(0.9, 0.2, 1 / 0.5**2, r).item()
    goal = 3 - signals["m.offset"]
    expected = goal / 2 - 0.2 * P * 0.9 / (r + 0.04 * P) * (signals["m.a"] - goal)
    assert_allclose(signals["s.u"], expected, atol=1e-4)


def test_a_law_that_would_be_unstable_is_refused(tmp_path):
    inverse_response = "numerator: [-2, 1], denominator: [10, 1]"
    text = KALMAN.replace("MODEL", inverse_response)
    with pytest.raises(ConfigError, match="linearising makes the plant unstable"):
        Engine(configure(tmp_path, text.replace("LAW", "linearising")), {})
    tables, _ = designed(configure(tmp_path, text.replace("LAW", "lqg")), "s")
    assert float(tables["Under the law lqg, away from bounds"][0][0]) < 0


def test_bounded_moves_are_the_least_squares_answer_and_not_a_clipped_one(tmp_path):
    targets = "{a: {value: d, tolerance: 0.1}, b: {value: 1 - d, tolerance: 0.3}}"
    moves = "{u: {bounds: [-1, 1]}, v: {bounds: [0, 2]}}"
    config = advisor(tmp_path, {"a": "u + 2*v - a", "b": "3*u - v - b"}, targets=targets, moves=moves)
    wanted = np.random.default_rng(0).uniform(-6, 8, 60)
    out, _ = advised(config, 60, d=wanted)
    G, weights = np.array([[1, 2], [3, -1]]), np.array([10, 10 / 3])
    for i, d in enumerate(wanted):
        best = lsq_linear(G * weights[:, None], [d, 1 - d] * weights, ([-1, 0], [1, 2]), "bvls").x
        assert_allclose([out["u"][i], out["v"][i]], best, atol=1e-5)
        assert_allclose([out["a_shortfall"][i], out["b_shortfall"][i]], G @ best - [d, 1 - d], atol=1e-4)
    assert 0 < out["reachable"].sum() < 60


@pytest.mark.parametrize(
    "law", ["steady_state", "linearising", "switching", "robust_switching", "poles", "lqg"]
)
def test_every_law_keeps_its_bounds_and_names_the_one_in_the_way(tmp_path, law):
    moves = "{u: {bounds: [0, d], uncertainty: 0.1}}"
    config = advisor(tmp_path, LAG, law, moves=moves, more="nominal: {d: 2}")
    high = np.repeat([2, 0.6, 2], 30)
    out, events = advised(config, 90, d=high, a_read=np.random.default_rng(0).normal(1, 3, 90))
    assert ((out["u"] >= 0) & (out["u"] <= high)).all()
    assert (out["reachable"] == (high == 2)).all() and (out["u_limit"] == (high != 2)).all()
    told = "The targets cannot be reached: a would settle 0.4 too low, because u is at its high bound of 0.6."
    assert [event.detail for event in events] == [told, ""]


def test_a_target_that_flickers_in_and_out_of_reach_makes_no_events(tmp_path):
    out, events = advised(advisor(tmp_path, LAG, moves="{u: {bounds: [0, d]}}"), 60, d=np.tile([2, 0.6], 30))
    assert out["reachable"].sum() == 30 and not events


def test_beyond_the_peak_of_a_yield_it_advises_the_peak(tmp_path):
    out, _ = advised(advisor(tmp_path, {"a": "u*exp(-u) - a"}, moves="{u: {bounds: [0, 5]}}"), 3, u=0.2)
    assert_allclose(out["u"], 1, atol=1e-3)
    assert_allclose(out["a_shortfall"], np.exp(-1) - 1, atol=1e-4)


def test_a_tank_that_must_overflow_has_its_pump_at_the_bound(tmp_path):
    config = advisor(tmp_path, {"a": "(d - u)/50"}, "linearising", moves="{u: {bounds: [0, 2]}}")
    out, events = advised(config, 12, d=3, a_read=1)
    assert (out["u"] == 2).all() and not out["reachable"].any()
    assert "no steady state was found within the bounds, because u is at its high bound" in events[0].detail


def test_a_totaliser_does_not_have_to_settle(tmp_path):
    out, _ = advised(advisor(tmp_path, LAG | {"b": "u"}), b_read=40)
    assert out["u"][0] == pytest.approx(1) and out["reachable"][0]


def test_spare_moves_go_where_they_are_preferred_or_stay(tmp_path):
    rates = {"a": "u + v - a"}
    out, _ = advised(advisor(tmp_path, rates, moves=UV), u=3, v=-2)
    assert_allclose([out["u"], out["v"]], [[3], [-2]], atol=1e-3)
    out, _ = advised(advisor(tmp_path, rates, moves=UV.replace("]}}", "], prefer: 4}}")), u=3, v=-2)
    assert_allclose([out["u"], out["v"]], [[-3], [4]], atol=5e-3)


BOTH = "{a: {value: 1, tolerance: 0.01}, b: {value: 1, tolerance: 0.01}}"


@pytest.mark.parametrize(
    ("rates", "targets", "moves", "why"),
    [
        ({"a": "u + v - a", "b": "u + (1 + d)*v - b"}, BOTH, UV, "ill-conditioned"),
        ({"a": "d*u - a"}, A_TO_1, U, "ill-conditioned"),
        (LAG, "{p: {of: a/d, value: 1, tolerance: 0.01}}", U, "divides by zero"),
        (LAG, A_TO_1, "{u: {bounds: [0.5, 2*d]}}", "low bound is above"),
    ],
)
@pytest.mark.parametrize("law", ["steady_state", "linearising"])
def test_a_problem_without_a_sound_answer_is_unknown_and_told_once(tmp_path, law, rates, targets, moves, why):
    out, events = advised(advisor(tmp_path, rates, law, targets, moves), 90, d=np.repeat([1, 0, 1], 30))
    assert np.isnan(out["u"][30:60]).all() and np.isfinite(out["u"][np.r_[:30, 70:90]]).all()
    assert [event.state for event in events] == ["unknown", "normal"] and why in events[0].detail


@pytest.mark.parametrize(
    ("rates", "keys", "message"),
    [
        (LAG, {"moves": "{v: {bounds: [0, 1]}}"}, "moves.v: is not an input of m. Use u"),
        (LAG, {"moves": "{u: {bounds: [1, -1]}}"}, "low below high"),
        (LAG, {"targets": "{aa: {value: 1, tolerance: 1}}"}, '"aa" is not part of m. Did you mean "a"'),
        (LAG, {"targets": "{a: {value: e, tolerance: 1}}"}, '"e" is not a signal'),
        (LAG | {"b": "v"}, {"moves": UV}, "moves.v: acts on none of the targets"),
        ({"a": "b - a", "b": "u - b"}, {"law": "switching"}, "a has none"),
        ({"a": "u + b - a", "b": "u - b"}, {"law": "switching"}, "needs 2 moves"),
        (LAG, {"law": "robust_switching"}, "needs the `uncertainty`"),
        ({"a": "d*u - a"}, {"law": "lqg"}, "needs the usual value of d"),
        ({"a": "d*u - a"}, {"law": "lqg", "more": "nominal: {d: 0}"}, "needs an operating point.*ill-cond"),
        (LAG, {"law": "poles", "more": "poles: [-1, -2]"}, "poles: expected 1"),
        (LAG, {"more": "response: 100 ms"}, "at least one sample"),
        (LAG, {"more": "nominal: {e: 1}"}, "not a signal that it reads"),
        ({"a": "u +"}, {}, r"^[^\n]*is not a formula[^\n]*$"),
    ],
)
def test_mistakes_are_named(tmp_path, rates, keys, message):
    with pytest.raises(ConfigError, match=message):
        Engine(advisor(tmp_path, rates, **keys), {})


def test_the_model_must_be_a_filter(tmp_path):
    with pytest.raises(ConfigError, match=r'"s" is not a responses, ekf or kalman block. Use m'):
        configure(
            tmp_path,
            KALMAN.replace("MODEL", "C: [[1, 1]], D: 1").replace("LAW", "lqg").replace("l: m", "l: s"),
        )
