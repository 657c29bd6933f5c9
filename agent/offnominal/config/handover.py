"""Warnings about hints that don't hand an advisor's moves to the plant in the way that it assumes."""

from collections.abc import Iterator, Mapping

from offnominal.blocks.base import Move
from offnominal.config.plant import Config, names_in
from offnominal.config.sections import Hint


def handover_doubts(config: Config) -> Iterator[str]:
    for name, block in config.blocks.items():
        moves = {f"{name}.{move.output}": move for move in block.advised_moves()}
        if not moves:
            continue
        hints = {label: hint for label, hint in config.hints.items() if hint.value.name in moves}
        for label, hint in hints.items():
            yield from (f"hints.{label}: {doubt}" for doubt in _about_one(hint, moves))
        yield from (f"blocks.{name}: {doubt}" for doubt in _about_switches(hints, moves))
        yield from (f"blocks.{name}: {doubt}" for doubt in _about_unused(config, moves))


def _about_one(hint: Hint, moves: Mapping[str, Move]) -> Iterator[str]:
    move = moves[str(hint.value.name)]
    start = hint.start_from.name if hint.start_from else None
    if start != move.signal and start in [each.signal for each in moves.values()]:
        yield f"its value is the advice for {move.signal}, but it starts from {start}. Are two hints crossed?"
    if hint.max_rate and move.max_rate and hint.max_rate < move.max_rate * (1 - 1e-9):
        yield (
            f"its max_rate is lower than that of the move {move.signal}, so the plant will fall behind "
            "the advisor's plan. Give the move the same rate."
        )


def _about_switches(hints: Mapping[str, Hint], moves: Mapping[str, Move]) -> Iterator[str]:
    """The other moves are worked out as if this one were taken up, and are wrong without it."""
    switches = {label: _switches_of(hint) for label, hint in hints.items()}
    for label, hint in hints.items():
        move = moves[str(hint.value.name)]
        others = [switches[other] for other in hints if hints[other].value.name != hint.value.name]
        can_be_off_alone = any(switches[label] - theirs for theirs in others)
        if can_be_off_alone and not move.can_be_held:
            yield (
                f"{label} can be switched off by itself, and the other hints would then count on a move that "
                f"is not made. Give the move {move.signal} the same switch as its `enable`."
            )


def _switches_of(hint: Hint) -> set[object]:
    return {formula.steps for formula in (hint.enable, hint.applies) if formula}


def _about_unused(config: Config, moves: Mapping[str, Move]) -> Iterator[str]:
    hinted = _behind(config, names_in(hint.value for hint in config.hints.values()))
    if hinted.isdisjoint(moves):
        return
    shown = hinted | _behind(config, names_in(entry.value for entry in config.publish.values()))
    for output, move in moves.items():
        if output not in shown and not move.can_be_held:
            yield (
                f"no hint has {output}, but the other hints count on that move being made. "
                f"Add a hint, or take {move.signal} out of `moves`."
            )


def _behind(config: Config, signals: list[str]) -> set[str]:
    """These signals, and all that the blocks behind them read."""
    _, blocks = config.upstream(signals)
    return {*signals, *(name for block in blocks for name in names_in(config.blocks[block].reads()))}
