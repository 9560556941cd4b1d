"""What fluxes that vary at random leave of some counts: a Kalman filter and its smoother.

With V the counts' covariance, in units of their errors, the residuals from the best curves are
V**-1 y, and the chi2 that includes the curves' own improbability is y' V**-1 y. The disturbance
smoother gives the product with V**-1 (Durbin & Koopman 2012, section 4.5).
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import linalg

from ...core.linear.problem import Problem
from ...core.posterior.prior import FLAT, LEVEL, WHITE
from ...core.posterior.tracks import flux_units
from .variability import Noise

__all__ = ["Smoother"]


class Smoother:
    """The filter's gains for one problem. The state is every level, then each red noise.

    Parameters
    ----------
    problem : `~gammapy_spiseg.core.linear.problem.Problem`
        Of N exposures, D detectors and n components.
    flat : ndarray of bool (N, n)
        Where a level may jump by any amount.
    noise : `Noise`
        Of the first components; the others change only where they are ``flat``.
    """

    def __init__(self, problem: Problem, flat: np.ndarray, noise: Noise) -> None:
        design, unit = problem.design, flux_units(problem)
        n_exposures, n_detectors, n = design.shape
        k = noise.decay.shape[1]
        variance = np.minimum(noise.variance / unit[:k] ** 2, FLAT)
        gained = np.hstack([FLAT * flat, variance[:, 1]])
        gained[:, :k] += variance[:, LEVEL]
        self._decay = np.hstack([np.ones((n_exposures, n)), noise.decay])
        self._steps = []
        covariance, diagonal = np.zeros((n + k, n + k)), np.arange(n + k)
        for p, (lo, hi) in enumerate(pairwise(design.pointer)):
            covariance[n:] *= noise.decay[p, :, None]
            covariance[:, n:] *= noise.decay[p]
            covariance[diagonal, diagonal] += gained[p]
            seen = design.component[lo:hi]
            block, noisy = design.values[lo:hi].T * unit[seen], seen < k
            state, loads = np.append(seen, n + seen[noisy]), np.hstack([block, block[:, noisy]])
            spread = loads @ covariance[state]
            total = spread[:, state] @ loads.T + np.eye(n_detectors)
            total += (block[:, noisy] * variance[p, WHITE, seen[noisy]]) @ block[:, noisy].T
            whitener = linalg.lapack.dtrtri(np.linalg.cholesky(total), lower=True)[0]
            gain = whitener @ spread
            covariance -= gain.T @ gain
            self._steps.append((state, whitener @ loads, whitener, gain))

    def residuals(self, data: np.ndarray) -> np.ndarray:
        """V**-1 times ``data``, (N, D), which are counts over their errors."""
        mean, result = np.zeros(self._decay.shape[1]), np.empty(data.shape)
        for p, (state, loads, whitener, gain) in enumerate(self._steps):
            mean *= self._decay[p]
            result[p] = whitener @ data[p] - loads @ mean[state]
            mean += result[p] @ gain
        later = np.zeros(len(mean))
        for p, (state, loads, whitener, gain) in reversed(list(enumerate(self._steps))):
            surprise = result[p] - gain @ later
            result[p] = surprise @ whitener
            later[state] += surprise @ loads
            later *= self._decay[p]
        return result
