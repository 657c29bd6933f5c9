"""Compiled functions on preallocated arrays: everything that runs on every sample.

NaN stands for unknown throughout. Kernels take C-contiguous arrays, change them in place and allocate
nothing. They are never compiled with `fastmath`, which would optimise the NaN tests away.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_F = TypeVar("_F", bound=Callable[..., object])


class _Cache(FunctionCache):  # type: ignore[misc]
    """A full disk, or a file that a power cut left empty, costs a compilation and stops nothing."""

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


def kernel(function: _F) -> _F:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN instead of raising."""
    compiled = njit(error_model="numpy")(function)
    # numba raises this when it finds no folder that it may write.
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(_F, compiled)
