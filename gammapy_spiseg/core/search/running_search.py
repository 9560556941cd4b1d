"""What a running search holds: its bins so far, its threads, and the way to stop it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import call

import numpy as np

from ..._cores import Crew
from ..._interrupts import Interruption
from ..linear.bands import Bands, Fronts, advance, join_fronts, open_fronts
from ..linear.problem import Problem
from ..linear.solver import BlockSolution
from ..linear.sweeps import Sweep
from ..linear.windows.window import Room, Window
from .meter import Meter
from .objective import Objective
from .window.trials import Trials, search_window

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
    crew: Crew = field(default_factory=partial(Crew, 1))
    interruption: Interruption = field(default_factory=Interruption)
    room: Room = field(default_factory=Room)

    def fit(self, band: int) -> BlockSolution:
        """One band's fit of the present change points, to guide the search."""
        blocks, best = self.bands.blocks.of_band(band), self.bands.best[band]
        return BlockSolution(self.problems[band], self.changes, blocks, best)

    def sweep(self, edges: np.ndarray, forward: bool) -> Sweep:
        """The fronts of the present change points at these ``edges``."""
        return Sweep(self.bands, self.changes, edges, forward, self.interruption.check)

    def improve(self, window: Window, changes: np.ndarray, trials: Trials, seed: int) -> np.ndarray:
        """`search_window`, which ends early on Ctrl-C."""
        self.interruption.check()
        stop = np.frombuffer(self.interruption.flag, bool)
        return search_window(self.objective, window, changes, *trials, seed, stop)

    def prior_price(self, length: int) -> np.ndarray:
        """What the flat prior charges each component for a bin of so many of its best exposures."""
        bands = self.bands
        return self.objective.log_det * np.log1p(length * bands.best / bands.link).sum(axis=0)

    def cost_between(self, before: Fronts, after: Fronts) -> float:
        """The cost of a whole segmentation, from its two fronts at any one moment."""
        chi2, log_det = join_fronts(self.bands.link, before, after)
        price = float(self.objective.penalty @ (before.n_bins + after.n_bins))
        return chi2 + price + self.objective.log_det * log_det

    def cost(self, changes: np.ndarray | None = None) -> float:
        """The objective's value for ``changes``, by default the present ones."""
        return self.costs([self.changes if changes is None else changes])[0]

    def costs(self, options: Sequence[np.ndarray]) -> list[float]:
        """The `cost` of each set of change points, by two sweeps that meet in the middle."""
        bands, n_exposures = self.bands, len(self.changes)
        middle = int(np.searchsorted(bands.pointer, bands.pointer[-1] // 2))
        halves = [
            partial(advance, bands, changes, open_fronts(bands, forward), lo, hi, forward)
            for changes in options
            for lo, hi, forward in ((0, middle, True), (middle, n_exposures, False))
        ]
        fronts = self.crew.map(call, halves)
        return list(map(self.cost_between, fronts[::2], fronts[1::2]))
