"""The settings of a `modes` block."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from offnominal.blocks.base import BlockSettings
from offnominal.blocks.linear import LinearModel, System
from offnominal.errors import suggestion
from offnominal.formula import Formula, Signal
from offnominal.settings import Duration, Mistake, Name, Number, Period, Positive, Rate

MAX_STATES = 200
MAX_DELAY = 100_000


def same_system(first: System, second: System) -> bool:
    return all(np.array_equal(getattr(first, matrix), getattr(second, matrix)) for matrix in "ABCD")


def _has_model(model: LinearModel) -> bool:
    return not model.model_fields_set.isdisjoint(LinearModel.model_fields)


def _states(model: LinearModel) -> int:
    return len(model.denominator) - 1 if model.denominator else len(model.A or [])


def _model_mistakes(model: LinearModel, inputs: int) -> Iterator[Mistake]:
    if (states := _states(model)) > MAX_STATES:
        yield Mistake("A", f"a model may have {MAX_STATES} states, found {states}.")
    elif states or model.numerator or model.denominator:
        yield from model.model_mistakes(states, inputs, 1)
    elif model.B or model.C:
        yield Mistake("A", "required with B or C. A model without dynamics has only D.")
    elif inputs and not model.D:
        yield Mistake((), "inputs need a model: A, B and C, just D, or numerator and denominator.")
    elif model.D and (len(model.D) != 1 or len(model.D[0]) != inputs):
        yield Mistake("D", f"expected 1 row of {inputs} (one for each input).")


class Mode(LinearModel):
    """One way in which the process runs. Without a model of its own, it has the block's."""

    offset: Number | None = None
    """What is added to the model's output. Default: learned by `fit` if there is a `when`, otherwise 0."""
    when: Signal | None = None
    """Labels the samples of this mode for `fit`. It is not read online."""
    delays: dict[str, Duration] = Field(default_factory=dict)
    """The dead time of any input in this mode, in place of the block's."""

    @property
    def learns(self) -> bool:
        return self.offset is None and self.when is not None


