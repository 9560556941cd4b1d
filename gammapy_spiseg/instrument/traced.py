"""The built-in response: traced shadows, times an area against energy, and scattered events.

docs/response.rst says which data set each figure; benchmarks/fit_response.py sets them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from .detectors import N_DETECTORS, check_singles, response_detectors
from .grid import Grid, interpolate, to_directions
from .materials import ALUMINIUM, log_log, scattered_below
from .response import Rays, Response, checked_edges, full_absorption, true_energy_edges
from .tracing import SIGNED, Geometry, trace

__all__ = ["TracedResponse"]

# fmt: off
# keV: cm2 in the photopeak of one fully lit detector on axis, from the SPI team's response.
PHOTOPEAK_AREA: dict[float, float] = {
    18: 0.49, 20: 1.29, 22.5: 2.67, 25.4: 4.87, 28.6: 6.50, 32.3: 8.10, 41: 10.07, 52: 11.50,
    59: 12.33, 66: 12.55, 84: 12.91, 107: 13.28, 150: 12.91, 175: 12.56, 220: 11.54, 280: 10.08,
    400: 8.04, 570: 6.70, 820: 5.27, 1200: 4.13, 2000: 2.86, 3000: 2.07, 5000: 1.33, 8000: 0.70,
}
# keV: events outside the photopeak for each one in it, from the matrix of spimodfit 3.2. They are
# photons that were hardly deflected on their way, those that were Compton scattered into a
# detector, and those that were Compton scattered out of one.
SCATTERED: dict[float, tuple[float, float, float]] = {
    25: (0.0, 0.024, 0.0), 40: (0.048, 0.033, 0.0), 80: (0.046, 0.084, 0.070),
    300: (0.039, 0.091, 0.050), 1400: (0.060, 0.109, 0.084),
}
# fmt: on
# keV: the energies at which shadows are traced. Each is one term of the response.
NODES = np.array([20.0, 29.0, 40.0, 56.0, 90.0, 200.0, 600.0, 2500.0])
MAX_ENERGY = 8000.0  # keV
# A tenth of the width of a cell's shadow between nodes.
_GRID = Grid(start=(-19.0, -19.0), step=(0.25, 0.25), shape=(153, 153))
_BATCH = 2000  # directions traced at once


@dataclass(frozen=True)
class TracedResponse(Response):
    """The built-in response, which needs no calibration files.

    It models single events (detectors 0-18). The terms are the shadows at a few energies,
    traced through the instrument for the nodes of a grid of directions when first needed.

    Parameters
    ----------
    geometry : `~gammapy_spiseg.instrument.tracing.Geometry`
        The defaults fit the real instrument.
    """

    geometry: Geometry = field(default_factory=Geometry)

    name = "builtin"
    n_basis = len(NODES)
    max_offset = 19.0
    checked_offset = 12.0
    flux_accuracy = 0.10

    def __post_init__(self) -> None:
        for key, value in self.geometry._asdict().items():
            low = -180 if key in SIGNED else 0
            if not (isinstance(value, Real) and low <= float(value) < 1000):
                raise ValueError(
                    f"the built-in response's {key} must be a number from {low} to 1000, "
                    f"not {value!r}"
                )
        object.__setattr__(self, "geometry", Geometry(*map(float, self.geometry)))

    @property
    def description(self) -> str:  # type: ignore[override]
        """One line that says which response this is."""
        values = zip(Geometry._fields, self.geometry, Geometry(), strict=True)
        changed = "".join(f", {key}={value:g}" for key, value, usual in values if value != usual)
        return f"built-in ray-traced model (flux scale good to {self.flux_accuracy:.0%}{changed})"

    def check(self, ijd: ArrayLike, detectors: ArrayLike) -> None:
        """Raise `ValueError` for anything but the single events of detectors 0-18."""
        check_singles(detectors)

    def shadows(self, directions: ArrayLike, ijd: ArrayLike, detectors: ArrayLike) -> np.ndarray:
        """The lit shares of the detectors at each of `NODES`; see `Response.shadows`."""
        self.check(ijd, detectors)
        local = np.asarray(directions, dtype=float)
        in_view = local[:, 0] > np.cos(np.radians(self.max_offset))
        rays = Rays(local, np.arange(len(local)), in_view.astype(float), np.zeros(len(local)), 1)
        return _table(self.geometry).shadows(rays)[:, response_detectors(detectors)]

    def _rates(self, rays: Rays, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        shadows = _table(self.geometry).shadows(rays)
        rates = shadows.reshape(-1, self.n_basis) @ weights
        return rates.reshape(len(shadows), N_DETECTORS, -1)[:, response_detectors(detectors)]

    def matrix(self, energy_edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Each term's share of the area, times the redistribution; see `Response.matrix`."""
        edges = checked_edges(energy_edges, 18, MAX_ENERGY, "the built-in response")
        true_edges = true_energy_edges(edges, MAX_ENERGY)
        energy = np.sqrt(true_edges[1:] * true_edges[:-1])
        areas = log_log(PHOTOPEAK_AREA, energy) * node_weights(energy)
        return true_edges, areas[:, :, None] * redistribution(true_edges, edges)

    def notes(self, energy_edges: ArrayLike, detectors: ArrayLike = ()) -> list[str]:
        """The limits of the model that bear on these bands (edges in keV)."""
        edges, notes = np.asarray(energy_edges, dtype=float), []
        if edges[0] < 24.5:
            notes.append(
                "Below 25 keV the built-in response's area falls steeply and is unchecked: "
                "fluxes there can be wrong by more than its stated accuracy."
            )
        if edges[-1] > 700:
            notes.append(
                "Above 700 keV the built-in response is only roughly checked, and it lacks pair "
                "production and the shield's leaks: use the official response for spectra there."
            )
        return notes

    def to_dict(self) -> dict[str, object]:
        """Plain values from which this response can be made again."""
        return {"type": self.name, **self.geometry._asdict()}


