"""What a running search holds: its bins so far, its threads, and the way to stop it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from ..linear.problem import Problem
from .objective import Fronts, Objective, advance, open_fronts, total_cost

__all__ = ["Search"]


@dataclass
class Search:
    """The state of a search. ``changes`` is replaced whole, so it is valid at any interruption.

    Attributes
    ----------
    changes : `~numpy.ndarray`
        Bool, shape (exposure, component): the starts of all bins but each component's first.
    background : `~numpy.ndarray`
        Bool, shape (component,).
    stop : `~numpy.ndarray`
        One flag, which compiled loops watch.
    """

    problems: Sequence[Problem]
    objective: Objective
    changes: np.ndarray
    background: np.ndarray
    pool: ThreadPoolExecutor | None = None
    progress: Callable[[float, float], None] | None = None
    stop: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=bool))

    def map(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
        """The built-in `map`, on the threads if there are any."""
        return (self.pool.map if self.pool else map)(function, *arguments)

    def map_pieces(self, function: Callable[[int], Any], sizes: Sequence[int]) -> list[Any]:
        """``function`` of each index. The largest go first, so that the threads finish together."""
        order = sorted(range(len(sizes)), key=lambda i: -sizes[i])
        results = dict(zip(order, self.map(function, order), strict=True))
        return [results[i] for i in range(len(sizes))]

    def report(self, fraction: float, cost: float) -> None:
        """Tell the caller how far the search has come."""
        if self.progress is not None:
            self.progress(fraction, cost)

    def fronts(self, edges: np.ndarray) -> tuple[list[Fronts], list[Fronts]]:
        """The forward fronts at each stretch's start, and the backward ones at its end."""

        def side(forward: bool) -> list[Fronts]:
            start = open_fronts(self.objective, forward)
            return self.sweep(self.changes, start, edges, forward)

        before, after = self.map(side, (True, False))
        return before, after

    def sweep(
        self, changes: np.ndarray, start: Fronts, edges: np.ndarray, forward: bool
    ) -> list[Fronts]:
        """For each stretch between ``edges``, the fronts on the side that the sweep comes from."""
        spans = list(pairwise(edges))
        fronts = [start]
        for lo, hi in spans[:-1] if forward else spans[:0:-1]:
            if self.stop[0]:
                raise KeyboardInterrupt
            fronts.append(advance(self.objective, changes, fronts[-1], lo, hi, forward))
        return fronts if forward else fronts[::-1]

    def cost_from(self, before: list[Fronts], after: list[Fronts]) -> float:
        """The present cost, from the result of `fronts` if that saves a sweep."""
        return total_cost(self.objective, before[1], after[0]) if len(before) > 1 else self.cost()

    def cost(self, changes: np.ndarray | None = None) -> float:
        """The objective's value for ``changes``, by default the present ones."""
        objective, changes = self.objective, self.changes if changes is None else changes
        before = advance(objective, changes, open_fronts(objective, True), 0, len(changes), True)
        return total_cost(objective, before, open_fronts(objective, False))