class ModesSettings(LinearModel, BlockSettings):
    """Runs a model of each mode on the same inputs, and says which fits. Outputs: `mode` (1 for the first),
    `none_fits`, `misfit` (1 is the tolerance), and for each mode `<name>` (1 while it is the one),
    `<name>_probability` and `<name>_error`. While none fits, the mode is unknown."""

    type: Literal["modes"]
    output: Signal
    """The signal that the models predict."""
    inputs: Annotated[list[Signal], Field(max_length=MAX_STATES)] = Field(default_factory=list)
    """The signals that drive them."""
    delays: dict[str, Duration] = Field(default_factory=dict)
    """The dead time of any input, such as `{steam: 30 s}`, rounded to whole samples. Default: what `fit`
    finds in the samples that `when` labels, otherwise none."""
    modes: Annotated[dict[Name, Mode], Field(min_length=2, max_length=1000)]
    """The modes, by name."""
    rule: Literal["likelihood", "nearest"] = "likelihood"
    """`likelihood` is a CUSUM of the log-likelihood ratio. `nearest` is the paper's: the smallest error wins
    each sample, and the wins are low-passed over `smoothing`."""
    sigma: Positive | None = None
    """The standard deviation of the right mode's error. Default: learned by `fit`."""
    correlation: Annotated[Number, Field(ge=0, le=0.999)] | None = None
    """That of successive errors. Default: learned with `sigma`, or 0 if that is typed."""
    false_switches: Rate | None = None
    """`likelihood`: how often noise may cause a switch. Default: 1 / week, or less for slow scans."""
    smoothing: Period | None = None
    """The time constant of `misfit` and of the rule `nearest`. Default: 30 samples."""
    tolerance: Annotated[Number, Field(ge=1.5, le=1000)] = 3.0
    """No mode fits once the nearest one's error is this many sigmas, as a smoothed root mean square."""
    settle: Duration | None = None
    """How long the process takes from one mode to another. For that long it may be between them, and `fit`
    leaves it out. Default: six times `smoothing`."""
    max_gap: Duration | None = None
    """How long the mode stays known without a complete sample. Default: 10 samples."""

    beside_the_model = frozenset(["rule", "false_switches", "tolerance", "max_gap"])

    def _model_of(self, mode: Mode) -> LinearModel:
        return mode if _has_model(mode) else self

    def _all_delays(self) -> Iterator[tuple[tuple[str, ...], float]]:
        """Each one that is typed, with its path."""
        for signal, delay in self.delays.items():
            yield ("delays", signal), delay
        for name, mode in self.modes.items():
            for signal, delay in mode.delays.items():
                yield ("modes", name, "delays", signal), delay

    def typed_delays(self, name: str, period: float) -> list[int | None]:
        """A mode's dead time for each input, in samples."""
        typed = self.delays | self.modes[name].delays
        return [round(typed[s.text] / period) if s.text in typed else None for s in self.inputs]

    def mistakes(self) -> Iterator[Mistake]:
        if not all(_has_model(mode) for mode in self.modes.values()):
            yield from _model_mistakes(self, len(self.inputs))
        elif _has_model(self):
            yield Mistake("modes", "each has a model of its own, so the block's is never used.")
        for name, mode in self.modes.items():
            if _has_model(mode):
                for mistake in _model_mistakes(mode, len(self.inputs)):
                    yield Mistake(("modes", name, *mistake.path), mistake.message)
        inputs = [signal.text for signal in self.inputs]
        for path, _ in self._all_delays():
            if (name := path[-1]) not in inputs:
                yield Mistake(path, f'"{name}" is not an input. {suggestion(name, inputs)}')
        if self.false_switches and self.rule != "likelihood":
            yield Mistake("false_switches", "applies only to `rule: likelihood`.")

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        for path, delay in self._all_delays():
            if delay / period > MAX_DELAY:
                yield Mistake(path, f"may be at most {MAX_DELAY:,} samples. Sample more slowly.")
                return
        systems = self.systems(period)
        delays = {name: [delay or 0 for delay in self.typed_delays(name, period)] for name in self.modes}
        unstable = {
            ("modes", name) if _has_model(self.modes[name]) else ()
            for name, system in systems.items()
            if not np.isfinite(system.A).all() or (np.abs(np.linalg.eigvals(system.A)) > 1 - 1e-12).any()
        }
        for where in sorted(unstable):
            yield Mistake(where, "the model never settles. It runs without feedback, so it must be stable.")
        for (a, first), (b, second) in combinations(self.modes.items(), 2):
            if first.learns or second.learns or (first.offset or 0) != (second.offset or 0):
                continue
            if same_system(systems[a], systems[b]) and delays[a] == delays[b]:
                yield Mistake(("modes", b), f"is the same as {a}. Give it an `offset`, a `when` or a model.")
                break

    def reads(self) -> Sequence[Formula]:
        return [self.output, *self.inputs]

    def outputs(self) -> Sequence[str]:
        each = [f"{name}{part}" for name in self.modes for part in ("", "_probability", "_error")]
        return ["mode", "none_fits", "misfit", *each]

    def learns(self) -> bool:
        return self.sigma is None or any(mode.learns for mode in self.modes.values())

    def fit_reads(self) -> Sequence[Formula]:
        return [*self.reads(), *(mode.when for mode in self.modes.values() if mode.when)]

    def systems(self, period: float) -> dict[str, System]:
        found, p = {}, len(self.inputs)
        for name, mode in self.modes.items():
            model = self._model_of(mode)
            if n := _states(model):
                found[name] = model.discrete(n, p, 1, period)
            else:
                D = np.divide([model.numerator], model.denominator or 1) if model.numerator else model.D
                direct = np.zeros((1, p)) if D is None else np.array(D, float).reshape(1, p)
                found[name] = System(np.zeros((0, 0)), np.zeros((0, p)), np.zeros((1, 0)), direct)
        return found
