"""Formulas that look back, through the engine and against plain definitions."""

import tracemalloc

import numpy as np
import pytest
from numba.core.runtime import rtsys
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.engine import Engine
from offnominal.errors import ConfigError
from offnominal.formula import parse
from offnominal.formula.program import Program
from offnominal.offline.samples import Selection, collect
from offnominal.offline.sources import open_for
from offnominal.service.remember.state import resume
from tests.connections.support import asynchronous
from tests.rig import configure, replayed, save_recording
from tests.service.remember.state.test_resume import Site
from tests.support import offnominal

NAN = np.nan


def plant(rest="", poll="0.5 s", **values):
    blocks = ", ".join(f'{name}: {{type: formula, value: "{value}"}}' for name, value in values.items())
    return f"scans: {{main: {{poll: {poll}}}}}\ntags: {{x: {{}}}}\nblocks: {{{blocks}}}\n{rest}"


def result(folder, value, x, **options):
    return replayed(configure(folder, plant(y=value, **options)), {"x": np.array(x)})[0]["y"]


def before(x, samples):
    return np.concatenate([np.full(samples, NAN), x[:-samples]])


def moving_mean(x, n):
    windows = [x[max(0, k + 1 - n) : k + 1] for k in range(len(x))]
    return np.array([np.nanmean(w) if 2 * np.isfinite(w).sum() > n else NAN for w in windows])


def time_held(x):
    """Half a second for each sample before this one since the last that was not above zero."""
    starts = np.maximum.accumulate(np.where(x > 0, -1, np.arange(len(x))))
    return np.where(np.isnan(x), NAN, 0.5 * np.maximum(np.arange(len(x)) - starts - 1, 0))


DEFINITIONS = {
    "delta(x)": lambda x: x - before(x, 1),
    "rate(x)": lambda x: 2 * (x - before(x, 1)),
    "rate(x, 1 min)": lambda x: 120 * (x - before(x, 1)),
    "delay(x, 3.4 s)": lambda x: before(x, 7),
    "delay(x, 500ms)": lambda x: before(x, 1),
    "mean(x, 0.5 s)": lambda x: x,
    "mean(x, '4 s')": lambda x: moving_mean(x, 8),
    "held(x > 0)": time_held,
    "x - mean(delay(2 * x, 1 s) + delta(x), 2.5 s)": lambda x: (
        x - moving_mean(before(2 * x, 2) + x - before(x, 1), 5)
    ),
}
ALL = {f"y{k}": value for k, value in enumerate(DEFINITIONS)}


@pytest.fixture(scope="module")
def x():
    rng = np.random.default_rng(1)
    x = rng.normal(1, 1, 300)
    x[rng.random(300) < 0.1] = x[100:120] = NAN
    return x


def test_each_is_what_its_definition_says_however_the_rows_are_cut(tmp_path, x):
    config = configure(tmp_path, plant(**ALL))
    whole, _ = replayed(config, {"x": x})
    for name, value in ALL.items():
        assert_allclose(whole[name], DEFINITIONS[value](x), atol=1e-12, err_msg=value)
    assert list(whole) == ["x", *ALL]
    for cuts in (range(1, 300), [1, 7, 8, 110, 299]):
        engine = Engine(config, {})
        engine.warm_up()
        pieces, _ = replayed(config, {"x": x}, cuts=cuts, engine=engine)
        assert_array_equal(list(pieces.values()), list(whole.values()))


@pytest.mark.parametrize("cut", [1, 53, 110])
def test_restored_state_equals_an_unbroken_run(tmp_path, x, cut):
    config = configure(tmp_path, plant(**ALL))
    first, second = Engine(config, {}), Engine(config, {})
    replayed(config, {"x": x[:cut]}, engine=first)
    assert all(second.parts[key].restore(part.save()) for key, part in first.parts.items())
    rest, _ = replayed(config, {"x": x[cut:]}, engine=second, start=cut)
    assert_array_equal(list(rest.values()), [y[cut:] for y in replayed(config, {"x": x})[0].values()])


def test_nothing_is_allocated_per_sample(tmp_path):
    def allocations(rows):
        engine, window = Engine(config, {}), {"main": (np.zeros(rows), np.ones((rows, 1)))}
        engine.step(window)
        tracemalloc.start()
        try:
            count = rtsys.get_allocation_stats().alloc
            engine.step(window)
            assert tracemalloc.get_traced_memory()[1] < 4000
            return rtsys.get_allocation_stats().alloc - count
        finally:
            tracemalloc.stop()

    config = configure(tmp_path, plant(**ALL))
    assert allocations(5000) == allocations(1)


def test_a_counter_that_wraps_gives_its_gain(tmp_path):
    assert_array_equal(result(tmp_path, "delta(x) % 65536", [65530, 65535, 4, 4, 10]), [NAN, 5, 5, 0, 6])


def test_a_huge_value_leaves_no_trace_in_a_mean(tmp_path):
    y = result(tmp_path, "mean(x, 1.5 s)", [1, 1.7e308, 1.7e308, 1, 2, 3, 4, 5])
    assert not np.isinf(y).any()
    assert list(y[5:]) == [2, 3, 4]


