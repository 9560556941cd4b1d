"""The flares of the listed sources, and whether each came from that source's position.

A flare from a little to one side leaves the slope of the source's shadow in the residuals: its
height times the offset. That is a test with two degrees of freedom, at a known time and place, so
it sees offsets that the search of the whole sky cannot. A flare from further off is a part of what
that search finds, and goes when the detection is fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inference.trial_sources import coherence
from .residuals import Band, Peeled, slopes, with_slopes
from .trials import Sky

__all__ = ["Flare", "explained", "leaks", "list_flares", "position_floor", "worst_offset"]

# In sigma: a bin is raised above its source's base by the first, and a flare by the second.
_RAISED, _FLARE = 2.0, 3.0
# The base is the flux that a source is below for this share of what is known of it.
_BASE = 0.25
# The flares that are tested exactly, of those with the highest approximate chi2. That is a lower
# bound, and in crowded fields falls short by up to this factor.
_MOST_TESTED, _SHORTFALL = 40, 4.0
# Degrees by which a source seems to move, over the response's shape error. A shadow changes by its
# own rms in a degree, and the real Crab is found 0.01 to 0.02 deg off with an error of 2.2 %.
_SHIFT_PER_SHAPE = 1.0


class Flare(NamedTuple):
    """A listed source's excess in the exposures ``first:stop``, in one band's least-squares fit."""

    band: int
    source: int
    first: int
    stop: int
    bins: np.ndarray  # the fit's bins whose fluxes give its height, with these
    weights: np.ndarray
    height: float
    variance: float  # of the height, were there no flare: the source's other changes included
    flux: float  # the source's, during it

    @property
    def span(self) -> np.ndarray:
        """``first`` and ``stop``."""
        return np.array([self.first, self.stop])


def position_floor(band: Band) -> float:
    """The radius, in degrees, within which the response cannot place any source."""
    measured = band.fit.systematic * coherence(band.fit)
    return _SHIFT_PER_SHAPE * max(measured, band.shape_error)


def list_flares(bands: Sequence[Band], listed: np.ndarray) -> list[Flare]:
    """Each run of raised bins and each peak in one, for sources at ``listed``, (K, 3) or NaN."""
    flares = []
    for b, band in enumerate(bands):
        solution = band.fit.solution
        for j in np.flatnonzero(np.isfinite(listed[:, 0])).tolist():
            bins = np.arange(*solution.offsets[j : j + 2])
            if len(bins := bins[solution.determined[bins]]) < 2:
                continue
            flux, variance = solution.flux[bins], solution.variance[bins]
            order = np.argsort(flux)
            known = np.cumsum(1 / variance[order])
            base = flux[order[np.searchsorted(known, _BASE * known[-1])]]
            raised = flux - base > _RAISED * np.sqrt(variance)
            runs = np.flatnonzero(np.diff(raised, prepend=False, append=False)).reshape(-1, 2)
            parts = [(np.arange(*run), np.flatnonzero(~raised)) for run in runs]
            for start, stop in runs[runs[:, 1] - runs[:, 0] > 1]:
                for i in range(start, stop):
                    beside = np.array([k for k in (i - 1, i + 1) if 0 <= k < len(bins)])
                    if (flux[i] > flux[beside]).all():
                        parts.append((np.array([i]), beside))
            found = (_flare(b, band, j, bins[high], bins[low]) for high, low in parts)
            flares += [flare for flare in found if flare is not None]
    return flares


def _flare(b: int, band: Band, source: int, high: np.ndarray, low: np.ndarray) -> Flare | None:
    """The excess of the bins ``high`` over the bins ``low``, if it is significant."""
    solution = band.fit.solution
    up, down = (1 / solution.variance[bins] for bins in (high, low))
    flux, base = up @ solution.flux[high] / up.sum(), down @ solution.flux[low] / down.sum()
    variance = 1 / up.sum() + 1 / down.sum()
    if flux - base < _FLARE * np.sqrt(variance):
        return None
    variance += max(down @ (solution.flux[low] - base) ** 2 - len(low) + 1, 0.0) / down.sum()
    rows = np.flatnonzero(band.fit.seen[:, source] & np.isin(solution.index[:, source], high))
    bins, weights = np.append(high, low), np.append(up / up.sum(), -down / down.sum())
    span = int(rows[0]), int(rows[-1]) + 1
    return Flare(b, source, *span, bins, weights, float(flux - base), float(variance), float(flux))


def leaks(band: Band, directions: np.ndarray, span: np.ndarray) -> np.ndarray:
    """What each fitted bin, (B, m), takes of a unit flux at ``directions`` during ``span``."""
    solution, design = band.fit.solution, band.fit.solution.problem.design
    rows, entries = np.arange(*span), slice(*design.pointer[span])
    counts = band.whitened(band.view.counts(directions, rows), rows)
    scores = np.zeros((len(solution.flux), len(directions)))
    for score, own in zip(scores.T, counts.transpose(1, 0, 2), strict=True):
        shared = np.einsum(
            "id,id->i", design.values[entries], own[design.exposure[entries] - span[0]]
        )
        score[:] = np.bincount(solution.entry_bin[entries], shared, len(score))
    return solution.covariance_times(scores)


def explained(sky: Sky, flares: Sequence[Flare], trial: Peeled) -> list[Flare]:
    """The ``flares`` that owe most of their height to a source that was found."""
    assert trial.direction is not None
    span = np.array([trial.first, trial.stop])
    during = [flare for flare in flares if flare.first < trial.stop and trial.first < flare.stop]
    taken = {
        b: trial.flux[b] * leaks(sky.bands[b], trial.direction[None], span)[:, 0]
        for b in {flare.band for flare in during}
    }
    return [f for f in during if f.weights @ taken[f.band][f.bins] > f.height / 2]


def worst_offset(
    sky: Sky, flares: Sequence[Flare], listed: np.ndarray, limit: float
) -> tuple[Flare, float, np.ndarray] | None:
    """The flare whose offset has the highest chi2, if that passes ``limit``.

    With it come that chi2, and the offset in degrees east and north.
    """
    rough = np.array([_rough_chi2(sky, flare, listed[flare.source]) for flare in flares])
    best = np.argsort(-rough, kind="stable")[:_MOST_TESTED]
    chosen, results = [flares[i] for i in best if rough[i] > limit / _SHORTFALL], []
    for b, residuals in enumerate(sky.residuals):
        if not (own := [flare for flare in chosen if flare.band == b]):
            continue
        directions = with_slopes(listed[[flare.source for flare in own]])
        spans = np.repeat([(flare.first, flare.stop) for flare in own], 3, axis=0)
        sums = residuals.sums(residuals.band.boxes(directions, spans, sloped=True), spans)
        floor = position_floor(residuals.band)
        for i, flare in enumerate(own):
            three, two = slice(3 * i, 3 * i + 3), slice(3 * i + 1, 3 * i + 3)
            if not np.isfinite(sums.stat[two]).all():
                continue
            inverse = np.linalg.pinv(sums.gram[three, three], hermitian=True)
            moment = (inverse @ sums.score[three])[1:]
            noise = np.mean(sums.stat[two] ** 2 * np.diag(sums.gram)[two])
            systematic = np.diag(sums.sys[two] ** 2 + (floor * flare.flux) ** 2)
            chi2 = moment @ np.linalg.solve(noise * inverse[1:, 1:] + systematic, moment)
            results.append((flare, float(chi2), moment / flare.height))
    worst = max(results, key=lambda result: result[1], default=None)
    return worst if worst is not None and worst[1] > limit else None


def _rough_chi2(sky: Sky, flare: Flare, direction: np.ndarray) -> float:
    """That of the slopes, were no source but this one free."""
    band, rows = sky.bands[flare.band], np.arange(flare.first, flare.stop)
    counts = band.whitened(slopes(band.view.counts(with_slopes(direction[None]), rows)), rows)
    score = np.einsum("nkd,nd->k", counts, sky.residuals[flare.band].values[rows])
    counts -= band.level[rows, None] * (counts @ band.level[rows, :, None])
    gram = np.einsum("nkd,nld->kl", counts, counts)
    return float(score @ np.linalg.lstsq(gram, score)[0])
