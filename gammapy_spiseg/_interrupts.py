"""Ctrl-C and SIGTERM: catching them to keep what is done, and holding them back from harm."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

__all__ = [
    "Interruption",
    "check_thread",
    "hold_interrupts",
    "on_main_thread",
    "release_interrupts",
    "terminate_as_interrupt",
]


_THREAD = threading.local()


class Interruption:
    """Ends a ``with`` block quietly on Ctrl-C, and is true from then on.

    Work that was stopped returns its best result so far, marked as interrupted.
    """

    count = 0  # of those that any instance has caught

    def __init__(self) -> None:
        self.flag = bytearray(1)  # compiled loops can watch a buffer, but not an attribute

    def __bool__(self) -> bool:
        return bool(self.flag[0])

    def __enter__(self) -> Interruption:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        caught = isinstance(error, KeyboardInterrupt)
        self.flag[0] |= caught
        Interruption.count += caught
        return caught

    def declare(self) -> None:
        """Be true from now on, without Ctrl-C: this stops the threads that are bound to it."""
        self.flag[0] = True

    def check(self) -> None:
        """Raise `KeyboardInterrupt` if it has happened: only the main thread gets the signal."""
        if self:
            raise KeyboardInterrupt

    def bind_thread(self) -> None:
        """From now on, `check_thread` on this thread checks this."""
        _THREAD.interruption = self

    @property
    def binds_this_thread(self) -> bool:
        """Whether the calling thread has called `bind_thread`."""
        return getattr(_THREAD, "interruption", None) is self


def check_thread() -> None:
    """Raise `KeyboardInterrupt` on a thread that works for one which was interrupted."""
    if getattr(_THREAD, "interruption", None):
        raise KeyboardInterrupt


def on_main_thread() -> bool:
    """Whether this is the thread that gets the signals."""
    return threading.get_ident() == threading.main_thread().ident


@contextmanager
def hold_interrupts(*, discard: bool = False) -> Iterator[None]:
    """Let a block finish: Ctrl-C takes effect at its end or, with ``discard``, not at all."""
    if not on_main_thread() or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return
    held: list[tuple[int, FrameType | None]] = []

    def release() -> None:
        while held and not discard:
            handler(*held.pop(0))

    outer, _THREAD.release = getattr(_THREAD, "release", None), release
    signal.signal(signal.SIGINT, lambda number, frame: held.append((number, frame)))
    try:
        yield
    finally:
        _THREAD.release = outer
        signal.signal(signal.SIGINT, handler)
        release()


def release_interrupts() -> None:
    """Let a Ctrl-C that the innermost `hold_interrupts` has held take effect now."""
    if release := getattr(_THREAD, "release", None):
        release()


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Within a block, treat SIGTERM as Ctrl-C, unless the program has its own use for it.

    A batch queue sends it shortly before it kills a job. Only the first counts: some send it both
    to the process and to its group, and a second Ctrl-C would abandon the saving.
    """
    before = signal.getsignal(signal.SIGINT)
    if not on_main_thread() or before is None or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    received = []

    def forward(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1 and callable(handler := signal.getsignal(signal.SIGINT)):
            handler(number, frame)

    def interrupt(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGTERM or before != signal.SIG_IGN:
            raise KeyboardInterrupt

    # A job in the background ignores Ctrl-C, and so has no handler to forward to, or to hold back.
    signal.signal(signal.SIGINT, before if callable(before) else interrupt)
    signal.signal(signal.SIGTERM, forward)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGINT, before)
