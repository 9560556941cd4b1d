"""Counts per unit flux, stored only for the components that each exposure sees."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._cores import Map, shares
from .._jit.kernels import compiled
from .matrices import Matrix, matrix_entries

__all__ = ["Design", "Matrix", "scale_design", "stack_designs"]

_SHARE = 4096  # entries that are scaled at a time: few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class Design:
    """A block-sparse (exposure, detector, component) array.

    Entry ``i`` holds what one unit of ``component[i]`` gives in each detector during
    ``exposure[i]``. Entries are sorted by exposure, then component, and none is all zero.

    Attributes
    ----------
    exposure, component : `~numpy.ndarray`
        Shape (entry,).
    values : `~numpy.ndarray`
        Shape (entry, detector).
    shape : tuple of int
        Numbers of exposures, detectors and components.
    """

    exposure: np.ndarray
    component: np.ndarray
    values: np.ndarray
    shape: tuple[int, int, int]

    @classmethod
    def from_entries(
        cls,
        exposure: np.ndarray,
        component: np.ndarray,
        values: np.ndarray,
        shape: tuple[int, int, int],
    ) -> Design:
        """Build from entries in any order; those that are all zero are left out."""
        values = np.ascontiguousarray(values, dtype=float)
        return cls(*_in_order(exposure, component, values, _any_in_row(values), shape[2]), shape)

    @classmethod
    def from_columns(
        cls, columns: Sequence[tuple[np.ndarray, np.ndarray]], n_exposures: int, n_detectors: int
    ) -> Design:
        """Build from each component's exposures, shape (n,), and values, shape (n, detector)."""
        return cls.from_entries(
            np.concatenate([np.zeros(0, int), *(rows for rows, _ in columns)]),
            np.repeat(np.arange(len(columns)), [len(rows) for rows, _ in columns]),
            np.concatenate([np.zeros((0, n_detectors)), *(values for _, values in columns)]),
            (n_exposures, n_detectors, len(columns)),
        )

    @classmethod
    def from_matrix(cls, matrix: Matrix, shape: tuple[int, ...]) -> Design:
        """Build from a dense or a scipy sparse matrix, for counts of the given ``shape``.

        A dense one is (exposure, detector, component); a sparse one has a row for each
        exposure and detector, with the detector running fastest.
        """
        return cls.from_entries(*matrix_entries(matrix, shape))

    @classmethod
    def stack(cls, designs: Sequence[Design]) -> Design:
        """Put the components of several designs side by side."""
        return stack_designs(designs)

    @cached_property
    def pointer(self) -> np.ndarray:
        """The entries of exposure ``p`` are ``pointer[p]:pointer[p + 1]``."""
        return np.searchsorted(self.exposure, np.arange(self.shape[0] + 1))

    @cached_property
    def seen(self) -> np.ndarray:
        """Where a component gives any counts: bool, shape (exposure, component)."""
        seen = np.zeros(self.shape[::2], dtype=bool)
        seen[self.exposure, self.component] = True
        return seen

    @cached_property
    def squares(self) -> np.ndarray:
        """Each entry's sum of squares, shape (entry,)."""
        return np.einsum("id,id->i", self.values, self.values)

    def column(self, component: int) -> tuple[np.ndarray, np.ndarray]:
        """One component's exposures, shape (n,), and values, shape (n, detector)."""
        entries = np.flatnonzero(self.component == component)
        return self.exposure[entries], self.values[entries]

    def scaled(self, factor: np.ndarray) -> Design:
        """Multiply every component by ``factor``, shape (exposure, detector)."""
        return scale_design(self, factor)

    def predict(self, flux: np.ndarray) -> np.ndarray:
        """Counts, shape (exposure, detector), for fluxes of shape (exposure, component)."""
        level = np.broadcast_to(flux, self.shape[::2])[self.seen]
        return _predict(self.exposure, self.values, level.astype(float), self.shape[0])

    def correlate(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `predict`: (exposure, detector) to (exposure, component)."""
        result = np.zeros(self.shape[::2])
        weights = np.ascontiguousarray(weights, dtype=float)
        result[self.exposure, self.component] = _correlate(self.exposure, self.values, weights)
        return result

    def to_dense(self) -> np.ndarray:
        """The full array, shape (exposure, detector, component)."""
        dense = np.zeros(self.shape)
        dense[self.exposure, :, self.component] = self.values
        return dense


def scale_design(design: Design, factor: np.ndarray, map: Map = map) -> Design:
    """`Design.scaled`, in one pass over the memory that gives the `Design.squares` too."""
    values, squares = np.empty(design.values.shape), np.empty(len(design.values))

    def scale(part: slice) -> None:
        with np.errstate(invalid="ignore"):  # infinity times zero, which `Problem` refuses
            np.multiply(design.values[part], factor.take(design.exposure[part], 0), values[part])
        np.einsum("id,id->i", values[part], values[part], out=squares[part])

    list(map(scale, shares(len(values), _SHARE)))
    entries = _in_order(design.exposure, design.component, values, squares != 0, design.shape[2])
    scaled = Design(*entries, design.shape)
    if scaled.values is values:
        vars(scaled)["squares"] = squares
    return scaled


def stack_designs(designs: Sequence[Design], write: Callable[..., None] | None = None) -> Design:
    """`Design.stack`, where ``write(out, entries, values, exposure)`` may change them."""
    pointer = np.sum([design.pointer for design in designs], axis=0)
    n_exposures, n_detectors, _ = designs[0].shape
    component, values = np.empty(pointer[-1], np.int64), np.empty((pointer[-1], n_detectors))
    free, shift = pointer[:-1].copy(), 0
    for design in designs:
        lengths = np.diff(design.pointer)
        entries = (free - design.pointer[:-1]).repeat(lengths) + np.arange(len(design.values))
        component[entries] = design.component + shift
        if write is None:
            values[entries] = design.values
        else:
            write(values, entries, design.values, design.exposure)
        free, shift = free + lengths, shift + design.shape[2]
    exposure = np.arange(n_exposures).repeat(np.diff(pointer))
    return Design.from_entries(exposure, component, values, (n_exposures, n_detectors, shift))


def _in_order(
    exposure: np.ndarray, component: np.ndarray, values: np.ndarray, keep: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries to ``keep``, sorted for a design of ``n`` components; no copy if they are so."""
    # Numba would compile every kernel again for another memory layout.
    exposure = np.ascontiguousarray(exposure, dtype=np.int64)
    component = np.ascontiguousarray(component, dtype=np.int64)
    key = exposure * n + component
    if keep.all() and np.all(key[1:] >= key[:-1]):
        return exposure, component, values
    order = np.flatnonzero(keep)[np.argsort(key[keep], kind="stable")]
    return exposure[order], component[order], values.take(order, 0)


@compiled
def _any_in_row(values: np.ndarray) -> np.ndarray:
    """``values.any(axis=1)``, which NumPy takes ten times as long for."""
    found = np.zeros(len(values), np.bool_)
    for i in range(len(values)):
        for d in range(values.shape[1]):
            if values[i, d] != 0:
                found[i] = True
                break
    return found


@compiled
def _predict(
    exposure: np.ndarray, values: np.ndarray, level: np.ndarray, n_exposures: int
) -> np.ndarray:
    counts = np.zeros((n_exposures, values.shape[1]))
    for i in range(len(exposure)):
        p, flux = exposure[i], level[i]
        if flux == 0:  # as for most entries, where a few components' counts are asked for
            continue
        for d in range(values.shape[1]):
            counts[p, d] += values[i, d] * flux
    return counts


@compiled
def _correlate(exposure: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = np.empty(len(exposure))
    for i in range(len(exposure)):
        p, total = exposure[i], 0.0
        for d in range(values.shape[1]):
            total += values[i, d] * weights[p, d]
        result[i] = total
    return result
