"""What healthy data prove about a false-alarm rate, which is often less than was asked for."""

from collections.abc import Sequence
from dataclasses import replace

from offnominal.blocks.standing import alarm_time
from offnominal.errors import DataError, listing
from offnominal.findings import Text
from offnominal.settings import format_duration
from offnominal_kernels import Floats

_WILD = 30
_SPANS = {"s": 1, "min": 60, "h": 3600, "day": 86400, "week": 604800, "month": 2592000, "year": 31536000}


def format_rate(rate: float) -> str:
    unit = next((unit for unit, seconds in _SPANS.items() if rate * seconds > 0.995), "year")
    return f"{rate * _SPANS[unit]:.2g} / {unit}"


def count_alarms(score: Floats) -> int:
    """How often a score reaches 1, having been under the level at which a fault clears."""
    return alarm_time(score, 1.0).activations


def evidence(score: Floats, period: float, rate: float | None) -> Text:
    """The sentence for the report, from a score (1 is the limit) on healthy data not used for fitting."""
    from scipy.special import gammaincinv

    found = alarm_time(score, period)
    time, alarms = found.seconds, found.activations
    seen = f"{found.count.capitalize()} in {format_duration(time)} of healthy data"
    if found.is_standing:
        return Text(
            f"{seen}, but {found}. That is a standing alarm, and its count proves no rate. Exclude what was "
            "not healthy. If load, weather or wear moved the signals, fit on data that cover them, or use an "
            "`expected` block, which allows for them (`offnominal init --watch`).",
            warning=True,
        )
    # The 95 % upper bound on a Poisson rate: 3 / T after no event.
    proven = float(gammaincinv(alarms + 1, 0.95)) / time
    text = f"{seen}, and {found}. That proves a rate under about {format_rate(proven)} (95 % confidence)"
    if rate is None:
        return Text(f"{text}.")
    if proven <= rate:
        return Text(f"{text}, within the {format_rate(rate)} asked for.")
    if alarms and gammaincinv(alarms, 0.05) > rate * time:
        return Text(
            f"{seen}, which is more than the {format_rate(rate)} asked for, and {found}. Exclude what was "
            "not healthy, or fit on data that cover more of normal operation.",
            warning=True,
        )
    return Text(
        f"{text}. The limit for {format_rate(rate)} is extrapolated; proving it takes at least "
        f"{format_duration(3 / rate)} without an alarm.",
        warning=rate * time < 0.1,
    )


def later_evidence(score: Floats, period: float, rate: float | None) -> Text:
    """The same, for the later part of `Training.split()` with everything fitted on the earlier."""
    proof = evidence(score, period, rate)
    return replace(proof, text=f"Fitted on the first 70 % and tried on the rest: {proof.text}")


def untested(error: DataError) -> Text:
    text = f"The false-alarm rate is untested, as the first 70 % alone cannot be fitted: {error}"
    return Text(text, warning=True)


def wild_values(x: Floats, centre: Floats | float, sigma: Floats | float, names: Sequence[str]) -> list[Text]:
    """A warning if any column of `x` has values that look like a sensor's failure."""
    far = (abs(x - centre) / _WILD > sigma).sum(axis=0)
    if not (wild := [name for name, out in zip(names, far, strict=True) if out]):
        return []
    text = (
        f"Values more than {_WILD} σ out in {listing(wild, 'and')} were taken as healthy, which can raise "
        "the limit. If they are not, give the tag a `range` or use --exclude."
    )
    return [Text(text, warning=True)]
