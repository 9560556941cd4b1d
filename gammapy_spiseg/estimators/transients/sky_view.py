"""A dataset's response to a source anywhere, as one table in the instrument's frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache

import astropy.units as u
import numpy as np
from scipy.ndimage import spline_filter1d

from ...core.transients.view import SkyView
from ...datasets import SPIDataset
from ...datasets.bands import Band
from ...instrument import Response
from ...instrument.grid import Grid, to_directions

__all__ = ["sky_view"]

# Degrees between nodes. They are those of the built-in response, which the table then equals.
_STEP = 0.25
# Degrees along Y and Z. Versions of a response differ in some detector at one of these offsets.
_PROBES = np.array([[0.0, 0.0], [2.0, 1.0], [-1.0, 3.0]])


@dataclass(frozen=True)
class _Version:
    """A band's response at one time. Those that are equal have the same table."""

    key: tuple[object, ...]
    response: Response = field(compare=False)
    ijd: float = field(compare=False)
    detectors: np.ndarray = field(compare=False)
    weights: np.ndarray = field(compare=False)


def sky_view(dataset: SPIDataset, energy_min: u.Quantity, energy_max: u.Quantity) -> SkyView:
    """The counts in a band for one photon/cm2/s there, with the default spectrum."""
    data, response = dataset.observation, dataset.response
    band = Band(dataset._exposures, energy_min, energy_max)
    weights = band.evaluator.trial_weights(band.edges, band.used)
    probes, times = np.tile(to_directions(_PROBES), (len(data), 1)), data.ijd.repeat(len(_PROBES))
    rates = response.tabulate(probes, times, data.detectors, weights).reshape(len(data), -1)
    marks, first, version = np.unique(
        rates.astype(np.float32), axis=0, return_index=True, return_inverse=True
    )
    key = type(response), repr(response.to_dict()), data.detectors.tobytes(), weights.tobytes()
    tables = [
        _table(_Version((*key, mark.tobytes()), response, ijd, data.detectors, weights))
        for mark, ijd in zip(marks, data.ijd[first], strict=True)
    ]
    axes, livetime = (np.array(v, float, order="C") for v in (data.attitude.axes, data.livetime))
    edge = float(response.max_offset)
    return SkyView(axes, livetime, np.array(tables), version.ravel(), _STEP, edge)


# A table takes 2 MB, and 0.1 s to make.
@lru_cache(maxsize=16)
def _table(version: _Version) -> np.ndarray:
    half = int(np.ceil(version.response.max_offset / _STEP)) + 2
    grid = Grid((-half * _STEP, -half * _STEP), (_STEP, _STEP), (2 * half + 1, 2 * half + 1))
    nodes, times = to_directions(grid.offsets), np.full(grid.size, version.ijd)
    rates = version.response.tabulate(nodes, times, version.detectors, version.weights)
    along_y = spline_filter1d(rates.reshape(*grid.shape, -1), 2, axis=0)
    return spline_filter1d(along_y, 2, axis=1).astype(np.float32)
