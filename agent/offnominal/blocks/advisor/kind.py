"""Ties the `advisor` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Iterator, Mapping, Sequence

from offnominal.blocks.advisor.block import AdvisorBlock
from offnominal.blocks.advisor.feedback import checked_law
from offnominal.blocks.advisor.laws import law_mistakes
from offnominal.blocks.advisor.problem import ModelSettings, Problem
from offnominal.blocks.advisor.settings import AdvisorSettings
from offnominal.blocks.base import Block, BlockSettings, Context, DesignOptions
from offnominal.blocks.ekf.settings import MAX_STATES
from offnominal.errors import ConfigError, listing, suggestion
from offnominal.findings import Finding
from offnominal.formula import Formula
from offnominal.settings import (
    Mistake,
)


class Advisor(AdvisorSettings):
    _model: ModelSettings | None = None
    _reads: Sequence[Formula] = ()

    def problem(self, period: float) -> Problem:
        assert self._model is not None
        return Problem(self, self._model, period)

    def resolve(self, blocks: Mapping[str, BlockSettings | None]) -> Iterator[Mistake]:
        model = blocks.get(self.model)
        if model is None and self.model in blocks:
            return
        if not isinstance(model, ModelSettings):
            models = [name for name, block in blocks.items() if isinstance(block, ModelSettings)]
            yield Mistake(
                "model", f'"{self.model}" is not an ekf or kalman block. {suggestion(self.model, models)}'
            )
            return
        if len(model.states) > MAX_STATES:
            yield Mistake("model", f"may have at most {MAX_STATES} states, and has {len(model.states)}.")
            return
        self._model = model
        try:
            # The period scales terms, but has no say in which there are.
            problem = self.problem(1.0)
            self._reads = list(problem.columns.values())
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

    def build(self, context: Context) -> Block:
        problem = self.problem(context.period)
        return AdvisorBlock(problem, checked_law(problem))

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.advisor.design import design

        return design(self.problem(context.period))

    def at_targets(self, context: Context) -> Sequence[Finding] | None:
        from offnominal.blocks.advisor.design import at_targets

        findings, point = at_targets(self.problem(context.period))
        return findings if point else None
