"""Least squares on given time bins."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..time_bins import TimeBins
from .block_products import NO_BLOCKS, BlockProducts
from .factor import Factor, apply_inverse, factorise, invert, substitute_back
from .problem import Problem

__all__ = ["BlockSolution", "Solution", "solve"]

# All three are fractions of a bin's own information, so none depends on the flux unit.
# A smaller pivot has lost 7 of its 16 digits to cancellation, and the system counts as singular.
_SINGULAR_PIVOT = 1e-7
# The prior that then keeps it solvable: well above rounding, and well below the next.
_RIDGE = 1e-12
# A flux is undetermined if the other fluxes leave it less: they raise its error 10,000 times.
UNDETERMINED = 1e-8


def solve(problem: Problem, starts: ArrayLike) -> Solution:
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

    Attributes
    ----------
    bins : `~gammapy_spiseg.core.time_bins.TimeBins`
        Numbered by component, then by time. Each begins where its component is seen.
    starts, component, first, offsets, index : `~numpy.ndarray`
        Those of ``bins``.
    requested : `~numpy.ndarray`
        The starts as they were given.
    entry_bin : `~numpy.ndarray`
        The bin of each entry of the problem's design.
    information : `~numpy.ndarray`
        Each bin's inverse variance, were all other fluxes known.
    flux : `~numpy.ndarray`
        Each bin's flux. It is arbitrary where not `determined`, though the model is right.
    log_det : float
        The natural logarithm of the normal matrix's determinant.
    """

    _blocks = NO_BLOCKS

    def __init__(self, problem: Problem, starts: np.ndarray) -> None:
        self.problem, self.requested = problem, starts
        self.bins = bins = TimeBins(starts).aligned(problem.seen)
        self.starts, self.index, self.offsets = np.array(bins), bins.index, bins.offsets
        self.component, self.first = bins.component, bins.first
        self.entry_bin = self.index[problem.design.exposure, problem.design.component]
        self.information = self.sum_by_bin(problem.information)

        # The prior on the step at each bin's end.
        self._link = np.zeros(len(self.first))
        self._link[:-1] = problem.precision_at(self.first[1:], self.component[1:])
        self._link[:-1] *= np.diff(self.component) == 0

        # A ridge keeps a singular system solvable; a regular one is solved without it.
        for self._ridge in (0.0, _RIDGE):
            self._factor = self._factorise(self._ridge * self.information)
            if np.all(self._factor.pivots > _SINGULAR_PIVOT * self.information):
                break
        self.log_det = float(np.log(self._factor.pivots).sum())
        self.flux = self._factor.rows[:, starts.shape[1]].copy()
        substitute_back(self._factor, self.flux)

    def _factorise(self, ridge: np.ndarray) -> Factor:
        layout = self.starts.shape[1], self.component, self.bins.stop
        return factorise(self.problem.arrays, self._blocks, *layout, ridge, self._link)

    def sum_by_bin(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the design's entries over each bin."""
        return np.bincount(self.entry_bin, values, len(self.first)).astype(float)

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
        return self.variance * self.information * UNDETERMINED < 1

    @cached_property
    def rank(self) -> int:
        """The number of independent fluxes, less what the priors decide of them."""
        rank = float(len(self.flux))
        if self._ridge:
            rank -= self._ridge * float(self.information @ self.variance)
        if (held := np.flatnonzero(self._link)).size:
            variance, values, _ = invert(self._factor, True)
            with_next = values[held, self.component[held]]
            rank -= self._link[held] @ (variance[held] + variance[held + 1] - 2 * with_next)
        return round(rank)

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


class BlockSolution(Solution):
    """A quicker `Solution` from the problem's ``blocks``, for the search's guesses.

    A bin that is hardly seen could drown in its block's rounding. So all have a ridge that is set
    by ``best``, the information in each component's best exposure, and such a bin gets no flux.
    """

    def __init__(
        self, problem: Problem, starts: np.ndarray, blocks: BlockProducts, best: np.ndarray
    ) -> None:
        self._blocks, self._best = blocks, best
        super().__init__(problem, starts)

    def _factorise(self, ridge: np.ndarray) -> Factor:
        return super()._factorise(ridge + _RIDGE * self._best[self.component])
