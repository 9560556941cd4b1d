"""Ctrl-C during compiled code, held back until Numba has handed over the result.

Python acts on a signal at its next own instruction, and Numba runs some while it builds a result.
An exception there leaves a hole in it: a SystemError for an array, a crash for a named tuple.
"""

from __future__ import annotations

import signal
import threading
from types import FrameType
from typing import Any

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

__all__ = ["hold_interrupts"]


class _HoldingDispatcher(CPUDispatcher):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # Handlers run on the main thread alone.
        on_main = threading.current_thread() is threading.main_thread()
        if not on_main or not callable(handler := signal.getsignal(signal.SIGINT)):
            return super().__call__(*arguments, **options)
        held = []

        def hold(number: int, frame: FrameType | None) -> None:
            if global_compiler_lock.is_locked():  # too long to wait for, and safe to stop
                handler(number, frame)
            else:
                held.append((number, frame))

        signal.signal(signal.SIGINT, hold)
        try:
            return super().__call__(*arguments, **options)
        finally:
            signal.signal(signal.SIGINT, handler)
            if held:
                handler(*held[0])


def hold_interrupts(function: Any) -> Any:
    """Make a compiled function safe to interrupt. Other compiled code can still call it."""
    if type(function) is CPUDispatcher:  # not with NUMBA_DISABLE_JIT
        function.__class__ = _HoldingDispatcher
    return function