def node_weights(energy: np.ndarray) -> np.ndarray:
    """The weights, (node, n_energy), that interpolate shadows between `NODES`.

    They are linear in the attenuation of light metal, as thin layers' transmissions are.
    """
    at, nodes = -log_log(ALUMINIUM, energy), -log_log(ALUMINIUM, NODES)
    return np.array([np.interp(at, nodes, one) for one in np.eye(len(NODES))])


def redistribution(
    true_edges: np.ndarray,
    edges: np.ndarray,
    scattered: dict[float, tuple[float, float, float]] = SCATTERED,
) -> np.ndarray:
    """Events in each band for one in the photopeak, (n_true, n_band); edges in keV."""
    energy = np.sqrt(true_edges[1:] * true_edges[:-1])[:, None]
    forward, inwards, outwards = (
        np.interp(np.log(energy), np.log(list(scattered)), shares)
        for shares in zip(*scattered.values(), strict=True)
    )
    return (
        (1 + forward) * full_absorption(true_edges, edges)
        + inwards * np.diff(scattered_below(energy, edges))
        - outwards * np.diff(scattered_below(energy, energy - edges))
    )


class _Table:
    """The shadows on the grid's nodes, each traced when it is first needed."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.directions = to_directions(_GRID.offsets)
        self.values = np.zeros((_GRID.size, N_DETECTORS, len(NODES)))
        self.missing = np.ones(_GRID.size, dtype=bool)

    def shadows(self, rays: Rays) -> np.ndarray:
        """The sum of the rays' shadows in each exposure, (exposure, 19, node)."""
        matrix = _GRID.interpolation(rays.directions, rays.rows, rays.shares, len(rays.ijd))
        needed = np.unique(matrix.indices[self.missing[matrix.indices]])
        for start in range(0, len(needed), _BATCH):
            nodes = needed[start : start + _BATCH]
            lit = trace(self.geometry, self.directions[nodes], NODES)
            # Exact zeros keep a source out of the exposures that cannot measure it.
            self.values[nodes] = np.where(lit > 1e-5, lit, 0.0)
            # Only now, so that another thread never reads a node that is not yet filled.
            self.missing[nodes] = False
        return interpolate(matrix, self.values)


_table = lru_cache(maxsize=3)(_Table)
