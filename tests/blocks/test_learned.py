import numpy as np
import pytest
from scipy.signal import lfilter

from offnominal.errors import ConfigError, DataError
from tests.rig import configure, fitted, replayed
from tests.support import public_data

pytestmark = pytest.mark.xdist_group("learned")
NAMES = "abcd"


def monitor(folder, keys="false_alarms: 1 / day"):
    return configure(
        folder,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {dict.fromkeys(NAMES, {})}
        blocks: {{unit: {{type: learned, signals: [a, b, c, d], {keys}}}}}
        alarms: {{odd: {{when: unit.fault}}}}
        """,
    )


def plant(seed, rows):
    """b lags a, c measures a again, and d is quantised; the noise is heavy-tailed."""
    e = np.random.default_rng(seed).standard_t(4, (4, rows)) / 2**0.5
    a = lfilter([0.44], [1, -0.9], e[0])
    b = lfilter([0, 0.3], [1, -0.7], a) + 0.1 * e[1]
    return {"a": a, "b": b, "c": a + 0.1 * e[2], "d": np.round(0.3 * e[3])}


def wandering(seed, rows):
    """a, b and c follow one load that never settles, and d drifts on its own."""
    rng = np.random.default_rng(seed)
    load, own = 0.05 * rng.normal(size=(2, rows)).cumsum(axis=1)
    return dict(zip(NAMES, [load, 2 * load, -load, own] + 0.1 * rng.normal(size=(4, rows)), strict=True))


def part(data, start, end=None):
    return {name: column[start:end].copy() for name, column in data.items()}


def alarms(events):
    return [event for event in events if event.state == "active"]


def words(fit):
    return " ".join(getattr(finding, "text", "") for finding in fit.findings["unit"])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    config = monitor(tmp_path_factory.mktemp("learned"), "false_alarms: 4 / day")
    models = fitted(config, plant(0, 10_000)).models
    return lambda data: replayed(config, data, models)


def test_false_alarms_keep_to_the_budget(trained):
    assert len(alarms(trained(plant(1, 3 * 86400))[1])) <= 2 * 12


@pytest.mark.parametrize(("name", "bias"), [("b", 0.5), ("c", -0.5), ("d", 1)])
def test_a_bias_within_the_healthy_range_is_found_named_and_cleared(trained, name, bias):
    data = plant(2, 1500)
    data[name][500:1000] += bias
    signals, events = trained(data)
    fault = signals["unit.fault"]
    assert not fault[20:500].any() and fault[550:1000].all() and not fault[1200:].any()
    assert signals["unit.top_1"][900] == NAMES.index(name) + 1
    assert f"mostly from {name}" in alarms(events)[0].detail


def test_more_noise_is_a_fault_too(trained):
    data = plant(2, 600)
    data["c"][300:] += 0.5 * (-1.0) ** np.arange(300)
    assert trained(data)[0]["unit.fault"][350:].all()


def test_scattered_holes_raise_nothing_and_leave_it_known(trained):
    data, rng = plant(2, 5000), np.random.default_rng(0)
    rows = rng.random(5000) < 0.05
    for column in data.values():
        column[rows | (rng.random(5000) < 0.1)] = np.nan
    assert (trained(data)[0]["unit.fault"][20:] == 0).all()


def test_without_a_signal_it_is_not_normal_but_still_finds_faults(trained):
    data = plant(2, 1500)
    data["a"][200:], data["b"][1000:] = np.nan, data["b"][1000:] + 1
    signals, events = trained(data)
    assert np.isnan(signals["unit.fault"][220:1000]).all() and (signals["unit.fault"][1050:] == 1).all()
    assert "1 of its 4 signals unknown" in alarms(events)[0].detail


def test_drift_is_no_fault_but_a_broken_relation_is(tmp_path):
    data, config = wandering(3, 30_000), monitor(tmp_path)
    fit = fitted(config, part(data, 0, 5000))
    assert "too short to show the healthy range" in words(fit)
    data["b"][-1000:] += 0.6
    fault = replayed(config, part(data, 5000), fit.models)[0]["unit.fault"]
    assert fault[20:-1000].mean() < 0.002 and fault[-900:].all()


@pytest.mark.parametrize(("keys", "fault"), [("", 1), ("drifting: [d]", 0)])
def test_only_a_signal_declared_drifting_may_go_any_distance(tmp_path, keys, fault):
    data, config = {**plant(0, 4000), "d": wandering(3, 4000)["d"]}, monitor(tmp_path, keys)
    models = fitted(config, data).models
    data["d"] += 200 * data["d"].std()
    assert replayed(config, data, models)[0]["unit.fault"][-1] == fault


def test_exact_copies_and_holes_in_short_data_can_be_fitted(tmp_path):
    data, config = plant(0, 2000), monitor(tmp_path)
    data["c"] = 2 * data["a"]
    short = part(data, 0, 400)
    short["b"][::4] = np.nan
    models = fitted(config, short).models
    data["c"] = data["c"].astype(np.float32) + 0.2 * (np.arange(2000) >= 1500)
    fault = replayed(config, data, models)[0]["unit.fault"]
    assert not fault[20:1500].any() and fault[1520:].all()


def test_white_signals_get_order_zero(tmp_path):
    data = dict(zip(NAMES, np.random.default_rng(0).normal(size=(4, 2000)), strict=True))
    assert "predicted from their means" in words(fitted(monitor(tmp_path), data))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (plant(0, 50), "too little data"),
        ({**plant(0, 900), "d": np.where(np.arange(900) % 5, np.nan, np.arange(900))}, "in succession"),
        ({**plant(0, 500), "d": np.ones(500)}, "d never changes"),
    ],
)
def test_useless_data_is_refused(tmp_path, data, cause):
    with pytest.raises(DataError, match=cause):
        fitted(monitor(tmp_path), data)


@pytest.mark.parametrize(
    ("keys", "cause"), [("drifting: [a + b]", "not one of"), ("max_missing: 4", "fewer")]
)
def test_contradictory_settings_are_refused(tmp_path, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        monitor(tmp_path, keys)


def test_tennessee_eastman_faults_are_flagged(tmp_path):
    from benchmarks.detection import learned, read

    folder = public_data("tep")
    healthy = sorted(folder.glob("healthy-*.csv"))
    flags = learned(tmp_path, list(read(healthy[0])), 180, healthy)
    found = np.array([flags(folder / f"fault-{number:02}.csv") for number in range(1, 11)])
    assert found[:, 160:].mean() >= 0.77 and found[:, :160].mean() <= 0.01
