"""Take out the steps that the response's errors could have caused.

The search treats those errors as Gaussian noise that is new in each exposure and band. They are
not: they return with the offset, have heavy tails, and are alike in all bands.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import exprel, logsumexp

from ..._cores import Map
from ..linear.edits import SingleEdits
from ..linear.solver import solve
from .fit import CountsFit
from .response_errors import TAIL_CHANCES, TAIL_VARIANCES, spill

__all__ = ["prune_steps"]

# What is left of a fade after the straight line has been allowed for, in degrees of it.
_FADE_ERROR = 1.0
# The share of the shape error by which a source's spill differs between two bins.
_SPILL_CHANGE = 0.25


def prune_steps(
    fits: Sequence[CountsFit],
    starts: np.ndarray,
    penalty: np.ndarray,
    kept: np.ndarray,
    map: Map = map,
) -> np.ndarray:
    """Merge bins until every step is worth its penalty with coherent errors counted.

    Parameters
    ----------
    fits : list of `~gammapy_spiseg.core.counts.fit.CountsFit`
        The bands' fits on ``starts``.
    starts : `~numpy.ndarray`
        The sources' bins, (N, K). The first row is all True, and stays.
    penalty : `~numpy.ndarray`
        Shape (K,).
    kept : `~numpy.ndarray`
        True for the other starts that must stay, (N, K).
    map : callable, optional
        That of a pool of threads.
    """
    starts, kept = starts.copy(), kept.copy()
    # A first bin has no step, even if its source comes into view later.
    kept[0] = True
    suspect = np.zeros(len(penalty), bool)
    while (starts & ~kept).any():
        alone, paired = _step_chi2(fits, starts, map)
        plain, coherent = _worth(alone, paired, starts, kept)
        weak = starts & ~kept & (coherent < penalty)
        # A source is pruned only if coherent errors take one of its steps below the penalty, or
        # halve a weak one's chi2. Else this rougher cost would overrule the search's exact one.
        suspect |= (weak & ((plain >= penalty) | (coherent < plain / 2))).any(axis=0)
        weak &= suspect
        if not weak.any():
            break
        for j in np.flatnonzero(weak.any(axis=0)):
            rows = np.flatnonzero(starts[:, j])
            worth = np.where(weak[rows, j], coherent[rows, j], np.inf)
            # A merger changes the steps on either side, so those wait for the next round.
            padded = np.concatenate([[np.inf], worth, [np.inf]])
            starts[rows[(worth < padded[:-2]) & (worth <= padded[2:])], j] = False
    return starts


def _worth(
    alone: np.ndarray, paired: np.ndarray, starts: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The chi2 that each step pays its penalty with. A flare or a dip must pay for two."""
    component, exposure = np.nonzero(starts.T)
    free = ~kept[exposure, component]
    first = np.flatnonzero(free[:-1] & free[1:])
    half, worth = paired[:, exposure[first], component[first]] / 2, alone.copy()
    for step in (first, first + 1):
        where = slice(None), exposure[step], component[step]
        worth[where] = np.minimum(worth[where], half)
    return worth


def _step_chi2(fits: Sequence[CountsFit], starts: np.ndarray, map: Map) -> np.ndarray:
    """Each step's chi2 in all bands, shape (2, 2, N, K).

    The first axis is the step alone, and together with its source's next one. The second is
    without, and with, coherent errors.
    """
    component, exposure = np.nonzero(starts.T)
    by_band = np.array([_band_steps(fit, starts, map)[:, exposure, component] for fit in fits])
    plain, pair, size, error, offsets = by_band.transpose(1, 0, 2)
    plain, pair = plain.sum(axis=0), pair.sum(axis=0)
    coherent = np.minimum(_shared_chi2(size, error, offsets.max(axis=0)), plain)
    both = plain + np.roll(plain, -1)
    left = (coherent + np.roll(coherent, -1)) / np.where(both > 0, both, 1.0)
    result = np.zeros((2, 2, *starts.shape))
    result[:, :, exposure, component] = [[plain, coherent], [pair, left * pair]]
    return result


