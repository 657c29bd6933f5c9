"""What keeps an advisor free of offset where the model has no parameter for the cause.

A filter with a wrong model comes to rest where its measurements keep pushing the states against their rates,
and where it may still differ from those measurements. Both are followed slowly and added to the model, which
then agrees with the plant whenever the plant is at rest (Pannocchia and Rawlings 2003 give the condition).
"""

from collections.abc import Mapping, Sequence

from offnominal.blocks.symbolic.equations import Equations, StateTerms
from offnominal.blocks.symbolic.graph import Term
from offnominal.formula import Formula, signal


class Corrections:
    def __init__(self, model: Equations, followed: Sequence[Term], applied: Mapping[Term, Term]) -> None:
        """For these quantities. `applied` gives each move's value in force."""
        self._model, self._applied = model, applied
        graph, behind = model.graph, model.behind(followed)
        known = behind | set(applied)
        measured = {name: term for name, term in model.measured.items() if model.behind([term]) <= known}
        self._offsets = {term: graph.leaf("offset", name) for name, term in measured.items()}
        """By what a measurement should read."""
        self._read = {term: graph.leaf("reading", name) for name, term in measured.items()}
        self.readings: dict[Term, Formula] = {
            self._read[term]: signal(name) for name, term in measured.items()
        }

        states = [state for state in model.states.values() if state.variable in behind]
        parameters = [state for state in states if state.rate.number == 0 and self._wanders(state)]
        # With a parameter for each measurement, the filter itself comes to rest with no push.
        pushed = (
            [state for state in states if state.rate.number != 0] if len(parameters) < len(measured) else []
        )
        self._states = {state.variable: state for state in pushed}
        self._pushes = {variable: graph.leaf("push", variable) for variable in self._states}
        self._before = {variable: graph.leaf("before", variable) for variable in self._states}

    def _wanders(self, state: StateTerms) -> bool:
        """A linear model doesn't say, and has no `noise`."""
        return state.drift.number != 0 or not self._model.noise

    @property
    def count(self) -> int:
        return len(self._offsets) + len(self._pushes)

    def leaves(self) -> list[Term]:
        """What is carried from sample to sample: the corrections, then the last estimates."""
        return [*self._offsets.values(), *self._pushes.values(), *self._before.values()]

    def offset(self, term: Term) -> Term:
        return self._offsets.get(term, self._model.graph.constant(0))

    def shifted(self, term: Term) -> Term:
        """A quantity, with the offsets of the measurements in it."""
        if term in self._offsets:
            return term + self._offsets[term]
        return self._model.graph.substitute(
            [term], {each: each + self._offsets[each] for each in self._offsets}
        )[0]

    def pushed(self, state: StateTerms) -> Term:
        return state.rate + self._pushes.get(state.variable, 0)

    def updates(self, period: float, share: float) -> list[Term]:
        """The next values of `leaves`, each correction having gone this share of its way."""
        graph, time = self._model.graph, period / self._model.seconds
        seen = {offset: self._read[term] - term for term, offset in self._offsets.items()}
        rates = [state.rate for state in self._states.values()]
        for variable, rate, earlier in zip(
            self._states, rates, graph.substitute(rates, self._before), strict=True
        ):
            expected = earlier if self._model.stepped else (earlier + rate) / 2
            seen[self._pushes[variable]] = (variable - self._before[variable]) / time - expected
        moved = [correction + (value - correction) * share for correction, value in seen.items()]
        return graph.substitute([*moved, *self._states], self._applied)
