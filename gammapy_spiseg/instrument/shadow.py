"""The built-in response: the mask's shadow on the detectors, times an area against energy."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from . import mask
from .detectors import N_DETECTORS, POSITIONS
from .response import Response, checked_edges

__all__ = ["ShadowResponse"]

ENERGY = [20, 25.4, 32.3, 41, 52, 66, 107, 153, 220, 400, 1043, 2141, 8000]
AREA = [1.3, 5.0, 9.0, 11.7, 14.0, 15.6, 15.6, 14.0, 11.5, 8.0, 4.5, 2.8, 0.7]


@dataclass(frozen=True, kw_only=True)
class ShadowResponse(Response):
    """The mask's shadow on the detectors, times an area against energy."""

    distance: float = 174.0
    fade: float = 0.005
    central_cell: float = 0.5
    aperture: float = 36.0
    rotation: float = -0.4
    face: float = 6.0

    name = "shadow"
    description = "built-in shadow model (approximate)"
    n_basis = 3
    max_offset = 18.0
    checked_offset = 12.0
    flux_accuracy = 0.15

    def shadows(self, directions: ArrayLike, ijd: ArrayLike, detectors: ArrayLike) -> np.ndarray:
        ids = np.asarray(detectors, dtype=int)
        if np.any((ids < 0) | (ids >= N_DETECTORS)):
            raise ValueError("the shadow response models single events (detectors 0-18) only")
        x, y, z = np.asarray(directions, dtype=float).T
        offset = np.degrees(np.arccos(np.clip(x, -1, 1)))
        shift = self.distance * (y + 1j * z) / np.maximum(x, 0.1)
        point = shift[:, None] * np.exp(1j * np.radians(self.rotation)) + POSITIONS[ids] @ [1, 1j]
        pixel = np.array([point.real, point.imag]) / mask.STEP + mask.HALF
        maps = mask.lit_maps(self.aperture, self.face)
        lit = np.stack(
            [ndimage.map_coordinates(maps[..., k], pixel, order=1) for k in range(3)], -1
        )
        return lit * ((1 - self.fade * offset) * (offset < self.max_offset))[:, None, None]

    def matrix(self, energy_edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        edges = checked_edges(energy_edges, 18, 8000, "the shadow response")
        grid = np.geomspace(18, 8000, 200)
        true = np.union1d(edges, grid[(grid > edges[0]) & (grid < edges[-1])])
        centre = np.sqrt(true[1:] * true[:-1])
        area = np.exp(np.interp(np.log(centre), np.log(ENERGY), np.log(AREA)))
        band = (centre[:, None] > edges[:-1]) & (centre[:, None] < edges[1:])
        return true, np.multiply.outer([1, self.central_cell, 0], area[:, None] * band)

    def to_dict(self) -> dict[str, Any]:
        return {"type": self.name, **asdict(self)}
