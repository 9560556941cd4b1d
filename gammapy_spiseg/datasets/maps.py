"""A dataset's arrays in the shapes that Gammapy expects."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.data import GTI
from gammapy.maps import LabelMapAxis, Map, MapAxis, RegionGeom
from numpy.typing import ArrayLike

from ..data.observation import Observation
from ..data.times import to_time

__all__ = ["make_geom", "make_gti", "to_array"]


def make_geom(observation: Observation) -> RegionGeom:
    """Axes of energy, detector and exposure, so that data are (N, D, C, 1, 1)."""
    energy = MapAxis.from_energy_edges(observation.energy_edges * u.keV)
    # Gammapy gets its edges back from logarithms, and a mask from 50 keV would miss 49.999... keV.
    energy.edges = observation.energy_edges * u.keV
    axes = [
        energy,
        LabelMapAxis(observation.detectors.astype(str), name="detector"),
        MapAxis.from_edges(np.arange(len(observation) + 1) - 0.5, name="exposure"),
    ]
    return RegionGeom(None, axes=axes)


def make_gti(observation: Observation, bounds: np.ndarray | tuple[float, float]) -> GTI:
    """One interval for each exposure, cut to ``bounds`` (IJD)."""
    start, stop = (np.clip(observation.pointings[key].data, *bounds) for key in ("tstart", "tstop"))
    return GTI(Table({"START": to_time(start), "STOP": to_time(stop)}), reference_time=to_time(0.0))


def to_array(values: Map | ArrayLike, shape: tuple[int, ...], what: str) -> np.ndarray:
    """A map or an array, spread to ``shape`` (N, D, C), as a new array."""
    array = np.asarray(values.data if isinstance(values, Map) else values)
    given = array.shape
    if array.ndim > 2 and given[-2:] == (1, 1) and (array.ndim == 5 or isinstance(values, Map)):
        array = array[..., 0, 0]
    # A bare (N,) or (N, D) could be taken for channels whenever the lengths happen to agree.
    ambiguous = array.ndim in (1, 2) and not isinstance(values, Map)
    if (
        ambiguous
        or array.ndim > 3
        or any(n not in (1, m) for n, m in zip(array.shape[::-1], shape[::-1], strict=False))
    ):
        raise ValueError(
            f"{what} has the shape {given}, which does not fit {shape} (exposure, detector, "
            "channel); give three axes, of length one where all are alike"
        )
    return np.broadcast_to(array, shape).copy()
