"""Where lines of sight cross the coded mask: Y + iZ, in cells from its centre."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .attitude import Attitude
from .detectors import N_DETECTORS, PITCH, POSITIONS, response_detectors
from .tracing import Geometry

__all__ = ["detector_places", "source_places"]


def source_places(attitude: Attitude, direction: np.ndarray) -> np.ndarray:
    """The lines from the camera's centre to an equatorial unit vector, (N,); NaN far off axis."""
    x, y, z = (attitude.axes @ direction).T
    return (y + 1j * z) * (Geometry().distance / PITCH / np.where(x > 0.1, x, np.nan))


def detector_places(detectors: ArrayLike) -> np.ndarray:
    """What each of OSA's detectors adds to those, (D,); NaN for pairs and triples."""
    places = np.append(POSITIONS @ [1, 1j] / PITCH, np.nan)
    return places[np.minimum(response_detectors(detectors), N_DETECTORS)]
