"""Packs a fitted process into the arrays of its kernel."""

import math

import numpy as np

from offnominal.blocks.base import Block, Model, gap_samples
from offnominal.blocks.recycle.model import Process
from offnominal.blocks.recycle.settings import MAX_DELAY, MAX_LAG, RecycleSettings
from offnominal.errors import ConfigError
from offnominal_kernels import Floats
from offnominal_kernels import recycle as k

OLDEST_RESULT = 2 * 86400.0
"""Seconds. A stamp that is older still is taken for a mistake."""
REACH = 100
"""A value this many times its fitted range away from that range is no measurement."""
WEAKEST = 3
"""An input whose gain is fewer standard deviations from zero gets no hint."""


def lab_rules(settings: RecycleSettings, period: float, repeats: int) -> Floats:
    """The kernel's rules, with only those filled in that tell when a result arrives."""
    rules = np.zeros(k.RULES)
    rules[[k.PERIOD, k.LAG, k.REPEATS]] = period, round(settings.lab_delay / period), repeats
    rules[k.STAMPED] = settings.lab_time is not None
    return rules


def blank_memory(level_variance: float = 0.0, fading: float = 0.0) -> Floats:
    memory = np.zeros(k.MEMORY)
    memory[[k.VALUE, k.STAMP, k.ARRIVED, k.RESIDUAL, k.SAMPLED]] = np.nan
    memory[[k.NOW, k.P11, k.P22]] = -1, level_variance, fading
    return memory


def oldest_result(settings: RecycleSettings, period: float) -> int:
    """In samples."""
    if settings.lab_time:
        return min(max(round(OLDEST_RESULT / period), 100), MAX_LAG)
    return round(settings.lab_delay / period)


def _terms(process: Process) -> Floats:
    terms = np.zeros((len(process.parts), k.TERM))
    terms[:, k.COLUMN : k.COLUMN + k.FACTORS] = -1
    for i, (row, part) in enumerate(zip(terms, process.parts, strict=True)):
        if part is process.loop:
            row[[k.COLUMN, k.DELAY, k.LOOPED]] = process.signals, part.delay, 1
        else:
            row[k.LOOPED] = process.is_looped(i)
            for f, signal in enumerate(process.factors(i)):
                row[[k.COLUMN + f, k.DELAY + f]] = signal, process.paths[signal].delay
        row[k.NUMERATOR : k.NUMERATOR + len(part.b)] = part.b
        row[k.DENOMINATOR : k.DENOMINATOR + len(part.a)] = part.a
        row[k.GAIN] = part.gain
    return terms


def _hint_rules(settings: RecycleSettings, model: Model, process: Process) -> list[float]:
    """Aim at when four fifths of a move have come through: sooner would take a far larger move."""
    if not settings.limits:
        return [-1, 0, 0, 0, 0]
    moved = settings.adjusted
    path = process.paths[moved]
    if not abs(path.gain) > WEAKEST * model["gain_sigmas"][moved]:
        raise ConfigError(
            f"the fit found no clear effect of {settings.names[moved]} on {settings.output}, so there can "
            "be no hint for it. Adjust another input, or fit on data in which it moves more."
        )
    through = path.delay + path.rise(0.2, MAX_DELAY)
    if process.loop_gain >= 0 and not model["results"]["repeats"]:
        # Allowing for a positive recycle too early falls short for a moment, where too late would overshoot.
        through += k.TIMING
    return [moved, through + 1, process.effect(moved, np.ones(through + 1))[-1], *settings.limits]


class RecycleBlock(Block):
    # After longer, its delay lines would be too far out of step.
    longest_pause = 300.0
    watched = "rejected"

    def __init__(self, settings: RecycleSettings, model: Model, period: float) -> None:
        process = Process.read(model, len(settings.inputs))
        self._output, bias, results = settings.output.text, model["bias"], model["results"]
        rules = lab_rules(settings, period, results["repeats"])
        rules[[k.OFFSET, k.FARTHEST]] = process.offset, REACH * results["range"]
        rules[[k.LOOP_GAIN, k.GATE]] = process.loop_gain, settings.outlier_sigmas
        rules[k.MAX_GAP] = gap_samples(settings.max_gap, period)
        rules[[k.WARM_UP, k.OVERDUE]] = model["warm_up"], results["overdue"]
        rules[k.USUAL_MOVE] = np.inf if results["repeats"] else results["usual_move"]
        rules[k.AHEAD] = process.paths[0].delay
        rules[[k.WALK, k.FADING, k.POLE, k.NOISE]] = [
            bias[key] for key in ("walk", "fading", "pole", "noise")
        ]
        rules[[k.ADJUSTED, k.HORIZON, k.SLOPE, k.LOW, k.HIGH]] = _hint_rules(settings, model, process)

        terms = _terms(process)
        rows = max(part.delay for part in process.parts) + k.TAPS + int(max(rules[[k.AHEAD, k.HORIZON]]))
        pipe = np.zeros((1 << rows.bit_length(), process.signals + 1 + 2 * len(terms)))
        signals = np.array(
            [[c, REACH * r, np.inf] for c, r in zip(model["centres"], model["ranges"], strict=True)]
        )
        memory = blank_memory(bias["variance"], bias["fading"])
        memory[k.WAIT] = rules[k.WARM_UP] + 1
        past = np.full((oldest_result(settings, period) + 1 + k.TIMING, 2), np.nan)
        self._arrays = terms, rules, signals, memory, pipe, past
        self.state = {"signals": signals, "memory": memory, "pipe": pipe, "past": past}

    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        k.recycle(*self._arrays, times, x, y)

    def explain(self, outputs: Floats) -> str:
        prediction, _, _, heading, bias, residual, rejected = outputs[:7]
        if math.isnan(prediction):
            return ""
        text = f"{self._output} is predicted at {prediction:.4g}, heading for {heading:.4g}"
        text += f", with a correction of {bias:+.3g} from its results"
        if rejected != 1:
            return text
        if math.isnan(residual):
            return (
                f"{text}; the latest was rejected, since its sampling time is in the future or too long ago"
            )
        return f"{text}; the latest was rejected, {residual:+.3g} from its prediction"
