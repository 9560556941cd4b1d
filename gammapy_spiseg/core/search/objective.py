"""What a search minimises, in the form that compiled code takes, and its value by sweeps.

A model is each component's first flux plus a step at each of its change points. Every one of
these has a Gaussian prior of inverse variance ``link``. The flat-prior cost is -2 ln of the
evidence under it. For the chi2 cost the prior is too wide to matter, and only keeps the
arithmetic safe where sources cannot be told apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._jit.kernels import compiled, compiled_inner, dot
from ..linear.front import Arrays, add_exposures, empty_front, end_bin
from ..linear.problem import Problem

__all__ = ["Fronts", "Objective", "advance", "build_objective", "open_fronts", "total_cost"]

# A smaller fall in cost may be rounding.
TOLERANCE = 1e-4
# The chi2 cost's prior, as a fraction of the information in a component's best exposure.
_WEAKEST_LINK = 1e-9


class Objective(NamedTuple):
    """The data of all bands, the price of bins, and where they may begin."""

    pointer: np.ndarray  # (exposure + 1,) into the entries, which the bands share
    component: np.ndarray  # (entry,)
    values: np.ndarray  # (band, entry, detector), over the errors
    data: np.ndarray  # (band, exposure, detector), over the errors
    best: np.ndarray  # (band, component): the information in the component's best exposure
    link: np.ndarray  # (band, component)
    log_det: bool  # whether the determinant counts
    penalty: np.ndarray  # (component,)
    free: np.ndarray  # (exposure, component): a search may add or remove a change point here
    rank: np.ndarray  # (exposure + 1, component): how many earlier exposures saw the component
    min_length: np.ndarray  # (component,), in exposures that saw it


class Fronts(NamedTuple):
    """The front of each band at one moment, and the cost of what they have left behind."""

    matrix: np.ndarray  # (band, size, size)
    spent: np.ndarray  # (1,): penalties and log det


def build_objective(
    problems: Sequence[Problem], cost: str = "chi2", width: np.ndarray | None = None
) -> Objective:
    """The objective of bands that share their bins, with no penalty and no constraint yet."""
    designs = [problem.design for problem in problems]
    seen = np.logical_or.reduce([design.seen for design in designs])
    if len(problems) == 1:
        pointer, component = designs[0].pointer, designs[0].component
        values = designs[0].values[None]
    else:
        pointer = np.concatenate([[0], np.cumsum(seen.sum(axis=1))])
        component = np.ascontiguousarray(np.nonzero(seen)[1])
        values = np.zeros((len(designs), len(component), designs[0].shape[1]))
        for band, design in enumerate(designs):
            values[band, design.seen[seen]] = design.values
    rank = np.zeros((len(seen) + 1, seen.shape[1]), dtype=np.int32)
    np.cumsum(seen, axis=0, out=rank[1:])
    best, link = zip(*(_prior(problem, cost, width) for problem in problems), strict=True)
    return Objective(
        pointer,
        component,
        values,
        np.stack([problem.data for problem in problems]),
        np.stack(best),
        np.stack(link),
        cost == "flat",
        np.zeros(seen.shape[1]),
        seen & (rank[:-1] > 0),
        rank,
        np.ones(seen.shape[1], dtype=np.int64),
    )


def _prior(problem: Problem, cost: str, width: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """One band's ``best`` and ``link``."""
    information = np.zeros(problem.seen.shape)
    information[problem.seen] = problem.information
    best = np.where(information.any(axis=0), information.max(axis=0), 1.0)
    if cost == "chi2":
        return best, _WEAKEST_LINK * best
    # A Gaussian of variance width**2 / (2 pi) has the flat prior's density. By default the
    # width is the flux that would give all the counts of the component's best exposure.
    if width is not None:
        return best, np.maximum(2 * np.pi / width**2, 1e-3 * _WEAKEST_LINK * best)
    counts = np.sum(problem.data[information.argmax(axis=0)] ** 2, axis=1)
    share = 2 * np.pi / np.maximum(counts, problem.data.shape[1])
    return best, best * np.maximum(share, _WEAKEST_LINK)