def test_held_pauses_through_the_gaps_that_it_is_allowed_and_compares_with_a_duration(tmp_path):
    x = [1, 1, NAN, NAN, 1, NAN, NAN, NAN, 1, 1, 0]
    assert_array_equal(result(tmp_path, "held(x, 1 s)", x), [0, 0.5, NAN, NAN, 1, NAN, NAN, NAN, 0, 0.5, 0])
    assert list(result(tmp_path, "2.1 s <= held(x) < 1 min", [1] * 5, poll="0.7 s")) == [0, 0, 0, 1, 1]


def test_alarms_hints_conditions_and_published_values_look_back(tmp_path):
    text = """
    scans: {main: {poll: 1 s}}
    tags: {x: {}}
    connections: {plc: {protocol: modbus, host: 127.0.0.1}}
    blocks: {step: {type: formula, value: delta(x), while: held(x > 1) >= 1 s}}
    alarms: {rising: {when: delta(x) > 1.5, deadband: 1}}
    hints: {late: {value: "delay(x, 1 s) + held(rising)"}}
    publish: {moved: {value: delta(late), write: {to: plc, holding: 0}}}
    """
    engine = Engine(config := configure(tmp_path, text), {})
    signals, _ = replayed(config, {"x": np.array([0, 2, 3, 3])}, engine=engine)
    assert_array_equal(signals["step"], [NAN, NAN, 1, 0])
    assert_array_equal(signals["rising"], [NAN, 1, 1, 0])
    assert_array_equal(signals["late"], [NAN, 0, 3, 3])
    assert engine.latest[engine.columns["publish:moved"]] == 0


def test_a_slow_signal_is_looked_back_at_on_its_own_scan(tmp_path):
    text = """
    scans: {fast: {poll: 1 s}, slow: {poll: 3 s}}
    tags: {a: {scan: fast}, b: {scan: slow}}
    blocks: {y: {type: formula, value: a + rate(b)}}
    """
    engine, t = Engine(configure(tmp_path, text), {}), np.arange(9.0)
    window = {"fast": (t, np.zeros((9, 1))), "slow": (t[::3].copy(), np.array([[0.0], [6], [18]]))}
    table = engine.step(window).samples["fast"][1]
    assert_array_equal(table[:, engine.columns["y"]], [NAN] * 3 + [2] * 3 + [4] * 3)


def test_fit_sees_what_run_will(tmp_path, x):
    text = "scans: {main: {poll: 1 s}}\ntags: {x: {}}\nblocks: {c: {type: chart, signal: delta(x)}}"
    config = configure(tmp_path, text)
    recording = open_for(config, save_recording(tmp_path / "x.csv", {"x": np.arange(50.0) ** 2}), {"x"})
    training = collect(config, ["c"], {}, [recording], Selection())["c"]
    assert_array_equal(training.joined().x[:, 0], np.arange(1, 98, 2))


def test_replay_plots_a_condition_that_looks_back(tmp_path):
    configure(tmp_path, plant("alarms: {up: {when: 'mean(rate(x), 2 s) > 3'}}", poll="1 s"))
    save_recording(tmp_path / "x.csv", {"x": np.arange(20.0) ** 2 / 4})
    done = offnominal("replay", "plant.yaml", "x.csv", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert '"active"' in (tmp_path / "out" / "events.jsonl").read_text()


@asynchronous
async def test_the_past_outlasts_reloads_and_restarts_at_its_true_time(tmp_path, monkeypatch):
    text = plant(poll="1 s", y="delay(x, 8 s)")
    site = Site(tmp_path, monkeypatch).start(text)
    site.poll(np.arange(10.0)[:, None])
    site.reload(text := plant(poll="1 s", other="x + 1", renamed="delay( x, 8000 ms )"))
    assert list(site.poll([[10]])["renamed"]) == [2]
    site.saver.save()
    assert list(site.start(text, after=3).poll([[14]])["renamed"]) == [6]
    site.saver.save()
    monkeypatch.setattr(resume, "MOST_SAMPLES", 2)
    assert np.isnan(site.start(text, after=6).poll([[21]])["renamed"]).all()


def test_a_design_takes_the_plant_at_rest():
    formula = parse("delay(x, 1 s) + mean(x + delta(x), 1 h) + rate(x) + (held(x) > 1 d)")
    program = Program([formula], {"x": 0})
    assert program(np.array([[3.0]])) == 7
    with pytest.raises(ValueError, match="only the engine"):
        program(np.ones((2, 1)))


STATES = "{s: {initial: 0, sigma: 1, rate: delta(x)}}"
EKF = f"{{type: ekf, states: {STATES}, measurements: {{x: {{equals: s, sigma: 1}}}}}}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (plant(y="delay(x, 30)"), r"delay\(x, 30 s\).*has its unit"),
        (plant(y="mean(x)"), r"mean\(x, 5 min\)"),
        (plant(y="mean(x, 0 s)"), "above zero"),
        (plant(y="delta(x, 1 s)"), r"written as delta\(x\)"),
        (plant(y="delta(3)"), "needs a signal"),
        (plant(y="x * 2 h"), "is not a formula"),
        (plant(y="delay(x, 0.1 s)"), r"blocks\.y\.value: .*less than one sample"),
        (plant(y="delay(x, 3 d)", z="mean(x, 3 d)"), r"blocks\.z\.value: .*518,400.*1,000,000"),
        (
            plant().replace("blocks: {}", f"blocks: {{e: {EKF}}}"),
            r"states\.s\.rate: delta looks back.*formula block",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(tmp_path, text, words):
    with pytest.raises(ConfigError, match=words):
        configure(tmp_path, text)
