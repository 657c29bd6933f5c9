"""Finds the delays and orders, and whether there is a recycle at all.

Whitened correlation over every delay proposes (the paper's section 3.1), and the fit decides.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from offnominal.blocks.recycle.fitting.estimate import RESOLUTION, Estimate, is_stable, price, whitened
from offnominal.blocks.recycle.fitting.record import Record
from offnominal.blocks.recycle.model import NONE, ONE, Path, Process
from offnominal.blocks.recycle.settings import MAX_DELAY
from offnominal_kernels import Floats
from offnominal_kernels.pipeline import POLES, TAPS

SHORTEST_LOOP = 4
"""In samples. Anything shorter is ordinary dynamics, which the forward model takes up."""
WEAKEST_LOOP = 0.02
FALSE_RECYCLE = 0.002
"""The chance that noise alone passes for a recycle at one of the delays tried."""


@dataclass(frozen=True)
class Brief:
    """What is known beforehand. Delays are in samples."""

    inputs: int
    products: tuple[tuple[int, ...], ...]
    max_delay: int
    forward: Mapping[int, int]
    recycle: int | None
    may_recycle: bool

    def forward_delays(self, signal: int) -> range:
        given = self.forward.get(signal)
        return range(self.max_delay + 1) if given is None else range(given, given + 1)

    def loop_delays(self, process: Process) -> range:
        first = process.paths[0].delay
        if self.recycle is not None:
            return range(max(first + self.recycle, 1), max(first + self.recycle, 1) + 1)
        # The recycle passes through the forward path, but an estimate of that may be a little late.
        shortest = min(path.delay for path in process.paths[: self.inputs]) - 2
        return range(max(shortest, SHORTEST_LOOP), first + self.max_delay + 1)


def lags(longest: int) -> list[Path]:
    """First-order lags of gain 1, from none to one about as long as this."""
    times = 1.5 * 3.0 ** np.arange(max(2, math.ceil(math.log(max(longest, 1), 3))))
    return [Path(0, ONE, NONE), *(Path(0, np.array([1 - p]), np.array([-p])) for p in np.exp(-1 / times))]


def scan(
    estimate: Estimate, sources: Sequence[Floats], delays: range, others: Floats, errors: Floats
) -> tuple[Floats, Floats]:
    """Sources × delays: how much of the errors each explains beyond `others`, and with what coefficient.

    It is the whitened cross-correlation, squared and scaled to a χ² of one degree of freedom.
    """
    whitener, rows = estimate.noise[0], estimate.record.rows
    others = whitened(whitener, others)
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
    sizes, directions = np.linalg.eigh(others @ others.T)
    basis = (directions[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T @ others
    errors = whitened(whitener, errors)
    errors = errors - basis @ errors @ basis
    shared, power = np.empty((2, len(sources), len(delays)))
    for i, source in enumerate(sources):
        padded = np.concatenate([np.zeros(delays[-1]), source])
        for j, delay in enumerate(delays):
            column = whitened(whitener, padded[delays[-1] - delay :][rows])
            whole, along = column @ column, basis @ column
            shared[i, j], power[i, j] = column @ errors, max(whole - along @ along, 1e-9 * whole, 1e-300)
    explained = shared**2 / power
    left = (errors @ errors - explained.max()) / len(errors)
    return explained / max(left, (RESOLUTION * estimate.record.spread) ** 2), shared / power


def scan_signal(estimate: Estimate, k: int, delays: range) -> tuple[Floats, Path]:
    """The evidence for each delay of one signal, and the best first-order path."""
    process, record = estimate.process, estimate.record
    effects = [
        process.effect(j, process.source(j, record.signals)) for j in range(len(process.paths)) if j != k
    ]
    others = np.array([*(effect[record.rows] for effect in effects), np.ones(len(record.rows))])
    source = process.circulated(record.signals[k]) if process.is_looped(k) else record.signals[k]
    shapes = lags(len(delays) if len(delays) > 1 else 30)
    scores, gains = scan(
        estimate, [shape(source) for shape in shapes], delays, others, record.values[record.used]
    )
    i, j = np.unravel_index(scores.argmax(), scores.shape)
    return scores.max(axis=0), Path(delays[j], gains[i, j] * shapes[i].b, shapes[i].a)


def _first_guess(record: Record, brief: Brief) -> Estimate:
    nothing = Path(0, np.zeros(1), NONE)
    process = Process(brief.inputs, (nothing,) * len(record.signals), offset=float(record.values.mean()))
    estimate = Estimate(record, process, min(len(record.rows) // 40, 8 if record.is_dense else 4))
    for _ in range(3 if len(record.signals) > 1 else 2):
        for k in range(len(record.signals)):
            path = scan_signal(estimate, k, brief.forward_delays(k))[1]
            estimate = estimate.of(estimate.process.with_part(k, path)).scaled(estimate.noise[0])
        estimate = without_outliers(estimate, record)
    paths = estimate.process.paths + (nothing,) * len(brief.products)
    return estimate.of(replace(estimate.process, paths=paths, products=brief.products)).improved()


def without_outliers(estimate: Estimate, whole: Record) -> Estimate:
    """On those of the whole record's results whose errors don't stand out from their neighbours'."""
    misses = replace(estimate, record=whole).misses
    scale = 1.4826 * np.median(abs(misses - np.median(misses)))
    apart = abs(misses - median_filter(misses, 7, mode="mirror"))
    # In a record that is mostly at rest, the errors of its few moves are no outliers.
    limit = max(4.5 * scale, 1.5 * np.quantile(apart, 0.9), 0.02 * whole.spread)
    changes = abs(np.diff(whole.values))
    lone = np.minimum(np.append(changes, np.inf), np.append(np.inf, changes)) > limit / 2
    return replace(estimate, record=whole.only(np.flatnonzero((apart <= limit) | (whole.is_dense & ~lone))))


