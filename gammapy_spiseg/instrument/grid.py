"""Directions in the instrument frame on a square grid, as in SPI's official response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Grid:
    """A grid of offsets along Y and Z, in the zenith-equidistant projection about X.

    Attributes
    ----------
    start, step : (float, float)
        The first node and the spacing along Y and Z, in degrees.
    shape : (int, int)
        Nodes along Y and Z. Node ``iy * shape[1] + iz`` is the one at (iy, iz).
    """

    start: tuple[float, float]
    step: tuple[float, float]
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def offsets(self) -> np.ndarray:
        """Degrees along Y and Z of every node: (size, 2)."""
        return np.indices(self.shape).reshape(2, -1).T * self.step + self.start

    def interpolation(
        self, directions: np.ndarray, rows: np.ndarray, shares: np.ndarray, n_rows: int
    ) -> sparse.csr_array:
        """The matrix, (n_rows, size), that interpolates a table on the nodes bilinearly.

        Each of the ``directions`` (n, 3) adds its share to its row; ``rows`` must not
        decrease. A direction off the grid adds nothing.
        """
        last = np.subtract(self.shape, 1)
        pixel = (to_offsets(directions) - self.start) / self.step
        inside = (directions[:, 0] > 0) & np.all((pixel > -1e-9) & (pixel < last + 1e-9), axis=1)
        pixel = np.clip(pixel[inside], 0, last)
        corner = np.minimum(pixel.astype(int), last - 1)
        (u, v), width = (pixel - corner).T, self.shape[1]
        weights = np.column_stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
        nodes = (corner[:, :1] * width + corner[:, 1:]) + np.array([0, 1, width, width + 1])
        pointer = 4 * np.searchsorted(rows[inside], np.arange(n_rows + 1))
        values = weights * shares[inside, None]
        return sparse.csr_array((values.ravel(), nodes.ravel(), pointer), (n_rows, self.size))

    def spline(
        self, directions: np.ndarray, rows: np.ndarray, shares: np.ndarray, n_rows: int
    ) -> sparse.csr_array:
        """As `interpolation`, with quadratic B-splines, for a table that is zero at its edges.

        They blur by half a step everywhere, and have no kinks to spoil the fit of a position.
        """
        pixel = (to_offsets(directions) - self.start) / self.step
        nearest = np.rint(pixel)
        inside = (shares != 0) & np.all((nearest > 0) & (nearest + 1 < self.shape), axis=1)
        x, width = (pixel - nearest)[inside].T, self.shape[1]
        along_y, along_z = np.stack([(0.5 - x) ** 2 / 2, 0.75 - x**2, (0.5 + x) ** 2 / 2], axis=-1)
        values = (along_y * shares[inside, None])[:, :, None] * along_z[:, None]
        around = np.add.outer([-width, 0, width], [-1, 0, 1]).ravel()
        nodes = (nearest[inside] @ [width, 1]).astype(int)[:, None] + around
        pointer = 9 * np.searchsorted(rows[inside], np.arange(n_rows + 1))
        return sparse.csr_array((values.ravel(), nodes.ravel(), pointer), (n_rows, self.size))


def to_offsets(directions: np.ndarray) -> np.ndarray:
    """Degrees along Y and Z, (n, 2), of unit vectors (n, 3)."""
    sine = np.maximum(np.hypot(directions[:, 1], directions[:, 2]), 1e-300)
    return directions[:, 1:] * (np.degrees(np.arctan2(sine, directions[:, 0])) / sine)[:, None]


def to_directions(offsets: np.ndarray) -> np.ndarray:
    """Unit vectors, (n, 3), for degrees along Y and Z, (n, 2)."""
    angles = np.radians(offsets)
    theta = np.hypot(angles[:, :1], angles[:, 1:])
    return np.hstack([np.cos(theta), angles * np.sinc(theta / np.pi)])


def interpolate(matrix: sparse.csr_array, table: np.ndarray) -> np.ndarray:
    """``matrix @ table`` for a table of shape (nodes, D, m), by the quicker of two routes."""
    flat = table.reshape(len(table), table.shape[1] * table.shape[2])
    # BLAS multiplies 20 times as fast, but to fill in an element takes as long as 5 of SciPy's.
    crowded = matrix.nnz > (0.05 + 5 / max(flat.shape[1], 1)) * matrix.shape[0] * matrix.shape[1]
    product = (matrix.toarray() if crowded else matrix) @ flat
    return product.reshape(matrix.shape[0], *table.shape[1:])
