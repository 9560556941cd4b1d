"""Least squares on given time bins, in one sweep through time.

Two bins are coupled only where they overlap. Eliminated in the order in which they end, they
leave no fill in the Cholesky factor, so time and memory are linear in the exposures.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .front import Arrays, add_exposures, empty_front, end_bin
from .kernels import add_scaled, compiled, dot
from .problem import Problem, align_starts

__all__ = ["Solution", "solve"]

# All three are fractions of a bin's own information, so none depends on the flux unit.
_SINGULAR_PIVOT = 1e-7
_RIDGE = 1e-12
_UNDETERMINED = 1e-8


def solve(problem: Problem, starts: Any) -> Solution:
    """Fit one flux to each bin.

    Parameters
    ----------
    problem : `Problem`
        The data.
    starts : `~numpy.ndarray`
        Bool, shape (exposure, component): True where a bin begins.
    """
    return Solution(problem, np.array(starts, dtype=bool))


class Solution:
    """The fluxes of given bins and their covariance; made by `solve`.

    Bins are numbered by component, then by time.

    Attributes
    ----------
    starts : `~numpy.ndarray`
        Bool, shape (exposure, component). Each bin begins where its component is seen.
    requested : `~numpy.ndarray`
        The starts as they were given.
    component, first : `~numpy.ndarray`
        Each bin's component and first exposure.
    offsets : `~numpy.ndarray`
        The bins of component ``j`` are ``offsets[j]:offsets[j + 1]``; none if it is never seen.
    index : `~numpy.ndarray`
        The bin in force, shape (exposure, component); -1 for a component never seen.
    information : `~numpy.ndarray`
        Each bin's inverse variance, were all other fluxes known.
    flux : `~numpy.ndarray`
        Each bin's flux. It is arbitrary where not `determined`, though the model is right.
    log_det : float
        The natural logarithm of the normal matrix's determinant.
    """

    def __init__(self, problem: Problem, starts: np.ndarray) -> None:
        self.problem, self.requested = problem, starts
        self.starts = starts = align_starts(starts, problem.seen)
        self.component, self.first = (np.ascontiguousarray(a) for a in np.nonzero(starts.T))
        n_bins, n_components = len(self.first), starts.shape[1]
        self.offsets = np.searchsorted(self.component, np.arange(n_components + 1))
        self.index = _bin_index(starts, self.offsets)
        design = problem.design
        entry_bin = self.index[design.exposure, design.component]
        self.information = np.bincount(entry_bin, problem.information, n_bins).astype(float)

        same = np.append(self.component[1:] == self.component[:-1], False)[:n_bins]
        end = np.where(same, np.roll(self.first, -1), len(starts))
        self._order = np.argsort(end, kind="stable")
        # A ridge keeps a singular system solvable; a regular one is solved without it.
        for self._ridge in (0.0, _RIDGE):
            self._rows, self._pivots = _factorise(
                problem.arrays,
                n_components,
                self._order,
                self.component,
                end,
                self._ridge * self.information,
            )
            if np.all(self._pivots > _SINGULAR_PIVOT * self.information):
                break
        self.log_det = float(np.log(self._pivots).sum())
        self.flux = self._rows[:, n_components].copy()
        _substitute_back(*self._factor, self.flux)

    @property
    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._rows, self._order, self.component

    @property
    def levels(self) -> np.ndarray:
        """The flux in force, shape (exposure, component)."""
        return np.append(self.flux, 0.0)[self.index]

    @cached_property
    def residuals(self) -> np.ndarray:
        """Counts less the model, over the errors: shape (exposure, detector)."""
        return self.problem.data - self.problem.design.predict(self.levels)

    @property
    def chi2(self) -> float:
        """The sum of the squared residuals."""
        return float(np.sum(self.residuals**2))

    @cached_property
    def variance(self) -> np.ndarray:
        """Each bin's variance, with every other flux free."""
        return _invert(*self._factor, self._pivots, False)[0]

    @property
    def determined(self) -> np.ndarray:
        """False for the bins whose flux can be traded for others' at no change of the model."""
        return self.variance * self.information * _UNDETERMINED < 1

    @property
    def rank(self) -> int:
        """The number of independent fluxes."""
        if not self._ridge:
            return len(self.flux)
        return round(len(self.flux) - self._ridge * float(self.information @ self.variance))

    @cached_property
    def covariance(self) -> sparse.csr_array:
        """The covariance of every two bins that overlap in time: sparse, shape (bin, bin).

        Other pairs are correlated too, but mostly not stored: see `covariance_times`.
        """
        variance, values, partner = _invert(*self._factor, self._pivots, True)
        row, slot = np.nonzero(partner >= 0)
        shape = (len(variance), len(variance))
        half = sparse.csr_array((values[row, slot], (row, partner[row, slot])), shape=shape)
        return sparse.csr_array(half + half.T + sparse.diags_array(variance, shape=shape))

    def covariance_times(self, vectors: np.ndarray) -> np.ndarray:
        """The full covariance matrix times ``vectors``, of shape (bin,) or (bin, n)."""
        vectors = np.asarray(vectors, dtype=float)
        if len(vectors) != len(self.flux):
            raise ValueError(f"{len(vectors)} weights were given for {len(self.flux)} bins")
        result = np.array(np.atleast_2d(vectors.T), order="C")
        for vector in result:
            _substitute_forward(*self._factor, self._pivots, vector)
            _substitute_back(*self._factor, vector)
        return result.T.reshape(vectors.shape)


