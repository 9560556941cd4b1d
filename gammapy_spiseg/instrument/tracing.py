"""Rays from the detectors to the sky, through the collimator, the mask and its support.

Each detector sends parallel rays from two depths of its crystal. A ray is stopped by the shield's
collimator or by IBIS, or else crosses the mask: through a cell of tungsten, a corner of one, or a
hole. The holes lie in concentric zones, each covered by another part of the mask's support. The
shares of the rays that take each way do not depend on energy; `transmissions` weighs them.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core._jit.caching import cached_njit
from . import mask
from .detectors import PITCH, POSITIONS
from .materials import ALUMINIUM, CARBON, GERMANIUM, TITANIUM, TUNGSTEN, log_log

CRYSTAL_LENGTH, GERMANIUM_DENSITY = 6.9, 5.32  # cm, g/cm3
MASK_THICKNESS, TUNGSTEN_DENSITY = 3.0, 18.0  # cm, g/cm3 of the heavy alloy
# cm. Beyond this radius the mask's plane counts as closed, which ends the field at 19 deg.
FRAME_EDGE = 47.0
# cm. Each ray stands for a triangle of a detector's face, so edges are blurred by its size: the
# mask by a Gaussian of the triangle's rms, the others by a ramp of about the same rms.
_RAY_RMS, _RAY_WIDTH = 0.33, 1.6
SIGNED = ("roll", "rim_height")  # the figures of a `Geometry` that may be negative
_N_ZONES = 6
_N_WAYS = _N_ZONES + 2  # and a corner of a tungsten cell, and a whole one
_GAP_SLOPE = 0.4 / CRYSTAL_LENGTH  # crystals of 5.6 cm at a pitch of 6 cm
_CRYOSTAT_COLUMN = 1.0  # g/cm2 beside the outer crystals, as aluminium; a round guess
_NORMALS = np.exp(1j * np.pi / 3 * np.arange(6))
# Which of each detector's six sides have no neighbour: (19, 6).
_FREE_SIDES = np.abs((POSITIONS @ [1, 1j])[:, None] + PITCH * _NORMALS) > 2.1 * PITCH
# The centres of the 24 triangles that tile a hexagon of unit width, flats facing Y.
_FACE_POINTS = np.outer(np.array([2, 4, 5 + 1j * 3**0.5, 5 - 1j * 3**0.5]) / 12, _NORMALS).ravel()


class Geometry(NamedTuple):
    """The instrument's dimensions, in cm above the detectors' faces, and columns in g/cm2.

    benchmarks/fit_response.py sets them, and says from which data.
    """

    distance: float = 173.91  # to the middle of the mask
    roll: float = -0.15  # deg, of the whole instrument against its stated attitude
    face: float = 5.7  # a detector's effective width, flat to flat
    depth: float = 0.62  # the mean depth of counted events, over that of a first interaction
    boss_radius: float = 1.69  # the fastening in the mask's central cell, as titanium
    boss_column: float = 21.59
    hub_radius: float = 3.24  # the plate around it, as carbon
    hub_column: float = 2.41
    rim_height: float = 8.9  # of the ring that holds the mask, above the mask
    aperture: float = 38.77  # where the ring's lip begins, as aluminium
    lip_width: float = 2.08
    lip_column: float = 3.22
    ring_width: float = 3.1  # the ring itself, as titanium
    ring_column: float = 11.47
    frame_column: float = 3.16  # the lighter frame outside it, as titanium
    collimator_height: float = 99.6  # the shield's opening: a hexagon with its flats facing Z
    collimator_width: float = 45.24
    ibis_height: float = 290.2  # a wall on the side of +Z
    ibis_edge: float = 57.01
    wall_column: float = 0.41  # upright walls (honeycomb, capsules), as aluminium, per unit slope
    gap_gain: float = 0.019  # the area gained by slanting rays that enter between the crystals
    side_gain: float = 0.049  # the area of an outer crystal's free side, over that of its face


def load_tracer() -> None:
    """Load the compiled code by tracing no ray, which spares making the mask's map."""
    _trace(Geometry(), np.zeros((2, 2, 1)), np.zeros((0, 0), complex), np.zeros(0, complex))


