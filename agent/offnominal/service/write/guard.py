"""The one door to the plant: a state machine that is told what has happened, and asked what to write.

Four rules keep the promise.

1. A flag rises only when its duty is on disk and its value is confirmed (`FlagSlot.due`).
2. It stays a duty, whatever the configuration becomes, until it is confirmed down or gone (`Duties`).
3. Nothing is written where such an old flag would vouch for it (`RetiredFlag.claims`).
4. A beat goes out only while every flag is down, gone, or beside an up-to-date value (`_may_beat`).
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from offnominal.config import Output
from offnominal.connections.base import Gone
from offnominal.service.write.agenda import Agenda, Batch
from offnominal.service.write.duties import Duties, Notice, RetiredFlag
from offnominal.service.write.places import AddressMap, Duty, value_label
from offnominal.service.write.slots import AT_ONCE, BeatSlot, Latest, Line, Slot, TextSlot
from offnominal.service.write.validity import FlagSlot, ValueSlot

WITHHELD_FOR = 2.0
"""Seconds after which a withheld heartbeat is worth a line in the journal."""
FEW = 8
"""Up to this many alarms are quicker to slip into an agenda than to plan for anew."""


class Signals(NamedTuple):
    """The engine's values. The guard reads them whenever it decides, so it never holds an old one."""

    latest: Latest
    columns: Mapping[str, int]


