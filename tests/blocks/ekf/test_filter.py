import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from benchmarks.ekf import DRIFT, DT, TANK, TankFilter, tank_data
from offnominal.blocks.linear import sampled_noise
from offnominal.engine import Engine
from offnominal.errors import ConfigError
from offnominal.simulation.plants import example
from tests.blocks.designs import designed
from tests.rig import configure, replayed

pytestmark = pytest.mark.xdist_group("ekf")


def model(folder, states, measurements="{z: {equals: x, sigma: 0.1}}", more=""):
    return configure(
        folder,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{u: {{}}, z: {{}}, w: {{}}}}
        blocks:
          other: {{type: formula, value: 2*z}}
          f:
            type: ekf
            states: {states}
            measurements: {measurements}
            {more}
        """,
    )


def run(config, rows=100, **given):
    return replayed(config, {tag: np.broadcast_to(given.get(tag, 1.0), rows) for tag in "uzw"})


def with_values(start, end, value, rows=100, base=1.0):
    column = np.full(rows, base)
    column[start:end] = value
    return column


class ExactTankFilter(TankFilter):
    """Integrates the state and the Riccati equation with SciPy."""

    def predict(self, u):
        def both(_, s):
            A, P = self.slopes(s[:3], u), s[3:].reshape(3, 3)
            return [*self.rates(s[:3], u), *(A @ P + P @ A.T + np.diag(DRIFT**2)).ravel()]

        end = solve_ivp(both, (0, DT), [*self.x, *self.P.ravel()], rtol=1e-10, atol=1e-13).y[:, -1]
        self.x, self.P = end[:3], end[3:].reshape(3, 3)


def test_it_agrees_with_filterpy_and_scipy_on_the_mixer(tmp_path):
    data = tank_data(300)
    signals, events = replayed(configure(tmp_path, TANK), data)
    expected = ExactTankFilter().run(data)
    for i, name in enumerate(["ore", "powder", "water"]):
        assert (np.abs(signals[f"tank.{name}"] - expected[:, i]) < 2e-3 * expected[:, 3 + i]).all()
        assert_allclose(signals[f"tank.{name}_sigma"], expected[:, 3 + i], rtol=1e-3)
    assert_allclose(signals["tank.mass"], expected[:, :3].sum(axis=1), atol=1e-4)
    assert (signals["tank.mass_sigma"] < 0.02).all()
    assert signals["tank.weight_innovation"][0] == pytest.approx(data["weight"][0] - 25)
    assert not events


@pytest.mark.parametrize("speed", [0.3, 40, 1500])
def test_a_linear_model_matches_the_exact_kalman_filter_however_stiff(tmp_path, speed):
    config = configure(
        tmp_path,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{u: {{}}, z: {{}}}}
        blocks:
          f:
            type: ekf
            states:
              a: {{initial: 0, sigma: 1, drift: 0.5, rate: {speed}*(u - a)}}
              b: {{initial: 0, sigma: 1, drift: 0.1, rate: a - 0.2*b}}
            measurements: {{z: {{equals: b + 0.5*u, sigma: 2}}}}
        """,
    )
    rng = np.random.default_rng(1)
    data = {"u": rng.normal(size=40), "z": rng.normal(size=40)}
    signals, _ = replayed(config, data)

    rates = np.array([[-speed, 0, speed], [1, -0.2, 0], [0, 0, 0]])
    step, Q = expm(rates)[:2], sampled_noise(rates[:2, :2], np.diag([0.25, 0.01]), 1)
    x, P = np.zeros(2), np.eye(2)
    for i, (u, z) in enumerate(zip(data["u"], data["z"], strict=True)):
        e, s = z - x[1] - 0.5 * u, P[1, 1] + 4
        x, P = x + P[1] * e / s, P - np.outer(P[1], P[1]) / s
        assert_allclose(
            [signals["f.a"][i], signals["f.b"][i], signals["f.nis"][i]], [*x, e * e / s], atol=3e-3
        )
        assert_allclose([signals["f.a_sigma"][i], signals["f.b_sigma"][i]], np.sqrt(np.diag(P)), rtol=3e-3)
        x, P = step @ [*x, u], step[:, :2] @ P @ step[:, :2].T + Q


def test_a_trailing_input_acts_on_the_interval_before_its_sample(tmp_path):
    states, u = "{x: {initial: 0, sigma: 0, rate: u}}", [1, 2, 4, 8]
    assert_allclose(run(model(tmp_path, states), 4, u=u)[0]["f.x"], [0, 1, 3, 7])
    assert_allclose(run(model(tmp_path, states, more="trailing: [u]"), 4, u=u, z=5)[0]["f.x"], [0, 2, 6, 14])


def test_bounds_and_starts_may_be_formulas(tmp_path):
    config = model(tmp_path, "{x: {initial: w, sigma: 0, rate: 1, bounds: [null, 2*u]}}")
    signals, events = run(config, 6, w=[np.nan, 3, 9, 9, 9, 9], u=[3, 3, 3, 3, 3, 2], z=4)
    assert_allclose(signals["f.x"], [np.nan, 3, 4, 5, 6, 4])
    assert not events


