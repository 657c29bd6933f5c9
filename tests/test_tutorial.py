"""docs/tutorial.md, run as printed but for the port."""

import json
import re
import shlex
import socket
import subprocess

import pytest

from offnominal.commands import main
from tests.support import COMMAND, ROOT, offnominal

pytestmark = pytest.mark.xdist_group("expected")


def activations(folder):
    events = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
    return [event for event in events if event["kind"] == "alarm" and event["state"] == "active"]


def test_the_tutorial_leads_from_an_export_to_a_written_alarm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as free:
        text = (ROOT / "docs/tutorial.md").read_text().replace(":4840", f":{free.getsockname()[1]}")
    plant = None
    try:
        for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
            if language == "text":
                assert activations(tmp_path / "backtest")[0]["detail"] == block.strip()
                continue
            if language == "yaml":
                (tmp_path / "plant.yaml").write_text(block)
                continue
            for line in block.splitlines():
                program, *words = shlex.split(line, comments=True)
                if program != "offnominal":
                    subprocess.run([program, *words], check=True)
                elif line.endswith("# second terminal"):
                    plant = subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE, text=True)
                    assert plant.stdout.readline()
                elif words[0] not in ("check", "run"):
                    # In this process, which saves loading the libraries and kernels each time.
                    monkeypatch.setattr("sys.argv", [program, *words])
                    with pytest.raises(SystemExit, match=r"^0$"):
                        main()
                else:
                    done = offnominal(*words)
                    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    finally:
        if plant:
            plant.terminate()
            written = plant.communicate()[0]
    first = activations(tmp_path / "backtest")[0]
    assert "2025-01-06T00:00" < first["time"] < "2025-01-06T00:15"
    assert "_8_opening" in first["detail"]
    assert activations(tmp_path / "shadow")
    assert "Group8Alarm = 1" in written and "Group8AlarmValid = 1" in written
