"""The spectrum of a time bin or of a group of exposures, with the response that goes with it."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Row
from gammapy.modeling.models import SkyModel

from ..._progress import tracked
from ...core.counts.fit import CountsFit, fit_counts
from ...core.counts.response_errors import ResponseErrors
from ...core.posterior.measurement import measure
from ...core.posterior.prior import LEVEL
from ...core.posterior.variability import Variability
from ...datasets import SPIDataset
from ...datasets.evaluator import Evaluator
from ...datasets.integrals import bin_flux
from ...datasets.stock_fit.variability import flux_ratio
from ...io.exports.pha import Spectrum, write_pha
from .band import BandResult
from .live_fit import LiveFit
from .posterior import BandPosterior, exposure_weights

__all__ = ["Anchor", "write_least_squares", "write_measured"]

Edges = tuple[float, float]

# Where a source's spectrum has less flux, the default spectrum stood in for it.
_FAINT = 1e-200


class Anchor(NamedTuple):
    """A band's flux and errors in the result's table, which its channels must add up to."""

    band: BandResult
    flux: float
    stat: float
    sys: float

    @classmethod
    def of(cls, band: BandResult, row: Row) -> Anchor:
        """From a table's row, less the error of the spectral shape: a PHA file is fitted anew."""
        sys = np.sqrt(max(row["flux_err_sys"] ** 2 - row.get("flux_err_shape", 0.0) ** 2, 0.0))
        return cls(band, row["flux"], row["flux_err_stat"], sys)


class _Channel(NamedTuple):
    """A source's flux in one channel, and how it follows from the counts of n exposures."""

    flux: float
    stat: float
    sys: float
    rows: np.ndarray  # (n,)
    unit_counts: np.ndarray  # (n, D)
    weights: np.ndarray  # (n, D), up to a factor


