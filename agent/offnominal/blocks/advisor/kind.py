"""Ties the `advisor` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Iterator, Mapping, Sequence

from offnominal.blocks.advisor.equations import ModelSettings
from offnominal.blocks.advisor.laws import law_mistakes
from offnominal.blocks.advisor.operating import Settler
from offnominal.blocks.advisor.predictive import block_for
from offnominal.blocks.advisor.problem import Problem
from offnominal.blocks.advisor.settings import AdvisorSettings
from offnominal.blocks.base import Block, BlockSettings, Context, DesignOptions
from offnominal.blocks.ekf.settings import MAX_STATES, EkfSettings
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.errors import ConfigError, listing, suggestion
from offnominal.findings import Finding
from offnominal.formula import Formula
from offnominal.settings import Mistake


class Advisor(AdvisorSettings):
    _model: ModelSettings | None = None
    _reads: Sequence[Formula] = ()
    _identifying: Sequence[Formula] = ()
    _bounded: Sequence[str] = ()

    def problem(self, context: Context) -> Problem:
        assert self._model is not None
        fitted = context.models.get(self.model)
        if fitted is None and self._model.learns() and not isinstance(self._model, KalmanSettings):
            raise ConfigError(f"its model {self.model} has not been fitted. Run `offnominal fit` first.")
        return Problem(self, self._model, context.period, fitted)

    def resolve(self, blocks: Mapping[str, BlockSettings | None]) -> Iterator[Mistake]:
        model = blocks.get(self.model)
        if model is None and self.model in blocks:
            return
        if not isinstance(model, ModelSettings):
            models = [name for name, block in blocks.items() if isinstance(block, ModelSettings)]
            yield Mistake(
                "model",
                f'"{self.model}" is not a responses, ekf or kalman block. {suggestion(self.model, models)}',
            )
            return
        # An ekf has always gone by its own list, and its stored results rest on that. `design` warns instead.
        if not isinstance(model, EkfSettings):
            model.note_moves(list(self.moves))
        if not isinstance(model, ResponsesSettings) and len(model.states) > MAX_STATES:
            yield Mistake("model", f"may have at most {MAX_STATES} states, and has {len(model.states)}.")
            return
        self._model = model
        try:
            # The period scales terms, but has no say in which there are.
            problem = Problem(self, model, 1.0)
            self._reads, self._identifying = problem.reads(), problem.identifying
            self._bounded = problem.reported_states()
            yield from list(problem.mistakes()) or law_mistakes(problem)
        except ConfigError as error:
            yield Mistake((), str(error))
            return
        if self.law in ("poles", "lqg") and (missing := problem.without_nominal()):
            yield Mistake(
                "nominal", f"the law {self.law} needs the usual value of {listing(missing, 'and')}."
            )

    def reads(self) -> Sequence[Formula]:
        return self._reads

    def identifying_reads(self) -> Sequence[Formula]:
        return self._identifying

    def bounded_states(self) -> Sequence[str]:
        return self._bounded

    def build(self, context: Context) -> Block:
        return block_for(self.problem(context))

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.advisor.design import design

        return design(self.problem(context))

    def operating_point(self, context: Context) -> Mapping[str, float] | None:
        problem = self.problem(context)
        if problem.responses or problem.without_nominal():
            return None
        point = Settler(problem).at(problem.nominal)
        named = problem.model.signals | {name: state.variable for name, state in problem.model.states.items()}
        return {name: float(point.values[leaf]) for name, leaf in named.items()} if point.found else None

    def at_targets(self, context: Context) -> Sequence[Finding] | None:
        from offnominal.blocks.advisor.design import at_targets

        findings, point = at_targets(self.problem(context))
        return findings if point else None
