"""Edits too long for a window, such as a faint flare that lasts for hundreds of exposures.

Each component is partitioned anew with the other sources held and the background free in every
exposure. Each difference from the present bins is a guess.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

import numpy as np

from ...linear.exposure_fluxes import flux_series
from ...linear.solver import Solution
from ..partition import partition_chi2
from ..running_search import RunningSearch
from .guess import Guess

__all__ = ["guess_long_edits"]

# An edit that spans fewer exposures, half of the narrowest window, is left to the windows.
_SPAN = 16
# The guess pays this share of the penalty. With the background free in every exposure it
# underrates a step, and a wrong guess costs only the time to reject it.
_OPTIMISM = 0.8
# Of two to six toggles: a flare, a moved step, or a few of them. Many at once seldom all pay.
_MAX_TOGGLES = 6


def guess_long_edits(search: RunningSearch, solutions: Sequence[Solution]) -> list[Guess]:
    """Toggles of one component each, between two of its change points that stay."""
    objective, changes = search.objective, search.changes
    series, n_bands = flux_series(solutions, search.background), len(solutions)
    price = objective.penalty + search.prior_price(_SPAN)
    # The series merges the bands, whose other n_bands - 1 fluxes each gain 1 from noise alone.
    price = _OPTIMISM * np.maximum(price - (n_bands - 1), price / n_bands)

    def guesses(j: int) -> Iterator[Guess]:
        rows, weight, weighted = series[j]
        starts = partition_chi2(weight, weighted, price[j], objective.min_length[j])
        guess = np.zeros(len(changes), dtype=bool)
        guess[rows[starts][1:]] = True
        toggles = np.flatnonzero((guess != changes[:, j]) & objective.free[:, j])
        cuts = np.unique(np.searchsorted(toggles, np.flatnonzero(guess & changes[:, j])))
        for a, b in pairwise([0, *cuts, len(toggles)]):
            if 1 < b - a <= _MAX_TOGGLES and toggles[b - 1] - toggles[a] > _SPAN:
                yield Guess(toggles[a:b], np.full(b - a, j))

    searched = np.flatnonzero(objective.free.any(axis=0)).tolist()
    measured = [j for j in searched if len(series[j][0]) > 1]
    return list(chain(*search.crew.map(list, map(guesses, measured))))
