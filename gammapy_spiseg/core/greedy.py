"""The greedy search of Bouchet et al. (2013), sections 5.2-5.5.

Exposures are taken in one at a time. After each, every component is offered a new last change
point, behind which it gets back the bins that it had when that exposure was reached. The best
offer of all is taken, until none lowers the cost. The limited-memory form offers only recent
positions.

An offer toggles a few steps of one component, so its exact cost follows from a small block of
the swept normal matrix (see `Table`). That takes the place of the paper's Woodbury updates.
"""

from __future__ import annotations

import numpy as np

from .kernels import compiled
from .local import TOLERANCE
from .objective import Objective, advance, open_fronts, total_cost
from .state import Search

__all__ = ["search_greedily"]


def search_greedily(search: Search, memory: int | None) -> None:
    raise NotImplementedError