@compiled
def band_arrays(objective: Objective, band: int) -> Arrays:
    """One band's data."""
    return objective.pointer, objective.component, objective.values[band], objective.data[band]


@compiled
def open_fronts(objective: Objective, with_prior: bool) -> Fronts:
    """The fronts at the start of time, which hold the first fluxes' prior, or at its end."""
    n_bands, n_components = objective.link.shape
    size = len(empty_front(n_components))
    fronts = Fronts(np.zeros((n_bands, size, size)), np.zeros(1))
    if with_prior:
        for j in range(n_components):
            fronts.spent[0] += objective.penalty[j] * (objective.rank[-1, j] > 0)
            for band in range(n_bands):
                fronts.matrix[band, j, j] = objective.link[band, j]
    return fronts


@compiled
def advance(
    objective: Objective, changes: np.ndarray, fronts: Fronts, lo: int, hi: int, forward: bool
) -> Fronts:
    """New fronts, moved over exposures ``lo:hi`` and the change points on them.

    Fronts at ``p``, from either side, describe the fluxes in force at exposure ``p - 1``.
    """
    moved = Fronts(fronts.matrix.copy(), fronts.spent.copy())
    n_bands, n_components = objective.link.shape
    row = np.empty(moved.matrix.shape[1])
    for band in range(n_bands):
        front, arrays = moved.matrix[band], band_arrays(objective, band)
        done = lo if forward else hi
        for step in range(hi - lo):
            p = lo + step if forward else hi - 1 - step
            for j in range(n_components):
                if not changes[p, j]:
                    continue
                add_exposures(front, arrays, n_components, min(done, p), max(done, p))
                done, link = p, objective.link[band, j]
                pivot = max(front[j, j], 0.0) + link
                end_bin(front, j, pivot, link, row)
                moved.spent[0] += objective.penalty[j] / n_bands
                moved.spent[0] += objective.log_det * np.log(pivot / link)
        add_exposures(front, arrays, n_components, done if forward else lo, hi if forward else done)
    return moved


@compiled
def total_cost(objective: Objective, before: Fronts, after: Fronts) -> float:
    """The cost of a whole segmentation, from its two fronts at any one moment."""
    cost = before.spent[0] + after.spent[0]
    n_bands, n = objective.link.shape
    for band in range(n_bands):
        lower = before.matrix[band] + after.matrix[band]
        cholesky(lower, objective.link[band], n + 1)
        cost += lower[n, n]
        for j in range(n):
            cost += objective.log_det * np.log(lower[j, j] ** 2 / objective.link[band, j])
    return cost


@compiled_inner
def cholesky(front: np.ndarray, link: np.ndarray, n_rows: int) -> None:
    """Eliminate one flux for each ``link`` from the lower triangle of ``front[:n_rows]``.

    Their columns become the Cholesky factor, and the data's corner becomes the least chi2.
    """
    n = len(link)
    for i in range(n_rows):
        for k in range(min(i, n)):
            front[i, k] = (front[i, k] - dot(front[i, :k], front[k, :k])) / front[k, k]
        for k in range(min(i, n), i + 1):
            front[i, k] -= dot(front[i, : min(i, n)], front[k, : min(i, n)])
        if i < n:
            # The prior is in every pivot, so only rounding can take one far below it.
            front[i, i] = np.sqrt(max(front[i, i], 1e-4 * link[i]))


@compiled
def has_room(objective: Objective, changes: np.ndarray, p: int, j: int) -> bool:
    """Whether a change point keeps the least length from all the others."""
    rank, length = objective.rank, objective.min_length[j]
    if rank[p, j] < length or rank[-1, j] - rank[p, j] < length:
        return False
    for q in range(p - 1, -1, -1):
        if rank[p, j] - rank[q, j] >= length:
            break
        if changes[q, j]:
            return False
    for q in range(p + 1, len(changes)):
        if rank[q, j] - rank[p, j] >= length:
            break
        if changes[q, j]:
            return False
    return True
