"""The data of bands that share their bins, in the form that compiled code takes, and their fronts.

A model is each component's first flux plus a step at each of its change points. Every one of
these has a Gaussian prior of inverse variance ``link``. By default the prior is too wide to
matter, and only keeps the arithmetic safe where sources cannot be told apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._cores import Map, shares
from .._jit.kernels import aligned_empty, compiled, compiled_inner, copy_into
from .block_products import BLOCK, BlockProducts, add_block, empty_blocks, fill_blocks
from .front import Arrays, add_exposures, add_to_row, cholesky, empty_front, end_bin, own_products
from .problem import Problem

__all__ = [
    "Bands",
    "Fronts",
    "add_data",
    "advance",
    "join_fronts",
    "open_fronts",
    "stack_bands",
]

# The default link, as a fraction of the information in a component's best exposure. A step of
# n sigma (of that exposure) adds 1e-9 n**2 to chi2, and the pivots keep 7 of their 16 digits.
WEAKEST_LINK = 1e-9
_SHARE = 32  # blocks that a thread fills at a time


class Bands(NamedTuple):
    """The `Problem.arrays` of all bands, and the prior on their steps."""

    pointer: np.ndarray  # (exposure + 1,) into the entries, which the bands share
    component: np.ndarray  # (entry,)
    values: np.ndarray  # (band, entry, detector), over the errors
    data: np.ndarray  # (band, exposure, detector), over the errors
    rank: np.ndarray  # (exposure + 1, component): how many earlier exposures saw the component
    best: np.ndarray  # (band, component): the information in the component's best exposure
    link: np.ndarray  # (band, component)
    step_precision: np.ndarray  # (band, exposure, the last few components): see `added_link`
    blocks: BlockProducts

    @property
    def seen(self) -> np.ndarray:
        """Where any band measures a component: bool, shape (exposure, component)."""
        return self.rank[1:] > self.rank[:-1]

    @property
    def can_change(self) -> np.ndarray:
        """Where a change point can be: on every exposure that sees the component but the first."""
        return self.seen & (self.rank[:-1] > 0)


class Fronts(NamedTuple):
    """The front of each band at one moment, and a tally of the bins that they have passed."""

    matrix: np.ndarray  # (band, size, size)
    n_bins: np.ndarray  # (component,)
    log_det: np.ndarray  # (1,): their sum of ln(pivot / link)


def stack_bands(problems: Sequence[Problem], map: Map = map) -> Bands:
    """Put bands on the same entries, with the default prior."""
    designs = [problem.design for problem in problems]
    if len({design.shape for design in designs}) != 1:
        raise ValueError("bands that share bins need the same exposures, detectors and components")
    seen = np.logical_or.reduce([design.seen for design in designs])
    if len(problems) == 1:
        pointer, component = designs[0].pointer, designs[0].component
        values = designs[0].values[None]
    else:
        pointer = np.concatenate([[0], np.cumsum(seen.sum(axis=1))])
        component = np.ascontiguousarray(np.nonzero(seen)[1])
        values = np.zeros((len(designs), len(component), designs[0].shape[1]))
        for band, design in enumerate(designs):
            values[band, design.seen[seen]] = design.values
    rank = np.zeros((len(seen) + 1, seen.shape[1]), dtype=np.int32)
    np.cumsum(seen, axis=0, out=rank[1:])
    best = np.array([problem.information_by_exposure().max(axis=0) for problem in problems])
    best[best == 0] = 1.0
    data = np.stack([problem.data for problem in problems])
    n_held = max(problem.step_precision.shape[1] for problem in problems)
    held = np.zeros((len(problems), len(seen), n_held))
    for own, problem in zip(held, problems, strict=True):
        own[:, n_held - problem.step_precision.shape[1] :] = problem.step_precision
    blocks = empty_blocks(rank, len(problems))

    def fill(part: slice) -> None:
        for band in range(len(problems)):
            arrays = pointer, component, values[band], data[band]
            fill_blocks(blocks, band, arrays, part.start, part.stop)

    list(map(fill, shares(len(seen) // BLOCK, _SHARE)))
    return Bands(pointer, component, values, data, rank, best, WEAKEST_LINK * best, held, blocks)


@compiled_inner
def added_link(bands: Bands, band: int, p: int, j: int) -> float:
    """What `Problem.step_precision` adds to the link of component ``j`` at exposure ``p``."""
    column = j + bands.step_precision.shape[2] - bands.link.shape[1]
    return bands.step_precision[band, p, column] if column >= 0 else 0.0


@compiled
def band_arrays(bands: Bands, band: int) -> Arrays:
    """One band's data."""
    return bands.pointer, bands.component, bands.values[band], bands.data[band]


