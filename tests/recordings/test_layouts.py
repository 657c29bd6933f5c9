"""Any table is read exactly, or refused with a key that settles it. `replay` takes what `init` wrote."""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offnominal.commands.init import init
from offnominal.config import load
from offnominal.errors import DataError
from offnominal.offline.sources import open_for
from offnominal.recordings.live import RowWriter
from tests.recordings.support import opened, polled
from tests.recordings.tables import START, STEP, seeded_table

SEEDS = int(os.environ.get("OFFNOMINAL_SEEDS", "16"))
LAYOUTS = ["wide", "long", "pairs", "sections"]


def assert_exact(recording, table):
    times, values = polled(recording, STEP, list(table.truth), hold=0)
    assert (times[0], times[-1]) == (START, max(max(truth) for truth in table.truth.values()))
    assert_array_equal(values.T, [[truth.get(t, np.nan) for t in times] for truth in table.truth.values()])


def names_a_key(error, table):
    return any(key in str(error) for key in table.keys)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_is_read_exactly_or_refused_with_a_key_that_settles_it(tmp_path, layout, seed):
    text, table = seeded_table(layout, seed)
    try:
        recording = opened(tmp_path, text, list(table.truth))
    except DataError as error:
        assert names_a_key(error, table), error
    else:
        assert_exact(recording, table)
    assert_exact(opened(tmp_path, text, list(table.truth), **table.keys), table)


@pytest.mark.parametrize("seed", range(SEEDS, SEEDS + SEEDS // 2))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_init_writes_reads_the_file_and_the_service_s_own_recordings(tmp_path, layout, seed):
    text, table = seeded_table(layout, seed)
    (data := tmp_path / "export.csv").write_text(text)
    out = tmp_path / "plant.yaml"
    try:
        init(data, out)
    except DataError as error:
        assert names_a_key(error, table), error
        init(data, out, choices=[f"{key}={value}" for key, value in table.keys.items()])
    config = load(out)
    columns = [config.column(tag) for tag in config.tags]
    assert set(columns) >= set(table.truth)
    recording = open_for(config, data, config.tags)
    assert_exact(recording, table)
    assert not recording.idle

    values = np.random.default_rng(seed).normal(size=(3, len(columns)))
    writer = RowWriter(own := tmp_path / "own.csv", columns)
    writer.write(START + STEP * np.arange(3), values)
    writer.close()
    assert_array_equal(polled(open_for(config, own, config.tags), STEP, columns)[1], values)
