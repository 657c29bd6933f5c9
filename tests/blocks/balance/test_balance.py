"""The block on a small network: a header that feeds two valves, one of which fills a drained tank."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from offnominal.blocks.base import DesignOptions
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Surface, Table, Text
from tests.rig import configure, fitted, replayed
from tests.support import public_data

pytestmark = pytest.mark.xdist_group("balance")

NETWORK = """
devices: {a: {of: {u: increasing, p: increasing}}, b: {of: {v: increasing}}, drain: {of: {w: increasing}}},
equations: {feed: a + b = flow, tank: drain = a}, inflows: right, faults: {flood: {feed: high, tank: high}}
"""
SINGLE = "devices: {a: {of: {u: increasing}}}, equations: {line: a = flow}"


def plant(folder, block, tags="u v w p flow"):
    head = f"scans: {{main: {{poll: 1 s}}}}\ntags: {dict.fromkeys(tags.split(), {})}\n"
    return configure(folder, f"{head}blocks: {{net: {{type: balance, {' '.join(block.split())}}}}}")


def data(seed, rows, blocked=0.0, meter=0.0, leak=0.0):
    rng = np.random.default_rng(seed)
    u, v, p = rng.uniform(1, 2, (3, rows))
    a = u**2 * np.sqrt(p) - blocked
    w = np.sqrt(a - leak + 1 + rng.normal(0, 0.05, rows))
    return {"u": u, "v": v, "p": p, "w": w, "flow": a + np.exp(v) + meter + rng.normal(0, 0.05, rows)}


def texts(findings):
    return " ".join(finding.text for finding in findings if isinstance(finding, Text))


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    config = plant(tmp_path_factory.mktemp("net"), NETWORK)
    return config, fitted(config, data(0, 2000))


def test_healthy_data_raise_nothing(net):
    signals, events = replayed(net[0], data(1, 5000), net[1].models)
    assert not events and not signals["net.fault"].any() and signals["net.outside"].mean() < 0.002
    assert signals["net.feed"].std() < 0.06


def test_maps_are_monotone_and_equal_scipys_interpolation_inside_and_out(net):
    fit, wide = net[1].models["net"]["devices"]["a"], data(2, 300)
    assert min(np.diff(fit["values"], axis=axis).min() for axis in (0, 1)) > -1e-6
    wide["u"], wide["p"] = 2 * wide["u"] - 1.5, 2 * wide["p"] - 1.5
    oracle = RegularGridInterpolator(fit["nodes"], fit["values"], bounds_error=False, fill_value=None)
    signals, _ = replayed(net[0], wide, net[1].models)
    np.testing.assert_allclose(signals["net.a"], oracle((wide["u"], wide["p"])), atol=1e-9)
    assert signals["net.outside"][wide["u"] > 2.1].all()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"blocked": 0.4}, ": a blocked."),
        ({"blocked": -0.4}, ": a passing."),
        ({"meter": 0.4}, ": b passing, flow reads high or leak in feed."),
        ({"leak": 0.4}, ": drain passing or leak in tank."),
        ({"meter": -0.4, "leak": -0.4}, ": flood."),
    ],
)
def test_a_fault_is_first_a_guess_and_then_named_with_those_like_it(net, fault, words):
    signals, events = replayed(net[0], data(3, 200, **fault), net[1].models)
    assert "Not certain" in events[0].detail and words in events[-1].detail
    assert set(signals["net.cause"][signals["net.cause"] > 0]) == {signals["net.cause"][-1]}


def test_an_unknown_tag_disables_only_its_equations_and_leaves_the_cause_open(net):
    faulty = data(4, 200, blocked=0.4) | {"w": np.full(200, np.nan)}
    signals, events = replayed(net[0], faulty, net[1].models)
    assert np.isnan(signals["net.tank"]).all() and np.isfinite(signals["net.feed"]).all()
    assert (signals["net.fault"][-1], signals["net.blind"][-1]) == (1, 1)
    assert signals["net.cause"].max() <= 0 and "a blocked" in events[-1].detail


@pytest.mark.parametrize(("leak_after", "last"), [(0.4, 1), (0.0, 0)])
def test_a_fault_whose_equation_goes_blind_is_unknown_and_not_cleared(tmp_path, net, leak_after, last):
    leaking = data(4, 500, leak=np.where(np.arange(500) < 130, 0.4, leak_after))
    leaking["w"][100:160] = np.nan
    config = configure(tmp_path, net[0].path.read_text() + "\nalarms: {broken: {when: net.fault}}")
    signals, events = replayed(config, leaking, net[1].models)
    fault = signals["net.fault"]
    assert fault[99] == 1 and np.isnan(fault[120:160]).all() and fault[-1] == last
    assert (fault[99:] == 0).any() == (last == 0)
    assert any("was broken when its signal was lost" in event.detail for event in events)


def test_a_healthy_equation_that_goes_blind_leaves_the_others_in_charge(net):
    healthy = data(4, 200)
    healthy["w"][100:160] = np.nan
    assert (replayed(net[0], healthy, net[1].models)[0]["net.fault"] == 0).all()


def test_a_blockage_that_drives_the_valve_beyond_its_range_is_seen(net):
    faulty = data(5, 200)
    faulty["v"], faulty["flow"] = np.full(200, 2.3), faulty["flow"] - np.exp(faulty["v"]) + np.exp(2)
    assert replayed(net[0], faulty, net[1].models)[0]["net.feed_side"][-1] == 1


def test_the_reports_show_maps_accuracy_and_what_cannot_be_told_apart(net):
    config, fit = net
    assert any(isinstance(f, Surface) and f.title == "a" and f.points for f in fit.findings["net"])
    assert all(row[3] > 0.99 and 0.04 < row[4] < 0.06 for row in fit.findings["net"][1].rows)
    for models in ({}, fit.models):
        design = config.blocks["net"].design(config.context("net", models), DesignOptions())
        table, alike = (finding.rows for finding in design if isinstance(finding, Table))
        assert table[0][:3] == [1, "a blocked", "feed high, tank low"]
        assert "b blocked, flow reads low" in [row[1] for row in alike]


def test_a_fault_that_moves_no_residual_is_called_undetectable(tmp_path):
    config = plant(tmp_path, SINGLE + ", faults: {rust: {}}")
    design = config.blocks["net"].design(config.context("net", {}), DesignOptions())
    assert "cannot be detected: rust" in texts(design)


def test_a_delay_a_coefficient_and_a_known_term_are_recovered(tmp_path):
    config = plant(tmp_path, SINGLE.replace("a = flow", "a + k * v + p / 2 = flow") + ", coefficients: [k]")
    d = data(6, 1500)
    d["flow"] = (
        np.roll(d["u"] ** 2, 4) + 3 * d["v"] + d["p"] / 2 + np.random.default_rng(0).normal(0, 0.02, 1500)
    )
    fit = fitted(config, d)
    assert fit.models["net"]["coefficients"]["k"] == pytest.approx(3, abs=0.01)
    assert "delays u by 4 s." in texts(fit.findings["net"])
    assert np.std(replayed(config, d, fit.models)[0]["net.line"][10:]) < 0.025


def test_transitions_are_neither_fitted_nor_alarmed(tmp_path):
    def steps(seed):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.uniform(1, 2, 30), 150)
        lag = 0.8 ** np.arange(60)
        flow = np.convolve(np.r_[np.full(59, u[0]), u] ** 2, lag / lag.sum(), "valid")
        return {"u": u, "flow": flow + rng.normal(0, 0.01, len(u))}

    config = plant(tmp_path, SINGLE, "u flow")
    fit = fitted(config, steps(0))
    (row,) = fit.findings["net"][1].rows
    assert row[2] > 100 and row[4] < 0.02
    assert not (replayed(config, steps(1), fit.models)[0]["net.fault"] == 1).any()


def test_a_change_smaller_than_the_maps_error_is_seen_while_the_plant_stays_put(tmp_path):
    def visits(seed, count):
        """Hysteresis: each visit to a setpoint has an error of its own."""
        rng = np.random.default_rng(seed)
        u = np.repeat(np.resize([1, 1.5, 2, 1.25, 1.75], count), 400)
        error = np.repeat(rng.normal(0, 0.1, count), 400)
        return {"u": u, "flow": u**2 + error + rng.normal(0, 0.03, len(u))}

    config = plant(tmp_path, SINGLE, "u flow")
    models = fitted(config, visits(0, 40)).models
    assert not (replayed(config, visits(1, 40), models)[0]["net.fault"] == 1).any()

    rows = np.arange(1500)
    flow = 2.25 + np.random.default_rng(2).normal(0, 0.03, 1500) + 0.2 * ((rows >= 500) & (rows < 1000))
    fault = replayed(config, {"u": np.full(1500, 1.5), "flow": flow}, models)[0]["net.fault"]
    assert not fault[:500].any() and fault[560:1000].all() and not fault[1100:].any()


def test_fifty_rows_beat_the_papers_first_table(tmp_path):
    block = "devices: {f: {of: {u: increasing}}, g: {of: {v: increasing}}}, equations: {e: f + g = flow}"
    config, errors = plant(tmp_path, block, "u v flow"), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        u, v = rng.random((2, 550))
        exact = np.sqrt(u) + (v - 0.5) ** 3
        models = fitted(
            config, {"u": u[:50], "v": v[:50], "flow": exact[:50] + rng.normal(0, 0.1, 50)}
        ).models
        residual = replayed(config, {"u": u, "v": v, "flow": exact}, models)[0]["net.e"][50:]
        errors.append(np.sqrt(np.mean(residual**2)))
    assert np.median(errors) < 0.073


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e4)])
def test_noiseless_data_in_any_unit_are_fitted(tmp_path, scale, offset):
    config, u = plant(tmp_path, SINGLE, "u flow"), data(7, 300)["u"]
    d = {"u": u, "flow": offset + scale * u}
    signals, _ = replayed(config, d, fitted(config, d).models)
    assert abs(signals["net.line"]).max() < 1e-3 * scale and not signals["net.fault"].any()


def test_meters_alone_make_a_balance(tmp_path):
    config, d = plant(tmp_path, "equations: {tee: u + v = flow}", "u v flow"), data(8, 600)
    d["flow"] = d["u"] + d["v"] + 0.01 * (d["p"] - 1.5)
    models = fitted(config, d).models
    assert "leak in tee" in replayed(config, d | {"flow": d["flow"] + 0.1}, models)[1][-1].detail


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"u": 0 * d["u"] + 3}, "equation line: u never changes"),
        (lambda d: {"flow": 0.01 * d["p"] - d["u"]}, "contradict that a is increasing in u.*`decreasing`"),
        (lambda d: {"u": np.where(d["v"] > 1.97, d["u"], np.nan)}, "equation line: too little data"),
    ],
)
def test_useless_data_are_refused_by_name(tmp_path, change, message):
    d = data(9, 300)
    with pytest.raises(DataError, match=message):
        fitted(plant(tmp_path, SINGLE), d | change(d))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("a + b = flow", "a + b = 5", "feed has no measured term to anchor it"),
        ("a + b = flow", "a * b = flow", "not linear in a and b"),
        ("a + b = flow", "a * u + b = flow", "not linear in a"),
        ("a + b = flow", "a + b", 'two sums around one "="'),
        ("a + b = flow", "a + b = flw", 'Did you mean "flow"'),
        ("a + b = flow", "a = flow", "b counts in no equation"),
        ("tank: high", "tnk: high", '"tnk" is not an equation'),
        ("drain", "fault", '"fault" is also the name'),
        ("u: increasing", "2 * pi: increasing", "2 . pi never changes"),
        ("u: increasing", "uu: increasing", "uu"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message):
        plant(tmp_path, NETWORK.replace(old, new))


def test_the_cranfield_blockages_alarm_during_the_fault_and_not_before(tmp_path):
    from offnominal.offline.fit import fit_blocks
    from offnominal.offline.samples import Selection

    block = """devices: {air: {of: {air_valve: increasing, riser_pressure: decreasing}},
        water: {of: {water_valve: increasing, riser_pressure: decreasing}}},
        equations: {a: air = air_flow, w: water = water_flow}"""
    config = plant(tmp_path, block, "air_valve water_valve riser_pressure air_flow water_flow")
    models = fit_blocks(config, [public_data("cranfield/healthy.csv")], Selection()).models
    for name in ("air-1", "air-2", "water-1", "water-2"):
        run = np.genfromtxt(public_data(f"cranfield/{name}.csv"), delimiter=",", names=True)
        assert run["fault"][np.flatnonzero(replayed(config, run, models)[0]["net.fault"] == 1)[0]]
