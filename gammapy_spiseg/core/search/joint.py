"""The joint search: all components' bins at once, on the exact cost.

Bins are first admitted at a high penalty, with the background nearly free, so that the largest
changes are explained by the right source before smaller ones are looked for. Fitting the
sources at the final penalty straight away ends in a good fit with wrong fluxes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..linear.edits import step_statistics
from .long_edits import try_distant_edits
from .revisits import Revisit, run_revisits
from .running_search import Search
from .window_passes import Pass, run_pass

__all__ = ["search_jointly"]

_FREE_BACKGROUND = 0.1  # of its penalty
_LEAST_PRICE = 8.0  # stands in for a smaller penalty while that is raised
_FIRST_PASS = Pass(width=64, trials=0.0, heat=0.0)
# Narrow windows try more for the time; wide ones mend longer bins.
_WIDTHS = (40, 64, 32, 48, 80, 40, 56, 40)
# Exposures, components, and candidates of each: the samples that a revisit takes.
_REVISITS = ((90, 40, 32), (60, 48, 32), (200, 40, 32))
_TRIALS = 14.0
_HEAT = 3.0


def search_jointly(
    search: Search, effort: float, reprice: Callable[[Search], None] | None = None
) -> None:
    """Lower the cost of ``search.changes``. ``reprice`` may set new penalties along the way."""
    rng, revisit_rng = np.random.default_rng(0), np.random.default_rng(1)
    trials = _TRIALS * np.sqrt(effort)
    n_passes = 2 + round(6 * np.sqrt(effort))
    given, many_fields = search.changes, True
    _admit_gradually(search, rng, share=2 / (2 + n_passes))
    for i in range(n_passes):
        if reprice is not None and i in (0, 1, 2, n_passes // 2):
            reprice(search)
        if i in (1, n_passes - 2):
            try_distant_edits(search)
        if i >= 2 and many_fields:
            shape = _REVISITS[(i - 2) % len(_REVISITS)]
            many_fields = run_revisits(search, Revisit(*shape, trials, _HEAT), revisit_rng)
        settings = Pass(_WIDTHS[i % len(_WIDTHS)], trials, _HEAT)
        search.report((3 + i) / (2 + n_passes), run_pass(search, settings, rng))
    if given.any() and search.cost(given) < search.cost():
        search.changes = given
        run_pass(search, _FIRST_PASS, rng)


def _admit_gradually(search: Search, rng: np.random.Generator, share: float) -> None:
    objective = search.objective
    price = np.maximum(objective.penalty, _LEAST_PRICE)
    score, norm = step_statistics(search)
    top = np.max(np.sum(score**2 / norm, axis=0) * objective.free / price)
    factors = [factor for factor in (4096, 256, 64, 16, 4, 2) if 4 * factor < top]
    # Earlier bins stay until the penalty is back at its own value.
    free = objective.free & ~search.changes
    try:
        for i, factor in enumerate([*factors, 1] if factors else []):
            penalty = np.where(
                search.background,
                _FREE_BACKGROUND * price,
                objective.penalty + (factor - 1) * price,
            )
            search.objective = objective._replace(penalty=penalty, free=free)
            cost = run_pass(search, _FIRST_PASS, rng)
            n_bins = search.changes.sum(axis=0) + (objective.rank[-1] > 0)
            cost += n_bins @ (objective.penalty - penalty)
            search.report(share * (i + 1) / (len(factors) + 1), cost)
    finally:
        search.objective = objective
