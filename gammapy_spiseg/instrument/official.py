"""The SPI team's response: simulated images of each detector's area, and their RMFs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .detectors import N_DETECTORS, N_RESPONSE_DETECTORS, response_detectors
from .grid import Grid, interpolate, to_directions
from .redistribution import Redistribution
from .response import Rays, Response, checked_edges, full_absorption, true_energy_edges
from .shadow import ShadowResponse

__all__ = ["ImageSet", "OfficialResponse", "ScatterSet"]

# IJD from which each version of the images holds: with 19, 18, 17, 16 and 15 detectors.
VERSION_STARTS = (1020.25, 1435.25, 1659.34801, 3337.4174, 3799.53201)
# Photopeak; the rest with the first hit in a detector; with the first hit in passive material.
N_REGIONS = 3
# A picture of the mask that is mirrored, transposed or turned correlates below 0.5.
MIN_LIKENESS = 0.8


@dataclass(frozen=True)
class ImageSet(ABC):
    """One version of the images, valid from ``start`` to ``stop`` (IJD), in cm2."""

    name: str
    start: float
    stop: float
    energies: tuple[float, ...]
    grid: Grid
    n_detectors: int

    @abstractmethod
    def image(self, plane: int, n_detectors: int) -> np.ndarray:
        """The first detectors' areas at ``energies[plane]``: (Y, Z, detector, region)."""

    def table(self, n_detectors: int) -> np.ndarray:
        """The same at all energies: float32, (node, detector, region, energy)."""
        shape = (self.grid.size, n_detectors, N_REGIONS)
        table = np.empty((*shape, len(self.energies)), dtype=np.float32)
        for plane in range(len(self.energies)):
            table[..., plane] = self.image(plane, n_detectors).reshape(shape)
        return table


@dataclass(frozen=True)
class ScatterSet:
    """One version of the RMFs of the two regions outside the photopeak."""

    name: str
    start: float
    stop: float
    regions: tuple[Redistribution, Redistribution]


