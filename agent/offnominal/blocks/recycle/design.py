"""`design`: the spectrum of the best plant test, and a signal that has it."""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from offnominal.blocks.base import Context, DesignOptions, Model
from offnominal.blocks.recycle.fitting import brief_of
from offnominal.blocks.recycle.fitting.adequacy import DELAYS_IN_A_RECORD
from offnominal.blocks.recycle.fitting.report import delay_text, time_unit
from offnominal.blocks.recycle.model import Process
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.recycle.spectra import Spectra
from offnominal.errors import UserError, suggestion
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal.recordings.writer import TableWriter
from offnominal.settings import format_duration
from offnominal_kernels import Floats

MOST_ROWS = 1_000_000


def binary_signal(spectrum: Floats, rows: int, seed: int) -> Floats:
    """±1, which has the most power within its limits, with nearly this spectrum at `np.fft.rfftfreq(rows)`.

    It alternates between the nearest two-level signal and the nearest signal with that spectrum.
    """
    wanted = np.sqrt(spectrum)
    wanted[0] = 0
    phases, signal = np.random.default_rng(seed).uniform(0, 2 * np.pi, len(wanted)), np.zeros(rows)
    for _ in range(50):
        before, signal = signal, np.where(np.fft.irfft(wanted * np.exp(1j * phases), rows) < 0, -1.0, 1.0)
        if (signal == before).all():
            break
        phases = np.angle(np.fft.rfft(signal))
    return signal


def best_spectrum(model: Model | None, signal: int, frequencies: Floats, longest: int) -> Floats:
    """With a mean of 1. Without a model: slow enough to show gains, with edges enough to show delays."""
    if model is not None:
        return Spectra.of(model, signal, frequencies).optimal_input()
    spectrum = 1 / abs(1 - math.exp(-10 / longest) * np.exp(-1j * frequencies))
    return np.asarray(spectrum / spectrum.mean())


def _rows(options: DesignOptions, period: float, longest: int) -> int:
    """How many samples the signal has, and 0 if none is asked for."""
    if options.out is None and options.amplitude is None and options.duration is None:
        return 0
    if options.amplitude is None or options.duration is None:
        raise UserError("A test signal needs its limits: give both --amplitude and --duration.")
    if not 0 < options.amplitude < math.inf:
        raise UserError(f"--amplitude must be a number above zero, found {options.amplitude:g}.")
    rows, needed = int(options.duration / period + 1e-9), max(DELAYS_IN_A_RECORD * longest, 8)
    if rows < needed:
        raise UserError(
            f"--duration is too short: a fit takes at least {DELAYS_IN_A_RECORD} times the longest delay, "
            f"which is {format_duration(needed * period)}."
        )
    if rows > MOST_ROWS:
        raise UserError(
            f"--duration may be at most {MOST_ROWS:,} samples ({format_duration(MOST_ROWS * period)})."
        )
    return rows


def _write(path: Path, name: str, signal: Floats, period: float) -> None:
    with TableWriter(path, [name], dated=False) as table:
        table.write(np.arange(len(signal), dtype=np.float64) * float(period), signal[:, None])


def _octaves(spectrum: Floats, period: float) -> Table:
    """`spectrum` is at even steps of frequency, up to half the sample rate."""
    edges = [0, *(len(spectrum) >> shift for shift in (6, 4, 2, 1, 0))]
    cycles = [format_duration(2 * period * len(spectrum) / edge) for edge in edges[1:]]
    bands = [f"over {cycles[0]}", *(f"{cycles[i + 1]} to {cycles[i]}" for i in range(len(cycles) - 1))]
    rows = [
        [band, 100 * spectrum[low:high].sum() / spectrum.sum(), 100 * (high - low) / len(spectrum)]
        for band, low, high in zip(bands, edges, edges[1:], strict=False)
    ]
    return Table("Share of the test's power", ["cycles of", "best, %", "white noise, %"], rows)


