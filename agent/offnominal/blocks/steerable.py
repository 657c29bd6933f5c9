"""What the models that an advisor can steer have in common: inputs that change just after a sample."""

from collections.abc import Collection, Iterable, Iterator

from pydantic import Field

from offnominal.errors import suggestion
from offnominal.settings import Mistake, Settings, Text


class Steerable(Settings):
    trailing: list[Text] = Field(default_factory=list)
    """Inputs whose value tells of the time before a sample, as that of a setpoint which follows a hint does.
    Every other input is taken to hold until the next sample. A `kalman` block counts its advisors' moves as
    trailing without their being listed; an `ekf` block does not."""

    _moved: frozenset[str] = frozenset()

    def note_moves(self, moves: Iterable[str]) -> None:
        """An advisor's hint is applied after the sample that it comes from, so these inputs trail."""
        self._moved |= frozenset(moves)

    def trails(self, name: str) -> bool:
        return name in self.trailing or name in self._moved

    def trailing_mistakes(self, inputs: Collection[str]) -> Iterator[Mistake]:
        for name in self.trailing:
            if name not in inputs:
                yield Mistake(
                    "trailing", f'"{name}" is not an input of the model. {suggestion(name, inputs)}'
                )
