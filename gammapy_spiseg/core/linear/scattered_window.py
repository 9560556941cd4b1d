"""A window whose candidates are a sample of the steps in a long stretch of exposures.

The stretch's other change points stay, with their fluxes free. They are eliminated with the
first fluxes, and what is left of the normal matrix is small enough to store.
"""

from __future__ import annotations

import numpy as np

from .._jit.kernels import add_product, aligned_empty, compiled, compiled_inner, padded
from .bands import Bands, Fronts, added_link, band_arrays
from .front import add_exposures, cholesky, element
from .window import Window, invert_transposed

__all__ = ["open_scattered_window"]


def open_scattered_window(
    bands: Bands,
    changes: np.ndarray,
    before: Fronts,
    after: Fronts,
    lo: int,
    hi: int,
    components: np.ndarray,
    exposure: np.ndarray,
) -> Window:
    """Set up some steps of ``lo:hi``, from the forward fronts at ``lo`` and the backward at ``hi``.

    ``exposure`` has a row for each of ``components``, as in `Window`. None of these steps may have
    an `added_link`.
    """
    n_bands, n_components = bands.link.shape
    width, exposure = exposure.shape[1], exposure.ravel()
    component, real = np.repeat(components, width), exposure >= 0
    # The first fluxes are steps before the stretch, and the padding is steps after it.
    held = np.vstack([np.ones(n_components, bool), changes[lo:hi]])
    held[exposure[real] - lo + 1, component[real]] = False
    held_row, held_component = np.nonzero(held)
    times = np.concatenate([held_row + lo - 1, np.where(real, exposure, hi)])
    owners = np.concatenate([held_component, component])
    n = len(exposure)
    window = Window(
        components,
        width,
        exposure,
        np.ascontiguousarray(bands.link[:, components]),
        score=np.empty((n_bands, n)),
        norm=np.empty((n_bands, n)),
        information=np.empty((n_bands, n)),
        normal=np.empty((n_bands, n, n)),
    )
    latest_first = np.argsort(-times)
    for band in range(n_bands):
        fronts = before.matrix[band], after.matrix[band]
        rows = _step_rows(bands, band, *fronts, lo, hi, times, owners, latest_first)
        _eliminate_held(window, bands, band, rows, times, owners)
    return window


@compiled
def _step_rows(
    bands: Bands,
    band: int,
    before: np.ndarray,
    after: np.ndarray,
    lo: int,
    hi: int,
    times: np.ndarray,
    owners: np.ndarray,
    latest_first: np.ndarray,
) -> np.ndarray:
    """Each step's products with the data, and with a step of every component at the same time."""
    front, rows, done = after.copy(), np.empty((len(times), len(after))), hi
    for i in latest_first:
        first, j = max(times[i], lo), owners[i]
        if first < done:
            add_exposures(front, band_arrays(bands, band), bands.link.shape[1], first, done)
            done = first
        for k in range(len(front)):
            rows[i, k] = element(front, j, k) + (element(before, j, k) if times[i] < lo else 0.0)
    return rows


@compiled_inner
def _product(rows: np.ndarray, times: np.ndarray, owners: np.ndarray, a: int, b: int) -> float:
    """Two steps overlap from the later one on."""
    return rows[a, owners[b]] if times[a] >= times[b] else rows[b, owners[a]]


@compiled
def _eliminate_held(
    window: Window,
    bands: Bands,
    band: int,
    rows: np.ndarray,
    times: np.ndarray,
    owners: np.ndarray,
) -> None:
    """Fill one band. The steps that stay come first in ``rows``, and the candidates last."""
    link = bands.link[band]
    n_slots, width, n_components = len(window.components), window.width, len(link)
    n_held = len(rows) - n_slots * width
    size = padded(n_held + 1)
    lower, held_link = np.zeros((size, size)), np.empty(n_held)
    for a in range(n_held):
        for b in range(a + 1):
            lower[a, b] = _product(rows, times, owners, a, b)
        lower[n_held, a], held_link[a] = rows[a, n_components], link[owners[a]]
        # The forward front has the first fluxes' prior.
        if a >= n_components:
            lower[a, a] += held_link[a] + added_link(bands, band, times[a], owners[a])
    cholesky(lower, held_link, n_held + 1)
    whitener = np.zeros((size, size))
    invert_transposed(lower, n_held, whitener)

    overlap = aligned_empty(n_slots * size * width).reshape(n_slots, size, width)
    overlap.fill(0.0)
    raw, tile = np.empty((n_held, width)), np.empty((width, width))
    normal = window.normal[band]
    for s in range(n_slots):
        for a in range(n_held):
            for t in range(width):
                raw[a, t] = _product(rows, times, owners, a, n_held + s * width + t)
        add_product(overlap[s], whitener, raw, n_held, n_held, width)
        for k in range(s + 1):
            tile.fill(0.0)
            add_product(tile, overlap[s], overlap[k], n_held, width, width)
            for t in range(width):
                for u in range(width):
                    c, d = s * width + t, k * width + u
                    value = _product(rows, times, owners, n_held + c, n_held + d) - tile[t, u]
                    normal[c, d] = normal[d, c] = value
        j = window.components[s]
        for t in range(width):
            c, explained = s * width + t, 0.0
            for a in range(n_held):
                explained += overlap[s, a, t] * lower[n_held, a]
            window.score[band, c] = rows[n_held + c, n_components] - explained
            window.norm[band, c] = max(normal[c, c], 0.0) + link[j]
            window.information[band, c] = rows[n_held + c, j] + link[j]
