"""Compiled functions on preallocated arrays: everything that runs on every sample.

NaN stands for unknown throughout. Kernels take C-contiguous arrays, change them in place and allocate
nothing. They are never compiled with `fastmath`, which would optimise the NaN tests away.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_F = TypeVar("_F", bound=Callable[..., object])


def kernel(function: _F) -> _F:
    """Compile on first use and cache on disk. Division by zero gives inf or NaN instead of raising."""
    return cast(_F, njit(cache=True, error_model="numpy")(function))
