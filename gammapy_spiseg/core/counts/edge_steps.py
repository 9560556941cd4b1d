"""The error of a bin at the field's edge, whose step from the next bin may be the response's.

The gain error there is a large share of the true flux. Taken as a share of the measured flux, it is
smallest just where it has made a false dip.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from .response_errors import TAIL_CHANCES, TAIL_VARIANCES

__all__ = ["false_step_variance"]

# The count settles at once for a bright source, and matters for no other.
_RECOUNTS = 4


def false_step_variance(
    flux: np.ndarray, variance: np.ndarray, edge: np.ndarray, source: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """What each bin's variance gains from the chance that the edge's gain error made a step.

    Parameters
    ----------
    flux, variance : `~numpy.ndarray`
        The bins' fluxes, and their variances without that error, (B,); in time order by source.
    edge : `~numpy.ndarray`
        The rms of the gain error, as a fraction, (B,).
    source, length : `~numpy.ndarray`
        Whose bin each is, and its number of exposures, (B,).
    """
    later = np.flatnonzero(source[1:] == source[:-1]) + 1
    pair = np.stack([later - 1, later])
    step, higher = flux[later] - flux[later - 1], np.max(flux[pair] ** 2, axis=0)
    weight = 1 / (variance[pair] + edge[pair] ** 2 * higher)
    merged = np.sum(weight * flux[pair], axis=0) / weight.sum(axis=0)

    # Three causes of a step: a usual gain error, one from the tails, and a real change, whose size
    # is taken to be about the higher flux.
    gains = TAIL_VARIANCES[:, None, None] * (edge[pair] * merged) ** 2
    spread = np.vstack([gains.sum(axis=1), gains[0].sum(axis=0) + higher])
    spread += variance[pair].sum(axis=0)
    evidence, real = -(np.log(spread) + step**2 / spread) / 2, np.ones(len(later))
    exposures, owner = np.bincount(source, length), source[later]
    # The odds against a real change are the source's exposures for each one that it has. Bins that
    # a user gave need not be changes at all, so these are counted again.
    for _ in range(_RECOUNTS):
        odds = exposures[owner] / (1 + np.bincount(owner, real)[owner])
        prior = np.vstack([np.outer(TAIL_CHANCES, odds), np.ones(len(later))])
        usual, tail, real = softmax(np.log(prior) + evidence, axis=0)

    missed = edge[pair] ** 2 * np.maximum(merged**2 - flux[pair] ** 2, 0.0)
    added = usual * missed + tail * (step * gains[1] / spread[1]) ** 2
    result = np.zeros(len(flux))
    np.maximum.at(result, pair, added)
    return result
