"""A pulp pressure screen, after Estévez-Reyes 1995 (§4.2, Tables 5.1 to 5.5), in L/min and kPa.

The screen is a "T" whose two losses follow the squares of their flows with a lag: k' = rate · (R F² − k).
Half of a change in flow reaches the accept line at once, and the rest as the loss builds up. The operating
point, the size of the fast fluctuations and the rates are the thesis's. It gives no law for how a plate
closes, and no size for the process noise of its §3.3, so those are ours, like valve and instruments.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats

PERIOD = 1 / 300
ACCEPT, REJECT, FEED_PRESSURE = 1500.0, 500.0, 350.0
PLATE_LOSS, REJECT_LOSS, ROTOR_HEAD = 30.0, 10.0, 27.0
LINE_SHARE = 0.9
"""Of the resistance of each outlet, what lies in its valve and piping. So a plugged plate passes less."""
ACCEPT_RATE, BUSY_RATE, BLINDING_RATE, PLUGGED_RATE = 108.0, 156.0, 257.0, 125.0
REJECT_RATE, PLUGGING_REJECT_RATE = 144.0, 170.0
FLUCTUATIONS = np.array([30.0, 10.0, 3.15])
"""The half-widths of the uniform fluctuations in accept flow, reject flow and feed pressure."""
PULSE_FLOW = 2.0
"""What a kPa of pressure pulse pushes through the plate."""
BLINDING_TIMES = {"blinding": 30.0, "fast_blinding": 5.0}
STEPS, STEP_TIME = (1.0, 1.25, 0.85, 1.5, 1.1, 0.7), 20.0
VALVE_DEAD_TIME, VALVE_TRAVEL, VALVE_LAG = 0.3, 2.0, 0.5

# Process noise, each as a standard deviation and a time constant.
MAT = 0.04, 1.0
"""Of each outlet's resistance, as fibres gather and the rotor sweeps them off."""
CONSISTENCY = 0.015, 300.0
"""Of both resistances."""
PUMP = 0.01, 2.0
"""Of the throughput."""

# The instruments, in the order of the columns.
READINGS = np.array([ACCEPT + REJECT, ACCEPT, REJECT, FEED_PRESSURE, 320.0, 367.0])
FLOW_NOISE, PRESSURE_NOISE = 0.005, 0.002
"""Of the usual reading."""
DRIFT, DRIFT_TIME = READINGS * [0.002, 0.002, 0.002, 0.0005, 0.0005, 0.0005], 1800.0
RESOLUTION = np.array([8000, 8000, 4000, 700, 700, 700]) / 4096
"""Twelve bits over each range."""
TRANSMITTER_DEAD_TIME, TRANSMITTER_LAG = 0.03, 0.05
"""Of the pressures. The flow meters have neither, without which no rate could be measured at all."""
SPIKE_SIZES, SPIKE_CHANCE = np.array([300.0, 300.0, 100.0, 40.0, 40.0, 40.0]), 1 / 1500


def _closing(progress: Floats) -> Floats:
    """Resistance over its clean value. Fibres catch fibres, so the open area closes ever faster."""
    return np.asarray(np.maximum(1 - 0.4 * progress**2, 0.3) ** -2)


class _Lag:
    """A first-order lag, which goes on from one call to the next."""

    def __init__(self, start: float) -> None:
        self._value = start

    def follow(self, target: Floats, rate: Floats | float) -> Floats:
        keep = np.broadcast_to(np.exp(-rate * PERIOD), len(target))
        value, values = self._value, []
        for goal, share in zip(target.tolist(), keep.tolist(), strict=True):
            values.append(value)
            value = goal + share * (value - goal)
        self._value = value
        return np.array(values)


class _Wander:
    """Noise with this standard deviation and time constant."""

    def __init__(self, rng: np.random.Generator, size: float, seconds: float) -> None:
        (self._rng,) = rng.spawn(1)
        self._lag = _Lag(size * self._rng.standard_normal())
        self._rate = 1 / seconds
        self._drive = size / math.sqrt(math.tanh(PERIOD / seconds / 2))

    def next(self, rows: int) -> Floats:
        return self._lag.follow(self._drive * self._rng.standard_normal(rows), self._rate)


