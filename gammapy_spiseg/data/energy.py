"""Energies as users give them, turned into keV; and when two channel edges are the same."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

__all__ = ["EDGE_TOLERANCE", "energy_bands", "matching_edges", "to_kev"]

# keV. Half of the last digit of an edge that was written to 0.01 keV.
EDGE_TOLERANCE = 0.005


def to_kev(energy: u.Quantity | ArrayLike) -> np.ndarray:
    """Energies, or a Gammapy axis's edges, as floats in keV. Plain numbers are taken as keV."""
    return np.asarray(u.Quantity(getattr(energy, "edges", energy), "keV").value, dtype=float)


def energy_bands(energy_edges: u.Quantity) -> np.ndarray:
    """Bands (n, 2) in keV, from edges (n + 1,) or bands (n, 2) with a unit, or from an axis."""
    try:
        edges = to_kev(u.Quantity(getattr(energy_edges, "edges", energy_edges)))
    except (TypeError, ValueError):
        raise ValueError("energy_edges needs a unit, as in [50, 122.5] * u.keV") from None
    bands = np.column_stack([edges[:-1], edges[1:]]) if edges.ndim == 1 else edges
    if bands.ndim != 2 or bands.shape[1] != 2 or not len(bands):
        raise ValueError("energy_edges must be two or more edges, or pairs of them")
    if not (np.isfinite(bands).all() and (bands[:, 0] < bands[:, 1]).all()):
        raise ValueError(f"energy_edges must rise, not {edges.tolist()} keV")
    if len(np.unique(bands, axis=0)) < len(bands):
        raise ValueError("energy_edges gives the same band twice")
    return bands


def matching_edges(wanted: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The index among the rising ``edges`` of each wanted one (keV); -1 where none matches."""
    nearest = np.searchsorted((edges[:-1] + edges[1:]) / 2, wanted)
    # The relative part allows for files in single precision.
    return np.where(np.isclose(wanted, edges[nearest], 1e-6, EDGE_TOLERANCE), nearest, -1)
