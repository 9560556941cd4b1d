"""What bands that share their bins tell each other about the sources' steps.

A weak band alone would take a flare for noise and smooth it away, with a small error, though the
other bands prove it. So wherever they show a step, this band's level gets *leeway*: a variance that
it gains there without an event. Its mean is zero, so no band's flux is copied into another.

The search can give a step to the wrong one of two look-alikes, and all bands' fits then agree. So
such sources trade their leeway freely, and each band's own counts say whose the step is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..linear.edits import SingleEdits
from ..linear.solver import Solution
from ..time_bins import places

__all__ = ["NO_HINTS", "Hints", "exchange_hints"]

# The prior odds that a source steps at a given exposure, 1 to 400. Were every found step taken as
# sure, those that a band's own noise made would come back.
_LOG_ODDS = -6.0


class Hints(NamedTuple):
    """The steps that other bands show: each has shape (step,)."""

    exposure: np.ndarray
    component: np.ndarray
    leeway: np.ndarray  # in flux squared

    def by_entry(self, component: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The `leeway` of entries that are sorted by component, then by time.

        A step in an exposure that this band lacks goes to its source's next entry.
        """
        span = max(exposure.max(initial=0), self.exposure.max(initial=0)) + 1
        place = np.searchsorted(component * span + exposure, self.component * span + self.exposure)
        kept = np.append(component, -1)[place] == self.component
        return np.bincount(place[kept], self.leeway[kept], len(exposure))


NO_HINTS = Hints(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def exchange_hints(solutions: Sequence[Solution]) -> list[Hints]:
    """For each band's fit on the shared bins, the `Hints` from all the others.

    A band's own counts are left out of its hints, or it would count them twice.
    """
    if (n_others := len(solutions) - 1) == 0:
        return [NO_HINTS]
    edits = SingleEdits.of(solutions)
    exposure, component = places(edits.changes)
    # At a change point, the score is the step's size and the norm minus its variance: (band, step).
    size, variance = edits.score[:, exposure, component], abs(edits.norm[:, exposure, component])
    chi2 = size**2 / variance
    excess = np.maximum(chi2.sum(axis=0) - chi2 - n_others, 0.0)
    # The leeway's rms, in the step's own errors, is the excess in sigmas of chi2. So a sure step is
    # as good as free, and the spectrum of a flare is not shrunk.
    leeway = expit(_LOG_ODDS + excess / 2) * (1 + excess**2 / (2 * n_others)) * variance
    return [Hints(exposure, component, own) for own in leeway]
