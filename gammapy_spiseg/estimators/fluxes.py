"""One band's fluxes and errors on the reported bins: by least squares, or from the posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._cores import run_in_threads
from ..core.counts.fit import CountsFit
from ..core.inference import diagnostics
from ..core.options import PosteriorOptions
from ..core.posterior.hints import Hints
from ..core.posterior.sampler import sample
from ..core.posterior.summaries import LookAlikes, Posterior
from ..core.posterior.tracks import BACKGROUND, SOURCE, STEADY
from ..core.time_bins import TimeBins
from .plan import Plan
from .results.posterior import BandPosterior, exposure_weights

# A correlation of n independent draws scatters by 1 / sqrt(n). Among the 10,000 pairs of a crowded
# field, only one above this many times that is more than chance.
_CHANCE_CORRELATION = 4.5
# Pairs of bins whose draws are multiplied at once: 40 MB.
_PAIRS = 10_000


class Values(NamedTuple):
    """Fluxes with their statistical and systematic errors; NaN where undetermined."""

    flux: np.ndarray
    stat: np.ndarray
    sys: np.ndarray


class Partners(NamedTuple):
    """The source that each flux is confused with, or -1, and the sum of the two, or NaN."""

    source: np.ndarray
    flux: np.ndarray
    error: np.ndarray


@dataclass(frozen=True, eq=False)
class Fluxes:
    """What a band's tables say of the fit's B bins and K sources.

    Attributes
    ----------
    bins, means : `Values`
        Shapes (B,) and (K,).
    bin_partners, mean_partners : `Partners`
        The same shapes.
    covariance : `~scipy.sparse.csr_array`
        Of the bins that overlap in time, (B, B).
    correlations : ndarray (K, K)
        Of the means.
    converged : ndarray of bool (K + 1,)
        For the sources and the background.
    posterior : `BandPosterior`, optional
        What later calls need; None for least squares.
    """

    bins: Values
    means: Values
    bin_partners: Partners
    mean_partners: Partners
    covariance: sparse.csr_array
    correlations: np.ndarray
    converged: np.ndarray
    posterior: BandPosterior | None = None


def least_squares(fit: CountsFit) -> Fluxes:
    """The fit's own values, which take its bins as true."""

    def partners(source: np.ndarray) -> Partners:
        return Partners(source, *np.full((2, len(source)), np.nan))

    return Fluxes(
        Values(fit.flux, fit.error_stat, fit.error_sys),
        Values(*fit.combine(fit.mean_weights())),
        partners(diagnostics.confused_bins(fit).neighbour),
        partners(diagnostics.confused_sources(fit).neighbour),
        fit.solution.covariance,
        diagnostics.source_correlations(fit),
        np.ones(fit.model.n_sources + 1, bool),
    )


def sample_band(
    closest: CountsFit,
    times: np.ndarray,
    plan: Plan,
    hints: Hints,
    options: PosteriorOptions,
    progress: Callable[[float], None],
) -> Posterior:
    """The posterior, with the weights of a fit that follows every step found.

    The jumps that the ``plan`` has as given have a flat prior. The ``hints`` are those of the
    bands that share its bins.
    """
    solution, k = closest.solution, closest.model.n_sources
    role = np.full(solution.starts.shape[1], STEADY)
    role[:k], role[k] = np.where(plan.steady[:k], STEADY, SOURCE), BACKGROUND
    flat = TimeBins(closest.likelihood.all_starts(plan.given))
    return sample(
        closest.corrected_problem,
        times,
        role,
        options,
        starts=solution.bins,
        given=flat,
        hints=hints,
        weight=exposure_weights(closest),
        progress=progress,
    )


