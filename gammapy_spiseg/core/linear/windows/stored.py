"""Windows with so few candidates that their normal matrix is stored, which makes edits quick.

Such a matrix is made from a table of steps. Each has a time, an *owner*, and a row of its products
with the counts and with a step of every owner at the same time. Two steps overlap from the later
one on, so that one's row holds their product.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.kernels import aligned_empty, compiled, compiled_inner, padded, staggered
from ..._jit.vector import LANES
from ..front import cholesky, element
from .rows import later_products
from .window import Window

__all__ = ["Steps", "eliminate_held", "narrow_window"]


class Steps(NamedTuple):
    """First the steps that stay, with their fluxes free; then a window's candidates."""

    rows: np.ndarray  # (step, owner)
    times: np.ndarray  # (step,)
    owners: np.ndarray  # (step,)
    prior: np.ndarray  # (step,): the inverse variance to add to its own product
    counts: int  # the column of the counts


@compiled
def eliminate_held(steps: Steps, link: np.ndarray, normal: np.ndarray, score: np.ndarray) -> None:
    """Fill the candidates' ``normal`` matrix and ``score``; each step that stays has a ``link``."""
    rows, times, owners, prior, counts = steps
    n_held, n = len(link), len(rows)
    size, width = padded(n + 1), staggered(n + 1)
    upper = aligned_empty(size * width).reshape(size, width)
    # The transpose, so that the loop over later steps reads along a row.
    by_owner = np.empty((rows.shape[1], n))
    for b in range(n):
        for k in range(rows.shape[1]):
            by_owner[k, b] = rows[b, k]
    for a in range(size):
        for b in range(np.uint64(a // LANES * LANES), np.uint64(a)):
            upper[a, b] = 0.0
        for b in range(np.uint64(max(a, n)), np.uint64(width)):
            upper[a, b] = 0.0
    for a in range(n):
        upper[a, n], time, owner = rows[a, counts], times[a], np.uint64(owners[a])
        for b in range(np.uint64(a), np.uint64(n)):
            own, other = rows[a, np.uint64(owners[b])], by_owner[owner, b]
            upper[a, b] = own if time >= times[b] else other
        upper[a, a] += prior[a]
    cholesky(upper, link)
    for c in range(n - n_held):
        score[c] = upper[n_held + c, n]
    _mirror(upper, n_held, normal)


@compiled_inner
def _mirror(upper: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill a symmetric matrix from an upper triangle's rows and columns from ``first`` on."""
    n, shift = np.uint64(len(out)), np.uint64(first)
    for top in range(0, len(out), LANES):
        lo, hi = np.uint64(top), min(np.uint64(top + LANES), n)
        for i in range(lo, hi):
            for k in range(i, n):
                out[i, k] = upper[shift + i, shift + k]
            for k in range(i, hi):
                out[k, i] = out[i, k]
        # A strip of rows stays in the cache while it becomes a strip of columns.
        for k in range(hi, n):
            for i in range(LANES):
                out[k, lo + np.uint64(i)] = upper[shift + lo + np.uint64(i), shift + k]


@compiled
def narrow_window(window: Window, kept: np.ndarray) -> Window:
    """The same window with the candidates ``kept``, (n,), which must be in order."""
    n_bands, n = len(window.link), len(kept)
    narrow = Window(
        window.components,
        np.zeros(len(window.edges), np.int64),
        np.empty(n, np.int64),
        np.empty(n, np.int64),
        window.link,
        np.empty((n_bands, n)),
        np.empty((n_bands, n)),
        np.empty((n_bands, n)),
        aligned_empty(n_bands * n * n).reshape(n_bands, n, n),
        window.stretch,
    )
    for i in range(n):
        narrow.slot[i], narrow.exposure[i] = window.slot[kept[i]], window.exposure[kept[i]]
        narrow.edges[narrow.slot[i] + 1] += 1
    for s in range(len(window.components)):
        narrow.edges[s + 1] += narrow.edges[s]
    for band in range(n_bands):
        normal = narrow.normal[band]
        if len(window.normal):
            for i in range(n):
                for k in range(n):
                    normal[i, k] = window.normal[band, kept[i], kept[k]]
        else:
            steps = _steps_of_stretch(window, band, kept)
            eliminate_held(steps, window.link[band], normal, narrow.score[band])
        for i in range(n):
            narrow.score[band, i] = window.score[band, kept[i]]
            narrow.norm[band, i] = window.norm[band, kept[i]]
            narrow.information[band, i] = window.information[band, kept[i]]
    return narrow


@compiled
def _steps_of_stretch(window: Window, band: int, kept: np.ndarray) -> Steps:
    """The first fluxes, and the ``kept`` candidates. Their owners are the rows of ``beyond``."""
    stretch = window.stretch
    inside, outside, beyond = stretch.inside[band], stretch.outside[band], stretch.beyond[band]
    n_slots, size, later = len(window.components), len(inside), later_products(window, band, kept)
    n = n_slots + len(kept)
    rows, times, owners = np.empty((n, 2 * size)), np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        if i < n_slots:
            s, times[i], owners[i] = i, -1, i
        else:
            s = window.slot[kept[i - n_slots]]
            times[i], owners[i] = window.exposure[kept[i - n_slots]], size + s
        for k in range(n_slots + 1):
            value = element(inside, s, k) if i < n_slots else later[i - n_slots, k]
            rows[i, k] = value + (element(outside, s, k) if i < n_slots else beyond[k, s])
            rows[i, size + k] = value + beyond[owners[i], k]
    return Steps(rows, times, owners, np.zeros(n), n_slots)
