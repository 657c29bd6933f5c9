import numpy as np
import pytest

from offnominal.engine import Engine
from offnominal.service.remember.state import resume
from offnominal.service.remember.state.snapshot import Layout, Snapshot
from tests.rig import configure, fitted, replayed


@pytest.mark.xdist_group("chart")
@pytest.mark.parametrize("missed", [3, 12, 3000])
def test_a_cusum_keeps_its_evidence_through_downtime_longer_than_its_max_gap(tmp_path, missed):
    text = "scans: {main: {poll: 1 s}}\ntags: {x: {}}\nblocks: {drift: {type: chart, signal: x}}"
    config = configure(tmp_path, text)
    models = fitted(config, {"x": np.random.default_rng(0).normal(size=3000)}).models
    old, new = Engine(config, models), Engine(config, models)
    replayed(config, {"x": np.full(6, 1.5)}, engine=old)
    assert not resume.restore(Layout(new), Snapshot(0, {}, Layout(old).view()), missed).cold
    allowed = resume.allowances(new, missed)
    for polls in (missed, 8):
        resume.miss(new, {"main": polls}, allowed)
    unbroken, resumed, cold = (
        replayed(config, {"x": [1.5]}, engine=e)[0]["drift.score"] for e in (old, new, Engine(config, models))
    )
    assert resumed == unbroken > 2 * cold
