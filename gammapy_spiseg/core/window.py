"""The exact least-squares problem of a stretch of exposures, given the fronts on both sides.

Every (component, exposure) in the stretch is a candidate step, numbered
``slot * width + exposure - lo``. With the fluxes at the stretch's start eliminated, choosing
change points is choosing a subset of regressors. Their normal matrix is never stored: a row of
it costs two products with the design.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .kernels import (
    add_product,
    add_scaled,
    aligned_empty,
    compiled,
    compiled_inner,
    dot,
    padded,
    padded_dot,
)
from .objective import Fronts, Objective, cholesky
from .simd import LANES, load, spread, store, zeros

__all__ = ["Window", "open_window", "project_step"]


class Window(NamedTuple):
    """The arrays' first axis is the band, except in ``components``."""

    components: np.ndarray  # (slot,): those seen in the stretch
    width: int  # exposures, rounded up to whole vectors
    design: np.ndarray  # (band, width / LANES, slot, detector, LANES); detectors in fours
    after: np.ndarray  # (band, size, size): the backward front
    whitener: np.ndarray  # (band, size, size): inverse Cholesky factor for the first fluxes
    overlap: np.ndarray  # (band, candidate, size): each step with the whitened first fluxes
    link: np.ndarray  # (band, slot)
    score: np.ndarray  # (band, candidate): each step times the residuals of no change point
    norm: np.ndarray  # (band, candidate): the normal matrix's diagonal
    information: np.ndarray  # (band, candidate): in the component's exposures from here to the end
    level: np.ndarray  # (slot, width): scratch
    vectors: np.ndarray  # (2, size): scratch


