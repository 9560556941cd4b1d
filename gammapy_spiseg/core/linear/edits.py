"""The exact change of cost for every single edit, for all components at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from ..._cores import Map
from ..time_bins import TimeBins
from .bands import Bands, advance, stack_bands
from .edit_table import EditTable, open_table
from .solver import Solution
from .sweeps import Sweep
from .windows.window import Room, Window, open_window

__all__ = ["SingleEdits", "edit_chi2", "read_tables", "step_statistics"]

# Exposures in a window. It sets only the time: a wider one needs fewer fronts, but longer rows.
_WIDTH = 40
# The shares of the windows that threads take in turn. Each keeps a front, which saves it a sweep.
_N_SHARES = 128

Result = TypeVar("Result")


def edit_chi2(solution: Solution) -> np.ndarray:
    """How chi2 would change with one change point more or less, all fluxes refitted.

    Returns
    -------
    change : `~numpy.ndarray`
        Shape (exposure, component). Positive at a change point, for its removal; negative for
        an addition; zero where no bin can begin.
    """
    return SingleEdits.of([solution]).chi2[0]


class SingleEdits(NamedTuple):
    """The fits of bands that share their bins, and the `step_statistics` of those."""

    solutions: Sequence[Solution]
    changes: np.ndarray  # bool (exposure, component), as is the next
    can_change: np.ndarray
    n_seen: np.ndarray  # (component,)
    score: np.ndarray  # (band, exposure, component), as is the next
    norm: np.ndarray

    @classmethod
    def of(cls, solutions: Sequence[Solution], map: Map = map) -> SingleEdits:
        """Cost every edit of these ``solutions``."""
        bands = stack_bands([solution.problem for solution in solutions], map)
        # A band that lacks exposures may break its background elsewhere than the others.
        starts = np.logical_or.reduce([solution.requested for solution in solutions])
        changes = TimeBins(starts).aligned(bands.seen).changes
        score, norm = step_statistics(bands, changes, map)
        return cls(solutions, changes, bands.can_change, bands.rank[-1], score, norm)

    @property
    def chi2(self) -> np.ndarray:
        """Each band's `edit_chi2`."""
        return -(self.score**2) / self.norm


def step_statistics(
    bands: Bands, changes: np.ndarray, map: Map = map
) -> tuple[np.ndarray, np.ndarray]:
    """Every step's score and norm (see `EditTable`), each of shape (band, exposure, component).

    Exposures beyond the last row of ``changes`` are left out.
    """
    shape = (len(bands.link), *changes.shape)
    score, norm = np.zeros(shape), np.ones(shape)

    def read(lo: int, hi: int, window: Window, table: EditTable) -> None:
        for out, values in ((score, table.score), (norm, table.norm)):
            out[:, window.exposure, window.components[window.slot]] = values

    read_tables(bands, changes, read, map)
    added = np.maximum(norm, bands.link[:, None])
    return score * bands.can_change[: len(changes)], np.where(changes, norm, added)


def read_tables(
    bands: Bands,
    changes: np.ndarray,
    read: Callable[[int, int, Window, EditTable], Result],
    map: Map = map,
) -> list[Result]:
    """``read(lo, hi, window, table)`` for each stretch ``lo:hi``, in time order; on any thread."""
    cuts = np.append(np.arange(0, len(changes), _WIDTH), len(changes))
    ends = np.unique(np.linspace(0, len(cuts) - 1, _N_SHARES + 1).round().astype(int))

    befores, afters = Sweep(bands, changes, cuts[ends], True), Sweep(bands, changes, cuts, False)
    room, n = Room(), len(ends) - 1

    def read_share(i: int) -> list[Result]:
        results: list[Result] = []
        before = befores.at(cuts[ends[i]])
        for w in range(ends[i], ends[i + 1]):
            if results:
                before = advance(bands, changes, before, cuts[w - 1], cuts[w], True)
            window = open_window(bands, before, afters.at(cuts[w + 1]), cuts[w], cuts[w + 1], room)
            results.append(read(cuts[w], cuts[w + 1], window, open_table(window, changes)))
        return results

    # The last share and the first come first, as each takes one of the sweeps.
    last, *others = map(read_share, [n - 1, *range(n - 1)])
    return list(chain(*others, last))
