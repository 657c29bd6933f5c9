"""Ties the `pencil` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Sequence

from offnominal.blocks.base import Block, Context, DesignOptions, Fitted
from offnominal.blocks.pencil.block import PencilBlock, tracker_of
from offnominal.blocks.pencil.settings import PencilSettings
from offnominal.blocks.training import Training
from offnominal.findings import Finding


class Pencil(PencilSettings):
    def build(self, context: Context) -> Block:
        return PencilBlock(tracker_of(self, context.period, context.model), self.outputs())

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.pencil.fitting import fit

        return fit(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.pencil.design import design

        return design(self, context)
