"""The interface that every response of SPI offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .attitude import Attitude

__all__ = ["Response"]

# Numbers in one working array while projecting, whatever the length of the observation.
CHUNK = 1_000_000
# In ln(energy), at most. The area is taken at a bin's centre, an error of order 0.03**2 = 0.1 %.
TRUE_BIN_WIDTH = 0.03


class Rays(NamedTuple):
    """The lines of sight to a source's pixels from a run of exposures."""

    directions: np.ndarray  # (n, 3), in the instrument frame
    rows: np.ndarray  # (n,) the exposure of each, ascending
    shares: np.ndarray  # (n,) of the source's flux
    ijd: np.ndarray  # one for each exposure
    n_pixels: int  # of the whole source


#: Said of both built-in responses, which no real counts have checked there.
LOW_ENERGY_NOTE = (
    "Below 25 keV the built-in response's area falls steeply and is unchecked: "
    "fluxes there can be wrong by more than its stated accuracy."
)


class Response(ABC):
    """Counts per second in each detector and band, for a source anywhere in the field.

    A response is a sum of a few terms, each a shadow on the camera times a matrix in energy::

        rate[n, d, band] = shadows[n, d, :] @ (true_flux @ matrix)

    where ``true_flux`` is in photons/cm2/s for each bin of true energy. Responses are
    immutable, so copies of a dataset share theirs.

    Attributes
    ----------
    name : str
        A short label.
    description : str
        One line that says which response this is, for every output.
    n_basis : int
        The number of terms.
    max_offset : float
        Degrees from the axis beyond which the response is zero.
    checked_offset : float
        Degrees from the axis beyond which a source counts as at the edge of the field.
    flux_accuracy : float
        Fractional accuracy of the absolute flux scale.
    """

    name: str
    description: str
    n_basis: int
    max_offset: float
    checked_offset: float
    flux_accuracy: float

    @abstractmethod
    def shadows(self, directions: ArrayLike, ijd: ArrayLike, detectors: ArrayLike) -> np.ndarray:
        """The terms' shadows on the camera.

        Parameters
        ----------
        directions : array, shape (n, 3)
            Unit vectors to the source, in the instrument frame.
        ijd : array, shape (n,)
            The time for each, as MJD(TT) - 51544.
        detectors : array of int, shape (D,)
            OSA's detector numbers.

        Returns
        -------
        array, shape (n, D, n_basis)
        """

    @abstractmethod
    def matrix(self, energy_edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The terms' areas against true and measured energy.

        Parameters
        ----------
        energy_edges : array, shape (n_band + 1,)
            Edges of the measured bands, in keV.

        Returns
        -------
        true_edges : array, shape (n_true + 1,)
            Edges of the bins of true energy, in keV. They depend on ``energy_edges``.
        matrix : array, shape (n_basis, n_true, n_band)
            In cm2.
        """

    @abstractmethod
    def to_dict(self) -> dict[str, object]:
        """Plain values from which this response can be made again."""

    def check(self, ijd: ArrayLike, detectors: ArrayLike) -> None:
        """Raise `ValueError` unless the response holds for these times and detectors."""
        self.shadows(np.empty((0, 3)), np.empty(0), detectors)

    def notes(self, energy_edges: ArrayLike, detectors: ArrayLike = ()) -> list[str]:
        """What a user of these bands (edges in keV) and detectors should know."""
        return []

    def project(
        self, attitude: Attitude, direction: ArrayLike, detectors: ArrayLike, weights: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """The count rates of a point source, in the exposures that see it.

        Parameters
        ----------
        attitude : Attitude
            Of N exposures.
        direction : array, shape (3,)
            Equatorial unit vector to the source.
        detectors : array of int, shape (D,)
        weights : array, shape (n_basis, m)
            Weights of the terms for each of m outputs, usually ``true_flux @ matrix``.

        Returns
        -------
        rows : array of int, shape (n,)
            The exposures in which any value is not zero, ascending.
        values : array, shape (n, D, m)
        """
        return self.project_many(attitude, np.reshape(direction, (1, 3)), [1.0], detectors, weights)

    def project_many(
        self,
        attitude: Attitude,
        directions: ArrayLike,
        fractions: ArrayLike,
        detectors: ArrayLike,
        weights: ArrayLike,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `project`, for extended emission: the sum over the pixels of a sky template.

        ``directions`` (n, 3) are equatorial unit vectors to the pixels, and ``fractions`` (n,)
        their shares of the flux. Pixels of 0.5 deg resolve the shadows.
        """
        sky, share = np.asarray(directions, dtype=float), np.asarray(fractions, dtype=float)
        ids, weights = np.asarray(detectors), np.asarray(weights, dtype=float)
        if not (np.isfinite(sky).all() and np.isfinite(share).all()):
            raise ValueError("a source's position or sky template is not finite")
        self.check(attitude.ijd, ids)
        sky, share = sky[share != 0], share[share != 0]
        rows, values = [np.empty(0, dtype=int)], [np.empty((0, len(ids), weights.shape[1]))]
        step = max(1, CHUNK // max(len(sky), 100))
        for start in range(0, len(attitude), step):
            near, rays = self._rays(attitude[start : start + step], sky, share)
            if near.size:
                rates = self._rates(rays, ids, weights)
                seen = rates.any(axis=(1, 2))
                rows.append(start + near[seen])
                values.append(rates if seen.all() else rates[seen])
        return np.concatenate(rows), np.concatenate(values)

    def tabulate(
        self, directions: np.ndarray, ijd: np.ndarray, detectors: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The `shadows` summed with ``weights``, (n_basis, m): shape (n, D, m)."""
        self.check(ijd, detectors)
        shares = 1.0 * (directions[:, 0] > np.cos(np.radians(self.max_offset)))
        parts = []
        for start in range(0, len(directions), step := max(1, CHUNK // (100 * len(detectors)))):
            own = slice(start, start + step)
            rays = Rays(directions[own], np.arange(len(ijd[own])), shares[own], ijd[own], 1)
            parts.append(self._rates(rays, detectors, weights))
        return np.concatenate(parts)

    def _rays(
        self, attitude: Attitude, sky: np.ndarray, share: np.ndarray
    ) -> tuple[np.ndarray, Rays]:
        """The exposures that have a pixel within `max_offset`, and the rays to those pixels."""
        in_view = attitude.axes[:, 0] @ sky.T > np.cos(np.radians(self.max_offset))
        near = np.flatnonzero(in_view.any(axis=1))
        in_view = in_view[near]
        rows, pixel = np.nonzero(in_view)
        local = np.column_stack([(attitude.axes[near, k] @ sky.T)[in_view] for k in range(3)])
        return near, Rays(local, rows, share[pixel], attitude.ijd[near], len(sky))

    def _rates(self, rays: Rays, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted shadows, summed over the rays of each exposure: (exposures, D, m)."""
        total = np.zeros((len(rays.ijd), len(detectors) * self.n_basis))
        step = max(1, CHUNK // max(1, total.shape[1]))
        for start in range(0, len(rays.rows), step):
            part = slice(start, start + step)
            rows = rays.rows[part]
            shadows = self.shadows(rays.directions[part], rays.ijd[rows], detectors)
            summing = sparse.csr_array(
                (rays.shares[part], (rows, np.arange(len(rows)))), (len(total), len(rows))
            )
            total += summing @ shadows.reshape(len(rows), -1)
        rates = total.reshape(-1, self.n_basis) @ weights
        return rates.reshape(len(total), len(detectors), weights.shape[1])

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __str__(self) -> str:
        return self.description


def checked_edges(energy_edges: ArrayLike, low: float, high: float, name: str) -> np.ndarray:
    """Band edges in keV as an array, if they rise and lie between ``low`` and ``high``."""
    edges = np.asarray(energy_edges, dtype=float)
    if edges.ndim != 1 or edges.size < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError("energy edges must be two or more rising numbers")
    # OSA's edges can lie half a channel, 0.25 keV, from the round number.
    if edges[0] < low - 0.5 or edges[-1] > high + 0.5:
        raise ValueError(
            f"{name} covers {low:g}-{high:g} keV, not {edges[0]:g}-{edges[-1]:g} keV: "
            "choose energy edges within it"
        )
    return edges


def true_energy_edges(edges: np.ndarray, top: float) -> np.ndarray:
    """Bins of true energy from the first of the ``edges`` up to ``top``, none across an edge."""
    knots = np.append(edges, top) if top > edges[-1] * 1.001 else edges
    n_parts = np.ceil(np.log(knots[1:] / knots[:-1]) / TRUE_BIN_WIDTH).astype(int)
    parts = zip(knots[:-1], knots[1:], n_parts, strict=True)
    return np.concatenate([*(np.geomspace(a, b, n + 1)[:-1] for a, b, n in parts), knots[-1:]])


def full_absorption(true_edges: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Which band holds each bin of `true_energy_edges`: bool, (n_true, n_band)."""
    centre = np.sqrt(true_edges[1:] * true_edges[:-1])[:, None]
    return (centre > edges[:-1]) & (centre < edges[1:])
