"""What a running search holds: its bins so far, its threads, and the way to stop it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._interrupts import Interruption
from ..linear.bands import Bands, Fronts, advance, join_fronts, open_fronts, sweep
from ..linear.problem import Problem
from ..linear.window import Room
from .meter import Meter
from .objective import Objective

__all__ = ["RunningSearch"]


@dataclass
class RunningSearch:
    """The state of a search. ``changes`` is replaced whole, so it is valid at any interruption."""

    problems: Sequence[Problem]
    bands: Bands
    objective: Objective
    changes: np.ndarray  # bool (exposure, component), as in `TimeBins`
    background: np.ndarray  # bool (component,)
    meter: Meter = field(default_factory=Meter)
    map: Callable[..., Iterable[Any]] = map  # or that of a pool of threads
    interruption: Interruption = field(default_factory=Interruption)
    room: Room = field(default_factory=Room)

    def sweep(self, edges: np.ndarray, forward: bool, start: Fronts | None = None) -> list[Fronts]:
        """The forward fronts at each stretch's start, or the backward ones at its end.

        ``start`` are those from which the sweep sets out, if that is not an end of the data.
        """
        start = open_fronts(self.bands, forward) if start is None else start
        return sweep(self.bands, self.changes, start, edges, forward, self.interruption.check)

    def prior_price(self, length: int) -> np.ndarray:
        """What the flat prior charges each component for a bin of so many of its best exposures."""
        bands = self.bands
        return self.objective.log_det * np.log1p(length * bands.best / bands.link).sum(axis=0)

    def cost_between(self, before: Fronts, after: Fronts) -> float:
        """The cost of a whole segmentation, from its two fronts at any one moment."""
        chi2, log_det = join_fronts(self.bands.link, before, after)
        price = float(self.objective.penalty @ (before.n_bins + after.n_bins))
        return chi2 + price + self.objective.log_det * log_det

    def cost_from(self, before: list[Fronts], after: Fronts) -> float:
        """The present cost, from a forward `sweep` and the first stretch's backward fronts."""
        return self.cost_between(before[1], after) if len(before) > 1 else self.cost()

    def cost(self, changes: np.ndarray | None = None) -> float:
        """The objective's value for ``changes``, by default the present ones."""
        bands, changes = self.bands, self.changes if changes is None else changes
        before = advance(bands, changes, open_fronts(bands, True), 0, len(changes), True)
        return self.cost_between(before, open_fronts(bands, False))
