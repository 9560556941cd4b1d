"""The position of a source that a fit has, from all its light curve."""

from __future__ import annotations

import numpy as np

from .flares import position_floor
from .refine import RADIUS_PER_RMS, RESOLUTION
from .residuals import Band, slopes, with_slopes
from .trials import Sky
from .view import moved

__all__ = ["recentre"]


def recentre(sky: Sky, source: int, direction: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Where the counts put a fitted ``source`` that is now at ``direction``.

    Returns that direction, the chi2 that the move gains, and its 68 % radius in degrees. An
    offset leaves the slopes of the source's shadow in the residuals, in proportion to its flux.
    """
    score, curvature = np.zeros(2), np.eye(2) / RESOLUTION**2
    spans = np.tile([0, len(sky.bands[0].times)], (2, 1))
    for residuals in sky.residuals:
        band, solution = residuals.band, residuals.band.fit.solution
        # A bin that is mostly noise would only add noise.
        weighed = solution.flux**3 / (solution.flux**2 + solution.variance)
        flux = np.append(weighed, 0.0)[solution.index[:, source]]

        def columns(rows: np.ndarray, band: Band = band, flux: np.ndarray = flux) -> np.ndarray:
            counts = slopes(band.view.counts(with_slopes(direction[None]), rows))
            return counts[:, 1:] * flux[rows, None, None]

        sums = residuals.sums(columns, spans)
        if np.isfinite(sums.stat).all():
            inflation = np.mean((sums.stat**2 + sums.sys**2) * np.diag(sums.gram))
            score, curvature = score + sums.score / inflation, curvature + sums.gram / inflation
    floor = max(position_floor(band) for band in sky.bands)
    covariance = np.linalg.inv(curvature)
    step = covariance @ score
    covariance += np.eye(2) * (floor / RADIUS_PER_RMS) ** 2 / 2
    radius = RADIUS_PER_RMS * np.sqrt(np.trace(covariance))
    return moved(direction, step), float(step @ np.linalg.solve(covariance, step)), float(radius)
