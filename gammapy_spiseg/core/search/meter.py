"""How far a search has come. Any thread may count work done; only the caller's own reports it."""

from __future__ import annotations

import time
from collections.abc import Callable

__all__ = ["Meter", "Progress"]

#: Called with the fraction done and the cost so far.
Progress = Callable[[float, float], None]

_PULSE_SECONDS = 0.5  # a pass over an archive takes a minute


class Meter:
    """Calls ``progress`` after each pass, and twice a second inside a long one.

    ``goal`` is the fraction that the next windows lead to.
    """

    def __init__(self, progress: Progress | None = None) -> None:
        self._progress, self._reported = progress, time.monotonic()
        self._fraction = self._cost = self._step = self.goal = 0.0

    def expect(self, n_windows: int) -> None:
        """Share out the way to the `goal` among so many calls of `count`."""
        self._step = (self.goal - self._fraction) / max(n_windows, 1)

    def count(self) -> None:
        """Note that a window is done. Two threads may lose a count, which only a bar would show."""
        self._fraction = min(self._fraction + self._step, self.goal)

    def report(self, fraction: float, cost: float) -> None:
        """Report at once."""
        self._fraction = self.goal = fraction
        self._cost = cost
        self._call()

    def pulse(self) -> None:
        """Report if it is time to."""
        if time.monotonic() - self._reported >= _PULSE_SECONDS:
            self._call()

    def _call(self) -> None:
        self._reported = time.monotonic()
        if self._progress is not None:
            self._progress(self._fraction, self._cost)
