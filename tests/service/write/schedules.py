"""Drives the guard through random schedules against a model of the DCS, and checks the promise.

The judge looks only at what the model's PLCs hold, at the file and at the history of the signals. It knows
nothing of the guard's state. `make bench ONLY=promise` runs 100,000 schedules.
"""

import math
import random
from collections import Counter

from offnominal.connections.base import Gone
from offnominal.service.write.guard import Guard, Signals
from tests.service.write.variants import BEAT, COLUMNS, HOSTS, NAMES, make_files


class BrokenPromiseError(AssertionError):
    pass


def register_of(place):
    return place.connection.host, place.address.start


class World:
    """Three PLCs, the links to them, a disk, and an agent that may be dead."""

    def __init__(self, files, seed, guard_type=Guard):
        self.rng, self.files, self.guard_type = random.Random(seed), files, guard_type
        self.now, self.seen, self.story = 0.0, Counter(), []
        self.memory = {}
        self.claims = {}
        """For each register in which the agent has put a true flag, the signal and register of its value."""
        self.unreachable, self.refusing, self.absent = set(), set(), set()
        self.disk, self.disk_full = [], False
        self.most = self.rng.choice([1, 1, 2, 100])
        self.file = self.rng.choice(files)
        self.start()

    # The agent's life.

    def start(self):
        self.guard, self.latest = self.guard_type(), [math.nan] * len(NAMES)
        self.history = [[(self.now, math.nan)] for _ in NAMES]
        self.hosts, self.up, self.flying, self.saving = {}, set(), {}, None
        self.first_unsent_beat = None
        self.guard.duties.inherit(list(self.disk))
        self.configure()

    def configure(self):
        self.guard.configure(self.file.addresses, Signals(self.latest, COLUMNS))
        self.adjust_links()
        for register in self.file.others if self.file.live else ():
            # The engineer has given the address to something else, and the DCS reads it as that.
            self.claims.pop(register, None)

    def adjust_links(self):
        hosts = {flag.line.name: flag.connection.host for flag in self.guard.duties.retired.values()}
        hosts |= self.file.links
        for name, host in self.hosts.items():
            if hosts.get(name) != host:
                self.drop(name)
        self.hosts = hosts

    def kill_and_restart(self):
        for name in list(self.flying):
            self.drop(name)
        if self.saving is not None and self.rng.random() < 0.5:
            self.disk = self.saving
        if self.rng.random() < 0.7:
            self.file = self.rng.choice(self.files)
        self.now += self.rng.choice([1, 60, 86400])
        self.start()

    def reload(self):
        """The wait for flags to go down may be long enough, too short, or of no use."""
        new = self.rng.choice(self.files)
        self.guard.withdraw(self.guard.ended_by(new.addresses, kept_links=new.links))
        for _ in range(self.rng.choice([0, 2, 8])):
            self.work()
        self.file = new
        self.configure()

    def stop_and_restart(self):
        self.guard.withdraw(self.guard.slots)
        for _ in range(self.rng.choice([2, 12])):
            self.work()
        self.kill_and_restart()

    # What happens to it.

    def sample(self):
        column = self.rng.randrange(len(NAMES))
        if self.rng.random() < 0.25:
            self.set_signal(column, math.nan)
        elif column == 0:
            self.set_signal(column, float(self.rng.random() < 0.5))
        else:
            # The signals' ranges are apart, so that one is never taken for another.
            self.set_signal(column, float(1000 * column + self.rng.randrange(12)))

    def set_signal(self, column, value):
        before, self.latest[column] = self.latest[column], value
        self.history[column].append((self.now, value))
        if math.isnan(before) != math.isnan(value):
            self.guard.sampled()
        elif column == 0:
            alarms = [slot for slot in self.guard.slots if slot.output.label == "alarms.a.write"]
            self.guard.alarms_changed(alarms, self.now)

    def beat(self):
        self.guard.beat(self.now)
        if self.first_unsent_beat is None:
            self.first_unsent_beat = self.now

    def cut_or_mend_a_link(self):
        host = self.rng.choice(HOSTS)
        if self.unreachable and self.rng.random() < 0.6:
            self.unreachable.clear()
        else:
            self.unreachable.add(host)
            self.drop_all(host)

    def refuse_or_accept(self):
        if self.refusing and self.rng.random() < 0.5:
            self.refusing.clear()
        else:
            self.refusing.add(self.rng.choice([*self.file.flags, *sorted(self.file.others), *self.claims]))

    def remove_an_address(self):
        """A download deletes a flag for good, or adds those that were missing."""
        if self.absent and self.rng.random() < 0.5:
            self.restore_addresses()
        elif self.claims:
            register = self.rng.choice(list(self.claims))
            self.absent.add(register)
            del self.claims[register], self.memory[register]

    def restore_addresses(self):
        for host, _ in sorted(self.absent):
            self.drop_all(host)
        self.absent.clear()

    def restart_a_plc(self):
        host = self.rng.choice(HOSTS)
        self.drop_all(host)
        if self.rng.random() < 0.5:
            # Its memory is not retained.
            self.memory = {register: value for register, value in self.memory.items() if register[0] != host}
            self.claims = {register: claim for register, claim in self.claims.items() if register[0] != host}

    def fill_or_free_the_disk(self):
        self.disk_full = not self.disk_full and self.rng.random() < 0.5

    def drop_all(self, host):
        for name in [name for name in self.hosts if self.hosts[name] == host]:
            self.drop(name)

    def drop(self, name):
        """Some of a batch that is under way may have been stored."""
        self.up.discard(name)
        flight = self.flying.pop(name, None)
        for write in flight[1][: self.rng.randrange(len(flight[1]) + 1)] if flight else ():
            self.store(*write)
        if flight and self.rng.random() < 0.5:
            self.guard.written(flight[0], ["the link was lost"] * len(flight[0]), self.now)
        self.guard.link_changed(name, False)

    # Its work.

    def work(self, flawless=False):
        """One step on each link and on the disk. A step may be put off, which makes a write slow."""
        for name in list(self.hosts):
            self.now += 0.01
            if not flawless and self.rng.random() < 0.2:
                continue
            if name not in self.up:
                if self.hosts[name] not in self.unreachable:
                    self.up.add(name)
                    self.guard.link_changed(name, True)
                continue
            if name in self.flying:
                batch, writes = self.flying.pop(name)
                self.guard.written(batch, [self.answer(write, flawless) for write in writes], self.now)
            if batch := self.guard.next_writes(name, self.now, self.most):
                self.flying[name] = batch, [self.send(name, slot.output, value) for slot, value in batch]
        self.adjust_links()
        if flawless or self.rng.random() < 0.7:
            self.save()

    def save(self):
        duties = self.guard.duties
        if self.saving is not None and not self.disk_full:
            self.disk, self.saving = self.saving, None
            duties.saved(self.disk)
        elif duties.unsaved:
            self.saving = duties.begin_saving()

    def answer(self, write, flawless):
        register, luck = write[0], 1.0 if flawless else self.rng.random()
        if register in self.absent:
            return Gone("exception 2")
        if register in self.refusing or luck < 0.03:
            return "exception 4"
        if luck < 0.05:
            return "lost on the way there"
        self.store(*write)
        return "lost on the way back" if luck < 0.07 else None

    def store(self, register, value, claim):
        if register in self.absent or register in self.refusing:
            return
        self.memory[register] = value
        if claim and register not in (self.file.others if self.file.live else ()):
            self.claims[register] = claim
            self.seen["flags raised"] += 1
        else:
            self.claims.pop(register, None)

    # The judge.

    def send(self, link, output, value):
        register, claim = (self.hosts[link], output.target.address.start), None
        self.seen["writes"] += 1
        self.require(self.file.live, "a write in shadow mode")
        if register[1] == BEAT:
            self.judge_beat()
        elif register in self.file.others:
            self.require(not output.is_flag, "an old flag was lowered at an address that has a new use")
            self.require(value == self.latest[COLUMNS[output.column]], "a value that is not the present one")
            for column, beside in self.claims.values():
                self.require(
                    beside != register or column == COLUMNS[output.column], "a value under another's flag"
                )
        elif value:
            self.require(register in self.file.flags, "a flag was raised that is not in the file")
            column, beside, _ = self.file.flags[register]
            claim = column, beside
            self.require(
                any(register_of(duty.flag.place) == register for duty in self.disk), "a flag rose unrecorded"
            )
            self.judge_value(register, claim, since=None)
        return register, value, claim

    def judge_beat(self):
        self.require(self.first_unsent_beat is not None or self.seen["beats"], "a beat without a cycle")
        self.seen["beats"] += 1
        for register, claim in self.claims.items():
            self.require(
                self.file.flags.get(register, ())[:2] == claim, "a beat over a flag that has left the file"
            )
            self.judge_value(register, claim, since=self.first_unsent_beat)
            self.seen["true flags under a beat"] += 1
        self.first_unsent_beat = None

    def judge_value(self, register, claim, since):
        """The DCS must hold a value that the signal has had since it was last unknown, and since `since`."""
        column, beside = claim
        self.require(not math.isnan(self.latest[column]), "a true flag beside an unknown value")
        if beside is None:
            return
        options = self.file.flags[register][2].target.options
        held = self.memory.get(beside, math.nan)
        for at, value in reversed(self.history[column]):
            if abs(held - value) <= options.deadband:
                return
            if math.isnan(value) or (since is not None and at < since - (options.min_interval or 0.1)):
                break
        self.require(False, "a true flag beside a stale value")

    def require(self, holds, offence):
        if not holds:
            raise BrokenPromiseError(f"{offence}, after {', '.join(self.story[-40:])}")

    def recover(self):
        """Once nothing fails, everything must come right. Safety alone could be had by never writing."""
        self.unreachable, self.refusing, self.disk_full = set(), set(), False
        self.restore_addresses()
        for column, value in enumerate([1.0, 1005.0, 2005.0]):
            self.set_signal(column, value)
        for _ in range(5):
            self.now += 1
            beats = self.seen["beats"]
            self.beat()
            self.work(flawless=True)
            while self.flying or self.saving is not None or len(self.up) < len(self.hosts):
                self.work(flawless=True)
        if self.file.live:
            self.require(self.seen["beats"] > beats, "the heartbeat did not come back")
            self.require(self.claims.keys() == self.file.flags.keys(), "the wrong flags are up at the end")
            self.require(len(self.disk) == len(self.file.flags), "the ledger is not that of the file")


