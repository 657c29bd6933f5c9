"""Ties the `balance` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from offnominal.blocks.balance.block import BalanceBlock
from offnominal.blocks.balance.checks import equation_mistakes, network_mistakes
from offnominal.blocks.balance.faults import fault_table, grouped
from offnominal.blocks.balance.network import Network, network_of
from offnominal.blocks.balance.settings import BalanceSettings
from offnominal.blocks.base import Block, Context, DesignOptions, Fitted, gap_samples
from offnominal.blocks.training import Training
from offnominal.findings import Finding
from offnominal.formula import Formula
from offnominal.settings import Mistake


class Balance(BalanceSettings):
    @cached_property
    def network(self) -> Network:
        return network_of(self)

    def mistakes(self) -> Iterator[Mistake]:
        found = [*super().mistakes(), *equation_mistakes(self)]
        yield from found or network_mistakes(self.network)

    def reads(self) -> Sequence[Formula]:
        return self.network.signals

    def build(self, context: Context) -> Block:
        coefficients = [context.model["coefficients"][name] for name in self.coefficients]
        causes = grouped(fault_table(self, coefficients))
        return BalanceBlock(self.network, causes, context.model, gap_samples(self.max_gap, context.period))

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.balance.fitting import fit

        return fit(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.balance.design import design

        return design(self, context)
