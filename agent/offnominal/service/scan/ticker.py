"""Ticks at a fixed rate on the monotonic clock, and the timestamps that go with them."""

import asyncio
import ctypes
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress

FINE_BELOW = 0.05
"""The event loop's own timers are rounded to a millisecond, so shorter periods get a timerfd."""
WALL_STEP = 0.5


class Ticker:
    """Calls `on_tick(k)` at `start + k·period`. When it is late, it gives only the latest k that is due."""

    def __init__(self, period: float, on_tick: Callable[[int], None], phase: float = 0.0) -> None:
        """Short periods keep to a grid, `phase` periods off it, so that a simulator can tick in between."""
        self.period, self._on_tick = period, on_tick
        self._loop = asyncio.get_running_loop()
        self.start, self._next = self._loop.time(), 0
        if period < FINE_BELOW:
            self.start += (phase * period - self.start) % period
        self._timer = -1
        self._handle = self._loop.call_at(self.start, self._fire)
        if period < FINE_BELOW and sys.platform == "linux":
            self._libc = ctypes.CDLL(None)
            self._timer = self._libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
            self._setting = (ctypes.c_long * 4)()
        if self._timer >= 0:
            self._loop.add_reader(self._timer, self._fire)

    def _fire(self) -> None:
        tick = max(self._next, math.floor((self._loop.time() - self.start) / self.period))
        self._next = tick + 1
        # Each deadline is worked out from the start, so rounding never adds up to drift.
        deadline = self.start + self._next * self.period
        if self._timer >= 0:
            self._setting[2], self._setting[3] = divmod(math.ceil(deadline * 1e9), 10**9)
            # Setting the timer, at an absolute time, also clears its expiry.
            self._libc.timerfd_settime(self._timer, 1, self._setting, None)
        else:
            self._handle = self._loop.call_at(deadline, self._fire)
        self._on_tick(tick)

    def close(self) -> None:
        self._handle.cancel()
        if self._timer >= 0:
            with suppress(RuntimeError):
                self._loop.remove_reader(self._timer)
            os.close(self._timer)
            self._timer = -1


class Clock:
    """The plant's time, in seconds since 1970. A step of the wall clock moves it and nothing else."""

    def __init__(self, speed: float = 1.0, wall: Callable[[], float] = time.time) -> None:
        self.speed, self._wall = speed, wall
        self._began = time.monotonic()
        self._origin = wall()

    def at(self, monotonic: float) -> float:
        return self._origin + (monotonic - self._began) * self.speed

    def now(self) -> float:
        return self.at(time.monotonic())

    def origin(self) -> float:
        """Changes only when the wall clock has been stepped."""
        if self.speed == 1 and abs(self._wall() - self.now()) > WALL_STEP:
            # Looks again, since a stall between reading the two clocks would pass for a step.
            step = self._wall() - self.now()
            self._origin += step if abs(step) > WALL_STEP else 0
        return self._origin
