"""The sources' counts in a few wide channels, and the areas that turn a spectrum into those.

A source's "counts" here are one number for a channel: its counts in a few typical exposures, summed
with the weights that measure its flux. They do not depend on the shape that the channel was fitted
with, so any spectrum can be compared with them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._cores import run_in_threads
from ...core.counts.fit import CountsFit, fit_counts
from ...core.counts.model import CountsModel
from ...core.linear.design import Design
from ...datasets.sky_cells import point_direction
from ..field_data import CLEAN_ENERGIES, FieldData

__all__ = ["Areas", "BinFluxes", "Probe", "fit_channels", "wide_channels"]

# Twice the parameters of a cut-off power law. Each costs a fit of the field.
_N_CHANNELS = 6
# Edges crowd towards low energies, where the photons are and the area changes fastest: in 25-400
# keV they are near 30, 43, 67, 113 and 206 keV.
_CROWDING = 1.5
_N_EXPOSURES = 8  # that stand for a source's offsets; its area's slope changes slowly with them
# Of chi2, for each datum. The weights must still settle to 5 %, and the step after the last would
# then be hundreds of times smaller.
_TOLERANCE = 0.05


def wide_channels(data: FieldData) -> np.ndarray:
    """Up to six sums of the usable channels, (n, 2) in keV, over the bands and `CLEAN_ENERGIES`."""
    edges = data.dataset.observation.energy_edges
    low, high = min(data.bands.min(), CLEAN_ENERGIES[0]), max(data.bands.max(), CLEAN_ENERGIES[1])
    own = np.flatnonzero(data.usable & (edges[:-1] >= low) & (edges[1:] <= high))
    heads = np.arange(len(own))
    if len(own) > _N_CHANNELS:
        starts, stop = np.log(edges[own]), np.log(edges[own[-1] + 1])
        wanted = starts[0] + (stop - starts[0]) * (heads[:_N_CHANNELS] / _N_CHANNELS) ** _CROWDING
        heads = np.unique(np.abs(starts - wanted[:, None]).argmin(axis=1))
    return np.column_stack([edges[own[heads]], edges[own[np.append(heads[1:], 0) - 1] + 1]])


class Probe(NamedTuple):
    """The ``weights``, (n, D), that make one number of a source's counts in the ``rows``, (n,)."""

    source: int
    rows: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, fit: CountsFit, source: int) -> Probe | None:
        """The contrast of a source's shadow in its typical exposures; None if it has none."""
        rows, counts = fit.model.sources.column(source)
        used = fit.used[rows]
        mean = np.sum(counts * used, axis=1) / np.maximum(used.sum(axis=1), 1)
        contrast = (counts - mean[:, None]) * used
        running = np.cumsum(np.sum(contrast**2, axis=1))
        if not running.any():
            return None
        typical = np.searchsorted(
            running, running[-1] * (np.arange(_N_EXPOSURES) + 0.5) / _N_EXPOSURES
        )
        weights = contrast[typical] / np.sum(contrast[typical] ** 2, axis=1, keepdims=True)
        return cls(source, rows[typical], weights)

    def unit_counts(self, sources: Design) -> float:
        """The counts of one photon/cm2/s."""
        seen = sources.seen[self.rows]
        entries = sources.pointer[self.rows] + seen[:, : self.source].sum(axis=1)
        own = seen[:, self.source]
        return float(np.sum(self.weights[own] * sources.values[entries[own]]))


class Areas:
    """The response in some ``bands``, (n, 2), each without its masked channels.

    Attributes
    ----------
    energy, width : ndarray (E,)
        Of the bins of true energy, in keV.
    inside : ndarray of bool (E, n)
        Which of those each band holds.
    """

    def __init__(self, data: FieldData, bands: np.ndarray) -> None:
        self.data, edges = data, data.dataset.observation.energy_edges
        inside = (edges[:-1, None] >= bands[:, 0]) & (edges[1:, None] <= bands[:, 1])
        member = np.pad(inside & data.usable[:, None], ((1, 1), (0, 0)))
        cuts = np.flatnonzero((member[1:] != member[:-1]).any(axis=1) | np.isin(edges, bands))
        true_edges, matrix = data.dataset.response.matrix(edges[cuts])
        self._matrix = matrix @ member[cuts[:-1] + 1]
        self.energy, self.width = np.sqrt(true_edges[1:] * true_edges[:-1]), np.diff(true_edges)
        self.inside = (self.energy[:, None] > bands[:, 0]) & (self.energy[:, None] < bands[:, 1])

    def __call__(self, probe: Probe) -> np.ndarray:
        """A point source's counts in each band for one photon/cm2/s of each energy, (E, n)."""
        dataset = self.data.dataset
        observation = dataset.observation
        attitude = observation.attitude[probe.rows]
        direction = point_direction(self.data.sources[probe.source].spatial_model)
        assert direction is not None
        local = attitude.to_instrument(direction)
        shadows = dataset.response.shadows(local, attitude.ijd, observation.detectors)
        terms = np.einsum("nd,ndb->b", probe.weights * observation.livetime[probe.rows], shadows)
        return np.tensordot(terms, self._matrix, 1)


