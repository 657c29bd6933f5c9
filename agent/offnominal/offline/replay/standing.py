"""Alarms of a backtest that came and stayed, and what would help."""

from offnominal.blocks.standing import percent
from offnominal.engine.learners import learners
from offnominal.offline.replay.backtest import Backtest
from offnominal.recordings.notes import counted, some
from offnominal.settings import format_duration

DAY = 86400.0
STALE = DAY
"""ISA-18.2 calls an alarm stale once it has been active this long."""
_MOST_WORDED = 5


def _share(backtest: Backtest, alarm: str) -> float:
    """Of the time in which it was judged."""
    seconds = backtest.load.histories[alarm].seconds
    active = seconds.get("active", 0.0)
    return active / (active + seconds.get("normal", 0.0)) if active else 0.0


def _is_standing(backtest: Backtest, alarm: str) -> bool:
    """Stale and a tenth of the time, or stale for a week, or in a short recording most of the time."""
    longest, share = backtest.load.histories[alarm].longest, _share(backtest, alarm)
    return share > 0.5 or (longest >= STALE and share > 0.1) or longest >= 7 * STALE


def _remedy(backtest: Backtest, alarm: str) -> str:
    config = backtest.config
    behind = sorted(config.upstream(config.alarms[alarm].when.names)[1])
    if adaptive := [name for name in behind if name in learners(backtest.engine)]:
        return (
            f"If the plant had changed for good, as in an overhaul, try --accept {adaptive[0]}@TIME. If it "
            "was healthy, add what else drives the signal to `given`, or raise its `matters`."
        )
    if fitted := [name for name in behind if config.blocks[name].learns()]:
        return (
            f"If the plant was healthy, {fitted[0]} takes a load, a season or wear that it was not fitted "
            "on for a fault. Fit it on data that cover them, or watch the signals with an `expected` block, "
            "which allows for them and goes on learning (`offnominal init --watch`)."
        )
    return (
        "If the plant was healthy, move its limit, or give it a `while` for the states in which it applies."
    )


def standing_warnings(backtest: Backtest) -> list[str]:
    standing = [alarm for alarm in backtest.config.alarms if _is_standing(backtest, alarm)]
    standing.sort(key=lambda alarm: -_share(backtest, alarm))
    found = []
    for alarm in standing[:_MOST_WORDED]:
        history = backtest.load.histories[alarm]
        found.append(
            f"{alarm} is a standing alarm: active {percent(_share(backtest, alarm))} of the time that it was "
            f"known, in {counted(history.activations, 'activation')} of up to "
            f"{format_duration(history.longest)}. While it stands it can tell of no new fault. "
            "That is as it should be if the plant had a fault for so long. "
            f"{_remedy(backtest, alarm)}"
        )
    if others := standing[_MOST_WORDED:]:
        found.append(f"Standing too: {some(others)}.")
    return found
