"""The exact least-squares problem of a stretch of exposures, given the fronts on both sides.

Every (component, exposure) in the stretch is a candidate step. With the fluxes at the stretch's
start eliminated, choosing change points is choosing a subset of regressors. Their normal matrix is
not stored: a row of it costs two products with the design.
"""

from __future__ import annotations

import threading
from math import prod
from typing import NamedTuple

import numpy as np

from .._jit.kernels import (
    add_gram,
    add_product,
    add_scaled,
    aligned_empty,
    aligned_zeros,
    compiled,
    compiled_inner,
    dot,
    padded,
)
from .._jit.tile import add_tile
from .._jit.vector import LANES, load, spread, store, zeros
from .bands import Bands, Fronts, added_link, band_arrays
from .front import cholesky, element, lay_rows

__all__ = ["NO_STRETCH", "Room", "Stretch", "Window", "normal_row", "normal_rows", "open_window"]


class Stretch(NamedTuple):
    """The data of W adjacent exposures, on the n components in view and one column for the counts.

    Those n + 1 are padded to ``size``. Symmetric matrices hold their upper triangle.
    """

    design: np.ndarray  # (band, padded(W) x detector, size)
    later: np.ndarray  # (band, W + 1, size, size): the design's products from each exposure on
    # The next two are the products of all other exposures.
    outside: np.ndarray  # (band, size, size): of the first fluxes and the counts
    beyond: np.ndarray  # (band, 2 size, size): of those, then of the steps, with the steps
    whitener: np.ndarray  # (band, size, size): the inverse Cholesky factor for the first fluxes


#: What a window with a stored normal matrix has in place of a stretch.
NO_STRETCH = Stretch(*(np.empty(n * (0,)) for n in (3, 4, 3, 3, 3)))


class Window(NamedTuple):
    """A set of candidate steps, sorted by their component's *slot*, then by time."""

    components: np.ndarray  # (slot,)
    edges: np.ndarray  # (slot + 1,) into the candidates
    slot: np.ndarray  # (candidate,)
    exposure: np.ndarray  # (candidate,)
    link: np.ndarray  # (band, slot)
    score: np.ndarray  # (band, candidate): each step times the residuals of no change point
    norm: np.ndarray  # (band, candidate): the normal matrix's diagonal
    information: np.ndarray  # (band, candidate): in the component's exposures from here to the end
    normal: np.ndarray  # (band, candidate, candidate), without the prior; or else empty
    stretch: Stretch  # which gives the normal matrix if that is empty


class Room(threading.local):
    """Memory for each thread's windows in turn, which is quicker than fresh pages for each."""

    def __init__(self) -> None:
        self._floats = np.empty(0)

    def arrays(self, *shapes: tuple[int, ...]) -> list[np.ndarray]:
        """Aligned arrays of whole vectors, in place of the last ones."""
        ends = np.cumsum(list(map(prod, shapes)))
        if ends[-1] > len(self._floats):
            self._floats = aligned_empty(int(ends[-1]) * 5 // 4)
        parts = np.split(self._floats, ends)
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]


