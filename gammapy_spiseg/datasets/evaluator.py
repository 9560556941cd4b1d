"""From a Gammapy sky model to counts in each exposure, detector and channel."""

from __future__ import annotations

import logging
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SkyModel, SpectralModel
from numpy.typing import ArrayLike

from ..data.observation import Observation
from ..instrument import Response
from ..io.catalog.read import default_spectrum
from .integrals import bin_flux, mean_norm
from .sky_cells import point_direction, sky_cells, spatial_key

__all__ = ["Column", "Evaluator"]

log = logging.getLogger(__name__)

FLUX_UNIT = u.Unit("cm-2 s-1")
# Shadows kept for one observation. With the built-in response a source takes 19 x 8 x 8 bytes in
# each exposure that sees it, so this holds 130 sources in 2500 exposures each.
_CACHE_BYTES = 400e6
_ENTRY_BYTES = 2000  # counted for each entry's key and headers, so that empty ones are bounded too
# The built-in response has 8 terms, and the official one over 150.
_FEW_TERMS = 8
_NO_FLUX = 1e-200  # counts divided by a smaller flux could overflow
_STEEPEST = 20.0  # only to catch a slip: no source has such an index

# The exposures that see a source, shape (n,), and its counts there, shape (n, D, ...).
Column = tuple[np.ndarray, np.ndarray]


class Shadows(NamedTuple):
    """The terms of the response for one shape on the sky, times the live time."""

    rows: np.ndarray
    values: np.ndarray  # (n, D, term)
    total: u.Quantity  # the spatial model's integral over the sky


