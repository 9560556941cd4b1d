"""An edit that has yet to be costed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

__all__ = ["Guess"]


class Guess(NamedTuple):
    """Change points to add or remove, and the exposures to search anew once that is done."""

    exposures: np.ndarray  # (toggle,)
    components: np.ndarray  # (toggle,)
    window: range = range(0)
