"""Response errors that belong to places on the coded mask: the aperture's errors.

A wrong support, rim or length is the same for every line of sight through one place of the mask,
whatever the source, the detector and the pointing. There are only about 150 such places, so these
errors do not average down, and they are what passes a bright source's flux to its neighbours.

They are a Gaussian field on the mask's plane, linear between nodes one cell apart. With Z the
counts of each node's error, less what the fit absorbs of them, the residuals r give the nodes' log
likelihood x' Z' r - x' Z' Z x / 2. That measures the field's rms, and then the field. The fluxes
are not corrected for it, since it would also take up a source that is missing: its effect on them,
as a root mean square over its posterior, is part of their errors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..linear.solver import Solution
from .error_draws import draw_scores
from .model import Sightlines
from .response_errors import MAX_SHAPE, median_error
from .whitening import Whitening

__all__ = ["ApertureErrors", "aperture_columns"]

# Cells from the centre to the last node. The mask's opening has a radius of 6.5, and its frame 8.
_RADIUS = 8
_SIDE = 2 * _RADIUS + 1
_NODES = np.flatnonzero(np.hypot(*np.indices((_SIDE, _SIDE)) - _RADIUS) <= _RADIUS)
# Interpolation between independent nodes leaves the field 2/3 of their rms.
_NODE_RMS = 1.5
#: The field's rms in the real Crab, as a fraction of its rms counts in a detector.
USUAL_APERTURE = 0.013
_SIZES = np.geomspace(1e-3, MAX_SHAPE, 200)
_CHUNK = 500  # exposures whose columns are held at once: 22 MB


@dataclass(frozen=True, eq=False)
class ApertureErrors:
    """What a fit says about the field, along the M axes on which its likelihood is independent.

    Attributes
    ----------
    axes : `~numpy.ndarray`
        Their values at the nodes, (M, M).
    score, information : `~numpy.ndarray`
        Of the residuals, (M,).
    scores : `~numpy.ndarray`
        What each axis adds to the normal equations' right side, (B, M).
    """

    axes: np.ndarray
    score: np.ndarray
    information: np.ndarray
    scores: np.ndarray

    @classmethod
    def of_fit(
        cls, solution: Solution, columns: Iterator[tuple[slice, np.ndarray]]
    ) -> ApertureErrors:
        """From a solution, and the `aperture_columns` of its sources."""
        n = len(_NODES)
        gram, score, scores = np.zeros((n, n)), np.zeros(n), np.zeros((len(solution.flux), n))
        for rows, white in columns:
            flat = white.reshape(-1, n)
            gram += flat.T @ flat
            score += solution.residuals[rows].ravel() @ flat
            scores += draw_scores(solution, white, rows.start)
        information, axes = np.linalg.eigh(gram - scores.T @ solution.covariance_times(scores))
        return cls(axes, score @ axes, np.maximum(information, 0.0), scores @ axes)

    def rms(self) -> float:
        """The median of the posterior of the field's rms."""
        variance = _SIZES[:, None] ** 2
        spread = 1 + variance * self.information
        logs = np.sum(variance * self.score**2 / spread - np.log(spread), axis=1) / 2
        return median_error(_SIZES, logs, USUAL_APERTURE)

    def draws(self, rms: float) -> np.ndarray:
        """Values on the axes, (M, M + 1), whose sum of products is their posterior mean square."""
        variance = rms**2 / (1 + rms**2 * self.information)
        return np.column_stack([variance * self.score, np.diag(np.sqrt(variance))])


def aperture_columns(
    sightlines: Sightlines, counts: np.ndarray, whitening: Whitening
) -> Iterator[tuple[slice, np.ndarray]]:
    """For runs of exposures, the whitened counts of a unit error at each node, (n, D, M).

    ``counts``, (N, K), are what a unit error gives each source in a detector.
    """
    n_detectors = len(sightlines.detectors)
    for first in range(0, len(counts), _CHUNK):
        rows = slice(first, min(first + _CHUNK, len(counts)))
        row, source = np.nonzero(counts[rows])
        place = sightlines.sources[first + row, source, None] + sightlines.detectors
        entry, detector = np.nonzero(np.abs(place) < _RADIUS)
        place = place[entry, detector]
        (y, u), (z, v) = (np.divmod(part + _RADIUS, 1) for part in (place.real, place.imag))
        datum = row[entry] * n_detectors + detector
        corner = (datum * _SIDE + y.astype(int)) * _SIDE + z.astype(int)
        size = _NODE_RMS * counts[first + row, source][entry]
        grid = np.bincount(
            np.concatenate([corner, corner + 1, corner + _SIDE, corner + _SIDE + 1]),
            np.ravel(size * np.array([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])),
            (rows.stop - first) * n_detectors * _SIDE**2,
        )
        yield rows, whitening.matrices(rows) @ grid.reshape(-1, n_detectors, _SIDE**2)[..., _NODES]
