"""Keeps what flaps from flooding the log, without losing the state in which it comes to rest."""

from dataclasses import replace

from offnominal.service.remember.history.journal import Entry

BURST, INTERVAL = 10, 60.0


class Allowance:
    """`burst` at once, and then one for each `interval`."""

    def __init__(self, burst: int, interval: float) -> None:
        self._interval = interval
        self._credit = (burst - 1) * interval
        self.full_at = 0.0

    def take(self, now: float) -> bool:
        if self.full_at - now > self._credit:
            return False
        self.full_at = max(self.full_at, now) + self._interval
        return True


class Throttle:
    def __init__(self) -> None:
        self._allowances: dict[tuple[str, str], Allowance] = {}
        self._held: dict[tuple[str, str], tuple[Entry, int]] = {}

    def admits(self, entry: Entry, now: float) -> bool:
        subject = entry.kind, entry.name
        allowance = self._allowances.setdefault(subject, Allowance(BURST, INTERVAL))
        if subject not in self._held and allowance.take(now):
            return True
        _, count = self._held.get(subject, (entry, 0))
        self._held[subject] = entry, count + 1
        return False

    def released(self, now: float) -> list[Entry]:
        """The latest of what was held back, for each subject whose turn has come."""
        found = []
        for subject in [subject for subject in self._held if self._allowances[subject].take(now)]:
            entry, count = self._held.pop(subject)
            note = f"the last of {count} changes in quick succession" if count > 1 else ""
            found.append(replace(entry, detail="; ".join(filter(None, [entry.detail, note]))))
        for subject in [subject for subject, a in self._allowances.items() if a.full_at < now]:
            del self._allowances[subject]
        return found
