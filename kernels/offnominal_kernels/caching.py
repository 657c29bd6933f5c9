"""numba's disk cache, made to notice an edit to any kernel module that a kernel's own module imports.

A compiled kernel holds a copy of each step and constant that it uses, but numba watches only its own file.
What an installer has compiled lies in `INSTALLED`, where every user can read it.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile, InTreeCacheLocator

_PACKAGE = Path(__file__).parent
INSTALLED = _PACKAGE / "compiled"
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


class _ReadOnlyLocator(InTreeCacheLocator):  # type: ignore[misc]
    """numba would have no cache at all for a user who may write nowhere."""

    def ensure_cache_path(self) -> None:
        pass


class _Implementation(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (*CompileResultCacheImpl._locator_classes, _ReadOnlyLocator)


class Cache(FunctionCache):  # type: ignore[misc]
    """A full disk, or a file that a power cut left empty, costs a compilation and stops nothing."""

    _impl_class = _Implementation

    installing = False
    """While set, kernels are kept in `INSTALLED` alone, and a failure to save one is an error."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        name = self._impl.filename_base
        if config.BOUNDSCHECK:
            name += ".checked"
        source = Path(function.__code__.co_filename)
        stamp = _digest(source)
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)
        self._installed = IndexDataCacheFile(str(INSTALLED), f"{source.parent.name}.{name}", stamp)

    def load_overload(self, signature: object, context: Any) -> object:
        installed = self._load_installed(signature, context)
        if installed is not None or self.installing:
            return installed
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def _load_installed(self, signature: object, context: Any) -> object:
        try:
            stored = self._installed.load(self._index_key(signature, context.codegen()))
            if stored is None:
                return None
            context.refresh()
            return self._impl.rebuild(context, stored)
        except Exception:
            if self.installing:
                self._installed.flush()
            return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        if not self.installing:
            with suppress(OSError):
                super().save_overload(signature, compiled)
        elif self._impl.check_cachable(compiled):
            self._installed.save(self._index_key(signature, compiled.codegen), self._impl.reduce(compiled))
