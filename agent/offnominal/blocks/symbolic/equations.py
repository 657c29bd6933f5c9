"""A process model as terms of one graph: dx/dt = f(x, signals), y = h(x, signals)."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from offnominal.blocks.symbolic.graph import Graph, Term, leaves
from offnominal.formula import Formula


@dataclass(frozen=True)
class StateTerms:
    variable: Term
    rate: Term
    initial: Term
    sigma: Term
    drift: Term
    low: Term
    high: Term


@dataclass
class Equations:
    time_unit: str
    seconds: float
    """In one time unit."""
    stepped: bool = False
    """Whether the model is discrete, so that a rate is the change over one sample divided by its length."""
    graph: Graph = field(default_factory=Graph)
    states: dict[str, StateTerms] = field(default_factory=dict)
    named: dict[str, Term] = field(default_factory=dict)
    """The states and the `let`s."""
    measured: dict[str, Term] = field(default_factory=dict)
    """What each measurement should read."""
    noise: dict[str, Term] = field(default_factory=dict)
    signals: dict[str, Term] = field(default_factory=dict)
    """Every other name that its formulas use."""

    def meaning(self, name: str) -> Term:
        """The model's own names come before signals."""
        return self.named.get(name) or self.signals.setdefault(name, self.graph.leaf("signal", name))

    def read(self, formula: Formula) -> Term:
        return self.graph.read(formula, self.meaning)

    @property
    def variables(self) -> list[Term]:
        return [state.variable for state in self.states.values()]

    @property
    def rates(self) -> list[Term]:
        return [state.rate for state in self.states.values()]

    def derived(self) -> dict[str, Term]:
        """The `let`s that depend on a state."""
        states = set(self.variables)
        return {
            name: term
            for name, term in self.named.items()
            if name not in self.states and leaves([term]) & states
        }

    def behind(self, terms: Iterable[Term]) -> set[Term]:
        """The states and signals that bear on the terms, directly or through rates."""
        rates = dict(zip(self.variables, self.rates, strict=True))
        found: set[Term] = set()
        fresh = leaves(terms)
        while fresh:
            found |= fresh
            fresh = leaves(rates[leaf] for leaf in fresh if leaf in rates) - found
        return found
