"""A pulp pressure screen, after Estévez-Reyes 1995 (§4.2, Tables 5.1 to 5.5), in L/min and kPa.

The screen is a "T" whose two losses follow the squares of their flows with a lag: k' = rate · (R F² − k).
Half of a change in flow reaches the accept line at once, and the rest as the loss builds up. The operating
point, the size of the fluctuations and the rates are the thesis's. It gives no law for how a plate closes, so
that is ours.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from offnominal.simulation.plant import Plant, Story
from offnominal_kernels import Floats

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
NOISE = np.array([0.5, 0.5, 0.2, 0.1, 0.1, 0.1])
SPIKE_SIZES, SPIKE_CHANCE = np.array([300.0, 300.0, 100.0, 40.0, 40.0, 40.0]), 1 / 1500
BLINDING_TIMES = {"blinding": 30.0, "fast_blinding": 5.0}
STEPS, STEP_TIME, VALVE_TIME = (1.0, 1.25, 0.85, 1.5, 1.1, 0.7), 20.0, 2.0


def _closing(progress: Floats) -> Floats:
    """Resistance over its clean value. Fibres catch fibres, so the open area closes ever faster."""
    return np.asarray(np.maximum(1 - 0.4 * progress**2, 0.3) ** -2)


def _lagged(start: float, target: Floats, keep: Floats) -> Floats:
    """k⁺ = keep · k + (1 − keep) · target, from `start`: one value more than `target` has."""
    values = [start]
    for goal, share in zip(target.tolist(), keep.tolist(), strict=True):
        start = goal + share * (start - goal)
        values.append(start)
    return np.array(values)


class Screen(Plant):
    """Nobody takes up the hint, so that a blinding runs its course to the trip."""

    period = 1 / 300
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
        "the plate is plugged. The blinding alarm watches the screen's dynamics and its resistance.",
        "blinding",
        at=3,
        duration=33,
        speed=1,
        alarms=["blinding", "pressure_trip"],
        shown=["accept_flow", "accept_pressure", "accept_rate_out", "resistance_out", "accept_hint"],
        training=120,
        training_fault="throughput_steps",
    )

    def __init__(self, seed: int = 0, fault: str | None = None, at: float = 0.0) -> None:
        super().__init__(seed, fault, at)
        self._row, self._losses = 0, [PLATE_LOSS, REJECT_LOSS]
        # A stream for each use, so that the rows don't depend on how many are asked for at once.
        self._process, self._sensors, self._spikes = self.rng.spawn(3)

    def _throughput(self, since: Floats) -> Floats:
        if self.fault == "high_throughput":
            return np.asarray(1 + 0.5 * np.minimum(since / VALVE_TIME, 1))
        if self.fault != "throughput_steps":
            return np.ones(len(since))
        step, within = np.divmod(since, STEP_TIME)
        before, after = (np.take(STEPS, i.astype(int), mode="wrap") for i in (np.maximum(step - 1, 0), step))
        return np.asarray(before + (after - before) * np.minimum(within / VALVE_TIME, 1))

    def advance(self, rows: int, hints: Mapping[str, float]) -> Floats:
        since = np.maximum((self._row + np.arange(rows)) * self.period - self.at, 0)
        self._row += rows
        throughput = self._throughput(since)
        blinded = since / BLINDING_TIMES.get(self.fault or "", np.inf)
        plugged = since / (30 if self.fault == "reject_plugging" else np.inf)
        accept_rate = np.interp(blinded, [0, 1, 1.3], [ACCEPT_RATE, BLINDING_RATE, PLUGGED_RATE])
        accept_rate += (BUSY_RATE - ACCEPT_RATE) * (throughput - 1) / 0.5
        reject_rate = np.interp(plugged, [0, 1, 1.3], [REJECT_RATE, PLUGGING_REJECT_RATE, REJECT_RATE])
        fluctuations = FLUCTUATIONS * self._process.uniform(-1, 1, (rows, 3))

        flows, losses, delayed = [], [], []
        branches = (ACCEPT, PLATE_LOSS, blinded, accept_rate), (REJECT, REJECT_LOSS, plugged, reject_rate)
        for i, (design_flow, design_loss, progress, rate) in enumerate(branches):
            closing = _closing(progress)
            resistance = closing * design_loss / design_flow**2
            flow = design_flow * throughput / np.sqrt(LINE_SHARE + (1 - LINE_SHARE) * closing)
            flow += fluctuations[:, i]
            loss = _lagged(self._losses[i], resistance * flow**2, np.exp(-rate * self.period))
            self._losses[i] = loss[-1]
            flows.append(flow)
            losses.append(loss[:-1])
            delayed.append(0.5 * (flow - np.sqrt(loss[:-1] / resistance)))

        pressure = FEED_PRESSURE + fluctuations[:, 2]
        accept = flows[0] - delayed[0] + delayed[1] + PULSE_FLOW * fluctuations[:, 2]
        true = [
            sum(flows),
            accept,
            flows[1],
            pressure,
            pressure - losses[0],
            pressure + ROTOR_HEAD - losses[1],
        ]
        chance = self._spikes.uniform(-1, 1, (rows, 6))
        spikes = (
            np.where(abs(chance) < SPIKE_CHANCE, np.sign(chance) + chance / SPIKE_CHANCE, 0) * SPIKE_SIZES
        )
        measured = np.column_stack(true) + NOISE * self._sensors.standard_normal((rows, 6)) + spikes
        return np.column_stack([measured, accept_rate])
