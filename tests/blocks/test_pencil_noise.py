"""`pencil` with noise on its inputs."""

import numpy as np
import pytest

from offnominal.errors import ConfigError, DataError
from offnominal.findings import Text
from tests.blocks.noisy_lag import GAIN, RATE, configuration, noisy_lag
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("pencil")


def tracked(folder, keys, noise, colour, spoil=lambda data: data):
    """Fitted at one rate and run at twice that: the rate and gain over their true values, and fit's words."""
    rng, config = np.random.default_rng(0), configure(folder, configuration(keys))
    fit = fitted(config, noisy_lag(rng, 6000, noise, colour))
    signals, _ = replayed(config, spoil(noisy_lag(rng, 30_000, noise, colour, 2 * RATE)), fit.models)
    words = " ".join(f.text for f in fit.findings["b"] if isinstance(f, Text))
    return signals["b.rate_u"][3000:] / (2 * RATE), signals["b.gain_u"][3000:] / GAIN, words


@pytest.mark.parametrize(("noise", "colour"), [(0.5, 0.9), (0.15, 0.98)])
def test_noise_on_a_slow_input_is_found_and_biases_nothing(tmp_path, noise, colour):
    rate, gain, words = tracked(tmp_path, "memory: 30 min", noise, colour)
    assert "on u (found)" in words and np.isfinite(rate).mean() > 0.9
    assert [np.nanmean(rate), np.nanmean(gain)] == pytest.approx([1, 1], abs=0.04)


def test_on_a_white_input_the_rate_is_right_anyway_and_the_gain_once_the_noise_is_typed(tmp_path):
    rate, gain, words = tracked(tmp_path, "memory: 30 min", 0.6, 0)
    assert np.mean(rate) == pytest.approx(1, abs=0.04)
    assert np.mean(gain) < 0.8 and "gain reads low until it is typed" in words
    rate, gain, _ = tracked(tmp_path, "memory: 30 min, noise: {u: 0.6}", 0.6, 0)
    assert [np.mean(rate), np.mean(gain)] == pytest.approx([1, 1], abs=0.04)


def test_with_too_much_noise_the_rate_is_unknown_and_fit_says_so(tmp_path):
    rate, _, words = tracked(tmp_path, "", 1, 0.98)
    assert np.isnan(rate).all() and "rates are unknown most of the time" in words


def test_gaps_and_spikes_leave_the_correction_right(tmp_path):
    def spoil(data):
        rng = np.random.default_rng(1)
        for column in data.values():
            column[rng.random(len(column)) < 0.01] = np.nan
        data["y"][rng.random(len(data["y"])) < 0.002] += 30
        return data

    rate, _, _ = tracked(tmp_path, "memory: 30 min", 0.3, 0.9, spoil)
    assert np.isfinite(rate).mean() > 0.9 and np.nanmean(rate) == pytest.approx(1, abs=0.05)


def test_a_memory_too_short_for_the_correction_is_named(tmp_path):
    assert "may be biased" in tracked(tmp_path, "memory: 40 s", 0.6, 0)[2]
    with pytest.raises(ConfigError, match="correcting for `noise` takes at least"):
        configure(tmp_path, configuration("memory: 40 s, noise: {u: 1}"))


def test_noise_that_cannot_be_is_refused(tmp_path):
    with pytest.raises(ConfigError, match='"y" is not an input'):
        configure(tmp_path, configuration("noise: {y: 1}"))
    with pytest.raises(DataError, match=r"`noise` of u is 2, but .* allow at most 0\.4"):
        tracked(tmp_path, "noise: {u: 2}", 0.3, 0.9)
