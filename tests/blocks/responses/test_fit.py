import numpy as np
import pytest

from benchmarks.responses import answer, coverage, fit_arrays, one_step, steps, tclab
from offnominal.errors import DataError

pytestmark = pytest.mark.xdist_group("responses")

A, B = (steps(np.random.default_rng(seed), 500, hold) for seed, hold in ((1, 50), (2, 37)))
NOISE = np.random.default_rng(3).normal(0, 0.02, 500)


@pytest.mark.parametrize(
    "truth",
    [
        {"gain": 2, "lag": 12, "delay": 33.4},
        {"gain": -2, "lag": 20, "lag2": 8, "delay": 5},
        {"gain": 2, "lag": 20, "lag2": 6, "lead": -15, "delay": 2},
        {"gain": 1, "lag": 25, "lag2": 4, "lead": 50, "delay": 3},
        {"gain": 0.05, "per": 1, "lag": 6, "delay": 9},
    ],
)
def test_it_finds_the_form_and_its_figures(truth):
    found, _, warnings = fit_arrays({"a": "fit"}, {"a": A}, 7 + answer(A, **truth) + NOISE)
    assert found["a"] == pytest.approx(dict.fromkeys(found["a"], 0) | truth, rel=0.08)
    assert bool(warnings) == ("per" in truth)


def test_inputs_that_move_at_once_are_told_apart_and_one_without_effect_is_named():
    inputs = {"a": A, "b": A + B, "c": steps(np.random.default_rng(4), 500, 29)}
    measured = answer(A, 2, 12, 8) + answer(A + B, -1, 25, 2.5) + NOISE
    found, _, warnings = fit_arrays(dict.fromkeys(inputs, "fit"), inputs, measured)
    assert [found[name]["gain"] for name in inputs] == pytest.approx([2, -1, 0], rel=0.02)
    assert [found[name]["delay"] for name in "ab"] == pytest.approx([8, 2.5], abs=0.3)
    assert len(warnings) == 1 and "to c does not stand out from the noise" in warnings[0]


def test_given_figures_stay_and_gaps_and_an_unsettled_start_do_no_harm():
    measured = (answer(A, 2, 30, 4) + answer(B, 1, 5) + NOISE + 3 * np.exp(-np.arange(500) / 30)).copy()
    measured[::3] = np.nan
    lost = A.copy()
    lost[260:290] = np.nan
    entries = {"a": {"gain": "fit", "lag": "fit", "delay": "4 s"}, "b": {"gain": 1, "lag": "5 s"}}
    found, sigmas, _ = fit_arrays(entries, {"a": lost, "b": B}, measured)
    assert (found["a"]["gain"], found["a"]["lag"]) == pytest.approx((2, 30), rel=0.05)
    assert found["a"]["delay"] == 4 and set(sigmas["a"]) == {"gain", "lag"} and "b" not in found


def test_a_step_that_is_cut_short_or_lost_in_noise_gives_a_warning():
    u = (np.arange(100) > 40).astype(float)
    first_order = {"a": dict.fromkeys(["gain", "lag", "delay"], "fit")}
    assert "extrapolated" in " ".join(fit_arrays(first_order, {"a": u}, answer(u, 2, 90) + NOISE[:100])[2])
    assert "not determined" in " ".join(
        fit_arrays(first_order, {"a": u}, answer(u, 0.01, 9) + NOISE[:100])[2]
    )


@pytest.mark.parametrize(
    ("b", "message"), [(0 * A, "no move of b"), (2 * A, "a and b only ever move together")]
)
def test_data_that_cannot_determine_a_response_are_refused(b, message):
    with pytest.raises(DataError, match=message):
        fit_arrays({"a": "fit", "b": "fit"}, {"a": A, "b": b}, answer(A, 2, 12) + NOISE)


def test_the_uncertainty_of_one_step_allows_for_a_drift():
    """Taken as white, this noise would put the truth some ten deviations off."""
    assert np.median(coverage(one_step, "drifting", 7)[:, 0]) < 2.5


def test_the_gain_of_a_real_heater():
    result = tclab("train")
    if result is None:
        pytest.skip("needs OFFNOMINAL_DATA")
    assert result[0]["gain"] == pytest.approx(0.66, rel=0.05)
