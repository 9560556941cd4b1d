"""What a fit's residuals say about a source that it does not have."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..counts.fit import CountsFit
from ..counts.response_errors import spilling_square
from ..linear.solver import Solution

__all__ = ["Trials", "trial_sources"]

# Numbers held for one batch of trials: 32 MB.
_BATCH = 4_000_000
# Exposures in one dense block of the design: more make fewer products, but with more zeros.
_BLOCK = 16
# A trial is one of the fitted components if they leave it less than this share of its
# information, and so raise its error over 100 times.
ABSORBED = 1e-4
# A wrong length or angle leaks into some places of the sky more than random errors do. At the worst
# of a map's many trials, it averages down over no more than this many exposures. Set from what
# wrong mask distances, detector sizes and rotations leak into empty sky.
DISTINCT_OFFSETS = 10
# Between these, a measured shape error turns from the response's into a missing source's.
_PLAUSIBLE = (0.08, 0.14)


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


def coherence(fit: CountsFit) -> float:
    """The share of the fit's response errors that repeat, or that spill from the neighbours.

    Errors far above the usual ones are the work of a missing source, which must stand out.
    """
    return float(np.interp(fit.systematic, _PLAUSIBLE, [1, 0])) if fit.response_errors.gain else 1.0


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
    shape = len(rows), fit.used.shape[1]
    residuals = fit.residuals[rows].ravel()
    response_share = (1 - fit.variance_stat / fit.sigma**2)[rows].ravel()
    coherent = coherence(fit)
    if fit.systematic:
        draws = fit.error_draws()[rows].reshape(len(residuals), fit.error_scores.shape[1])
    blocks = _dense_blocks(fit.solution, rows)

    results = [np.zeros((3, 0))]
    columns = iter(columns)
    size = max(1, _BATCH // max(residuals.size, len(fit.solution.flux), 1))
    while batch := list(islice(columns, size)):
        trials: np.ndarray = np.zeros((len(batch), *shape))
        repeats = np.ones(len(batch))
        for i, (seen, values) in enumerate(batch):
            keep = place[seen] >= 0
            trials[i, place[seen][keep]] = fit.whitening(values[keep], seen[keep])
            repeats[i] = max(keep.sum() / DISTINCT_OFFSETS, 1.0)
        trials = trials.reshape(len(batch), residuals.size)

        shared = np.zeros((len(fit.solution.flux), len(batch)))
        for data, bins, matrix in blocks:
            shared[bins] += matrix @ trials[:, data].T
        alone = np.einsum("ti,ti->t", trials, trials)
        taken = fit.solution.covariance_times(shared)
        left = alone - np.einsum("bt,bt->t", shared, taken)
        left = np.where(left > ABSORBED * alone, left, np.nan)
        variance = (1 + 2 * fit.weight_noise[rows].sum() / max(len(rows), 1)) / left
        if fit.systematic:
            share = (trials**2 @ response_share) / np.where(alone > 0, alone, 1.0)
            moved = np.sum((trials @ draws - taken.T @ fit.error_scores) ** 2, axis=1) / left**2
            variance += coherent * (np.maximum(moved, repeats * share / left) - share / left)
            correlation2 = taken**2 / (taken**2 + np.outer(fit.solution.variance, left))
            bright = spilling_square(fit.solution, fit.model.n_sources)
            variance += coherent * fit.systematic**2 * (bright @ correlation2)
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
