"""Where a trial starts, what happens in it, and the configuration that it runs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from offnominal.blocks.advisor.kind import Advisor
from offnominal.blocks.advisor.laws import steady
from offnominal.blocks.advisor.operating import Settler
from offnominal.blocks.advisor.outlook import Outlook
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.base import Model
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.symbolic.graph import Term, leaves
from offnominal.blocks.symbolic.tape import values_at
from offnominal.config import Config
from offnominal.config.plant import names_in
from offnominal.config.sections import Document, Hint, Scan, Tag
from offnominal.errors import ConfigError, listing
from offnominal.formula import apply, signal
from offnominal_kernels import Floats

UPSET = 5.0
"""In tolerances: the step of each value, and what a load would do by itself."""
LARGEST_LOAD = 0.1
"""As a share of its move's range."""
MOST_POLLS = 8
"""To a sample. Beyond that a scan's filter hardly changes."""
LONGEST_PHASE = 20_000


def step_signal(target: str) -> str:
    return f"trial.{target}"


def _usual_values(problem: Problem) -> dict[str, float]:
    """Of the signals that the plant doesn't give. A linear model may take 0 for its inputs and setpoints."""
    nominal, model = dict(problem.nominal), problem.model
    if not isinstance(problem.source, EkfSettings):
        setpoints = names_in(target.value for target in problem.settings.targets.values())
        inputs = [name for name in model.signals if name not in problem.moves]
        nominal = dict.fromkeys([*inputs, *setpoints], 0.0) | nominal
    used = leaves([*model.rates, *model.measured.values()])
    needed = [*problem.read_signals(), *(name for name, leaf in model.signals.items() if leaf in used)]
    given = {*nominal, *problem.moves, *map(problem.estimate_of, model.states)}
    if missing := [name for name in dict.fromkeys(needed) if name not in given]:
        raise ConfigError(f"nominal: a trial needs the usual value of {listing(missing, 'and')}.")
    return nominal


def _at_rest_on_responses(problem: Problem, outlook: Outlook, start: dict[Term, float]) -> dict[Term, float]:
    """Responses have no operating point. The plant rests at its values, or just inside its limits."""
    wanted = []
    for (name, target), followed in zip(problem.settings.targets.items(), outlook.followed, strict=True):
        now, low, high = values_at([followed.term, followed.low, followed.high], start)
        if target.value:
            goal = now - values_at([problem.errors[name]], start)[0] * target.tolerance
        else:
            goal = high - 2 * target.tolerance if target.high else low + 2 * target.tolerance
        wanted.append(np.clip(goal, low, high) - now)
    outputs = problem.model.variables
    changes = np.linalg.lstsq(outlook.shares[:, : len(outputs)], np.array(wanted))[0]
    return start | {output: start[output] + change for output, change in zip(outputs, changes, strict=True)}


