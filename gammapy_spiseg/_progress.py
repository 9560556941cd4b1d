"""Progress bars that stay out of the way of short work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gammapy.utils import pbar
from tqdm.auto import tqdm

__all__ = ["progress_bar", "tracked"]

T = TypeVar("T")

_QUIET_SECONDS = 2.0
_FORMAT = "{l_bar}{bar}| {elapsed}{postfix}"


@contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Callable[..., None]]:
    """Give a callback ``(fraction, cost=None)`` that draws a bar.

    With ``wanted=None`` the bar shows on a terminal or in a notebook once the work has lasted
    two seconds, or at once if Gammapy's own bars are switched on.
    """
    if wanted is None and pbar.SHOW_PROGRESS_BAR:
        wanted = True
    with tqdm(
        total=1000,
        desc=label,
        bar_format=_FORMAT,
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else _QUIET_SECONDS,
        miniters=0,
    ) as bar:

        def report(fraction: float, cost: float | None = None) -> None:
            if cost is not None:
                bar.set_postfix_str(f"cost {cost:,.1f}", refresh=False)
            bar.update(max(0, min(round(1000 * fraction), 1000) - bar.n))

        yield report


def tracked(items: Iterable[T], total: int, wanted: bool | None, label: str) -> Iterator[T]:
    """Pass ``items`` on, with a `progress_bar` of the fraction that has been taken."""
    with progress_bar(wanted, label) as report:
        for number, item in enumerate(items, 1):
            yield item
            report(number / total)
