"""The bins that a search starts from or must keep."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy import units as u

from ..core.options import Constraints
from ..core.time_bins import TimeBins
from ..data.bin_rules import BACKGROUND, regular_intervals
from ..data.observation import Observation
from ..data.times import MJDREF
from ..io.catalog.ridge import is_ridge
from .field_data import FieldData
from .image_space import ExternalBins
from .options import BinOptions, Rule
from .results.field import FieldResult, earlier_times, found_times
from .results.flags import Notes, listed


@dataclass(frozen=True, eq=False)
class Plan:
    """What is known about the bins of K sources and, last, the background, before a search.

    Attributes
    ----------
    starts : ndarray of bool (N, K + 1)
        Where bins begin.
    fixed : ndarray of bool (K + 1,)
        The components that keep their ``starts``.
    forced, barred : ndarray of bool (N, K + 1)
        Where a searched component must, and must not, begin a bin.
    outside : ndarray of bool (N, K + 1)
        The exposures that lie in none of the intervals asked for.
    inherited : ndarray of bool (N, K + 1)
        The ``starts`` that an earlier search found in these counts.
    steady : ndarray of bool (K + 1,)
        The components that cannot vary: they have one bin, and no variability inside it.
    """

    starts: np.ndarray
    fixed: np.ndarray
    forced: np.ndarray
    barred: np.ndarray
    outside: np.ndarray
    inherited: np.ndarray
    steady: np.ndarray

    @property
    def given(self) -> np.ndarray:
        """The bins that owe nothing to the counts' noise, so that their fluxes are measurements."""
        return self.forced | (self.starts & self.fixed & ~self.inherited)

    @property
    def constraints(self) -> Constraints:
        """The plan as the core's search takes it."""
        return Constraints(self.starts, self.fixed, self.forced)


def make_plan(
    data: FieldData,
    bands: np.ndarray,
    seen: np.ndarray,
    options: BinOptions,
    external: dict[int, ExternalBins],
    notes: Notes,
) -> Plan:
    """The plan for ``bands`` (n, 2) that share bins; ``external`` is by index of the source.

    ``seen``, (N, K + 1), is where they measure each component. Later steps override earlier ones:
    the starting bins, rules, external curves, change points and gaps.
    """
    observation, names = data.dataset.observation, data.names
    starts, forced, barred, outside, inherited = np.zeros((5, *seen.shape), bool)
    starts[0] = True
    fixed, steady = np.zeros((2, len(names) + 1), bool)
    plan = Plan(starts, fixed, forced, barred, outside, inherited, steady)
    lacking = []
    empty: dict[str, list[str]] = {}
    for j, (name, rule) in enumerate(zip([*names, None], options.rules, strict=True)):
        start = options.start_from
        if start is not None and (times := earlier_times(start, name, bands)) is not None:
            starts[:, j] = _cut_at(times, observation)
        if not isinstance(rule, FieldResult):
            _follow(plan, j, rule, observation)
            if isinstance(rule, np.ndarray) and not isinstance(rule, u.Quantity):
                before = np.searchsorted(observation.ijd[seen[:, j]], rule)
                if count := np.count_nonzero(before[:, 0] == before[:, 1]):
                    empty.setdefault(f"{count} of {len(rule)}", []).append(name or BACKGROUND)
        elif (times := earlier_times(rule, name, bands)) is not None:
            starts[:, j], plan.fixed[j] = _cut_at(times, observation), True
            inherited[:, j] = _cut_at(found_times(rule, name, bands), observation)
        else:
            lacking.append(str(name))
    for share, whose in empty.items():
        notes.say(f"{share} intervals have no exposure, and so no bin, for {listed(whose)}")
    if lacking:
        notes.say(f"searched the sources that the earlier result lacks: {listed(lacking)}")
    _add_external(plan, external, options)
    if who := [names[j] for j in np.flatnonzero(outside[:, :-1].any(axis=0))]:
        notes.say(f"exposures between the intervals get bins flagged 'outside', for {listed(who)}")
    first, last = observation.ijd[[0, -1]]
    for j, (name, times) in enumerate(
        zip([*names, BACKGROUND], options.change_points, strict=True)
    ):
        forced[:, j] |= _cut_at(times, observation)
        if idle := np.count_nonzero((times <= first) | (times > last)):
            notes.say(f"{name}: {idle} change point(s) lie outside the data, and do nothing")
    if options.max_gap is not None:
        forced |= _after_gaps(seen, observation, options.max_gap)
    starts |= forced
    steady[:-1] = [is_ridge(source) for source in data.sources]
    if any(options.named[j] for j in np.flatnonzero(steady)):
        notes.say("the Galactic ridge is steady, so it has one bin whatever its binning")
    fixed |= steady
    for marks in (starts[1:], forced, outside, inherited):
        marks[:, steady] = False
    return plan


def _cut_at(times: np.ndarray, observation: Observation) -> np.ndarray:
    """Where bins begin, (N,), if they change at these times (IJD)."""
    return TimeBins.from_edges([times], observation.ijd).starts[:, 0]


def _after_gaps(seen: np.ndarray, observation: Observation, days: float) -> np.ndarray:
    """Where a component comes into view after more than so many days, (N, K + 1)."""
    start, stop = (observation.pointings[name].data for name in ("tstart", "tstop"))
    after = np.zeros(seen.shape, bool)
    for j, rows in enumerate(map(np.flatnonzero, seen.T)):
        after[rows[1:], j] = start[rows[1:]] - stop[rows[:-1]] > days
    return after


def _follow(plan: Plan, j: int, rule: Rule, observation: Observation) -> None:
    """Give a component the bins of a word, a duration or intervals."""
    if isinstance(rule, u.Quantity):
        plan.starts[:, j] = _cut_at(regular_intervals(rule, observation)[:, 0], observation)
    elif isinstance(rule, np.ndarray):
        # The source shines between the intervals too, so each such stretch needs a flux.
        edges = np.sort(rule.ravel())
        plan.starts[:, j] = _cut_at(edges, observation)
        plan.outside[:, j] = np.searchsorted(edges, observation.ijd, "right") % 2 == 0
        if plan.outside[:, j].all():
            first, last = observation.ijd[[0, -1]] + MJDREF
            raise ValueError(
                "binning: no exposure has its middle in the intervals; the data span "
                f"MJD {first:.2f}-{last:.2f}"
            )
    elif rule == "search":
        return
    else:
        plan.starts[1:, j] = rule == "exposure"
    plan.fixed[j] = True


def _add_external(plan: Plan, external: dict[int, ExternalBins], options: BinOptions) -> None:
    """External blocks start a search; with the image method they are the bins where they cover."""
    for j, named in enumerate(options.named[:-1]):
        curve = external.get(j)
        if options.uncovered is None:
            if curve and not plan.fixed[j]:
                plan.starts[curve.first, j] = True
        elif curve and not named:
            plan.starts[1:, j] = plan.inherited[1:, j] = False
            plan.forced[curve.first, j] = True
            plan.barred[curve.rows[curve.covered], j] = True
            plan.fixed[j] = curve.covered.all() or options.uncovered == "constant"
        elif options.uncovered == "constant" and not (named or plan.fixed[j]):
            plan.starts[1:, j], plan.fixed[j] = False, True
