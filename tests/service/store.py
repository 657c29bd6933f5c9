"""Writes the files that later releases must open: `python -m tests.service.store`.

It adds the block types that no folder holds yet. What a release has shipped must never change, so each
release that adds types has a folder of its own.
"""

import asyncio
import json
import shutil
import textwrap
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from offnominal.blocks import BLOCKS
from offnominal.config.models import load_models
from offnominal.engine import Engine
from offnominal.offline.fit import save_models
from offnominal.service.remember.state import snapshot
from offnominal.service.show.client import ask
from tests.rig import configure, fitted, replayed
from tests.service.bench import bench

STORED = Path(__file__).parent / "stored"
FOLDER = STORED / f"format-{snapshot.FORMAT}-second-release"
NEXT_ROWS = 4


def _configured(folder, kind, case):
    tags = dict.fromkeys(case.data(np.random.default_rng(2), case.rows), {})
    blocks = textwrap.indent(textwrap.dedent(case.blocks).strip("\n"), "  ")
    text = f"scans: {{main: {{poll: {case.poll}}}}}\ntags: {json.dumps(tags)}\nblocks:\n{blocks}\n"
    return configure(folder, text, f"{kind}.yaml")


def store_block(kind):
    """Its configuration, models and state in mid-run, and what the next rows must then give."""
    folder = FOLDER / "blocks" / kind
    folder.mkdir(parents=True)
    cases = import_module(f"tests.blocks.cases.{kind}").CASES
    case = next((c for c in cases if _configured(folder, kind, c).blocks["subject"].learns()), cases[0])
    config = _configured(folder, kind, case)
    if any(block.learns() for block in config.blocks.values()):
        save_models(config, fitted(config, case.data(np.random.default_rng(1), case.training_rows)))
        config.path.with_suffix(".csv").unlink()
    engine, data = Engine(config, load_models(config)), case.data(np.random.default_rng(2), case.rows)
    replayed(config, {tag: values[:-NEXT_ROWS] for tag, values in data.items()}, engine=engine)
    layout = snapshot.Layout(engine)
    layout.write(folder / "state.bin", layout.copy(), snapshot.Snapshot(0.0, {}, {}))
    polls = {tag: np.array(values[-NEXT_ROWS:], dtype=float).tolist() for tag, values in data.items()}
    signals, _ = replayed(config, polls, engine=engine)
    outputs = {name: signals[name].tolist() for name in config.blocks["subject"].signals("subject")}
    (folder / "next.json").write_text(json.dumps({"polls": polls, "outputs": outputs}) + "\n")


async def store_service():
    """A state directory as `run` leaves it, with an active alarm, a shelf and a hint."""
    with TemporaryDirectory() as scratch:
        async with bench(Path(scratch)) as b:
            # Relative paths, since the journal names them.
            b.path, b.state = Path("plant.yaml"), Path("plant.state")
            with chdir(scratch):
                async with b.service():
                    await b.holds("alarms.high.write", 1)
                    await b.beats(10)
                    await asyncio.to_thread(
                        ask, b.state, "shelve", alarm="switched", seconds=3600, reason="repair"
                    )
        shutil.copytree(Path(scratch), FOLDER / "service")


if __name__ == "__main__":
    for name in BLOCKS:
        if not any(STORED.glob(f"format-{snapshot.FORMAT}*/blocks/{name}")):
            store_block(name)
    if not any(STORED.glob(f"format-{snapshot.FORMAT}*/service")):
        asyncio.run(store_service())
