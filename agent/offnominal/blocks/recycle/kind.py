"""Ties the `recycle` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Sequence

from offnominal.blocks.base import Block, Context, DesignOptions, Fitted
from offnominal.blocks.recycle.block import RecycleBlock
from offnominal.blocks.recycle.settings import RecycleSettings
from offnominal.blocks.training import Training
from offnominal.findings import Finding


class Recycle(RecycleSettings):
    def build(self, context: Context) -> Block:
        return RecycleBlock(self, context.model, context.period)

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.recycle.fitting import fit

        return fit(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.recycle.design import design

        return design(self, context, options)
