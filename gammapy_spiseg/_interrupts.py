"""Ctrl-C: catching it to keep what is done so far, and holding it back where it would do harm."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

__all__ = ["Interruption", "hold_interrupts"]


class Interruption:
    """Ends a ``with`` block quietly on Ctrl-C, and is true from then on.

    Work that was stopped returns its best result so far, marked as interrupted.
    """

    def __init__(self) -> None:
        self.flag = bytearray(1)  # compiled loops can watch a buffer, but not an attribute

    def __bool__(self) -> bool:
        return bool(self.flag[0])

    def __enter__(self) -> Interruption:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        caught = isinstance(error, KeyboardInterrupt)
        self.flag[0] |= caught
        return caught

    def check(self) -> None:
        """Raise `KeyboardInterrupt` if it has happened: only the main thread gets the signal."""
        if self:
            raise KeyboardInterrupt


@contextmanager
def hold_interrupts(
    *, discard: bool = False, unless: Callable[[], bool] = lambda: False
) -> Iterator[None]:
    """Let a block finish: Ctrl-C takes effect at its end or, with ``discard``, not at all.

    Ctrl-C at a moment when ``unless()`` is true takes effect at once.
    """
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return
    held = []

    def hold(number: int, frame: FrameType | None) -> None:
        if unless():
            handler(number, frame)
        else:
            held.append((number, frame))

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held and not discard:
            handler(*held[0])
