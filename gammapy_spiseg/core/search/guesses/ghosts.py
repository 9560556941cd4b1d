"""Brief flares that were given to the wrong sources.

An exposure has so few detectors that several sources together can imitate another's flare, with
large fluxes of either sign. No single edit then pays, as these ghosts leave little unexplained.
And a source at the edge of the view may not be seen again for so long that no window holds both
edges of its flare. So what the brief bins hold is put back into their exposure's residuals, and
explained anew by orthogonal matching pursuit (Pati et al. 1993).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._cores import shares
from ...linear.solver import Solution
from ...time_bins import TimeBins
from ..running_search import RunningSearch
from .guess import Guess

__all__ = ["guess_flares"]

# These are choices between reach and time: every guess is costed exactly.
_BRIEF = 3  # the most exposures, of those that see its source, in a bin that may be a ghost
_MARGIN = 6  # exposures that are searched anew on each side of a guessed flare
_MOST_FLARES = 4  # sources that may flare in one exposure
_BATCH = 256  # exposures that are explained at once, which bounds the memory


def guess_flares(search: RunningSearch, solutions: Sequence[Solution]) -> list[Guess]:
    """Guesses that replace some of an exposure's brief bins by flares of other sources."""
    starts = search.changes.copy()
    starts[0] = True
    bins = TimeBins(starts)
    brief = _is_brief(search, bins)
    flux = np.array([solution.levels[bins.first, bins.component] for solution in solutions])
    excess = _excess(bins, brief, flux)
    in_brief_bin = brief[bins.index] & search.bands.seen
    suspects = np.flatnonzero(in_brief_bin.any(axis=1))
    residuals = np.array([solution.residuals for solution in solutions])

    def explain(rows: np.ndarray) -> list[tuple[float, int, np.ndarray, np.ndarray]]:
        search.interruption.check()
        index, held = bins.index[rows], in_brief_bin[rows]
        flaring, gain = _pursue(search, rows, residuals[:, rows], excess[:, index], held)
        new, ghosts = flaring & ~held, held & ~flaring
        promising = np.flatnonzero(new.any(axis=1) & ghosts.any(axis=1) & (gain > 0))
        return [(gain[i], int(rows[i]), new[i], ghosts[i]) for i in promising]

    batches = [suspects[part] for part in shares(len(suspects), _BATCH)]
    found = [case for cases in search.crew.map(explain, batches) for case in cases]
    guesses, covered = [], np.zeros(len(starts), bool)
    for _, p, new, ghosts in sorted(found, key=lambda case: -case[0]):
        if not covered[p]:
            guesses.append(_guess(search, bins, brief & ghosts[bins.component], p, new))
            covered[guesses[-1].window] = True
    return guesses


def _is_brief(search: RunningSearch, bins: TimeBins) -> np.ndarray:
    """Flag the sources' brief bins that the search may remove, shape (bin,)."""
    rank, j = search.objective.rank, bins.component
    can_open = search.objective.free[bins.first, j] | (bins.first == 0)
    is_short = rank[bins.stop, j] - rank[bins.first, j] <= _BRIEF
    is_source = ~search.background[j] & (bins.n_bins[j] > 1)
    return is_short & is_source & can_open & np.roll(can_open, -1)


