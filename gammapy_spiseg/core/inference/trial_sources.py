"""What a fit's residuals say about a source that it does not have."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..counts.fit import CountsFit
from ..counts.response_errors import spilling_square
from ..linear.solver import Solution

__all__ = ["ABSORBED", "DISTINCT_OFFSETS", "TrialFit", "Trials", "coherence", "trial_sources"]

#: For n exposures: which k trials they see, and their counts per unit flux, (n, k, D).
Counts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Numbers held for one batch of trials: 32 MB.
_BATCH = 4_000_000
# Exposures in one dense block of the design: more make fewer products, but with more zeros.
_BLOCK = 10
# Up to so many bins, their whole covariance is kept: 32 MB.
_DENSE = 2000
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
    trials, results = TrialFit(fit, exposures), []
    n, d = fit.used.shape
    columns = iter(columns)
    while batch := list(islice(columns, max(1, _BATCH // (n * d)))):
        counts = np.zeros((n, len(batch), d))
        for i, (seen, values) in enumerate(batch):
            counts[seen, i] = values
        results.append(trials.sums(np.arange(n), partial(_of_all, counts), len(batch)))
    return Trials(*np.hstack([np.zeros((3, 0)), *results]))


def _of_all(counts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(counts.shape[1]), counts[rows]


class _Block(NamedTuple):
    """A few exposures, whose data are flattened."""

    rows: np.ndarray
    bins: np.ndarray  # those of the fit that they see
    # (datum, column): the weighted design of those bins, the residuals, and the response's draws
    matrix: np.ndarray
    share: np.ndarray  # (datum,): of the response's errors in the variance


class TrialFit:
    """A fit, made ready for many trial sources that shine in some ``exposures``.

    A trial's time is in proportion to the exposures that see it, not to all of them. They are
    taken in blocks, which end wherever the label ``visit``, (N,), changes.
    """

    def __init__(
        self,
        fit: CountsFit,
        exposures: np.ndarray | slice | None = None,
        visit: np.ndarray | None = None,
    ) -> None:
        self.fit, solution = fit, fit.solution
        chosen = np.zeros(len(fit.used), bool)
        chosen[slice(None) if exposures is None else exposures] = True
        rows = np.flatnonzero(chosen & fit.informative)
        changes = np.flatnonzero(np.diff(0 * rows if visit is None else visit[rows])) + 1
        parts = [
            part
            for run in np.split(rows, changes)
            for part in np.array_split(run, max(-(-len(run) // _BLOCK), 1))
            if len(part)
        ]
        self._block_of = np.full(len(chosen), -1)
        self._block_of[rows] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self._noisy_weights = 1 + 2 * fit.weight_noise[rows].sum() / max(len(rows), 1)
        extra = fit.residuals[..., None]
        if fit.systematic:
            draws, scores = zip(*_response_errors(fit), strict=True)
            extra = np.concatenate([extra, *draws], axis=2)
            self._moved = solution.covariance_times(np.hstack(scores))
            self._bright = spilling_square(solution, fit.model.n_sources)
        self._n_extra, share = extra.shape[2], 1 - fit.variance_stat / fit.sigma**2
        self._blocks = [_block(solution, part, extra, share) for part in parts]
        n_bins = len(solution.flux)
        self._covariance = solution.covariance_times(np.eye(n_bins)) if n_bins <= _DENSE else None

    def sums(self, rows: np.ndarray, counts: Counts, m: int) -> np.ndarray:
        """The three rows of `Trials`, (3, m), for m trials that no other ``rows`` see."""
        fit, solution = self.fit, self.fit.solution
        shared, extra = np.zeros((m, len(solution.flux))), np.zeros((m, self._n_extra))
        alone, share, n_seen = np.zeros((3, m))
        for block in (self._blocks[i] for i in np.unique(self._block_of[rows]) if i >= 0):
            own, values = counts(block.rows)
            if not len(own):
                continue
            values = values.transpose(1, 0, 2)
            white = fit.whitening(
                values.reshape(-1, values.shape[2]), np.tile(block.rows, len(own))
            )
            white = white.reshape(len(own), -1)
            products = white @ block.matrix
            shared[own[:, None], block.bins] += products[:, : len(block.bins)]
            extra[own] += products[:, len(block.bins) :]
            white *= white
            by_exposure = white.reshape(values.shape) @ np.ones(values.shape[2])
            alone[own] += by_exposure.sum(axis=1)
            n_seen[own] += np.count_nonzero(by_exposure, axis=1)
            share[own] += white @ block.share
        seen = np.flatnonzero(shared.any(axis=0))
        if self._covariance is None:
            taken = solution.covariance_times(shared.T).T
        else:
            taken = shared[:, seen] @ self._covariance[seen]
        left = alone - np.einsum("tb,tb->t", shared, taken)
        left = np.where(left > ABSORBED * alone, left, np.nan)
        variance = self._noisy_weights / left
        if fit.systematic:
            share /= np.where(alone > 0, alone, 1.0)
            moved = np.sum((extra[:, 1:] - shared[:, seen] @ self._moved[seen]) ** 2, axis=1)
            repeats = np.maximum(n_seen / DISTINCT_OFFSETS, 1.0)
            coherent = np.maximum(moved / left**2, repeats * share / left) - share / left
            bright = np.flatnonzero(self._bright)
            square = taken[:, bright] ** 2
            correlation2 = square / (square + np.outer(left, solution.variance[bright]))
            coherent += fit.systematic**2 * (correlation2 @ self._bright[bright])
            variance += coherence(fit) * coherent
        return np.array([extra[:, 0] / left, np.sqrt(variance), extra[:, 0] ** 2 / left])


def _response_errors(fit: CountsFit) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each kind of error, whitened draws, (N, D, M), and their scores, (B, M)."""
    yield fit.error_draws(), fit.error_scores
    if fit.aperture is not None and (rms := fit.response_errors.aperture):
        fields = fit.aperture.blind_draws(rms)
        draws = np.concatenate([white @ fields for _, white in fit.aperture_columns()])
        yield draws, fit.aperture.scores @ (fit.aperture.axes.T @ fields)


def _block(solution: Solution, rows: np.ndarray, extra: np.ndarray, share: np.ndarray) -> _Block:
    design = solution.problem.design
    entries = np.concatenate([np.arange(*design.pointer[p : p + 2]) for p in rows])
    bins, slot = np.unique(solution.entry_bin[entries], return_inverse=True)
    matrix = np.zeros((len(rows), design.shape[1], len(bins)))
    matrix[np.searchsorted(rows, design.exposure[entries]), :, slot] = design.values[entries]
    matrix = np.concatenate([matrix, extra[rows]], axis=2)
    return _Block(rows, bins, matrix.reshape(-1, matrix.shape[2]), share[rows].ravel())
