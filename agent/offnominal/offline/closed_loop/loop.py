"""The variants of a trial, and one run of the loop."""

import math
from dataclasses import dataclass

import numpy as np

from offnominal.engine import Engine
from offnominal.offline.closed_loop.plants import Actuators, Variant, plant_for
from offnominal.offline.closed_loop.stage import Stage, step_signal
from offnominal.settings import format_duration
from offnominal_kernels import Floats

PHASES = ("from the start", "after the step", "after the load")
SLOWER = 1.25
"""How much longer the lags or dead times of responses are made."""


@dataclass(frozen=True)
class Doubts:
    """How far the plant may be from its model. Times are in seconds, and None leaves the choice open."""

    gains: float = 0.25
    lag: float | None = None
    delay: float | None = None
    every: float | None = None


def variants(stage: Stage, doubts: Doubts) -> list[Variant]:
    period, hold, response = stage.problem.period, stage.outlook.pace.hold, stage.response
    scale = min(stage.outlook.pace.natural, 2 * response, stage.outlook.growth)
    lag = max(2.0, scale / 4) if doubts.lag is None else doubts.lag / period
    delay = max(1, round(scale / 8)) if doubts.delay is None else math.ceil(doubts.delay / period)
    # Nobody could hold an unstable plant by hand for long.
    slow = max(3, round(1.5 * hold), round(min(response, stage.outlook.growth / 4)))
    every = slow if doubts.every is None else max(round(doubts.every / period), 1)
    high, low, percent = 1 + doubts.gains, 1 - doubts.gains, f"{100 * doubts.gains:g} %"
    own = f" and {100 * (SLOWER - 1):g} %" if stage.problem.responses else ""
    found = [
        Variant("as modelled", hold, is_exact=True),
        Variant(f"gains {percent} high", hold, gains=(high,)),
        Variant(f"gains {percent} low", hold, gains=(low,)),
    ]
    if len(stage.rest) > 1:
        found.append(Variant("gains high and low", hold, gains=(high, low)))
    return [
        *found,
        Variant(f"{format_duration(lag * period)}{own} more lag", hold, lag=lag, lag_factor=SLOWER),
        Variant(
            f"{format_duration(delay * period)}{own} more dead time", hold, delay=delay, delay_factor=SLOWER
        ),
        Variant(f"an operator every {format_duration(every * period)}", every),
    ]


@dataclass(frozen=True)
class Run:
    """A row for each sample. It ends early if the plant leaves all numbers behind."""

    variant: Variant
    measurements: dict[str, Floats]
    quantities: Floats
    """The true values of the targets, then of the bounded states."""
    moves: Floats
    advice: Floats
    """The advisor's outputs."""
    said: list[str]
    """What the model and the advisor say at the end of each phase."""


def run(stage: Stage, variant: Variant) -> Run:
    problem, engine = stage.problem, Engine(stage.config, stage.models)
    plant, actuators = plant_for(stage, variant), Actuators(variant, stage.rest)
    tags, scan = stage.config.tags_of["trial"], stage.config.scans["trial"]
    blocks = {
        name: [engine.columns[s] for s in block.signals(name)] for name, block in stage.config.blocks.items()
    }
    outputs = zip(problem.moves, blocks[stage.name], strict=False)
    hints = [engine.columns[stage.hint_of[move]] if move in stage.hint_of else own for move, own in outputs]
    measured, moved = ([tags.index(name) for name in names] for names in (plant.measurements, problem.moves))
    polls = np.tile([stage.signals.get(tag, 0.0) for tag in tags], (scan.ratio, 1))
    shares, times = np.arange(1, scan.ratio + 1)[:, None] / scan.ratio, np.zeros(scan.ratio)

    applied, load, said = stage.rest, np.zeros(len(stage.rest)), []
    readings, quantities, moves, advice = [], [], [], []
    before = plant.show()[0]
    for sample in range(len(PHASES) * stage.phase):
        if sample == stage.phase:
            for target, step in stage.steps().items():
                polls[:, tags.index(step_signal(target))] = step
            # With only limits to keep, the load comes from both sides.
            load = load if problem.errors else -stage.loads()
        elif sample == 2 * stage.phase:
            load = stage.loads()
        reading, quantity = plant.show()
        if not np.isfinite([*reading, *quantity]).all():
            break
        polls[:, measured], polls[:, moved] = before + shares * (reading - before), applied
        # Only a mean waits for all its polls. The other filters give a sample at the very first one.
        count = scan.ratio if sample or scan.filter == "mean" else 1
        engine.step({"trial": (times[:count], polls[-count:])})
        if sample % variant.every == 0:
            hinted = engine.latest[hints]
            applied = np.where(np.isnan(hinted), applied, hinted)
        readings.append(reading)
        quantities.append(quantity)
        moves.append(applied)
        advice.append(engine.latest[blocks[stage.name]])
        if (sample + 1) % stage.phase == 0:
            words = [engine.blocks[name].explain(engine.latest[columns]) for name, columns in blocks.items()]
            said.append(" ".join(filter(None, words)))
        before = reading
        plant.advance(actuators.act(applied) + load)
    columns = dict(zip(plant.measurements, np.array(readings).T, strict=True))
    return Run(variant, columns, np.array(quantities), np.array(moves), np.array(advice), said)
