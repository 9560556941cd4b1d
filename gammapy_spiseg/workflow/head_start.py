"""Work for a second core, which would be idle while Gammapy is imported or the search is compiled.

On the first run, a second process compiles the later stages. Numba compiles one function at a time
in a process, and the two share their work through its cache. On later runs, a thread traces the
built-in response. Nothing depends on either: what they have not done in time is done when needed.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

import numpy as np

from .._cores import usable_cores
from .._garbage import without_collection

__all__ = ["compile_later_stages", "head_start"]


def head_start(n_jobs: int | None, traced: bool) -> AbstractContextManager[None]:
    """Keep a second core at work, if there is one; ``traced`` for the built-in response."""
    if min(n_jobs or 2, usable_cores()) == 1:
        return nullcontext()
    return _compiling() if _is_first_run() else _tracing() if traced else nullcontext()


@contextmanager
def _compiling() -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable or "", "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(helper.wait)
            stack.callback(helper.kill)
        yield


@contextmanager
def _tracing() -> Iterator[None]:
    from ..instrument.traced import TracedResponse

    steps, done = TracedResponse().trace_ahead(), threading.Event()
    # The first step loads the compiled code, and so imports: two threads must not do that at once.
    next(steps)
    with ThreadPoolExecutor(1, "spiseg") as pool:
        pool.submit(any, (done.is_set() for _ in steps))
        try:
            yield
        finally:
            done.set()


def _is_first_run() -> bool:
    from ..core.linear.bands import advance
    from ..core.posterior.moves.levels import draw_levels

    return all(getattr(function, "is_unsaved", False) for function in (advance, draw_levels))


def compile_later_stages() -> None:
    """Call their compiled functions on toy data of the real types, as a run will need them."""
    from ..core.counts.error_draws import draw_scores
    from ..core.linear.exposure_fluxes import flux_series
    from ..core.linear.factor import gram_row, step_products
    from ..core.linear.problem import Problem
    from ..core.linear.solver import solve
    from ..core.posterior.chain import Chain
    from ..core.posterior.tracks import BACKGROUND, SOURCE, lay_tracks
    from ..core.posterior.variability import Tally
    from ..core.search.partition import partition_chi2
    from ..core.time_bins import TimeBins
    from ..core.transients.scan import compile_scan

    n, rng = 12, np.random.default_rng(0)
    design = rng.random((n, 5, 2))
    problem = Problem(design.sum(axis=2), design, np.ones((n, 5)))
    none = np.zeros((n, 2), bool)
    solution = solve(problem, none)
    partition_chi2(np.ones(n), np.ones(n), 1.0, 1)

    times, role = np.arange(n, dtype=float), np.array([SOURCE, BACKGROUND])
    tracks, _ = lay_tracks(problem, times, role, TimeBins(none))
    chain = Chain(problem, tracks, rng, np.zeros(len(tracks.exposure)))
    for _ in chain.warm_up(10, 2.0):
        pass
    Tally(tracks).add(chain.state)
    chain.write_flux(np.arange(n), times, np.empty(n, np.float32))
    # Not the windows: the main process has just compiled most of them for its search.
    flux_series([solution], role == BACKGROUND)
    response = solution.covariance_times(solution.variance)
    draw_scores(solution, design)
    step_products(problem.arrays, gram_row(problem.arrays, 0, 0, n), solution.index, response, 0, n)
    compile_scan()


if __name__ == "__main__":
    with without_collection():
        compile_later_stages()