@compiled
def open_window(objective: Objective, before: Fronts, after: Fronts, lo: int, hi: int) -> Window:
    """Set up exposures ``lo:hi``, from the forward fronts at ``lo`` and the backward at ``hi``."""
    n_bands, n_components = objective.link.shape
    n_detectors, size = objective.data.shape[2], before.matrix.shape[1]
    components = np.empty(n_components, np.int64)
    slot, n_slots = np.zeros(n_components, np.int64), 0
    for j in range(n_components):
        if objective.rank[hi, j] > objective.rank[lo, j]:
            components[n_slots], slot[j] = j, n_slots
            n_slots += 1
    width, n_rows = padded(hi - lo), -(-n_detectors // 4) * 4
    n_design = n_bands * width * n_slots * n_rows
    window = Window(
        components[:n_slots],
        width,
        aligned_empty(n_design).reshape(n_bands, width // LANES, n_slots, n_rows, LANES),
        after.matrix,
        np.zeros((n_bands, size, size)),
        np.empty((n_bands, n_slots * width, size)),
        np.empty((n_bands, n_slots)),
        np.empty((n_bands, n_slots * width)),
        np.empty((n_bands, n_slots * width)),
        np.empty((n_bands, n_slots * width)),
        aligned_empty(n_slots * width).reshape(n_slots, width),
        np.empty((2, size)),
    )
    window.design.fill(0.0)
    for band in range(n_bands):
        _fill_band(objective, window, before.matrix[band], band, slot, lo, hi)
    return window


@compiled
def _fill_band(
    objective: Objective,
    window: Window,
    before: np.ndarray,
    band: int,
    slot: np.ndarray,
    lo: int,
    hi: int,
) -> None:
    components, width, after = window.components, window.width, window.after[band]
    n, n_slots, size = objective.link.shape[1], len(components), len(before)
    values, data, design = objective.values[band], objective.data[band], window.design[band]
    n_detectors, n_columns = data.shape[1], padded(n_slots + 1)

    # The design by exposure, with the data as one more column.
    blocks = np.zeros((width, n_detectors, n_columns))
    for t in range(hi - lo):
        for i in range(objective.pointer[lo + t], objective.pointer[lo + t + 1]):
            s = slot[objective.component[i]]
            for d in range(n_detectors):
                blocks[t, d, s] = design[t // LANES, s, d, t % LANES] = values[i, d]
        for d in range(n_detectors):
            blocks[t, d, n_slots] = data[lo + t, d]
    gram = np.zeros((n_columns, n_columns))
    for t in range(hi - lo):
        add_product(gram, blocks[t], blocks[t], n_detectors, n_slots + 1, n_slots + 1)
    lower = before + after
    for s in range(n_slots + 1):
        i = components[s] if s < n_slots else n
        for k in range(n_slots + 1):
            lower[i, components[k] if k < n_slots else n] += gram[s, k]
    cholesky(lower, objective.link[band])
    whitener = window.whitener[band]
    _invert_transposed(lower, n, whitener)
    first_score = lower[n].copy()
    first_score[n:] = 0.0

    # Sums over the exposures from t on, which begin with the backward front.
    rows = np.zeros((n_columns, size))
    beyond = np.zeros((size, n_columns))
    score, norm = np.zeros(n_columns), np.zeros(n_columns)
    for s in range(n_slots):
        j = components[s]
        window.link[band, s] = objective.link[band, j]
        score[s], norm[s] = after[j, n], after[j, j] + objective.link[band, j]
        for k in range(size):
            rows[s, k], beyond[k, s] = whitener[j, k], after[j, k]
    overlap = np.zeros((n_columns, size))
    add_product(overlap, beyond, whitener, n, n_slots, n)
    transposed = np.zeros((n_slots, padded(n_detectors)))
    whitened = np.empty((padded(n_detectors), size))
    for t in range(width - 1, -1, -1):
        for d in range(n_detectors):
            for s in range(n_slots):
                value = transposed[s, d] = blocks[t, d, s]
                score[s] += value * blocks[t, d, n_slots]
                norm[s] += value * value
        whitened.fill(0.0)
        add_product(whitened, transposed, rows, n_slots, n_detectors, n)
        add_product(overlap, blocks[t], whitened, n_detectors, n_slots, n)
        for s in range(n_slots):
            c, explained, absorbed = s * width + t, 0.0, 0.0
            for k in range(size):
                value = window.overlap[band, c, k] = overlap[s, k]
                explained += value * first_score[k]
                absorbed += value * value
            window.score[band, c], window.information[band, c] = score[s] - explained, norm[s]
            window.norm[band, c] = max(norm[s] - absorbed, window.link[band, s])


@compiled_inner
def _invert_transposed(lower: np.ndarray, n: int, out: np.ndarray) -> None:
    for j in range(n):
        out[j, j] = 1.0 / lower[j, j]
        for i in range(j + 1, n):
            out[j, i] = -dot(lower[i, j:i], out[j, j:i]) / lower[i, i]


@compiled_inner
def project_step(
    window: Window, band: int, steps: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """The normal matrix, without its prior, times a vector that is ``sizes`` at ``steps``."""
    components, width, level = window.components, window.width, window.level
    after, whitener, overlap = window.after[band], window.whitener[band], window.overlap[band]
    n_slots, size = len(components), len(after)

    # The first fluxes follow the steps, as their best fit does.
    whitened, last = window.vectors[0], window.vectors[1]
    whitened[:] = 0.0
    for i in range(len(steps)):
        add_scaled(whitened, -sizes[i], overlap[steps[i]])
    for j in range(size):
        last[j] = padded_dot(whitener, j, whitened, j)
    for s in range(n_slots):
        first = spread(last, components[s])
        for t in range(0, width, LANES):
            store(level, s * width + t, first)
    for i in range(len(steps)):
        s = steps[i] // width
        last[components[s]] += sizes[i]
        for t in range(np.uint64(steps[i] - s * width), np.uint64(width)):
            level[s, t] += sizes[i]

    _gram_times_levels(window.design[band], level, out)
    for s in range(n_slots):
        total = padded_dot(after, components[s], last, 0)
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
