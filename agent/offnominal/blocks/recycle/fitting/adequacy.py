"""Whether a record can carry a model: what `fit` refuses, and what it warns of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.recycle.fitting.estimate import Estimate
from offnominal.blocks.recycle.fitting.record import Record
from offnominal.blocks.recycle.fitting.search import Brief, scan_signal
from offnominal.errors import DataError, listing
from offnominal.findings import Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats

DELAYS_IN_A_RECORD = 4
RESULTS_PER_PATH, FEWEST_RESULTS = 10, 40
ADVICE = "Run a plant test: `offnominal design` makes a signal for it."


def require_length(record: Record, delay: int, what: str, period: float) -> None:
    found, needed = int((record.unbroken >= 0).sum()), DELAYS_IN_A_RECORD * delay
    if found < needed:
        raise DataError(
            f"the record is too short: {found:,} samples ({format_duration(found * period)}) have every "
            f"input, and it takes at least {DELAYS_IN_A_RECORD} times {what}, which is {needed:,} "
            f"({format_duration(needed * period)})."
        )


def interpolation_warnings(record: Record, output: str) -> list[Text]:
    """No measurement keeps to a straight line within its resolution, over a rise of many times that."""
    values = record.values
    resolution = max(np.diff(np.unique(values)).min(), 1e-6 * abs(values).max())
    for reach in (1, 3, 10, 30):
        before, middle, after = values[: -2 * reach], values[reach:-reach], values[2 * reach :]
        moves = abs(after - before) > 50 * resolution
        is_straight = abs(after - 2 * middle + before) < 2.5 * resolution
        if moves.sum() > 0.1 * len(values) and is_straight[moves].mean() > 0.5:
            text = (
                f"{output} runs in straight lines, as if the historian had interpolated between results. "
                "If so, each row foretells the next result: the errors stated here are too small, and the "
                "delays may be too short. Export the results as they are stored."
            )
            return [Text(text, warning=True)]
    return []


def require_results(record: Record, paths: int, output: str, period: float) -> None:
    if (found := len(record.rows)) < (needed := max(FEWEST_RESULTS, RESULTS_PER_PATH * (paths + 1))):
        raise DataError(
            f"too little data: {found:,} results of {output} follow "
            f"{format_duration(record.lead * period)} or more of unbroken inputs, and it takes at least "
            f"{needed:,}. A value that is only held counts once."
        )
    if np.ptp(record.values[record.used]) <= 1e-12 * abs(record.values).max():
        raise DataError(f"{output} never changes in this data.")


def _reverses(x: Floats) -> bool:
    """Whether it both rises and falls by a quarter of its range."""
    rise, fall = (x - np.minimum.accumulate(x)).max(), (np.maximum.accumulate(x) - x).max()
    return bool(min(rise, fall) > np.ptp(x) / 4)


def require_excitation(record: Record, names: Sequence[str], inputs: int) -> None:
    known = record.known
    still = np.ptp(known, axis=1) <= 1e-12 * (abs(record.centres) + abs(known).max(axis=1))
    for i, name in enumerate(names):
        if still[i]:
            raise DataError(f"too little excitation: {name} never changes. {ADVICE}")
        if i < inputs and not _reverses(known[i]):
            raise DataError(
                f"too little excitation: {name} moves only one way, so its effect can't be told from "
                f"drift. {ADVICE}"
            )
    if len(names) > 1:
        sizes, directions = np.linalg.eigh(np.corrcoef(known))
        if sizes[0] < 1e-4:
            tied = listing(
                [name for name, share in zip(names, directions[:, 0], strict=True) if abs(share) > 0.05],
                "and",
            )
            raise DataError(
                f"too little excitation: {tied} move together, so their effects can't be told apart. "
                "Leave one out, or move them separately."
            )


@dataclass(frozen=True)
class Effects:
    """Whether each signal has a clear effect at a clear delay."""

    inputs: int
    doubts: Mapping[int, str]
    """By signal, why not."""
    at_the_limit: Sequence[str]
    """The signals whose delay is the longest tried."""

    @property
    def are_clear(self) -> bool:
        """For at least one input."""
        return any(k not in self.doubts for k in range(self.inputs))

    def require(self) -> list[Text]:
        """Refuses unless they are clear, and otherwise warns of each signal that is not."""
        if not self.are_clear:
            reasons = "; ".join(self.doubts[k] for k in range(self.inputs))
            raise DataError(f"too little excitation: {reasons}. Check max_delay. {ADVICE}")
        texts = [
            f"The delay of {name} is at max_delay, and may be longer. Raise max_delay."
            for name in self.at_the_limit
        ]
        texts += [f"In this data {doubt}. Don't rely on its delay or gain." for doubt in self.doubts.values()]
        return [Text(text, warning=True) for text in texts]


def judge_effects(
    estimate: Estimate, brief: Brief, names: Sequence[str], output: str, period: float
) -> Effects:
    doubts, at_the_limit = {}, []
    for k, name in enumerate(names):
        delays = brief.forward_delays(k)
        scores = scan_signal(estimate, k, delays)[0]
        alike = np.flatnonzero(scores >= scores.max() - max(6, 1e-3 * scores.max()))
        if scores.max() < 2 * math.log(len(delays) / 1e-3):
            within = f" within {format_duration(delays[-1] * period)}" if len(delays) > 1 else ""
            doubts[k] = f"{name} has no effect on {output}{within} that stands out from the noise"
        elif np.ptp(alike) > max(len(delays) / 2, 5):
            first, last = (format_duration(delays[i] * period) for i in alike[[0, -1]])
            doubts[k] = f"{name} moves so slowly or regularly that delays of {first} and {last} fit alike"
        elif len(delays) > 1 and estimate.process.paths[k].delay == delays[-1]:
            at_the_limit.append(name)
    return Effects(brief.inputs, doubts, at_the_limit)
