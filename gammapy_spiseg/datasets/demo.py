"""A small simulated field of invented sources, whose true light curves are known."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..data.times import to_time
from ..io.catalog.read import point_source
from .dataset import SPIDataset
from .simulate import dither_pointings, simulate_dataset

__all__ = ["demo_dataset", "demo_fluxes"]

_ENERGY_EDGES = (25.0, 50.0)  # keV
_CRAB = 0.14  # photons/cm2/s in that band
# Far from the Galactic plane, and at right angles to the Sun in early March.
_CENTER = (70.0, -25.0)
# Degrees east and north of the centre.
_PLACES = {
    "Sim Outburst": (0.0, 0.0),
    "Sim Steady": (4.6, 2.9),
    "Sim Steps": (-3.8, 3.4),
    "Sim Flare": (-2.7, -4.9),
    "Sim Faint 1": (5.2, -4.1),
    "Sim Faint 2": (-8.3, -0.6),
    "Sim Faint 3": (1.1, 8.4),
}


def demo_dataset(seed: int = 0) -> SPIDataset:
    """Twelve simulated days of a field with seven invented sources, at 25-50 keV.

    One source has an outburst, one is bright and steady, one changes in steps, one has a short
    flare, and three are faint. The background drifts by a few per cent. `demo_fluxes` gives the
    true light curves; the dataset's models hold only the positions and spectral shapes.
    """
    center = SkyCoord(*_CENTER, unit="deg")
    models = [
        point_source(name, center.spherical_offsets_by(east * u.deg, north * u.deg))
        for name, (east, north) in _PLACES.items()
    ]
    truth = demo_fluxes()
    return simulate_dataset(
        models,
        _pointings(),
        energy_edges=_ENERGY_EDGES,
        fluxes={name: truth[name].data for name in _PLACES},
        background_drift=0.02,
        seed=seed,
        name="simulated-demo",
    )


def demo_fluxes() -> Table:
    """The true light curves of `demo_dataset`, which do not depend on its seed.

    Returns
    -------
    `~astropy.table.Table`
        A row for each exposure: ``time_min``, ``time_max``, and under each source's name its
        flux in photons/cm2/s at 25-50 keV.
    """
    pointings = _pointings()
    start, stop = pointings["tstart"].data, pointings["tstop"].data
    day = (start + stop) / 2 - start[0]
    since = np.maximum(day - 3.2, 0)
    in_crab = {
        "Sim Outburst": 1.6 * (1 - np.exp(-((since / 0.9) ** 2))) * np.exp(-since / 2.6),
        "Sim Steady": 0.6,
        "Sim Steps": np.array([0.12, 0.4, 0.05, 0.25])[np.searchsorted([1.6, 6.9, 9.8], day)],
        "Sim Flare": 0.02 + 0.5 * ((day > 7.4) & (day < 7.7)),
        "Sim Faint 1": 0.04,
        "Sim Faint 2": 0.02,
        "Sim Faint 3": 0.01,
    }
    table = Table({"time_min": to_time(start), "time_max": to_time(stop)})
    for name, flux in in_crab.items():
        table[name] = _CRAB * flux * np.ones(len(day)) * u.Unit("cm-2 s-1")
    return table


def _pointings() -> Table:
    return dither_pointings(SkyCoord(*_CENTER, unit="deg"), 400, duration="33 min")
