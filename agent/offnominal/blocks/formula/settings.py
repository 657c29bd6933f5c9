"""The settings of a `formula` block."""

from collections.abc import Sequence
from typing import Literal

from offnominal.blocks.base import BlockSettings
from offnominal.formula import Formula, Signal
from offnominal.settings import Text


class FormulaSettings(BlockSettings):
    """A signal computed from others. It goes by the block's own name."""

    type: Literal["formula"]
    value: Signal
    """The formula."""
    unit: Text = ""
    """For people."""

    def reads(self) -> Sequence[Formula]:
        return [self.value]

    def outputs(self) -> Sequence[str]:
        return [""]
