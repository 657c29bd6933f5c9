"""Ties the `ekf` block's settings to its live block, and to its offline parts once they are asked for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from offnominal.blocks.base import Block, BlockSettings, Context, DesignOptions
from offnominal.blocks.ekf.block import EkfBlock
from offnominal.blocks.ekf.settings import EkfSettings
from offnominal.findings import Finding, Text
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

    def design(self, context: Context, options: DesignOptions) -> Sequence[Finding]:
        from offnominal.blocks.ekf.design import design

        # Targets settle the operating point better than initial values do.
        if self._advisor:
            name, advisor = self._advisor
            if findings := advisor.at_targets(replace(context, name=name)):
                return [Text(f"The operating point is where {name} would settle it."), *findings]
        return design(self, context)
