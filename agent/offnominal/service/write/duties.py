"""The flags that may be up. Each stays the agent's duty until it is confirmed down or known to be gone."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, cast

from offnominal.config import Output
from offnominal.config.targets import Destination, WriteOptions
from offnominal.connections.base import Connection, Gone
from offnominal.errors import UserError, listing
from offnominal.service.write.places import AddressMap, Duty, Flag
from offnominal.service.write.slots import Line, Slot
from offnominal.service.write.validity import FlagSlot

LOOK_OUT = 300.0
"""Seconds for which an address that is gone is still tried, since a download hides addresses for a while."""


class Notice(NamedTuple):
    """A change, for the journal."""

    label: str
    state: str
    detail: str = ""
    link: str = ""
    """For a write that has failed, the link that it was sent on."""


class RetiredFlag(FlagSlot):
    """A flag that may be up, and that the configuration does not write. It is only ever lowered."""

    def __init__(self, owed: Duty, line: Line, connection: Connection) -> None:
        place = owed.flag.place
        section, name, _ = owed.flag.label.split(".")
        target = Destination(line.name, place.connection.qualified(place.address), WriteOptions(), "")
        output = Output(
            cast(Literal["alarms", "hints", "publish"], section), name, "write_valid", target, (0.0, 1.0)
        )
        super().__init__(output, owed.flag, line, is_recorded=lambda _: True)
        self.owed, self.connection, self.withdrawn = owed, connection, True
        self.gone_since: float | None = None

    @property
    def on_standby(self) -> bool:
        """Whether it was raised on one of a pair of servers, and the other is in use."""
        return bool(self.owed.server and self.line.server) and self.owed.server != self.line.server

    def misleads(self) -> bool:
        return not self.on_standby and super().misleads()

    def claims(self, slot: Slot) -> bool:
        """Whether the DCS could take what is written to this slot for the old flag, or for its value."""
        if slot.place.cells & self.place.cells:
            return True
        same_entry = slot.output.path[:2] == self.output.path[:2] and slot.output.key == "write"
        return (
            self.flag.value is not None and bool(slot.place.cells & self.flag.value.cells) and not same_entry
        )


class Duties:
    def __init__(self, notices: list[Notice]) -> None:
        self._notices = notices
        self._owed: dict[Duty, None] = {}
        self._on_disk: set[Duty] = set()
        self.unsaved = True
        self.retired: dict[Duty, RetiredFlag] = {}
        self.left_alone: dict[Duty, str] = {}
        """Old flags whose address the present configuration uses, and for what."""

    def is_recorded(self, duty: Duty) -> bool | None:
        """Whether a kill at this moment would leave it on disk. None if it is no duty."""
        return duty in self._on_disk if duty in self._owed else None

    def flags(self) -> set[Flag]:
        return {duty.flag for duty in self._owed}

    def take_on(self, duty: Duty) -> None:
        if duty not in self._owed:
            self._owed[duty] = None
            self.unsaved = True

    def discharge(self, duty: Duty) -> None:
        if duty in self._owed:
            del self._owed[duty]
            self.retired.pop(duty, None)
            self.unsaved = True

    def inherit(self, recorded: list[Duty]) -> None:
        self._on_disk = set(recorded)
        self._owed = dict.fromkeys(recorded)

    def begin_saving(self) -> list[Duty]:
        """Until `saved`, the disk may hold either the old list or this one."""
        self.unsaved = False
        self._on_disk &= self._owed.keys()
        return list(self._owed)

    def saved(self, duties: Iterable[Duty]) -> None:
        self._on_disk = set(duties)

    def sort_out(self, addresses: AddressMap, line_named: Callable[[str], Line]) -> None:
        """Under a new configuration, each duty is one of its flags, is retired, or is left alone."""
        live, before = addresses.config.live, self.retired
        earlier = list(self._owed)
        self._owed, self.retired, self.left_alone, self.unsaved = {}, {}, {}, True
        for duty in earlier:
            label, place = duty.flag.label, duty.flag.place
            if live and addresses.flags.get(label) == duty.flag:
                # An equal flag, but with the present settings of its connection.
                self.take_on(Duty(addresses.flags[label], duty.server))
            elif live and (use := addresses.other_use(place)):
                self.left_alone[duty] = use
                self._notices.append(Notice(label, "reused", f"{place.describe()} is used by {use}"))
            else:
                self.take_on(duty)
                name, connection = addresses.route(place)
                self.retired[duty] = RetiredFlag(duty, line_named(name), connection)
                if duty not in before:
                    self._notices.append(Notice(label, "owed", place.describe()))

    def review(self, flag: RetiredFlag, now: float) -> None:
        """After each try at lowering a retired flag."""
        if self.retired.get(flag.owed) is not flag:
            return
        label, where = flag.output.label, flag.place.describe()
        if flag.down:
            self.discharge(flag.owed)
            self._notices.append(Notice(label, "lowered", where))
        elif not isinstance(flag.problem, Gone):
            flag.gone_since = None
        elif flag.gone and flag.gone_since is None:
            flag.gone_since = now
            self._notices.append(Notice(label, "gone", f"{where}: {flag.problem}"))
        elif flag.gone_since is not None and now > flag.gone_since + LOOK_OUT:
            self.discharge(flag.owed)

    def forget(self, label: str, user: str) -> list[str]:
        """Give up the retired flags of this name, and return where they were."""
        found = [duty for duty in self.retired if duty.flag.label == label]
        if not found:
            names = sorted({duty.flag.label for duty in self.retired})
            known = f"You can forget {listing(names)}." if names else "There is none."
            raise UserError(
                f'"{label}" is not an old flag that may still be up. {known} A flag that is still in the '
                "configuration has to be taken out of it first."
            )
        for duty in found:
            self.discharge(duty)
            self._notices.append(Notice(label, "forgotten", f"{duty.flag.place.describe()}, by {user}"))
        return [duty.flag.place.describe() for duty in found]
