"""Ctrl-C during compiled code, held back until Numba has handed over the result.

Python acts on a signal at its next own instruction, and Numba runs some while it builds a result.
An exception there leaves a hole in it: a SystemError for an array, a crash for a named tuple.
Inside LLVM's calls back to Python it is swallowed, and the machine code is lost with it.
"""

from __future__ import annotations

from numba.core import event
from numba.core.registry import CPUDispatcher

from ..._interrupts import (
    Interruption,
    check_thread,
    hold_interrupts,
    on_main_thread,
    release_interrupts,
)

__all__ = ["InterruptibleDispatcher", "StopCompiling"]


class InterruptibleDispatcher(CPUDispatcher):
    """A compiled function that is safe to interrupt. Other compiled code can still call it."""

    def __call__(self, *arguments: object, **options: object) -> object:
        check_thread()
        if not on_main_thread():  # no signal comes here, and all threads wait while one runs Python
            return super().__call__(*arguments, **options)
        with hold_interrupts():
            return super().__call__(*arguments, **options)


class StopCompiling(event.Listener):
    """Compiling is too long to wait for: Ctrl-C stops it between two passes, on any thread."""

    def __init__(self) -> None:
        self._before = Interruption.count

    def check(self) -> None:
        """Raise `KeyboardInterrupt` if one is held, or has been caught since this was made."""
        release_interrupts()
        if Interruption.count != self._before:
            raise KeyboardInterrupt

    def on_start(self, event: object) -> None:
        """Before a pass."""
        self.check()

    def on_end(self, event: object) -> None:
        """After a pass."""
