"""Tells a device that has restarted from one that has only hung up, by reading back what was written."""

import time
from dataclasses import dataclass

from offnominal.connections.modbus import pdu

_PER_ROUND = 4
_LONGEST_PROBATION = 64


@dataclass
class Witness:
    """An output, with the write that the device last confirmed there."""

    unit: int
    write: bytes = b""
    """Empty while nothing is known to be there."""
    doubted: bool = False
    touched: float = 0.0
    readable: bool = True
    ever_right: bool = False
    strikes: int = 0
    """How often it was found changed. The device's own logic may clear or round what it is given."""
    right: int = 0
    """Checks in a row that found the present value."""

    @property
    def trusted(self) -> bool:
        return self.strikes < 2 or self.right >= min(2 ** (self.strikes - 2), _LONGEST_PROBATION)

    @property
    def is_zero(self) -> bool:
        return pdu.still_holds(self.write, bytes(pdu.reply_shape(pdu.harmless(self.write)).length - 2))

    def shows_restart(self, payload: bytes) -> bool:
        """Take in what a read of its address gave."""
        if pdu.still_holds(self.write, payload):
            self.right += 1
            self.ever_right = True
            self.doubted = not self.trusted
            return False
        believed = self.trusted
        if believed:
            self.strikes += 1 if self.ever_right else 2
        self.right = 0
        self.doubted = False
        return believed


class Witnesses:
    def __init__(self) -> None:
        self._all: dict[tuple[int, bytes], Witness] = {}
        self.pending = False
        """Whether any may be in doubt."""

    def of(self, unit: int, write: bytes) -> Witness:
        place = write[:5] if write[0] == pdu.MASK_WRITE else write[:3]
        return self._all.setdefault((unit, place), Witness(unit))

    def written(self, unit: int, write: bytes, before: bytes) -> None:
        witness = self.of(unit, write)
        if write != before and not witness.trusted:
            witness.right = 0
        witness.write = write
        witness.touched = time.monotonic()
        witness.doubted = not witness.trusted
        self.pending |= witness.doubted

    def doubt(self, unit: int | None = None) -> None:
        for witness in self._all.values():
            if witness.write and unit in (None, witness.unit):
                witness.doubted = self.pending = True

    def doubted(self) -> list[Witness]:
        found = [witness for witness in self._all.values() if witness.doubted and witness.write]
        self.pending = bool(found)
        return found

    def next_round(self) -> list[Witness]:
        """Those that were left alone longest. Most must differ from the zero with which a device starts."""
        waiting = sorted((w for w in self.doubted() if w.readable), key=lambda witness: witness.touched)
        telling = [witness for witness in waiting if not witness.is_zero][: _PER_ROUND - 1]
        others = [witness for witness in waiting if not any(witness is each for each in telling)]
        return [*telling, *others][:_PER_ROUND]

    def void(self) -> None:
        """A new session has begun, in which everything is written anew."""
        for witness in self._all.values():
            witness.write = b""

    def clear(self) -> None:
        self._all.clear()
        self.pending = False
