"""Ties the `learned` block's settings to its live block, and to its offline parts once they are asked for."""

from offnominal.blocks.base import Block, Context, Fitted, gap_samples
from offnominal.blocks.learned.block import LearnedBlock
from offnominal.blocks.learned.settings import LearnedSettings
from offnominal.blocks.training import Training


class Learned(LearnedSettings):
    def build(self, context: Context) -> Block:
        max_gap = gap_samples(self.max_gap, context.period)
        max_missing = len(self.inputs) // 10 if self.max_missing is None else self.max_missing
        return LearnedBlock(context.model, self.names, max_gap, max_missing)

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.learned.fitting import fit

        return fit(self, training)
