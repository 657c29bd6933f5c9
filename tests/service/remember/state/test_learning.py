"""What an `expected` block learns while it runs is kept, and `accept` changes it on request."""

import asyncio
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offnominal.commands.accept import accept
from offnominal.config import load
from offnominal.engine import Engine
from offnominal.errors import UserError
from offnominal.offline.fit import save_models
from offnominal.service.remember.state import snapshot
from offnominal.service.remember.state.resume import restore
from tests.blocks.expected.compressor import DAY, HOUR, compressor
from tests.blocks.expected.test_expected import Trial, configured
from tests.connections.support import asynchronous
from tests.rig import fitted, replayed
from tests.service.bench import bench, coils

pytestmark = pytest.mark.xdist_group("expected")


@pytest.fixture(scope="module")
def summer(tmp_path_factory):
    """A block that was fitted in winter, its state on a summer's day, and what follows."""
    folder = tmp_path_factory.mktemp("summer")
    trial = Trial(folder, HOUR, 30, compressor(220, HOUR, stops=False, faulty_readings=False))
    engine, cut = Engine(trial.config, trial.models, joined=True), trial.rows(170)
    trial.replay({name: column[:cut] for name, column in trial.later.items()}, engine)
    layout = snapshot.Layout(engine)
    layout.write(folder / "state.bin", layout.copy(), snapshot.Snapshot(0.0, {}, {}))
    trial.later = {name: column[cut:] for name, column in trial.later.items()}
    return trial, snapshot.read(folder / "state.bin"), trial.replay(engine=engine)


@pytest.mark.parametrize(("downtime", "changes"), [(400 * DAY, {}), (-DAY, {}), (None, {"max_missing": 1})])
def test_learning_outlasts_any_downtime_a_clock_set_back_and_a_reload(summer, tmp_path, downtime, changes):
    trial, saved, unbroken = summer
    engine = Engine(configured(tmp_path, **changes), trial.models, joined=True)
    found = restore(snapshot.Layout(engine), saved, downtime)
    assert "block:it" in found.cold and "learning:it" in found.resumed
    resumed = trial.replay(engine=engine)
    assert_array_equal(resumed["outside"][:100], unbroken["outside"][:100])
    assert np.nanmax(abs(resumed["bearing_expected"] - unbroken["bearing_expected"])) < 0.3
    assert np.nanmean(trial.replay()["outside"][:100]) > 0.5


def test_a_new_fit_starts_the_learning_afresh(summer, tmp_path):
    _, saved, _ = summer
    config = configured(tmp_path)
    engine = Engine(config, fitted(config, compressor(30, HOUR, seed=5)).models)
    assert "learning:it" in restore(snapshot.Layout(engine), saved, 0.0).cold
    assert np.isfinite(replayed(config, compressor(2, HOUR), engine=engine)[0]["it.fault"]).any()


@asynchronous
async def test_accept_works_on_a_running_and_on_a_stopped_agent_and_can_be_undone(tmp_path, capsys):
    changes = {
        "blocks": {"tank": {"type": "expected", "given": ["switch"], "watch": {"level": {"matters": 2}}}},
        "alarms": {"odd": {"when": "tank.fault", "unknown_delay": "1 min", **coils(0)}},
        "hints": {},
        "state": {"max_age": 0},
    }
    async with bench(tmp_path, **changes) as b:
        b.save()
        config, rng = load(b.path), np.random.default_rng(0)
        switch = rng.uniform(-1, 1, 2000)
        save_models(
            config, fitted(config, {"level": 40 + switch + rng.normal(0, 0.1, 2000), "switch": switch})
        )

        async def command(block="tank", **flags):
            await asyncio.to_thread(accept, b.path, block, **flags)
            return capsys.readouterr().out

        async def settles_at(value):
            await b.holds("alarms.odd.write_valid", 1)
            await b.beats(8)
            await b.holds("alarms.odd.write", value)

        async with b.service():
            await settles_at(1)
            with pytest.raises(UserError, match="no acceptance to undo"):
                await command(undo=True)
            with pytest.raises(UserError, match='Did you mean "tank"'):
                await command("tanks")
            assert "takes the present behaviour as normal" in await command(reason="new float")
            await settles_at(0)
            await command(undo=True)
            await settles_at(1)
        assert "The agent is not running" in await command()
        for _ in range(2):
            async with b.service():
                await settles_at(0)
        await command(undo=True)
        async with b.service():
            await settles_at(1)

    entries = b.events("block")
    assert [entry.state for entry in entries] == ["accepted", "reverted"] * 2
    assert entries[0].detail.startswith("by ") and entries[0].detail.endswith(": new float")
    assert "all that tank has learned" in json.dumps([entry.detail for entry in b.events("state")])
    assert not list(b.state.glob("before-accept*"))
