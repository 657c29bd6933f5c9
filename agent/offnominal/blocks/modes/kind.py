"""Ties the `modes` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Sequence

from offnominal.blocks.base import Block, Context, DesignOptions, Fitted
from offnominal.blocks.modes.block import ModesBlock, bank_of
from offnominal.blocks.modes.settings import ModesSettings
from offnominal.blocks.training import Training
from offnominal.findings import Finding


class Modes(ModesSettings):
    def build(self, context: Context) -> Block:
        model = context.model if self.learns() else {}
        return ModesBlock(bank_of(self, context.period, model))

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.modes.fitting import fit

        return fit(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.modes.design import design

        return design(self, context)
