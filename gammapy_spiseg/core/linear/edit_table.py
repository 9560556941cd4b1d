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

from .._jit.kernels import add_scaled, aligned_empty, compiled, compiled_inner, copy_into
from .window import Window, project_step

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
    steps: np.ndarray  # (row,): scratch
    sizes: np.ndarray  # (row,): scratch


@compiled
def open_table(window: Window, changes: np.ndarray) -> EditTable:
    """The table whose base has those of ``changes`` that are candidates of the window."""
    n_bands, n = window.score.shape
    steps = [
        c
        for c, p in enumerate(window.exposure)
        if p >= 0 and changes[p, window.components[c // window.width]]
    ]
    n_rows = 2 * len(steps) + _SPARE_ROWS + 2 * MAX_DEPTH
    table = EditTable(
        np.zeros(n, np.bool_),
        window.score.copy(),
        window.norm.copy(),
        window.score.copy(),
        window.norm.copy(),
        aligned_empty(n_rows * n_bands * n).reshape(n_rows, n_bands, n),
        np.empty(n_rows, np.int64),
        np.full(n, -1, np.int64),
        aligned_empty(MAX_DEPTH * n_bands * n).reshape(MAX_DEPTH, n_bands, n),
        np.empty(MAX_DEPTH, np.int64),
        np.zeros(3, np.int64),
        np.empty(n_rows, np.int64),
        np.empty(n_rows),
    )
    for c in steps:
        toggle(window, table, c)
        commit(table)
    return table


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
        pivot = norm[c] if table.chosen[c] else max(norm[c], window.link[band, c // window.width])
        row[c], step, inverse = pivot, score[c] / pivot, 1.0 / pivot
        for i in range(len(row)):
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
    steps, sizes = table.steps[: n_chosen + 1], table.sizes[: n_chosen + 1]
    for band in range(len(table.score)):
        for i in range(n_chosen):
            steps[i], sizes[i] = owner[i], -table.rows[i, band, c]
        steps[n_chosen], sizes[n_chosen] = c, 1.0
        row = table.rows[new, band]
        project_step(window, band, steps, sizes, row)
        for i in range(n_chosen):
            row[steps[i]] = -sizes[i]
    return new
