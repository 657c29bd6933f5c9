"""The block on a simulated compressor, through `fit` and the engine."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.blocks.standing import alarm_time
from offnominal.engine import Engine
from offnominal.errors import ConfigError, DataError
from offnominal.findings import Text
from offnominal_kernels.expected import tables
from tests.blocks.expected.compressor import BLOCK, DAY, HOUR, MINUTE, compressor
from tests.rig import configure, fitted, replayed

pytestmark = pytest.mark.xdist_group("expected")


def configured(folder, period=HOUR, **changes):
    plant = {
        "scans": {"main": {"poll": f"{period} s"}},
        "tags": {"load": {}, "ambient": {}, "bearing": {"unit": "°C"}, "discharge": {"unit": "bar"}},
        "blocks": {"it": BLOCK | {"while": "load > 10"} | changes},
        "alarms": {"abnormal": {"when": "it.fault"}},
    }
    return configure(folder, json.dumps(plant))


class Trial:
    """Fitted on the first days, with the rest to replay."""

    def __init__(self, folder, period, days_to_fit, data, **changes):
        self.period, self.config = period, configured(folder, period, **changes)
        cut = self.rows(days_to_fit)
        fit = fitted(self.config, {name: column[:cut] for name, column in data.items()})
        self.models = fit.models
        self.warnings = [f.text for f in fit.findings["it"] if isinstance(f, Text) and f.warning]
        self.later = {name: column[cut:] for name, column in data.items()}

    def rows(self, days):
        return round(days * DAY / self.period)

    def changed(self, signal, change, start, end=None):
        """The later data, with a change added between two days."""
        column = self.later[signal].copy()
        column[self.rows(start) : end and self.rows(end)] += change
        return self.later | {signal: column}

    def replay(self, data=None, engine=None):
        signals, self.events = replayed(self.config, data or self.later, self.models, engine=engine)
        return {name.removeprefix("it."): column for name, column in signals.items()}


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    """Hourly rows without stops or bad readings, fitted on a winter month."""
    data = compressor(395, HOUR, stops=False, faulty_readings=False)
    return Trial(tmp_path_factory.mktemp("year"), HOUR, 30, data)


@pytest.fixture(scope="module")
def minutes(tmp_path_factory):
    return Trial(tmp_path_factory.mktemp("minutes"), MINUTE, 21, compressor(33, MINUTE))


def test_a_winter_month_is_enough_for_a_quiet_year_because_it_goes_on_learning(year, tmp_path):
    learning = year.replay()
    assert not year.warnings
    assert not (learning["fault"] == 1).any()
    assert 0 < np.nanmean(learning["outside"]) < 0.05
    assert np.nanmedian(abs(learning["bearing_deviation"])) < 0.6

    frozen = replayed(configured(tmp_path, relearn="never"), year.later, year.models)[0]
    assert np.nanmean(frozen["it.outside"]) > 0.4
    assert not (frozen["it.fault"] == 1).any()


@pytest.mark.parametrize(
    ("period", "days_to_fit", "days", "dwell"),
    [(1.0, 1.5, 2.5, 8 * HOUR), (10 * MINUTE, 14, 60, 3 * HOUR), (DAY, 200, 730, DAY)],
)
def test_lags_stops_and_bad_readings_raise_nothing_at_any_spacing(tmp_path, period, days_to_fit, days, dwell):
    trial = Trial(tmp_path, period, days_to_fit, compressor(days, period, seed=2, dwell=dwell))
    signals = trial.replay()
    assert not (signals["fault"] == 1).any()
    has_a_state = (signals["fault"] == 0) | (signals["outside"] == 1)
    assert has_a_state[trial.later["load"] > 10].mean() > 0.95
    assert (signals["fault"] == 0).mean() > 0.25


def test_it_finds_how_long_a_temperature_lags(minutes):
    bearing, discharge = minutes.models["it"]["timings"]
    assert 20 < bearing["lags"][0] < 50
    assert not any(discharge["lags"])
    signals = minutes.replay()
    # A change of load moves it by up to 28 °C.
    assert np.nanquantile(abs(signals["bearing_deviation"][signals["outside"] == 0]), 0.99) < 2.8


def test_a_link_that_loses_many_polls_does_not_keep_a_slow_signal_from_being_judged(minutes):
    lost = np.random.default_rng(0).random(len(minutes.later["ambient"])) < 0.1
    signals = minutes.replay(minutes.later | {"ambient": np.where(lost, np.nan, minutes.later["ambient"])})
    assert np.isfinite(signals["bearing_score"]).mean() > 0.8
    assert not (signals["fault"] == 1).any()


def test_five_times_the_size_alarms_at_once_and_the_event_shows_the_evidence(minutes):
    onset = minutes.rows(8)
    signals = minutes.replay(minutes.changed("bearing", 25, 8, 8.05))
    assert np.flatnonzero(signals["fault"] == 1)[0] == onset + 3
    assert signals["worst"][onset + 3] == 1
    assert signals["fault"][minutes.rows(8.05) + 5] == 0
    (event,) = (event for event in minutes.events if event.state == "active")
    numbers = re.fullmatch(
        r"bearing is (\S+) °C, (\S+) above the (\S+) expected at this load and ambient", event.detail
    )
    measured, deviation, expected = map(float, numbers.groups())
    assert measured == pytest.approx(signals["bearing"][onset + 3], abs=0.051)
    assert deviation == pytest.approx(measured - expected, abs=0.11) == pytest.approx(25, abs=2)


def test_the_size_that_matters_alarms_only_when_it_lasts(minutes):
    assert not (minutes.replay(minutes.changed("bearing", 6, 8, 8.25))["fault"] == 1).any()
    fault = minutes.replay(minutes.changed("bearing", 5, 8))["fault"]
    assert 8.3 < np.flatnonzero(fault == 1)[0] * MINUTE / DAY < 8.7
    assert not (fault[minutes.rows(8.7) :] == 0).any()


@pytest.mark.parametrize("signal", ["bearing", "load"])
def test_lone_spikes_neither_alarm_nor_get_learned(year, signal):
    spiky = year.later[signal].copy()
    spiky[::50] = 1e6
    signals, clean = year.replay(year.later | {signal: spiky}), year.replay()
    assert not (signals["fault"] == 1).any()
    assert np.nanmedian(abs(signals["bearing_expected"] - clean["bearing_expected"])) < 0.3


def test_only_the_watched_direction_is_a_fault(year):
    assert not (year.replay(year.changed("discharge", 2, 50, 52))["fault"] == 1).any()
    assert (year.replay(year.changed("discharge", -2, 50, 52))["worst"] == 2).any()


def test_neither_an_alarm_nor_its_run_up_is_learned(year):
    """Whatever those rows hold, the expected values afterwards are the same to the last bit."""
    afterwards = []
    for run_up, size in ((1.5, 10), (2.5, 14)):
        data = year.changed("bearing", run_up, 100, 105)
        data["bearing"][year.rows(105) : year.rows(130)] += size
        signals = year.replay(data)
        assert (signals["fault"][year.rows(106) : year.rows(130)] == 1).all()
        assert signals["fault"][year.rows(131)] == 0
        afterwards.append(signals["bearing_expected"][year.rows(131) : year.rows(136)])
    assert_array_equal(*afterwards)


def test_a_ramp_over_half_a_year_is_not_learned_away(year):
    ramp = np.linspace(0, 10, year.rows(180))
    fault = year.replay(year.changed("bearing", ramp, 150, 330))["fault"]
    assert (fault[year.rows(300) : year.rows(330)] == 1).all()


def test_new_conditions_are_their_own_state_and_then_get_learned(year):
    data = year.changed("load", 90, 50)
    data["bearing"] = year.changed("bearing", 40, 50)["bearing"]
    data["discharge"] = data["discharge"] + 0.67 * (np.sqrt(data["load"]) - np.sqrt(year.later["load"]))
    signals = year.replay(data)
    assert (signals["outside"][year.rows(50) : year.rows(55)] == 1).all()
    assert (signals["unfamiliar"][year.rows(50) : year.rows(55)] == 1).all()
    assert np.isnan(signals["fault"][year.rows(51) : year.rows(55)]).all()
    assert any("load is outside the range" in event.detail for event in year.events)
    assert (signals["fault"][year.rows(75) : year.rows(85)] == 0).mean() > 0.8
    assert not (signals["fault"][: year.rows(85)] == 1).any()


def test_a_lost_signal_leaves_the_block_unknown_but_not_blind(year):
    data = year.changed("bearing", 25, 60)
    data["discharge"] = year.changed("discharge", np.nan, 50)["discharge"]
    fault = year.replay(data)["fault"]
    assert np.isnan(fault[year.rows(51) : year.rows(60)]).all()
    assert any(event.detail == "no good value of discharge" for event in year.events)
    assert (fault[year.rows(61) :] == 1).all()


def test_a_fault_does_not_clear_because_its_signal_is_lost(year, tmp_path):
    data = year.changed("bearing", 25, 50)
    data["bearing"][year.rows(60) :] = np.nan
    fault = replayed(configured(tmp_path, max_missing=1), data, year.models)[0]["it.fault"]
    assert not (fault[year.rows(51) :] == 0).any()


@pytest.mark.parametrize("mended", [False, True])
def test_after_a_stop_a_fault_returns_only_if_it_is_still_there(year, mended):
    data = year.changed("bearing", 8, 50, 55.5 if mended else None)
    data["load"] = year.changed("load", np.nan, 55, 56)["load"]
    fault = year.replay(data)["fault"]
    assert fault[year.rows(55) - 1] == 1
    afterwards = fault[year.rows(56) : year.rows(60)]
    assert set(afterwards[np.isfinite(afterwards)]) == {0 if mended else 1}


@pytest.mark.parametrize("days_late", [0, 10])
def test_accept_takes_a_new_level_and_slope_and_still_finds_the_next_fault(year, days_late):
    overhauled = year.changed("bearing", (0.25 * year.later["load"] - 8)[year.rows(100) :], 100)
    overhauled["bearing"][year.rows(200) :] += 5
    assert (year.replay(overhauled)["fault"][year.rows(110) : year.rows(200)] == 1).mean() > 0.9

    engine, cut = Engine(year.config, year.models, joined=True), year.rows(100 + days_late)
    year.replay({name: column[:cut] for name, column in overhauled.items()}, engine)
    engine.blocks["it"].accept()
    fault = year.replay({name: column[cut:] for name, column in overhauled.items()}, engine)["fault"]
    assert not (fault[: year.rows(200) - cut] == 1).any()
    assert fault[year.rows(202) - cut] == 1


def test_the_kernel_solves_its_sums_as_numpy_does(year):
    engine = Engine(year.config, year.models, joined=True)
    year.replay(engine=engine)
    block = engine.blocks["it"]
    weights = block._signal(0).weights
    assert block.state["tally"][tables.IN_USE] > len(year.models["it"]["basis"]["centres"])
    sums = tables.unpack_sums(block._sizes, block.state["learned"][0], tables.TRUSTED)
    products = np.zeros((len(weights), len(weights)))
    products[np.tril_indices(len(weights))] = sums.products
    products += np.tril(products, -1).T + np.diag(year.models["it"]["basis"]["penalty"])
    assert_allclose(weights, np.linalg.solve(products, sums.moments), atol=1e-6)


def test_without_matters_fit_proposes_one_and_says_so(tmp_path):
    trial = Trial(tmp_path, HOUR, 30, compressor(200, HOUR), watch={"bearing": None})
    matters = trial.models["it"]["limits"][0]["matters"]
    assert 1 < matters < 6
    assert f"fit proposes {matters:g} °C for bearing" in trial.warnings[0]
    assert alarm_time(trial.replay()["score"], HOUR).share < 0.02


def test_fit_says_when_the_given_signals_do_not_explain_a_watched_one(tmp_path):
    trial = Trial(tmp_path, HOUR, 300, compressor(301, HOUR), given=["load"])
    assert "A deviation of 5 °C in bearing will not be found" in trial.warnings[0]


def test_fit_warns_of_an_alarm_that_stands_in_its_own_data(tmp_path):
    data = compressor(60, HOUR)
    data["bearing"][-300:] += 12
    assert any("standing alarm, mostly from bearing" in w for w in Trial(tmp_path, HOUR, 60, data).warnings)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"given": ["load", "bearing - 1"]}, "bearing is watched"),
        ({"given": ["load", "load"]}, "listed twice"),
        ({"watch": {"bearign": {}}}, 'Did you mean "bearing"'),
        ({"watch": {"bearing": {"matters": -1}}}, "more than 0"),
        ({"relearn": "no"}, 'write "never"'),
        ({"window": "2 h"}, "at least 3 samples"),
    ],
)
def test_mistakes_are_named(tmp_path, changes, words):
    with pytest.raises(ConfigError, match=words):
        configured(tmp_path, **changes)


@pytest.mark.parametrize(
    ("days", "column", "words"),
    [
        (1, {}, "too little data"),
        (30, {"ambient": 5.0}, "ambient never"),
        (30, {"bearing": np.nan}, "bearing"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(tmp_path, days, column, words):
    data = compressor(days, HOUR, faulty_readings=False)
    data |= {name: np.full(days * 24, value) for name, value in column.items()}
    with pytest.raises(DataError, match=words):
        fitted(configured(tmp_path), data)
