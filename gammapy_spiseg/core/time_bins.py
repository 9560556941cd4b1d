"""Time bins: for each component, the runs of exposures that share one flux."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

__all__ = ["TimeBins", "places"]


def places(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.nonzero`` of a matrix, which NumPy takes ten times as long for if few are True."""
    return np.divmod(np.flatnonzero(flags), max(flags.shape[1], 1))


@dataclass(frozen=True, eq=False)
class TimeBins:
    """The time bins of several components. Bins are numbered by component, then by time.

    A component's first bin reaches back to the first exposure, wherever it is marked; one with no
    mark has no bin. NumPy takes a `TimeBins` for its ``starts``.

    Parameters
    ----------
    starts : `~numpy.ndarray`
        Bool, shape (exposure, component): True where a bin begins. Shape (exposure,) is one
        component. It is copied, and the copy is read-only.
    """

    starts: np.ndarray

    def __post_init__(self) -> None:
        starts = np.array(self.starts, dtype=bool, order="C")
        if starts.ndim not in (1, 2):
            raise ValueError(f"starts has shape {starts.shape}, not (exposure, component)")
        starts.flags.writeable = False
        object.__setattr__(self, "starts", starts[:, None] if starts.ndim == 1 else starts)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.starts, dtype=dtype)

    @classmethod
    def from_labels(cls, labels: ArrayLike) -> TimeBins:
        """A new bin wherever a label, of shape (exposure,) or (exposure, component), changes."""
        labels = np.asarray(labels)
        starts = np.ones(labels.shape, bool)
        starts[1:] = labels[1:] != labels[:-1]
        return cls(starts)

    @classmethod
    def from_edges(cls, edges: Sequence[ArrayLike], times: ArrayLike) -> TimeBins:
        """Cut each component at its ``edges``; an exposure goes by its time, shape (exposure,).

        With exposure numbers for ``times``, the edges are the numbers of the change points.
        """
        labels = [np.searchsorted(np.sort(np.ravel(own)), times, side="right") for own in edges]
        return cls.from_labels(np.column_stack(labels))

    def aligned(self, seen: np.ndarray, name: str = "starts") -> TimeBins:
        """These bins, each beginning on an exposure that sees its component.

        ``seen`` is bool, shape (exposure, component). A start elsewhere moves to the next such
        exposure, and the first always begins a bin. Bins that are never seen vanish. ``name`` is
        what an error calls these bins.
        """
        if seen.shape != self.starts.shape:
            raise ValueError(
                f"{name} has shape {self.starts.shape}, not (exposure, component) {seen.shape}"
            )
        starts, stray = self.starts & seen, self.starts & ~seen
        starts[:1], stray[:1] = seen[:1], ~seen[:1]
        for j in np.flatnonzero(stray.any(axis=0)):
            rows = np.flatnonzero(seen[:, j])
            later = np.searchsorted(rows, np.flatnonzero(stray[:, j]))
            starts[rows[later[later < len(rows)]], j] = True
        return TimeBins(starts)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        first, component = places(self.starts)
        order = np.argsort(component, kind="stable")
        return component[order], first[order]

    @property
    def component(self) -> np.ndarray:
        """Each bin's component, shape (bin,)."""
        return self._places[0]

    @property
    def first(self) -> np.ndarray:
        """The exposure on which each bin is marked, shape (bin,)."""
        return self._places[1]

    @property
    def stop(self) -> np.ndarray:
        """One past each bin's last exposure, shape (bin,)."""
        is_last = np.diff(self.component, append=-1) != 0
        return np.where(is_last, len(self.starts), np.roll(self.first, -1))

    @cached_property
    def offsets(self) -> np.ndarray:
        """The bins of component ``j`` are numbered ``offsets[j]:offsets[j + 1]``."""
        return np.searchsorted(self.component, np.arange(self.starts.shape[1] + 1))

    @property
    def n_bins(self) -> np.ndarray:
        """The number of bins of each component, shape (component,)."""
        return np.diff(self.offsets)

    @cached_property
    def index(self) -> np.ndarray:
        """The bin in force, shape (exposure, component); -1 for a component that has none."""
        index = self.changes.astype(np.int32)
        index[:1] = np.where(self.n_bins > 0, self.offsets[:-1], -1)
        return np.cumsum(index, axis=0, dtype=np.int32, out=index)

    @property
    def changes(self) -> np.ndarray:
        """The change points: ``starts`` without each component's first bin."""
        changes, firsts = self.starts.copy(), self.offsets[:-1][self.n_bins > 0]
        changes[self.first[firsts], self.component[firsts]] = False
        return changes
