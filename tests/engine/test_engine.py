from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offnominal.engine import Engine
from tests.rig import configure

TWO_SCANS = """
scans:
  fast: {poll: 1 s, sample: 2 s}
  slow: {poll: 5 s, sample: 10 s, filter: mean}
tags:
  a: {scan: fast, spikes: true, frozen: 20 s}
  on: {scan: fast}
  b: {scan: slow}
blocks:
  total: {type: formula, value: a + level.x + two}
  level: {type: kalman, measurements: [b], states: [x], Q: 0.1 , R: 1, while: on}
  two: {type: formula, value: 2}
  slow_double: {type: formula, value: two * b}
alarms:
  high: {when: total > 2.5, on_delay: 4 s, off_delay: 6 s}
  slow_high: {when: level.x > 0}
hints:
  advice: {value: total - high, limits: [0, 4], max_rate: 1 / min}
"""


@pytest.fixture
def config(tmp_path):
    return configure(tmp_path, TWO_SCANS)


def polls():
    rng = np.random.default_rng(0)
    fast, slow = rng.normal(size=(1000, 2)), rng.normal(size=(200, 1))
    fast[:, 1] = np.arange(1000) % 300 < 260
    fast[rng.random(1000) < 0.05, 0] = fast[400:430, 0] = slow[120:150] = np.nan
    return {"fast": (np.arange(1000.0), fast), "slow": (np.arange(200.0) * 5, slow)}


def stepped(engine, cuts, data=None):
    tables, events = [], []
    for start, end in pairwise(cuts):
        window = {
            s: (t[(t >= start) & (t < end)], v[(t >= start) & (t < end)])
            for s, (t, v) in (data or polls()).items()
        }
        result = engine.step(window)
        tables += [result.samples["fast"][1].copy()] if "fast" in result.samples else []
        events += result.events
    return np.vstack(tables)[:, : len(engine.signals)], events


def test_a_block_runs_on_its_fastest_input_whatever_its_while_and_constants(config):
    assert config.block_scans == {"level": "slow", "two": "fast", "total": "fast", "slow_double": "slow"}


def test_several_scans_give_the_same_for_any_chunking(config):
    table, events = stepped(Engine(config, {}, joined=True), [0, 1000])
    assert {event.state for event in events} == {"normal", "active", "unknown", "suppressed"}
    for cuts in (range(1001), [0, *sorted(np.random.default_rng(1).integers(1, 1000, 30)), 1000]):
        pieces = stepped(Engine(config, {}, joined=True), cuts)
        assert_array_equal(pieces[0], table)
        assert pieces[1] == events


@pytest.mark.parametrize("cut", [3, 277, 411, 666])
def test_restoring_every_part_equals_an_unbroken_run(config, cut):
    table, events = stepped(Engine(config, {}, joined=True), [0, 1000])
    first, second = Engine(config, {}, joined=True), Engine(config, {}, joined=True)
    before = stepped(first, [0, cut])
    for key, part in second.parts.items():
        assert part.fingerprint == first.parts[key].fingerprint and part.restore(first.parts[key].save())
    after = stepped(second, [cut, 1000])
    assert_array_equal(np.vstack([before[0], after[0]]), table)
    assert before[1] + after[1] == events


def test_a_slower_signal_is_seen_from_its_own_time_on_and_goes_stale_if_its_scan_stops(config):
    data = {
        "fast": (np.arange(80.0), np.ones((80, 2))),
        "slow": (np.arange(4.0) * 5, np.array([[1.0], [3], [5], [7]])),
    }
    engine = Engine(config, {}, joined=True)
    seen = stepped(engine, [0, 80], data)[0][:, engine.columns["b"]]
    assert_array_equal(seen, [*[np.nan] * 3, *[2] * 5, *[6] * 14, *[np.nan] * 18])
