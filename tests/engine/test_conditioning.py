import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.engine.conditioning import filter_delay
from tests.rig import configure, replayed

NAN = np.nan


@pytest.fixture
def conditioned(tmp_path):
    def run(polls, scan="poll: 1 s", tag="", more="", **options):
        config = configure(tmp_path, f"scans: {{main: {{{scan}}}}}\ntags: {{x: {{{tag}}}}}\n{more}")
        return replayed(config, {"x": np.asarray(polls, float)}, **options)[0]["x"]

    return run


def gains(folder, ratio, frequencies):
    """Through the whole engine, for tones in cycles per sample, each as a sine and a cosine."""
    data = {}
    for i, frequency in enumerate(frequencies):
        phase = 2 * np.pi * frequency * np.arange(80 * ratio) / ratio
        data |= {f"s{i}": 500 + np.sin(phase), f"c{i}": 500 + np.cos(phase)}
    blocks = {
        f"g{i}": {"type": "formula", "value": f"(s{i} - 500)**2 + (c{i} - 500)**2"}
        for i in range(len(frequencies))
    }
    text = f"scans: {{main: {{poll: 10 ms, sample: {10 * ratio} ms}}}}\n"
    text += f"tags: {dict.fromkeys(data, {})}\nblocks: {blocks}"
    signals, _ = replayed(configure(folder, text), data)
    return 10 * np.log10([signals[name][60:].max() + 1e-30 for name in blocks])


@pytest.mark.parametrize("ratio", [2, 3, 10, 300])
def test_tones_above_half_the_sample_rate_are_50_db_down_and_slow_ones_pass(tmp_path, ratio):
    assert gains(tmp_path, ratio, np.geomspace(0.5, ratio / 2, 40)).max() < -50
    assert np.abs(gains(tmp_path, ratio, [0.01, 0.05, 0.1])).max() < 1


def test_the_filter_starts_settled_and_again_after_a_long_gap(conditioned):
    polls = [*[0.1] * 100, *[NAN] * 40, *[7000.3] * 100]
    assert_array_equal(
        conditioned(polls, "poll: 1 s, sample: 10 s"), [*[0.1] * 10, 0.1, *[NAN] * 4, *[7000.3] * 9]
    )


@pytest.mark.parametrize("ratio", [10, 50_000])
def test_a_step_settles_on_its_true_value(conditioned, ratio):
    samples = conditioned([0, *[1000] * 60 * ratio], f"poll: 1 s, sample: {ratio} s")
    assert samples[-1] == pytest.approx(1000, rel=1e-6)


@pytest.mark.parametrize("kind", ["lowpass", "mean", "none"])
def test_the_stated_delay_is_that_of_a_ramp(tmp_path, kind):
    config = configure(
        tmp_path, f"scans: {{main: {{poll: 2 s, sample: 20 s, filter: {kind}}}}}\ntags: {{x: }}"
    )
    last = replayed(config, {"x": 2.0 * np.arange(1000)})[0]["x"][-1]
    assert (1998 if kind == "mean" else 1980) - last == pytest.approx(
        filter_delay(config.scans["main"]), abs=1e-6
    )


def test_a_mean_needs_most_of_its_polls(conditioned):
    polls = [1, 2, 3, 6, 1, NAN, 2, 6, NAN, NAN, 5, 5]
    assert_array_equal(conditioned(polls, "poll: 1 s, sample: 4 s, filter: mean"), [3, 3, NAN])


@pytest.mark.parametrize(
    ("tag", "more"),
    [("kind: state", ""), ("", "alarms: {a: {when: x == 3}}"), ("", "alarms: {a: {when: 1, while: x}}")],
)
def test_states_are_never_filtered(conditioned, tag, more):
    polls = [0] * 15 + [3] * 15 + [NAN] * 10
    assert_array_equal(conditioned(polls, "poll: 1 s, sample: 10 s", tag, more), [0, 0, 3, NAN])


def test_nothing_is_filtered_without_decimation_but_bad_values_are_unknown(conditioned):
    assert_array_equal(
        conditioned([0, 5, -1, 10, 11, NAN, 3], tag="range: [0, 10]"), [0, 5, NAN, 10, NAN, NAN, 3]
    )
    assert_array_equal(conditioned([np.inf, -np.inf, 1e300]), [NAN, NAN, 1e300])


def test_a_frozen_tag_is_unknown_until_it_moves(conditioned):
    assert_array_equal(conditioned([1, 2, 2, 2, 2, 2, 3], tag="frozen: 3 s"), [1, 2, 2, 2, NAN, NAN, 3])


def test_spikes_go_and_a_true_step_comes_through(conditioned):
    truth = np.where(np.arange(200) < 100, 10.0, 20.0)
    polls = truth + np.random.default_rng(0).normal(0, 0.1, 200)
    polls[[30, 50, 51, 150]] += [50, -80, -80, 9]
    error = np.abs(conditioned(polls, tag="spikes: true") - truth)
    assert error[:100].max() < 0.5 and error[103:].max() < 0.5


def test_spikes_are_removed_before_the_low_pass_smears_them(conditioned):
    polls = np.full(200, 4.0)
    polls[55] = 1e4
    assert_allclose(conditioned(polls, "poll: 1 s, sample: 10 s", "spikes: {window: 5}"), 4)


def test_a_value_that_overflows_the_filter_does_not_poison_it(conditioned):
    samples = conditioned([-1.7e308, *[1.7e308] * 5, *[NAN] * 20, *[2] * 50], "poll: 1 s, sample: 5 s")
    assert not np.isinf(samples).any() and samples[-1] == 2