class Guard:
    def __init__(self) -> None:
        self.notices: list[Notice] = []
        """What has changed. The caller empties it."""
        self.duties = Duties(self.notices)
        self.slots: list[Slot] = []
        """The configured outputs. In shadow mode there are none."""
        self.flags: list[FlagSlot] = []
        self.heartbeat: BeatSlot | None = None
        self.live = False
        self._lines: dict[str, Line] = {}
        self._agendas: dict[str, Agenda] = {}
        self._withheld_since: float | None = None
        self._told_of_withholding = False

    # What happens.

    def configure(self, addresses: AddressMap, signals: Signals) -> None:
        """At the start, and at each reload."""
        config, before = addresses.config, {slot.output.label: slot for slot in self.slots}
        self.live = config.live
        outputs = config.outputs if config.live else []
        slots = {o.label: self._slot_for(o, addresses, before.get(o.label)) for o in outputs}
        for flag in self.flags:
            if flag.down and slots.get(flag.output.label) is not flag:
                self._discharge(flag)
        self.slots = list(slots.values())
        self.flags = [slot for slot in self.slots if isinstance(slot, FlagSlot)]
        self.heartbeat = next((slot for slot in self.slots if isinstance(slot, BeatSlot)), None)
        for slot in self.slots:
            slot.withdrawn = False
            if slot is not self.heartbeat:
                slot.latest, slot.column = signals.latest, signals.columns[slot.output.column]
            if isinstance(slot, ValueSlot):
                slot.flag = None
        for flag in self.flags:
            flag.flag = addresses.flags[flag.output.label]
            value = slots.get(value_label(flag.output.label))
            if isinstance(value, ValueSlot):
                flag.value, value.flag = value, flag
        for line in self._lines.values():
            line.has_heartbeat = self.heartbeat is not None and self.heartbeat.line is line
        self.duties.sort_out(addresses, self._line)
        self._regroup()

    def sampled(self) -> None:
        """After each sample in which a value has become known or unknown."""
        for slot in self.slots:
            if isinstance(slot, ValueSlot) and not slot.known:
                # Once it is known again, it has to be written before its flag may rise.
                slot.void()
        for flag in self.flags:
            self._take_on_if_ready(flag)
        self._plan_anew()

    def alarms_changed(self, slots: Sequence[Slot], now: float) -> None:
        """After a sample that has raised or cleared the alarms of these slots."""
        if len(slots) > FEW:
            self._plan_anew()
            return
        for slot in slots:
            self._agendas[slot.line.name].hurry(slot, now)

    def beat(self, now: float) -> None:
        """A cycle has completed, and the heartbeat's period is up."""
        if (heartbeat := self.heartbeat) is None:
            return
        misleading = self.misleading()
        heartbeat.count += 1
        # A beat that waits only for a slow link keeps its turn.
        if heartbeat.counted_at is None or misleading or not heartbeat.line.connected or heartbeat.problem:
            heartbeat.counted_at = now
        self._agendas[heartbeat.line.name].discard()
        self._tell_of_withholding(heartbeat, [flag for flag in misleading if flag.is_stuck()], now)

    def link_changed(self, name: str, connected: bool, server: str = "") -> None:
        """A session has begun or ended. Either way, what was written may have been forgotten."""
        line = self._line(name)
        line.connected = connected
        if connected:
            line.server = server
        for slot in [*self.slots, *self.duties.retired.values()]:
            if slot.line is line:
                slot.session_changed()
        if connected and server:
            # The servers of a pair may share their memory, and a change-over must not drop a flag.
            raised = self.duties.flags()
            for flag in self.flags:
                if flag.line is line and flag.flag in raised:
                    self.duties.take_on(flag.duty)
        self._regroup()

    def written(self, batch: Batch, results: Sequence[str | None], now: float) -> None:
        for (slot, _), result in zip(batch, results, strict=True):
            self._end(slot, result or "", now)

    def withdraw(self, slots: Sequence[Slot]) -> None:
        """Before a stop or a reload: lower these flags, clear these texts, and write these values no more."""
        for slot in slots:
            slot.withdrawn, slot.retry_at = True, AT_ONCE
            if isinstance(slot, FlagSlot) and slot.down:
                self._discharge(slot)
        self._plan_anew()

    def forget(self, label: str, user: str) -> list[str]:
        places = self.duties.forget(label, user)
        self._regroup()
        return places

    # What is asked.

    def next_writes(self, link: str, now: float, most: int) -> Batch:
        """What to write now. A link has one batch under way at a time, which ends with `written`."""
        if link not in self._agendas or not self._lines[link].connected:
            return []
        while planned := self._agendas[link].take(now, most, self._may_beat):
            batch: Batch = []
            for slot, value in planned:
                slot.begin(value, now)
                limits = slot.output.limits
                if limits and isinstance(value, float) and not limits[0] <= value <= limits[1]:
                    self._end(slot, f"{value:g} is outside its limits", now)
                else:
                    batch.append((slot, value))
            if batch:
                return batch
        return []

    def agenda(self, link: str) -> Agenda | None:
        return self._agendas.get(link)

    def misleading(self) -> list[FlagSlot]:
        """The flags that may be up, beside a value that the agent does not stand behind."""
        return [flag for flag in [*self.duties.retired.values(), *self.flags] if flag.misleads()]

    def ended_by(self, addresses: AddressMap, kept_links: Collection[str]) -> list[Slot]:
        """The slots that a reload would remove, move or cut off."""
        ended = []
        for slot in self.slots:
            label = slot.output.label
            if isinstance(slot, FlagSlot):
                unchanged = addresses.flags.get(label) == slot.flag
            else:
                unchanged = addresses.places.get(label) == slot.place
            if not (unchanged and addresses.config.live and slot.line.name in kept_links):
                ended.append(slot)
        return ended

    def still_to_withdraw(self, now: float) -> int:
        """How many flags and texts have yet to be taken back, of those that can be reached."""
        slots = [slot for agenda in self._agendas.values() for slot in agenda.slots]
        reachable = [slot for slot in slots if slot.withdrawn and slot.line.connected]
        return sum(slot.due(now) is not None and not isinstance(slot.problem, Gone) for slot in reachable)

    def _may_beat(self) -> bool:
        assert self.heartbeat is not None and self.heartbeat.counted_at is not None
        if self.misleading():
            return False
        values = [flag.value for flag in self.flags if flag.value and not flag.down and not flag.gone]
        return all(value.is_as_of(self.heartbeat.counted_at) for value in values)

    # Bookkeeping.

    def _end(self, slot: Slot, problem: str, now: float) -> None:
        is_news, was_gone = problem != slot.problem, isinstance(slot, FlagSlot) and slot.gone
        slot.end(problem, now)
        if is_news and (problem or not isinstance(slot, RetiredFlag)):
            self.notices.append(
                Notice(slot.output.label, "failed" if problem else "normal", problem, slot.line.name)
            )
            self._plan_anew()
        if isinstance(slot, RetiredFlag):
            self._after_retired(slot, was_gone, now)
        elif isinstance(slot, FlagSlot) and slot in self.flags:
            if slot.withdrawn and slot.down:
                self._discharge(slot)
            self._take_on_if_ready(slot)
        elif slot is self.heartbeat and problem:
            # A download may be hiding every address, so none counts as gone until that is seen again.
            for flag in [*self.flags, *self.duties.retired.values()]:
                flag.may_exist()
            self._regroup()

    def _after_retired(self, retired: RetiredFlag, was_gone: bool, now: float) -> None:
        self.duties.review(retired, now)
        for flag in self.flags:
            if retired.down and flag.output.label == retired.output.label and flag.sent == 1:
                # Under another host name or spelling, the two may be one flag.
                flag.void()
        if retired.gone != was_gone or retired.owed not in self.duties.retired:
            self._regroup()

    def _take_on_if_ready(self, flag: FlagSlot) -> None:
        if flag.down and flag.known and not flag.withdrawn:
            self.duties.take_on(flag.duty)

    def _discharge(self, flag: FlagSlot) -> None:
        self.duties.discharge(flag.duty)
        self.duties.discharge(Duty(flag.flag, ""))

    def _slot_for(self, output: Output, addresses: AddressMap, old: Slot | None) -> Slot:
        """An output that a reload leaves as it was keeps its slot, and so is not written again."""
        place, line = addresses.places[output.label], self._line(output.target.connection)
        slot: Slot
        if output.is_flag:
            slot = FlagSlot(output, addresses.flags[output.label], line, self.duties.is_recorded)
        elif output.is_text:
            slot = TextSlot(output, place, line)
        elif output.section == "heartbeat":
            slot = BeatSlot(output, place, line)
        else:
            slot = ValueSlot(output, place, line)
        if old is None:
            return slot
        if old.identity() == slot.identity():
            old.output, old.place = output, place
            return old
        slot.writes, slot.failures = old.writes, old.failures
        return slot

    def _line(self, name: str) -> Line:
        return self._lines.setdefault(name, Line(name))

    def _regroup(self) -> None:
        """After any change to the slots or to the retired flags."""
        retired = [flag for flag in self.duties.retired.values() if self.live and not flag.on_standby]
        claimants = [flag for flag in retired if flag.misleads()]
        for slot in self.slots:
            slot.blocked = any(flag.claims(slot) for flag in claimants)
            if slot.blocked and isinstance(slot, ValueSlot):
                slot.void()
        by_link: dict[str, list[Slot]] = {}
        for slot in [*retired, *self.slots]:
            by_link.setdefault(slot.line.name, []).append(slot)
        self._agendas = {name: Agenda(slots) for name, slots in by_link.items()}
        self.sampled()

    def _plan_anew(self) -> None:
        for agenda in self._agendas.values():
            agenda.discard()

    def _tell_of_withholding(self, heartbeat: BeatSlot, stuck: list[FlagSlot], now: float) -> None:
        if not stuck or not heartbeat.line.connected:
            if self._told_of_withholding and not stuck:
                self._told_of_withholding = False
                self.notices.append(Notice(heartbeat.output.label, "normal"))
            self._withheld_since = None
        elif self._withheld_since is None:
            self._withheld_since = now
        elif now >= self._withheld_since + WITHHELD_FOR and not self._told_of_withholding:
            self._told_of_withholding = True
            first = stuck[0]
            detail = f"{first.output.label} may be up at {first.place.describe()}"
            self.notices.append(Notice(heartbeat.output.label, "withheld", detail))
