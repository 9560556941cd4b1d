"""The counts of a source anywhere, from one table of the response in the instrument's frame."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._jit.kernels import compiled, compiled_inner

__all__ = ["SkyView", "angles", "moved", "on_table", "patches"]

# An exposure has a position in view out to where it tells this share of what it tells on axis.
_FAINTEST = 0.03


class SkyView(NamedTuple):
    """One band's response in N exposures and D detectors.

    Attributes
    ----------
    axes : ndarray (N, 3, 3)
        The instrument's X (its optical axis), Y and Z on the sky, one a row.
    livetime : ndarray (N, D)
        In seconds.
    table : ndarray of float32 (version, n, n, D)
        Counts/s per unit flux, as the coefficients of quadratic B-splines. The nodes are ``step``
        degrees apart along Y and Z, in the zenith-equidistant projection about the middle one.
    version : ndarray of int (N,)
        Which table holds in each exposure.
    step, edge : float
        In degrees. The response is zero beyond the ``edge``.
    """

    axes: np.ndarray
    livetime: np.ndarray
    table: np.ndarray
    version: np.ndarray
    step: float
    edge: float

    def counts(
        self, directions: np.ndarray, rows: np.ndarray, spans: np.ndarray | None = None
    ) -> np.ndarray:
        """Counts per unit flux, (n, m, D), in the exposures ``rows`` for unit vectors (m, 3).

        ``spans``, (m, 2), has the first exposure in which each shines and the one after its last.
        """
        if spans is None:
            spans = np.tile([0, len(self.axes)], (len(directions), 1))
        result = np.zeros((len(rows), len(directions), self.livetime.shape[1]))
        _fill(
            self, np.array(directions, float, order="C"), rows, np.array(spans, order="C"), result
        )
        return result

    def reach(self, share: float = _FAINTEST) -> float:
        """Degrees off axis out to which an exposure tells a ``share`` of what it does on axis."""
        offsets = self.step * (np.arange(self.table.shape[1]) - self.table.shape[1] // 2)
        ring = np.rint(np.hypot(*np.meshgrid(offsets, offsets)) / self.step).astype(int).ravel()
        contrast = np.bincount(ring, self.table[0].var(axis=2).ravel()) / np.bincount(ring)
        rings = np.flatnonzero(contrast >= share * contrast.max())
        return min(self.step * int(rings[-1]), self.edge)

    def near(self, directions: np.ndarray, reach: float) -> np.ndarray:
        """The exposures that may have one of some neighbouring ``directions`` within ``reach``."""
        centre = directions.mean(axis=0)
        centre /= np.linalg.norm(centre)
        radius = reach + angles(directions, centre).max()
        return np.flatnonzero(self.axes[:, 0] @ centre > np.cos(np.radians(radius)))


def angles(directions: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Degrees between unit vectors, (..., 3)."""
    chord = np.linalg.norm(directions - other, axis=-1)
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1.0)))


def moved(directions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3), moved by small ``offsets`` (..., 2), in degrees east and north."""
    longitude = np.arctan2(directions[..., 1], directions[..., 0])
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], axis=-1)
    shift = np.radians(offsets)
    result = directions + shift[..., :1] * east + shift[..., 1:] * np.cross(directions, east)
    return result / np.linalg.norm(result, axis=-1, keepdims=True)


def patches(directions: np.ndarray, side: float) -> Iterator[np.ndarray]:
    """The indices of ``directions``, (n, 3), in squares whose ``side`` is over 6 degrees."""
    # The cells are those of a cube's faces, on which the sphere is projected at equal angles.
    face = np.abs(directions).argmax(axis=1)
    largest = np.take_along_axis(directions, face[:, None], axis=1)
    cells = np.rint(np.degrees(np.arctan(directions / np.abs(largest))) / side).astype(int)
    key = (cells + 8) @ [1, 17, 17**2] * 3 + face
    order = np.argsort(key, kind="stable")
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


@compiled_inner
def on_table(view: SkyView, p: int, direction: np.ndarray) -> tuple[float, float, float]:
    """The cosine of a direction's angle off axis in exposure ``p``, and its place in the table."""
    a, d = view.axes, direction
    x = a[p, 0, 0] * d[0] + a[p, 0, 1] * d[1] + a[p, 0, 2] * d[2]
    y = a[p, 1, 0] * d[0] + a[p, 1, 1] * d[1] + a[p, 1, 2] * d[2]
    z = a[p, 2, 0] * d[0] + a[p, 2, 1] * d[1] + a[p, 2, 2] * d[2]
    # The series of angle / sine, which is good to 0.001 degrees at 25 degrees.
    s = y * y + z * z
    scale = (1 + s * (1 / 6 + s * (3 / 40 + s * 5 / 112))) * (180 / np.pi) / view.step
    middle = view.table.shape[1] // 2
    return x, middle + scale * y, middle + scale * z


@compiled
def _fill(
    view: SkyView, directions: np.ndarray, rows: np.ndarray, spans: np.ndarray, out: np.ndarray
) -> None:
    least, table = np.cos(view.edge * np.pi / 180), view.table
    for i in range(len(rows)):
        p = rows[i]
        k = view.version[p]
        for m in range(len(directions)):
            if not spans[m, 0] <= p < spans[m, 1]:
                continue
            cosine, y, z = on_table(view, p, directions[m])
            if cosine <= least:
                continue
            iy, iz = int(y + 0.5), int(z + 0.5)
            y, z = y - iy, z - iz
            low, middle, high = (0.5 - z) ** 2 / 2, 0.75 - z * z, (0.5 + z) ** 2 / 2
            for j in range(-1, 2):
                weight = 0.75 - y * y if j == 0 else (0.5 + j * y) ** 2 / 2
                a, b, c = table[k, iy + j, iz - 1], table[k, iy + j, iz], table[k, iy + j, iz + 1]
                for d in range(len(a)):
                    rate = low * a[d] + middle * b[d] + high * c[d]
                    out[i, m, d] += weight * rate * view.livetime[p, d]
