"""Finding every component's time bins from the data: the core's entry point."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._cores import Crew
from ..linear.bands import Bands, stack_bands
from ..linear.design import Design, Matrix
from ..linear.problem import Problem, component_flags, whiten, whitened_problem
from ..linear.solver import Solution, solve
from ..options import Constraints, Penalty, SearchOptions
from ..time_bins import TimeBins
from .false_alarm import FalseAlarmRule
from .greedy import search_greedily
from .joint import search_jointly
from .meter import Meter, Progress
from .objective import Objective, has_room, with_flat_prior
from .penalties import resolve_penalties
from .running_search import RunningSearch

__all__ = ["Segmentation", "find_bins", "segment"]

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Time bins found by `segment`, and the fit on them.

    Attributes
    ----------
    starts : `~numpy.ndarray`
        Bool, shape (exposure, component): True where a bin begins. The first row is all True;
        every later bin begins on an exposure that sees its component.
    cost : float
        The cost that was minimised, with the penalties.
    chi2 : float
        The fit's chi2.
    penalty : `~numpy.ndarray`
        Each component's price for a bin.
    interrupted : bool
        Whether Ctrl-C stopped the search, and these are only the best bins so far.
    solutions : list
        The least-squares fit of each band.
    """

    starts: np.ndarray
    cost: float
    chi2: float
    penalty: np.ndarray
    interrupted: bool
    solutions: list[Solution]

    @property
    def n_bins(self) -> np.ndarray:
        """The number of bins of each component."""
        return self.starts.sum(axis=0)

    @cached_property
    def flux(self) -> np.ndarray:
        """The flux in force, shape (exposure, component); NaN where the data do not give it."""
        return self._by_exposure(self.solutions[0].flux)

    @cached_property
    def flux_err(self) -> np.ndarray:
        """The error of `flux`, with all other fluxes free."""
        return self._by_exposure(np.sqrt(self.solutions[0].variance))

    def _by_exposure(self, values: np.ndarray) -> np.ndarray:
        solution = self.solutions[0]
        return np.append(np.where(solution.determined, values, np.nan), np.nan)[solution.index]


