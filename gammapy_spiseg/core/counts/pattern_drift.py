"""Find where, and by how much, the background's detector pattern has moved.

Take a change of each detector's background before exposure t, with a Gaussian prior of variance v.
The residuals give it a score S_d and an information I_d, both running sums, and the log evidence::

    sum_d (v S_d^2 / (1 + v I_d) - ln(1 + v I_d)) / 2

A drift's variance at t is the posterior mean of v there, where the step may as well be elsewhere or
nowhere. So it grows smoothly from zero with the evidence, and is spread over an uncertain place.
The sources are held as fitted, which can only lower it. Each side of the likeliest place is then
searched in the same way.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from .fit import CountsFit
from .model import CountsModel
from .response_errors import log_evidence

__all__ = ["find_drifts", "with_drifts"]

# The prior: a change in one of so many exposures, about a revolution, with one of these
# variances. The real pattern moves by about 0.2 % rms in a few days.
_CHANCE = 1 / 100
_VARIANCES = np.geomspace(1e-3, 0.1, 21) ** 2
# A drift is left out if v I is below this: the data would then fit a twentieth of it.
_NEGLIGIBLE = 0.05
# Exposures for one pattern, at least: a row of the dither. Fewer are outliers, not a drift.
_MIN_LENGTH = 5
# The most, in sigma, that one residual may add to the evidence.
_CLIP = 3.0


def find_drifts(fits: Sequence[CountsFit]) -> np.ndarray:
    """The variance, (N,), of a further change of these bands' patterns before each exposure."""
    drifts = np.zeros(len(fits[0].used))
    fitted = [fit for fit in fits if fit.model.groups is not None]
    if not fitted:
        return drifts
    score, information = np.concatenate([_scores(fit) for fit in fitted], axis=2)
    groups = np.column_stack([fit.likelihood.layout.group for fit in fitted])
    label = np.unique(groups, axis=0, return_inverse=True)[1].ravel()
    live = information.any(axis=1)
    stretches = [np.flatnonzero(live & (label == one)) for one in np.unique(label[live])]
    while stretches:
        rows = stretches.pop()
        if len(rows) < 2 * _MIN_LENGTH:
            continue
        places = np.arange(_MIN_LENGTH, len(rows) - _MIN_LENGTH + 1)
        scores, known = (part[places - 1] for part in _of_steps(score[rows], information[rows]))
        variance = _mean_variance(scores, known)
        variance *= variance * known.mean(axis=1) > _NEGLIGIBLE
        if variance.any():
            drifts[rows[places]] += variance
            stretches += np.split(rows, [places[variance.argmax()]])
    return drifts


def with_drifts(model: CountsModel, drifts: np.ndarray) -> CountsModel:
    """The model with these variances added to those of its pattern's drifts."""
    return replace(model, drift=drifts if model.drift is None else model.drift + drifts)


def _scores(fit: CountsFit) -> np.ndarray:
    """Each datum's score for a change of its pattern, and that score's variance: (2, N, D)."""
    lever = fit.used * fit.background / fit.sigma
    residuals = np.clip(fit.residuals, -_CLIP, _CLIP)
    # What all detectors share is the level's business.
    total = np.maximum(np.sum(lever**2, axis=1, keepdims=True), 1e-300)
    residuals = residuals - lever * np.sum(lever * residuals, axis=1, keepdims=True) / total
    # A misfit that changes from one exposure to the next, as a missing source's does, is noise.
    pairs = fit.used[1:] & fit.used[:-1]
    noise = max(np.sum(np.diff(residuals, axis=0)[pairs] ** 2) / max(2 * pairs.sum(), 1), 1.0)
    return np.array([lever * residuals, lever**2]) / noise


def _of_steps(score: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S and I of a step after each exposure, (n, live detector), with the mean free."""
    live = information.any(axis=0)
    score, before = np.cumsum(score[:, live], axis=0), np.cumsum(information[:, live], axis=0)
    share = before / before[-1]
    return share * score[-1] - score, before * (1 - share)


def _mean_variance(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The posterior mean of v at each of n places, (n,), of which one at most has a step."""
    logs = np.array([log_evidence(v, score, information).sum(axis=1) for v in _VARIANCES])
    # Changes too small to show have an evidence of one, and would be found in any long stretch.
    # Each size counts by how far the data can tell it from none.
    resolved = _VARIANCES[:, None] * information.mean(axis=1) + 1e-300
    logs += np.log(_CHANCE / len(_VARIANCES)) - 2 * np.log1p(1 / resolved)
    return _VARIANCES @ np.exp(logs - np.logaddexp(0.0, logsumexp(logs)))
