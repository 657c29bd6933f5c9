"""Any table is read exactly, or refused with a key that settles it. `replay` takes what `init` wrote."""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from offnominal.commands.init import init
from offnominal.config import load
from offnominal.errors import ConfigError, DataError
from offnominal.offline.sources import open_for
from offnominal.recordings.live import RowWriter
from tests.recordings.support import opened, polled, utc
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


def test_init_prints_the_roles_and_writes_down_what_the_next_export_may_not_show(tmp_path, capsys):
    def export(name, day, pumps):
        rows = [f"{day} 10:{m:02},{p},{m * 7 % 5}.5,{m % 3}.5,08/01/2024\n" for m in range(20) for p in pumps]
        (path := tmp_path / name).write_text("Time,Pump,Flow,Level,LastService\n" + "".join(rows))
        return path

    init(export("march.csv", "14/03/2025", ["P1", "P2"]), out := tmp_path / "plant.yaml")
    printed = capsys.readouterr().out
    for role in ('time: "Time"', 'machine: "Pump"', 'signal: "Flow", "Level"', 'another time: "LastService"'):
        assert role in printed
    assert "# header_row: 1" in out.read_text()
    config = load(out)
    april = open_for(config, export("april.csv", "03/04/2025", ["P1"]), ["p1_flow"])
    assert (april.start, april.columns) == (utc(2025, 4, 3, 10), ["P1/Flow", "P1/Level"])


def test_init_refuses_a_key_that_has_no_effect(tmp_path):
    (data := tmp_path / "export.csv").write_text("time,a\n0,1.5\n1,0.5\n2,2.5\n")
    with pytest.raises(DataError, match=r"recording\.good_quality has no effect"):
        init(data, tmp_path / "plant.yaml", choices=["good_quality=192"])


def test_one_late_row_does_not_make_a_burst_look_constant(tmp_path):
    times = [*np.cumsum([0.05, 0.05, 0.01] * 8), 30_000]
    rows = "".join(f"{time:.2f},{row * 7 % 5}.5\n" for row, time in enumerate(times))
    (data := tmp_path / "export.csv").write_text("time,flow\n" + rows)
    init(data, out := tmp_path / "plant.yaml")
    assert list(load(out).tags) == ["flow"]


@pytest.mark.parametrize("written", ['deadband: "0.3"', "range: ['0', 5]"])
def test_a_quoted_number_gets_a_hint(tmp_path, written):
    section = "alarms: {high: {when: a > 1, %s}}\ntags: {a: {}}" if "dead" in written else "tags: {a: {%s}}"
    (path := tmp_path / "plant.yaml").write_text("scans: {main: {poll: 1 s}}\n" + section % written)
    with pytest.raises(ConfigError, match="Quotes make it text"):
        load(path)
