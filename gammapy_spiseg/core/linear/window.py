"""The exact least-squares problem of a stretch of exposures, given the fronts on both sides.

Every (component, exposure) in the stretch is a candidate step, numbered
``slot * width + exposure - lo``. With the fluxes at the stretch's start eliminated, choosing
change points is choosing a subset of regressors. Their normal matrix is not stored: a row of
it costs two products with the design.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import (
    add_gram,
    add_product,
    add_scaled,
    aligned_empty,
    compiled,
    compiled_inner,
    dot,
    padded,
    padded_dot,
)
from .._jit.vector import LANES, load, spread, store, zeros
from .bands import Bands, Fronts, added_link
from .front import cholesky, element

__all__ = ["Window", "invert_transposed", "open_window", "project_step"]


class Window(NamedTuple):
    """A set of candidate steps. Its normal matrix is in ``normal``, or in the fields below it."""

    components: np.ndarray  # (slot,)
    width: int  # candidates of each slot, in whole vectors
    exposure: np.ndarray  # (candidate,): rising in each slot, then -1 where there is no step
    link: np.ndarray  # (band, slot)
    score: np.ndarray  # (band, candidate): each step times the residuals of no change point
    norm: np.ndarray  # (band, candidate): the normal matrix's diagonal
    information: np.ndarray  # (band, candidate): in the component's exposures from here to the end
    normal: np.ndarray  # (band, candidate, candidate), without the prior; empty for a stretch
    # (band, width / LANES, slot, detector, LANES); detectors in fours
    design: np.ndarray = np.empty((0, 0, 0, 0, 0))
    # (band, slot, 2 size): a step at the stretch's end with the first fluxes, then with the steps
    beyond: np.ndarray = np.empty((0, 0, 0))
    # (band, size, size): inverse Cholesky factor for the first fluxes
    whitener: np.ndarray = np.empty((0, 0, 0))
    # (band, candidate, size): each step with the whitened first fluxes
    overlap: np.ndarray = np.empty((0, 0, 0))
    level: np.ndarray = np.empty((0, 0))  # (slot, width): scratch
    whitened: np.ndarray = np.empty(0)  # (size,): scratch
    ends: np.ndarray = np.empty(0)  # (2 size,): scratch


@compiled
def open_window(bands: Bands, before: Fronts, after: Fronts, lo: int, hi: int) -> Window:
    """Set up exposures ``lo:hi``, from the forward fronts at ``lo`` and the backward at ``hi``."""
    n_bands, n_components = bands.link.shape
    # The components that the stretch sees come first, and the others fill up from the end.
    order, slot = np.empty(n_components, np.int64), np.zeros(n_components, np.int64)
    n_slots = 0
    for j in range(n_components):
        if bands.rank[hi, j] > bands.rank[lo, j]:
            order[n_slots], slot[j] = j, n_slots
            n_slots += 1
        else:
            order[n_components - 1 - (j - n_slots)] = j
    width, size = padded(hi - lo), padded(n_slots + 1)
    n_rows = -(-bands.data.shape[2] // 4) * 4
    n_design = n_bands * width * n_slots * n_rows
    window = Window(
        order[:n_slots],
        width,
        np.empty(n_slots * width, np.int64),
        np.empty((n_bands, n_slots)),
        np.empty((n_bands, n_slots * width)),
        np.empty((n_bands, n_slots * width)),
        np.empty((n_bands, n_slots * width)),
        np.empty((0, 0, 0)),
        aligned_empty(n_design).reshape(n_bands, width // LANES, n_slots, n_rows, LANES),
        np.zeros((n_bands, n_slots, 2 * size)),
        np.zeros((n_bands, size, size)),
        np.empty((n_bands, n_slots * width, size)),
        aligned_empty(n_slots * width).reshape(n_slots, width),
        np.empty(size),
        np.empty(2 * size),
    )
    window.design.fill(0.0)
    for c in range(n_slots * width):
        window.exposure[c] = lo + c % width if c % width < hi - lo else -1
    for band in range(n_bands):
        link = bands.link[band]
        outside = _outside(before.matrix[band], after.matrix[band], link, order, n_slots)
        _fill_band(bands, window, outside, band, slot, lo, hi)
    return window


@compiled
def _outside(
    before: np.ndarray, after: np.ndarray, link: np.ndarray, order: np.ndarray, n_slots: int
) -> np.ndarray:
    """The normal matrix of all other exposures, with the components out of view eliminated.

    Its lower triangle has rows for the slots' first fluxes, the data, and the slots' steps.
    """
    n_unseen, first_step = len(order) - n_slots, len(order) + 1
    index, unseen_link = np.full(first_step + n_slots, len(order)), np.empty(n_unseen)
    for i in range(n_unseen):
        index[i], unseen_link[i] = order[n_slots + i], link[order[n_slots + i]]
    for s in range(n_slots):
        index[n_unseen + s] = index[first_step + s] = order[s]
    lower = np.empty((len(index), len(index)))
    for a, i in enumerate(index):
        for b in range(a + 1):
            lower[a, b] = element(after, i, index[b])
            if a < first_step:
                lower[a, b] += element(before, i, index[b])
    cholesky(lower, unseen_link, len(index))
    return lower[n_unseen:, n_unseen:]


@compiled
def _fill_band(
    bands: Bands,
    window: Window,
    outside: np.ndarray,
    band: int,
    slot: np.ndarray,
    lo: int,
    hi: int,
) -> None:
    width, n, size = window.width, len(window.components), len(window.whitened)
    values, data, design = bands.values[band], bands.data[band], window.design[band]
    n_detectors, link, whitener = data.shape[1], window.link[band], window.whitener[band]

    # The design by exposure, with the data as one more column.
    blocks = np.zeros((width, n_detectors, size))
    for t in range(hi - lo):
        for i in range(bands.pointer[lo + t], bands.pointer[lo + t + 1]):
            s = slot[bands.component[i]]
            for d in range(n_detectors):
                blocks[t, d, s] = design[t // LANES, s, d, t % LANES] = values[i, d]
        for d in range(n_detectors):
            blocks[t, d, n] = data[lo + t, d]
    lower = np.zeros((size, size))
    for t in range(hi - lo):
        add_gram(lower, blocks[t], n_detectors, n + 1)
    for s in range(n + 1):
        for k in range(s + 1):
            lower[s, k] += outside[s, k]
    for s in range(n):
        link[s] = bands.link[band, window.components[s]]
    cholesky(lower, link, n + 1)
    invert_transposed(lower, n, whitener)
    first_score = lower[n].copy()
    first_score[n:] = 0.0

    # Sums over the exposures from t on, which begin with those beyond the stretch.
    later, score, norm = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for s in range(n):
        step = n + 1 + s
        score[s], norm[s] = outside[step, n], outside[step, step] + link[s]
        for k in range(n):
            window.beyond[band, s, k] = later[k, s] = outside[step, k]
            window.beyond[band, s, size + k] = element(outside, step, n + 1 + k)
    overlap = np.zeros((size, size))
    add_product(overlap, later, whitener, n, n, n)
    transposed = np.zeros((n, padded(n_detectors)))
    whitened = np.empty((padded(n_detectors), size))
    for t in range(width - 1, -1, -1):
        for d in range(n_detectors):
            for s in range(n):
                value = transposed[s, d] = blocks[t, d, s]
                score[s] += value * blocks[t, d, n]
                norm[s] += value * value
        whitened.fill(0.0)
        add_product(whitened, transposed, whitener, n, n_detectors, n)
        add_product(overlap, blocks[t], whitened, n_detectors, n, n)
        for s in range(n):
            c, explained, absorbed = s * width + t, 0.0, 0.0
            for k in range(size):
                value = window.overlap[band, c, k] = overlap[s, k]
                explained += value * first_score[k]
                absorbed += value * value
            window.score[band, c], window.information[band, c] = score[s] - explained, norm[s]
            window.norm[band, c] = max(norm[s] - absorbed, link[s])
            if t < hi - lo:
                window.norm[band, c] += added_link(bands, band, lo + t, window.components[s])


@compiled_inner
def invert_transposed(lower: np.ndarray, n: int, out: np.ndarray) -> None:
    """Put the transposed inverse of the factor ``lower[:n, :n]`` in the zeros of ``out``."""
    for j in range(n):
        out[j, j] = 1.0 / lower[j, j]
        for i in range(j + 1, n):
            out[j, i] = -dot(lower[i, j:i], out[j, j:i]) / lower[i, i]


@compiled_inner
def project_step(
    window: Window, band: int, steps: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """The normal matrix, without its prior, times a vector that is ``sizes`` at ``steps``."""
    if len(window.normal):
        out[:] = 0.0
        for i in range(len(steps)):
            add_scaled(out, sizes[i], window.normal[band, steps[i]])
        return
    width, level, whitened, ends = window.width, window.level, window.whitened, window.ends
    beyond, whitener, overlap = window.beyond[band], window.whitener[band], window.overlap[band]
    n_slots, size = len(level), len(whitened)

    # The first fluxes follow the steps, as their best fit does.
    whitened[:] = 0.0
    ends[:] = 0.0
    for i in range(len(steps)):
        add_scaled(whitened, -sizes[i], overlap[steps[i]])
    for s in range(n_slots):
        ends[s] = padded_dot(whitener, s, whitened, s)
        first = spread(ends, s)
        for t in range(0, width, LANES):
            store(level, s * width + t, first)
    for i in range(len(steps)):
        s = steps[i] // width
        ends[size + s] += sizes[i]
        for t in range(np.uint64(steps[i] - s * width), np.uint64(width)):
            level[s, t] += sizes[i]

    _gram_times_levels(window.design[band], level, out)
    for s in range(n_slots):
        total = padded_dot(beyond, s, ends, 0)
        for t in range(width):
            c = np.uint64((s + 1) * width - 1 - t)
            total += out[c]
            out[c] = total


@compiled_inner
def _gram_times_levels(design: np.ndarray, level: np.ndarray, out: np.ndarray) -> None:
    """For each exposure, the design's transpose times the counts of ``level``."""
    n_slots, width = level.shape
    stride = design.shape[2] * LANES
    for t in range(0, width, LANES):
        block = t * n_slots * design.shape[2]
        for d in range(0, stride, 4 * LANES):
            s0 = s1 = s2 = s3 = zeros()
            for s in range(n_slots):
                at, flux = block + s * stride + d, load(level, s * width + t)
                s0 += load(design, at) * flux
                s1 += load(design, at + LANES) * flux
                s2 += load(design, at + 2 * LANES) * flux
                s3 += load(design, at + 3 * LANES) * flux
            for s in range(n_slots):
                at, place = block + s * stride + d, s * width + t
                product = load(design, at) * s0 + load(design, at + LANES) * s1
                product += load(design, at + 2 * LANES) * s2 + load(design, at + 3 * LANES) * s3
                store(out, place, product + load(out, place) if d else product)
