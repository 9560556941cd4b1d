"""A window whose candidates are a sample of the steps in a long stretch of exposures.

The stretch's other change points stay, with their fluxes free. They are eliminated with the
first fluxes, and what is left of the normal matrix is small enough to store.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._jit.kernels import compiled
from ..bands import Bands, Fronts, add_data, added_link
from ..front import element
from .stored import Steps, eliminate_held
from .window import NO_STRETCH, Window

__all__ = ["open_scattered_window"]


def open_scattered_window(
    bands: Bands,
    changes: np.ndarray,
    before: Fronts,
    after: Fronts,
    lo: int,
    hi: int,
    components: np.ndarray,
    exposures: Sequence[np.ndarray],
) -> Window:
    """Set up some steps of ``lo:hi``, from the forward fronts at ``lo`` and the backward at ``hi``.

    ``exposures`` has the rising ones of each of ``components``. None of these steps may have an
    `added_link`.
    """
    (n_bands, n_components), lengths = bands.link.shape, list(map(len, exposures))
    slot = np.arange(len(components)).repeat(lengths)
    exposure, owner = np.concatenate([np.zeros(0, int), *exposures]), components[slot]
    # The first fluxes are steps before the stretch.
    held = np.vstack([np.ones(n_components, bool), changes[lo:hi]])
    held[exposure - lo + 1, owner] = False
    held_row, held_owner = np.nonzero(held)
    times, owners = np.append(held_row + lo - 1, exposure), np.append(held_owner, owner)
    n, n_held = len(exposure), len(held_owner)
    score, norm, information = np.empty((3, n_bands, n))
    window = Window(
        components,
        np.cumsum([0, *lengths]),
        slot,
        exposure,
        np.ascontiguousarray(bands.link[:, components]),
        score,
        norm,
        information,
        np.empty((n_bands, n, n)),
        NO_STRETCH,
    )
    latest_first = np.argsort(-times)
    for band, link in enumerate(bands.link):
        rows = np.empty((len(times), after.matrix.shape[1]))
        steps = Steps(rows, times, owners, np.zeros(len(times)), n_components)
        fronts = before.matrix[band], after.matrix[band].copy()
        _fill_rows(steps, bands, band, *fronts, int(lo), int(hi), latest_first, n_held)
        eliminate_held(steps, link[held_owner], window.normal[band], score[band])
        norm[band] = np.maximum(window.normal[band].diagonal(), 0.0) + link[owner]
        information[band] = rows[np.arange(n_held, n_held + n), owner] + link[owner]
    return window


@compiled
def _fill_rows(
    steps: Steps,
    bands: Bands,
    band: int,
    before: np.ndarray,
    front: np.ndarray,
    lo: int,
    hi: int,
    latest_first: np.ndarray,
    n_held: int,
) -> None:
    """Move the backward ``front`` from ``hi`` to ``lo``, and take each step's row from it."""
    rows, times, owners, prior, _ = steps
    done = hi
    for i in latest_first:
        first, j = max(times[i], lo), owners[i]
        if first < done:
            add_data(front, bands, band, first, done)
            done = first
        for k in range(len(front)):
            rows[i, k] = element(front, j, k) + (element(before, j, k) if times[i] < lo else 0.0)
        # The forward front has the first fluxes' prior.
        if i < n_held and times[i] >= lo:
            prior[i] = bands.link[band, j] + added_link(bands, band, times[i], j)
