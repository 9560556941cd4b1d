"""Penalties that hold each source's false change points to a chosen probability.

A steady source gets a false change point from noise, or by taking one that belongs to a
component with a similar shadow. The second kind is the worse: the flux taken stays with the
wrong source, and such errors add up along the light curve. Both rates follow from the bins found
so far, so the penalties are set again as the search goes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._jit.kernels import compiled
from ..linear.edit_table import EditTable
from ..linear.edits import read_tables
from ..linear.windows.window import Window
from ..time_bins import places
from .objective import has_room
from .penalties import false_rate, lowest_penalty
from .running_search import RunningSearch

__all__ = ["FalseAlarmRule"]

# False bins allowed for each one found. A background bin too many costs little, while a drift
# that is left out leaks into the sources.
_BACKGROUND_SHARE = 0.1
# Two sources are look-alikes if one could explain this share of the chi2 of most of the other's
# steps: their steps then correlate by sqrt(0.85) = 0.92. Lower would merge sources that the data
# tell apart; the value is a choice.
_ALIKE = 0.85
_NO_RIVAL = 1e12  # a loss that no penalty makes up for
_OUT_OF_REACH = 6.0  # sigma: a chance of 1e-9, which is left out of sums
_PAIRS_IN_GROUP = 30_000  # of a step and a rival: enough work to be worth a thread


@dataclass(frozen=True)
class _Rivalry:
    """For each change point, how well every other component could take it over."""

    exposure: np.ndarray  # (change point,)
    owner: np.ndarray  # (change point,)
    chi2: np.ndarray  # (change point,): what it is worth
    loss: np.ndarray  # (change point, component): the part of that which a rival could not explain


@dataclass(frozen=True)
class FalseAlarmRule:
    """Sets the penalties that are NaN in ``given``, shape (component,), from ``probability``."""

    given: np.ndarray
    probability: float

    def reprice(self, search: RunningSearch) -> None:
        """Give the steps of look-alikes to one of them, and set the penalties anew."""
        rivalry = _find_rivalry(search)
        if _merge_look_alikes(search, rivalry, np.isnan(self.given) & ~search.background):
            rivalry = _find_rivalry(search)
        search.objective = search.objective._replace(penalty=self.penalties(search, rivalry))

    def penalties(self, search: RunningSearch, rivalry: _Rivalry | None = None) -> np.ndarray:
        """The penalties against noise and, with ``rivalry``, against taking others' steps."""
        objective, automatic = search.objective, np.isnan(self.given)
        n_seen = np.maximum(objective.rank[-1], 2)
        found = np.maximum((search.changes & objective.free).sum(axis=0), 1)
        allowed, n_bands = -np.log1p(-self.probability), len(search.problems)
        # A source with many change points is held to the same share of false ones.
        limit = found * np.where(search.background, _BACKGROUND_SHARE, allowed)
        penalty = lowest_penalty(lambda x: false_rate(n_seen, x, n_bands) <= limit, n_seen.shape)
        # The flat prior's own price for a bin, at the least that of one exposure, is part of this.
        own_price = search.prior_price(1)
        penalty = np.where(automatic, penalty, self.given + own_price)
        if rivalry is not None:
            # The steps that a source takes may number allowed * found**2: as strict as for noise if
            # it is steady, but ever less so if it varies. Otherwise two variable neighbours would
            # each have to outbid the other, and drive up both penalties.
            guard = partial(_guard, rivalry, penalty, limit * found, n_seen, n_bands)
            # Neighbours in the list are often neighbours on the sky, with as many rivals.
            n_groups = min(1 + rivalry.loss.size // _PAIRS_IN_GROUP, search.crew.size, len(penalty))
            groups = [np.arange(i, len(penalty), n_groups) for i in range(n_groups)]
            added = np.empty(len(penalty))
            added[np.concatenate(groups)] = np.concatenate(search.crew.map(guard, groups))
            penalty = penalty + added * ~search.background
        return np.where(automatic, np.maximum(penalty - own_price, 0.0), self.given)


def _guard(
    rivalry: _Rivalry,
    penalty: np.ndarray,
    limit: np.ndarray,
    n_seen: np.ndarray,
    n_bands: int,
    own: np.ndarray,
) -> np.ndarray:
    """What the components ``own`` must add to their penalty, to keep false steps to the limit."""
    # With a step handed to a rival, chi2 is higher by loss +- 2 sqrt(loss). The rival takes it if
    # that is less than the penalty saved: the owner's less its own, which the guard raises by x.
    loss = rivalry.loss[:, own].T
    spread = 2 * np.sqrt(loss)
    margin = (penalty[rivalry.owner] - penalty[own, None] - loss) / spread
    near = margin > -_OUT_OF_REACH
    terms = np.append(0, np.cumsum(near.sum(axis=1))), margin[near], 1 / spread[near]

    def n_false(x: np.ndarray) -> np.ndarray:
        return false_rate(n_seen[own], penalty[own] + x, n_bands) + _n_taken(*terms, x)

    return lowest_penalty(lambda x: n_false(x) <= limit[own], own.shape)


@compiled
def _n_taken(
    pointer: np.ndarray, margin: np.ndarray, slope: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The mean number of steps that each rival takes; its terms lie between two ``pointer``."""
    taken = np.zeros(len(x))
    for j in range(len(x)):
        for i in range(np.uint64(pointer[j]), np.uint64(pointer[j + 1])):
            sigmas = margin[i] - x[j] * slope[i]
            if sigmas > -_OUT_OF_REACH:
                taken[j] += 0.5 * math.erfc(-sigmas * math.sqrt(0.5))
    return taken


def _find_rivalry(search: RunningSearch) -> _Rivalry:
    free = search.objective.free
    exposure, owner = places(search.changes & free)
    chi2 = np.zeros(len(owner))
    loss = np.full((len(owner), free.shape[1]), _NO_RIVAL)

    def read(lo: int, hi: int, window: Window, table: EditTable) -> None:
        search.interruption.check()
        own = slice(*np.searchsorted(exposure, [lo, hi]))
        _read_rivals(window, table, free, exposure[own], owner[own], chi2[own], loss[own])

    read_tables(search.bands, search.changes, read, search.crew.map)
    return _Rivalry(exposure, owner, chi2, loss)


@compiled
def _read_rivals(
    window: Window,
    table: EditTable,
    free: np.ndarray,
    exposure: np.ndarray,
    owner: np.ndarray,
    chi2: np.ndarray,
    loss: np.ndarray,
) -> None:
    """Fill the rows of a `_Rivalry` whose change points are in this window."""
    stretch, worth = window.stretch, np.empty(len(table.score))
    for i in range(len(exposure)):
        p, t = exposure[i], exposure[i] - stretch.first
        steps = stretch.candidate[stretch.pointer[t] : stretch.pointer[t + 1]]
        for own in steps:
            if window.components[window.slot[own]] == owner[i]:
                break
        for band in range(len(worth)):
            worth[band] = -(table.score[band, own] ** 2) / table.norm[band, own]
            chi2[i] += worth[band]
        for c in steps:
            j, lost = window.components[window.slot[c]], 0.0
            for band in range(len(worth)):
                apart = abs(table.norm[band, own] * table.norm[band, c])
                shared = table.rows[table.row_of[own], band, c] ** 2
                lost += worth[band] * apart / (apart + shared)
            if free[p, j] and not table.chosen[c]:
                loss[i, j] = max(lost, 1e-6)


def _merge_look_alikes(search: RunningSearch, rivalry: _Rivalry, movable: np.ndarray) -> bool:
    """Where two sources can take each other's steps, give them to the one that fits better."""
    alike = (
        (rivalry.loss < (1 - _ALIKE) * rivalry.chi2[:, None])
        & movable
        & movable[rivalry.owner, None]
    )
    votes = np.zeros((len(movable), len(movable)), int)
    step, rival = places(alike)
    np.add.at(votes, (rivalry.owner[step], rival), 1)
    n_steps = np.bincount(rivalry.owner, minlength=len(movable))
    # Pair (a, b): b could take most of a's steps, and a has at least as many as b. A source with
    # a single step is left out, as the windows already try to hand that over.
    pairs = (2 * votes > n_steps[:, None]) & (n_steps[:, None] >= np.maximum(n_steps, 2))
    # The penalties favour whoever holds the steps now, so the fit alone decides.
    unpriced = replace(search, objective=search.objective._replace(penalty=np.zeros(len(movable))))
    given, busy = search.changes, np.zeros_like(movable)
    for a, b in sorted(np.argwhere(pairs).tolist(), key=lambda pair: -votes[pair[0], pair[1]]):
        if busy[a] or busy[b]:
            continue
        busy[b] = True
        options = [
            _hand_over(
                search, rivalry.exposure[(rivalry.owner == giver) & alike[:, taker]], giver, taker
            )
            for giver, taker in ((b, a), (a, b))
        ]
        to_a, to_b = unpriced.costs(options)
        busy[a] = to_b < to_a
        search.changes = options[1] if busy[a] else options[0]
    return not np.array_equal(search.changes, given)


def _hand_over(search: RunningSearch, exposures: np.ndarray, giver: int, taker: int) -> np.ndarray:
    changes = search.changes.copy()
    changes[exposures, giver] = False
    for p in exposures:
        changes[p, taker] = has_room(search.objective, changes, p, taker)
    return changes