def pause(world):
    world.now += world.rng.choice([0.1, 1.0, 11.0])


STEPS = {
    World.work: 46,
    World.sample: 18,
    World.beat: 14,
    pause: 8,
    World.cut_or_mend_a_link: 3,
    World.refuse_or_accept: 3,
    World.reload: 2.5,
    World.kill_and_restart: 1.5,
    World.stop_and_restart: 0.5,
    World.restart_a_plc: 1.5,
    World.remove_an_address: 1,
    World.fill_or_free_the_disk: 1,
}


def run_schedule(files, seed, guard_type=Guard, length=100):
    world = World(files, seed, guard_type)
    for column, value in enumerate([0.0, 1000.0, 2000.0]):
        world.set_signal(column, value)
    for step in world.rng.choices(list(STEPS), list(STEPS.values()), k=length):
        world.now += 0.01
        world.story.append(step.__name__)
        world.seen[step.__name__] += 1
        step(world)
    world.story.append("recover")
    world.recover()
    return world.seen


def run_schedules(folder, seeds, guard_type=Guard, to_a_family=50):
    """What was seen, and the offence of each seed that broke the promise."""
    seen, broken, family, files = Counter(), {}, None, []
    for seed in seeds:
        if family != seed // to_a_family:
            family = seed // to_a_family
            files = make_files(folder, family, 8)
        try:
            seen += run_schedule(files, seed, guard_type)
        except BrokenPromiseError as error:
            broken[seed] = str(error)
    return seen, broken


class ForgetsOldFlags(Guard):
    """Without the first mend: a flag that leaves the file gets one chance to be lowered."""

    def configure(self, addresses, signals):
        super().configure(addresses, signals)
        for duty in list(self.duties.retired):
            self.duties.discharge(duty)
        self._regroup()


class BeatsRegardless(Guard):
    """Without the second mend: only flags that have left the file hold the heartbeat back."""

    def _may_beat(self):
        if any(flag.misleads() for flag in self.duties.retired.values()):
            return False
        backed = [flag.value for flag in self.flags if flag.value and not flag.down and flag.is_backed()]
        return all(value.is_as_of(self.heartbeat.counted_at) for value in backed)