def from_posterior(
    posterior: Posterior, fit: CountsFit, closest: CountsFit, n_jobs: int | None
) -> Fluxes:
    """The posterior's means over the bins of ``fit``. Its draws are large, and are not kept."""
    k, solution, scale = fit.model.n_sources, fit.solution, fit.response_errors.scale
    bins, whole = TimeBins(fit.starts), TimeBins(np.arange(len(fit.starts))[:, None] < np.ones(k))
    jobs: list[Callable[[], Any]] = [partial(least_squares, fit), partial(posterior.in_bins, bins)]
    jobs += [partial(posterior.look_alikes, each) for each in (bins, whole)]
    plain, draws, alike_in_bins, alike = run_in_threads(jobs, n_jobs)
    own = slice(len(bins.first))
    known, deviations = np.isfinite(draws.flux), np.nan_to_num(draws.deviations)
    by_bin = Values(*(values[own] for values in plain.bins))
    by_bin = _with_response(draws.flux, draws.error, by_bin, solution.variance[own], scale)

    weights = fit.mean_weights()
    weights[own] *= known[:, None]
    total = weights.sum(axis=0)
    weights /= np.where(total > 0, total, 1.0)
    formal = np.sum(weights * solution.covariance_times(weights), axis=0)
    plain_means, spread = Values(*fit.combine(weights)), deviations @ weights[own]
    error = np.linalg.norm(spread, axis=0)
    flux = np.where(total > 0, np.nan_to_num(draws.flux) @ weights[own], np.nan)
    means = _with_response(flux, error, plain_means, formal, scale)

    spread /= np.where(error > 0, error, np.inf)
    correlations = np.clip(spread.T @ spread, -1.0, 1.0)
    correlations *= np.abs(correlations) > _CHANCE_CORRELATION / np.sqrt(len(spread))
    # What no draw determines is still known to correlate.
    correlations = np.where(np.outer(total, total) > 0, correlations, plain.correlations)

    with np.errstate(invalid="ignore"):
        scatter = np.maximum(formal - plain_means.stat**2, 0.0)
        floor = plain_means.sys**2 - scatter - (scale * plain_means.flux) ** 2
    return Fluxes(
        by_bin,
        means,
        _partners(alike_in_bins, by_bin, plain.bin_partners, scale),
        _partners(alike, means, plain.mean_partners, scale),
        _covariance(deviations, plain.covariance[own, own]),
        correlations,
        posterior.converged[: k + 1],
        BandPosterior.keep(posterior, closest, np.sqrt(np.where(floor > 0, floor, 0.0))),
    )


def _with_response(
    flux: np.ndarray, error: np.ndarray, plain: Values, formal: np.ndarray, scale: float
) -> Values:
    """Split a posterior's ``error``, and add the response errors that do not average down.

    The posterior takes the response's errors for noise, as the least-squares variance ``formal``
    does. So what the ``plain`` errors add to that variance, or move out of it, applies here too:
    in proportion, where the posterior's variance is the smaller.
    """
    known = np.isfinite(plain.flux)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = np.minimum(error**2 / formal, 1.0)
        change = np.where(known, ratio * (plain.stat**2 - formal), 0.0)
        sys = plain.sys**2 - (1 - ratio) * np.maximum(formal - plain.stat**2, 0.0)
    sys = np.where(known, np.sqrt(np.maximum(sys, 0.0)), scale * np.abs(flux))
    return Values(flux, np.sqrt(np.maximum(error**2 + change, 0.0)), sys)


def _partners(found: LookAlikes, values: Values, plain: Partners, scale: float) -> Partners:
    """The posterior's look-alikes; for a flux that it leaves open, at least the fit's."""
    unnamed = np.isnan(values.flux) & (found.source < 0)
    source = np.where(unnamed, plain.source[: len(unnamed)], found.source)
    return Partners(source, found.flux, np.hypot(found.error, scale * found.flux))


def _covariance(deviations: np.ndarray, pattern: sparse.csr_array) -> sparse.csr_array:
    """The draws' covariance, for the pairs of bins that ``pattern`` has."""
    pairs, by_bin = sparse.triu(pattern, format="coo"), np.ascontiguousarray(deviations.T)
    values = np.empty(pairs.nnz)
    for first in range(0, pairs.nnz, _PAIRS):
        part = slice(first, first + _PAIRS)
        values[part] = np.einsum("id,id->i", by_bin[pairs.row[part]], by_bin[pairs.col[part]])
    half = sparse.csr_array((values, (pairs.row, pairs.col)), shape=pattern.shape)
    return sparse.csr_array(half + sparse.triu(half, 1).T)
