import os
from pathlib import Path

import pytest

from offnominal.errors import UserError
from offnominal.service.directory import choose, claimed, find


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr("offnominal.service.directory.INSTALLED_STATES", tmp_path / "installed")
    monkeypatch.chdir(tmp_path)


def test_the_flag_comes_before_systemd_and_that_before_the_default(tmp_path, monkeypatch):
    assert choose(Path("dryer.yaml"), None) == tmp_path / "dryer.state"
    assert choose(Path("/etc/offnominal/dryer.yaml"), None) == tmp_path / "installed/dryer"
    monkeypatch.setenv("STATE_DIRECTORY", "/one:/two")
    assert choose(Path("dryer.yaml"), None) == Path("/one")
    assert choose(Path("dryer.yaml"), Path("given")) == Path("given")


def test_a_read_only_folder_sends_the_state_home_where_other_commands_find_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        # Root may write anywhere, so the permission bits alone would not do.
        patch.setattr(os, "access", lambda path, mode: False)
        chosen = choose(tmp_path / "dryer.yaml", None)
        assert chosen.parent == tmp_path / "home/offnominal"
        assert chosen != choose(tmp_path / "other/dryer.yaml", None)
    with claimed(chosen):
        assert find(Path("dryer.yaml"), None) == chosen


def test_the_only_agent_is_found_without_being_named(tmp_path):
    with pytest.raises(UserError, match="Say which agent"):
        find(None, None)
    (tmp_path / "installed/dryer").mkdir(parents=True)
    assert find(None, None) == tmp_path / "installed/dryer"
    (tmp_path / "mixer.state").mkdir()
    with pytest.raises(UserError, match=r"There are .*dryer and mixer\.state"):
        find(None, None)


def test_a_file_cannot_be_the_state_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="cannot hold the state: Not a directory"), claimed(tmp_path / "file"):
        pass