def _reshaped(path: Path, delay: int, taps: int, poles: int) -> Path:
    """A start for the fit, with this many more of each and the same gain."""
    a = path.a
    if poles > 0:
        # On fast samples even the second lag is slow, and a fit that starts far from it never gets there.
        slowest = abs(np.roots([1, *a])).max(initial=0.0)
        a = np.convolve([1, *a], [1, -max(0.3, slowest**6)])[1:]
    elif poles < 0:
        slowest = min(abs(np.roots([1, *a])).max(), 0.999)
        a = np.atleast_1d(np.poly([slowest, 0.3 * slowest][: len(a) - 1]))[1:]
    b = np.full(len(path.b) + taps, path.gain * (1 + a.sum()) / (len(path.b) + taps))
    return Path(path.delay + delay, b, np.ascontiguousarray(a, float))


_MOVES = (
    *((delay, 0, 0) for delay in (-1, 1)),
    *((delay, 0, 1) for delay in (0, -1, -2)),
    *((delay, 1, 0) for delay in (0, -1)),
    *((delay, 0, -1) for delay in (0, 1)),
    *((delay, -1, 0) for delay in (0, 1)),
    (0, 1, 1),
    (0, -1, 1),
    (1, -1, 1),
)
"""Changes of delay, taps and poles."""


def _neighbours(process: Process, k: int, brief: Brief) -> Iterator[Process]:
    part, is_loop = process.parts[k], k == len(process.paths)
    delays = (
        brief.forward_delays(k) if k < process.signals else brief.loop_delays(process) if is_loop else [0]
    )
    most_taps, most_poles = (TAPS, POLES) if k < process.signals else (2, 2)
    for delay, taps, poles in _MOVES:
        if (
            part.delay + delay in delays
            and 0 < len(part.b) + taps <= most_taps
            and 0 <= len(part.a) + poles <= most_poles
        ):
            yield _tied(process.with_part(k, _reshaped(part, delay, taps, poles)), brief)


def _tied(process: Process, brief: Brief) -> Process:
    """A recycle delay that is given moves the loop's delay with the first input's."""
    if process.loop and brief.recycle is not None:
        return replace(process, loop=replace(process.loop, delay=brief.loop_delays(process)[0]))
    return process


def _shape(process: Process) -> tuple[tuple[int, int, int], ...]:
    return tuple((part.delay, len(part.b), len(part.a)) for part in process.parts)


def refine(estimate: Estimate, brief: Brief) -> Estimate:
    """Change one path's delay or order at a time, for as long as that lowers the cost."""
    best = estimate.improved()
    tried = {_shape(best.process)}
    for _ in range(4):
        before = best
        for k in range(len(best.process.parts)):
            while True:
                whitener = best.noise[0]
                fresh = [
                    p for p in _neighbours(best.process, k, brief) if _shape(p) not in tried and is_stable(p)
                ]
                tried.update(map(_shape, fresh))
                trials = [best.of(p).scaled(whitener).improved(whitener, 6) for p in fresh]
                if (
                    not trials
                    or (found := min(trials, key=lambda e: e.cost).improved()).cost > best.cost - 0.1
                ):
                    break
                best = found
        if best is before:
            break
    return best


