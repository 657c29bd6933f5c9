"""What an administrator finds in journalctl, `systemctl status` and the journal when things go wrong."""

import asyncio
import json
import os
import shutil
import subprocess

import pytest

from offnominal.service.remember.history.journal import Entry, Journal
from offnominal.service.show.client import ask
from tests.connections.support import asynchronous
from tests.live import eventually
from tests.service.bench import bench
from tests.support import COMMAND, offnominal


def test_an_unreadable_configuration_is_logged_as_an_error_and_stops_the_restarts(tmp_path):
    command = [*COMMAND, "run", "plant.yaml"]
    if os.getuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("root reads everything, and setpriv is not installed")
        command = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", *command]
    (tmp_path / "plant.yaml").touch(0o000)
    with (tmp_path / "stream").open("w") as stream:
        identity = os.fstat(stream.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{identity.st_dev}:{identity.st_ino}"}
        done = subprocess.run(command, stderr=stream, env=environment, cwd=tmp_path)
    assert (tmp_path / "stream").read_text() == "<3>plant.yaml: cannot be read: Permission denied.\n"
    assert done.returncode == 78


@asynchronous
async def test_a_run_that_never_stopped_is_journalled_as_a_crash_once(tmp_path):
    async with bench(tmp_path) as b:
        b.state.mkdir()
        killed = Journal(b.state / "journal.db", 10**6)
        killed.append([Entry("service", "", "started"), Entry("alarm", "high", "active")])
        killed.close()
        for _ in range(2):
            async with b.service():
                pass
        states = [entry.state for entry in b.events("service")]
    assert states == ["started", "crashed", "started", "stopped", "started", "stopped"]


@asynchronous
async def test_the_status_line_names_a_full_disk(tmp_path):
    async with bench(tmp_path) as b, b.service() as service:

        def save():
            (b.state / "state.bin.new").unlink(missing_ok=True)
            (b.state / "state.bin.new").symlink_to("/dev/full")
            service.supervisor.saver.save()
            return "is failing: No space left on device" in service.supervisor.headline()

        await eventually(save)


@asynchronous
async def test_a_shelf_set_through_sudo_names_the_person(tmp_path, monkeypatch):
    monkeypatch.setenv("SUDO_USER", "operator2")
    async with bench(tmp_path) as b, b.service():
        await asyncio.to_thread(ask, b.state, "shelve", alarm="high", seconds=209, reason="")
        assert (await b.journalled("shelf", "shelved")).detail.startswith("for 3 min 29 s by operator2 (as ")


def test_fit_finds_that_it_cannot_write_its_models_before_it_reads_any_data(tmp_path):
    blocks = {"drift": {"type": "chart", "signal": "flow"}}
    plant = {"scans": {"main": {"poll": "1 s"}}, "tags": {"flow": {}}, "blocks": blocks}
    (tmp_path / "plant.yaml").write_text(json.dumps(plant))
    (tmp_path / "plant.models").touch()
    done = offnominal("fit", "plant.yaml", "absent.csv", cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.startswith("The models cannot be written to plant.models: Not a directory.")
