"""The joint search: all components' bins at once, on the exact cost.

Bins are first admitted at a high penalty, with the background nearly free, so that the largest
changes are explained by the right source before smaller ones are looked for. Fitting the
sources at the final penalty straight away ends in a good fit with wrong fluxes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..linear.exposure_fluxes import held_gains
from .guesses.ghosts import guess_flares
from .guesses.judging import try_guesses
from .guesses.long_edits import guess_long_edits
from .revisits import Revisit, run_revisits
from .running_search import RunningSearch
from .window.trials import Trials
from .window_passes import run_pass

__all__ = ["search_jointly"]

# These are choices between time and cost; `benchmarks/search.py --choices` measures others.

# While the penalty is raised, the background pays this share of its own.
_FREE_BACKGROUND = 0.1
# The stages of the raised penalty, as its multiples. One is used if the strongest step is worth
# four times as much. A penalty below the least price is raised by multiples of that instead.
# Wider gaps between the low stages leave more steps with the wrong source.
_FACTORS = (1024, 64, 16, 4, 2)
_LEAST_PRICE = 8.0
# Exposures in a window. Narrow ones try more for the time, and wide ones mend longer bins; the
# passes take them in turn. Those that only descend, with no trials, have their own.
_WIDTHS, _DESCENT_WIDTH = (64, 48, 80, 56), 64
# Taken in turn too. These shapes are choices, which that script does not vary.
_REVISITS = (Revisit(90, 40, 32), Revisit(60, 48, 32), Revisit(200, 40, 32))
# At effort 1: the passes beyond the two of effort 0, the rebuilds for each change point, and the
# other candidates that a window's rebuilds choose among.
_EXTRA_PASSES, _TRIALS, _N_LISTED = 4, 8.0, 400
# A pass's time goes as the sum over exposures of the components in view, squared. Fields with a
# smaller sum than this get more of all three, up to this factor.
_USUAL_WORK, _MOST_EXTRA = 9e6, 2.0


def search_jointly(
    search: RunningSearch, effort: float, reprice: Callable[[RunningSearch], None] | None = None
) -> None:
    """Lower the cost of ``search.changes``. ``reprice`` may set new penalties along the way."""
    rng, revisit_rng = np.random.default_rng(0), np.random.default_rng(1)
    work = np.sum(np.diff(search.bands.pointer) ** 2)
    more = float(np.clip(np.sqrt(_USUAL_WORK / work), 1.0, _MOST_EXTRA))
    n_passes = 2 + round(_EXTRA_PASSES * more * np.sqrt(effort))
    n_listed = _N_LISTED * more * max(effort, 1) ** 0.25
    trials = Trials(_TRIALS * more * np.sqrt(effort), round(n_listed))
    # The passes that each stage precedes.
    stages = {
        "reprice": {0, 1, n_passes // 4, n_passes // 2},  # often while the bins still change much
        "guesses": {1, *range(1, n_passes - 1, 4)},  # with passes left to tidy up after them
        "revisits": set(range(2, n_passes)),  # the dearest, and so not at effort 0
    }
    given, many_fields = search.changes, True
    _admit_gradually(search, rng, share=2 / (2 + n_passes))
    # Before the penalties are set again: they then favour whichever source holds a flare.
    try_guesses(search, [guess_flares], trials)
    for i in range(n_passes):
        if i in stages["reprice"] and reprice is not None:
            reprice(search)
        if i in stages["guesses"]:
            try_guesses(search, [guess_long_edits, guess_flares], trials)
        done = (3 + i) / (2 + n_passes)
        if i in stages["revisits"] and many_fields:
            search.meter.goal = (search.meter.goal + done) / 2
            shape = _REVISITS[(i - 2) % len(_REVISITS)]
            many_fields = run_revisits(search, shape, trials, revisit_rng)
        search.meter.goal = done
        cost = run_pass(search, _WIDTHS[i % len(_WIDTHS)], trials, rng)
        search.meter.report(done, cost)
    if given.any() and search.cost(given) < search.cost():
        search.changes = given
        run_pass(search, _DESCENT_WIDTH, Trials(), rng)


def _admit_gradually(search: RunningSearch, rng: np.random.Generator, share: float) -> None:
    """Descend at falling penalties, which makes up ``share`` of the progress."""
    objective = search.objective
    price = np.maximum(objective.penalty, _LEAST_PRICE)
    gains = search.crew.map(lambda band: held_gains(search.fit(band)), range(len(search.problems)))
    top = np.max(sum(gains) * objective.free / price)
    factors = [factor for factor in _FACTORS if 4 * factor < top]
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
            search.meter.goal = share * (i + 1) / (len(factors) + 1)
            cost = run_pass(search, _DESCENT_WIDTH, Trials(), rng)
            n_bins = search.changes.sum(axis=0) + (objective.rank[-1] > 0)
            cost += n_bins @ (objective.penalty - penalty)
            search.meter.report(search.meter.goal, cost)
    finally:
        search.objective = objective
