"""A pass over the places where the telescope leaves a field and comes back to it.

In an archive, a source's next exposure may be hundreds of exposures away. No window of adjacent
exposures can then move a change point from one visit to the next, or add a flare that fills a
visit. These windows take their candidates from the visits to one field, and skip what is between.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..linear.windows.scattered import open_scattered_window
from .replay import Cursor, Edit, piece_edges, search_pieces
from .running_search import RunningSearch
from .window.trials import Trials

__all__ = ["Revisit", "run_revisits"]

# These are choices between reach and time, not measured optima.
_REACH = 2000  # exposures from a window's first to its last, at most
_PIECE_LENGTH = 5000  # exposures for one thread: a few times the reach, as no window crosses it
_MAX_CHANGES = 400  # change points in a window's reach, whose number cubed is its set-up time
_ABSENCE = 64  # a source that is back within so many exposures fits in a window of adjacent ones
_IN_VIEW = 0.1  # a visit goes on while a source has this share of its first exposure's information
# Sources come and go at the edges of one field too, but there these windows gain nothing. So the
# pass is left out unless this share of the exposures is in such windows.
_LEAST_SHARE = 0.3


class Revisit(NamedTuple):
    """The shape of a pass's windows."""

    length: int  # exposures of the field in a window
    n_slots: int  # components in a window
    width: int  # candidates of each component


def run_revisits(
    search: RunningSearch, shape: Revisit, trials: Trials, rng: np.random.Generator
) -> bool:
    """Improve ``search.changes`` across gaps; or return False if the data are of one field."""
    sensitivity = _relative_information(search)
    edges = piece_edges(len(sensitivity), _PIECE_LENGTH, _PIECE_LENGTH // 5, rng)
    generators = rng.spawn(len(edges) - 1)

    def runs_of(i: int) -> list[np.ndarray]:
        return list(_runs(search, sensitivity, edges[i], edges[i + 1], shape.length, generators[i]))

    runs = search.crew.map(runs_of, range(len(generators)))
    if len(set(chain(*chain(*runs)))) < _LEAST_SHARE * len(sensitivity):
        return False

    def step(run: np.ndarray, rng: np.random.Generator, cursor: Cursor) -> Edit | None:
        lo, hi = run[0], run[-1] + 1
        steps = _sample_steps(search, shape, sensitivity, cursor.changes, run, rng)
        fronts = cursor.before_at(lo), cursor.after_at(hi)
        window = open_scattered_window(search.bands, cursor.changes, *fronts, lo, hi, *steps)
        return cursor.search_window(window, lo, hi, trials, int(rng.integers(2**62)))

    pieces = [[partial(step, run, generators[i]) for run in own] for i, own in enumerate(runs)]
    search_pieces(search, edges, edges, pieces)
    return True


def _relative_information(search: RunningSearch) -> np.ndarray:
    """Each component's information in every exposure, as a share of that in its best."""
    share, best = np.zeros(search.changes.shape, np.float32), search.bands.best.sum(axis=0)
    for problem in search.problems:
        share[problem.seen] += problem.information / best[problem.design.component]
    return share


def _runs(
    search: RunningSearch,
    sensitivity: np.ndarray,
    lo: int,
    hi: int,
    length: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Runs of the exposures that see one source, with an absence in each, in order of starts."""
    searched = search.objective.free[lo:hi].any(axis=0) & ~search.background
    n_changes = np.cumsum(search.changes[lo:hi].sum(axis=1))
    reach = lo + np.searchsorted(n_changes, n_changes + _MAX_CHANGES, "right")
    covered = np.zeros(len(sensitivity), bool)
    for p in range(lo, hi):
        if covered[p] or not sensitivity[p, searched].any():
            continue
        # The field is named by one of its best-seen sources, drawn anew in each pass.
        j = np.argmax(sensitivity[p] * searched * rng.uniform(0.5, 1, len(searched)))
        in_view = sensitivity[p : min(p + _REACH, reach[p - lo]), j] > _IN_VIEW * sensitivity[p, j]
        run = p + np.flatnonzero(in_view)[:length]
        # The next window on this field begins about halfway through this one.
        covered[run[: int(length * rng.uniform(0.4, 0.7))]] = True
        seen = np.flatnonzero(sensitivity[p : run[-1] + 1, j])
        if np.diff(seen).max(initial=0) > _ABSENCE:
            yield run


def _sample_steps(
    search: RunningSearch,
    shape: Revisit,
    sensitivity: np.ndarray,
    changes: np.ndarray,
    run: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The components of a window's candidates, and the exposures of each."""
    lo, hi, free = run[0], run[-1] + 1, search.objective.free
    # Components are drawn by how well they are seen, and far sooner if they have change points.
    interest = sensitivity[run].sum(axis=0) * (1 + 3 * (changes[run] & free[run]).sum(axis=0))
    interest *= free[run].any(axis=0) * rng.uniform(0.3, 1, len(interest))
    components = np.argsort(-interest, kind="stable")[: shape.n_slots]
    components = components[interest[components] > 0]
    in_run = np.isin(np.arange(lo, hi), run)
    exposures = []
    for j in components:
        times = np.flatnonzero(free[lo:hi, j] & (in_run | ~search.background[j]))
        # Present change points come first, then the first exposures after a gap of over 8.
        priority = rng.random(len(times)) * np.where(in_run[times], 1, 0.5)
        priority += 2 * changes[lo + times, j] + (np.diff(times, prepend=-99) > 8)
        exposures.append(lo + np.sort(times[np.argsort(-priority, kind="stable")[: shape.width]]))
    return components, exposures
