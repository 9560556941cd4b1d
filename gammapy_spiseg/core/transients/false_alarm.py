"""The chance that noise alone gives a significance anywhere, at any time.

It is the expected number of a Gaussian field's maxima above z: the normal tail, times a factor for
each coordinate that is searched. A smooth sky gives area x roughness x z**2 / 2 pi (the Euler
characteristic; Adler 1981). Each free edge of an interval of L exposures gives
q = z**2 nu(z / sqrt L) / 2 L, where nu allows for whole exposures (Siegmund & Venkatraman 1995).
Both are quoted from memory; benchmarks/transients.py holds the result to simulations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from .scan import PIXEL_AREA

__all__ = ["FalseAlarm"]

# Per square degree. Shadows d degrees apart correlate by 1 - roughness d**2 / 2: the mask's cells
# of 2 degrees, blurred by detectors as wide, give 0.9.
_ROUGHNESS = 0.9


@dataclass(frozen=True, eq=False)
class FalseAlarm:
    """For a search of ``n_spectra`` kinds of source; ``n_exposures``, (P,), see each pixel."""

    n_exposures: np.ndarray
    n_spectra: int

    def __call__(self, significance: float) -> float:
        """The chance of this significance or more."""
        return float(-np.expm1(-np.exp(self._log_number(significance))))

    def threshold(self, chance: float) -> float:
        """The significance that has this chance."""
        wanted = np.log(-np.log1p(-chance))
        if self._log_number(2.0) <= wanted:
            return 2.0
        return float(brentq(lambda z: self._log_number(z) - wanted, 2.0, 40.0, xtol=1e-4))

    def _log_number(self, significance: float) -> float:
        # The formula holds for high peaks; the low ones are many anyway.
        z, n = max(significance, 2.0), self.n_exposures
        length = np.arange(1, n.max(initial=1))
        edge = z**2 / (2 * length) * _overshoot(z / np.sqrt(length))
        both, weighted, one = (
            np.append(0.0, np.cumsum(terms))[n - 1] for terms in (edge**2, length * edge**2, edge)
        )
        # Of each length, n - L - 1 intervals have two free edges and two have one; one has none.
        intervals = np.sum((n - 1) * both - weighted + 2 * one + 1)
        sky = PIXEL_AREA * _ROUGHNESS * z**2 / (2 * np.pi)
        return float(np.log(max(self.n_spectra * sky * intervals, 1.0)) + log_ndtr(-z))


def _overshoot(x: np.ndarray) -> np.ndarray:
    """Siegmund's nu: how much of a continuous walk's maximum its steps of size ``x`` keep."""
    half = x / 2
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    return (ndtr(half) - 0.5) / half / (half * ndtr(half) + density)