def _excess(bins: TimeBins, brief: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Each bin's ``flux``, (band, bin), less the mean of the nearest long bins on either side."""
    number = np.arange(len(brief))
    first, stop = bins.offsets[bins.component], bins.offsets[bins.component + 1]
    earlier = np.maximum.accumulate(np.where(brief, -1, number))
    later = np.minimum.accumulate(np.where(brief, len(brief), number)[::-1])[::-1]
    sides = [(earlier, earlier >= first), (later, later < stop)]
    total = sum(flux[:, np.where(exists, side, 0)] * exists for side, exists in sides)
    return flux - total / np.maximum(sum(exists for _, exists in sides), 1)


def _pursue(
    search: RunningSearch,
    rows: np.ndarray,
    residuals: np.ndarray,
    excess: np.ndarray,
    held: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the sources that flare in each of the exposures ``rows``, with the background free.

    Parameters
    ----------
    residuals : `~numpy.ndarray`
        Shape (band, row, detector).
    excess : `~numpy.ndarray`
        What the brief bins hold, shape (band, row, component).
    held : `~numpy.ndarray`
        Which sources have a brief bin now: bool, shape (row, component).

    Returns
    -------
    flaring : `~numpy.ndarray`
        Bool, shape (row, component).
    gain : `~numpy.ndarray`
        About how far the cost would fall, shape (row,).
    """
    bands, row = search.bands, np.arange(len(rows))
    # The exposures' entries, padded with empty ones to one number.
    n_entries = np.diff(bands.pointer)[rows, None]
    exists = np.arange(n_entries.max()) < n_entries
    entry = (bands.pointer[rows, None] + np.arange(n_entries.max())) * exists
    component, shadows = bands.component[entry], bands.values[:, entry] * exists[..., None]
    amounts = np.take_along_axis(excess, component[None], axis=2)
    # The residuals as they are, and without the brief bins: shape (band, row, 2, detector).
    data = np.stack([residuals, residuals + np.einsum("bred,bre->brd", shadows, amounts)], axis=2)
    # A shadow that is all but projected out must not gain from rounding.
    least = 1e-9 * _squares(shadows) + 1e-300

    def project_out(direction: np.ndarray) -> None:
        unit = direction / np.sqrt(_squares(direction) + 1e-300)[..., None]
        for vectors in (shadows, data):
            vectors -= (vectors @ unit[..., None]) * unit[:, :, None]

    project_out(np.einsum("bred,re->brd", shadows, search.background[component] * 1.0))
    price = 2 * (search.objective.penalty + search.prior_price(1))
    gain = (_squares(data[:, :, 0]) - _squares(data[:, :, 1])).sum(axis=0) + held @ price
    may_flare = search.objective.free[rows] | (bands.rank[rows] == 0) | held
    is_open = exists & np.take_along_axis(may_flare & ~search.background, component, axis=1)
    flaring = np.zeros_like(held)
    for _ in range(_MOST_FLARES):
        worth = (shadows @ data[:, :, 1, :, None])[..., 0] ** 2 / (_squares(shadows) + least)
        worth = np.where(is_open, worth.sum(axis=0) - price[component], 0.0)
        best = worth.argmax(axis=1)
        if not (pays := worth[row, best] > 0).any():
            break
        flaring[row, component[row, best]] |= pays
        gain += worth[row, best] * pays
        project_out(shadows[:, row, best] * pays[:, None])
    return flaring, gain


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", vectors, vectors)


def _guess(
    search: RunningSearch, bins: TimeBins, ghosts: np.ndarray, p: int, new: np.ndarray
) -> Guess:
    """Remove the bins ``ghosts`` that are near ``p``, and let the ``new`` sources flare there."""
    objective, n_exposures = search.objective, len(search.changes)
    near = ghosts & (bins.first <= p + _BRIEF) & (bins.stop > p - _BRIEF)
    edges = np.append(bins.first[near], bins.stop[near]), np.tile(bins.component[near], 2)
    toggles = {(q, j) for q, j in zip(*edges, strict=True) if 0 < q < n_exposures}
    for j in np.flatnonzero(new):
        rank = objective.rank[:, j]
        end = np.searchsorted(rank, rank[p] + objective.min_length[j], "right") - 1
        added = [q for q in (p, end) if q < n_exposures and objective.free[q, j]]
        toggles |= {(q, j) for q in added if not search.changes[q, j]}
    exposures, components = np.array(sorted(toggles)).T.copy()
    window = range(max(p - _MARGIN, 0), min(p + _MARGIN + 1, n_exposures))
    return Guess(exposures, components, window)
