"""The background's detector pattern, fitted as extra components of the linear problem.

The background is level x pattern. About a current guess, a change of the pattern is linear too:
its columns are an orthonormal basis of the changes that keep its mean at one. Its error then
reaches the fluxes like that of any other component. A drift is a step of all these components, with
a Gaussian prior.
"""

from __future__ import annotations

import numpy as np

from ..linear.design import Design
from .model import CountsModel

__all__ = ["PatternLayout"]


class PatternLayout:
    """Which components hold which group's pattern.

    Groups that follow each other in time reuse the same columns, as successive bins.

    Attributes
    ----------
    group : `~numpy.ndarray`
        Each exposure's group, counted from zero, (N,).
    used : `~numpy.ndarray`
        The data that are fitted, (N, D): those of the mask, less any exposure that is alone in
        its group, because its pattern absorbs all it measured.
    breaks : `~numpy.ndarray`
        Where the group changes, and so the background's level must, (N,).
    starts : `~numpy.ndarray`
        The bins of the pattern's components, (N, number of components).
    drifts, precision : `~numpy.ndarray`
        The exposures at which a group's pattern drifts, and the inverse variance of each drift.
    """

    def __init__(self, model: CountsModel) -> None:
        n_exposures, n_detectors = model.counts.shape
        self.fitted = model.groups is not None
        labels = np.zeros(n_exposures, int) if model.groups is None else model.groups
        _, first, self.group = np.unique(labels, return_index=True, return_inverse=True)
        self.n_groups = len(first)

        sizes = self.total(model.mask.sum(axis=1) > 0)
        alone = (sizes[self.group] == 1) & self.fitted
        self.used = model.mask & ~alone[:, None]
        self._live = self.total(self.used * model.background) > 0

        rows = np.flatnonzero(self.used.any(axis=1))
        self.breaks = np.zeros(n_exposures, bool)
        self.breaks[rows[1:]] = np.diff(self.group[rows]) != 0

        width = (n_detectors - 1) * self.fitted
        last = np.zeros(self.n_groups, int)
        np.maximum.at(last, self.group, np.arange(n_exposures))
        self._columns = width * _lanes(first, last)[:, None] + np.arange(width)
        self.starts = np.zeros((n_exposures, self._columns.max(initial=-1) + 1), bool)
        self.starts[first[:, None], self._columns] = True
        self._first = first[self.group]

        self.drifts, self.precision = np.zeros(0, int), np.zeros(0)
        if self.fitted and model.drift is not None:
            self._place_drifts(model.drift, rows)

        # Each group's reference is its last live detector; the others' numbers name the columns.
        reference = n_detectors - 1 - self._live[:, ::-1].argmax(axis=1)
        self._free = self._live[:, :width] & (np.arange(width) != reference[:, None])
        # A column is one in its detector, less this. That is the reflection which takes the
        # reference to the flat pattern, so the columns are orthonormal and sum to zero.
        root = np.sqrt(np.maximum(self._live.sum(axis=1, keepdims=True), 1))
        is_reference = np.arange(n_detectors) == reference[:, None]
        self._balance = self._live * (1 + root * is_reference) / (root**2 + root)

    def _place_drifts(self, drift: np.ndarray, rows: np.ndarray) -> None:
        """Move each drift to the next of the ``rows`` in its group, if it has one on both sides."""
        variance = np.zeros(len(drift))
        for row in np.flatnonzero(drift):
            own = rows[self.group[rows] == self.group[row]]
            if 0 < (i := np.searchsorted(own, row)) < len(own):
                variance[own[i]] += drift[row]
        self.drifts = np.flatnonzero(variance)
        self.precision = 1 / variance[self.drifts]
        self.starts[self.drifts[:, None], self._columns[self.group[self.drifts]]] = True

    def step_precision(self, padding: int) -> np.ndarray | None:
        """The prior of the components and of ``padding`` more, as a `Problem` takes it."""
        if not self.drifts.size:
            return None
        precision = np.zeros((len(self.starts), self.starts.shape[1] + padding))
        precision[self.drifts] = self.precision[:, None]
        return precision

    def drifted(self, pattern: np.ndarray) -> np.ndarray:
        """How far a ``pattern``, (N, D), has moved since its group began."""
        return pattern - pattern[self._first]

    def steps(self, pattern: np.ndarray) -> np.ndarray:
        """The steps of a ``pattern``, (N, D), at the drifts, in sigma of their prior: (n, D)."""
        before = [np.flatnonzero(self.group[:row] == self.group[row])[-1] for row in self.drifts]
        return (pattern[self.drifts] - pattern[before]) * np.sqrt(self.precision)[:, None]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum values of shape (N, ...) over each group."""
        total = np.zeros((self.n_groups, *values.shape[1:]))
        np.add.at(total, self.group, values)
        return total

    def guess(self, counts: np.ndarray, background: np.ndarray) -> np.ndarray:
        """The pattern if all counts were background, (N, D); ones where it is not fitted."""
        if not self.fitted:
            return np.ones(counts.shape)
        # One count more keeps a detector that has none from losing its background column.
        seen = np.maximum(self.total(self.used * counts), 0) + 1
        exposure = self.total(self.used * background)
        rate = np.divide(seen, exposure, out=np.zeros(seen.shape), where=self._live)
        mean = rate.sum(axis=1, keepdims=True) / np.maximum(self._live.sum(1, keepdims=True), 1)
        return np.divide(rate, mean, out=np.ones(rate.shape), where=self._live)[self.group]

    def design(self, background: np.ndarray) -> Design:
        """Counts per unit change of the pattern, for ``background`` counts per unit pattern."""
        rows, detector = np.nonzero(self._free[self.group])
        values = -self._balance[self.group[rows]]
        values[np.arange(len(rows)), detector] += 1
        values *= background[rows]
        component = self._columns[self.group[rows], detector]
        shape = (len(background), background.shape[1], self.starts.shape[1])
        return Design.from_entries(rows, component, values, shape)

    def change(self, levels: np.ndarray) -> np.ndarray:
        """The change of the pattern, (N, D), for the fitted levels of its components."""
        change = np.zeros(self.used.shape)
        picked = np.take_along_axis(levels, self._columns[self.group], axis=1)
        change[:, :-1] = np.where(self._free[self.group], picked, 0.0)
        return change - change.sum(axis=1, keepdims=True) * self._balance[self.group]


def _lanes(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Share out intervals among the fewest lanes in which none overlap."""
    lanes = np.zeros(len(first), int)
    busy_until: list[int] = []
    for i in np.argsort(first):
        free = [lane for lane, end in enumerate(busy_until) if end < first[i]]
        lanes[i] = free[0] if free else len(busy_until)
        busy_until[lanes[i] : lanes[i] + 1] = [last[i]]
    return lanes
