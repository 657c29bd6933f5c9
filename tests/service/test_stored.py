"""Files that earlier releases wrote. If one of these fails, users would lose their models or their state."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from offnominal.blocks import BLOCKS
from offnominal.config import load
from offnominal.config.models import load_models
from offnominal.engine import Engine
from offnominal.service.remember.state import snapshot
from offnominal.service.remember.state.resume import restore
from tests.connections.support import asynchronous
from tests.rig import replayed
from tests.service.bench import bench

STORED = Path(__file__).parent / "stored"


def test_every_block_type_has_stored_files():
    assert {folder.name for folder in STORED.glob("*/blocks/*")} == set(BLOCKS), "see tests/service/store.py"


@pytest.mark.parametrize(
    "folder",
    [
        pytest.param(
            folder, id=f"{folder.parts[-3]}-{folder.name}", marks=pytest.mark.xdist_group(folder.name)
        )
        for folder in sorted(STORED.glob("*/blocks/*"))
    ],
)
def test_a_block_goes_on_from_its_stored_model_and_state(folder):
    config, expected = load(folder / f"{folder.name}.yaml"), json.loads((folder / "next.json").read_text())
    engine = Engine(config, load_models(config))
    assert not restore(snapshot.Layout(engine), snapshot.read(folder / "state.bin"), 0.0).cold
    signals, _ = replayed(config, expected["polls"], engine=engine)
    assert np.isfinite(list(expected["outputs"].values())).any()
    for name, values in expected["outputs"].items():
        assert_allclose(signals[name], values, rtol=1e-4, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/service")), ids=lambda folder: folder.parent.name)
@asynchronous
async def test_the_service_resumes_from_a_stored_directory_and_adds_to_its_journal(folder, tmp_path):
    shutil.copytree(folder / "plant.state", tmp_path / "plant.state")
    assert snapshot.read(tmp_path / "plant.state/state.bin").shelves["switched"].reason == "repair"
    plant = json.loads((folder / "plant.yaml").read_text()) | {"state": {"max_age": "900 years"}}
    async with bench(tmp_path, **{key: value for key, value in plant.items() if key != "connections"}) as b:
        before = b.events()
        assert ("alarm", "high", "active", "The tank is <full>") in [
            (e.kind, e.name, e.state, e.message) for e in before
        ]
        async with b.service():
            await b.holds("alarms.high.write", 1)
        after = b.events()
    assert after[: len(before)] == before
    states = [entry for entry in after[len(before) :] if entry.kind == "state"]
    if snapshot.read(folder / "plant.state/state.bin").time < after[-1].time:
        assert [entry.detail.partition(", saved")[0] for entry in states] == ["1 block, 2 alarms, 1 hint"]
    else:
        # This machine's clock is behind that of the one that wrote the files.
        assert all("clock has been set back" in entry.detail for entry in states)
