"""Which events are owed to the broker, when the journal or the record of progress is not as it was left."""

import time

import pytest

from offnominal.service.remember.history.journal import Entry, Journal
from offnominal.service.show.mqtt.outbox import BATCH, Outbox, Progress


def journalled(folder, names, size=10**7):
    journal = Journal(folder / "journal.db", size)
    journal.append([Entry("alarm", str(name), "active", detail="x" * 200) for name in names])
    journal.close()


def outbox(folder, losses=None):
    return Outbox(
        folder, Progress(folder, time.time()), on_loss=[].append if losses is None else losses.append
    )


def backlog(box):
    names = []
    while box.has_backlog:
        names += [event.entry.name for event in box.take_backlog()]
        box.note_sent()
    return names


@pytest.fixture
def folder(tmp_path):
    """Of an agent that began to publish after `old`, and has delivered `a`."""
    journalled(tmp_path, ["old"])
    box = outbox(tmp_path)
    journalled(tmp_path, ["a"])
    assert [event.entry.name for event in box.take_fresh()] == ["a"]
    box.note_sent()
    box.confirm(time.monotonic())
    return tmp_path


def test_what_was_sent_but_not_confirmed_is_owed_again(folder):
    journalled(folder, "bc")
    assert backlog(outbox(folder)) == ["b", "c"]
    assert backlog(outbox(folder)) == ["b", "c"]


def test_a_fresh_event_that_overtakes_the_backlog_confirms_none_of_it(folder):
    journalled(folder, range(BATCH + 2))
    box = outbox(folder)
    box.take_backlog()
    journalled(folder, ["fresh"])
    assert [event.entry.name for event in box.take_fresh()] == ["fresh"]
    box.note_sent()
    box.confirm(time.monotonic())
    assert backlog(outbox(folder)) == [str(BATCH), str(BATCH + 1), "fresh"]


def test_a_journal_begun_anew_is_sent_from_its_start(folder):
    box = outbox(folder)
    (folder / "journal.db").unlink()
    journalled(folder, "xyz")
    assert box.take_fresh() == []
    assert backlog(box) == backlog(outbox(folder)) == ["x", "y", "z"]


def test_events_that_the_journal_has_dropped_are_counted(folder):
    journalled(folder, range(1000), size=100_000)
    losses = []
    sent = backlog(outbox(folder, losses))
    assert losses == [1000 - len(sent)]
    assert sent[-1] == "999"


@pytest.mark.parametrize("damage", ["", "[]", '{"format": 1}', '{"format": 2}'])
def test_without_a_readable_record_of_progress_everything_is_owed(folder, damage):
    (folder / "mqtt.json").write_text(damage)
    assert backlog(outbox(folder)) == ["old", "a"]
