"""The reactor of the manual, which is unstable by itself."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from benchmarks import ROOT
from benchmarks.mixer import closed_loop
from tests.blocks.designs import designed
from tests.offline.test_trial import REACTOR
from tests.rig import configure

pytestmark = pytest.mark.xdist_group("advisor")


class Reactor:
    """An exothermic stirred reactor whose catalyst is a fifth weaker than the model first assumes."""

    period, columns = 3.0, ("temperature", "jacket", "feed_temperature", "true_concentration")

    def __init__(self, lag):
        """The jacket's, in minutes."""
        self.rng, self.x, self.jacket, self.lag = np.random.default_rng(0), [0.85, 325.0, 300.0], 300.0, lag

    def rates(self, _, x):
        reaction = 0.8 * 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        wall, change = (x[2], (self.jacket - x[2]) / self.lag) if self.lag else (self.jacket, 0)
        return 1 - x[0] - reaction, 350 - x[1] + 209 * reaction + 2.09 * (wall - x[1]), change

    def advance(self, rows, hints):
        self.jacket = hints.get("jacket_hint", self.jacket)
        self.x = solve_ivp(self.rates, (0, self.period / 60), self.x, rtol=1e-7).y[:, -1]
        return np.array([[self.x[1] + self.rng.normal(0, 0.1), self.jacket, 350, self.x[0]]])


def held(config, plant):
    run, events = closed_loop(config, plant, 0.5)
    assert_allclose(run["true_concentration"][400:], 0.5, atol=0.01)
    assert not [event for event in events if event.kind == "block"]
    assert designed(config, "reactor")[0]["Its eigenvalues"][0][1] == "unstable"
    return run


@pytest.mark.parametrize("law", ["linearising", "poles", "lqg"])
def test_it_is_held_at_an_unstable_point_from_yaml_alone(tmp_path, law):
    run = held(configure(tmp_path, REACTOR.replace("linearising", law)), Reactor(lag=0))
    assert run["reactor.activity"][-1] == pytest.approx(0.8, abs=0.02)


def test_as_the_manual_has_it_it_survives_its_jackets_lag(tmp_path):
    pages = [next(ROOT.glob(f"docs/**/{name}.md")).read_text(encoding="utf-8") for name in ("ekf", "advisor")]
    examples = [re.findall(r"```yaml\n(.*?)```", page, re.S) for page in pages]
    model, advice = (next(text for text in texts if "reactor" in text) for texts in examples)
    run = held(configure(tmp_path, model + advice.removeprefix("blocks:\n")), Reactor(lag=0.1))
    assert run["temperature"].max() < 355
    assert run["reactor.activity"][-1] == pytest.approx(0.8, abs=2 * run["reactor.activity_sigma"][-1])
