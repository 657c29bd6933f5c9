import sqlite3
from contextlib import closing

import pytest

from offnominal.errors import UserError
from offnominal.service.remember.history.journal import Entry, Journal, Query, read


def test_it_stays_within_its_size_and_keeps_the_newest(tmp_path):
    journal = Journal(tmp_path / "journal.db", 300_000)
    for batch in range(100):
        journal.append([Entry("alarm", f"a{batch}", "active", detail="x" * 100, time=i) for i in range(50)])
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 300_000
    entries = list(read(journal.path, Query()))
    assert 500 < len(entries) < 5000
    assert (entries[-1].name, entries[-1].time) == ("a99", 49)


def test_queries_select_by_time_kind_name_and_number(tmp_path):
    journal = Journal(tmp_path / "what? #1.db", 10**6)
    journal.append([Entry(["alarm", "hint"][i % 2], f"pump_{i}", "normal", time=i) for i in range(12)])

    def times(**query):
        return [entry.time for entry in read(journal.path, Query(**query))]

    assert times(since=9) == [9, 10, 11]
    assert times(kinds=["hint"], last=2) == [9, 11]
    journal.close()
    assert times(name="pump_1*") == [1, 10, 11]
    assert times(name="' OR 1=1 --") == []
    assert list(tmp_path.iterdir()) == [journal.path], "reading leaves no file"


def test_a_journal_that_is_deleted_begins_again(tmp_path):
    journal = Journal(tmp_path / "journal.db", 10**6)
    journal.append([Entry("alarm", "before", "active")])
    journal.path.unlink()
    journal.append([Entry("alarm", "after \udcff", "active")])
    assert [entry.name for entry in read(journal.path, Query())] == ["after ?"]


def test_one_from_a_later_release_is_not_written_to(tmp_path):
    with closing(sqlite3.connect(tmp_path / "journal.db")) as later:
        later.execute("PRAGMA user_version = 2")
    content = (tmp_path / "journal.db").read_bytes()
    with pytest.raises(UserError, match="format 2, from a later release"):
        read(tmp_path / "journal.db", Query())
    (news,) = Journal(tmp_path / "journal.db", 10**6).append([Entry("alarm", "a", "active")])
    assert "later release" in news.detail
    assert (tmp_path / "journal.db.damaged").read_bytes() == content
