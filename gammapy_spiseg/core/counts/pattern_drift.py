"""Find where the background's detector pattern has moved, so that it can be fitted anew there.

For a change of the pattern before exposure t, the chi2 to be gained is, over the detectors d::

    sum_d (S_d(t) - S_d I_d(t) / I_d)^2 / (I_d(t) (I_d - I_d(t)) / I_d)

with the running sums S of the residuals' scores for each detector's background and I of their
information. The sources are held as fitted, which can only lower it. Stretches are split in two
for as long as that gain is beyond chance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from .fit import CountsFit
from .model import CountsModel

__all__ = ["find_drifts", "freed_at"]

# The chance that a steady pattern is freed anywhere. That costs precision, but biases nothing.
_FALSE_ALARM = 1e-3
# Exposures for one pattern, at least: a row of the dither. Fewer are outliers, not a drift.
_MIN_LENGTH = 5
# The most, in sigma, that one residual may add to the evidence.
_CLIP = 3.0


def find_drifts(fits: Sequence[CountsFit]) -> np.ndarray:
    """True at the exposures, (N,), before which the fitted patterns of these bands change."""
    drifts = np.zeros(len(fits[0].used), bool)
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
        gain, dof = _gains(score[rows], information[rows])
        best = _MIN_LENGTH + int(gain[_MIN_LENGTH - 1 : len(rows) - _MIN_LENGTH].argmax())
        if gain[best - 1] > chdtri(dof, _FALSE_ALARM / len(drifts)):
            drifts[rows[best]] = True
            stretches += [rows[:best], rows[best:]]
    return drifts


def freed_at(model: CountsModel, drifts: np.ndarray) -> CountsModel:
    """The model with a new pattern from each of ``drifts`` on; as it is if none is fitted."""
    if model.groups is None:
        return model
    part = np.zeros(len(drifts), int)
    for row in np.flatnonzero(drifts):
        part[row:] += model.groups[row:] == model.groups[row]
    groups = np.unique(np.column_stack([model.groups, part]), axis=0, return_inverse=True)[1]
    return replace(model, groups=groups.ravel(), n_drifts=model.n_drifts + int(drifts.sum()))


def _scores(fit: CountsFit) -> np.ndarray:
    """Each datum's score for a relative change of its background, and its variance: (2, N, D)."""
    lever = fit.used * fit.background / fit.sigma
    residuals = np.clip(fit.residuals, -_CLIP, _CLIP)
    # What all detectors share is the level's business.
    total = np.maximum(np.sum(lever**2, axis=1, keepdims=True), 1e-300)
    residuals = residuals - lever * np.sum(lever * residuals, axis=1, keepdims=True) / total
    # A misfit that changes from one exposure to the next, as a missing source's does, is noise.
    pairs = fit.used[1:] & fit.used[:-1]
    noise = np.sum(np.diff(residuals, axis=0)[pairs] ** 2) / max(2 * pairs.sum(), 1)
    return np.array([lever * residuals, max(noise, 1.0) * lever**2])


def _gains(score: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, int]:
    """The chi2 gained by a change after each exposure, (n,), and its degrees of freedom."""
    live = information.any(axis=0)
    score, before = np.cumsum(score[:, live], axis=0), np.cumsum(information[:, live], axis=0)
    share = before / before[-1]
    variance = before * (1 - share)
    terms = (score - share * score[-1]) ** 2 / np.where(variance > 0, variance, np.inf)
    return terms.sum(axis=1), int(live.sum())
