"""Weights for counts whose errors are partly shared by the detectors of an exposure."""

from __future__ import annotations

import numpy as np

from .._jit.kernels import aligned_zeros, compiled, copy_into, padded
from .._jit.tile import add_tile
from .._jit.vector import LANES

__all__ = ["Whitening"]


class Whitening:
    """Makes errors independent, so that plain least squares are the generalised ones.

    In units of ``sigma`` an exposure's covariance is 1 + U U^T, for the few columns U of the shared
    errors. Its inverse square root only shrinks the directions that U spans: by 1 / sqrt(1 + e),
    for the eigenvalues e of U^T U. It is symmetric, so a residual stays mostly its detector's own.

    Parameters
    ----------
    sigma : `~numpy.ndarray`
        The independent errors, (N, D).
    used : `~numpy.ndarray`
        False for data that are ignored, (N, D).
    shared : `~numpy.ndarray`
        The counts of one sigma of each shared error, (N, R, D).

    Attributes
    ----------
    excess : `~numpy.ndarray`
        The sum of the eigenvalues, (N,): the chi2 that the shared errors add.
    """

    def __init__(self, sigma: np.ndarray, used: np.ndarray, shared: np.ndarray) -> None:
        self.sigma, self._weight = sigma, np.ascontiguousarray(used / sigma)
        columns = shared * self._weight[:, None]
        values, vectors = np.linalg.eigh(columns @ columns.transpose(0, 2, 1))
        # Each of these axes has the length sqrt(e), which keeps the factors finite at e = 0.
        self._axes = np.ascontiguousarray(vectors.transpose(0, 2, 1) @ columns)
        root = np.sqrt(1 + np.maximum(values, 0.0))
        self._shrink, self._grow = -1 / (root * (1 + root)), 1 / (1 + root)
        self.excess = np.sum(root**2 - 1, axis=1)

    def __call__(self, counts: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Whiten ``counts``, (n, D), of the exposures ``rows``, (n,); by default, one of each."""
        rows = np.arange(len(counts)) if rows is None else rows
        return self._times(counts, rows, self._weight, self._shrink)

    def write(
        self, out: np.ndarray, places: np.ndarray, counts: np.ndarray, rows: np.ndarray
    ) -> None:
        """``out[places] = self(counts, rows)``, without a copy between."""
        _stretch(out, places, counts, rows, self._weight, self._axes, self._shrink)

    def _times(
        self, values: np.ndarray, rows: np.ndarray, weight: np.ndarray, factors: np.ndarray
    ) -> np.ndarray:
        values, out = np.ascontiguousarray(values, dtype=float), np.empty(values.shape)
        _stretch(out, np.arange(len(rows)), values, rows, weight, self._axes, factors)
        return out

    def matrices(self, rows: slice) -> np.ndarray:
        """The matrices, (n, D, D), that whiten the counts of these exposures."""
        axes, weight = self._axes[rows], self._weight[rows]
        shrunk = (axes.transpose(0, 2, 1) * self._shrink[rows, None]) @ axes
        return (np.eye(weight.shape[1]) + shrunk) * weight[:, None]

    def undo(self, values: np.ndarray) -> np.ndarray:
        """The counts, (N, D), that whiten to ``values``."""
        rows, ones = np.arange(len(values)), np.ones(values.shape)
        return self._times(values, rows, ones, self._grow) * self.sigma

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The weights of the counts, (N, D), that equal these weights of the whitened ones."""
        rows, ones = np.arange(len(values)), np.ones(values.shape)
        return self._times(values, rows, ones, self._shrink) * self._weight

    def forgiven(self, counts: np.ndarray) -> float:
        """By how much the shared errors lower the chi2 of the residuals ``counts``, (N, D)."""
        along = np.einsum("nrd,nd->nr", self._axes, counts * self._weight)
        return float(np.sum((along * self._shrink / self._grow) ** 2))


@compiled
def _stretch(
    out: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    weight: np.ndarray,
    axes: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Weigh each row, and add its projections on its exposure's axes times their factors."""
    n, size = values.shape[1], padded(values.shape[1])
    # The transposed matrix of one exposure, which many rows in turn share.
    matrix, room = aligned_zeros(n, size), aligned_zeros(3 * LANES, size)
    nothing, products, spare = room[:LANES], room[LANES:], room[2 * LANES :]
    first = 0
    while first < len(rows):
        p, stop = rows[first], first + 1
        if first == 0 or p != rows[first - 1]:
            for d in range(n):
                for k in range(n):
                    matrix[d, k] = weight[p, d] * (k == d)
                for r in range(axes.shape[1]):
                    along = weight[p, d] * axes[p, r, d] * factors[p, r]
                    for k in range(n):
                        matrix[d, k] += along * axes[p, r, k]
        while stop < min(first + LANES, len(rows)) and rows[stop] == p:
            stop += 1
        tile = values[first:]
        if len(tile) < LANES:  # a tile would read beyond the last row
            copy_into(spare[: len(tile), :n], tile)
            tile = spare
        for k in range(0, size, LANES):
            add_tile(products, nothing, tile.T, matrix, 0, n, 0, k, 1.0)
        for i in range(first, stop):
            row, product = out[places[i]], products[i - first]
            for k in range(n):
                row[k] = product[k]
        first = stop
