"""Finds the slow variables on a server that answers one request at a time.

There a trial holds up everything else, and one that outlasts the time-out ends the session. So the polls
pause for it, few trials are made, and the search goes on in the next session from where it was.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

Group = list[int]
_MOST_LATE = 10
_ALIKE = 2
"""If this many parts of a slow group are slow before any is prompt, all of it is taken to be."""


@dataclass
class _Family:
    """The parts of one group."""

    untried: deque[Group]
    late: list[Group] = field(default_factory=list)
    has_prompt: bool = False


class SearchInTurns:
    def __init__(self, slots: Group, split: Callable[[Group], list[Group]]) -> None:
        self._whole = _Family(deque(split(slots)))
        self._families = deque([self._whole])
        self._late = 0
        self._slow: set[int] = set()

    async def run(
        self, is_prompt: Callable[[Group], Awaitable[bool]], split: Callable[[Group], list[Group]]
    ) -> set[int]:
        """The slow variables, and those that there were not enough trials to part from them."""
        while self._families:
            family = self._families[0]
            while family.untried and not self._is_settled(family):
                # It counts as late until it has answered, since the session may not outlast it.
                family.late.append(family.untried.popleft())
                self._late += 1
                if await is_prompt(family.late[-1]):
                    family.late.pop()
                    self._late -= 1
                    family.has_prompt = True
            self._families.popleft()
            self._slow.update(*family.untried)
            for group in family.late:
                if family.has_prompt and len(group) > 1:
                    self._families.append(_Family(deque(split(group))))
                else:
                    self._slow.update(group)
        return self._slow

    def _is_settled(self, family: _Family) -> bool:
        alike = family is not self._whole and len(family.late) >= _ALIKE and not family.has_prompt
        return alike or self._late >= _MOST_LATE
