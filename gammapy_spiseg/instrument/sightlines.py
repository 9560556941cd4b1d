"""Where lines of sight cross the coded mask: Y + iZ, in cells from its centre."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from . import mask
from .attitude import Attitude
from .detectors import N_DETECTORS, PITCH, POSITIONS, response_detectors
from .tracing import Geometry

__all__ = ["detector_places", "shadow_slopes", "source_places"]

# Pixels of the mask's map in one of ours, which is then a fifteenth of a cell.
_STRIDE = 2
_FACE_RMS = 0.26  # of a hexagon, over its width


def source_places(attitude: Attitude, direction: np.ndarray) -> np.ndarray:
    """The lines from the camera's centre to an equatorial unit vector, (N,); NaN far off axis."""
    x, y, z = (attitude.axes @ direction).T
    return (y + 1j * z) * (Geometry().distance / PITCH / np.where(x > 0.1, x, np.nan))


def detector_places(detectors: ArrayLike) -> np.ndarray:
    """What each of OSA's detectors adds to those, (D,); NaN for pairs and triples."""
    places = np.append(POSITIONS @ [1, 1j] / PITCH, np.nan)
    return places[np.minimum(response_detectors(detectors), N_DETECTORS)]


def shadow_slopes(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Laplacian, by cells, of a detector's lit share at these ``places``."""
    gradient, laplacian = _slope_maps()
    pixels = PITCH / mask.STEP * np.array([places.real, places.imag]) + mask.HALF
    where = tuple(np.clip(np.rint(pixels / _STRIDE).astype(int), 0, len(gradient) - 1))
    return gradient[where], laplacian[where]


@cache
def _slope_maps() -> tuple[np.ndarray, np.ndarray]:
    geometry, step = Geometry(), _STRIDE * mask.STEP
    axis = step * np.arange(2 * mask.HALF // _STRIDE) - mask.STEP * mask.HALF
    holes = 1 - mask.tungsten_map()[::_STRIDE, ::_STRIDE]
    holes *= np.hypot(axis[:, None], axis) < geometry.aperture
    lit = ndimage.gaussian_filter(holes, _FACE_RMS * geometry.face / step)
    along_y, along_z = np.gradient(lit, step / PITCH)
    return along_y + 1j * along_z, ndimage.laplace(lit) * (PITCH / step) ** 2