def write_least_squares(
    live: LiveFit,
    band: int,
    source: int,
    rows: np.ndarray,
    keywords: dict[str, str | float],
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    """Fit each channel on a band's bins, and write the source's bin that has these ``rows``."""
    j, whole = int(live.reported[source]), live.fits[band]

    def channel(edges: Edges) -> _Channel | None:
        # A band of just this channel is fitted already; a refit would stop a little elsewhere.
        same = [
            fit
            for own, fit in zip(live.bands, live.fits, strict=True)
            if np.array_equal(own, edges)
            and np.array_equal(fit.starts[:, :-1], whole.starts[:, :-1])
        ]
        errors = live.fits[_holding(live.bands, band, edges)].response_errors
        settings = whole.model.mask, whole.starts, whole.likelihood.statistic, errors
        fit = same[0] if same else _fit_channel(live.dataset, edges, *settings)
        if fit is None or not (seen := rows[fit.seen[rows, j]]).size:
            return None
        solution = fit.solution
        if not solution.determined[b := solution.index[seen[0], j]]:
            return None
        column = solution.covariance_times(np.arange(len(solution.flux)) == b)
        weights = solution.problem.design.predict(np.append(column, 0.0)[solution.index])
        weights = fit.whitening.transposed(weights)
        values = fit.flux[b], fit.error_stat[b], fit.error_sys[b]
        return _Channel(*values, seen, _unit_counts(fit, j, seen), weights[seen])

    channels = _each_channel(live.dataset, channel, live.progress)
    write_pha(_spectrum(live.dataset, live.sources[j], channels, rows, keywords), path, overwrite)


def write_measured(
    dataset: SPIDataset,
    bands: Sequence[tuple[BandResult, BandPosterior]],
    source: int,
    index: np.ndarray,
    anchors: Sequence[Anchor],
    keywords: dict[str, str | float],
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    """Measure each channel in one group of exposures, allowing for all sources' variability.

    ``index``, (N,), is 0 in that group, 1 in the other groups and -1 outside. ``bands`` are the
    result's, with the one that the user chose first.
    """
    (chosen, kept), sources = bands[0], dataset.sources_in_view
    j, all_edges = int(kept.sources[source]), np.array([_edges(band) for band, _ in bands])
    rows = kept.curve(source)["exposure"].data
    rows = rows[index[rows] == 0]

    def channel(edges: Edges) -> _Channel | None:
        band, own = bands[_holding(all_edges, 0, edges)]
        settings = chosen.mask, own.starts, own.statistic, own.response_errors
        fit = _fit_channel(dataset, edges, *settings)
        if fit is None or not (seen := rows[fit.seen[rows, j]]).size:
            return None
        share = [flux_ratio(model.spectral_model, edges, _edges(band)) for model in sources]
        share.append(fit.background.sum() / band.background.sum())
        variability = _in_channel(own.variability, np.array(share), fit)
        times, weight = dataset.observation.ijd, exposure_weights(fit)[:, j]
        found = measure(fit.solution.problem, times, variability, j, index, weight=weight)
        flux, error = (float(values[0]) for values in found)
        if np.isnan(flux):
            return None
        common = np.hypot(own.response_errors.scale * flux, share[j] * own.floor[j])
        counts = _unit_counts(fit, j, seen)
        return _Channel(flux, error, common, seen, counts, _contrast(fit, counts, seen))

    channels = _each_channel(dataset, channel, None)
    # The narrowest band has the last word on a channel.
    for anchor in sorted(anchors, key=lambda anchor: -np.ptp(_edges(anchor.band))):
        _tie(channels, dataset.observation.energy_edges, anchor, source, rows)
    write_pha(_spectrum(dataset, sources[j], channels, rows, keywords), path, overwrite)


def _edges(band: BandResult) -> Edges:
    return band.energy_min.value, band.energy_max.value


def _holding(bands: np.ndarray, first: int, edges: Edges) -> int:
    """The ``first`` of the bands, (n, 2), unless only others hold the channel."""
    holding = np.flatnonzero((bands[:, 0] <= edges[0]) & (edges[1] <= bands[:, 1]))
    return first if first in holding or not holding.size else int(holding[0])


def _each_channel(
    dataset: SPIDataset, channel: Callable[[Edges], _Channel | None], progress: bool | None
) -> list[_Channel | None]:
    edges = list(pairwise(dataset.observation.energy_edges))
    return [channel(pair) for pair in tracked(edges, len(edges), progress, "Channels")]


def _fit_channel(
    dataset: SPIDataset,
    edges: Edges,
    mask: np.ndarray,
    starts: np.ndarray,
    statistic: str,
    errors: ResponseErrors,
) -> CountsFit | None:
    """One channel on the bins and the data of a band."""
    channel = dataset.observation.edge_indices(edges)[0]
    if not (dataset.mask.data[:, :, channel, 0, 0] & mask).any():
        return None
    model = dataset.counts_model(*(edges * u.keV))
    model = replace(model, mask=model.mask & mask)
    return fit_counts(model, starts, statistic=statistic, systematic=errors)


def _in_channel(band: Variability, share: np.ndarray, fit: CountsFit) -> Variability:
    """A band's variability, for the ``share`` (K + 1,) of each flux that a channel has.

    The pattern's components, which are steady between their bins, are the channel's own.
    """
    n, bins = len(share), fit.solution.bins
    kept, pattern = band.component < n, bins.component >= n
    flat = np.zeros((pattern.sum(), 3))
    flat[:, LEVEL] = np.inf
    ones = np.ones(bins.starts.shape[1] - n)
    return Variability(
        np.append(band.component[kept], bins.component[pattern]),
        np.append(band.exposure[kept], bins.first[pattern]),
        np.vstack([band.variance[kept], flat]),
        np.append(band.time_scale[:n], ones),
    ).scaled(np.append(share, ones))


def _unit_counts(fit: CountsFit, j: int, rows: np.ndarray) -> np.ndarray:
    return _in_rows(*fit.model.sources.column(j), rows) * fit.used[rows]


def _contrast(fit: CountsFit, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The weights that measure ``counts``, (n, D), beside a free background in each exposure."""
    inverse, background = (fit.used / fit.sigma**2)[rows], fit.background[rows]
    length = np.sum(inverse * background**2, axis=1, keepdims=True)
    along = np.sum(inverse * background * counts, axis=1, keepdims=True)
    return inverse * (counts - background * along / np.where(length > 0, length, np.inf))


def _tie(
    channels: list[_Channel | None],
    edges: np.ndarray,
    anchor: Anchor,
    source: int,
    rows: np.ndarray,
) -> None:
    """Make a band's channels give its flux, and no less than its error.

    Each channel was measured alone, so it knows neither what the posterior learned from the whole
    band, nor that a neighbour's variations are the same in all channels. The difference is shared
    out as the channels' errors allow, which leaves the spectrum's shape to the data.
    """
    low, high = _edges(anchor.band)
    inside = np.flatnonzero((edges[:-1] >= low) & (edges[1:] <= high))
    own = [channel for c in inside if (channel := channels[c]) is not None]
    if len(own) < len(inside) or np.isnan(anchor.flux) or anchor.band._posterior is None:
        return
    if len(own) == 1:
        channels[inside[0]] = own[0]._replace(flux=anchor.flux, stat=anchor.stat, sys=anchor.sys)
        return
    curve = anchor.band._posterior.curve(source)
    total = curve["unit_counts"].data[np.isin(curve["exposure"], rows)].sum()
    share = np.array([channel.unit_counts.sum() for channel in own]) / total
    flux, error, sys = np.array([channel[:3] for channel in own]).T
    variance = np.sum((share * error) ** 2)
    flux += share * error**2 / variance * (anchor.flux - share @ flux)
    error *= max(1.0, anchor.stat / np.sqrt(variance))
    # A PHA file cannot say that channels share an error, so a fit would average it down.
    if common := float(np.linalg.norm(share * sys)):
        sys *= max(1.0, anchor.sys / common)
    for i, c in enumerate(inside):
        channels[c] = own[i]._replace(flux=flux[i], stat=error[i], sys=sys[i])


def _spectrum(
    dataset: SPIDataset,
    model: SkyModel,
    channels: list[_Channel | None],
    rows: np.ndarray,
    keywords: dict[str, str | float],
) -> Spectrum:
    if not any(channels):
        raise ValueError(f"{model.name}: the data do not determine this bin's flux in any channel")
    data = dataset.observation
    true_edges, matrix = dataset.response.matrix(data.energy_edges)
    counts, error = np.full((2, len(channels)), np.nan)
    true_flux, assumed = (
        bin_flux(model.spectral_model, edges).value for edges in (true_edges, data.energy_edges)
    )
    evaluator, area = Evaluator(data, dataset.response), np.zeros(matrix.shape[1:])
    live_detectors = np.maximum(np.count_nonzero(data.livetime[rows], axis=1), 1)
    livetime = float(np.sum(data.livetime[rows].sum(axis=1) / live_detectors))
    for c, (edges, own) in enumerate(zip(pairwise(data.energy_edges), channels, strict=True)):
        if own is None:
            continue
        scale = own.unit_counts.sum()
        counts[c], error[c] = scale * own.flux, scale * np.hypot(own.stat, own.sys)
        # The flux is a weighted sum of counts, so its response is the same sum of responses.
        terms = np.einsum("nd,ndb->b", own.weights, _shadows(evaluator, model, edges, own.rows))
        terms *= scale / np.sum(own.weights * own.unit_counts) / livetime
        area[:, c] = terms @ matrix[:, :, c]
        # The channel was fitted on other bins of true energy, which moves its counts by some 1e-5.
        if min(assumed[c], folded := true_flux @ area[:, c]) > _FAINT:
            area[:, c] *= scale / livetime * assumed[c] / folded
    table = data.pointings[rows]
    gti = np.column_stack([table["tstart"].data, table["tstop"].data])
    keywords = {**keywords, "OBS_ID": f"{table['id'][0]}-{table['id'][-1]}"}
    return Spectrum(keywords, counts, error, area, livetime, data.energy_edges, true_edges, gti)


def _shadows(evaluator: Evaluator, model: SkyModel, edges: Edges, rows: np.ndarray) -> np.ndarray:
    """The response's terms for all of a source's flux, (n, D, n_basis)."""
    energy = np.sqrt(np.prod(edges)) if model.spatial_model.is_energy_dependent else None
    terms = np.eye(evaluator.response.n_basis)
    shadows = evaluator.shadows(model, terms, energy, reuse=True)
    return _in_rows(shadows.rows, shadows.values, rows)


def _in_rows(own: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values[np.searchsorted(own, rows)]