class OfficialResponse(Response):
    """The SPI team's response, as `~gammapy_spiseg.io.calibration.read.read_response` returns it.

    Each exposure takes the images and the RMFs that are valid at its time. The terms are the
    photopeak at each energy of the images, then both other regions for each version of the RMFs.
    Images are read when first needed, and a process keeps one copy: 105 MB for each version.

    Parameters
    ----------
    images : list of ImageSet
    scatters : list of ScatterSet
    paths : list of str
        What the user named: for messages, and to read it again.
    absent : list of (start, stop, str)
        Versions that have an index but no images, each with the message for data that need it.
    """

    name = "official"
    checked_offset = 14.0
    flux_accuracy = 0.10

    def __init__(
        self,
        images: Sequence[ImageSet],
        scatters: Sequence[ScatterSet],
        paths: Sequence[str],
        absent: Sequence[tuple[float, float, str]] = (),
    ) -> None:
        self._images = sorted(images, key=lambda version: version.start)
        self._scatters = sorted(scatters, key=lambda version: version.start)
        self._paths, self._absent = list(paths), list(absent)
        self._where = ", ".join(paths)
        self._energies = np.array(images[0].energies)
        self._check_energies()
        self.n_basis = len(self._energies) * (1 + 2 * len(scatters))
        self.max_offset = float(max(np.abs(version.grid.offsets).max() for version in images))
        names = [version.name for version in self._images], [s.name for s in self._scatters]
        self.description = "official response ({}; RMFs {})".format(*map(", ".join, names))
        self._likeness = _likeness(self._images[0])

    def _check_energies(self) -> None:
        for version in self._images:
            same = len(version.energies) == len(self._energies)
            if not (same and np.allclose(version.energies, self._energies, rtol=1e-3)):
                raise ValueError(
                    f"{self._where}: {version.name} and {self._images[0].name} "
                    "have images at different energies"
                )
        for scatter in self._scatters:
            for region in scatter.regions:
                rows = _rows(region, self._energies)
                if rows.min() < 0 or rows.max() >= len(region.matrix):
                    raise ValueError(
                        f"{self._where}: RMFs {scatter.name} do not cover the images' energies"
                    )

    def check(self, ijd: ArrayLike, detectors: ArrayLike) -> None:
        """Raise an error unless there are images and RMFs for these times and detectors."""
        self._versions(ijd)
        ids = response_detectors(detectors)
        held = min(version.n_detectors for version in self._images)
        if np.any(ids >= held):
            raise ValueError(
                f"{self._where}: the images hold detectors 0-{held - 1}, not {ids.max()}"
            )

    def _versions(self, ijd: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Which images and which RMFs hold at each time."""
        times = np.atleast_1d(np.asarray(ijd, dtype=float))
        for start, stop, message in self._absent:
            if np.any((times >= start) & (times < stop)):
                raise FileNotFoundError(message)
        return (
            self._valid(self._images, times, "response images"),
            self._valid(self._scatters, times, "RMFs"),
        )

    def _valid(
        self, versions: Sequence[ImageSet | ScatterSet], times: np.ndarray, kind: str
    ) -> np.ndarray:
        chosen = np.full(len(times), -1)
        for number, version in enumerate(versions):
            chosen[(times >= version.start) & (times < version.stop)] = number
        if np.any(chosen < 0):
            time = times[chosen < 0][0]
            held = ", ".join(f"{v.name} ({_date(v.start)} to {_date(v.stop)})" for v in versions)
            raise ValueError(
                f"{self._where}: no {kind} are valid on {_date(time)} (IJD {time:.3f}), only "
                f"{held}; give the folder that holds every version"
            )
        return chosen

    def shadows(self, directions: ArrayLike, ijd: ArrayLike, detectors: ArrayLike) -> np.ndarray:
        """The images' values in cm2, (n, D, n_basis); see `Response.shadows`."""
        self.check(ijd, detectors)
        local = np.asarray(directions, dtype=float)
        times = np.broadcast_to(np.asarray(ijd, dtype=float), len(local))
        in_view = local[:, 0] > np.cos(np.radians(self.max_offset))
        rays = Rays(local, np.arange(len(local)), in_view.astype(float), times, 1)
        return self._rates(rays, np.asarray(detectors), np.eye(self.n_basis))

    def _rates(self, rays: Rays, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        ids, n_rows, n_planes = response_detectors(detectors), len(rays.ijd), len(self._energies)
        rates = np.zeros((n_rows, len(ids), weights.shape[1]))
        image_version, scatter_version = self._versions(rays.ijd)
        for i, k in np.unique([image_version, scatter_version], axis=1).T:
            images, rows = self._images[i], (image_version == i) & (scatter_version == k)
            matrix = images.grid.interpolation(rays.directions, rays.rows, rays.shares, n_rows)[
                rows
            ]
            scattered = weights[(1 + 2 * k) * n_planes : (3 + 2 * k) * n_planes]
            singles = ids.max(initial=0) < N_DETECTORS <= images.n_detectors
            table = _table(images, N_DETECTORS if singles else images.n_detectors)
            rates[rows] = _fold(matrix, table, ids, np.vstack([weights[:n_planes], scattered]))
        return rates

    def matrix(self, energy_edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Each image's weight at each true energy, times its RMF; see `Response.matrix`."""
        nodes = self._energies
        edges = checked_edges(energy_edges, nodes[0], nodes[-1], f"the response in {self._where}")
        true_edges = true_energy_edges(edges, nodes[-1])
        energy = np.sqrt(true_edges[1:] * true_edges[:-1])
        regions = [region for scatter in self._scatters for region in scatter.regions]
        matrix = np.zeros((1 + len(regions), len(nodes), len(energy), len(edges) - 1))
        photopeak = full_absorption(true_edges, edges)
        for plane, node in enumerate(nodes):
            # Linear in energy between the images.
            weight = np.interp(energy, nodes, nodes == node)
            near = np.flatnonzero(weight)
            shares = [r.shares(int(_rows(r, node)), node, energy[near], edges) for r in regions]
            matrix[:, plane, near] = weight[near, None] * np.array([photopeak[near], *shares])
        return true_edges, matrix.reshape(self.n_basis, *photopeak.shape)

    def notes(self, energy_edges: ArrayLike, detectors: ArrayLike = ()) -> list[str]:
        """What a user of these detectors should know."""
        notes = []
        if self._likeness < MIN_LIKENESS:
            notes.append(
                f"The images of {self._images[0].name} do not look like SPI's mask (correlation "
                f"{self._likeness:.2f} with the built-in response): their layout may be misread, "
                "so do not trust the fluxes."
            )
        if np.any(np.asarray(detectors) >= N_RESPONSE_DETECTORS):
            notes.append(
                "Pseudo-detectors 85-141 get the response of all single events: the fluxes are "
                "not corrected for the efficiency of the pulse-shape selection."
            )
        return notes

    def to_dict(self) -> dict[str, object]:
        """Where this response was read from."""
        return {"type": self.name, "paths": list(self._paths)}


def version_stop(start: float) -> float:
    """When images valid from ``start`` cease to be: at the next failure of a detector."""
    return next((later for later in VERSION_STARTS[1:] if later > start + 1), np.inf)


@lru_cache(maxsize=len(VERSION_STARTS))
def _table(images: ImageSet, n_detectors: int) -> np.ndarray:
    return images.table(n_detectors).reshape(images.grid.size, n_detectors, -1)


def _fold(
    matrix: sparse.csr_array, table: np.ndarray, ids: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """``matrix @ table[:, ids] @ weights``, touching only the nodes in use, a few at a time."""
    used = np.flatnonzero(np.bincount(matrix.indices))
    weighted = np.empty((len(used), len(ids), weights.shape[1]))
    for start in range(0, len(used), 256):
        part = slice(start, start + 256)
        flat = table[used[part, None], ids].reshape(-1, len(weights)) @ weights
        weighted[part] = flat.reshape(weighted[part].shape)
    return interpolate(matrix[:, used], weighted)


def _rows(region: Redistribution, energy: ArrayLike) -> np.ndarray:
    """The rows of an RMF that hold these true energies."""
    return np.searchsorted(region.edges, np.asarray(energy) * (1 - 1e-6)) - 1


def _likeness(images: ImageSet) -> float:
    """The correlation of the photopeak near 100 keV with the built-in model's shadows."""
    plane = int(np.abs(np.log(np.divide(images.energies, 100))).argmin())
    n_detectors = min(N_DETECTORS, images.n_detectors)
    # Inside the coded field, where a mere round patch of light would not correlate.
    coded = np.hypot(*images.grid.offsets.T) < 8
    theirs = images.image(plane, n_detectors)[..., 0].reshape(-1, n_detectors)[coded]
    working = np.flatnonzero(theirs.any(axis=0))
    if not working.size or not np.ptp(theirs[:, working]):
        return 0.0
    ours = ShadowResponse().shadows(to_directions(images.grid.offsets[coded]), 0.0, working)
    return float(np.corrcoef(theirs[:, working].ravel(), ours[..., 0].ravel())[0, 1])


def _date(ijd: float) -> str:
    if not np.isfinite(ijd):
        return "any date"
    return str(np.datetime64("2000-01-01") + np.timedelta64(int(np.floor(ijd)), "D"))