@dataclass(frozen=True, eq=False)
class BinFluxes:
    """The fits of C channels, on the B bins that a band's ``fit`` has for its sources.

    Attributes
    ----------
    flux, variance : ndarray (B, C)
        Zero and infinite where undetermined.
    mean, mean_variance : ndarray (K, C)
        Of a weighted sum of each source's bins, in which the clearly bright ones count more.
    unit_counts : ndarray (K, C)
        See `Probe.unit_counts`.
    """

    fit: CountsFit
    flux: np.ndarray
    variance: np.ndarray
    mean: np.ndarray
    mean_variance: np.ndarray
    unit_counts: np.ndarray


def fit_channels(
    data: FieldData, fit: CountsFit, channels: np.ndarray, probes: list[Probe], n_jobs: int | None
) -> BinFluxes:
    """Fit each of the ``channels``, (C, 2), with the steps and the response errors of ``fit``."""
    k, whole = fit.model.n_sources, fit.solution
    first, component = (values[: whole.offsets[k]] for values in (whole.first, whole.component))
    weights = _bin_weights(fit)
    flux, mean, unit_counts = (np.zeros((n, len(channels))) for n in (len(first), k, k))
    variance, mean_variance = np.full(flux.shape, np.inf), np.full(mean.shape, np.inf)
    # Each channel's background has a course of its own, which the band's steps need not follow.
    starts = np.array(fit.starts)
    starts[:, k] = True

    def fit_one(c: int, model: CountsModel) -> None:
        solution = fit_counts(
            model, starts, systematic=fit.response_errors, tolerance=_TOLERANCE * model.mask.sum()
        ).solution
        bins = solution.index[first, component]
        known = (bins >= 0) & solution.determined[bins]
        flux[known, c] = solution.flux[bins[known]]
        variance[known, c] = solution.variance[bins[known]]
        own = np.zeros((len(solution.flux), k))
        np.add.at(own, (bins[known], component[known]), weights[known])
        total = own.sum(axis=0)
        own /= np.where(total > 0, total, 1.0)
        mean[:, c] = solution.flux @ own
        spread = np.sum(own * solution.covariance_times(own), axis=0)
        mean_variance[:, c] = np.where(total > 0, spread, np.inf)
        for probe in probes:
            unit_counts[probe.source, c] = probe.unit_counts(model.sources)

    # A dataset's caches are not for threads, so each model is made here while others are fitted.
    models = enumerate(_in_channel(data, fit.model, edges) for edges in channels)
    run_in_threads((partial(fit_one, c, model) for c, model in models if model), n_jobs)
    return BinFluxes(fit, flux, variance, mean, mean_variance, unit_counts)


def _in_channel(data: FieldData, band: CountsModel, edges: np.ndarray) -> CountsModel | None:
    """A channel on a band's data and with its groups of one pattern; None if it cannot be had."""
    try:
        parts = data.band(edges).parts(data.sources, data.dataset.background)
    except ValueError:  # as where a given background pattern has other channels
        return None
    parts["mask"] = parts["mask"] & band.mask
    return replace(band, **parts) if parts["mask"].any() else None


def _bin_weights(fit: CountsFit) -> np.ndarray:
    """Flux over variance for each source bin, (B,), which gives a sum the best signal to noise.

    Only the flux beyond 3 sigma counts, over a floor that is the same for all of a source's bins:
    weights that followed the noise would bring the noise's spectrum into the sum.
    """
    solution, k = fit.solution, fit.model.n_sources
    own = slice(solution.offsets[k])
    variance, component = solution.variance[own], solution.component[own]
    sure = np.sqrt(np.maximum(np.maximum(solution.flux[own], 0.0) ** 2 - 9 * variance, 0.0))
    floor = np.bincount(component, 1 / variance)[component] ** -0.5
    return (sure + floor) / variance
