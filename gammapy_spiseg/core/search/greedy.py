"""The greedy search of Bouchet et al. (2013), sections 5.2-5.5.

Exposures are taken in one at a time. After each, every component is offered a new last change
point, behind which it gets back the bins that it had when that exposure was reached. The best
offer of all is taken, until none lowers the cost. The limited-memory form offers only recent
positions.

An offer toggles a few steps of one component, so its exact cost follows from a small block of
the swept normal matrix (see `EditTable`). That takes the place of the paper's Woodbury updates.
"""

from __future__ import annotations

import numpy as np

from .._jit.kernels import compiled
from ..linear.bands import band_arrays
from ..linear.block_products import NO_BLOCKS
from ..linear.edits import step_statistics
from ..linear.factor import Factor, apply_inverse, factorise, gram_row, step_products
from ..linear.front import Arrays
from ..time_bins import TimeBins
from .objective import TOLERANCE, Objective, has_room
from .running_search import RunningSearch

__all__ = ["search_greedily"]

_REPORT_EVERY = 16  # exposures; each report costs a sweep


def search_greedily(search: RunningSearch, memory: int | None) -> None:
    """Build ``search.changes`` forward in time, from the last change point that it may move.

    ``memory`` is the least number of exposures to look back, or None for all of them.
    """
    objective = search.objective
    n_exposures, n_components = search.changes.shape
    # previous[p, j]: the last free change point of j before exposure p was taken in; 0 for none.
    marks = (search.changes & objective.free) * np.arange(n_exposures)[:, None]
    previous = np.zeros((n_exposures + 1, n_components), dtype=np.int64)
    previous[1:] = np.maximum.accumulate(marks, axis=0)
    for n in range(max(marks.max(), 1) + 1, n_exposures + 1):
        last = previous[n]
        if n > marks.max() + 1:
            last[:] = previous[n - 1]
        second_last = previous[last, np.arange(n_components)]
        oldest = np.minimum(second_last, 0 if memory is None else max(n - memory, 0))
        for _ in range(n_components):
            change, j, position = _best_offer(search, previous, oldest, n)
            if not change < -TOLERANCE:
                break
            changes = search.changes.copy()
            changes[_toggles(previous[:, j], last[j], position), j] ^= True
            search.changes, last[j] = changes, position
        if n % _REPORT_EVERY == 0 or n == n_exposures:
            search.meter.report(n / n_exposures, search.cost())


def _best_offer(
    search: RunningSearch, previous: np.ndarray, oldest: np.ndarray, n: int
) -> tuple[float, int, int]:
    """The change of cost, component and position of the best offer, on ``n`` exposures."""
    bands, objective, changes = search.bands, search.objective, search.changes[:n]
    score, norm = step_statistics(bands, changes)
    starts = changes.copy()
    starts[0] = True
    bins = TimeBins(starts)
    layout = NO_BLOCKS, starts.shape[1], bins.component, bins.stop
    factors = [
        factorise(band_arrays(bands, i), *layout, link * (bins.first == 0), link * (bins.stop < n))
        for i, link in enumerate(bands.link[:, bins.component])
    ]
    index = bins.index

    def offer(j: int) -> tuple[float, int, int]:
        search.interruption.check()
        positions, toggles, known = _offers(objective, search.changes, previous, j, oldest[j], n)
        if len(positions) == 0:
            return np.inf, j, 0
        change = np.zeros(len(positions))
        for band, factor in enumerate(factors):
            rows = _swept_rows(band_arrays(bands, band), index, factor, j, known)
            steps = (np.ascontiguousarray(a[band, :, j]) for a in (score, norm))
            link, penalty = bands.link[band, j], objective.penalty[j] / len(factors)
            prices = link, penalty, objective.log_det
            change += _offer_costs(*prices, changes[:, j].copy(), toggles, known, rows, *steps)
        return change.min(), j, positions[change.argmin()]

    searched = np.flatnonzero(objective.free[:n].any(axis=0)).tolist()
    return min(search.crew.map(offer, searched), default=(0, 0, 0))


