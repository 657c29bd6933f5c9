"""When the guard writes, on a clock that the test sets."""

import math
from collections import defaultdict
from itertools import pairwise

import pytest

from offnominal.connections.base import Gone
from offnominal.service.write.duties import LOOK_OUT
from offnominal.service.write.guard import Guard, Signals
from offnominal.service.write.places import AddressMap
from tests.rig import configure

PLANT = """
mode: live
connections: {drive: {protocol: modbus, host: 127.0.0.1}}
scans: {main: {poll: 1 s}}
tags: {flow: {from: drive, holding: 0}}
heartbeat: {period: 1 s, write: {to: drive, holding: 3}}
hints:
  speed: {value: flow, write: {to: drive, holding: 1, VALUE}, write_valid: {to: drive, coil: 2, FLAG}}
"""
VALUE, FLAG, BEAT = "hints.speed.write", "hints.speed.write_valid", "heartbeat.write"


class Drive:
    def __init__(self, folder, value="", flag=""):
        self.folder, self.text = folder, PLANT.replace("VALUE", value).replace("FLAG", flag)
        self.guard, self.latest, self.now = Guard(), [5.0], 0.0
        self.writes, self.answers = defaultdict(list), {}
        self.load(self.text)
        self.guard.link_changed("drive", True)

    def load(self, text):
        self.guard.configure(AddressMap(configure(self.folder, text)), Signals(self.latest, {"speed": 0}))

    def run(self, seconds, hint=None):
        """`hint` gives the value at each time."""
        for _ in range(seconds):
            self.now += 1
            if hint:
                self.latest[0] = float(hint(self.now))
                self.guard.sampled()
            self.guard.beat(self.now)
            for _ in range(2):
                while batch := self.guard.next_writes("drive", self.now, 1):
                    ((slot, value),) = batch
                    self.writes[slot.output.label].append((self.now, value))
                    self.guard.written(batch, [self.answers.get(slot.output.label)], self.now)
                self.guard.duties.saved(self.guard.duties.begin_saving())
        return self

    def values(self, label):
        return [value for _, value in self.writes[label]]

    def gaps(self, label):
        return [after - before for (before, _), (after, _) in pairwise(self.writes[label])]


@pytest.mark.parametrize(("keys", "gap"), [("", 10), ("refresh: 1 min", 60)])
def test_what_is_unchanged_is_rewritten_at_its_refresh(tmp_path, keys, gap):
    drive = Drive(tmp_path, keys, keys).run(200)
    assert set(drive.gaps(VALUE)) == set(drive.gaps(FLAG)[1:]) == {gap}


def test_a_value_that_is_never_refreshed_is_written_once_in_a_session_and_not_at_a_reload(tmp_path):
    drive = Drive(tmp_path, "refresh: never").run(1000)
    drive.load(drive.text)
    drive.run(10)
    assert (drive.values(VALUE), drive.values(FLAG)) == ([5], [0, 1])
    assert len(drive.writes[BEAT]) == 1010
    drive.guard.link_changed("drive", True)
    assert drive.run(100).values(VALUE) == [5, 5]


def test_a_deadband_hides_noise_and_not_a_drift(tmp_path):
    drive = Drive(tmp_path, "refresh: never, deadband: 1")
    assert len(drive.run(100, lambda t: 5 + 0.4 * (-1) ** t).writes[VALUE]) == 1
    drive.run(100, lambda t: 5 + (t - 100) / 8)
    assert all(1 < after - before <= 1.125 for before, after in pairwise(drive.values(VALUE)))
    assert abs(drive.values(VALUE)[-1] - drive.latest[0]) <= 1
    assert len(drive.writes[BEAT]) == 200


def test_the_least_interval_holds_through_any_trouble_and_delays_no_lowering(tmp_path):
    drive = Drive(tmp_path, "min_interval: 30 s", "min_interval: 30 s").run(100, lambda t: t)
    assert set(drive.gaps(VALUE)) == {30}
    assert len(drive.writes[BEAT]) == 100
    assert drive.run(1, lambda t: math.nan).writes[FLAG][-1] == (101, 0)
    for _ in range(20):
        drive.run(7, lambda t: math.nan if t % 5 == 0 else t)
        drive.guard.link_changed("drive", True)
    drive.answers[VALUE] = "exception 4"
    assert min(drive.run(100, lambda t: t).gaps(VALUE)) == 30
    drive.answers.clear()
    assert drive.run(61, lambda t: t).values(FLAG)[-1] == 1


def test_a_flag_that_was_refused_starts_from_false_and_behind_a_fresh_value(tmp_path):
    """A PLC behind a gateway restarts without ending the session, and forgets the value."""
    drive = Drive(tmp_path, "refresh: never").run(15)
    drive.answers[FLAG] = "exception 6"
    drive.run(1, lambda t: 6).run(100)
    assert drive.values(VALUE) == [5, 6], "a flag that fails must not wear out its value"
    drive.answers.clear()
    drive.run(3)
    assert (drive.values(VALUE), drive.values(FLAG)[-2:]) == ([5, 6, 6], [0, 1])


def test_a_flag_that_was_raised_on_both_servers_of_a_pair_is_lowered_on_each(tmp_path):
    drive = Drive(tmp_path)
    for server in ("a", "b"):
        drive.guard.link_changed("drive", True, server)
        drive.run(3)
    assert drive.values(FLAG) == [0, 1, 1], "a change-over drops no flag"
    drive.load(drive.text.partition("hints:")[0])
    assert len(drive.run(3).writes[BEAT]) == 9
    drive.guard.link_changed("drive", True, "a")
    drive.answers[FLAG] = "BadNoCommunication"
    assert len(drive.run(3).writes[BEAT]) == 9
    drive.answers.clear()
    assert len(drive.run(3).writes[BEAT]) == 12
    assert not drive.guard.duties.begin_saving()


def test_a_download_that_hides_every_address_does_not_free_a_heartbeat_on_another_link(tmp_path):
    drive = Drive(tmp_path)
    text = drive.text.replace("{drive:", "{dcs: {protocol: modbus, host: 127.0.0.2}, drive:")
    drive.load(text.replace("to: drive, holding: 3", "to: dcs, holding: 3"))
    drive.run(3).answers = dict.fromkeys([VALUE, FLAG], Gone("BadNodeIdUnknown"))
    assert drive.run(20, lambda t: t).guard.misleading()
    assert not drive.run(20, lambda t: t).guard.misleading()


def test_an_old_flag_that_is_gone_is_given_up_only_after_a_download_would_have_ended(tmp_path):
    drive = Drive(tmp_path).run(3)
    drive.load(drive.text.partition("hints:")[0])
    drive.answers = dict.fromkeys([FLAG, BEAT], Gone("BadNodeIdUnknown"))
    drive.run(30)
    drive.answers = {FLAG: "BadNoCommunication"}
    beats = len(drive.writes[BEAT])
    assert len(drive.run(30).writes[BEAT]) == beats
    drive.answers = {FLAG: Gone("BadNodeIdUnknown")}
    assert len(drive.run(12).writes[BEAT]) == beats + 10
    assert drive.guard.duties.retired
    assert not drive.run(round(LOOK_OUT)).guard.duties.retired
