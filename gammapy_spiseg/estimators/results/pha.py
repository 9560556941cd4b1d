"""The spectrum of one time bin, with the response that goes with it."""

from __future__ import annotations

import os
from dataclasses import replace
from itertools import pairwise

import numpy as np
from astropy import units as u
from gammapy.modeling.models import SkyModel

from ..._progress import tracked
from ...core.counts.fit import CountsFit, fit_counts
from ...datasets.evaluator import Evaluator
from ...io.exports.pha import Spectrum, write_pha
from .live_fit import LiveFit

__all__ = ["write_bin"]


def write_bin(
    live: LiveFit,
    band: int,
    source: int,
    rows: np.ndarray,
    keywords: dict[str, str | float],
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    """Fit each channel on a band's bins, and write the source's bin that has these ``rows``."""
    dataset, j = live.dataset, int(live.reported[source])
    data, model = dataset.observation, live.sources[j]
    true_edges, matrix = dataset.response.matrix(data.energy_edges)
    channels = list(pairwise(data.energy_edges))
    counts, error = np.full((2, len(channels)), np.nan)
    evaluator = Evaluator(data, dataset.response)
    area = np.zeros(matrix.shape[1:])
    live_detectors = np.maximum(np.count_nonzero(data.livetime[rows], axis=1), 1)
    livetime = float(np.sum(data.livetime[rows].sum(axis=1) / live_detectors))
    for c, edges in enumerate(tracked(channels, len(channels), live.progress, "Channels")):
        fit = _fit_channel(live, band, edges, c)
        if fit is None or not (seen := rows[fit.seen[rows, j]]).size:
            continue
        b = fit.solution.index[seen[0], j]
        if not fit.solution.determined[b]:
            continue
        unit_counts = _in_rows(*fit.model.sources.column(j), seen) * fit.used[seen]
        weights = _weights(fit, b)[seen]
        scale = unit_counts.sum()
        counts[c], error[c] = scale * fit.flux[b], scale * fit.error[b]
        # The flux is a weighted sum of counts, so its response is the same sum of responses.
        terms = np.einsum("nd,ndb->b", weights, _shadows(evaluator, model, edges, seen))
        area[:, c] = terms @ matrix[:, :, c] * scale / np.sum(weights * unit_counts) / livetime
    if np.isnan(counts).all():
        raise ValueError(f"{model.name}: the data do not determine this bin's flux in any channel")
    table = data.pointings[rows]
    gti = np.column_stack([table["tstart"].data, table["tstop"].data])
    keywords = {**keywords, "OBS_ID": f"{table['id'][0]}-{table['id'][-1]}"}
    spectrum = Spectrum(keywords, counts, error, area, livetime, data.energy_edges, true_edges, gti)
    write_pha(spectrum, path, overwrite)


def _fit_channel(
    live: LiveFit, band: int, edges: tuple[float, float], channel: int
) -> CountsFit | None:
    """One channel on the bins and the data of a band."""
    whole = live.fits[band]
    # A band of just this channel has been fitted already; a refit would stop a little elsewhere.
    for own, fit in zip(live.bands, live.fits, strict=True):
        if np.array_equal(own, edges) and np.array_equal(fit.starts[:, :-1], whole.starts[:, :-1]):
            return fit
    # Response errors change with energy: take those of a band that holds the channel, if any.
    holding = np.flatnonzero((live.bands[:, 0] <= edges[0]) & (edges[1] <= live.bands[:, 1]))
    errors = live.fits[band if band in holding or not holding.size else holding[0]].response_errors
    if not (live.dataset.mask.data[:, :, channel, 0, 0] & whole.model.mask).any():
        return None
    model = live.dataset.counts_model(*(edges * u.keV))
    return fit_counts(
        replace(model, mask=model.mask & whole.model.mask),
        whole.starts,
        statistic=whole.likelihood.statistic,
        systematic=errors,
    )


def _weights(fit: CountsFit, b: int) -> np.ndarray:
    """How the flux of bin ``b`` changes with each count, (N, D)."""
    solution = fit.solution
    column = solution.covariance_times(np.arange(len(solution.flux)) == b)
    return solution.problem.design.predict(np.append(column, 0.0)[solution.index]) / fit.sigma


def _shadows(
    evaluator: Evaluator, model: SkyModel, edges: tuple[float, float], rows: np.ndarray
) -> np.ndarray:
    """The response's terms for all of a source's flux, (n, D, n_basis)."""
    energy = np.sqrt(np.prod(edges)) if model.spatial_model.is_energy_dependent else None
    terms = np.eye(evaluator.response.n_basis)
    shadows = evaluator.shadows(model, terms, energy, reuse=True)
    return _in_rows(shadows.rows, shadows.values, rows)


def _in_rows(own: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values[np.searchsorted(own, rows)]
