import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from offnominal.engine import Engine
from tests.rig import configure, replayed

NAN = np.nan


@pytest.fixture
def outcome(tmp_path):
    def run(section, poll="1 s", **data):
        config = configure(
            tmp_path, f"scans: {{main: {{poll: {poll}}}}}\ntags: {dict.fromkeys(data, {})}\n{section}"
        )
        signals, events = replayed(config, data)
        return signals["it"], [(event.time, event.state) for event in events if event.name == "it"]

    return run


def test_delays_must_be_served_without_a_break(outcome):
    x = [0, 1, 1, 0, 1, 1, 1, 0, 1, 0, 0, 0]
    values, events = outcome("alarms: {it: {when: x > 0, on_delay: 2 s, off_delay: 1 s}}", x=x)
    assert_array_equal(values, [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0])
    assert events == [(0, "normal"), (6, "active"), (10, "normal")]


@pytest.mark.parametrize(
    "rule", ["when: x > 10, clear: x < 8", "when: x > 10, deadband: 2", "when: 20 < 2 * x, deadband: 4"]
)
def test_a_deadband_stops_chatter(outcome, rule):
    assert_array_equal(
        outcome(f"alarms: {{it: {{{rule}}}}}", x=[9, 11, 9, 11, 8.5, 7, 9])[0], [0, 1, 1, 1, 1, 0, 0]
    )


def test_clear_cannot_end_an_alarm_whose_cause_remains(outcome):
    values, _ = outcome("alarms: {it: {when: x, clear: reset}}", x=[1, 1, 0, 0, 0], reset=[1, 1, 0, NAN, 1])
    assert_array_equal(values, [1, 1, 1, NAN, 0])


def test_unknown_is_neither_normal_nor_a_way_out_of_the_deadband(outcome):
    values, events = outcome("alarms: {it: {when: x > 10, deadband: 2}}", x=[NAN, 11, NAN, 9, 7])
    assert_array_equal(values, [NAN, 1, NAN, 1, 0])
    assert [state for _, state in events] == ["unknown", "active", "unknown", "active", "normal"]


def test_short_gaps_pause_a_delay_and_long_ones_restart_it(outcome):
    rule = "alarms: {it: {when: x > 0, on_delay: 2 s}}"
    assert outcome(rule, x=[1, NAN, 1, NAN, 1])[0][-1] == 1
    assert outcome(rule, x=[1, 1, NAN, NAN, NAN, 1])[0][-1] == 0


def test_a_few_missed_fast_polls_are_bridged(outcome):
    values, _ = outcome("alarms: {it: {when: x > 0}}", "50 ms", x=[NAN, 1, NAN, NAN, NAN, 1])
    assert_array_equal(values, [NAN, 1, 1, 1, NAN, 1])


def test_outside_while_it_is_suppressed_and_starts_afresh(outcome):
    values, events = outcome(
        "alarms: {it: {when: x, while: on, on_delay: 1 s}}", x=[1] * 6, on=[1, 1, 0, 1, 1, NAN]
    )
    assert_array_equal(values, [0, 1, 0, 0, 1, NAN])
    assert [state for _, state in events] == ["normal", "active", "suppressed", "normal", "active", "unknown"]


def test_the_while_of_a_block_behind_it_suppresses_it(outcome):
    blocks = "blocks: {a: {type: formula, value: x, while: on}, b: {type: formula, value: 2 * a}}\n"
    _, events = outcome(blocks + "alarms: {it: {when: b > 0}}", x=[1, 1, 1, NAN], on=[1, 0, NAN, 1])
    assert events == [(0, "active"), (1, "suppressed"), (2, "unknown")]


def test_a_shelved_alarm_comes_back_as_it_stands(tmp_path):
    config = configure(
        tmp_path, "scans: {main: {poll: 1 s}}\ntags: {x: }\nalarms: {it: {when: x, priority: high}}"
    )
    engine = Engine(config, {})
    for shelved, state in ((True, "suppressed"), (False, "active")):
        engine.shelve("it", shelved)
        (event,) = replayed(config, {"x": [1, 1]}, engine=engine)[1]
        assert (event.state, event.priority, engine.state_of("it")) == (state, "high", state)


def test_a_hint_keeps_its_limits_and_its_rate_even_across_a_gap(outcome):
    values, events = outcome(
        "hints: {it: {value: x, limits: [0, 5], max_rate: 120 / min}}", x=[9, -9, -9, NAN, 9, 9, 9]
    )
    assert_allclose(values, [5, 3, 1, NAN, 3, 5, 5])
    assert events == [(0, "normal"), (3, "unknown"), (4, "normal")]


def test_a_hint_starts_from_the_setpoint_each_time_it_becomes_valid(outcome):
    values, _ = outcome(
        "hints: {it: {value: 10, limits: [0, 20], max_rate: 1 / s, start_from: sp, enable: on}}",
        sp=[NAN, 4, NAN, 4, 7, 7, 7],
        on=[1, 1, 1, 0, NAN, 1, 1],
    )
    assert_allclose(values, [NAN, 4, 5, NAN, NAN, 7, 8])


def test_a_hint_may_follow_an_alarm(outcome):
    assert_array_equal(
        outcome("alarms: {a: {when: x > 1}}\nhints: {it: {value: 3 if a else 7}}", x=[0, 2, NAN])[0],
        [7, 3, NAN],
    )
