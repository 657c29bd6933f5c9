import numpy as np
import pytest
from scipy.signal import lfilter

from offnominal.blocks.calibration import Cusums, count_alarms, evidence, fit_cusums, limit_for
from offnominal.errors import DataError

pytestmark = pytest.mark.xdist_group("chart")
DAY = 86400


def noise(seed, rows, pole=0.9, columns=1):
    shocks = np.random.default_rng(seed).standard_t(3, (rows, columns)) / 3**0.5
    return lfilter([(1 - pole**2) ** 0.5], [1, -pole], shocks, axis=0)


def charted(model, x):
    """The scores and the sides."""
    y = np.hstack([x, np.empty_like(x)])
    Cusums(model).step(y)
    return np.hsplit(y, 2)


def test_a_limit_beyond_the_data_is_near_the_true_quantile():
    limits = [limit_for(np.random.default_rng(s).exponential(size=5000), 1, 1e-5) for s in range(20)]
    assert 0.2 < np.mean(np.exp(-np.array(limits))) / 1e-5 < 1


def test_a_quantised_statistic_gets_a_limit_off_its_steps():
    assert limit_for(np.tile([0.0, 0, 1], 500), 1, 1e-5) > 1


@pytest.mark.parametrize("pole", [0, 0.9])
def test_several_residuals_share_one_budget_and_still_show_a_shift(pole):
    model = fit_cusums(noise(0, 30_000, pole, 4), 1, 1e-4)
    x = noise(1, 300_000, pole, 4)
    assert count_alarms(abs(charted(model, x)[0]).max(axis=1)) <= 2 * 1e-4 * len(x)
    assert charted(model, x[:300] - [0, 0, 2, 0])[1][-1].tolist() == [0, 0, -1, 0]


def test_a_spike_is_no_fault_and_a_long_fault_clears_soon():
    model = fit_cusums(noise(0, 5000, 0), 1, 1 / DAY)
    x = np.zeros((3000, 1))
    x[10], x[100:2000] = 1e300, 50
    fault = charted(model, x)[1][:, 0]
    assert not fault[:100].any() and fault[110:2000].all() and not fault[2020:].any()


def test_a_lost_residual_is_never_normal_and_hides_no_other_fault():
    model = fit_cusums(noise(0, 5000, 0, 2), 1, 1 / DAY)
    x = np.zeros((100, 2))
    x[20:, 0], x[60:, 1] = np.nan, 9
    sides = charted(model, x)[1]
    assert sides[29, 0] == 0 and np.isnan(sides[30:, 0]).all() and sides[-1, 1] == 1


@pytest.mark.parametrize(("x", "cause"), [(np.ones((99, 1)), "never changes"), (noise(0, 9), "too little")])
def test_useless_residuals_are_refused(x, cause):
    with pytest.raises(DataError, match=cause):
        fit_cusums(x, 1, 1 / DAY)


def test_the_report_claims_no_more_than_three_over_t():
    quiet = np.zeros(DAY)
    text = evidence(quiet, 1, 1 / (30 * DAY))
    assert "under about 3 / day" in text.text and "extrapolated" in text.text and text.warning
    assert "within the 1 / h asked for" in evidence(quiet, 1, 1 / 3600).text
    quiet[::10_000] = 1
    assert "9 false alarms in 24 h of healthy data, which is more than" in evidence(quiet, 1, 1 / DAY).text
