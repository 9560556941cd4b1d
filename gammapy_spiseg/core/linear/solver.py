"""Least squares on given time bins."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .factor import apply_inverse, factorise, invert, number_bins, substitute_back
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
        bins = number_bins(starts)
        self.component, self.first, self.offsets, self.index = bins[:4]
        design = problem.design
        entry_bin = self.index[design.exposure, design.component]
        self.information = np.bincount(entry_bin, problem.information, len(self.first)) + 0.0

        # A ridge keeps a singular system solvable; a regular one is solved without it.
        for self._ridge in (0.0, _RIDGE):
            ridge = self._ridge * self.information
            self._factor = factorise(problem.arrays, bins, ridge, np.zeros_like(ridge))
            if np.all(self._factor.pivots > _SINGULAR_PIVOT * self.information):
                break
        self.log_det = float(np.log(self._factor.pivots).sum())
        self.flux = self._factor.rows[:, starts.shape[1]].copy()
        substitute_back(self._factor, self.flux)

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
        return invert(self._factor, False)[0]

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
        variance, values, partner = invert(self._factor, True)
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
            apply_inverse(self._factor, vector)
        return result.T.reshape(vectors.shape)
