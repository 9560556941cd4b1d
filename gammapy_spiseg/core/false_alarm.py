"""Penalties that hold each source's false change points to a chosen probability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .penalties import false_alarm_penalty
from .state import Search

__all__ = ["FalseAlarmRule"]


@dataclass(frozen=True)
class FalseAlarmRule:
    given: np.ndarray
    probability: float

    def first_penalties(self, search: Search) -> np.ndarray:
        n_bands = len(search.problems)
        penalty = false_alarm_penalty(search.objective.rank[-1], self.probability, n_bands)
        penalty[search.background] = 4.0 + n_bands
        return np.where(np.isnan(self.given), penalty, self.given)

    def reprice(self, search: Search) -> None:
        pass
