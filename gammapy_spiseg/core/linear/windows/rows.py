"""Rows of a window's normal matrix, worked out from its stretch when they are needed."""

from __future__ import annotations

import numpy as np

from ..._jit.kernels import (
    add_product,
    add_scaled,
    aligned_zeros,
    compiled,
    compiled_inner,
    dot,
    padded,
)
from ..._jit.tile import add_tile
from ..._jit.vector import LANES, load, spread, store, summed, zeros
from .window import Window, sheet_of, sheet_room

__all__ = ["later_products", "normal_row", "normal_rows"]


@compiled_inner
def _sum_rows(sheet: np.ndarray, weights: np.ndarray, n_columns: int, out: np.ndarray) -> None:
    """``out = weights @ sheet``, in the whole vectors that hold the first ``n_columns``."""
    for k in range(0, n_columns, LANES):
        total = zeros()
        for d in range(len(weights)):
            total += spread(weights, d) * load(sheet, d * sheet.shape[1] + k)
        store(out, k, total)


@compiled
def later_products(window: Window, band: int, steps: np.ndarray) -> np.ndarray:
    """The products, inside the stretch, of some ``steps`` with the first fluxes and the counts.

    The steps must be in order. The shape is (step, size).
    """
    size = window.stretch.whitener.shape[1]
    out = aligned_zeros(len(steps) + 1, size)
    _sum_later(window, band, steps, out, np.empty(window.stretch.n_detectors))
    return out[:-1]


@compiled_inner
def _sum_later(
    window: Window, band: int, steps: np.ndarray, out: np.ndarray, own: np.ndarray
) -> None:
    """The last row of ``out`` is room for an exposure's part, and ``own`` for a column of it."""
    stretch, n, part = window.stretch, len(window.components), out[-1]
    for i in range(len(steps) - 1, -1, -1):
        row, stop = out[i], window.edges[window.slot[steps[i]] + 1]
        if i + 1 < len(steps) and steps[i + 1] < stop:
            stop = steps[i + 1]
            add_scaled(row, 1.0, out[i + 1])
        for c in range(steps[i], stop):
            sheet, slots, _ = sheet_of(stretch, band, window.exposure[c] - stretch.first)
            for d in range(len(own)):
                own[d] = sheet[d, stretch.column[c]]
            _sum_rows(sheet, own, len(slots) + 1, part)
            for k in range(len(slots)):
                row[slots[k]] += part[k]
            row[n] += part[len(slots)]


@compiled
def normal_rows(window: Window, band: int, steps: np.ndarray, out: np.ndarray, left: int) -> None:
    """Write a stretch's normal matrix for these ``steps``, less the prior, to ``out[:, left:]``."""
    stretch, n, m = window.stretch, len(window.components), padded(len(steps))
    beyond, whitener = stretch.beyond[band], stretch.whitener[band]
    size = len(whitener)

    # A column for each step: the first fluxes, which follow it as their best fit does, and itself.
    fluxes, products = aligned_zeros(2 * size, m), aligned_zeros(size, m)
    later, whitened = later_products(window, band, steps), aligned_zeros(size, m)
    for i in range(len(steps)):
        s = window.slot[steps[i]]
        fluxes[size + s, i] = 1.0
        for k in range(n):
            products[k, i] = -later[i, k] - beyond[k, s]
    add_product(whitened, whitener, products)
    add_product(fluxes[:size], whitener.T, whitened)
    total = aligned_zeros(size, m)
    add_product(total, beyond, fluxes)
    _walk_steps(window, band, steps, fluxes, total, sheet_room(stretch, m), out[:, left:])


@compiled_inner
def _walk_steps(
    window: Window,
    band: int,
    steps: np.ndarray,
    fluxes: np.ndarray,
    total: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """From the last exposure back, add the counts of ``fluxes`` times each entry to ``total``."""
    stretch, (size, m), n_rows = window.stretch, total.shape, window.stretch.n_detectors
    nothing, part, counts = room[0], room[1], room[2]
    for t in range(len(stretch.pointer) - 2, -1, -1):
        sheet, slots, candidates = sheet_of(stretch, band, t)
        for i in range(len(slots)):
            for k in range(0, m, LANES):
                at = np.int64(slots[i]) * m + k
                store(part, i * m + k, load(fluxes, at) + load(fluxes, at + size * m))
        for k in range(0, m, LANES):
            for d in range(0, n_rows, LANES):
                add_tile(counts, nothing, sheet.T, part, 0, len(slots), d, k, 1.0)
            for i in range(0, len(slots), LANES):
                add_tile(part, nothing, sheet, counts, 0, n_rows, i, k, 1.0)
        for i in range(len(slots)):
            row = total[slots[i]]
            add_scaled(row, 1.0, part[i])
            for k in range(len(steps)):
                out[k, candidates[i]] = row[k]
        for k in range(len(steps)):
            if window.exposure[steps[k]] == stretch.first + t:
                fluxes[size + window.slot[steps[k]], k] = 0.0


@compiled
def normal_row(window: Window, band: int, step: int, out: np.ndarray) -> None:
    """`normal_rows` for one step, which would leave seven of its eight lanes idle."""
    stretch, n, own = window.stretch, len(window.components), window.slot[step]
    beyond, whitener = stretch.beyond[band], stretch.whitener[band]
    size, later = len(whitener), later_products(window, band, np.full(1, step))[0]

    room = aligned_zeros(3, size)
    whitened, fluxes, total = room[0], room[1], room[2]
    for k in range(n):
        add_scaled(whitened, -later[k] - beyond[k, own], whitener[k])
    add_scaled(total, 1.0, beyond[size + own])
    for k in range(n):
        fluxes[k] = dot(whitener[k], whitened)
        add_scaled(total, fluxes[k], beyond[k])
    _walk_step(window, band, step, fluxes, total, whitened, np.empty(stretch.n_detectors), out)


@compiled_inner
def _walk_step(
    window: Window,
    band: int,
    step: int,
    fluxes: np.ndarray,
    total: np.ndarray,
    part: np.ndarray,
    counts: np.ndarray,
    out: np.ndarray,
) -> None:
    """`_walk_steps` for one step; ``part`` and ``counts`` are room to work in."""
    stretch, own = window.stretch, window.slot[step]
    before = fluxes[own]
    for t in range(len(stretch.pointer) - 2, -1, -1):
        sheet, slots, candidates = sheet_of(stretch, band, t)
        fluxes[own] = before + (stretch.first + t >= window.exposure[step])
        store(part, len(slots) // LANES * LANES, zeros())
        for i in range(len(slots)):
            part[i] = fluxes[slots[i]]
        for d in range(len(counts)):
            products = zeros()
            for i in range(0, len(slots), LANES):
                products += load(part, i) * load(sheet, d * sheet.shape[1] + i)
            counts[d] = summed(products)
        _sum_rows(sheet, counts, len(slots), part)
        for i in range(len(slots)):
            out[candidates[i]] = total[slots[i]] = total[slots[i]] + part[i]