def open_window(
    bands: Bands, before: Fronts, after: Fronts, lo: int, hi: int, room: Room | None = None
) -> Window:
    """Set up exposures ``lo:hi``, from the forward fronts at ``lo`` and the backward at ``hi``.

    This ends the use of this thread's last window in the same ``room``.
    """
    n_bands, _, n_detectors = bands.data.shape
    seen, width = bands.rank[hi] > bands.rank[lo], int(hi - lo)
    order, n = np.argsort(seen, kind="stable"), int(seen.sum())
    components, size = order[len(order) - n :], (n // LANES + 1) * LANES
    arrays = (room or Room()).arrays(
        (n_bands, -(-width // LANES) * LANES * n_detectors, size),
        (n_bands, width + 1, size, size),
        (n_bands, size, size),
        (n_bands, 2 * size, size),
        (n_bands, size, size),
    )
    score, norm, information = np.empty((3, n_bands, n * width))
    window = Window(
        components,
        np.arange(n + 1) * width,
        np.arange(n).repeat(width),
        np.tile(np.arange(lo, hi), n),
        np.ascontiguousarray(bands.link[:, components]),
        score,
        norm,
        information,
        np.empty((0, 0, 0)),
        Stretch(*arrays),
    )
    _fill(window, bands, before, after, order, int(lo))
    return window


@compiled
def _fill(
    window: Window, bands: Bands, before: Fronts, after: Fronts, order: np.ndarray, lo: int
) -> None:
    """``order`` has the components out of view, then the window's."""
    stretch, n = window.stretch, len(window.components)
    width, n_detectors = stretch.later.shape[1] - 1, bands.data.shape[2]
    column = np.empty(len(order) + 1, np.int64)
    for s in range(n):
        column[window.components[s]] = s
    column[-1] = n
    for band in range(len(window.link)):
        design, later = stretch.design[band], stretch.later[band]
        _clear(design)
        _clear(later[width])
        lay_rows(band_arrays(bands, band), column, lo, lo + width, design)
        for t in range(width - 1, -1, -1):
            add_gram(later[t], later[t + 1], design[t * n_detectors : (t + 1) * n_detectors])
        _join_outside(
            window, band, before.matrix[band], after.matrix[band], bands.link[band], order
        )
        _measure_steps(window, band, _whiten_first(window, band))
        for s in range(n):
            for t in range(width):
                link = added_link(bands, band, lo + t, window.components[s])
                window.norm[band, s * width + t] += link


@compiled_inner
def _clear(matrix: np.ndarray) -> None:
    for i in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            matrix[i, k] = 0.0


@compiled
def _join_outside(
    window: Window,
    band: int,
    before: np.ndarray,
    after: np.ndarray,
    link: np.ndarray,
    order: np.ndarray,
) -> None:
    """Take the other exposures' products from the fronts, less the components out of view."""
    outside, beyond = window.stretch.outside[band], window.stretch.beyond[band]
    n, size, first_step = len(window.components), len(outside), len(order) + 1
    n_unseen = len(order) - n
    index, unseen_link = np.empty(first_step + n, np.int64), np.empty(n_unseen)
    for i in range(len(index)):
        index[i] = len(order) if i == len(order) else order[i if i < len(order) else i - n - 1]
    for i in range(n_unseen):
        unseen_link[i] = link[order[i]]
    upper = aligned_zeros(padded(len(index)), padded(len(index)))
    for a in range(len(index)):
        for b in range(np.uint64(a), np.uint64(len(index))):
            upper[a, b] = element(after, index[a], index[b])
        for b in range(np.uint64(a), np.uint64(first_step)):
            upper[a, b] += element(before, index[a], index[b])
    cholesky(upper, unseen_link)
    _clear(beyond)
    for s in range(n + 1):
        row = upper[n_unseen + s]
        firsts, steps = row[n_unseen:], row[first_step:]
        for k in range(n + 1):
            outside[s, k] = firsts[k]
        for k in range(n):
            beyond[s, k] = steps[k]
    for s in range(n):
        for k in range(n):
            beyond[size + s, k] = element(upper, first_step + s, first_step + k)


@compiled
def _whiten_first(window: Window, band: int) -> np.ndarray:
    """Fill the whitener, and return the first fluxes' whitened products with the counts."""
    stretch, n = window.stretch, len(window.components)
    whitener = stretch.whitener[band]
    size = len(whitener)
    upper, score = aligned_zeros(size, 2 * size), np.zeros(size)
    for s in range(n):
        for k in range(np.uint64(s), np.uint64(n + 1)):
            upper[s, k] = stretch.outside[band, s, k] + stretch.later[band, 0, s, k]
        upper[s, size + s] = 1.0
    cholesky(upper, window.link[band])
    _clear(whitener)
    for k in range(n):
        score[k] = upper[k, n]
        for s in range(k + 1):
            whitener[s, k] = upper[k, size + s]
    return score


@compiled
def _measure_steps(window: Window, band: int, first_score: np.ndarray) -> None:
    """Fill each step's score, norm and information, from the last exposure back."""
    stretch, n, link = window.stretch, len(window.components), window.link[band]
    design, later = stretch.design[band], stretch.later[band]
    beyond, whitener = stretch.beyond[band], stretch.whitener[band]
    width, size = len(later) - 1, len(whitener)
    n_detectors = len(design) // padded(width)

    # The whitened first fluxes, in rows, times the steps at the present exposure.
    overlap = aligned_zeros(size, size)
    add_product(overlap, whitener, beyond)
    whitened, sums = aligned_zeros(LANES * n_detectors, size), aligned_zeros(2, size)
    for t in range(width - 1, -1, -1):
        if t == width - 1 or t % LANES == LANES - 1:
            rows = design[t // LANES * len(whitened) :].T
            _clear(whitened)
            for row in range(0, len(whitened), LANES):
                for k in range(0, size, LANES):
                    add_tile(whitened, whitened, rows, whitener, 0, min(k + LANES, n), row, k, 1.0)
        own = whitened[t % LANES * n_detectors : (t % LANES + 1) * n_detectors]
        add_product(overlap, own, design[t * n_detectors : (t + 1) * n_detectors])
        _clear(sums)
        for k in range(n):
            for s in range(0, size, LANES):
                value = load(overlap, k * size + s)
                store(sums, s, load(sums, s) + value * spread(first_score, k))
                store(sums, size + s, load(sums, size + s) + value * value)
        for s in range(n):
            c, information = s * width + t, later[t, s, s] + beyond[size + s, s] + link[s]
            window.score[band, c] = later[t, s, n] + beyond[n, s] - sums[0, s]
            window.norm[band, c] = max(information - sums[1, s], link[s])
            window.information[band, c] = information


@compiled
def normal_rows(window: Window, band: int, steps: np.ndarray, out: np.ndarray, left: int) -> None:
    """Write a stretch's normal matrix for these ``steps``, less the prior, to ``out[:, left:]``."""
    stretch, n, m = window.stretch, len(window.components), padded(len(steps))
    design, later = stretch.design[band], stretch.later[band]
    beyond, whitener = stretch.beyond[band], stretch.whitener[band]
    width, size = len(later) - 1, len(whitener)
    n_detectors = len(design) // padded(width)

    # A column for each step: the first fluxes, which follow it as their best fit does, and itself.
    fluxes, products = aligned_zeros(2 * size, m), aligned_zeros(size, m)
    counts, whitened = aligned_zeros(len(design), m), aligned_zeros(size, m)
    for i in range(len(steps)):
        s = window.slot[steps[i]]
        t, fluxes[size + s, i] = steps[i] - s * width, 1.0
        for k in range(n):
            products[k, i] = -element(later[t], s, k) - beyond[k, s]
        for row in range(t * n_detectors, width * n_detectors):
            counts[row, i] = design[row, s]
    add_product(whitened, whitener, products)
    add_product(fluxes[:size], whitener.T, whitened)
    add_product(counts, design.T, fluxes)

    total = aligned_zeros(m, size)
    add_product(total, fluxes, beyond)
    for t in range(width - 1, -1, -1):
        own = slice(t * n_detectors, (t + 1) * n_detectors)
        add_product(total, counts[own], design[own])
        for i in range(len(steps)):
            for s in range(n):
                out[i, np.uint64(left + s * width + t)] = total[i, s]


@compiled
def normal_row(window: Window, band: int, step: int, out: np.ndarray) -> None:
    """`normal_rows` for one step, which would leave seven of its eight lanes idle."""
    stretch, n, own = window.stretch, len(window.components), window.slot[step]
    design, later = stretch.design[band], stretch.later[band]
    beyond, whitener = stretch.beyond[band], stretch.whitener[band]
    width, size = len(later) - 1, len(whitener)
    n_detectors, begin = len(design) // padded(width), step - own * width

    room = aligned_zeros(3, size)
    whitened, fluxes, total = room[0], room[1], room[2]
    for k in range(n):
        add_scaled(whitened, -element(later[begin], own, k) - beyond[k, own], whitener[k])
    add_scaled(total, 1.0, beyond[size + own])
    for k in range(n):
        fluxes[k] = dot(whitener[k], whitened)
        add_scaled(total, fluxes[k], beyond[k])

    counts = np.empty(n_detectors)
    for t in range(width - 1, -1, -1):
        rows = design[t * n_detectors :]
        for d in range(n_detectors):
            counts[d] = dot(rows[d], fluxes) + (t >= begin) * rows[d, own]
        for s in range(0, size, LANES):
            added = zeros()
            for d in range(n_detectors):
                added += spread(counts, d) * load(rows, d * size + s)
            store(total, s, load(total, s) + added)
        for s in range(n):
            out[np.uint64(s * width + t)] = total[s]
