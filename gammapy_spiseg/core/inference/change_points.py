"""How real and how well placed each change point is, and how surely a source varies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..linear.edits import SingleEdits
from ..linear.exposure_fluxes import flux_series
from ..linear.factor import gram_row, step_products
from ..linear.solver import Solution
from ..search.partition import partition_chi2
from ..search.penalties import false_alarm_probability

__all__ = ["ChangePoint", "describe_change_points", "variability_probability"]


class ChangePoint(NamedTuple):
    """One change point, with all others held where they are and all fluxes free.

    Attributes
    ----------
    component, exposure : int
        Whose bin begins, and where.
    delta_chi2 : float
        The rise of chi2 without it.
    significance : float
        The same in Gaussian sigma. It is local: the search's trials are not counted.
    intervals : tuple
        For each confidence level, the first and last exposure on which the bin may begin.
    """

    component: int
    exposure: int
    delta_chi2: float
    significance: float
    intervals: tuple[tuple[int, int], ...]


def describe_change_points(
    edits: SingleEdits,
    components: Sequence[int] | None = None,
    levels: Sequence[float] = (0.68, 0.95),
) -> list[ChangePoint]:
    """The change points of ``components`` (default all), in bands that share their bins."""
    solutions, changes, can_change, _, score, norm = edits
    n_exposures, n_components = changes.shape
    wanted = range(n_components) if components is None else components
    points = []
    for j in wanted:
        edges = [0, *np.flatnonzero(changes[:, j]).tolist(), n_exposures]
        for lo, p, hi in zip(edges, edges[1:], edges[2:], strict=False):
            gain = sum(
                _moved_gain(solution, score[band, :, j], norm[band, :, j], j, lo, p, hi)
                for band, solution in enumerate(solutions)
            )
            rows = lo + 1 + np.flatnonzero(can_change[lo + 1 : hi, j])
            gain = np.asarray(gain)[rows - lo]
            own = int(np.searchsorted(rows, p))
            spans = (rows[_credible_span(gain, own, level)] for level in levels)
            intervals = tuple((int(first), int(last)) for first, last in spans)
            delta = float(gain[own])
            points.append(ChangePoint(int(j), p, delta, _sigma(delta, len(solutions)), intervals))
    return points


def _moved_gain(
    solution: Solution, score: np.ndarray, norm: np.ndarray, j: int, lo: int, p: int, hi: int
) -> np.ndarray:
    """The fall in chi2 that the change point at ``p`` would bring on each of ``lo:hi``."""
    arrays, seen = solution.problem.arrays, solution.problem.seen[:, j]
    if not (seen[lo:p].any() and seen[p:hi].any()):
        return np.zeros(hi - lo)
    later = solution.index[p + seen[p:hi].argmax(), j]
    step = np.zeros(len(solution.flux))
    step[later - 1 : later + 1] = -1.0, 1.0
    response = solution.covariance_times(step)
    size, variance = step @ solution.flux, step @ response
    # How much of this step each other position would stand in for.
    share = step_products(arrays, gram_row(arrays, j, lo, hi), solution.index, response, lo, hi)
    gain = (score[lo:hi] + share * size / variance) ** 2 / (abs(norm[lo:hi]) + share**2 / variance)
    gain[p - lo] = size**2 / variance
    return gain


def _credible_span(gain: np.ndarray, own: int, level: float) -> list[int]:
    """The ends of the most likely positions that hold ``level`` of the likelihood, and ``own``."""
    order = np.argsort(-gain, kind="stable")
    mass = np.cumsum(np.exp((gain[order] - gain.max()) / 2))
    # A weak step is found only where noise helped it, which also makes it look sharper. The
    # exponent restores the coverage: see benchmarks/false_alarm.py.
    inside = order[: np.searchsorted(mass, (1 - (1 - level) ** 1.15) * mass[-1]) + 1]
    return [min(int(inside.min()), own), max(int(inside.max()), own)]


def _sigma(delta_chi2: float, n_bands: int) -> float:
    tail = special.chdtrc(n_bands, delta_chi2)
    if n_bands == 1 or tail < 1e-300:
        return float(np.sqrt(delta_chi2 - (n_bands - 1) * np.log(max(delta_chi2, 1.0))))
    return float(-special.ndtri(tail / 2))


def variability_probability(edits: SingleEdits, background: Sequence[int] = ()) -> np.ndarray:
    """For each component, one less the chance that noise makes a steady one look as variable.

    The statistic is the highest penalty at which the component would still be split, so the
    trials of a search are counted. NaN for a component seen in fewer than two exposures.
    ``background`` lists the components that are backgrounds.
    """
    solutions, changes, _, n_seen, score, norm = edits
    is_background = np.zeros(changes.shape[1], bool)
    is_background[list(background)] = True
    gain = np.sum(score**2 / abs(norm), axis=0)
    statistic = gain.max(axis=0)
    for j, (_, weight, weighted) in enumerate(flux_series(solutions, is_background)):
        steps = changes[:, j]
        if steps.any():
            merged = sum(
                _critical_penalty(
                    1 / fit.variance[fit.component == j], fit.flux[fit.component == j]
                )
                for fit in solutions
            )
            statistic[j] = max(gain[steps, j].min(), merged)
        else:
            statistic[j] = max(statistic[j], _critical_penalty(weight, weighted / weight))
    chance = false_alarm_probability(n_seen, statistic, len(solutions))
    return np.where(n_seen > 1, 1 - chance, np.nan)


def _critical_penalty(weight: np.ndarray, value: np.ndarray) -> float:
    """The most that a partition of a series gains for each change point (Dinkelbach 1967)."""
    if len(value) < 2:
        return 0.0
    weighted, best = weight * (value - np.average(value, weights=weight)), 0.0
    while len(first := np.flatnonzero(partition_chi2(weight, weighted, best + 1e-6, 1))) > 1:
        gain = np.sum(np.add.reduceat(weighted, first) ** 2 / np.add.reduceat(weight, first))
        if not gain / (len(first) - 1) > best * (1 + 1e-9):
            break
        best = gain / (len(first) - 1)
    return best
