"""Exact trials in all bands at once, and their significance for each kind of spectrum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import xlog1py

from ..._cores import Map
from .residuals import Band, Peeled, Residuals, Sums
from .scan import Scanner

__all__ = ["Sky", "Trial", "significances"]


class Trial(NamedTuple):
    """A source at a unit vector that shines in the exposures ``first:stop``, and how it fits."""

    direction: np.ndarray
    first: int
    stop: int
    spectrum: int  # the row of `Sky.spectra` that fits best
    significance: float
    flux: np.ndarray  # (band,)
    error: np.ndarray  # (band,)
    chi2: np.ndarray  # (band,): what it explains
    inflation: float  # the square of its significance in V alone, over that of this one

    @property
    def span(self) -> np.ndarray:
        """``first`` and ``stop``."""
        return np.array([self.first, self.stop])

    @property
    def peeled(self) -> Peeled:
        """This source as a part of the model."""
        return Peeled(self.direction, self.first, self.stop, self.flux, self.chi2)


@dataclass(frozen=True, eq=False)
class Sky:
    """The residuals of all ``bands``, behind some ``peeled`` features.

    Attributes
    ----------
    spectra : ndarray (S, band)
        The fluxes of the kinds of source that are tried: one for each band alone, then any others.
    reach : float
        Degrees off axis out to which a position is searched.
    tick : callable
        Called with the number of exposures, whenever some have been filtered.
    lenient : bool
        See `Residuals`.
    map : callable
        That of a pool of threads, for the scan.
    """

    bands: Sequence[Band]
    spectra: np.ndarray
    reach: float
    tick: Callable[[float], None]
    peeled: Sequence[Peeled] = ()
    lenient: bool = False
    map: Map = map

    @cached_property
    def residuals(self) -> list[Residuals]:
        """Each band's."""
        return [
            Residuals(band, self.peeled, b, self.tick, self.lenient)
            for b, band in enumerate(self.bands)
        ]

    @cached_property
    def scanner(self) -> Scanner:
        """For approximate trials."""
        return Scanner(self.residuals, self.spectra, self.reach, self.map)

    def sums(self, directions: np.ndarray, spans: np.ndarray) -> list[Sums]:
        """In each band, those of sources at ``directions`` (m, 3) during ``spans`` (m, 2)."""
        return [each.sums(each.band.boxes(directions, spans), spans) for each in self.residuals]

    def normal_equations(
        self, directions: np.ndarray, spans: np.ndarray, spectrum: int, sloped: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores, (m,), and the Gram matrix, (m, m), of such sources with one spectrum."""
        score, gram = np.zeros(len(spans)), np.zeros((len(spans), len(spans)))
        for each, flux in zip(self.residuals, self.spectra[spectrum], strict=True):
            if flux:
                sums = each.sums(each.band.boxes(directions, spans, sloped), spans)
                score, gram = score + flux * sums.score, gram + flux**2 * sums.gram
        return score, gram

    def trials(self, directions: np.ndarray, spans: np.ndarray) -> list[Trial]:
        """Each such source, with the spectrum that makes it most significant."""
        sums = self.sums(directions, spans)
        total, plain = significances(sums, self.spectra)
        flux = np.array([np.where(np.isfinite(own.stat), own.flux, np.nan) for own in sums])
        error = np.array([np.hypot(own.stat, own.sys) for own in sums])
        return [
            Trial(
                directions[i],
                int(spans[i, 0]),
                int(spans[i, 1]),
                k,
                float(total[k, i]),
                np.nan_to_num(flux[:, i]),
                error[:, i],
                np.array([own.flux[i] * own.score[i] for own in sums]),
                float(max(plain[k, i] ** 2 / max(total[k, i] ** 2, 1e-300), 1.0)),
            )
            for i, k in enumerate(total.argmax(axis=0).tolist())
        ]


def significances(sums: Sequence[Sums], spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of m trials with each spectrum, (S, m): with all errors, and with those of V alone.

    The bands' systematic errors add linearly, as one wrong shadow causes them all.
    """
    flux, stat, sys, skew = (
        np.array([getattr(own, name) for own in sums]) for name in ("flux", "stat", "sys", "skew")
    )
    weight = spectra[:, :, None] / (stat**2 + sys**2)
    stat = np.where(np.isfinite(stat), stat, 0.0)
    error = np.sqrt(np.sum((weight * stat) ** 2, axis=1) + np.sum(weight * sys, axis=1) ** 2)
    error[error == 0] = np.inf
    z = np.sum(weight * flux, axis=1) / error
    skewness = np.sum((weight * stat / error[:, None]) ** 3 * skew, axis=1)
    information = spectra**2 @ np.array([np.diag(own.gram) for own in sums])
    plain = spectra @ np.array([own.score for own in sums])
    return _gaussian(z, skewness), plain / np.sqrt(np.where(information > 0, information, np.inf))


def _gaussian(z: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """The Gaussian significance of an excess of ``z`` sigma in 1 / skew**2 Poisson counts."""
    x = np.maximum(z * skew, 1e-6)
    return z * np.sqrt(2 * (xlog1py(1 + x, x) - x)) / x