def test_a_tank_may_drain_until_it_is_empty(tmp_path):
    config = model(tmp_path, "{x: {initial: 4, sigma: 0.1, drift: 0.01, rate: -0.1*sqrt(x), bounds: [0, 9]}}")
    level = np.maximum(2 - 0.05 * np.arange(300), 0) ** 2
    signals, events = run(config, 300, z=level + np.random.default_rng(0).normal(0, 0.1, 300))
    assert_allclose(signals["f.x"], level, atol=0.1)
    assert not events


def test_it_predicts_through_a_short_gap_and_is_unknown_in_a_long_one(tmp_path):
    config = model(tmp_path, "{x: {initial: 1, sigma: 1, drift: 0.1, rate: u - x}}", more="max_gap: 5 s")
    for tag in "uz":
        signals, events = run(config, **{tag: with_values(20, 40, np.nan)})
        unknown = np.flatnonzero(np.isnan(signals["f.x"]))
        assert unknown[0] in (25, 26) and unknown[-1] == 39 and not events


def test_a_lost_measurement_takes_only_what_it_bears_on_unless_it_is_optional(tmp_path):
    states = "{x: {initial: 1, sigma: 1}, y: {initial: 1, sigma: 1}}"
    for optional, x_known in (("false", False), ("true", True)):
        sensors = f"{{z: {{equals: x, sigma: 1}}, u: {{equals: x, sigma: 1, optional: {optional}}}"
        config = model(tmp_path, states, sensors + ", w: {equals: y, sigma: 1}}", "let: {a: 2*x, b: 2*y}")
        signals, _ = run(config, u=with_values(20, 100, np.nan))
        assert [np.isfinite(signals[f"f.{name}"][-1]) for name in "xayb"] == [x_known, x_known, True, True]


def test_parameters_outlast_an_outage(tmp_path):
    config = model(tmp_path, "{x: {initial: 1, sigma: 1, rate: k*u - x}, k: {initial: 1, sigma: 1}}")
    gap = with_values(50, 80, np.nan)
    assert run(config, u=gap, z=3 * gap)[0]["f.k"][80] == pytest.approx(3, abs=0.02)


def test_one_wild_value_is_left_out(tmp_path):
    signals, events = run(model(tmp_path, "{x: {initial: 1, sigma: 1}}"), z=with_values(50, 51, 1e6))
    assert_allclose(signals["f.x"], 1)
    assert signals["f.nis"][50] > 1e6 and not events


PLAIN, SOUND = "{z: {equals: x, sigma: 0.1}}", "initial: 1, sigma: 1, drift: 0.1"


@pytest.mark.parametrize(
    ("states", "measurements", "tag", "value", "why"),
    [
        (f"{{x: {{{SOUND}, rate: 1/u - x}}}}", PLAIN, "u", 0, "rate or drift of x divides by zero"),
        (f"{{x: {{{SOUND}}}}}", "{z: {equals: x*sqrt(u), sigma: 1}}", "u", -1, "formula for z divides"),
        (f"{{x: {{{SOUND}, rate: (u - 1)*x**2}}}}", PLAIN, "u", 5, "x diverges"),
        (f"{{x: {{{SOUND}}}, y: {{{SOUND}, rate: (u - 1)*y}}}}", PLAIN, "u", 5, "estimate of y diverged"),
        (f"{{x: {{{SOUND}, rate: u*(w - x)}}}}", PLAIN, "u", 1e5, "too fast"),
        ("{x: {initial: 1, sigma: 0}}", "{z: {equals: x, sigma: u}}", "u", 0, "turned singular"),
        (f"{{x: {{{SOUND}, bounds: [0, 2*u]}}}}", PLAIN, "u", -1, "bounds cross"),
        (f"{{x: {{{SOUND}}}}}", PLAIN, "z", 1e9, "diverged from z"),
    ],
)
def test_a_failing_model_is_unknown_says_why_once_and_restarts(
    tmp_path, states, measurements, tag, value, why
):
    column, w = with_values(30, 130, value, 200), 1 + 0.01 * np.sin(np.arange(200))
    signals, events = run(model(tmp_path, states, measurements), 200, w=w, **{tag: column})
    assert [(event.name, event.state) for event in events] == [("f", "unknown"), ("f", "normal")]
    assert why in events[0].detail
    outputs = np.array([column for name, column in signals.items() if name[:2] == "f." and name != "f.fault"])
    assert np.isnan(outputs[:, 40:130]).all() and (signals["f.fault"][40:130] > 0).all()
    assert np.isfinite(outputs[:, :30]).all() and np.isfinite(outputs[:, 150:]).all()
    assert_allclose(signals["f.x"][150:], 1, atol=0.05)
    assert_array_equal(signals["other"], 2 * signals["z"])


