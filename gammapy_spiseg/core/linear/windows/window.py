"""The exact least-squares problem of a stretch of exposures, given the fronts on both sides.

Every entry of the design in the stretch is a candidate step. With the fluxes at the stretch's start
eliminated, choosing change points is choosing a subset of regressors. Their normal matrix is not
stored: a row of it costs two products with the design.
"""

from __future__ import annotations

import threading
from itertools import accumulate, pairwise
from math import prod
from operator import sub
from typing import NamedTuple

import numpy as np

from ..._jit.kernels import aligned_empty, aligned_zeros, compiled, compiled_inner, padded
from ..._jit.tile import add_tile
from ..._jit.vector import LANES, load, spread, store, summed, zeros
from ..bands import Bands, Fronts, add_data, added_link
from ..front import cholesky, element, empty_front

__all__ = ["NO_STRETCH", "Room", "Stretch", "Window", "open_window", "sheet_of", "sheet_room"]


class Stretch(NamedTuple):
    """The data of W adjacent exposures.

    An exposure's *sheet* has a row for each detector. Its columns are its entries, then the counts,
    then zeros. The other matrices are on the n components in view and the counts; those n + 1 are
    padded to ``size``. Symmetric ones hold their upper triangle.
    """

    first: int  # the first exposure
    n_detectors: int
    pointer: np.ndarray  # (W + 1,) into the entries, which are sorted by time, then by slot
    slot: np.ndarray  # (entry,)
    candidate: np.ndarray  # (entry,)
    column: np.ndarray  # (candidate,): in its sheet
    sheets: np.ndarray  # (band, W x detector and a vector's length of zeros, whole vectors)
    inside: np.ndarray  # (band, size, size): the products of the first fluxes and the counts
    # The next two are the products of all other exposures.
    outside: np.ndarray  # (band, size, size): of the first fluxes and the counts
    beyond: np.ndarray  # (band, 2 size, size): of those, then of the steps, with the steps
    whitener: np.ndarray  # (band, size, size): the inverse Cholesky factor for the first fluxes


