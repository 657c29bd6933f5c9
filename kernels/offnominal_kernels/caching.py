"""numba's disk cache, made to notice an edit to any kernel module that a kernel's own module imports.

A compiled kernel holds a copy of each step and constant that it uses, but numba watches only its own file.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from numba.core import config
from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parent
# Parsing each module in full would slow every start.
_IMPORT = re.compile(
    r"^ *(?:from|import) (offnominal_kernels[\w.]*|\.[\w.]*)(\s+import\s+\([^)]*\)|.*)", re.M
)


@cache
def _imported(path: Path, source: str) -> list[Path]:
    """The files of this package that the module at `path` imports."""
    places = []
    for module, names in _IMPORT.findall(source):
        dots = len(module) - len(module.lstrip("."))
        start = path.parents[dots - 1] if dots else _PACKAGE.parent
        place = start.joinpath(*module.split("."))
        places.append(place)
        if place.is_dir():
            places += [place / name for name in re.findall(r"\w+", names)]
    files = [file for place in places for file in (place.with_suffix(".py"), place / "__init__.py")]
    return [file for file in files if file.is_file()]


def _digest(path: Path) -> str:
    """Of the module at `path` and of all that it imports from this package, directly or not."""
    sources: dict[Path, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file not in sources:
            sources[file] = file.read_text(encoding="utf-8")
            waiting += _imported(file, sources[file])
    return hashlib.sha256("\0".join(sources.values()).encode()).hexdigest()


class Cache(FunctionCache):  # type: ignore[misc]
    """A full disk, or a file that a power cut left empty, costs a compilation and stops nothing."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        name = self._impl.filename_base
        if config.BOUNDSCHECK:
            name += ".checked"
        stamp = _digest(Path(function.__code__.co_filename))
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
