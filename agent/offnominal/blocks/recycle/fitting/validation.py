"""How the block does on results that its coefficients have not seen, beside predictors that need no model."""

from collections.abc import Iterator

import numpy as np

from offnominal.blocks.recycle.fitting.tuning import Runner, Trial, rms
from offnominal.findings import Finding, Plot, Series, Table, Text
from offnominal_kernels import recycle as k

FEWEST = 5
ALONE, PREDICTED = "from inputs alone", "with the results' correction"
HOLDING, MEAN = "holding the last result", "the mean of the earlier results"


def _errors(runner: Runner, trial: Trial) -> dict[str, float]:
    record, y, rows = runner.record, trial.y, trial.rows
    before = np.maximum(np.searchsorted(record.sampled, rows - max(runner.lag, 1), "right") - 1, 0)
    guesses = {
        ALONE: y[rows, k.PREDICTION] - y[rows, k.BIAS],
        PREDICTED: y[rows, k.PREDICTION],
        HOLDING: record.values[before],
        MEAN: record.values[record.sampled < rows[0]].mean(),
    }
    return {name: rms(trial.values - guess) for name, guess in guesses.items()}


def _warnings(errors: dict[str, float]) -> Iterator[Text]:
    trivial = min((HOLDING, MEAN), key=errors.__getitem__)
    if errors[PREDICTED] > 0.95 * errors[trivial]:
        text = (
            f"The prediction does no better there than {trivial} (RMSE {errors[PREDICTED]:.3g} against "
            f"{errors[trivial]:.3g}). Look for a missing input, raise max_delay, or fit on more results."
        )
        yield Text(text, warning=True)
    if errors[ALONE] > 0.95 * errors[MEAN]:
        text = "From inputs alone it does no better there than a constant, so don't rely on its gains."
        yield Text(f"{text} Trust it only near a result.", warning=True)


def _picture(runner: Runner, trial: Trial) -> Plot:
    times, rows = runner.joined.times, trial.rows
    drawn = slice(-600 if runner.record.is_dense else -120, None)
    shown = slice(rows[drawn][0], rows[-1] + 1)
    y = trial.y[shown]
    prediction, band = y[:, k.PREDICTION], 2 * y[:, k.SIGMA]
    series = [
        Series("± 2 σ", times[shown], prediction - band, "band", prediction + band),
        Series(ALONE, times[shown], prediction - y[:, k.BIAS]),
        Series("prediction", times[shown], prediction),
        Series("results, when sampled", times[rows[drawn]], trial.values[drawn], "points"),
    ]
    return Plot("The end of the record", series, y_label=runner.settings.output.text, over_time=True)


def validation(runner: Runner, trial: Trial) -> Iterator[Finding]:
    if len(trial.rows) < FEWEST:
        yield Text("Too few results follow a whole delay of known inputs to try the block on.", warning=True)
        return
    errors = _errors(runner, trial)
    rows = [[name, error] for name, error in errors.items()]
    yield Table(
        "On the last 30 % of the results, with coefficients from the rest", ["Predicted", "RMSE"], rows
    )
    fit = 100 * (1 - errors[ALONE] / max(float(trial.values.std()), 1e-300))
    yield Text(f"The model's fit is {fit:.0f} %, in simulation from the inputs alone.")
    yield from _warnings(errors)
    yield _picture(runner, trial)
