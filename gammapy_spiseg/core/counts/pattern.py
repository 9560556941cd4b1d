"""The background's detector pattern, fitted as extra components of the linear problem.

The background is level x pattern. About a current guess, a change of the pattern is linear too:
one column for each detector but a reference one, which takes the opposite change so that the
pattern keeps a mean of one. Its error then reaches the fluxes like that of any other component.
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

        # Each group's reference is its last live detector; the others' numbers are their columns.
        self._reference = n_detectors - 1 - self._live[:, ::-1].argmax(axis=1)
        self._free = self._live[:, :width] & (np.arange(width) != self._reference[:, None])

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
        reference = self._reference[self.group[rows]]
        entries = np.arange(len(rows))
        values = np.zeros((len(rows), background.shape[1]))
        values[entries, detector] = background[rows, detector]
        values[entries, reference] = -background[rows, reference]
        component = self._columns[self.group[rows], detector]
        shape = (len(background), background.shape[1], self.starts.shape[1])
        return Design.from_entries(rows, component, values, shape)

    def change(self, levels: np.ndarray) -> np.ndarray:
        """The change of the pattern, (N, D), for the fitted levels of its components."""
        change = np.zeros(self.used.shape)
        picked = np.take_along_axis(levels, self._columns[self.group], axis=1)
        change[:, :-1] = np.where(self._free[self.group], picked, 0.0)
        change[np.arange(len(change)), self._reference[self.group]] = -change.sum(axis=1)
        return change


def _lanes(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Share out intervals among the fewest lanes in which none overlap."""
    lanes = np.zeros(len(first), int)
    busy_until: list[int] = []
    for i in np.argsort(first):
        free = [lane for lane, end in enumerate(busy_until) if end < first[i]]
        lanes[i] = free[0] if free else len(busy_until)
        busy_until[lanes[i] : lanes[i] + 1] = [last[i]]
    return lanes