#: What a window with a stored normal matrix has in place of a stretch.
NO_STRETCH = Stretch(0, 0, np.zeros(1, int), *np.empty((3, 0), np.uint32), *np.empty((5, 0, 0, 0)))
_NO_MATRIX = np.empty((0, 0, 0))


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
        edges = [0, *accumulate(map(prod, shapes))]
        if edges[-1] > len(self._floats):
            self._floats = aligned_empty(int(edges[-1]) * 5 // 4)
        parts = zip(pairwise(edges), shapes, strict=True)
        return [self._floats[a:b].reshape(shape) for (a, b), shape in parts]


def open_window(
    bands: Bands, before: Fronts, after: Fronts, lo: int, hi: int, room: Room | None = None
) -> Window:
    """Set up exposures ``lo:hi``, from the forward fronts at ``lo`` and the backward at ``hi``.

    This ends the use of this thread's last window in the same ``room``.
    """
    (n_bands, _, n_detectors), lo, hi = bands.data.shape, int(lo), int(hi)
    # Only the sizes are worked out here: all threads wait while one runs Python.
    n = int(np.count_nonzero(bands.rank[hi] > bands.rank[lo]))
    entries = bands.pointer[lo : hi + 1].tolist()
    n_entries, size = entries[-1] - entries[0], (n // LANES + 1) * LANES
    widest = (max(map(sub, entries[1:], entries)) // LANES + 1) * LANES
    arrays = (room or Room()).arrays(
        (n_bands, (hi - lo) * n_detectors + LANES, widest),
        (n_bands, size, size),
        (n_bands, size, size),
        (n_bands, 2 * size, size),
        (n_bands, size, size),
    )
    pointer, components, edges = (np.empty(k, np.int64) for k in (hi + 1 - lo, n, n + 1))
    slot, exposure = np.empty((2, n_entries), np.int64)
    link, (score, norm, information) = np.empty((n_bands, n)), np.empty((3, n_bands, n_entries))
    stretch = Stretch(lo, n_detectors, pointer, *np.empty((3, n_entries), np.uint32), *arrays)
    window = Window(
        components, edges, slot, exposure, link, score, norm, information, _NO_MATRIX, stretch
    )
    _fill(window, bands, before, after)
    return window


@compiled_inner
def sheet_of(stretch: Stretch, band: int, t: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sheets from a stretch's exposure ``t`` on, and that one's slots and candidates.

    Only `compiled_inner` functions may call this, as it counts no references for the views.
    """
    own = slice(stretch.pointer[t], stretch.pointer[t + 1])
    sheets = stretch.sheets[band][t * stretch.n_detectors :]
    return sheets, stretch.slot[own], stretch.candidate[own]


@compiled
def sheet_room(stretch: Stretch, width: int) -> np.ndarray:
    """Three matrices of zeros, each with a row for any of a sheet's columns or of its detectors."""
    height = max(stretch.sheets.shape[2], padded(stretch.n_detectors))
    return aligned_zeros(3 * height, width).reshape(3, height, width)


@compiled
def _fill(window: Window, bands: Bands, before: Fronts, after: Fronts) -> None:
    order = np.empty(bands.link.shape[1], np.int64)
    slot_of = np.empty(len(order), np.int64)
    _list_components(window, bands, order, slot_of)
    _list_candidates(window, bands, slot_of)
    for band in range(len(window.link)):
        _lay_sheets(window.stretch, bands, band)
        _sum_inside(window, bands, band)
        _join_outside(
            window, band, before.matrix[band], after.matrix[band], bands.link[band], order
        )
        _measure_steps(window, band, _whiten_first(window, band))
        for c in range(len(window.slot)):
            j = window.components[window.slot[c]]
            window.norm[band, c] += added_link(bands, band, window.exposure[c], j)


@compiled_inner
def _list_components(window: Window, bands: Bands, order: np.ndarray, slot_of: np.ndarray) -> None:
    """Fill the slots. ``order`` receives the components out of view, then the window's."""
    lo, s = window.stretch.first, 0
    hi, window.edges[0] = lo + len(window.stretch.pointer) - 1, 0
    for j in range(len(order)):
        n_seen = bands.rank[hi, j] - bands.rank[lo, j]
        order[len(order) - len(window.components) + s if n_seen else j - s] = j
        if n_seen:
            window.components[s] = j
            slot_of[j], window.edges[s + 1] = s, window.edges[s] + n_seen
            for band in range(len(window.link)):
                window.link[band, s] = bands.link[band, j]
        s += n_seen > 0


@compiled_inner
def _list_candidates(window: Window, bands: Bands, slot_of: np.ndarray) -> None:
    stretch, lo = window.stretch, window.stretch.first
    component, stretch.pointer[0] = bands.component[bands.pointer[lo] :], 0
    for p in range(lo, lo + len(stretch.pointer) - 1):
        first = stretch.pointer[p - lo]
        stretch.pointer[p - lo + 1] = bands.pointer[p + 1] - bands.pointer[lo]
        for i in range(first, stretch.pointer[p - lo + 1]):
            j = component[i]
            c = window.edges[slot_of[j]] + bands.rank[p, j] - bands.rank[lo, j]
            window.slot[c], window.exposure[c] = slot_of[j], p
            stretch.slot[i], stretch.candidate[i], stretch.column[c] = slot_of[j], c, i - first


@compiled_inner
def _lay_sheets(stretch: Stretch, bands: Bands, band: int) -> None:
    _clear(stretch.sheets[band])
    for t in range(len(stretch.pointer) - 1):
        sheet, slots, _ = sheet_of(stretch, band, t)
        values = bands.values[band][bands.pointer[stretch.first + t] :]
        for d in range(stretch.n_detectors):
            for i in range(len(slots)):
                sheet[d, i] = values[i, d]
            sheet[d, len(slots)] = bands.data[band, stretch.first + t, d]


@compiled
def _sum_inside(window: Window, bands: Bands, band: int) -> None:
    stretch, n, counts = window.stretch, len(window.components), bands.link.shape[1]
    inside, front = stretch.inside[band], empty_front(counts)
    add_data(front, bands, band, stretch.first, stretch.first + len(stretch.pointer) - 1)
    for s in range(n):
        row = front[window.components[s]]
        for k in range(np.uint64(s), np.uint64(n)):
            inside[s, k] = row[np.uint64(window.components[k])]
        inside[s, n] = row[counts]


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
            upper[s, k] = stretch.outside[band, s, k] + stretch.inside[band, s, k]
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
    stretch, n = window.stretch, len(window.components)
    beyond, whitener = stretch.beyond[band], stretch.whitener[band]
    overlap, sums = aligned_zeros(len(whitener), len(whitener)), np.empty((2, n))
    for s in range(0, n, LANES):
        for k in range(0, n, LANES):
            add_tile(overlap, overlap, beyond, whitener, 0, min(k + LANES, n), s, k, 1.0)
    for s in range(n):
        sums[0, s], sums[1, s] = beyond[len(whitener) + s, s] + window.link[band, s], beyond[n, s]
    room = sheet_room(stretch, len(whitener))
    _walk_back(window, band, first_score, overlap, sums, room, np.empty((2, room.shape[1])))


@compiled_inner
def _walk_back(
    window: Window,
    band: int,
    first_score: np.ndarray,
    overlap: np.ndarray,
    sums: np.ndarray,
    room: np.ndarray,
    own: np.ndarray,
) -> None:
    """Move each slot's step from the stretch's end to its start, and note what it is worth.

    A slot's row of ``overlap`` is its step times the whitened first fluxes, and its column of
    ``sums`` that times itself and times the counts. ``own`` is room for what an exposure adds.
    """
    stretch, n, link = window.stretch, len(window.components), window.link[band]
    whitener, n_rows, size = stretch.whitener[band], stretch.n_detectors, len(overlap)
    nothing, part, whitened, information, score = room[0], room[1], room[2], sums[0], sums[1]
    for t in range(len(stretch.pointer) - 2, -1, -1):
        sheet, slots, candidates = sheet_of(stretch, band, t)
        depth = 0
        for k in range(0, n, LANES):
            # The whitener is triangular.
            while depth < len(slots) and slots[depth] < k + LANES:
                depth += 1
            for i in range(depth):
                store(part, i * size + k, load(whitener, np.int64(slots[i]) * size + k))
            for d in range(0, n_rows, LANES):
                add_tile(whitened, nothing, sheet.T, part, 0, depth, d, k, 1.0)
            for i in range(0, len(slots), LANES):
                add_tile(part, nothing, sheet, whitened, 0, n_rows, i, k, 1.0)
        _square_columns(sheet, n_rows, len(slots), own)
        for i in range(len(slots)):
            s, c, along, square = np.int64(slots[i]), candidates[i], zeros(), zeros()
            for k in range(0, n, LANES):
                value = load(overlap, s * size + k) + load(part, i * size + k)
                store(overlap, s * size + k, value)
                along, square = along + value * load(first_score, k), square + value * value
            information[s], score[s] = information[s] + own[0, i], score[s] + own[1, i]
            window.score[band, c] = score[s] - summed(along)
            window.information[band, c] = information[s]
            window.norm[band, c] = max(information[s] - summed(square), link[s])


@compiled_inner
def _square_columns(sheet: np.ndarray, n_rows: int, n_entries: int, out: np.ndarray) -> None:
    """Each entry's product with itself, and with the counts: the two rows of ``out``."""
    for i in range(0, n_entries, LANES):
        square, product = zeros(), zeros()
        for row in range(0, n_rows * sheet.shape[1], sheet.shape[1]):
            value = load(sheet, row + i)
            square += value * value
            product += value * spread(sheet, row + n_entries)
        store(out, i, square)
        store(out, out.shape[1] + i, product)