def segment(
    counts: ArrayLike,
    design: Design | Matrix,
    sigma: ArrayLike,
    method: str = SearchOptions.method,
    cost: str = SearchOptions.cost,
    penalty: Penalty = SearchOptions.penalty,
    background: Sequence[int] | None = None,
    *,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Segmentation:
    """Give each component its own time bins, chosen from the data.

    Parameters
    ----------
    counts, sigma : `~numpy.ndarray`
        The data and their Gaussian errors, shape (exposure, detector).
    design : `~numpy.ndarray` or scipy sparse array
        Counts per unit flux: dense (exposure, detector, component), or sparse
        (exposure * detector, component).
    method : {"joint", "greedy"}, optional
        Our search (the default), or that of Bouchet et al. (2013).
    cost : {"chi2", "flat"}, optional
        chi2 (the default), or chi2 plus the log determinant that a flat prior brings.
    penalty : float, {"bic", "aic", "hq"}, None, or one of these for each component, optional
        The price of a bin. The default, None, sets it from ``false_alarm``.
    background : list of int, optional
        The components that are backgrounds.
    mask : `~numpy.ndarray`, optional
        Bool, shape (exposure, detector): False for data to ignore, such as dead detectors.

    Other Parameters
    ----------------
    false_alarm : float
        The chance that a steady source is split. Default is 0.01.
    effort : float
        From 0 for a quick look to 10 or more for an exhaustive polish; the joint search's
        time is about proportional to it. Default is 1.
    min_length : int, or one for each component
        The fewest exposures, of those that see the component, in a bin. Default is 1.
    starts : `~numpy.ndarray`
        Bins to start from: bool, shape (exposure, component). Rows may be missing at the end,
        for exposures added since.
    fixed : `~numpy.ndarray`
        Bool, shape (component,): these keep the bins of ``starts``.
    forced : `~numpy.ndarray`
        Change points that must be in the result: bool, shape (exposure, component).
    width : float, or one for each component
        The flat prior's width. A single number is a flux, and so does not apply to
        ``background``. The default, None, is the flux that would give all the counts of the
        component's best exposure.
    memory : int or None
        How many exposures the greedy search looks back, at the least; None for its full form.
        Default is 30.
    n_jobs : int
        Threads; the result does not depend on it. Default is one for each core.
    progress : callable
        Called at the start, after each pass, and twice a second in a long one, with the fraction
        done and the cost so far.

    Returns
    -------
    result : `Segmentation`
        After Ctrl-C, the best bins so far, with ``interrupted`` set.
    """
    progress = options.pop("progress", None)
    constraints = Constraints(*(options.pop(field.name, None) for field in fields(Constraints)))
    checked = SearchOptions(method, cost, penalty, **options)
    with Crew(checked.n_jobs) as crew:
        problem = whitened_problem(*whiten(counts, design, sigma, mask, crew.map), None)
    return find_bins([problem], checked, constraints, background=background, progress=progress)


def find_bins(
    problems: Sequence[Problem],
    options: SearchOptions | None = None,
    constraints: Constraints | None = None,
    *,
    background: Sequence[int] | None = None,
    progress: Progress | None = None,
) -> Segmentation:
    """`segment` for bands that share their bins: one search on the summed cost."""
    options = options or SearchOptions()
    with Crew(options.n_jobs) as crew:
        bands = stack_bands(problems, crew.map)
    n_bands, n_components = bands.link.shape
    is_background = component_flags(background, n_components, "background")
    n_data = sum(problem.n_data for problem in problems)
    given = resolve_penalties(options.penalty, n_components, n_data, n_bands)
    width = _for_each(options.width, n_components, "width")
    if np.asarray(options.width, object).ndim == 0:
        width[is_background] = np.nan
    if options.cost == "flat":
        bands = with_flat_prior(bands, problems, width)
    objective, changes = _constrain(bands, options, constraints or Constraints())
    search = RunningSearch(problems, bands, objective, changes, is_background, Meter(progress))
    rule = FalseAlarmRule(given, options.false_alarm)
    search.objective = objective._replace(penalty=rule.penalties(search))

    # Ctrl-C is caught inside the crew, so that the threads see it before it waits for them.
    with Crew(options.n_jobs, search.meter.pulse) as search.crew, search.interruption:
        if progress is not None:
            search.meter.report(0.0, search.cost())
        if options.method == "greedy" and objective.free.any():
            search_greedily(search, options.memory)
        elif objective.free.any():
            reprice = rule.reprice if np.isnan(given).any() else None
            search_jointly(search, options.effort, reprice)
    if search.interruption:
        log.warning("The search was interrupted: these are the best bins so far.")
    # It may be the callback that stopped the search, and it would raise again.
    with Crew(options.n_jobs, None if search.interruption else search.meter.pulse) as search.crew:
        return _result(search)


def _for_each(values: object, n_components: int, name: str) -> np.ndarray:
    """An option as a number for each component; None becomes NaN."""
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (n_components,)):
        raise ValueError(f"{array.size} values of {name} were given for {n_components} components")
    return np.full(n_components, array)


def _constrain(
    bands: Bands, options: SearchOptions, constraints: Constraints
) -> tuple[Objective, np.ndarray]:
    """The objective, still without penalties, and first change points that keep to it."""
    seen, starts, fixed = bands.seen, constraints.starts, constraints.fixed
    n_exposures, n = seen.shape
    if starts is not None and np.ndim(starts) == 2 and np.shape(starts)[0] < n_exposures:
        starts = np.pad(np.asarray(starts), [(0, n_exposures - np.shape(starts)[0]), (0, 0)])
    given, changes = (
        np.zeros_like(seen)
        if marks is None
        else TimeBins(np.asarray(marks)).aligned(seen, name).changes
        for name, marks in (("starts", starts), ("forced", constraints.forced))
    )
    fixed = np.zeros(n, bool) if fixed is None else np.asarray(fixed, dtype=bool)
    if fixed.shape != (n,):
        raise ValueError(f"fixed has shape {fixed.shape}, not one flag for each of {n}")
    lengths = np.ceil(_for_each(options.min_length, n, "min_length")).astype(np.int64)
    free = bands.can_change & ~changes & ~fixed
    objective = Objective(options.cost == "flat", np.zeros(n), free, bands.rank, lengths)
    changes |= given & (fixed | (lengths == 1))
    for p, j in np.argwhere(given & ~changes):
        changes[p, j] = has_room(objective, changes, p, j)
    return objective, changes


def _result(search: RunningSearch) -> Segmentation:
    objective, starts = search.objective, search.changes.copy()
    starts[0] = True
    solutions = search.crew.map(partial(solve, starts=starts), search.problems)
    chi2 = sum(solution.chi2 for solution in solutions)
    if objective.log_det:
        cost = search.cost()
    else:
        n_bins = starts.sum(axis=0) * (objective.rank[-1] > 0)
        cost = chi2 + float(objective.penalty @ n_bins)
    return Segmentation(starts, cost, chi2, objective.penalty, bool(search.interruption), solutions)
