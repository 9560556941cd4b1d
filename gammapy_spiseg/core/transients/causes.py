"""Whether something other than a new source explains an excess."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..inference.trial_sources import ABSORBED
from .flares import position_floor
from .residuals import Band, Peeled
from .trials import Sky, Trial, significances
from .view import angles

__all__ = ["better_cause"]

# In chi2. A new source must beat a known one's flare, or one detector's glitch, by this much: its
# two more parameters gain more by chance once in 400 times.
_MARGIN = 12.0
# What a source's chi2 pays against the evidence for a drift of the pattern: 2 ln of its 1,000
# positions and its few fluxes, and of the odds of 20 that an excess is a drift.
_SOURCE_PRICE = 23.0
# A bright source explains at least this share of its chi2, whatever its spectrum and the response's
# errors. A random drift comes as close to some position's shadow about once in a million times.
_EXPLAINED = 0.95
# Degrees within which a shadow changes linearly; and the largest shift that is the response's, over
# the radius within which it cannot place a source.
_CLOSE, _SHIFT = 0.5, 3.0


def better_cause(sky: Sky, trial: Trial, known: np.ndarray) -> tuple[Peeled, int | None] | None:
    """A source at one of the ``known`` directions, (K, 3), or the background, if it does as well.

    With the feature to peel off comes the number of that source, if it is one.
    """
    if (shifted := _shifted_source(sky, trial, known)) is not None:
        return shifted
    view, d = sky.bands[0].view, len(sky.bands[0].level[0])
    cosines = known @ view.axes[trial.first : trial.stop, 0].T
    seen = np.flatnonzero((cosines > np.cos(np.radians(sky.reach))).any(axis=1))
    directions, glitch = np.vstack([trial.direction, known[seen]]), _worst_glitch(sky, trial)
    # The columns: the trial, the known sources, the glitch, and each detector's background.
    detectors = np.eye(d)[[*glitch.detectors, *range(d)]]
    spans = np.tile(trial.span, (len(directions) + 1 + d, 1))

    def columns(band: Band, rows: np.ndarray) -> np.ndarray:
        background = band.view.livetime[rows, None] * detectors
        background[(rows < glitch.first) | (rows >= glitch.stop), 0] = 0.0
        return np.concatenate([band.view.counts(directions, rows), background], axis=1)

    sums = [own.sums(partial(columns, own.band), spans) for own in sky.residuals]
    own, *others = significances(sums, sky.spectra)[1][trial.spectrum, :-d] ** 2
    i = int(np.argmax(others))
    # A flare that failed its test is close to a source that takes little of what is left.
    if own - others[i] < min(_MARGIN * trial.inflation, own / 2):
        if i == len(seen):
            return glitch, None
        flux = np.array([each.flux[1 + i] for each in sums])
        return trial.peeled._replace(direction=known[seen[i]], flux=flux), int(seen[i])
    tried = np.flatnonzero(sky.spectra[trial.spectrum])
    drift = sum(_drift_evidence(sums[b].score[-d:], sums[b].gram[-d:, -d:]) for b in tried)
    if drift > max(own / _EXPLAINED - _SOURCE_PRICE, 0.0):
        return trial.peeled._replace(direction=None, detectors=tuple(range(d))), None
    return None


def _shifted_source(sky: Sky, trial: Trial, known: np.ndarray) -> tuple[Peeled, int] | None:
    """A listed source, if a lasting trial only moves it by what the response's errors can.

    Close to a source of flux F, a trial of flux f at a distance d is a shift by f d / F.
    """
    fit, b = sky.bands[0].fit, int(trial.chi2.argmax())
    distances = np.nan_to_num(angles(known[: fit.model.n_sources], trial.direction), nan=np.inf)
    for j in np.flatnonzero(distances < _CLOSE).tolist():
        seen, during = fit.seen[:, j], fit.seen[trial.first : trial.stop, j]
        if 2 * during.sum() <= seen.sum():
            continue
        levels = [band.fit.solution.levels[trial.first : trial.stop, j] for band in sky.bands]
        flux = np.mean(levels, axis=1, where=during)
        if trial.flux[b] * distances[j] < _SHIFT * position_floor(sky.bands[b]) * flux[b]:
            return trial.peeled._replace(direction=known[j], flux=flux), j
    return None


def _worst_glitch(sky: Sky, trial: Trial) -> Peeled:
    """The detector and the run of a trial's exposures in which the residuals are furthest out."""
    weights = sky.spectra[trial.spectrum] * (trial.flux != 0)
    values = np.tensordot(
        weights, [own.values[trial.first : trial.stop] for own in sky.residuals], 1
    )
    running, n = np.pad(values.cumsum(axis=0), ((1, 0), (0, 0))), len(values)
    best = 0.0, 0, n, 0
    for length in np.unique(np.rint(np.geomspace(1, n, 20)).astype(int)).tolist():
        heights = np.abs(running[length:] - running[:-length]) / np.sqrt(length)
        first, detector = divmod(int(heights.argmax()), heights.shape[1])
        best = max(best, (heights.max(), first, first + length, detector))
    _, first, stop, detector = best
    return Peeled(
        None, trial.first + first, trial.first + stop, trial.flux, trial.chi2, (detector,)
    )


def _drift_evidence(score: np.ndarray, gram: np.ndarray) -> float:
    """2 ln of the evidence for a random change of each detector's background, of the best size."""
    information, axes = np.linalg.eigh(gram)
    # What all detectors share may be the level's, and so is not measured.
    kept = information > ABSORBED * information.max(initial=0)
    chi2, n = np.sum((score @ axes)[kept] ** 2 / information[kept]), max(kept.sum(), 1)
    return float(chi2 - n - n * np.log(chi2 / n)) if chi2 > n else 0.0
