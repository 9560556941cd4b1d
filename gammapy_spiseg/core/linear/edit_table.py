"""The exact change of cost for every possible edit in a window, kept up to date.

The table is the window's normal matrix, swept on the chosen steps as in stepwise regression
(Goodnight 1979). Toggling step ``c``, in or out, changes chi2 by ``-score[c]**2 / norm[c]``;
``norm`` is negative for a chosen step. A toggle is a rank-1 update.

Most edits that a search tries are given up. So toggles are stacked on a base state, and
update only ``score`` and ``norm``; the rows of the base follow when the stack is committed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import (
    add_scaled,
    aligned_empty,
    aligned_zeros,
    compiled,
    compiled_inner,
    copy_into,
    padded,
    staggered,
)
from .._jit.tile import add_tile
from .._jit.vector import LANES, load, store
from .front import cholesky
from .windows.rows import normal_row, normal_rows
from .windows.window import Window

__all__ = ["MAX_DEPTH", "EditTable", "commit", "is_full", "open_table", "revert", "toggle"]

# The most toggles in one trial. Each toggle is swept through those below it, so a trial's time
# grows as the square of its depth.
MAX_DEPTH = 24
# Room for this many change points more than twice those that the window begins with.
_SPARE_ROWS = 48
DEPTH, N_CHOSEN, N_ROWS = range(3)


class EditTable(NamedTuple):
    """A base state and the toggles stacked on it."""

    chosen: np.ndarray  # (candidate,), after the toggles
    score: np.ndarray  # (band, candidate), after the toggles
    norm: np.ndarray
    base_score: np.ndarray
    base_norm: np.ndarray
    rows: np.ndarray  # (row, band, candidate) of the base: its chosen steps, then a cache
    owner: np.ndarray  # (row,): the candidate of each row
    row_of: np.ndarray  # (candidate,): the inverse, -1 for none
    stack: np.ndarray  # (depth, band, candidate): each toggled step's row, just before its toggle
    toggled: np.ndarray  # (depth,)
    tally: np.ndarray  # the stack's DEPTH, N_CHOSEN in the base, and N_ROWS in use
    products: np.ndarray  # (row,): scratch


@compiled
def open_table(window: Window, changes: np.ndarray) -> EditTable:
    """The table whose base has those of ``changes`` that are candidates of the window."""
    n_bands, n = window.score.shape
    steps, n_steps = np.empty(n, np.int64), 0
    for c in range(n):
        steps[n_steps] = c
        n_steps += changes[window.exposure[c], window.components[window.slot[c]]]
    n_rows = 2 * n_steps + _SPARE_ROWS + 2 * MAX_DEPTH
    table = EditTable(
        np.zeros(n, np.bool_),
        aligned_zeros(n_bands, n),
        aligned_zeros(n_bands, n),
        aligned_zeros(n_bands, n),
        aligned_zeros(n_bands, n),
        aligned_empty(n_rows * n_bands * n).reshape(n_rows, n_bands, n),
        np.empty(n_rows, np.int64),
        np.full(n, -1, np.int64),
        aligned_empty(MAX_DEPTH * n_bands * n).reshape(MAX_DEPTH, n_bands, n),
        np.empty(MAX_DEPTH, np.int64),
        np.zeros(3, np.int64),
        np.empty(n_rows),
    )
    copy_into(table.score, window.score)
    copy_into(table.norm, window.norm)
    for i in range(n_steps):
        table.chosen[steps[i]], table.owner[i], table.row_of[steps[i]] = True, steps[i], i
    table.tally[N_CHOSEN] = table.tally[N_ROWS] = n_steps
    for band in range(n_bands * (n_steps > 0)):
        _sweep_all(window, table, band, steps[:n_steps])
    copy_into(table.base_score, table.score)
    copy_into(table.base_norm, table.norm)
    return table


@compiled
def _sweep_all(window: Window, table: EditTable, band: int, steps: np.ndarray) -> None:
    """Toggle the first ``steps`` of a table all at once, by their Cholesky factor L."""
    m, size, score, norm = len(steps), padded(len(steps) + 1), table.score[band], table.norm[band]
    # Their normal matrix and scores; a unit matrix; and their rows. All become L**-1 times that.
    upper, link = aligned_zeros(size, 2 * size + staggered(len(score))), np.empty(m)
    if not len(window.normal):
        normal_rows(window, band, steps, upper, 2 * size)
    for i in range(m):
        if len(window.normal):
            add_scaled(
                upper[i, 2 * size : 2 * size + len(score)], 1.0, window.normal[band, steps[i]]
            )
        for k in range(m):
            upper[i, k] = upper[i, 2 * size + steps[k]]
        upper[i, i], upper[i, m], upper[i, size + i] = norm[steps[i]], score[steps[i]], 1.0
        link[i] = window.link[band, window.slot[steps[i]]]
    cholesky(upper, link)
    solved = aligned_zeros(size, upper.shape[1])
    inverse = upper[:, size:]
    for column in range(0, upper.shape[1], LANES):
        for top in range(0, m, LANES):
            add_tile(solved, solved, inverse, upper, top, m, top, column, 1.0)  # L is triangular
    for i in range(m):
        whitened, fitted, row = upper[i, 2 * size :], solved[i, 2 * size :], table.rows[i, band]
        for c in range(len(score)):
            score[c] -= upper[i, m] * whitened[c]
            norm[c] -= whitened[c] * whitened[c]
            row[c] = fitted[c]
    for i in range(m):
        score[steps[i]], norm[steps[i]] = solved[i, m], -solved[i, size + i]
        for k in range(m):
            table.rows[i, band, steps[k]] = -solved[i, size + k]


@compiled_inner
def is_full(table: EditTable) -> bool:
    """Whether another trial could overflow the rows."""
    return table.tally[N_CHOSEN] + 2 * MAX_DEPTH > len(table.rows)


@compiled_inner
def toggle(window: Window, table: EditTable, c: int) -> None:
    """Stack the addition or removal of step ``c``."""
    depth, base = table.tally[DEPTH], _base_row(window, table, c)
    stack, toggled = table.stack, table.toggled
    for band in range(len(table.score)):
        row, score, norm = stack[depth, band], table.score[band], table.norm[band]
        source = table.rows[base, band]
        for i in range(len(row)):
            row[i] = source[i]
        for level in range(depth):
            _sweep(row, c, stack[level, band], toggled[level])
        # Rounding must not turn a step that adds nothing into one that explains everything.
        pivot = norm[c] if table.chosen[c] else max(norm[c], window.link[band, window.slot[c]])
        row[c], step, inverse = pivot, score[c] / pivot, 1.0 / pivot
        whole = len(row) // LANES * LANES
        for i in range(0, whole, LANES):
            value = load(row, i)
            store(score, i, load(score, i) - step * value)
            store(norm, i, load(norm, i) - inverse * value * value)
        for i in range(np.uint64(whole), np.uint64(len(row))):
            score[i] -= step * row[i]
            norm[i] -= inverse * row[i] * row[i]
        score[c], norm[c] = step * np.sign(pivot), -inverse
    table.chosen[c] = not table.chosen[c]
    toggled[depth] = c
    table.tally[DEPTH] += 1


@compiled_inner
def revert(table: EditTable) -> None:
    """Give up the stacked toggles."""
    for level in range(table.tally[DEPTH]):
        table.chosen[table.toggled[level]] ^= True
    table.tally[DEPTH] = 0
    copy_into(table.score, table.base_score)
    copy_into(table.norm, table.base_norm)
    if table.tally[N_ROWS] + MAX_DEPTH > len(table.rows):
        # The next trial could overflow the cache.
        for row in range(table.tally[N_CHOSEN], table.tally[N_ROWS]):
            table.row_of[table.owner[row]] = -1
        table.tally[N_ROWS] = table.tally[N_CHOSEN]


@compiled_inner
def commit(table: EditTable) -> None:
    """Make the stacked toggles part of the base."""
    rows, owner, stack, n_kept = table.rows, table.owner, table.stack, 0
    last = table.tally[N_ROWS]
    while n_kept < last:
        c = owner[n_kept]
        if not table.chosen[c]:
            table.row_of[c], last = -1, last - 1
            while last > n_kept and not table.chosen[owner[last]]:
                table.row_of[owner[last]], last = -1, last - 1
            if last == n_kept:
                break
            c = owner[n_kept] = owner[last]
            table.row_of[c] = n_kept
            copy_into(rows[n_kept], rows[last])
        for band in range(len(table.score)):
            for level in range(table.tally[DEPTH]):
                _sweep(rows[n_kept, band], c, stack[level, band], table.toggled[level])
        n_kept += 1
    table.tally[DEPTH], table.tally[N_CHOSEN], table.tally[N_ROWS] = 0, n_kept, n_kept
    copy_into(table.base_score, table.score)
    copy_into(table.base_norm, table.norm)


@compiled_inner
def _sweep(row: np.ndarray, c: int, pivot_row: np.ndarray, k: int) -> None:
    """Update the row of step ``c`` for the toggle of step ``k``."""
    pivot = pivot_row[k]
    if c == k:
        for i in range(len(row)):
            row[i] = pivot_row[i] / abs(pivot)
        row[k] = -1.0 / pivot
    else:
        factor = pivot_row[c] / pivot
        add_scaled(row, -factor, pivot_row)
        row[k] = factor * np.sign(pivot)


@compiled_inner
def _base_row(window: Window, table: EditTable, c: int) -> int:
    """Where the base keeps the row of step ``c``, which is computed if need be."""
    if table.row_of[c] >= 0:
        return table.row_of[c]
    n_chosen, owner = table.tally[N_CHOSEN], table.owner
    new = table.tally[N_ROWS]
    table.tally[N_ROWS] += 1
    owner[new], table.row_of[c] = c, new
    for band in range(len(table.score)):
        row = table.rows[new, band]
        if len(window.normal):
            copy_into(table.rows[new, band : band + 1], window.normal[band, c : c + 1])
        else:
            normal_row(window, band, c, row)
        for i in range(n_chosen):
            table.products[i] = row[owner[i]]
        _subtract_rows(row, table.products[:n_chosen], table.rows, band)
        for i in range(n_chosen):
            row[owner[i]] = table.rows[i, band, c]
    return new


@compiled_inner
def _subtract_rows(out: np.ndarray, factors: np.ndarray, rows: np.ndarray, band: int) -> None:
    """``out -= factors @ rows[: len(factors), band]``, with four rows for each pass over it."""
    n_fours, whole = len(factors) // 4, len(out) // LANES * LANES
    for i in range(0, 4 * n_fours, 4):
        a, b, c, d = rows[i, band], rows[i + 1, band], rows[i + 2, band], rows[i + 3, band]
        fa, fb, fc, fd = -factors[i], -factors[i + 1], -factors[i + 2], -factors[i + 3]
        for k in range(0, whole, LANES):
            total = load(out, k) + fa * load(a, k) + fb * load(b, k)
            store(out, k, total + fc * load(c, k) + fd * load(d, k))
    for i in range(len(factors)):
        done = whole if i < 4 * n_fours else 0
        add_scaled(out[done:], -factors[i], rows[i, band, done:])
