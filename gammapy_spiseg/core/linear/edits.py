"""The exact change of cost for every single edit, for all components at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from ..time_bins import TimeBins
from .bands import Bands, Fronts, advance, open_fronts, stack_bands, sweep
from .edit_table import EditTable, open_table
from .solver import Solution
from .window import Window, open_window

__all__ = ["edit_chi2", "edit_tables", "stack_solutions", "step_statistics"]

# Exposures in a window. It sets only the time: a wider one needs fewer fronts, but longer rows.
_WIDTH = 64
# Windows that threads may open at once. Few, since their tables are large and held together.
_AT_ONCE = 4

Tabled = tuple[int, int, Window, EditTable]
#: The built-in ``map``, or that of a pool of threads.
Map = Callable[..., Iterable]


def edit_chi2(solution: Solution) -> np.ndarray:
    """How chi2 would change with one change point more or less, all fluxes refitted.

    Returns
    -------
    change : `~numpy.ndarray`
        Shape (exposure, component). Positive at a change point, for its removal; negative for
        an addition; zero where no bin can begin.
    """
    score, norm = step_statistics(*stack_solutions([solution]))
    return -(score[0] ** 2) / norm[0]


def stack_solutions(solutions: Sequence[Solution]) -> tuple[Bands, np.ndarray]:
    """The bands of fits on shared bins, and their change points."""
    bands = stack_bands([solution.problem for solution in solutions])
    return bands, TimeBins(solutions[0].requested).aligned(bands.seen).changes


def step_statistics(
    bands: Bands, changes: np.ndarray, map: Map = map
) -> tuple[np.ndarray, np.ndarray]:
    """Every step's score and norm (see `EditTable`), each of shape (band, exposure, component).

    Exposures beyond the last row of ``changes`` are left out.
    """
    shape = (len(bands.link), *changes.shape)
    score, norm = np.zeros(shape), np.ones(shape)
    for lo, hi, window, table in edit_tables(bands, changes, map):
        for out, values in ((score, table.score), (norm, table.norm)):
            by_slot = values.reshape(len(values), len(window.components), window.width)
            out[:, lo:hi, window.components] = by_slot[:, :, : hi - lo].transpose(0, 2, 1)
    added = np.maximum(norm, bands.link[:, None])
    return score * bands.can_change[: len(changes)], np.where(changes, norm, added)


def edit_tables(bands: Bands, changes: np.ndarray, map: Map = map) -> Iterator[Tabled]:
    """For each stretch ``lo:hi`` in time order: ``lo``, ``hi``, its window and its table."""
    edges = np.append(np.arange(0, len(changes), _WIDTH), len(changes))
    afters = sweep(bands, changes, open_fronts(bands, False), edges, forward=False)

    def stretches() -> Iterator[tuple[Fronts, Fronts, int, int]]:
        before = open_fronts(bands, True)
        for lo, hi, after in zip(edges[:-1], edges[1:], afters, strict=True):
            yield before, after, lo, hi
            before = advance(bands, changes, before, lo, hi, True)

    def tabled(stretch: tuple[Fronts, Fronts, int, int]) -> Tabled:
        window = open_window(bands, *stretch)
        return *stretch[2:], window, open_table(window, changes)

    waiting = stretches()
    while batch := list(islice(waiting, _AT_ONCE)):
        yield from map(tabled, batch)
