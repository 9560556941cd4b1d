"""The flat shadow model: the mask's shadow on the detectors, times an area against energy.

Its figures are those of release 0.1.0, and stay as they are for the data stored with it.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from . import mask
from .detectors import N_DETECTORS, POSITIONS, check_singles, response_detectors
from .grid import Grid, interpolate, to_directions
from .materials import TUNGSTEN, log_log
from .response import (
    LOW_ENERGY_NOTE,
    Rays,
    Response,
    checked_edges,
    full_absorption,
    true_energy_edges,
)

__all__ = ["ShadowResponse"]

# fmt: off
# keV: cm2 in the photopeak of one fully lit detector, from figures of the SPI team's response.
PHOTOPEAK_AREA = {
    18: 0.5, 20: 1.31, 22.5: 2.70, 25.4: 4.95, 28.6: 6.99, 32.3: 8.71, 41: 10.9, 52: 12.6,
    59: 13.6, 66: 14.0, 84: 14.4, 107: 14.8, 150: 14.5, 175: 14.1, 220: 12.9, 280: 11.4,
    400: 9.22, 570: 7.76, 820: 6.21, 1200: 4.96, 2000: 3.54, 3000: 2.50, 5000: 1.63, 8000: 0.85,
}
# keV: optical depth of the boss in the central cell, relative to that at 100 keV.
BOSS_DEPTH: dict[float, float] = {58: 1.67, 78: 1.21, 100: 1.0, 142: 0.76, 200: 0.70}
# fmt: on
TUNGSTEN_COLUMN = 54.0  # g/cm2: 3 cm of a heavy alloy
# The Crab's counts, which include scattered photons, ask for 1.12 times the photopeak area,
# and the map of the camera's area for 1. This is halfway.
AREA_SCALE = 1.06
# Passive material takes this share for each degree off axis at 20 keV; it falls as energy**-4.
SOFT_FADE = 0.02

_RANGES = {
    "distance": (150.0, 200.0),
    "fade": (-0.05, 0.05),
    "central_cell": (0.0, 1.0),
    "aperture": (20.0, mask.MAX_APERTURE),
    "rotation": (-180.0, 180.0),
    "face": (1.0, 7.0),
}
# A sky template of more pixels than this is folded through a table of shadows on the grid.
# The table costs as much as 153**2 rays: those of this many pixels in about 120 exposures.
_MANY_PIXELS = 200
_GRID = Grid(start=(-19.0, -19.0), step=(0.25, 0.25), shape=(153, 153))


@dataclass(frozen=True, kw_only=True)
class ShadowResponse(Response):
    """A flat shadow model, simpler and rougher than the default response.

    It is the shadow of the mask, the collimator and IBIS on flat detectors, times an area
    against energy. It models single events (detectors 0-18), and has no redistribution in
    energy. Change its parameters to see how much an imperfect response matters.

    Parameters
    ----------
    distance : float
        From the mask to the detectors, in cm.
    fade : float
        A further loss for each degree off axis, at all energies.
    central_cell : float
        Transmission at 100 keV of the boss that fills most of the mask's central cell.
    aperture : float
        Radius of the mask's opening, in cm.
    rotation : float
        Roll of the instrument about its axis, in degrees.
    face : float
        Effective width of a detector, flat to flat, in cm. It sets how sharp the shadows are,
        not the area.
    """

    distance: float = 173.6
    fade: float = 0.0
    central_cell: float = 0.37
    aperture: float = 36.8
    rotation: float = 0.0
    face: float = 6.0

    name = "shadow"
    n_basis = 4  # holes, boss, tungsten, and holes times degrees off axis
    max_offset = 19.0
    checked_offset = 12.0
    flux_accuracy = 0.10

    def __post_init__(self) -> None:
        for key, (low, high) in _RANGES.items():
            value = getattr(self, key)
            if not (isinstance(value, Real) and low <= float(value) <= high):
                raise ValueError(
                    f"the shadow response's {key} must be a number from {low:g} to {high:g}, "
                    f"not {value!r}"
                )
            object.__setattr__(self, key, float(value))

    @property
    def description(self) -> str:  # type: ignore[override]
        """One line that says which response this is."""
        values = asdict(self)
        changed = "".join(
            f", {f.name}={values[f.name]:g}" for f in fields(self) if values[f.name] != f.default
        )
        return f"built-in shadow model (flux scale good to {self.flux_accuracy:.0%}{changed})"

    def check(self, ijd: ArrayLike, detectors: ArrayLike) -> None:
        """Raise `ValueError` for anything but the single events of detectors 0-18."""
        check_singles(detectors)

    def shadows(self, directions: ArrayLike, ijd: ArrayLike, detectors: ArrayLike) -> np.ndarray:
        """The lit shares of the detectors, (n, D, 4); see `Response.shadows`."""
        self.check(ijd, detectors)
        x, y, z = np.asarray(directions, dtype=float).T
        offset = np.degrees(np.arctan2(np.hypot(y, z), x))
        slope = (y + 1j * z) * np.exp(1j * np.radians(self.rotation)) / np.maximum(x, 0.1)
        positions = POSITIONS[response_detectors(detectors)]
        slopes = np.column_stack([slope.real, slope.imag])
        lit = mask.lit_shares(slopes, positions, self.distance, self.aperture, self.face)
        lit *= (x * (1 - self.fade * offset) * (offset < self.max_offset))[:, None, None]
        return np.concatenate([lit, lit[..., :1] * offset[:, None, None]], axis=-1)

    def matrix(self, energy_edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The areas, with each photon counted at its true energy; see `Response.matrix`."""
        edges = checked_edges(energy_edges, 18, 8000, "the built-in response")
        true_edges = true_energy_edges(edges, edges[-1])
        energy = np.sqrt(true_edges[1:] * true_edges[:-1])
        tungsten = np.exp(-TUNGSTEN_COLUMN * log_log(TUNGSTEN, energy))
        terms = [
            np.ones_like(energy),
            self.central_cell ** log_log(BOSS_DEPTH, energy),
            np.where(tungsten > 1e-5, tungsten, 0),
            -SOFT_FADE * (20 / energy) ** 4,
        ]
        areas = AREA_SCALE * log_log(PHOTOPEAK_AREA, energy) * np.array(terms)
        return true_edges, areas[:, :, None] * full_absorption(true_edges, edges)

    def notes(self, energy_edges: ArrayLike, detectors: ArrayLike = ()) -> list[str]:
        """The limits of the model that bear on these bands (edges in keV)."""
        edges, notes = np.asarray(energy_edges, dtype=float), []
        if edges[0] < 24.5:
            notes.append(LOW_ENERGY_NOTE)
        if edges[-1] > 410:
            notes.append(
                "Above 400 keV the built-in response is only roughly checked, and it has no "
                "redistribution in energy: use the official response for spectra there."
            )
        return notes

    def to_dict(self) -> dict[str, object]:
        """Plain values from which this response can be made again."""
        return {"type": self.name, **asdict(self)}

    def _rates(self, rays: Rays, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if rays.n_pixels <= _MANY_PIXELS:
            return super()._rates(rays, detectors, weights)
        matrix = _GRID.interpolation(rays.directions, rays.rows, rays.shares, len(rays.ijd))
        return interpolate(matrix, _table(self))[:, response_detectors(detectors)] @ weights


@lru_cache(maxsize=2)
def _table(response: ShadowResponse) -> np.ndarray:
    return response.shadows(to_directions(_GRID.offsets), 0.0, np.arange(N_DETECTORS))