class Stage:
    def __init__(self, config: Config, name: str, advisor: Advisor, models: Mapping[str, Model]) -> None:
        self.name, self.models = name, models
        self.problem = problem = advisor.problem(config.context(name, models))
        if config.block_scans[advisor.model] != config.block_scans[name]:
            raise ConfigError(f"a trial needs it to run on the same scan as {advisor.model}.")
        self.outlook = Outlook(problem)
        self.signals = _usual_values(problem)
        self.trouble = ""
        """What keeps the targets out of reach at the operating point."""
        self.start, self.rest = self._start_and_rest()
        self.ranges = values_at([high - low for low, high in problem.bounds.values()], self.start)
        self.hint_of = self._hints(config)
        """By move, where a hint hands it on as it is."""
        self.config = self._reduced(config, advisor)

        pace = self.outlook.pace
        self.response = self._response()
        """Of the advisor, in samples."""
        length = max(2 * pace.knots[-1] * pace.tick, 24 * self.response, 30 * pace.hold, 120)
        if np.isfinite(self.outlook.growth) and advisor.law == "predictive":
            # An unstable plant is led to its targets in small strides.
            length *= 3
        self.phase = min(int(length), LONGEST_PHASE)
        """The samples that each phase lasts: the start, a step of the values, and a load."""

    def _start_and_rest(self) -> tuple[dict[Term, float], Floats]:
        """The values of all variables at the start, and the moves that hold the plant at its targets."""
        problem, settler = self.problem, Settler(self.problem)
        initial = settler.start(self.signals)
        if problem.responses:
            start = _at_rest_on_responses(problem, self.outlook, initial)
            return start, values_at(problem.u, start)
        point = settler.at(self.signals, guess=True)
        if not point.found:
            raise ConfigError(f"a trial needs an operating point, and there is none. {point.trouble}")
        self.trouble = point.trouble
        start, states = dict(point.values), problem.model.variables
        # An ekf's initial values are a start that its author expects. A linear filter's are often just zero.
        if isinstance(problem.source, EkfSettings) and np.isfinite(values_at(states, initial)).all():
            start |= {state: initial[state] for state in states}
        return start, values_at(steady(problem, problem.u), start)

    def _response(self) -> float:
        settings, period = self.problem.settings, self.problem.period
        if settings.law in ("predictive", "steady_state"):
            return float(self.outlook.pace.responses.max())
        return max(settings.time_constant(period, target) for target in settings.targets) / period

    def _hints(self, config: Config) -> dict[str, str]:
        outputs = {f"{self.name}.{move.replace('.', '_')}": move for move in self.problem.moves}
        return {outputs[h.value.name]: name for name, h in config.hints.items() if h.value.name in outputs}

    def _reduced(self, config: Config, advisor: Advisor) -> Config:
        """The model, the advisor and its hints, always enabled, with a tag for every other signal."""
        model = config.blocks[advisor.model].model_copy(update={"applies": None})
        targets = dict(advisor.targets)
        for name, target in advisor.targets.items():
            if target.value:
                stepped = apply("add", target.value, signal(step_signal(name)))
                targets[name] = target.model_copy(update={"value": stepped})
        nominal = advisor.nominal | {step_signal(name): 0.0 for name in self.problem.errors}
        moves = {name: move.model_copy(update={"enable": None}) for name, move in advisor.moves.items()}
        changes = {"applies": None, "targets": targets, "moves": moves, "nominal": nominal}
        advisor = advisor.model_copy(update=changes)
        blocks = {advisor.model: model, self.name: advisor}
        if mistakes := list(advisor.resolve(blocks)):
            raise ConfigError(mistakes[0].message)

        given = config.scans[config.block_scans[self.name]]
        polls = min(given.ratio, MOST_POLLS)
        scan = Scan.model_construct(poll=given.period / polls, sample=given.period, filter=given.filter)
        tags = {}
        for name in names_in([*model.reads(), *advisor.reads()]):
            if name not in model.signals(advisor.model):
                is_filtered = name in config.tags and name not in config.states
                tags[name] = Tag.model_construct(scan="trial", kind="analogue" if is_filtered else "state")
        hints = {}
        for move, name in self.hint_of.items():
            hint = config.hints[name]
            hints[name] = Hint.model_construct(
                value=hint.value,
                limits=hint.limits,
                max_rate=hint.max_rate,
                start_from=signal(move) if hint.start_from else None,
                unknown_delay=hint.unknown_delay,
            )
        alone = replace(config, top=Document(), connections={}, sources={}, alarms={}, publish={})
        return replace(alone, scans={"trial": scan}, tags=tags, blocks=blocks, hints=hints)

    def steps(self) -> dict[str, float]:
        """Up and down in turn, which is the harder way where the moves act alike."""
        targets = self.problem.settings.targets
        return {
            name: (-1) ** i * UPSET * targets[name].tolerance for i, name in enumerate(self.problem.errors)
        }

    def loads(self) -> Floats:
        """What is added to each move, unseen."""
        weights = np.array([each.weight for each in self.outlook.followed])
        tolerances = (self.outlook.pace.effects * weights[:, None]).max(axis=0)
        sizes = UPSET / len(tolerances) / np.maximum(tolerances, 1e-300)
        loads: Floats = np.minimum(sizes, LARGEST_LOAD * self.ranges)
        return loads
