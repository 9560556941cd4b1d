"""Take out the steps that the response's errors could have caused.

The search treats those errors as noise, which averages down in long bins. They do not: two
visits with different offsets can differ by a few per cent, however long they last.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linear.edits import edit_chi2
from ..linear.solver import solve
from .fit import CountsFit
from .response_errors import repeats, spill

__all__ = ["prune_steps"]

# The error of a bin's flux against the source's other bins, in units of the shape error. An
# error that is random over the 19 detectors gives a third at one offset, and less in a dither.
_GAIN_ERROR = 0.25
# What is left of a fade after the straight line has been allowed for, in degrees of it.
_FADE_ERROR = 1.0
# Response errors have long tails: at the worst offsets their variance is this many times the mean.
_WORST_CASE = 5.0


def prune_steps(
    fits: Sequence[CountsFit], starts: np.ndarray, penalty: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Merge bins until every step is worth its penalty with coherent errors counted.

    Parameters
    ----------
    fits : list of `~gammapy_spiseg.core.counts.fit.CountsFit`
        The bands' fits on ``starts``.
    starts : `~numpy.ndarray`
        The sources' bins, (N, K).
    penalty : `~numpy.ndarray`
        Shape (K,).
    kept : `~numpy.ndarray`
        True for the starts that must stay, each source's first among them, (N, K).
    """
    starts = starts.copy()
    suspect = np.zeros(len(penalty), bool)
    while (starts & ~kept).any():
        alone, paired = np.sum([_step_chi2(fit, starts) for fit in fits], axis=0)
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


def _step_chi2(fit: CountsFit, starts: np.ndarray) -> np.ndarray:
    """Each step's chi2, shape (2, 2, N, K).

    The first axis is the step alone, and together with its source's next one. The second is
    without, and with, coherent errors.
    """
    k = starts.shape[1]
    solution = solve(fit.solution.problem, np.hstack([starts, fit.solution.starts[:, k:]]))
    bins, old_bins = solution.entry_bin, fit.solution.entry_bin
    # The response errors' share of a merged bin's variance is the mean of its parts'.
    share = (fit.scatter_variance / fit.solution.variance)[old_bins] * solution.problem.information
    scatter = solution.variance * np.bincount(bins, share) / solution.information
    extra = scatter * (_WORST_CASE * repeats(np.bincount(bins)) - 1)
    gain = np.hypot(_GAIN_ERROR * fit.systematic, _FADE_ERROR * fit.response_errors.fade)
    extra += gain**2 * (solution.flux**2 + spill(solution, k))

    later = np.setdiff1d(np.arange(solution.offsets[k]), solution.offsets)
    where = solution.first[later], solution.component[later]
    plain = np.abs(edit_chi2(solution)[where])
    size = solution.flux[later] - solution.flux[later - 1]
    total = size**2 + plain * (extra[later] + extra[later - 1])
    coherent = plain * size**2 / np.where(total > 0, total, 1.0)
    result = np.zeros((2, 2, *starts.shape))
    for i, (chi2, added) in enumerate([(plain, 0.0), (coherent, extra)]):
        result[0, i][where] = chi2
        result[1, i][where] = _pair_chi2(
            np.sign(size) * chi2**0.5, later, solution.variance + added
        )
    return result


def _pair_chi2(sigmas: np.ndarray, later: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The chi2 of each step and the next, which correlate through the bin between them."""
    share = variance[later] / (variance[later] + variance[later - 1])
    next_share = 1 - np.roll(share, -1)
    square = np.minimum(share * next_share, 1 - 1e-9)
    return sigmas**2 + (np.roll(sigmas, -1) + np.sqrt(square) * sigmas) ** 2 / (1 - square)