class _Outlet:
    def __init__(self, rng: np.random.Generator, flow: float, loss: float) -> None:
        self._design_flow, self._design_loss = flow, loss
        self._loss = _Lag(loss)
        self._mat = _Wander(rng, *MAT)

    def advance(
        self, throughput: Floats, closing: Floats, rate: Floats, fluctuation: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Its flow, its loss, the part of the flow that the loss has yet to let through, and its rate."""
        mat = np.exp(self._mat.next(len(throughput)))
        closing = closing * mat
        rate = rate * mat
        resistance = closing * self._design_loss / self._design_flow**2
        flow = self._design_flow * throughput / np.sqrt(LINE_SHARE + (1 - LINE_SHARE) * closing) + fluctuation
        loss = self._loss.follow(resistance * flow**2, rate)
        return flow, loss, 0.5 * (flow - np.sqrt(loss / resistance)), rate


class _Instruments:
    def __init__(self, rng: np.random.Generator, flow_noise: float) -> None:
        self._noise, self._spikes = rng.spawn(2)
        self._sizes = READINGS * np.repeat([flow_noise, PRESSURE_NOISE], 3)
        self._drifts = [_Wander(rng, size, DRIFT_TIME) for size in DRIFT]
        self._lags = [_Lag(pressure) for pressure in READINGS[3:]]
        self._on_the_way = np.tile(READINGS[3:], (round(TRANSMITTER_DEAD_TIME / PERIOD), 1))

    def read(self, flows: Floats, pressures: Floats) -> Floats:
        rows = len(flows)
        queue = np.vstack([self._on_the_way, pressures])
        self._on_the_way = queue[rows:]
        lagged = [lag.follow(queue[:rows, i], 1 / TRANSMITTER_LAG) for i, lag in enumerate(self._lags)]
        values = np.column_stack([flows, *lagged])
        values += np.column_stack([drift.next(rows) for drift in self._drifts])
        values += self._sizes * self._noise.standard_normal(values.shape)
        chance = self._spikes.uniform(-1, 1, values.shape)
        spikes = (np.sign(chance) + chance / SPIKE_CHANCE) * SPIKE_SIZES
        values += np.where(abs(chance) < SPIKE_CHANCE, spikes, 0)
        return np.asarray(np.round(values / RESOLUTION) * RESOLUTION)


class Screen(Plant):
    """Nobody takes up the hint, so that a blinding runs its course to the trip."""

    period = PERIOD
    columns = (
        *("feed_flow", "accept_flow", "reject_flow", "feed_pressure", "accept_pressure", "reject_pressure"),
        "true_accept_rate",
    )
    faults: ClassVar = {
        "blinding": "Fibres start to blind the plate. It will be plugged in 30 s.",
        "fast_blinding": "Fibres start to blind the plate. It will be plugged in 5 s.",
        "reject_plugging": "The reject pipe starts to plug, over 30 s.",
        "high_throughput": "The throughput rises by half. The screen stays healthy.",
        "throughput_steps": "The throughput steps between 70 and 150 % every 20 s.",
    }
    story = Story(
        "A pulp pressure screen, polled at 300 Hz. The usual trip waits for a high pressure drop, by when "
        "the plate is plugged. The blinding alarm watches the screen's resistance and its dynamics.",
        "blinding",
        at=3,
        duration=33,
        speed=1,
        alarms=["blinding", "pressure_trip"],
        shown=["accept_flow", "accept_pressure", "accept_rate_out", "resistance_out", "accept_hint"],
        training=120,
        training_fault="throughput_steps",
    )

    def __init__(
        self, seed: int = 0, fault: str | None = None, at: float = 0.0, flow_noise: float = FLOW_NOISE
    ) -> None:
        super().__init__(seed, fault, at)
        self._row = 0
        # A stream for each use, so that the rows don't depend on how many are asked for at once.
        (self._process,) = self.rng.spawn(1)
        self._valve = _Lag(1.0)
        self._pump = _Wander(self.rng, *PUMP)
        self._consistency = _Wander(self.rng, *CONSISTENCY)
        self._accept = _Outlet(self.rng, ACCEPT, PLATE_LOSS)
        self._reject = _Outlet(self.rng, REJECT, REJECT_LOSS)
        self._instruments = _Instruments(self.rng, flow_noise)

    def _asked_throughput(self, since: Floats) -> Floats:
        since = np.maximum(since - VALVE_DEAD_TIME, 0)
        if self.fault == "high_throughput":
            return np.asarray(1 + 0.5 * np.minimum(since / VALVE_TRAVEL, 1))
        if self.fault != "throughput_steps":
            return np.ones(len(since))
        step, within = np.divmod(since, STEP_TIME)
        before = np.take(STEPS, np.maximum(step - 1, 0).astype(int), mode="wrap")
        after = np.take(STEPS, step.astype(int), mode="wrap")
        return np.asarray(before + (after - before) * np.minimum(within / VALVE_TRAVEL, 1))

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        since = np.maximum((self._row + np.arange(rows)) * self.period - self.at, 0)
        self._row += rows
        throughput = self._valve.follow(self._asked_throughput(since), 1 / VALVE_LAG)
        throughput *= 1 + self._pump.next(rows)
        consistency = 1 + self._consistency.next(rows)
        blinded = since / BLINDING_TIMES.get(self.fault or "", np.inf)
        plugged = since / (30 if self.fault == "reject_plugging" else np.inf)
        accept_rate = np.interp(blinded, [0, 1, 1.3], [ACCEPT_RATE, BLINDING_RATE, PLUGGED_RATE])
        accept_rate += (BUSY_RATE - ACCEPT_RATE) * (throughput - 1) / 0.5
        reject_rate = np.interp(plugged, [0, 1, 1.3], [REJECT_RATE, PLUGGING_REJECT_RATE, REJECT_RATE])
        accept_jitter, reject_jitter, pulse = (FLUCTUATIONS * self._process.uniform(-1, 1, (rows, 3))).T

        through_plate, plate_loss, held_by_plate, accept_rate = self._accept.advance(
            throughput, consistency * _closing(blinded), accept_rate, accept_jitter
        )
        reject, reject_loss, held_by_reject, _ = self._reject.advance(
            throughput, consistency * _closing(plugged), reject_rate, reject_jitter
        )
        accept = through_plate - held_by_plate + held_by_reject + PULSE_FLOW * pulse
        pressure = FEED_PRESSURE + pulse
        measured = self._instruments.read(
            np.column_stack([through_plate + reject, accept, reject]),
            np.column_stack([pressure, pressure - plate_loss, pressure + ROTOR_HEAD - reject_loss]),
        )
        return np.column_stack([measured, accept_rate])