@compiled
def _toggles(previous: np.ndarray, old: int, new: int) -> np.ndarray:
    """Where the histories behind two last change points differ: removals first, ``new`` last."""
    removed, added = [0][:0], [0][:0]
    while old != new:
        if old > new:
            removed.append(old)
            old = previous[old]
        else:
            added.append(new)
            new = previous[new]
    return np.array(removed + added[::-1], dtype=np.int64)


@compiled
def _offers(
    objective: Objective, changes: np.ndarray, previous: np.ndarray, j: int, oldest: int, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offers' positions, their toggles (padded with zeros), and the steps that need a row."""
    held = changes & ~objective.free if objective.min_length[j] > 1 else changes
    history, rank = previous[:, j], objective.rank[:, j]
    positions, lists = [], []
    for p in range(oldest, n):
        if p == history[n] or (p > 0 and not objective.free[p, j]):
            continue
        if p > 0 and rank[p] - rank[history[p]] < objective.min_length[j]:
            continue
        if p == 0 or has_room(objective, held, p, j):
            positions.append(p)
            lists.append(_toggles(history, history[n], p))
    longest = 0
    for steps in lists:
        longest = max(longest, len(steps))
    toggles, needed = np.zeros((len(lists), longest), np.int64), np.zeros(n, np.bool_)
    for i, steps in enumerate(lists):
        for k, p in enumerate(steps):
            toggles[i, k] = p
            needed[p] |= k < len(steps) - 1
    return np.array(positions), toggles, np.flatnonzero(needed)


@compiled
def _swept_rows(
    arrays: Arrays, in_force: np.ndarray, factor: Factor, j: int, steps: np.ndarray
) -> np.ndarray:
    """The swept normal matrix between some of component ``j``'s steps and all the others."""
    pointer, component, n = arrays[0], arrays[1], len(in_force)
    rows = np.empty((len(steps), n))
    if len(steps) == 0:
        return rows
    gram = gram_row(arrays, j, 0, n)
    own = step_products(arrays, gram, in_force, (factor.component == j) * 1.0, 0, n)
    for k, u in enumerate(steps):
        x, chosen = np.zeros(len(factor.pivots)), in_force[u, j] != in_force[u - 1, j]
        if chosen:
            x[in_force[u, j]], x[in_force[u - 1, j]] = -1.0, 1.0
        else:
            for p in range(u, n):
                for i in range(pointer[p], pointer[p + 1]):
                    x[in_force[p, component[i]]] += gram[i]
        apply_inverse(factor, x)
        products = step_products(arrays, gram, in_force, x, 0, n)
        for p in range(1, n):
            if in_force[p, j] != in_force[p - 1, j]:
                rows[k, p] = x[in_force[p, j]] - x[in_force[p - 1, j]]
            else:
                rows[k, p] = (0.0 if chosen else own[max(u, p)]) - products[p]
    return rows


@compiled
def _offer_costs(
    link: float,
    penalty: float,
    log_det: bool,
    is_change: np.ndarray,
    toggles: np.ndarray,
    known: np.ndarray,
    rows: np.ndarray,
    score: np.ndarray,
    norm: np.ndarray,
) -> np.ndarray:
    """One band's share of each offer's change of cost, by eliminating its toggles in turn."""
    costs = np.zeros(len(toggles))
    block, right = np.empty((toggles.shape[1], toggles.shape[1])), np.empty(toggles.shape[1])
    for offer, steps in enumerate(toggles):
        m = np.count_nonzero(steps)
        for a in range(m):
            block[a, a], right[a] = norm[steps[a]], score[steps[a]]
            row = np.searchsorted(known, steps[a])
            for b in range(a + 1, m):
                block[a, b] = rows[row, steps[b]]
        for a in range(m):
            sign = -1.0 if is_change[steps[a]] else 1.0
            pivot = block[a, a] if sign < 0 else max(block[a, a], link)
            costs[offer] += sign * penalty - right[a] ** 2 / pivot
            if log_det:
                costs[offer] += np.log(abs(pivot)) - sign * np.log(link)
            for b in range(a + 1, m):
                right[b] -= block[a, b] / pivot * right[a]
                for c in range(b, m):
                    block[b, c] -= block[a, b] / pivot * block[a, c]
    return costs
