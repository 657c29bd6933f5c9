"""The block type `responses`."""

from collections.abc import Sequence

from offnominal.blocks.base import Block, Context, DesignOptions, Fitted
from offnominal.blocks.responses.block import ResponsesBlock
from offnominal.blocks.responses.model import responses_of
from offnominal.blocks.responses.settings import ResponsesSettings
from offnominal.blocks.training import Training
from offnominal.findings import Finding


class Responses(ResponsesSettings):
    def build(self, context: Context) -> Block:
        return ResponsesBlock(self, responses_of(self, context.models.get(context.name)), context.period)

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.responses.fitting import fit_responses

        return fit_responses(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.responses.design import analyse

        return analyse(self, context)
