"""The coded mask, and how much of a detector's face it leaves lit."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft

from .detectors import PITCH

STEP = 0.2  # cm between the points of a map
HALF = 240  # points on each side of a map's centre
N_CELLS = 127


def cell_at(y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lattice indices (i, j) of the hexagon that holds each point (cm) of the mask's plane."""
    j = z / (PITCH * np.sqrt(3) / 2)
    i = y / PITCH - j / 2
    exact = np.stack([i, j, -i - j])
    nearest = np.rint(exact)
    # The three indices sum to zero; the one that rounds worst gives way.
    worst = np.abs(nearest - exact).argmax(axis=0)
    excess = nearest.sum(axis=0)
    return (
        (nearest[0] - excess * (worst == 0)).astype(int),
        (nearest[1] - excess * (worst == 1)).astype(int),
    )


def is_tungsten(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Whether cell (i, j) is one of the 63 opaque ones: a hexagonal uniformly redundant array."""
    opaque = np.ones(N_CELLS, dtype=bool)
    opaque[np.arange(N_CELLS) ** 2 % N_CELLS] = False
    return (i * i + i * j + j * j <= 36) & opaque[(i + 108 * j) % N_CELLS]


@lru_cache(maxsize=8)
def lit_maps(aperture: float, face: float) -> np.ndarray:
    """Shares of a detector's face behind holes, the central cell and tungsten: (y, z, 3)."""
    axis = STEP * np.arange(-HALF, HALF + 1)
    y, z = np.meshgrid(axis + 1e-9, axis, indexing="ij")
    i, j = cell_at(y, z)
    inside = np.hypot(y, z) < aperture
    centre, tungsten = (i == 0) & (j == 0), is_tungsten(i, j)
    layers = np.stack([inside & ~centre & ~tungsten, centre, inside & tungsten], axis=-1)
    i, j = cell_at(y * PITCH / face, z * PITCH / face)
    kernel = fft.ifftshift((i == 0) & (j == 0)).astype(float)
    spectrum = fft.rfft2(layers, axes=(0, 1)) * fft.rfft2(kernel / kernel.sum())[..., None]
    maps = fft.irfft2(spectrum, y.shape, axes=(0, 1))
    return np.where(maps > 1e-6, maps, 0.0)
