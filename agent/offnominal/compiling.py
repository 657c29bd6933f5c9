"""Says when kernels are being compiled, which otherwise looks like a hang."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

NOTICE = "Compiling kernels for this machine, which can take a minute. They are kept for the next time."


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._said = False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._say(NOTICE)

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def announced(say: Callable[[str], None]) -> Iterator[None]:
    """Nothing is said if every kernel comes from a cache."""
    with event.install_listener("numba:compile", _FirstCompilation(say)):
        yield
