"""Compiled functions on preallocated arrays: everything that runs on every sample.

NaN stands for unknown throughout. Kernels take C-contiguous arrays and change them in place.

A `kernel` is what Python calls. It is a short loop over named parts, made of `step`s:

    class Filter(NamedTuple):
        A: Floats
        x: Floats

    @step
    def unpack(table: Floats) -> Filter:
        n = table.shape[1]
        return Filter(A=table[:n], x=table[n])

    @kernel
    def follow(table: Floats, x: Floats, y: Floats) -> None:
        f = unpack(table)
        for row in range(len(x)):
            update(f, x[row])
            publish(f, y[row])

Each array that Python hands over costs time, so a kernel takes few tables and names their parts inside.
A step is also a plain Python function, so the block fills its table through the same `unpack`.

All of it is compiled without numba's memory management. Views then cost nothing, and whatever would
allocate fails to compile, with "NRT required but not enabled" or "Only accept returning of array passed
into the function". That includes `a[:] = b` between arrays, which may need a temporary copy, so write the
loop; `a[:] = 0.0` is fine. A step returns views in a tuple, and never a view on its own.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numpy as np
from llvmlite.binding import set_option
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from offnominal_kernels.caching import Cache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

_F = TypeVar("_F", bound=Callable[..., object])

# With numpy's error model, division by zero gives inf or NaN instead of raising.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Most loops here are short. Left in one copy, they run faster and compile in two thirds of the time.
set_option("offnominal", "-unroll-runtime=false")
set_option("offnominal", "-force-vector-interleave=1")


def kernel(function: _F) -> _F:
    """Compile on first use and cache on disk. Also for a large part that several kernels call."""
    compiled = njit(fastmath=False, forceinline=False, **_OPTIONS)(function)
    # numba raises this when it finds no folder that it may write.
    with suppress(RuntimeError):
        compiled._cache = Cache(function)
    return cast(_F, compiled)


def step(function: _F) -> _F:
    """Compile into each kernel that calls it, at no cost for the call. From Python it runs as Python."""
    return cast(_F, register_jitable(fastmath=False, forceinline=True, **_OPTIONS)(function))


def reassociated(function: _F) -> _F:
    """A step whose sums may be taken in any order, so that its loops can use vector instructions.

    NaN and inf keep their meaning, which all of `fastmath` would optimise away. It is not for arithmetic
    whose order matters, such as a compensated sum.
    """
    allowed = {"reassoc", "contract"}
    return cast(_F, register_jitable(fastmath=allowed, forceinline=True, **_OPTIONS)(function))
