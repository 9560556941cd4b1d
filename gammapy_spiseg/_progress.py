"""Progress bars that stay out of the way of short work, and a clock for the time between them."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

from gammapy.utils import pbar
from tqdm.auto import tqdm

__all__ = ["clock", "progress_bar", "tracked"]

T = TypeVar("T")

_QUIET_SECONDS = 2.0
_TICK_SECONDS = 0.5
_FORMAT = "{l_bar}{bar}| {elapsed}{postfix}"
_BARS: dict[int, tqdm] = {}  # those that are open, by id: tqdm compares bars by their position


@contextmanager
def _ticking(tick: Callable[[], object]) -> Iterator[None]:
    """Call ``tick`` regularly from another thread, which goes on during compiled code too."""
    done = threading.Event()

    def run() -> None:
        with suppress(OSError, ValueError):  # the terminal has gone
            while not done.wait(_TICK_SECONDS):
                tick()

    thread = threading.Thread(target=run, name="spiseg-clock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def clock(wanted: bool | None) -> Iterator[None]:
    """Count the seconds on a terminal while no bar is shown, unless ``wanted`` is False."""
    stream, start, shown = sys.stderr, time.monotonic(), [""]

    def show(text: str) -> None:
        # The cursor goes back, so that whatever is printed next takes the text's place.
        stream.write(f"\r{text:{len(shown[0])}}\r")
        stream.flush()
        shown[0] = text

    def tick() -> None:
        with tqdm.get_lock():
            if all(bar.last_print_t < bar.start_t + bar.delay for bar in list(_BARS.values())):
                show(f"Working: {time.monotonic() - start:.0f} s")

    if wanted is False or stream is None or not stream.isatty():
        yield
        return
    try:
        with _ticking(tick):
            yield
    finally:
        with suppress(OSError, ValueError):
            show("")


@contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Callable[..., None]]:
    """Give a callback ``(fraction, cost=None)`` that draws a bar.

    With ``wanted=None`` the bar shows on a terminal or in a notebook once the work has lasted
    two seconds, or at once if Gammapy's own bars are switched on.
    """
    if wanted is None and pbar.SHOW_PROGRESS_BAR:
        wanted = True
    with (
        tqdm(
            total=1000,
            desc=label,
            bar_format=_FORMAT,
            disable=None if wanted is None else not wanted,
            delay=0 if wanted else _QUIET_SECONDS,
            miniters=0,
        ) as bar,
        ExitStack() as stack,
    ):
        if not bar.disable:
            _BARS[id(bar)] = bar
            stack.callback(_BARS.pop, id(bar))
            stack.enter_context(_ticking(lambda: bar.update(0)))

        def report(fraction: float, cost: float | None = None) -> None:
            if cost is not None:
                bar.set_postfix_str(f"cost {cost:,.1f}", refresh=False)
            bar.update(max(0, min(round(1000 * fraction), 1000) - bar.n))

        yield report


def tracked(
    items: Iterable[T], total: int, wanted: bool | None, label: str
) -> Generator[T, None, None]:
    """Pass ``items`` on, with a `progress_bar` of the fraction that has been taken."""
    with progress_bar(wanted, label) as report:
        for number, item in enumerate(items, 1):
            yield item
            report(number / total)
