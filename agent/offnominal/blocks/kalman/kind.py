"""Ties the `kalman` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Sequence

from offnominal.blocks.base import Block, Context, DesignOptions, Fitted
from offnominal.blocks.kalman.block import KalmanBlock, filter_of, noise_of
from offnominal.blocks.kalman.settings import KalmanSettings
from offnominal.blocks.training import Training
from offnominal.findings import Finding


class Kalman(KalmanSettings):
    def build(self, context: Context) -> Block:
        Q, R = noise_of(self, context)
        return KalmanBlock(filter_of(self, context.period, Q, R))

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.kalman.fitting import fit

        return fit(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.kalman.design import design

        return design(self, context)
