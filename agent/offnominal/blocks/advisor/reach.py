"""Which of a model's states an advisor's moves act on, and what each of them is to it."""

import math
from collections.abc import Sequence

from offnominal.blocks.symbolic.equations import Equations, StateTerms
from offnominal.blocks.symbolic.graph import Term, leaves


def is_bounded(state: StateTerms) -> bool:
    return (state.low.number, state.high.number) != (-math.inf, math.inf)


def is_limited(state: StateTerms) -> bool:
    """Whether its bounds say more than that it cannot be negative."""
    return is_bounded(state) and (state.low.number, state.high.number) != (0, math.inf)


class Reach:
    def __init__(self, model: Equations, moves: Sequence[Term], targets: Sequence[Term]) -> None:
        self._model = model
        behind = {name: model.behind([state.variable]) for name, state in model.states.items()}
        moved = {name: state for name, state in model.states.items() if not behind[name].isdisjoint(moves)}
        feeding = model.behind(targets)
        self.steered = [name for name, state in moved.items() if state.variable in feeding]
        """The states between the moves and the targets."""
        self.bounded = [name for name, state in moved.items() if is_bounded(state)]
        """Those that the moves could drive to a bound, whether they feed a target or not."""
        aside = {name: state for name, state in moved.items() if name not in self.steered}
        guarded: set[str] = set()
        for name in filter(aside.__contains__, self.bounded):
            chain = [other for other, state in aside.items() if state.variable in behind[name]]
            if self._can_bind(aside[name]) and all(self._settles(aside[other]) for other in chain):
                guarded.update(chain)
        self.guarded = [name for name in aside if name in guarded]
        """Bounded states that feed no target but settle, with the states on the way to them."""

    def _settles(self, state: StateTerms) -> bool:
        """Whether it acts back on its own rate. A total doesn't, and need not come to rest."""
        return state.variable in self._model.behind([state.rate])

    def _can_bind(self, state: StateTerms) -> bool:
        """A nonlinear balance keeps its content above zero by itself, and may well have no steady state."""
        return is_limited(state) or not leaves(self._model.graph.jacobian([state.rate], [state.variable]))
