"""The exact change of cost for every single edit, for all components at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..search.objective import advance, build_objective, open_fronts
from ..search.running_search import Search
from .edit_table import Table, open_table
from .problem import align_starts
from .solver import Solution
from .window import Window, open_window

__all__ = ["edit_chi2", "edit_tables", "search_at", "step_statistics"]

_WIDTH = 64


def edit_chi2(solution: Solution) -> np.ndarray:
    """How chi2 would change with one change point more or less, all fluxes refitted.

    Returns
    -------
    change : `~numpy.ndarray`
        Shape (exposure, component). Positive at a change point, for its removal; negative for
        an addition; zero where no bin can begin.
    """
    score, norm = step_statistics(search_at([solution]))
    return -(score[0] ** 2) / norm[0]


def search_at(solutions: Sequence[Solution]) -> Search:
    """A search that stands at the bins which these bands share."""
    problems = [solution.problem for solution in solutions]
    objective = build_objective(problems)
    changes = align_starts(solutions[0].requested, np.diff(objective.rank, axis=0) > 0)
    return Search(problems, objective, changes & objective.free, np.zeros(changes.shape[1], bool))


def step_statistics(search: Search) -> tuple[np.ndarray, np.ndarray]:
    """Every step's score and norm (see `Table`), each of shape (band, exposure, component)."""
    shape = (len(search.problems), *search.changes.shape)
    score, norm = np.zeros(shape), np.ones(shape)
    for lo, hi, window, table in edit_tables(search):
        for out, values in ((score, table.score), (norm, table.norm)):
            by_slot = values.reshape(len(values), len(window.components), window.width)
            out[:, lo:hi, window.components] = by_slot[:, :, : hi - lo].transpose(0, 2, 1)
    rank = search.objective.rank[: len(search.changes) + 1]
    possible = (rank[1:] > rank[:-1]) & (rank[:-1] > 0)
    added = np.maximum(norm, search.objective.link[:, None])
    return score * possible, np.where(search.changes, norm, added)


def edit_tables(search: Search) -> Iterator[tuple[int, int, Window, Table]]:
    """The first and last-but-one exposure, window and table of each stretch, in time order."""
    objective, changes = search.objective, search.changes
    edges = np.append(np.arange(0, len(changes), _WIDTH), len(changes))
    afters = search.sweep(changes, open_fronts(objective, False), edges, forward=False)
    before = open_fronts(objective, True)
    for lo, hi, after in zip(edges[:-1], edges[1:], afters, strict=True):
        window = open_window(objective, before, after, lo, hi)
        yield lo, hi, window, open_table(window, changes)
        before = advance(objective, changes, before, lo, hi, True)
