"""What stands between the sky and a detector: the coded mask, the collimator and IBIS."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft

from ..core._jit.caching import cached_njit
from .detectors import PITCH

N_CELLS = 127
STEP = 0.2  # cm between the points of a map
HALF = 225  # points on each side of a map's centre
MAX_APERTURE = 41.0  # cm: with half a detector's face, what fits on a map

# Lengths in cm, heights above the detectors. They are the flat model's, fitted to the official
# map of the camera's area; the traced model has its own.
BOSS_RADIUS = 2.5  # the part-opaque disc in the mask's central cell
COLLIMATOR_HEIGHT, COLLIMATOR_WIDTH = 87.0, 42.0  # a hexagon with its flats facing Z
IBIS_HEIGHT, IBIS_EDGE = 300.0, 58.8  # a wall on the side of +Z

HOLES, BOSS, TUNGSTEN, COLLIMATOR, IBIS = range(5)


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


def hexagon_radius(y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Half the width of the hexagon, flats facing Y, whose edge passes through each point."""
    return np.maximum(np.abs(y), np.abs(y) / 2 + np.abs(z) * np.sqrt(3) / 2)


def _covered(depth: np.ndarray) -> np.ndarray:
    """The share of a map's pixel inside an edge, for a centre ``depth`` cm inside it."""
    return np.clip(depth / STEP + 0.5, 0, 1)


@lru_cache(maxsize=1)
def tungsten_map() -> np.ndarray:
    """The share of each pixel that is tungsten: (y, z), `STEP` apart, centred on `HALF`."""
    axis = STEP * np.arange(-HALF, HALF)
    # Samples that never fall on a wall, and differ in both coordinates.
    samples = STEP * np.array([(-3, -1), (-1, 3), (1, -3), (3, 1)]) / 8
    grids = (np.meshgrid(axis + dy, axis + dz, indexing="ij") for dy, dz in samples)
    return np.mean([is_tungsten(*cell_at(y, z)) for y, z in grids], axis=0)


@lru_cache(maxsize=4)
def face_maps(aperture: float, face: float) -> np.ndarray:
    """Five layers, each averaged over a detector's face centred on every point: (y, z, 5).

    The first three are the mask's holes, boss and tungsten, inside a circle of radius
    ``aperture``; the last two are the free space at the collimator's top and beside IBIS.
    """
    axis = STEP * np.arange(-HALF, HALF)
    y, z = np.meshgrid(axis, axis, indexing="ij")
    radius = np.hypot(y, z)
    inside, boss, tungsten = (
        _covered(aperture - radius),
        _covered(BOSS_RADIUS - radius),
        tungsten_map(),
    )
    layers = [
        inside * (1 - tungsten - boss),
        boss,
        inside * tungsten,
        _covered(COLLIMATOR_WIDTH / 2 - hexagon_radius(z, y)),
        _covered(-z),
    ]
    kernel = _covered(face / 2 - hexagon_radius(y, z))
    spectrum = fft.rfft2(fft.ifftshift(kernel / kernel.sum()))
    maps = np.stack([fft.irfft2(fft.rfft2(layer) * spectrum) for layer in layers], axis=-1)
    return np.where(maps > 1e-6, np.minimum(maps, 1), 0).astype(np.float32)


def lit_shares(
    slopes: np.ndarray, positions: np.ndarray, distance: float, aperture: float, face: float
) -> np.ndarray:
    """The shares of each detector's face that look out through holes, boss and tungsten.

    Parameters
    ----------
    slopes : array, shape (n, 2)
        Y/X and Z/X of the directions to the source.
    positions : array, shape (D, 2)
        The detectors' centres, in cm.
    distance, aperture, face : float
        The mask's height and radius, and a detector's width, in cm.

    Returns
    -------
    array, shape (n, D, 3)
    """
    obstacles = (COLLIMATOR_HEIGHT, IBIS_HEIGHT, IBIS_EDGE)
    return _lit_shares(face_maps(aperture, face), slopes, positions, float(distance), obstacles)


@cached_njit(forceinline=True, _nrt=False)
def look_up(maps: np.ndarray, y: float, z: float, layer: int) -> float:
    """Bilinear interpolation at a point in cm; zero off the map."""
    u, v = y / STEP + HALF, z / STEP + HALF
    if not (0 <= u < 2 * HALF - 1 and 0 <= v < 2 * HALF - 1):
        return 0.0
    i, j = int(u), int(v)
    u, v = u - i, v - j
    near = maps[i, j, layer] * (1 - v) + maps[i, j + 1, layer] * v
    far = maps[i + 1, j, layer] * (1 - v) + maps[i + 1, j + 1, layer] * v
    return near * (1 - u) + far * u


@cached_njit(nogil=True)
def _lit_shares(
    maps: np.ndarray,
    slopes: np.ndarray,
    positions: np.ndarray,
    distance: float,
    obstacles: tuple[float, float, float],
) -> np.ndarray:
    collimator, ibis, ibis_edge = obstacles
    shares = np.zeros((len(slopes), len(positions), 3))
    for n in range(len(slopes)):
        dy, dz = slopes[n, 0], slopes[n, 1]
        for d in range(len(positions)):
            y, z = positions[d, 0], positions[d, 1]
            # The three obstacles are averaged over the face one by one, as if independent.
            free = look_up(maps, y + collimator * dy, z + collimator * dz, COLLIMATOR)
            past_edge = z + ibis * dz - ibis_edge
            if past_edge > -PITCH:
                free *= look_up(maps, 0.0, min(past_edge, PITCH), IBIS)
            if free > 0:
                for layer in range(3):
                    lit = look_up(maps, y + distance * dy, z + distance * dz, layer)
                    shares[n, d, layer] = free * lit
    return shares
