"""The settings of everything but connections and blocks, which their own modules define."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from offnominal.config.service import FlightRecorderSettings, HttpSettings, StateSettings
from offnominal.config.targets import Write
from offnominal.connections.mqtt.settings import MqttSettings
from offnominal.formula import Formula, Signal, apply, constant
from offnominal.recordings.settings import RecordingSettings
from offnominal.settings import (
    Bounds,
    Duration,
    Mistake,
    NonNegative,
    Period,
    Positive,
    Rate,
    Settings,
    Text,
    format_duration,
)

MAX_POLLS_PER_SAMPLE = 100_000


class Scan(Settings):
    """A group of tags that are read together, at a fixed rate."""

    poll: Period
    """The time between reads, or their frequency: from `1 d` to `300 Hz`."""
    sample: Period | None = None
    """The time between the samples that blocks see, a whole number of polls. Default: `poll`."""
    filter: Literal["lowpass", "mean", "none"] = "lowpass"
    """How polls become a sample: an anti-aliasing filter, their average, or just every n-th."""

    @property
    def ratio(self) -> int:
        """Polls to a sample."""
        return round((self.sample or self.poll) / self.poll)

    @property
    def period(self) -> float:
        """Seconds between samples."""
        return self.sample or self.poll

    def mistakes(self) -> Iterator[Mistake]:
        if self.poll < 1e-3:
            yield Mistake("poll", f"expected at least 1 ms, found {format_duration(self.poll)}.")
        elif self.ratio > MAX_POLLS_PER_SAMPLE:
            yield Mistake("sample", f"may be at most {MAX_POLLS_PER_SAMPLE:,} polls. Poll more slowly.")
        elif abs(self.ratio * self.poll / self.period - 1) > 1e-6:
            found = f"{self.period / self.poll:.6g} polls of {format_duration(self.poll)}"
            yield Mistake("sample", f"expected a whole number of polls, found {found}.")


class Spikes(Settings):
    """A causal Hampel filter: a value far from the median of the latest polls is replaced by it."""

    window: Annotated[int, Field(strict=True, ge=3, le=101)] = 7
    """How many polls it looks at. A true step comes through after half of them."""
    sigmas: Positive = 4.0
    """How far is far, in standard deviations estimated from those polls."""
    min_size: NonNegative = 0.0
    """A deviation up to this, in the tag's unit, is never a spike. Set it for a coarsely quantised tag."""


def _switched(value: Any) -> Any:
    if value is True or value in ("on", "yes"):
        return {}
    return None if value is False or value in ("off", "no") else value


class Tag(Settings):
    """A value from the plant. The keys of its address stand beside these."""

    source: Text | None = Field(None, alias="from")
    """The connection. A tag without one exists only in recordings."""
    scan: Text | None = None
    """Its scan. Needed only if there are several."""
    column: Text | None = None
    """Its column in recordings. Default: the tag's name."""
    unit: Text = ""
    """The engineering unit, for people."""
    description: Text = ""
    """For people."""
    range: Bounds | None = None
    """A value outside it is unknown."""
    spikes: Annotated[
        Spikes | None, BeforeValidator(_switched, json_schema_input_type=Spikes | bool | None)
    ] = None
    """`true`, or settings, to remove spikes."""
    frozen: Period | None = None
    """The tag is unknown once it has not changed for this long."""
    kind: Literal["analogue", "state"] | None = None
    """A `state` (a boolean, code, counter or lab result) is never filtered. Default: `state` for coils, bits
    and tags that a formula uses as true or false or compares with `==` or `!=`."""
    hold: Period | None = None
    """How long its value holds in a recording. Default: `recording.hold`."""