class _Cache(OrderedDict):
    """Shadows by `spatial_key`, oldest use first. Copies share it, and pickles leave it out."""

    size = 0

    def keep(self, key: Hashable, shadows: Shadows) -> None:
        self[key] = shadows
        self.size += shadows.values.nbytes + _ENTRY_BYTES
        while self.size > _CACHE_BYTES and len(self) > 1:
            self.size -= self.popitem(last=False)[1].values.nbytes + _ENTRY_BYTES

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class Evaluator:
    """Folds sources with the response, for one observation."""

    def __init__(self, observation: Observation, response: Response) -> None:
        self.observation, self.response = observation, response
        self._cache = _Cache()
        self._matrices: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def on_channels(self, observation: Observation) -> Evaluator:
        """The evaluator for other counts or channels of the same exposures, sharing the shadows."""
        other = Evaluator(observation, self.response)
        other._cache = self._cache
        return other

    def matrix(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Response.matrix` for these edges (keV)."""
        key = edges.tobytes()
        if key not in self._matrices:
            self._matrices[key] = self.response.matrix(edges)
        return self._matrices[key]

    def shadows(
        self, source: SkyModel, weights: np.ndarray, energy: float | None, reuse: bool = False
    ) -> Shadows:
        """A source's shadows summed with ``weights``; ``energy`` (keV) is for a shape that changes.

        The terms are kept apart, to serve any spectrum, if they are few or ``reuse`` is set.
        """
        n_basis = self.response.n_basis
        apart = reuse or n_basis <= _FEW_TERMS
        key = spatial_key(source), energy, None if apart else weights.tobytes()
        if key not in self._cache:
            with _naming(source):
                point = point_direction(source.spatial_model)
                if point is None:
                    directions, fractions, total = sky_cells(source.spatial_model, energy)
                else:
                    directions, fractions, total = point[None], np.ones(1), 1 * u.one
                column = self.project(directions, fractions, np.eye(n_basis) if apart else weights)
            self._cache.keep(key, Shadows(*column, total))
        self._cache.move_to_end(key)
        rows, values, total = self._cache[key]
        if apart:
            values = (values.reshape(-1, n_basis) @ weights).reshape(
                *values.shape[:2], weights.shape[1]
            )
        return Shadows(rows, values, total)

    def project(self, directions: np.ndarray, fractions: ArrayLike, weights: np.ndarray) -> Column:
        """`Response.project_many` times the live time; nothing is cached."""
        data = self.observation
        if (
            len(directions) == 1
            and data.attitude.offset(directions).min() > self.response.max_offset
        ):
            return np.empty(0, dtype=int), np.empty((0, len(data.detectors), weights.shape[1]))
        rows, rates = self.response.project_many(
            data.attitude, directions, fractions, data.detectors, weights
        )
        return rows, rates * data.livetime[rows, :, None]

    def seen_in(self, source: SkyModel) -> np.ndarray:
        """The exposures in which the source gives counts in a live detector."""
        edges = self.observation.energy_edges
        changes = source.spatial_model is not None and source.spatial_model.is_energy_dependent
        energy = np.sqrt(edges[0] * edges[1]) if changes else None
        rows, values, _ = self.shadows(source, np.ones((self.response.n_basis, 1)), energy)
        return rows[values.any(axis=(1, 2))]

    def in_view(self, source: SkyModel) -> bool:
        """Whether any exposure sees the source."""
        return bool(self.seen_in(source).size)

    def counts(self, source: SkyModel, reuse: bool = False) -> Column:
        """A source's counts in each channel, shape (n, D, C), as its model predicts them.

        Set ``reuse`` if the same will be asked again for other spectra.
        """
        edges = self.observation.energy_edges
        rows, counts, flux = self._fold(source, edges, source.spectral_model, reuse)
        return rows, counts * (
            flux.unit.to(FLUX_UNIT) * self.temporal_norm(source)[rows, None, None]
        )

    def total_counts(self, sources: Iterable[SkyModel], reuse: bool = False) -> np.ndarray:
        """The sum of the sources' `counts`, shape (N, D, C)."""
        total = np.zeros(self.observation.counts.shape)
        for source in sources:
            if reuse or self.in_view(source):
                rows, counts = self.counts(source, reuse)
                total[rows] += counts
        return total

    def temporal_norm(self, source: SkyModel) -> np.ndarray:
        """The mean of a source's temporal model in each exposure."""
        table = self.observation.pointings
        if source.temporal_model is None:
            return np.ones(len(table))
        with _naming(source):
            return mean_norm(source.temporal_model, table["tstart"].data, table["tstop"].data)

    def band_counts(self, source: SkyModel, edges: np.ndarray, used: np.ndarray) -> Column:
        """Counts, shape (n, D), in the ``used`` channels between ``edges`` (keV).

        They are for one photon/cm2/s over all of ``edges``, so only the shape of the source's
        spectrum matters.
        """
        rows, counts, flux = self._shape(source, edges, lambda flux: flux.sum(keepdims=True))
        return rows, np.tensordot(counts, used / flux.sum(), 1)

    def flux(self, source: SkyModel) -> np.ndarray:
        """A source's photons/cm2/s over all channels in each exposure, as its model predicts."""
        flux = self._fold(source, self.observation.energy_edges, source.spectral_model)[2]
        return flux.sum().to_value(FLUX_UNIT) * self.temporal_norm(source)

    def power_law_counts(self, source: SkyModel, index: np.ndarray) -> Column:
        """Counts, shape (n, D, C), for one photon/cm2/s over all channels and an ``index`` (N,)."""
        if not (np.abs(index) <= _STEEPEST).all():
            raise ValueError(f"source {source.name!r}: an index must lie within +-{_STEEPEST:g}")
        if source.spatial_model is not None and source.spatial_model.is_energy_dependent:
            raise ValueError(f"source {source.name!r}: its spatial model fixes its spectrum")
        edges = self.observation.energy_edges
        rows, terms, _ = self.shadows(source, np.eye(self.response.n_basis), None, reuse=True)
        counts = np.empty((*terms.shape[:2], len(edges) - 1))
        spectrum = default_spectrum()
        for value in np.unique(index[rows]):
            spectrum.index.value, own = value, index[rows] == value
            weights, flux = self._weights(spectrum, edges)
            counts[own] = terms[own] @ weights / flux.value.sum()
        return rows, counts

    def channel_counts(self, source: SkyModel, plain: bool = False) -> Column:
        """Counts, shape (n, D, C), for one photon/cm2/s in each channel.

        If ``plain``, the default spectrum stands in for the source's own.
        """
        edges = self.observation.energy_edges
        rows, counts, flux = self._shape(source, edges, lambda flux: flux, plain)
        return rows, counts / flux

    def _shape(
        self, source: SkyModel, edges: np.ndarray, divisor: Callable, plain: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_fold`, with the default spectrum if the source's own gives nothing to divide by."""
        if not plain:
            rows, counts, flux = self._fold(source, edges, source.spectral_model)
            if np.isfinite(counts.sum()) and (np.abs(divisor(flux.value)) > _NO_FLUX).all():
                return rows, counts, flux.value
            log.info(
                f"source {source.name!r}: its spectrum has no flux somewhere in "
                f"{edges[0]:g}-{edges[-1]:g} keV, so the default spectrum's shape is assumed"
            )
        rows, counts, flux = self._fold(source, edges, default_spectrum())
        return rows, counts, flux.value

    def _fold(
        self, source: SkyModel, edges: np.ndarray, spectrum: SpectralModel, reuse: bool = False
    ) -> tuple[np.ndarray, np.ndarray, u.Quantity]:
        """Exposures, counts (n, D, band), and each band's flux, whose unit the counts lack."""
        weights, flux = self._weights(spectrum, edges)
        if source.spatial_model is None or not source.spatial_model.is_energy_dependent:
            rows, counts, total = self.shadows(source, weights, None, reuse)
            return rows, counts * total.value, flux * total
        parts = [
            self.shadows(source, weights[:, [band]], energy, reuse)
            for band, energy in enumerate(np.sqrt(edges[:-1] * edges[1:]))
        ]
        rows = np.unique(np.concatenate([part.rows for part in parts]))
        counts = np.zeros((len(rows), len(self.observation.detectors), len(parts)))
        for band, part in enumerate(parts):
            counts[np.searchsorted(rows, part.rows), :, band] = part.values[..., 0]
        total = u.Quantity([part.total for part in parts])
        return rows, counts * total.value, flux * total

    def _weights(self, spectrum: SpectralModel, edges: np.ndarray) -> tuple[np.ndarray, u.Quantity]:
        """The weights of the response's terms, shape (n_basis, band), and each band's flux."""
        true_edges, matrix = self.matrix(edges)
        grid = np.union1d(true_edges, edges)
        with np.errstate(all="ignore"):
            flux = bin_flux(spectrum, grid)
            true_flux, band_flux = (
                np.add.reduceat(np.append(flux.value, 0.0), np.searchsorted(grid, bins))[:-1]
                for bins in (true_edges, edges)
            )
            return true_flux @ matrix, band_flux * flux.unit

    def trial_weights(
        self, edges: np.ndarray, used: np.ndarray, spectrum: SpectralModel | None = None
    ) -> np.ndarray:
        """The weights of the response's terms, (n_basis, 1), that give `band_counts`.

        They are for the default spectrum, unless another is given.
        """
        weights, flux = self._weights(default_spectrum() if spectrum is None else spectrum, edges)
        return weights[:, used].sum(axis=1, keepdims=True) / flux.value.sum()

    def trial_counts(
        self, directions: np.ndarray, edges: np.ndarray, used: np.ndarray
    ) -> Iterator[Column]:
        """As `band_counts`, for points with the default spectrum; nothing is cached."""
        weights = self.trial_weights(edges, used)
        for direction in directions:
            rows, counts = self.project(direction[None], [1.0], weights)
            yield rows, counts[..., 0]


@contextmanager
def _naming(source: SkyModel) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"source {source.name!r}: {error}") from error
