"""The energy channels that events are binned in, and which events each channel takes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.energy import matching_edges

__all__ = ["EVENT_KINDS", "FINE_EDGES", "channels_for", "pulse_shape_channels"]

EVENT_KINDS = ("auto", "singles", "multiples")

# keV. Electronic noise gives false single events, but no pulse-shape (PSD) trigger. In SPI's
# background the share of singles with one is 0.60 at 575 keV, 0.74 at 675, and 0.80 from 700 on,
# so only from there does one efficiency hold. The noise ends at 2200 keV.
PULSE_SHAPE_RANGE = (700.0, 2200.0)
PULSE_SHAPE_EFFICIENCY = 0.85  # Roques & Jourdain (2019), ApJ 870, 92


def _steps(*runs: tuple[float, float, float]) -> np.ndarray:
    return np.unique(np.concatenate([np.arange(a, b + step / 2, step) for a, b, step in runs]))


FINE_EDGES = _steps((18, 150, 0.5), (150, 700, 1), (700, 2200, 5), (2200, 8000, 50))
_DEFAULT_EDGES = _steps((20, 100, 1), (100, 200, 5), (200, 700, 10))


def channels_for(bands: Sequence[tuple[float, float]] = ()) -> np.ndarray:
    """The default channels' edges (keV), made to hold these bands.

    A band across an end of the pulse-shape range is one channel, of all single events.
    """
    wanted = np.unique(bands)
    edges = _DEFAULT_EDGES
    for low, high in bands:
        if any(low < end < high for end in PULSE_SHAPE_RANGE):
            edges = edges[(edges <= low) | (edges >= high)]
    if wanted.size:
        edges = edges[matching_edges(edges, wanted) < 0]
    return np.union1d(edges, wanted)


def pulse_shape_channels(edges: np.ndarray) -> np.ndarray:
    """True for the channels that lie wholly in the pulse-shape range."""
    return (edges[:-1] >= PULSE_SHAPE_RANGE[0]) & (edges[1:] <= PULSE_SHAPE_RANGE[1])
