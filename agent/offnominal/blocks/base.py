"""What a block type is: settings that say what it reads and gives, and a block that steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from numpy.typing import NDArray
from pydantic import Field

from offnominal.blocks.training import Training
from offnominal.findings import Finding
from offnominal.formula import Formula, Signal
from offnominal.settings import Mistake, Settings, Text
from offnominal_kernels import Floats

Model = Mapping[str, Any]
"""What `fit` learned, as JSON. The keys format, block, type, fingerprint and checksum belong to the file."""

State = dict[str, NDArray[Any]]

ADDED = "added "
"""Begins the key of an array that earlier releases did not save. Restoring their state leaves it fresh."""


@dataclass(frozen=True)
class Move:
    """An input of the plant that a block gives a value for."""

    signal: str
    """Holds the setpoint in force."""
    output: str
    max_rate: float | None
    can_be_held: bool
    """Whether the block is told when the move is not taken up."""


@dataclass(frozen=True)
class Context:
    """Where a block stands in its configuration."""

    name: str
    period: float
    """Seconds between its samples."""
    models: Mapping[str, Model] = field(default_factory=dict)
    """What has been fitted, by block."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Of the tags that have one."""

    @property
    def model(self) -> Model:
        return self.models[self.name]


@dataclass(frozen=True)
class Fitted:
    model: Model
    """May hold numpy arrays and numbers, all finite. They come back from the file as lists and floats."""
    findings: Sequence[Finding]


@dataclass(frozen=True)
class DesignOptions:
    """The flags of `design` that ask for a test signal."""

    amplitude: float | None = None
    duration: float | None = None
    signal: str | None = None
    out: Path | None = None


@dataclass(frozen=True)
class Expectation:
    """Says that an output is what a signal should read, so that the two are drawn together."""

    signal: str
    """The measured signal: a tag, or another block's output."""
    output: str
    """The block's output that holds the expected value."""
    below: float = math.inf
    above: float = math.inf
    """How far the band reaches either side of the expected value. Infinite where there is no limit."""


def gap_samples(max_gap: float | None, period: float) -> int:
    """A block's `max_gap` in whole samples, which is 10 unless it is given."""
    if max_gap is None:
        return 10
    return int(max_gap / period + 1e-9)


class Block(ABC):
    state: State
    """Every array that a step changes and a later step needs. Restoring overwrites them in place."""

    watched: str | None = None
    """An output that holds a code. Each change of it is an event, worded by `explain`."""

    longest_pause = 0.0
    """Seconds of downtime that count as only a short gap, where a long one would wipe what it gathered."""

    lasting: frozenset[str] = frozenset()
    """The keys of `state` that hold what it has learned while running. They outlast any downtime, and any
    change that leaves its model as it is."""

    @abstractmethod
    def step(self, times: Floats, x: Floats, y: Floats) -> None:
        """Fill all of `y` (rows × outputs) from `x` (rows × reads), NaN being unknown in both.

        Rows are exactly one period apart; `times` (seconds since 1970, or since a recording began) only label
        them. Outside `while`, `x` is all unknown. The result must not depend on how rows are cut into calls.
        """

    def explain(self, outputs: Floats) -> str:
        """What one row of outputs means, for the event of an alarm that depends on this block."""
        return ""

    def accept(self) -> str:
        """Take the present behaviour as normal, and say what follows. For a block with `lasting` state."""
        raise TypeError(f"{type(self).__name__} learns nothing while it runs")

    def cautions(self) -> Sequence[str]:
        """What it cannot find, so that a quiet backtest is not taken for a good one."""
        return []

    def limits(self) -> Mapping[str, Sequence[float]]:
        """The lines that a report draws across an output."""
        return {}

    def expectations(self) -> Sequence[Expectation]:
        """The outputs that reports and the status page draw against a measured signal."""
        return []

    def codes(self) -> Mapping[str, Mapping[int, str]]:
        """For each output that holds a code and no quantity, what its values stand for."""
        return {}


class BlockSettings(Settings, ABC):
    """An entry of `blocks`.

    A type's `settings.py` subclasses this with its keys, and its `kind.py` subclasses that in turn with
    `build`, `fit` and `design`. So the settings depend on nothing else in their folder.
    """

    beside_the_model: ClassVar[frozenset[str]] = frozenset()
    """Keys that `fit` doesn't use, so that changing them doesn't outdate the model."""

    designs_tests: ClassVar[bool] = False
    """Whether `design` takes the options for a test signal."""

    type: str
    """The kind of block."""
    applies: Signal | None = Field(None, alias="while")
    """The plant state in which it applies. Outside it, it learns nothing and its alarms are suppressed."""
    description: Text = ""
    """For people."""

    @abstractmethod
    def reads(self) -> Sequence[Formula]:
        """The columns of `x`. The fastest signal among them sets the block's scan."""

    @abstractmethod
    def outputs(self) -> Sequence[str]:
        """The columns of `y`, which become the signals `block.output`. An empty name is the block's own."""

    @abstractmethod
    def build(self, context: Context) -> Block:
        """Raises ConfigError for what shows only now. `context.model` exists if the block learns."""

    def resolve(self, blocks: Mapping[str, "BlockSettings | None"]) -> Iterator[Mistake]:
        """Look up other blocks that it names (None if they have mistakes), before `reads` and `outputs`."""
        return iter(())

    def timing_mistakes(self, period: float) -> Iterator[Mistake]:
        """What is wrong at this sample period."""
        return iter(())

    def unfiltered(self) -> Sequence[str]:
        """Signals that it takes as codes or single results. Tags among them default to `kind: state`."""
        return []

    def learns(self) -> bool:
        return False

    def identifying_reads(self) -> Sequence[Formula]:
        """Those that fingerprints are made of. They stay as they are when a release reads more."""
        return self.reads()

    def fit_reads(self) -> Sequence[Formula]:
        """The columns that `fit` gets."""
        return self.reads()

    def fit(self, context: Context, training: Training) -> Fitted:
        """Called only if the block learns. Raises DataError, naming what the data lacks."""
        return Fitted({}, [])

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        """Offline analysis. A block that learns finds its model in `context.models` once it is fitted."""
        return []

    def steers(self) -> str | None:
        """The block whose model it brings to targets, if any."""
        return None

    def advised_moves(self) -> Sequence[Move]:
        """The inputs of that model which it gives values for."""
        return []

    def operating_point(self, context: Context) -> Mapping[str, float] | None:
        """Where it would settle the states and signals of the model that it steers. None if it wouldn't."""
        return None

    def at_targets(self, context: Context) -> Sequence[Finding] | None:
        """What `design` says of the model that it steers, where it would settle. None if it wouldn't."""
        return None

    def signals(self, name: str) -> list[str]:
        return [f"{name}.{output}" if output else name for output in self.outputs()]