def _shared_chi2(size: np.ndarray, error: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """-2 ln of the chance of steps against that of none, for an error that all bands share.

    The steps' ``size`` and the rms of that ``error`` are in statistical sigma, (band, step). The
    tails shrink with the number of distinct ``offsets`` in the shorter bin, (step,): by its root,
    halfway between a single offset's tails and those of independent ones.
    """
    variance = 1 + (TAIL_VARIANCES[:, None] - 1) / np.sqrt(np.maximum(offsets, 1.0))
    spread = 1 + variance * np.sum(error**2, axis=0)
    chi2 = np.sum(size**2, axis=0) - variance * np.sum(size * error, axis=0) ** 2 / spread
    density = TAIL_CHANCES[:, None] / np.sqrt(spread)
    return -2 * logsumexp(-chi2 / 2, axis=0, b=density / density.sum(axis=0))


def _band_steps(fit: CountsFit, starts: np.ndarray, map: Map) -> np.ndarray:
    """One band's steps, (5, N, K): chi2 alone and with the next, and `_shared_chi2`'s input."""
    k, errors = starts.shape[1], fit.response_errors
    solution = solve(fit.solution.problem, np.hstack([starts, fit.solution.starts[:, k:]]))
    bins, old_bins = solution.entry_bin, fit.solution.entry_bin
    later = np.setdiff1d(np.arange(solution.offsets[k]), solution.offsets)
    where = solution.first[later], solution.component[later]

    def both(values: np.ndarray) -> np.ndarray:
        return values[later] + values[later - 1]

    size = solution.flux[later] - solution.flux[later - 1]
    plain = np.abs(SingleEdits.of([solution], map).chi2[0][where])
    formal = np.divide(size**2, plain, out=both(solution.variance), where=size**2 * plain > 0)
    # The response errors' share of a merged bin's variance is the mean of its parts'.
    share = (fit.scatter_variance / fit.solution.variance)[old_bins] * solution.problem.information
    share = np.bincount(bins, share, len(solution.flux)) / solution.information
    noise = formal * np.minimum(both(share * solution.variance) / both(solution.variance), 0.999)

    merged = np.zeros(len(fit.solution.flux), int)
    merged[old_bins] = bins
    coherent = noise
    for old_scores in fit.coherent_scores:
        scores = np.zeros((len(solution.flux), old_scores.shape[1]))
        np.add.at(scores, merged, old_scores)
        draws = solution.covariance_times(scores)
        coherent = np.maximum(np.sum((draws[later] - draws[later - 1]) ** 2, axis=1), coherent)
    length = np.bincount(bins, minlength=len(solution.flux))
    offsets = np.minimum(length[later], length[later - 1]) * noise / np.maximum(coherent, 1e-300)
    pairs = np.stack([later - 1, later])
    sides = solution.flux, solution.variance, fit.edge_errors(solution)
    coherent = _with_edge(coherent, *(values[pairs] for values in sides))
    coherent += (_FADE_ERROR * errors.fade) ** 2 * both(solution.flux**2)
    coherent += np.hypot(_SPILL_CHANGE * errors.shape, _FADE_ERROR * errors.fade) ** 2 * both(
        spill(solution, k)
    )

    result = np.zeros((5, *starts.shape))
    pair = _pair_chi2(np.sign(size) * plain**0.5, later, solution.variance)
    stat = np.sqrt(formal - noise)
    # A band that lacks a step's exposure has the step on its next one.
    marked = np.maximum.accumulate(np.arange(len(starts))[:, None] * starts, axis=0)[where]
    result[:, marked, where[1]] = plain, pair, size / stat, np.sqrt(coherent) / stat, offsets
    return result


def _with_edge(
    coherent: np.ndarray, flux: np.ndarray, variance: np.ndarray, edge: np.ndarray
) -> np.ndarray:
    """The steps' ``coherent`` variances with the edge's gain error, as it would be with no step.

    The others are of the bins on either side, (2, step). A dip would have lost a share of the
    higher flux. A rise is judged by its logarithm, as a gain is a factor: were its error a share
    of its own flux, no flare at the edge could be bright enough to stay.
    """
    rise = np.log(np.maximum(flux**2 / (flux**2 + variance)[::-1], 1.0)) / 2
    kept = exprel(-rise) ** 2
    # ``coherent`` has up to this much of that error already, as a share of each bin's own flux.
    weighted = np.minimum((edge * flux) ** 2, coherent)
    higher = np.max(flux**2, axis=0)
    return coherent + np.sum(kept * edge**2 * higher - (1 - kept) * weighted, axis=0)


def _pair_chi2(sigmas: np.ndarray, later: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The chi2 of each step and the next, which correlate through the bin between them."""
    share = variance[later] / (variance[later] + variance[later - 1])
    next_share = 1 - np.roll(share, -1)
    square = np.minimum(share * next_share, 1 - 1e-9)
    return sigmas**2 + (np.roll(sigmas, -1) + np.sqrt(square) * sigmas) ** 2 / (1 - square)
