"""Ties the `chart` block's settings to its live block, and to its offline parts once they are asked for."""

from offnominal.blocks.base import Block, Context, Fitted
from offnominal.blocks.chart.block import ChartBlock
from offnominal.blocks.chart.settings import ChartSettings
from offnominal.blocks.training import Training


class Chart(ChartSettings):
    def build(self, context: Context) -> Block:
        values = dict(context.model) if self.learns() else {}
        values |= {key: value for key, value in self.typed().items() if value is not None}
        return ChartBlock(self, context.period, values)

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.chart.fitting import fit

        return fit(self, training)
