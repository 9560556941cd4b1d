"""What a fit's residuals say about a source that it does not have."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..counts.fit import CountsFit
from ..counts.response_errors import repeats, sure_square
from ..linear.solver import Solution

__all__ = ["Trials", "trial_sources"]

# Numbers held for one batch of trials: 32 MB.
_BATCH = 4_000_000
# Exposures in one dense block of the design: more make fewer products, but with more zeros.
_BLOCK = 16
# A trial is one of the fitted components if they leave it less than this share of its
# information, and so raise its error over 100 times.
_ABSORBED = 1e-4


@dataclass(frozen=True, eq=False)
class Trials:
    """What each trial source would get if it were added to the fit.

    All is NaN for a trial that is not seen, or that the fitted components imitate.

    Attributes
    ----------
    flux, error : `~numpy.ndarray`
        Its flux, and the total error.
    delta_chi2 : `~numpy.ndarray`
        The fall of chi2. This peaks at a missing source's position, whereas the significance's
        peak is pushed away from a bright neighbour, near which the systematic error grows.
    """

    flux: np.ndarray
    error: np.ndarray
    delta_chi2: np.ndarray

    @property
    def significance(self) -> np.ndarray:
        """The flux over its error."""
        return self.flux / self.error


def trial_sources(
    fit: CountsFit,
    columns: Iterable[tuple[np.ndarray, np.ndarray]],
    exposures: np.ndarray | slice | None = None,
) -> Trials:
    """Add steady sources to a fit, one at a time, with all its fluxes and its pattern free.

    Parameters
    ----------
    fit : `~gammapy_spiseg.core.counts.fit.CountsFit`
        The fit. Its response errors are in the trials' errors.
    columns : iterable of (rows, values)
        For each trial, the exposures that see it, (n,), and its counts per unit flux, (n, D).
    exposures : `~numpy.ndarray` or slice, optional
        The exposures during which the trials shine; all by default.
    """
    chosen = np.zeros(len(fit.used), bool)
    chosen[slice(None) if exposures is None else exposures] = True
    rows = np.flatnonzero(chosen & fit.informative)
    place = np.full(len(chosen), -1)
    place[rows] = np.arange(len(rows))
    weight = (fit.used / fit.sigma)[rows]
    residuals = fit.residuals[rows].ravel()
    response_share = (1 - fit.variance_stat / fit.sigma**2)[rows].ravel()
    # A saturated estimate is the work of a missing source, which must stand out: so it is taken
    # as noise, not as an error that repeats or that spills from the neighbours.
    coherent = fit.systematic > 0 and not fit.response_errors.saturated
    blocks = _dense_blocks(fit.solution, rows)

    results = [np.zeros((3, 0))]
    columns = iter(columns)
    size = max(1, _BATCH // max(weight.size, len(fit.solution.flux), 1))
    while batch := list(islice(columns, size)):
        trials = np.zeros((len(batch), *weight.shape))
        n_seen = np.zeros(len(batch))
        for i, (seen, values) in enumerate(batch):
            keep = place[seen] >= 0
            trials[i, place[seen][keep]], n_seen[i] = values[keep], keep.sum()
        trials = (trials * weight).reshape(len(batch), weight.size)

        shared = np.zeros((len(fit.solution.flux), len(batch)))
        for data, bins, matrix in blocks:
            shared[bins] += matrix @ trials[:, data].T
        alone = np.einsum("ti,ti->t", trials, trials)
        taken = fit.solution.covariance_times(shared)
        left = alone - np.einsum("bt,bt->t", shared, taken)
        left = np.where(left > _ABSORBED * alone, left, np.nan)
        variance = (1 + 2 * fit.weight_noise[rows].sum() / max(len(rows), 1)) / left
        if coherent:
            share = (trials**2 @ response_share) / np.where(alone > 0, alone, 1.0)
            variance *= 1 + share * (repeats(n_seen) - 1)
            correlation2 = taken**2 / (taken**2 + np.outer(fit.solution.variance, left))
            bright = sure_square(fit.solution, fit.model.n_sources)
            variance += fit.systematic**2 * (bright @ correlation2)
        score = trials @ residuals
        results.append(np.array([score / left, np.sqrt(variance), score**2 / left]))
    return Trials(*np.hstack(results))


def _dense_blocks(
    solution: Solution, rows: np.ndarray
) -> list[tuple[slice, np.ndarray, np.ndarray]]:
    """The fit's weighted design in ``rows``, as dense (bin, datum) blocks of a few exposures."""
    design = solution.problem.design
    n_detectors, blocks = design.shape[1], []
    for start in range(0, len(rows), _BLOCK):
        part = rows[start : start + _BLOCK]
        entries = np.concatenate([np.arange(*design.pointer[p : p + 2]) for p in part])
        bins, slot = np.unique(solution.entry_bin[entries], return_inverse=True)
        matrix = np.zeros((len(bins), len(part), n_detectors))
        matrix[slot, np.searchsorted(part, design.exposure[entries])] = design.values[entries]
        data = slice(start * n_detectors, (start + len(part)) * n_detectors)
        blocks.append((data, bins, matrix.reshape(len(bins), len(part) * n_detectors)))
    return blocks