@compiled
def add_data(front: np.ndarray, bands: Bands, band: int, lo: int, hi: int) -> None:
    """`add_exposures` for one band, from its blocks where they lie inside ``lo:hi``."""
    arrays, n_components = band_arrays(bands, band), bands.link.shape[1]
    while lo < hi:
        stop = min((lo // BLOCK + 1) * BLOCK, hi)
        if stop - lo == BLOCK:
            add_block(front, bands.blocks, band, lo // BLOCK)
        else:
            add_exposures(front, arrays, n_components, lo, stop)
        lo = stop


def open_fronts(bands: Bands, forward: bool) -> Fronts:
    """The fronts at the start of time, which hold the first fluxes' prior, or at its end."""
    n_bands, n = bands.link.shape
    matrix, diagonal = np.tile(empty_front(n), (n_bands, 1, 1)), np.arange(n)
    matrix[:, diagonal, diagonal] = forward * bands.link
    return Fronts(matrix, np.where(bands.rank[-1] > 0, float(forward), 0.0), np.zeros(1))


@compiled
def advance(
    bands: Bands, changes: np.ndarray, fronts: Fronts, lo: int, hi: int, forward: bool
) -> Fronts:
    """New fronts, moved over exposures ``lo:hi`` and the change points on them.

    Fronts at ``p``, from either side, describe the fluxes in force at exposure ``p - 1``.
    """
    (n_bands, n_components), size = bands.link.shape, fronts.matrix.shape[1]
    matrix, row = aligned_empty(n_bands * size * size), aligned_empty(size)
    own, first_block, last_block = np.empty(n_components + 1), lo // BLOCK, (hi - 1) // BLOCK
    moved = Fronts(matrix.reshape(n_bands, size, size), fronts.n_bins.copy(), fronts.log_det.copy())
    for band in range(n_bands):
        front, arrays = moved.matrix[band], band_arrays(bands, band)
        copy_into(front, fronts.matrix[band])
        for i in range(last_block + 1 - first_block):
            b = first_block + i if forward else last_block - i
            start, stop = max(b * BLOCK, lo), min((b + 1) * BLOCK, hi)
            for step in range(stop - start):
                p = start + step if forward else stop - 1 - step
                for j in range(n_components):
                    if not changes[p, j]:
                        continue
                    # The block's data come in whole, below. Ending a bin reads only that bin's row,
                    # so only this is lent the part of them that has been passed.
                    own_products(arrays, j, start if forward else p, p if forward else stop, own)
                    add_to_row(front, j, 1.0, own)
                    link = bands.link[band, j] + added_link(bands, band, p, j)
                    pivot = max(front[j, j], 0.0) + link
                    end_bin(front, j, pivot, link, row)
                    add_to_row(front, j, -1.0, own)
                    moved.n_bins[j] += band == 0
                    moved.log_det[0] += np.log(pivot / link)
            add_data(front, bands, band, start, stop)
    return moved


@compiled
def join_fronts(link: np.ndarray, before: Fronts, after: Fronts) -> tuple[float, float]:
    """The least chi2 of all data, and ln det(normal matrix / link), from both sides of a moment."""
    chi2, log_det = 0.0, before.log_det[0] + after.log_det[0]
    n_bands, n = link.shape
    for band in range(n_bands):
        upper = empty_front(n)
        for i in range(n + 1):
            for k in range(np.uint64(i), np.uint64(n + 1)):
                upper[i, k] = before.matrix[band, i, k] + after.matrix[band, i, k]
        cholesky(upper, link[band])
        chi2 += upper[n, n]
        for j in range(n):
            log_det += np.log(upper[j, j] ** 2 / link[band, j])
    return chi2, log_det
