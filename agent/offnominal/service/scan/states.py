"""Takes the filter off tags that their server shows to be Boolean or DateTime."""

from collections.abc import Callable, Mapping

from offnominal.config.uses import wrongly_filtered
from offnominal.engine import Engine
from offnominal.service.scan.scanner import Scanner


class StateFinder:
    """One for each engine. A filter starts settled on a tag's first value, so the second poll is in time."""

    def __init__(
        self, engine: Engine, scans: Mapping[str, Scanner], tell: Callable[[list[str]], None]
    ) -> None:
        self._engine, self._scans, self._tell = engine, scans, tell
        self._seen: dict[str, Mapping[str, str]] = {}
        self._unfiltered: set[str] = set()

    def look(self, scan: str) -> None:
        states = self._scans[scan].states
        if self._seen.get(scan) is not states:
            self._seen[scan] = states
            if tags := [
                t for t in wrongly_filtered(self._engine.config, states) if t not in self._unfiltered
            ]:
                self._unfiltered.update(tags)
                self._engine.stop_filtering(scan, tags)
                self._tell(tags)