@pytest.mark.parametrize(
    ("states", "more", "message"),
    [
        ("{x: {initial: 1, sigma: 1, rate: uu}}", "", r'8: blocks.f.states.x.rate: "uu" is not a signal'),
        ("{x: {initial: 1, sigma: 1, rate: a}}", "let: {a: b, b: a + x}", "is defined by itself"),
        ("{x: {initial: 1, sigma: 1}}", "let: {x: 2}", "a state has this name"),
        ("{x: {initial: x, sigma: 1}}", "", "initial: may use numbers and signals, but no state"),
        ("{x: {initial: 1, sigma: -1}}", "", "sigma: expected at least 0"),
        ("{x: {initial: 3, sigma: 1, bounds: [0, 2]}}", "", "outside the bounds"),
        ("{x: {initial: 1, sigma: 1, bounds: [2, 0]}}", "", "low below high"),
        ("{x: {initial: 1, sigma: 1, rate: u}}", "trailing: [w]", '"w" is not an input'),
        ("{y: {initial: 1, sigma: 1}}", "", "uses no state"),
        ("{x: {initial: 1, sigma: 1}, nis: {initial: 1, sigma: 1}}", "", 'would be called "nis"'),
        ("{x: {initial: 1, sigma: 1, rate: \"__import__('os').getpid()\"}}", "", "is not a formula"),
    ],
)
def test_mistakes_are_named(tmp_path, states, more, message):
    with pytest.raises(ConfigError, match=message):
        model(tmp_path, states, more=more)


def test_design_finds_the_steady_state_or_asks_for_inputs(tmp_path):
    states = "{x: {initial: 1, sigma: 1, rate: u - sqrt(x)}, y: {initial: 1, sigma: 1, rate: x - y}}"
    assert "nominal: {u: …}" in designed(model(tmp_path, states), "f")[1]
    tables, text = designed(model(tmp_path, states, more="nominal: {u: 2}"), "f")
    assert tables["The operating point"][0] == ["x", "state", "4"]
    assert [row[0] for row in tables["Its eigenvalues"]] == ["-0.25", "-1"]
    assert "Observability: rank 1 of 2" in text and "miss y, whose error dies out" in text
    assert "Controllability: rank 2 of 2" in text


RESTART = """
import sys
from pathlib import Path
from numba.core import event
from offnominal.config import load
from offnominal.engine import Engine

with event.install_recorder("numba:compile") as compiled:
    Engine(load(Path(sys.argv[1])), {}).warm_up()
print(len(compiled.buffer), "sympy" in sys.modules)
"""


def test_a_restart_compiles_nothing_even_after_the_model_was_edited(tmp_path):
    text = example("mixer").read_text(encoding="utf-8")
    Engine(configure(tmp_path, text), {}).warm_up()
    edited = configure(tmp_path, text.replace("0.825*cake", "0.8*cake**1.01"))
    done = subprocess.run([sys.executable, "-c", RESTART, edited.path], capture_output=True, text=True)
    assert done.stdout.split() == ["0", "False"], done.stderr


def test_an_estimate_held_at_a_bound_against_its_measurement_is_reported_once(tmp_path):
    config = model(tmp_path, "{x: {initial: 1, sigma: 1, drift: 0.1, bounds: [0, 2]}}")
    z = with_values(20, 60, 4.0) + np.random.default_rng(0).normal(0, 0.1, 100)
    signals, events = run(config, z=z)
    assert (signals["f.fault"][25:60] == 801).all() and (signals["f.x"][25:60] == 2).all()
    assert not signals["f.fault"][:20].any() and not signals["f.fault"][75:].any()
    assert len(events) == 2 and "x is held at its bound of 2, against measurements" in events[0].detail


def test_noise_around_a_bound_is_not_reported(tmp_path):
    config = model(tmp_path, "{x: {initial: 1, sigma: 1, drift: 0.01, bounds: [0, 2], rate: -1}}")
    signals, events = run(config, 50_000, z=np.random.default_rng(0).normal(0, 0.1, 50_000))
    assert (signals["f.x"] == 0).mean() > 0.4 and not events


def test_design_gives_the_error_that_a_wrong_number_hides(tmp_path):
    states = "{x: {initial: 1, sigma: 1, drift: 0.001, rate: (GAIN*u + load - x)/5}, "
    states += "load: {initial: 0, sigma: 1, drift: 0.001, rate: -load/1e9}}"
    config = model(tmp_path, states.replace("GAIN", "2"), more="nominal: {u: 3}")
    tables, text = designed(config, "f")
    label, error, state, shift, _, shows = tables["If a number in the model is wrong"][0]
    assert (label, state, shows) == ("2 in the rate of x", "load", "no") and "nis would not show it" in text
    signals, _ = run(config, 1000, u=3.0, z=(2 + error) * 3)
    assert signals["f.load"][-1] == pytest.approx(shift, rel=0.02)