def _rescanned(estimate: Estimate, brief: Brief) -> Estimate:
    """A weak signal's delay shows only once the rest is explained."""
    for k in range(estimate.process.signals):
        path = scan_signal(estimate, k, brief.forward_delays(k))[1]
        if path.delay != estimate.process.paths[k].delay:
            trial = estimate.of(_tied(estimate.process.with_part(k, path), brief)).improved(estimate.noise[0])
            estimate = min(estimate, trial, key=lambda e: e.cost)
    return estimate


def _with_loop(estimate: Estimate, brief: Brief) -> Estimate | None:
    """The best of the loops at the highest peaks of the correlation with the delayed output."""
    process, record = estimate.process, estimate.record
    if not (delays := brief.loop_delays(process)):
        return None
    looped = np.sum(
        [
            path(process.source(k, record.signals))
            for k, path in enumerate(process.paths)
            if process.is_looped(k)
        ],
        0,
    )
    shapes = lags(len(delays) // 3)
    scores, gains = scan(
        estimate, [shape(looped) for shape in shapes], delays, estimate.slopes(), estimate.errors
    )
    trials, height = [], scores.max(axis=0)
    peaks = np.flatnonzero((height >= np.append(height[1:], 0)) & (height >= np.append(0, height[:-1])))
    for j in peaks[np.argsort(-height[peaks])][:3]:
        shape = shapes[i := int(scores[:, j].argmax())]
        loop = Path(delays[j], np.clip(gains[i, j], -0.8, 0.8) * shape.b, shape.a)
        trials.append(estimate.of(replace(process, loop=loop)).improved(estimate.noise[0]).improved())
    return min(trials, key=lambda e: e.cost)


def _polished(estimate: Estimate, whole: Record, brief: Brief) -> Estimate:
    estimate = _rescanned(without_outliers(estimate, whole).improved(), brief)
    if estimate.process.loop and whole.is_dense:
        estimate = min(estimate, replace(estimate, noise_returns=True).improved(), key=lambda e: e.cost)
    return refine(estimate, brief)


def identify(record: Record, brief: Brief) -> Estimate:
    guess = _rescanned(_first_guess(record, brief), brief)
    looped = _with_loop(guess, brief) if brief.may_recycle else None
    if looped and brief.recycle is not None:
        return _polished(_polished(looped, record, brief), record, brief)
    chances = max(len(brief.loop_delays(guess.process)), 1)
    needed = max(2 * math.log(chances / FALSE_RECYCLE) - price(len(record.rows)), 0)
    if looped and looped.cost < guess.cost - needed / 2:
        looped = _polished(looped, record, brief)
        opened = replace(looped, process=replace(looped.process, loop=None), noise_returns=False).improved()
        plain = refine(min(opened, replace(guess, record=looped.record), key=lambda e: e.cost), brief)
        if _is_real(looped, plain, needed):
            return looped
    else:
        plain = _polished(guess, record, brief)
    # A recycle may have been hidden by forward dynamics that the first guess lacked.
    if brief.may_recycle and (looped := _with_loop(plain, brief)) and looped.cost < plain.cost - needed / 2:
        looped = _polished(looped, record, brief)
        if _is_real(looped, replace(plain, record=looped.record).improved(), needed):
            return looped
    return plain


def _is_real(looped: Estimate, plain: Estimate, needed: float) -> bool:
    """The inputs must show it: noise that merely repeats itself is no recycle."""
    from_inputs, process = replace(looped, noise_returns=False), looped.process
    # A short loop that closes before the forward path has settled is only another way to write that path.
    forward = process.paths[0]
    shortest = max(min(2 * forward.rise(0.1, 10), TAPS + POLES + 1), forward.rise(0.5, MAX_DELAY))
    if process.loop and process.loop.delay < shortest:
        return False
    return abs(looped.process.loop_gain) >= WEAKEST_LOOP and from_inputs.cost < plain.cost - needed


def with_forward_pole(estimate: Estimate) -> Estimate:
    """The loop is Gf·Gr, so it has the forward path's lag even where that is too slight to earn its price.

    Leaving it out would bias the recycle gain and understate its variance.
    """
    process, loop = estimate.process, estimate.process.loop
    if not loop or loop.size > 2 or not process.paths[0].a.size or not estimate.record.is_dense:
        return estimate
    return estimate.of(replace(process, loop=replace(loop, a=np.append(loop.a, 0.0))))