@compiled
def _bin_index(starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    index = np.empty(starts.shape, np.int32)
    count = np.zeros(starts.shape[1], np.int64)
    for p in range(starts.shape[0]):
        for j in range(starts.shape[1]):
            count[j] += starts[p, j]
            index[p, j] = offsets[j] + max(count[j] - 1, 0) if offsets[j + 1] > offsets[j] else -1
    return index


@compiled
def _factorise(
    arrays: Arrays,
    n_components: int,
    order: np.ndarray,
    component: np.ndarray,
    end: np.ndarray,
    ridge: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's pivot, and its row of the factor against the bins open when it ends."""
    front = empty_front(n_components)
    rows, pivots = np.empty((len(order), len(front))), np.empty(len(order))
    done = 0
    for b in order:
        add_exposures(front, arrays, n_components, done, end[b])
        done, j = end[b], component[b]
        pivots[b] = max(front[j, j], 0.0) + ridge[b]
        end_bin(front, j, pivots[b], 0.0, rows[b])
        rows[b, j] = 0.0
    return rows, pivots


@compiled
def _substitute_forward(
    rows: np.ndarray, order: np.ndarray, component: np.ndarray, pivots: np.ndarray, x: np.ndarray
) -> None:
    pending = np.zeros(rows.shape[1])
    for b in order:
        value = x[b] + pending[component[b]]
        pending[component[b]] = 0.0
        x[b] = value / pivots[b]
        if value != 0.0:
            add_scaled(pending, -value, rows[b])


@compiled
def _substitute_back(
    rows: np.ndarray, order: np.ndarray, component: np.ndarray, x: np.ndarray
) -> None:
    level = np.zeros(rows.shape[1])
    for b in order[::-1]:
        x[b] -= dot(rows[b], level)
        level[component[b]] = x[b]


@compiled
def _invert(
    rows: np.ndarray, order: np.ndarray, component: np.ndarray, pivots: np.ndarray, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Takahashi's recursion: the variances and, if kept, covariances with their partner bins."""
    n_bins, size = rows.shape
    variance = np.empty(n_bins)
    values = np.empty((n_bins if keep else 1, size))
    partner = np.empty((n_bins if keep else 1, size), np.int32)
    covariance, open_bin = np.zeros((size, size)), np.full(size, -1, np.int32)
    for b in order[::-1]:
        j, out = component[b], b if keep else 0
        open_bin[j] = -1
        for i in range(size):
            values[out, i] = -dot(covariance[i], rows[b])
            partner[out, i] = open_bin[i]
        variance[b] = 1.0 / pivots[b] - dot(rows[b], values[out])
        for i in range(size):
            covariance[i, j] = covariance[j, i] = values[out, i]
        covariance[j, j], open_bin[j] = variance[b], b
    return variance, values, partner
