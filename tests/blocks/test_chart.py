import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from offnominal.errors import ConfigError, DataError
from tests.blocks.test_calibration import noise
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("chart")


def chart(folder, keys):
    return configure(
        folder,
        f"""
        scans: {{main: {{poll: 1 s}}}}
        tags: {{a: {{}}}}
        blocks: {{c: {{type: chart, signal: a, {keys}}}}}
        alarms: {{odd: {{when: c.fault}}}}
        """,
    )


def outputs(folder, keys, values):
    signals, _ = replayed(chart(folder, keys), {"a": np.array(values, float)})
    return {name.removeprefix("c."): column for name, column in signals.items()}


def test_cusum_and_ewma_follow_the_textbook(tmp_path):
    z = np.random.default_rng(0).normal(size=300)
    up, down, sums = 0, 0, []
    for value in z:
        up, down = max(0, up + value - 0.5), max(0, down - value - 0.5)
        sums.append(max(up, down))
    typed = "healthy: 10, sigma: 2, limit: 8"
    assert_allclose(outputs(tmp_path, f"{typed}, slack: 0.5", 10 + 2 * z)["score"] * 8, sums, atol=1e-12)
    found, mean = (
        outputs(tmp_path, f"{typed}, method: ewma, weight: 0.2", 10 + 2 * z),
        lfilter([0.2], [1, -0.8], z),
    )
    assert_allclose(found["statistic"], 10 + 2 * mean)
    assert_allclose(found["score"], abs(mean) * 3 / 8)


UNIT = "healthy: 0, sigma: 1"


@pytest.mark.parametrize(
    ("keys", "values", "sides"),
    [
        (f"method: shewhart, {UNIT}, limit: 3", [2.9, 3, 1.6, 1.4, -4, 4], [0, 1, 1, 0, -1, 1]),
        (f"method: shewhart, {UNIT}, limit: 3, window: 2 s", [0, 0, 5, 0, 4, 4], [0, 0, 0, 0, 1]),
        (f"direction: down, {UNIT}, limit: 4", [9, 9, -3, -3], [0, 0, 0, -1]),
        (f"method: average, {UNIT}, limit: 1", [5, 0, 4, 5, 0], [0, 0, 0, 1, 0]),
        (f"method: range, {UNIT}, limit: 1, run: 3", [2, 2, 0, 2, 2, 2], [0, 0, 0, 0, 0, 1]),
        ("method: difference, healthy: 100", [300, 390, 495, 495], [0, 0, 1, 0]),
        ("method: rising, healthy: 100", [260, 250, 100, 199, 201, 170, 140], [0, 0, 0, 0, 1, 1, 0]),
        ("method: rising, healthy: -108", [-108, 300, -150, -220], [0, 0, 0, -1]),
    ],
)
def test_each_rule_fires_where_it_should_without_a_fit(tmp_path, keys, values, sides):
    assert outputs(tmp_path, keys, values)["side"][-len(sides) :].tolist() == sides


@pytest.mark.parametrize("method", ["cusum", "ewma", "shewhart", "average", "range", "difference", "rising"])
def test_every_method_keeps_to_its_false_alarm_rate(tmp_path, method):
    config = chart(tmp_path, f"method: {method}, false_alarms: 1 / h")
    models = fitted(config, {"a": 20 + noise(0, 20_000)[:, 0]}).models
    _, events = replayed(config, {"a": 20 + noise(1, 40 * 3600)[:, 0]}, models)
    assert 0 < sum(event.state == "active" for event in events) <= 2 * 40


def test_a_two_sigma_shift_is_found_and_worded(tmp_path):
    config = chart(tmp_path, "healthy: 0, false_alarms: 1 / day")
    models = fitted(config, {"a": noise(0, 20_000)[:, 0]}).models
    assert "healthy" not in models["c"]
    _, events = replayed(config, {"a": noise(1, 400)[:, 0] - 2}, models)
    assert events[-1].state == "active" and events[-1].detail.startswith("a is below its healthy 0")


@pytest.mark.parametrize(("keys", "found"), [("", 1), ("slack: 1", 0), ("direction: down", 0)])
def test_half_a_sigma_is_found_by_the_longer_spans_unless_it_is_to_be_ignored(tmp_path, keys, found):
    rng = np.random.default_rng(0)
    config = chart(tmp_path, keys)
    models = fitted(config, {"a": rng.normal(size=20_000)}).models
    fault = replayed(config, {"a": rng.normal(size=3000) + 0.5 * (np.arange(3000) >= 2000)}, models)[0][
        "c.fault"
    ]
    assert not fault[:2000].any() and fault[-300:].mean() == found


def wandering(seed, rows):
    """Noise on a slow error, which short data show only in part."""
    rng = np.random.default_rng(seed)
    slow = lfilter([0.8 * (2 / 300) ** 0.5], [1, 1 / 300 - 1], rng.normal(size=rows))
    return {"a": slow + 0.6 * rng.normal(size=rows)}


@pytest.mark.parametrize("method", ["cusum", "ewma"])
def test_the_rate_is_kept_on_a_slowly_wandering_signal(tmp_path, method):
    config, alarms = chart(tmp_path, f"method: {method}, false_alarms: 2 / day"), 0
    for seed in range(4):
        models = fitted(config, wandering(seed, 15_000)).models
        _, events = replayed(config, wandering(10 + seed, 2 * 86_400), models)
        alarms += sum(event.state == "active" for event in events)
    assert alarms <= 4 * 2 * 2


def test_doubtful_training_data_is_warned_of(tmp_path):
    walk = noise(0, 2000, 0)[:, 0].cumsum()
    walk[500] = 1e300
    findings = fitted(chart(tmp_path, ""), {"a": walk}).findings["c"]
    warnings = " ".join(finding.text for finding in findings if getattr(finding, "warning", False))
    assert "30 σ out" in warnings and "too slowly" in warnings


@pytest.mark.parametrize(
    ("a", "cause"), [(np.ones(500), "a never changes"), (np.arange(20), "too little data")]
)
def test_useless_data_is_refused(tmp_path, a, cause):
    with pytest.raises(DataError, match=cause):
        fitted(chart(tmp_path, ""), {"a": a})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("limit: 5, false_alarms: 1 / week", "either"),
        ("weight: 0.2", "no effect on cusum"),
        ("method: rising, healthy: 0", "cannot be zero"),
        ("method: rising, limit: 0.5", "more than 1"),
        ("false_alarms: 1 / s", "one in ten"),
    ],
)
def test_contradictory_settings_are_refused(tmp_path, keys, cause):
    with pytest.raises(ConfigError, match=cause):
        chart(tmp_path, keys)