def trace(geometry: Geometry, directions: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Each detector's area over that of a fully lit one on axis, (n, 19, n_energy).

    ``directions`` (n, 3) are unit vectors in the instrument frame, and ``energy`` is in keV.
    """
    x, y, z = directions.T
    slopes = (y + 1j * z) / x * np.exp(1j * np.radians(geometry.roll))
    starts = (POSITIONS @ [1, 1j])[:, None] + geometry.face * _FACE_POINTS
    ways = _trace(geometry, _tungsten(), starts, slopes)
    deep = geometry.depth * mean_depth(energy) / (CRYSTAL_LENGTH / 2)
    weights = np.array([1 - deep, deep])[:, None] * transmissions(geometry, energy)
    lit = ways.reshape(-1, 2 * _N_WAYS) @ weights.reshape(2 * _N_WAYS, -1)
    return lit.reshape(len(slopes), len(starts), -1) * (
        x[:, None, None] * slant_gain(geometry, slopes, energy)
    )


def transmissions(geometry: Geometry, energy: np.ndarray) -> np.ndarray:
    """What passes each way through the mask, over what passes a plain hole: (way, n_energy)."""
    light, heavy = log_log(ALUMINIUM, energy), log_log(TITANIUM, energy)
    cell = TUNGSTEN_DENSITY * MASK_THICKNESS * log_log(TUNGSTEN, energy)
    depths = [
        geometry.boss_column * heavy,
        geometry.hub_column * log_log(CARBON, energy),
        0 * light,
        geometry.lip_column * light,
        geometry.ring_column * heavy,
        geometry.frame_column * heavy,
    ]
    # The paths through a corner are spread evenly from nothing to a whole cell.
    return np.array([*np.exp(-np.array(depths)), -np.expm1(-cell) / cell, np.exp(-cell)])


def mean_depth(energy: np.ndarray) -> np.ndarray:
    """The mean depth in cm of a photon's first interaction in a crystal."""
    rate = GERMANIUM_DENSITY * log_log(GERMANIUM, energy)
    return 1 / rate - CRYSTAL_LENGTH / np.expm1(np.minimum(rate * CRYSTAL_LENGTH, 100))


def slant_gain(geometry: Geometry, slopes: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The change of area for rays of these ``slopes`` (Y/X + i Z/X): (n, 19, n_energy).

    They cross upright walls, and they enter the crystals' sides: those between the crystals
    until the slope of a gap, and the free ones of the outer ring.
    """
    slope = np.abs(slopes)[:, None, None]
    light = log_log(ALUMINIUM, energy)
    gaps = geometry.gap_gain * np.tanh(slope / _GAP_SLOPE)
    facing = np.maximum((slopes[:, None] / _NORMALS).real, 0) @ _FREE_SIDES.T
    sides = geometry.side_gain * facing[..., None] * np.exp(-_CRYOSTAT_COLUMN * light)
    return np.exp(-geometry.wall_column * light * slope) * (1 + gaps + sides)


@lru_cache(maxsize=1)
def _tungsten() -> np.ndarray:
    """The share of a ray that meets tungsten, on the grid of `mask.tungsten_map`."""
    return ndimage.gaussian_filter(mask.tungsten_map(), _RAY_RMS / mask.STEP)[..., None]


@cached_njit(forceinline=True, _nrt=False)
def _inside(depth: float) -> float:
    """The share of a ray inside an edge, for a centre ``depth`` cm inside it."""
    x = min(max(depth * (1 / _RAY_WIDTH) + 0.5, 0.0), 1.0)
    return x * x * (3 - 2 * x)


@cached_njit(nogil=True)
def _trace(
    geometry: Geometry, tungsten: np.ndarray, starts: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The share of each detector's rays that takes each way: (n, detector, depth, way)."""
    g = geometry
    ring = g.aperture + g.lip_width
    radii = (g.boss_radius, g.hub_radius, g.aperture, ring, ring + g.ring_width, FRAME_EDGE)
    n_detectors, n_rays = starts.shape
    ways = np.zeros((len(slopes), n_detectors, 2, _N_WAYS))
    for n, detector, plane in np.ndindex(ways.shape[:3]):
        slope, shares = slopes[n], ways[n, detector, plane]
        half = slope * (MASK_THICKNESS / 2)
        for ray in range(n_rays):
            start = starts[detector, ray] + slope * (plane * CRYSTAL_LENGTH / 2)
            at = start + slope * g.collimator_height
            across = max(abs(at.imag), abs(at.imag) / 2 + abs(at.real) * (3**0.5 / 2))
            free = _inside(g.collimator_width / 2 - across) / n_rays
            free *= _inside(g.ibis_edge - start.imag - slope.imag * g.ibis_height)
            if free == 0:
                continue
            at = start + slope * g.distance
            top = mask.look_up(tungsten, at.real + half.real, at.imag + half.imag, 0)
            bottom = mask.look_up(tungsten, at.real - half.real, at.imag - half.imag, 0)
            shares[_N_ZONES] += free * abs(top - bottom)
            shares[_N_ZONES + 1] += free * min(top, bottom)
            hole, before = free * (1 - max(top, bottom)), 0.0
            rim = at + slope * g.rim_height
            at_mask, at_rim = np.sqrt(at.real**2 + at.imag**2), np.sqrt(rim.real**2 + rim.imag**2)
            for zone in range(_N_ZONES):
                within = max(before, _inside(radii[zone] - (at_mask if zone < 2 else at_rim)))
                shares[zone] += hole * (within - before)
                before = within
                if within == 1:
                    break
    return ways
