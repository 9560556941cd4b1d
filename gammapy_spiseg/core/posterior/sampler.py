"""Sampling the posterior of all light curves: the entry point, and the chains' schedule."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..._cores import run_in_threads, run_in_turns
from ..._interrupts import check_thread
from ..linear.design import Design, Matrix
from ..linear.problem import Problem, component_flags
from ..linear.solver import solve
from ..options import Constraints, PosteriorOptions, SearchOptions
from ..search.segmentation import find_bins
from ..time_bins import TimeBins
from .chain import Chain
from .hints import NO_HINTS, Hints
from .summaries import Posterior
from .tracks import BACKGROUND, SOURCE, STEADY, Overlap, Tracks, lay_tracks
from .variability import Tally

__all__ = ["infer", "sample"]

log = logging.getLogger(__name__)

# One chain for each, whatever the number of threads. A chain's first heat divides its log
# likelihood, so that it forgets the steps below about 5 sqrt(heat) sigma, and finds its own.
_FIRST_HEATS = (4.0, 10.0, 25.0, 60.0)
_N_CHAINS = len(_FIRST_HEATS)
# Rounds of two sweeps in each chain, at an effort of one. A kept round gives one draw, and 256 of
# those fix an error to 1 / sqrt(2 x 256) = 4 %.
_WARM_UP, _KEPT = 48, 64
# With fewer entries than this, memory allows a draw after every sweep.
_FEW_ENTRIES = 20_000
# How many times confusion must inflate a mean flux's error before the prior decides half of it.
_INFLATION = 20.0
_BLOCK = 512  # entries whose draws are summarised at once: 1 MB, which stays in the cache


def infer(
    counts: ArrayLike,
    design: Design | Matrix,
    sigma: ArrayLike,
    times: ArrayLike,
    background: Sequence[int] | None = None,
    starts: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    given: ArrayLike | None = None,
    steady: Sequence[int] | None = None,
    effort: float = PosteriorOptions.effort,
    seed: int = PosteriorOptions.seed,
    n_jobs: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Posterior:
    """The posterior of every component's light curve, each with rare jumps and red noise.

    The jumps, and the noises' amplitudes and time scales, are learned from the data and integrated
    over. So the errors hold for bins that were chosen from the same data.

    Parameters
    ----------
    counts, design, sigma, mask
        As in `segment`.
    times : `~numpy.ndarray`
        The exposures' times in days, in order: shape (exposure,).
    background : list of int, optional
        The components that are backgrounds. The main one comes first among the components.
    starts : `~numpy.ndarray`, optional
        Bins that `segment` found: bool, shape (exposure, component). They are no assumption, but
        only the place where the chains start. By default a quick search finds some.
    given : `~numpy.ndarray`, optional
        Bool, shape (exposure, component): where a flux may jump by any amount. Nothing is
        smoothed across these, so the averages over such bins are measurements.
    steady : list of int, optional
        The components that change at their ``given`` jumps alone.
    effort : float, optional
        The length of the chains, from 0.1 up; the time is proportional to it. Default is 1.
    seed : int, optional
        Of the random numbers. Default is 0.
    n_jobs : int, optional
        Threads, of which four can be used; the result does not depend on it. Default is one for
        each core.
    progress : callable, optional
        Called now and then with the fraction done.

    Returns
    -------
    posterior : `Posterior`
    """
    options = PosteriorOptions(effort, seed, n_jobs)
    problem = Problem(counts, design, sigma, mask)
    n = problem.design.shape[2]
    role = np.where(component_flags(background, n, "background"), BACKGROUND, SOURCE)
    role[component_flags(steady, n, "steady")] = STEADY
    first, jumps = (_bins(*item, problem) for item in ((starts, "starts"), (given, "given")))
    times = checked_times(times, len(problem.data))
    if progress is not None:
        progress(0.0)
    first = _quick_search(problem, role, first, jumps, options.n_jobs, progress)
    posterior = sample(problem, times, role, options, starts=first, given=jumps, progress=progress)
    if len(stuck := np.flatnonzero(~posterior.converged)):
        log.warning(
            "The chains disagree on component(s) %s, so their errors are rough; raise `effort`.",
            ", ".join(map(str, stuck)),
        )
    return posterior


def _bins(marks: ArrayLike | None, name: str, problem: Problem) -> TimeBins | None:
    if marks is not None and np.shape(marks) != problem.seen.shape:
        raise ValueError(
            f"{name} has shape {np.shape(marks)}, not (exposure, component) {problem.seen.shape}"
        )
    return None if marks is None else TimeBins(np.asarray(marks))


def checked_times(times: ArrayLike, n_exposures: int) -> np.ndarray:
    """The exposures' times as floats; an error unless they are finite and in order."""
    times = np.asarray(times, dtype=float)
    if times.shape != (n_exposures,):
        raise ValueError(f"times has shape {times.shape}, but there are {n_exposures} exposures")
    if not np.isfinite(times).all():
        raise ValueError(f"times is not finite at exposure {np.isfinite(times).argmin()}")
    if (early := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(
            f"times is not sorted: exposure {early[0] + 1} is earlier than exposure {early[0]}; "
            "put the exposures in time order"
        )
    return times


def sample(
    problem: Problem,
    times: ArrayLike,
    role: np.ndarray,
    options: PosteriorOptions,
    *,
    starts: TimeBins | None = None,
    given: TimeBins | None = None,
    hints: Hints = NO_HINTS,
    weight: np.ndarray | None = None,
    progress: Callable[[float], None] | None = None,
) -> Posterior:
    """`infer` for a checked problem, with a ``role`` for each component: see `Tracks`.

    The chains begin with the steps of a fit on ``starts``, which a search must have found.
    The ``hints`` are the steps that other bands show.
    ``weight``, shape (exposure, component), is what an exposure counts for in averages. It must be
    positive where a component is seen, and is the problem's information by default.
    """
    times, report = checked_times(times, len(problem.data)), progress or (lambda _: None)
    given = TimeBins(np.zeros(problem.seen.shape, bool)) if given is None else given
    tracks, overlap = lay_tracks(problem, times, role, given, hints, partial(report, 0.0))
    steps = _first_steps(problem, tracks, given if starts is None else starts, given)
    seen = np.flatnonzero(tracks.information > 0)

    n_warm = max(round(_WARM_UP * options.effort), 10)
    n_sweeps = 2 * max(round(_KEPT * options.effort), 8)
    n_draws = min(n_sweeps, 2 * _KEPT) // (1 if len(seen) < _FEW_ENTRIES else 2)
    draws = np.empty((_N_CHAINS, n_draws, len(seen)), np.float32)
    centres, tallies = np.empty((_N_CHAINS, len(seen))), [Tally(tracks) for _ in _FIRST_HEATS]

    def rounds(c: int) -> Iterator[None]:
        chain = Chain(problem, tracks, np.random.default_rng([options.seed, c]), steps)
        yield from chain.warm_up(n_warm, _FIRST_HEATS[c])
        # Differences from a flux near the mean keep their precision in 32 bits.
        centres[c], tally = chain.flux[seen], tallies[c]
        for i in range(n_sweeps):
            chain.sweep()
            is_kept = (i + 1) * n_draws >= (tally.n + 1) * n_sweeps
            if is_kept or i % 2:
                chain.draw_levels()
            if is_kept:
                chain.write_flux(seen, centres[c], draws[c, tally.n])
                tally.add(chain.state)
            if i % 2:
                yield

    n_rounds = _N_CHAINS * (n_warm + n_sweeps // 2)
    chains = [rounds(c) for c in range(_N_CHAINS)]
    run_in_turns(chains, options.n_jobs, lambda done: report(done / n_rounds))
    variability = Tally.mean(tallies, times)

    component, unit = tracks.component[seen], tracks.unit[tracks.component[seen]]
    mean, step, codes, ratio = _summarise(centres, draws, options.n_jobs, partial(report, 1.0))
    mean += _pull_of_confused(tracks, overlap, mean, seen)[component]
    disagreement = np.full(len(role), np.nan)
    np.fmax.at(disagreement, component, ratio)
    return Posterior(
        disagreement,
        component,
        tracks.exposure[seen],
        tracks.information[seen] if weight is None else weight[tracks.exposure[seen], component],
        mean * unit,
        step * unit,
        codes,
        tracks.unit,
        overlap.likeness,
        role == SOURCE,
        len(times),
        variability,
    )


def _quick_search(
    problem: Problem,
    role: np.ndarray,
    starts: TimeBins | None,
    given: TimeBins | None,
    n_jobs: int | None,
    progress: Callable[[float], None] | None,
) -> TimeBins:
    """Bins for the chains to begin with, from a search that begins at ``starts``.

    A chain moves one source at a time. From nothing, it can explain a giant flare by spikes of
    18 other sources, and never leave that state; the search weighs all sources together.
    """
    jumps = np.zeros(problem.seen.shape, bool) if given is None else given.starts
    found = None if starts is None else starts.starts & ~jumps
    search = find_bins(
        [problem],
        SearchOptions(penalty="bic", effort=0, n_jobs=n_jobs),
        Constraints(found, role == STEADY, jumps & (role != SOURCE)),
        background=np.flatnonzero(role == BACKGROUND).tolist(),
        progress=None if progress is None else lambda *_: progress(0.0),
    )
    if search.interrupted:
        raise KeyboardInterrupt
    return TimeBins(search.starts)


def _first_steps(problem: Problem, tracks: Tracks, starts: TimeBins, given: TimeBins) -> np.ndarray:
    """Each entry's change of flux, in the tracks' units, in a fit on ``starts``."""
    fit = solve(problem, starts.starts | (given.starts & (tracks.role != SOURCE)))
    flux = np.append(np.where(fit.determined, fit.flux, 0.0), 0.0)
    levels = flux[fit.index[tracks.exposure, tracks.component]]
    return np.diff(levels, prepend=0.0) / tracks.unit[tracks.component]


def _summarise(
    centres: np.ndarray, draws: np.ndarray, n_jobs: int | None, pulse: Callable[[], None]
) -> tuple[np.ndarray, ...]:
    """Each entry's mean, the draws about it as a step times integers, and Gelman & Rubin's R."""
    n_chains, n_draws, n = draws.shape
    (mean, step, ratio), codes = np.empty((3, n)), np.empty(draws.shape, np.int16)

    def summarise(firsts: range) -> None:
        for first in firsts:
            check_thread()
            part = slice(first, first + _BLOCK)
            values = draws[..., part] + centres[:, None, part]
            own = values.mean(axis=1)
            mean[part] = own.mean(axis=0)
            ratio[part] = np.sqrt(1 + own.var(axis=0) / draws[..., part].var(axis=1).mean(axis=0))
            values -= mean[part]
            widest = np.maximum(values.max(axis=(0, 1)), -values.min(axis=(0, 1)))
            step[part] = widest / np.iinfo(np.int16).max
            values /= step[part]
            codes[..., part] = np.rint(values, out=values)

    firsts = range(0, n, _BLOCK)
    shares = [partial(summarise, firsts[c::n_chains]) for c in range(n_chains)]
    run_in_threads(shares, n_jobs, pulse)
    return mean, step, codes.reshape(n_chains * n_draws, n), ratio


def _pull_of_confused(
    tracks: Tracks, overlap: Overlap, mean: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """A constant to add to each curve, which evens out the fluxes that the data cannot share out.

    With a flat prior, two faint sources in one place come out as +300 and -300 mCrab, +- 200. This
    is the shift that a wide Gaussian prior on each source's mean would bring. Its width is at least
    the flux that the source would get if it took its look-alikes' too, and grows fast with the
    flux's own significance. The errors are left as the flat prior has them.
    """
    n, weight = len(tracks.unit), tracks.information[seen]
    total = np.bincount(tracks.component[seen], weight, n)
    used = np.flatnonzero(total > 0)
    flux = np.bincount(tracks.component[seen], weight * mean, n)[used] / total[used]
    # In units of each error alone, the normal matrix has ones on its diagonal.
    alone = total[used] ** -0.5
    gram = overlap.gram[np.ix_(used, used)] * np.outer(alone, alone) + 1e-10 * np.eye(len(used))
    flux /= alone
    square = flux**2 / np.diag(np.linalg.inv(gram))
    is_source = tracks.role[used] == SOURCE
    with_others = overlap.likeness[np.ix_(used, used)] @ (flux * is_source)
    variance = _INFLATION**2 + with_others**2 + (flux * square / (square + 9)) ** 2
    has_one_bin = np.bincount(tracks.component, tracks.given, n)[used] == 1
    stiffness = (is_source & has_one_bin) / variance
    shift = np.zeros(n)
    shift[used] = -alone * np.linalg.solve(gram + np.diag(stiffness), stiffness * flux)
    return shift
