"""The bins that a search starts from or must keep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u

from ..data.bin_rules import bin_starts, regular_intervals
from ..data.observation import Observation
from ..data.times import MJDREF

__all__ = ["Plan"]


@dataclass(eq=False)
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
    """

    observation: Observation
    starts: np.ndarray
    fixed: np.ndarray
    forced: np.ndarray
    barred: np.ndarray
    outside: np.ndarray

    @classmethod
    def blank(cls, observation: Observation, n_components: int) -> Plan:
        """Search every component, starting from one bin."""
        starts, forced, barred, outside = np.zeros((4, len(observation), n_components), bool)
        starts[0] = True
        return cls(observation, starts, np.zeros(n_components, bool), forced, barred, outside)

    def options(self) -> dict[str, Any]:
        """The plan as options of the search."""
        return {"starts": self.starts, "fixed": self.fixed, "forced": self.forced}

    def follow(self, j: int, rule: Any) -> None:
        """Give a component the bins of a word, a duration or intervals (n, 2) in IJD."""
        if isinstance(rule, u.Quantity):
            self.keep(j, regular_intervals(rule, self.observation)[:, 0])
        elif isinstance(rule, np.ndarray):
            # The source shines between the intervals too, so each such stretch needs a flux.
            edges = np.sort(rule.ravel())
            self.keep(j, edges)
            self.outside[:, j] = np.searchsorted(edges, self.observation.ijd, "right") % 2 == 0
            if self.outside[:, j].all():
                first, last = self.observation.ijd[[0, -1]] + MJDREF
                raise ValueError(
                    "binning: no exposure has its middle in the intervals; the data span "
                    f"MJD {first:.2f}-{last:.2f}"
                )
        elif rule != "search":
            self.starts[1:, j] = rule == "exposure"
            self.fixed[j] = True

    def keep(self, j: int, times: np.ndarray) -> None:
        """Fix a component's change points at these times (IJD)."""
        self.begin(j, times)
        self.fixed[j] = True

    def begin(self, j: int, times: np.ndarray) -> None:
        """Start a component's search from change points at these times (IJD)."""
        self.starts[:, j] = bin_starts(times, self.observation.ijd)

    def force(self, j: int, times: np.ndarray) -> None:
        """Add change points at these times (IJD), which no search may remove."""
        self.forced[:, j] |= bin_starts(np.sort(times), self.observation.ijd)
        self.starts[:, j] |= self.forced[:, j]
