"""Packs a fitted process into the arrays of its kernel."""

import math

import numpy as np

from offnominal.blocks.base import Block, Model, gap_samples
from offnominal.blocks.recycle.model import Process
from offnominal.blocks.recycle.settings import MAX_DELAY, MAX_LAG, RecycleSettings
from offnominal.errors import ConfigError
from offnominal_kernels import Floats, lab, pipeline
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
    rules[lab.PERIOD] = period
    rules[lab.LAG] = round(settings.lab_delay / period)
    rules[lab.REPEATS] = repeats
    rules[lab.STAMPED] = settings.lab_time is not None
    return rules


def blank_memory(level_variance: float = 0.0, fading: float = 0.0) -> Floats:
    memory = np.zeros(lab.MEMORY)
    memory[[lab.VALUE, lab.STAMP, lab.ARRIVED, lab.RESIDUAL, lab.SAMPLED]] = np.nan
    memory[lab.NOW] = -1
    memory[lab.P11] = level_variance
    memory[lab.P22] = fading
    return memory


def oldest_result(settings: RecycleSettings, period: float) -> int:
    """In samples."""
    if settings.lab_time:
        return min(max(round(OLDEST_RESULT / period), 100), MAX_LAG)
    return round(settings.lab_delay / period)


def _terms(process: Process) -> Floats:
    terms = np.zeros((len(process.parts), pipeline.TERM))
    terms[:, pipeline.COLUMN : pipeline.COLUMN + pipeline.FACTORS] = -1
    for i, (row, part) in enumerate(zip(terms, process.parts, strict=True)):
        if part is process.loop:
            row[pipeline.COLUMN] = process.signals
            row[pipeline.DELAY] = part.delay
            row[pipeline.LOOPED] = 1
        else:
            row[pipeline.LOOPED] = process.is_looped(i)
            for f, signal in enumerate(process.factors(i)):
                row[pipeline.COLUMN + f] = signal
                row[pipeline.DELAY + f] = process.paths[signal].delay
        row[pipeline.NUMERATOR : pipeline.NUMERATOR + len(part.b)] = part.b
        row[pipeline.DENOMINATOR : pipeline.DENOMINATOR + len(part.a)] = part.a
        row[pipeline.GAIN] = part.gain
    return terms


def _add_hint(rules: Floats, settings: RecycleSettings, model: Model, process: Process) -> None:
    """Aim at when four fifths of a move have come through: sooner would take a far larger move."""
    if not settings.limits:
        rules[k.ADJUSTED] = -1
        return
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
    rules[k.ADJUSTED] = moved
    rules[k.HORIZON] = through + 1
    rules[k.SLOPE] = process.effect(moved, np.ones(through + 1))[-1]
    rules[k.LOW], rules[k.HIGH] = settings.limits


def _rules(settings: RecycleSettings, model: Model, process: Process, period: float) -> Floats:
    """A model may lack `gate` and `band`. Its `sigma` is then that of the bias alone."""
    bias, results = model["bias"], model["results"]
    rules = lab_rules(settings, period, results["repeats"])
    rules[lab.GATE] = settings.outlier_sigmas * model.get("gate", 1.0)
    rules[lab.FARTHEST] = REACH * results["range"]
    rules[lab.WALK] = bias["walk"]
    rules[lab.FADING] = bias["fading"]
    rules[lab.POLE] = bias["pole"]
    rules[lab.NOISE] = bias["noise"]
    rules[k.OFFSET] = process.offset
    rules[k.LOOP_GAIN] = process.loop_gain
    rules[k.MAX_GAP] = gap_samples(settings.max_gap, period)
    rules[k.WARM_UP] = model["warm_up"]
    rules[k.AHEAD] = process.paths[0].delay
    rules[k.OVERDUE] = results["overdue"]
    rules[k.USUAL_MOVE] = np.inf if results["repeats"] else results["usual_move"]
    rules[k.BAND_NOISE] = bias["noise"] if "band" in model else 0.0
    rules[k.BAND_SCALE] = model.get("band", 1.0)
    _add_hint(rules, settings, model, process)
    return rules


class RecycleBlock(Block):
    # After longer, its delay lines would be too far out of step.
    longest_pause = 300.0
    watched = "rejected"

    def __init__(self, settings: RecycleSettings, model: Model, period: float) -> None:
        self._output = settings.output.text
        process = Process.read(model, len(settings.inputs))
        rules, terms = _rules(settings, model, process, period), _terms(process)
        ahead = int(max(rules[k.AHEAD], rules[k.HORIZON]))
        rows = max(part.delay for part in process.parts) + pipeline.TAPS + ahead
        ring = np.zeros((1 << rows.bit_length(), process.signals + 1 + 2 * len(terms)))
        signals = np.empty((process.signals, k.GAP + 1))
        signals[:, k.CENTRE] = model["centres"]
        signals[:, k.REACH] = REACH * np.asarray(model["ranges"])
        signals[:, k.GAP] = np.inf
        memory = blank_memory(model["bias"]["variance"], model["bias"]["fading"])
        memory[lab.WAIT] = rules[k.WARM_UP] + 1
        past = np.full((oldest_result(settings, period) + 1 + k.TIMING, k.LOOPED + 1), np.nan)
        weights = model.get("trend", [])
        trend = np.zeros((k.INNOVATIONS + 1, len(weights)))
        trend[k.WEIGHTS] = weights
        self._arrays = terms, ring, rules, signals, memory, past, trend
        self.state = {"signals": signals, "memory": memory, "pipe": ring, "past": past}
        if len(weights):
            self.state["innovations"] = trend[k.INNOVATIONS]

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
