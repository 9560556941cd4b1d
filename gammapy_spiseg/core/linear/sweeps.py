"""The fronts at many moments, from one sweep over the data that threads share."""

from __future__ import annotations

import threading
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .bands import Bands, Fronts, advance, open_fronts

__all__ = ["Sweep"]


class Sweep:
    """The forward or the backward fronts at some ``edges``, which begin and end with the data.

    The first thread to ask for one sweeps up to it, so none waits for fronts that it does not need.
    ``check`` is called before each stretch, and may raise to stop the sweep.
    """

    def __init__(
        self,
        bands: Bands,
        changes: np.ndarray,
        edges: np.ndarray,
        forward: bool,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._bands, self._changes, self._forward, self._check = bands, changes, forward, check
        order = edges.tolist()[:: 1 if forward else -1]
        self._fronts = {order[0]: open_fronts(bands, forward)}
        self._left, self._lock = list(pairwise(order))[::-1], threading.Lock()

    def at(self, edge: int) -> Fronts:
        """The fronts at one of the edges."""
        while edge not in self._fronts:
            with self._lock:
                if edge not in self._fronts:
                    self._advance()
        return self._fronts[edge]

    def _advance(self) -> None:
        self._check()
        start, end = self._left[-1]
        lo, hi = sorted((start, end))
        fronts = self._fronts[start]
        self._fronts[end] = advance(self._bands, self._changes, fronts, lo, hi, self._forward)
        self._left.pop()
