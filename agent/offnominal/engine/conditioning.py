"""Designs a scan's anti-aliasing filter, and holds what its kernel needs."""

import math
import sys
import zlib
from collections.abc import Collection, Mapping

import numpy as np

from offnominal.config.sections import Scan, Tag
from offnominal_kernels import Floats
from offnominal_kernels import conditioning as k

STOPBAND_DB = 55
_METHODS = {"none": k.PICK, "mean": k.MEAN, "lowpass": k.LOWPASS}


def lowpass(ratio: int) -> Floats:
    """Two biquads of a Chebyshev II filter whose stop band starts at half the sample rate.

    Its pass band has no ripple, and of the classic forms that reach 50 dB at this order it delays little.
    It is written out because importing scipy.signal would cost `run` a third of its start-up.
    """
    spread, angles = math.asinh(math.sqrt(10 ** (STOPBAND_DB / 10) - 1)) / 4, np.pi * np.array([1, 3]) / 8
    analogue = [1j / np.sin(angles), -1 / np.sinh(spread - 1j * angles)]
    warp = math.tan(math.pi / (2 * ratio))
    roots = [(1 + warp * s) / (1 - warp * s) for s in analogue]
    sections: Floats = np.column_stack([c for z in roots for c in (np.ones(2), -2 * z.real, abs(z) ** 2)])
    for section in sections:
        section[:3] *= math.fsum(section[3:]) / math.fsum(section[:3])
    return sections


def filter_delay(scan: Scan) -> float:
    """Seconds by which slow changes come late."""
    if scan.ratio == 1 or scan.filter == "none":
        return 0.0
    if scan.filter == "mean":
        return (scan.ratio - 1) / 2 * scan.poll
    polls = sum(
        (s[1] + 2 * s[2]) / s[:3].sum() - (s[4] + 2 * s[5]) / s[3:].sum() for s in lowpass(scan.ratio)
    )
    return float(polls * scan.poll)


def _checks(tag: Tag, poll: float) -> list[float]:
    low, high = tag.range or (-sys.float_info.max, sys.float_info.max)
    frozen = math.ceil(tag.frozen / poll - 1e-9) if tag.frozen else math.inf
    spikes = (tag.spikes.window, tag.spikes.sigmas, tag.spikes.min_size) if tag.spikes else (0, 0, 0)
    return [low, high, frozen, *spikes]


class Conditioner:
    def __init__(
        self, scan: Scan, tags: Mapping[str, Tag], states: Collection[str], results: Collection[str] = ()
    ) -> None:
        """States among `results` may show for a single poll, so a sample takes their latest good one."""
        method = k.PICK if scan.ratio == 1 else _METHODS[scan.filter]
        unfiltered = {name: k.LATEST if name in results else k.PICK for name in states}
        rules = [[*_checks(tag, scan.poll), unfiltered.get(name, method)] for name, tag in tags.items()]
        self._rules = np.array(rules, dtype=np.float64)
        self._sections = lowpass(scan.ratio) if method == k.LOWPASS else np.zeros((2, 6))
        self._checksum = zlib.crc32(self._rules.tobytes())
        self._ratio = scan.ratio
        # A mean needs all its polls. The others give a sample at the very first one.
        covered = scan.ratio if method == k.MEAN else 1
        self._clock = np.array([scan.ratio, covered - 1, covered], dtype=np.int64)
        self._memory = np.zeros((len(tags), k.MEMORY))
        self._memory[:, k.RAW] = np.nan
        self._memory[:, k.GAP] = np.inf
        self._history = np.zeros((len(tags), int(self._rules[:, k.WINDOW].max())))
        self._scratch = np.zeros(self._history.shape[1])
        self.state = {"clock": self._clock, "memory": self._memory, "history": self._history}

    def sample_times(self, poll_times: Floats) -> Floats:
        """The times of the samples that these polls will give."""
        return poll_times if self._ratio == 1 else poll_times[self._clock[k.TO_GO] :: self._ratio]

    def skip_to_sample(self) -> None:
        self._clock[k.TO_GO] = 0

    def checksum(self) -> int:
        """Of the rules that the configuration gives."""
        return self._checksum

    def stop_filtering(self, tags: list[int]) -> None:
        self._rules[tags, k.METHOD] = k.PICK

    def step(self, polls: Floats, table: Floats, first: int) -> None:
        k.condition(
            polls,
            self._clock,
            self._rules,
            self._sections,
            self._memory,
            self._history,
            self._scratch,
            table,
            first,
        )
