"""Finding every component's time bins from the data: the core's entry point."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._cores import usable_cores
from ..linear.problem import Problem, align_starts
from ..linear.solver import Solution, solve
from .false_alarm import FalseAlarmRule
from .greedy import search_greedily
from .joint import search_jointly
from .objective import Objective, build_objective, has_room
from .penalties import Penalty, check_probability, resolve_penalties
from .running_search import Search

__all__ = ["Segmentation", "find_bins", "segment"]

log = logging.getLogger(__name__)

METHODS = ("joint", "greedy")
COSTS = ("chi2", "flat")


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
    counts: Any,
    design: Any,
    sigma: Any,
    method: str = "joint",
    cost: str = "chi2",
    penalty: Penalty = None,
    background: Sequence[int] | None = None,
    *,
    mask: Any = None,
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
        The flat prior's width. By default, the flux that would give all the counts of the
        component's best exposure.
    memory : int or None
        How many exposures the greedy search looks back, at the least; None for its full form.
        Default is 30.
    n_jobs : int
        Threads; the result does not depend on it. Default is one for each core.
    progress : callable
        Called now and then with the fraction done and the cost so far.

    Returns
    -------
    result : `Segmentation`
        After Ctrl-C, the best bins so far, with ``interrupted`` set.
    """
    problem = Problem(counts, design, sigma, mask)
    return find_bins([problem], method, cost, penalty, background=background, **options)


def find_bins(
    problems: Sequence[Problem],
    method: str = "joint",
    cost: str = "chi2",
    penalty: Penalty = None,
    *,
    background: Sequence[int] | None = None,
    false_alarm: float = 0.01,
    effort: float = 1.0,
    min_length: Any = 1,
    starts: Any = None,
    fixed: Any = None,
    forced: Any = None,
    width: Any = None,
    memory: int | None = 30,
    n_jobs: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Segmentation:
    """`segment` for bands that share their bins: one search on the summed cost."""
    _check_options(method, cost, effort, memory, n_jobs)
    check_probability(false_alarm)
    if len({problem.design.shape for problem in problems}) != 1:
        raise ValueError("bands that share bins need the same exposures, detectors and components")
    n_components = problems[0].design.shape[2]
    n_data = sum(problem.n_data for problem in problems)
    given = resolve_penalties(penalty, n_components, n_data, len(problems))
    if width is not None:
        width = _positive(width, n_components, "width")
    objective, changes = _constrain(
        build_objective(problems, cost, width), starts, fixed, forced, min_length
    )
    search = Search(problems, objective, changes, _flags(background, n_components))
    rule = FalseAlarmRule(given, false_alarm)
    search.objective = objective._replace(penalty=rule.first_penalties(search))
    search.progress = progress

    with _running(search, n_jobs):
        if method == "greedy" and objective.free.any():
            search_greedily(search, memory)
        elif objective.free.any():
            search_jointly(search, effort, rule.reprice if np.isnan(given).any() else None)
    return _result(search)


def _check_options(
    method: str, cost: str, effort: float, memory: int | None, n_jobs: int | None
) -> None:
    for name, value, known in (("method", method, METHODS), ("cost", cost, COSTS)):
        if value not in known:
            raise ValueError(f"unknown {name} {value!r}: choose {' or '.join(known)}")
    if isinstance(effort, str) or not 0 <= effort < np.inf:
        raise ValueError(f"effort must be a number from 0 up, not {effort!r}")
    for name, number in (("memory", memory), ("n_jobs", n_jobs)):
        if number is not None and not (number >= 1 and float(number).is_integer()):
            raise ValueError(f"{name} must be a whole number from 1 up, or None, not {number}")


def _positive(values: Any, n_components: int, name: str) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    if values.shape not in ((), (n_components,)):
        raise ValueError(f"{values.size} values of {name} were given for {n_components} components")
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"{name} must be finite and positive, but is {values}")
    return np.broadcast_to(values, n_components)


def _flags(indices: Sequence[int] | None, n_components: int) -> np.ndarray:
    flags = np.zeros(n_components, dtype=bool)
    for index in np.atleast_1d([] if indices is None else indices):
        if not isinstance(index, np.integer) or not -n_components <= index < n_components:
            raise ValueError(f"background lists {index}, not one of {n_components} components")
        flags[index] = True
    return flags


def _constrain(
    objective: Objective, starts: Any, fixed: Any, forced: Any, min_length: Any
) -> tuple[Objective, np.ndarray]:
    """The objective with the user's constraints, and first change points that keep to them."""
    seen = np.diff(objective.rank, axis=0) > 0
    n_exposures, n_components = seen.shape
    if starts is not None and np.ndim(starts) == 2 and len(starts) < n_exposures:
        starts = np.pad(starts, [(0, n_exposures - len(starts)), (0, 0)])
    given, changes = (
        np.zeros_like(seen) if marks is None else align_starts(marks, seen, name) & objective.free
        for name, marks in (("starts", starts), ("forced", forced))
    )
    fixed = np.zeros(n_components, bool) if fixed is None else np.asarray(fixed, dtype=bool)
    if fixed.shape != (n_components,):
        raise ValueError(f"fixed has shape {fixed.shape}, not one flag for each of {n_components}")
    lengths = np.ceil(_positive(min_length, n_components, "min_length")).astype(np.int64)
    objective = objective._replace(free=objective.free & ~changes & ~fixed, min_length=lengths)
    changes |= given & (fixed | (lengths == 1))
    for p, j in np.argwhere(given & ~changes):
        changes[p, j] = has_room(objective, changes, p, j)
    return objective, changes


@contextmanager
def _running(search: Search, n_jobs: int | None) -> Iterator[None]:
    """Lend the search its threads, and turn Ctrl-C into its ``stop`` flag."""
    with ThreadPoolExecutor(int(n_jobs or usable_cores()), "spiseg") as search.pool:
        try:
            yield
        except KeyboardInterrupt:
            search.stop[0] = True
            log.warning("The search was interrupted: these are the best bins so far.")


def _result(search: Search) -> Segmentation:
    objective, starts = search.objective, search.changes.copy()
    starts[0] = True
    solutions = [solve(problem, starts) for problem in search.problems]
    chi2 = sum(solution.chi2 for solution in solutions)
    if objective.log_det:
        cost = search.cost()
    else:
        n_bins = starts.sum(axis=0) * (objective.rank[-1] > 0)
        cost = chi2 + float(objective.penalty @ n_bins)
    return Segmentation(starts, cost, chi2, objective.penalty, bool(search.stop[0]), solutions)
