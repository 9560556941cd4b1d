"""The built-in response: traced shadows, times an area against energy, and scattered events.

benchmarks/fit_response.py sets its figures, and says from which data.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from .detectors import N_DETECTORS, check_singles, response_detectors
from .grid import Grid, interpolate, to_directions
from .materials import ALUMINIUM, log_log, scattered_below
from .response import LOW_ENERGY_NOTE, Rays, Response, checked_edges, full_absorption
from .tracing import SIGNED, Geometry, load_tracer, trace

__all__ = ["TracedResponse"]

Shares = dict[float, tuple[float, float, float]]

# fmt: off
# keV: cm2 in the photopeak of one fully lit detector on axis, from the SPI team's response.
PHOTOPEAK_AREA: dict[float, float] = {
    18: 0.50, 20: 1.31, 22.5: 2.69, 25.4: 4.91, 28.6: 6.55, 32.3: 8.15, 41: 10.13, 52: 11.57,
    59: 12.40, 66: 12.62, 84: 12.98, 107: 13.35, 150: 12.99, 175: 12.64, 220: 11.61, 280: 10.14,
    400: 8.09, 570: 6.74, 820: 5.30, 1200: 4.16, 2000: 2.88, 3000: 2.08, 5000: 1.34, 8000: 0.71,
}
# keV: events outside the photopeak for each one in it, from the matrix of spimodfit 3.2. They are
# photons that were hardly deflected on their way, those that were Compton scattered into a
# detector, and those that were Compton scattered out of one.
SCATTERED: Shares = {
    25: (0.0, 0.024, 0.0), 40: (0.048, 0.033, 0.0), 80: (0.046, 0.084, 0.070),
    300: (0.038, 0.091, 0.050), 1400: (0.059, 0.110, 0.083),
}
# fmt: on
# keV: the energies at which shadows are traced. Each is one term of the response.
NODES = np.array([20.0, 29.0, 40.0, 56.0, 90.0, 200.0, 600.0, 2500.0])
MAX_ENERGY = 8000.0  # keV
# Bins of true energy, 3 % wide, before the bands' edges cut them.
_TRUE_EDGES = np.geomspace(17.0, MAX_ENERGY, 207)
# A tenth of the width of a cell's shadow between nodes.
_GRID = Grid(start=(-19.25, -19.25), step=(0.25, 0.25), shape=(155, 155))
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
        return self._rates(rays, np.asarray(detectors), np.eye(self.n_basis))

    def trace_ahead(self) -> Iterator[None]:
        """Trace the whole field of view now; yield once the code is loaded, and after batches."""
        load_tracer()
        yield
        table = _table(self.geometry)
        reach = self.max_offset + 2 * _GRID.step[0]
        nodes = np.flatnonzero(table.directions[:, 0] > np.cos(np.radians(reach)))
        for part in np.split(nodes, range(_BATCH, len(nodes), _BATCH)):
            table.fill(part[table.missing[part]])
            yield

    def _rates(self, rays: Rays, detectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rates, ids = _table(self.geometry).rates(rays, weights), response_detectors(detectors)
        return rates if np.array_equal(ids, np.arange(N_DETECTORS)) else rates[:, ids]

    def matrix(self, energy_edges: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Each term's share of the area, times the redistribution; see `Response.matrix`."""
        edges = checked_edges(energy_edges, 18, MAX_ENERGY, "the built-in response")
        apart = np.abs(np.log(_TRUE_EDGES[:, None] / edges)).min(axis=1) > 1e-5
        true_edges = np.union1d(edges, _TRUE_EDGES[apart & (edges[0] < _TRUE_EDGES)])
        energy = np.sqrt(true_edges[1:] * true_edges[:-1])
        # Scattering goes by the uncut bins, so that no band's counts depend on the others' edges.
        rough = np.sqrt(_TRUE_EDGES[1:] * _TRUE_EDGES[:-1])[
            np.searchsorted(_TRUE_EDGES[1:-1], energy)
        ]
        inside = photopeak_areas(energy)[..., None] * full_absorption(true_edges, edges)
        scattered = scattering(rough, edges) * (energy[:, None] > edges[:-1])
        forward = _shares(energy, SCATTERED)[0, :, None]
        return true_edges, inside * (1 + forward) + photopeak_areas(rough)[..., None] * scattered

    def notes(self, energy_edges: ArrayLike, detectors: ArrayLike = ()) -> list[str]:
        """The limits of the model that bear on these bands (edges in keV)."""
        edges, notes = np.asarray(energy_edges, dtype=float), []
        if edges[0] < 24.5:
            notes.append(LOW_ENERGY_NOTE)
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


def photopeak_areas(energy: np.ndarray) -> np.ndarray:
    """Each term's area in the photopeak, in cm2: (node, n_energy)."""
    return log_log(PHOTOPEAK_AREA, energy) * node_weights(energy)


def scattering(energy: np.ndarray, edges: np.ndarray, table: Shares = SCATTERED) -> np.ndarray:
    """Compton-scattered events in each band for one in the photopeak, (n_energy, n_band)."""
    _, inwards, outwards = _shares(energy, table)[..., None]
    true = energy[:, None]
    entering = np.diff(scattered_below(true, edges))
    # A photon that leaves a detector deposits what it lost.
    leaving = -np.diff(scattered_below(true, true - edges))
    return inwards * entering + outwards * leaving


def _shares(energy: np.ndarray, table: Shares) -> np.ndarray:
    """A table like `SCATTERED` at these energies, (3, n_energy)."""
    columns = zip(*table.values(), strict=True)
    return np.array([np.interp(np.log(energy), np.log(list(table)), one) for one in columns])


class _Table:
    """The shadows on the grid's nodes, each traced when it is first needed."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.directions = to_directions(_GRID.offsets)
        self.values = np.zeros((_GRID.size, N_DETECTORS, len(NODES)))
        self.missing = np.ones(_GRID.size, dtype=bool)

    def rates(self, rays: Rays, weights: np.ndarray) -> np.ndarray:
        """The sum of the rays' shadows in each exposure, times ``weights``: (exposure, 19, m)."""
        matrix = _GRID.spline(rays.directions, rays.rows, rays.shares, len(rays.ijd))
        needed = np.unique(matrix.indices[self.missing[matrix.indices]])
        self.fill(needed)

        def weighted(shadows: np.ndarray) -> np.ndarray:
            sums = shadows.reshape(-1, len(NODES)) @ weights
            return sums.reshape(len(shadows), N_DETECTORS, weights.shape[1])

        # With more rays than nodes, as for diffuse emission, the table is the less to weigh.
        if len(rays.rows) > _GRID.size and weights.shape[1] < len(NODES):
            return interpolate(matrix, weighted(self.values))
        return weighted(interpolate(matrix, self.values))

    def fill(self, needed: np.ndarray) -> None:
        """Trace these nodes."""
        for start in range(0, len(needed), _BATCH):
            nodes = needed[start : start + _BATCH]
            lit = trace(self.geometry, self.directions[nodes], NODES)
            # Exact zeros keep a source out of the exposures that cannot measure it.
            self.values[nodes] = np.where(lit > 1e-5, lit, 0.0)
            # Only now, so that another thread never reads a node that is not yet filled.
            self.missing[nodes] = False


_table = lru_cache(maxsize=3)(_Table)