class Alarm(Settings):
    """A condition that operators should know of. Its state is active, normal, unknown or suppressed."""

    when: Signal
    """The condition that raises it."""
    clear: Signal | None = None
    """The condition that ends it, once `when` is false. Default: at once."""
    deadband: Positive | None = None
    """Instead of `clear`, where `when` is one comparison: how far back across the limit it must come."""
    on_delay: Duration = 0.0
    """How long `when` must hold."""
    off_delay: Duration = 0.0
    """How long `clear` must hold."""
    unknown_delay: Duration = Field(0.1, json_schema_extra={"default": "100 ms"})
    """How long it keeps its state while the condition is unknown. The default bridges a few fast polls."""
    applies: Signal | None = Field(None, alias="while")
    """The plant state in which it applies. Outside it the alarm is suppressed."""
    priority: Literal["low", "medium", "high", "critical"] = "medium"
    """Carried in its events."""
    message: Text = ""
    """What the operator should know."""
    write: Write | None = None
    """Gets true while it is active, and false while normal or suppressed. Not written while unknown."""
    write_valid: Write | None = None
    """Gets false while its state is unknown, and at a clean stop."""
    write_text: Write | None = None
    """An OPC UA string. Gets the message and the present explanation while active, and is otherwise empty."""

    def mistakes(self) -> Iterator[Mistake]:
        if self.deadband and self.clear:
            yield Mistake("deadband", "give either deadband or clear.")
        elif self.deadband and self.when.steps[-1][0] not in ("lt", "le", "gt", "ge"):
            yield Mistake("deadband", "needs `when` to be one comparison with < or >. Use clear instead.")

    def conditions(self) -> list[Formula]:
        """`when`, `clear` and `while`, with the defaults filled in."""
        clear = self.clear or constant(1)
        if self.deadband:
            left, right = self.when.operands()
            excess = apply(
                "sub", *((left, right) if self.when.steps[-1][0] in ("gt", "ge") else (right, left))
            )
            clear = apply("lt", excess, constant(-self.deadband))
        return [self.when, clear, self.applies or constant(1)]


class Hint(Settings):
    """A suggested setpoint, for a tag of its own that DCS logic or an operator takes up."""

    value: Signal
    """The formula. It may use alarms, as 1 or 0."""
    limits: Bounds | None = None
    """The hint never leaves them."""
    max_rate: Rate | None = None
    """How fast it may move, such as `0.05 / min`."""
    start_from: Signal | None = None
    """The current setpoint. Whenever the hint becomes valid, it starts there and moves at `max_rate`."""
    enable: Signal | None = None
    """The operator's switch. The hint is valid only while this is true."""
    applies: Signal | None = Field(None, alias="while")
    """The plant state in which it is valid."""
    unknown_delay: Duration = Field(0.1, json_schema_extra={"default": "100 ms"})
    """How long it stays valid while its inputs are unknown. The default bridges a few fast polls."""
    unit: Text = ""
    """For people."""
    message: Text = ""
    """What the operator should know, for `write_text`."""
    write: Write | None = None
    """Gets the hint while it is valid."""
    write_valid: Write | None = None
    """Gets true once a valid hint has been written, and false otherwise and at a clean stop."""
    write_text: Write | None = None
    """An OPC UA string. Gets the message and the present explanation while valid, and is otherwise empty."""

    def mistakes(self) -> Iterator[Mistake]:
        if self.start_from and not self.max_rate:
            yield Mistake("start_from", "needs max_rate, or the hint would leave it at once.")

    def conditions(self) -> list[Formula]:
        """`value`, whether it is wanted, and `start_from`."""
        wanted = apply("and", self.enable or constant(1), self.applies or constant(1))
        return [self.value, wanted, self.start_from or constant(0)]


class Publish(Settings):
    """Any signal, written as it is."""

    value: Signal
    """The formula. It may use alarms and hints."""
    write: Write
    """Gets the value while it is known."""
    write_valid: Write | None = None
    """Gets false while it is unknown, and at a clean stop."""


class Heartbeat(Settings):
    """A counter from 0 to 32767 that only completed cycles advance. On a boolean it toggles."""

    period: Period
    """The time between counts."""
    write: Write
    """Gets the count."""


class Document(Settings):
    """The top level of a configuration."""

    version: Annotated[int, Field(strict=True)] = 1
    """The format of this file, which is 1."""
    mode: Literal["shadow", "live"] = "shadow"
    """In `shadow` everything is computed and logged, and nothing is written to the plant."""
    connections: Any = None
    """The servers and devices, by name."""
    scans: Any = None
    """The rates at which tags are read, by name."""
    tags: Any = None
    """What is read, by name. At most 50,000."""
    blocks: Any = None
    """What is computed, by name and in any order."""
    alarms: Any = None
    """The alarms, by name."""
    hints: Any = None
    """The setpoint hints, by name."""
    publish: Any = None
    """Other values to write, by name."""
    heartbeat: Heartbeat | None = None
    """Lets the DCS see that the agent is alive."""
    recording: RecordingSettings = Field(default_factory=RecordingSettings)
    """How recordings are read."""
    state: StateSettings = Field(default_factory=StateSettings)
    """What the service resumes after a restart, and the size of its journal."""
    flight_recorder: FlightRecorderSettings = Field(default_factory=FlightRecorderSettings)
    """What the service records around each alarm."""
    http: HttpSettings | None = None
    """The status page and metrics. Without it, no port is opened."""
    mqtt: MqttSettings | None = None
    """A broker to publish to. Without it, nothing is published."""

    def mistakes(self) -> Iterator[Mistake]:
        if self.version != 1:
            yield Mistake("version", f"this release reads version 1, found {self.version}.")
