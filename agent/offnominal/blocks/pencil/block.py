"""Packs a `pencil` filter into the few arrays that its kernel takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offnominal.blocks.base import Block, Model, gap_samples
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal_kernels import Floats
from offnominal_kernels import pencil_instruments as iv
from offnominal_kernels import pencil_parts as k
from offnominal_kernels.pencil import pencil

LEVEL_SPEED = 10
"""The level is followed this much faster than the coefficients, lest its drift be taken for a slow pole."""


@dataclass(frozen=True)
class Tracker:
    """Arrays by signal have the output first. All but `centre` and `scale` are for the scaled signals."""

    centre: Floats
    scale: Floats
    motion: Floats
    """The mean squared change of each signal from one sample to the next."""
    delays: Sequence[int]
    """In samples, as are `memory`, `max_gap` and `warm_up`."""
    noise_terms: Floats
    """c₁, c₂, …, as many as the order."""
    variance: float
    coefficients: Floats
    """[d, h, a₁, b₁, a₂, b₂, …] at the start."""
    covariance: Floats
    period: float
    memory: float
    tolerance: float
    max_gap: int
    warm_up: int
    level_memory: float
    """How long the level is remembered, if that is shorter than `memory`. Otherwise infinite."""
    input_noise: Floats | None = None
    """The variance of the noise on each input, if figures are to come from instrumental variables."""


def _setup(tracker: Tracker, width: int) -> Floats:
    setup = np.zeros((k.RULES + 1, width))
    rows = {
        k.CENTRE: tracker.centre,
        k.SCALE: tracker.scale,
        k.DELAY: np.array(tracker.delays),
        k.MOTION: tracker.motion,
        k.NOISE_TERMS: tracker.noise_terms,
    }
    for row, values in rows.items():
        setup[row, : len(values)] = values
    rules = setup[k.RULES]
    rules[k.ORDER] = len(tracker.noise_terms)
    rules[k.PERIOD] = tracker.period
    rules[k.VARIANCE] = tracker.variance
    rules[k.FORGETTING] = 1 / tracker.memory
    rules[k.LEVEL_WALK] = tracker.variance * ((1 + tracker.noise_terms.sum()) / tracker.level_memory) ** 2
    rules[k.TOLERANCE] = tracker.tolerance
    rules[k.MAX_GAP] = tracker.max_gap
    rules[k.WARM_UP] = tracker.warm_up
    rules[k.INSTRUMENTED] = tracker.input_noise is not None
    return setup


def _level_share(tracker: Tracker) -> float:
    return 1 / min(tracker.level_memory, tracker.memory)


def noise_moments(tracker: Tracker, input_noise: Floats) -> Floats:
    """What white noise of these variances adds to the products of the instruments and the filtered row."""
    order, signals = len(tracker.noise_terms), len(tracker.centre)
    lags = np.r_[np.arange(order + 1), order + 2 ** np.arange(iv.LONGER_LAGS)]
    # The filters' autocorrelation, from their spectrum on a grid far finer than the longest lag needs.
    back = np.exp(-2j * np.pi * np.fft.rfftfreq(1 << 15))
    without_level = (1 - back) / (1 - (1 - _level_share(tracker)) * back)
    whitening = 1 / np.polyval(np.r_[1, tracker.noise_terms][::-1], back)
    autocorrelation = np.fft.irfft(np.abs(without_level * whitening) ** 2)

    # The signal and the lag of each entry of [z, φ].
    signal = np.r_[np.repeat(np.arange(1, signals), len(lags)), np.tile(np.arange(signals), order + 1)]
    lag = np.r_[np.tile(lags, signals - 1), np.repeat(np.arange(order + 1), signals)]
    variance = np.r_[0, input_noise][signal]
    return np.where(signal[:, None] == signal, variance * autocorrelation[np.abs(lag[:, None] - lag)], 0)


def _instrument_arrays(tracker: Tracker, input_noise: Floats) -> tuple[Floats, Floats]:
    """`sums` and `lines`."""
    order, bias = len(tracker.noise_terms), noise_moments(tracker, input_noise)
    sums = np.zeros((iv.LAYERS, *bias.shape))
    sums[iv.BIAS] = bias
    lines = np.zeros((iv.RING + order + 2 ** (iv.LONGER_LAGS - 1) + 1, len(bias)))
    lines[iv.SETUP, iv.INSTRUMENTS] = len(bias) - len(tracker.coefficients)
    lines[iv.SETUP, iv.LEVEL_SHARE] = _level_share(tracker)
    return sums, lines


class PencilBlock(Block):
    def __init__(self, tracker: Tracker, names: Sequence[str] = ()) -> None:
        self._names = names
        order, signals = len(tracker.noise_terms), len(tracker.centre)
        states = order + (order + 1) * signals
        width = max(signals, order, k.LAGS + 1)

        belief = np.zeros((states, states + 1))
        belief[:order, :order] = k.WIDEST * np.eye(order)
        belief[order:, order:states] = (tracker.covariance + tracker.covariance.T) / 2
        belief[order:, states] = tracker.coefficients
        memory = np.zeros((k.COUNTS + 1, width))
        memory[k.LAST] = np.nan
        # The search for the poles starts from points spread around the unit circle.
        angles = 2 * np.arange(width) + 1
        memory[k.REAL] = np.cos(angles)
        memory[k.IMAGINARY] = np.sin(angles)
        memory[k.COUNTS, k.UNSETTLED] = order
        memory[k.COUNTS, k.INFLATION] = 1
        history = np.full((max(tracker.delays) + 1, signals), np.nan)
        work = np.zeros((k.AHEAD + order, states + 1))
        self.state = {"belief": belief, "memory": memory, "history": history}

        if tracker.input_noise is None:
            self.estimate = belief
            self.sums, self.lines = np.zeros((0, 0, 0)), np.zeros((0, 0))
        else:
            self.estimate = np.full_like(belief, np.nan)
            self.sums, self.lines = _instrument_arrays(tracker, tracker.input_noise)
            self.state |= {"estimate": self.estimate, "moments": self.sums[iv.MOMENTS], "lines": self.lines}
        setup = _setup(tracker, width)
        self.arrays = setup, belief, memory, history, work, self.estimate, self.sums, self.lines

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        pencil(*self.arrays, x, y)

    def explain(self, outputs: Floats) -> str:
        named = list(zip(self._names, outputs, strict=True))
        shown = [(name, value) for name, value in named if name.startswith("rate_")]
        if not shown:
            shown = named[k.DYNAMICS :]
        known = [f"{name} is {value:.4g}" for name, value in shown if np.isfinite(value)]
        if known or np.isnan(outputs[k.UNCERTAINTY]):
            return ", ".join(known[:3])
        return f"the data don't determine {shown[0][0]}"


def tracker_of(settings: PencilSettings, period: float, model: Model) -> Tracker:
    memory = settings.samples_remembered(period)
    # The fitted coefficients start it off, but count for so little that the plant soon outweighs them.
    worth = min(memory, 10 * settings.coefficients, model["samples"])
    sizes, directions = np.linalg.eigh(np.array(model["covariance"]) * model["samples"] / worth)
    covariance = directions * np.clip(sizes, 1e-15, k.WIDEST) @ directions.T
    return Tracker(
        centre=np.array(model["centre"], float),
        scale=np.array(model["scale"], float),
        motion=np.array(model["motion"], float),
        delays=[0, *(round(settings.delays.get(signal.text, 0) / period) for signal in settings.inputs)],
        noise_terms=np.array(model["noise_terms"], float),
        variance=model["variance"],
        coefficients=np.array(model["coefficients"], float),
        covariance=covariance,
        period=period,
        memory=memory,
        tolerance=settings.tolerance,
        max_gap=gap_samples(settings.max_gap, period),
        warm_up=int(worth),
        level_memory=max(memory / LEVEL_SPEED, 10) if settings.order else np.inf,
        input_noise=np.array(model["input_noise"], float) if "input_noise" in model else None,
    )
