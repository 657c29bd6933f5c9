"""Ties the `ekf` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Iterator, Mapping, Sequence

from offnominal.blocks.base import Block, BlockSettings, Context, DesignOptions, Fitted
from offnominal.blocks.ekf.block import EkfBlock
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.blocks.training import Training
from offnominal.findings import Finding
from offnominal.settings import Mistake


class Ekf(EkfSettings):
    _advisor: tuple[str, BlockSettings] | None = None
    """The first block that steers it, and that block's name."""

    def resolve(self, blocks: Mapping[str, BlockSettings | None]) -> Iterator[Mistake]:
        for name, block in blocks.items():
            if block and blocks.get(block.steers() or "") is self:
                self._advisor = name, block
                break
        return iter(())

    def build(self, context: Context) -> Block:
        return EkfBlock(self, self.equations(context.models.get(context.name)), context.period)

    def fit(self, context: Context, training: Training) -> Fitted:
        from offnominal.blocks.ekf.fitting import fit

        return fit(self, training)

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.ekf.design import design

        return design(self, context, self._advisor)