def design(settings: RecycleSettings, context: Context, options: DesignOptions) -> list[Finding]:
    inputs, period, model = (
        settings.names[: len(settings.inputs)],
        context.period,
        context.models.get(context.name),
    )
    if (name := options.signal or inputs[0]) not in inputs:
        raise UserError(f'--input: "{name}" is not an input of {context.name}. {suggestion(name, inputs)}')
    k, brief = inputs.index(name), brief_of(settings, period)
    process = Process.read(model, len(inputs)) if model else None
    delays = (
        [part.delay for part in process.parts]
        if process
        else [brief.max_delay, brief.recycle or 0, *brief.forward.values()]
    )
    longest = max(*delays, 1)
    rows = _rows(options, period, longest)

    frequencies = np.linspace(0, np.pi, 4097)[1:]
    spectrum = best_spectrum(model, k, frequencies, longest)
    sample, unit = time_unit(period, 10 * longest)
    series = [Series("best", frequencies / (2 * np.pi * sample), spectrum)]
    findings: list[Finding] = [_basis(process, k, name, period), _octaves(spectrum, period)]
    if rows and options.amplitude:
        # Each input has its own seed, so that the tests of several can run at once.
        shape = best_spectrum(model, k, 2 * np.pi * np.fft.rfftfreq(rows), longest)
        signal = binary_signal(shape, rows, zlib.crc32(name.encode()))
        smoothed = np.array([(band[0].mean(), band[1].mean()) for band in _periodogram(signal)])
        series.append(Series("of the signal", smoothed[:, 0] / sample, smoothed[:, 1], "points"))
        findings += _test(options.amplitude * signal, name, process, k, period)
        if options.out:
            _write(options.out, name, options.amplitude * signal, period)
            findings.append(
                Text(
                    f"Wrote {options.out}. Add it to the usual setting of {name}; the agent never applies it."
                )
            )
    if not options.out:
        findings.append(Text("--amplitude, --duration and --out write a test signal with this spectrum."))
    title = f"Test spectrum for {name}"
    return [
        *findings,
        Plot(title, series, f"cycles per {unit}", "power, relative to white noise", log_x=True, log_y=True),
    ]


def _periodogram(signal: Floats) -> list[Floats]:
    """Frequencies and powers, in bands of equal relative width."""
    both = np.array([np.fft.rfftfreq(len(signal)), abs(np.fft.rfft(signal)) ** 2 / len(signal)])
    edges = np.unique(np.geomspace(1, both.shape[1], 60).astype(int))
    return np.split(both, edges, axis=1)[1:-1]


def _basis(process: Process | None, k: int, name: str, period: float) -> Text:
    if process is None:
        text = (
            "There is no model yet, so this is a general first test. Fit on its record, and design again "
            "for the best."
        )
        return Text(text, warning=True)
    loop = (
        f"{process.loop_gain:.1%} returns every {delay_text(process.loop.delay, period)}"
        if process.loop
        else "nothing returns"
    )
    return Text(
        f"{name} acts after {delay_text(process.paths[k].delay, period)} with a gain of "
        f"{process.paths[k].gain:.4g}, and {loop}."
    )


def _test(signal: Floats, name: str, process: Process | None, k: int, period: float) -> Iterator[Finding]:
    moves = np.count_nonzero(np.diff(signal))
    text = (
        f"The signal lasts {format_duration(len(signal) * period)} and switches {moves:,} times between "
        f"±{signal.max():g}."
    )
    sample, unit = time_unit(period, min(len(signal), 300))
    times = np.arange(len(signal))[:300] * sample
    yield Plot(
        "The test signal, or its start", [Series(name, times, signal[:300], "steps")], f"time, {unit}", name
    )
    if process:
        response = process.effect(k, signal)
        text += f" The model expects the output to move by up to {abs(response).max():.3g} either way."
        yield Plot(
            "What it does to the output", [Series("", times, response[:300])], f"time, {unit}", "change"
        )
    yield Text(text)
