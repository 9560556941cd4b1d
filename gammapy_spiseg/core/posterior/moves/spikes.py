"""A move that decides, within one exposure, which sources its spikes belong to.

With 19 detectors and 100 sources in view, two or three others can often imitate a source's shadow.
One source at a time, a flare that has gone to those would stay there. Here the sizes of all the
exposure's spikes are integrated out together.
"""

from __future__ import annotations

import numpy as np

from ..._jit.kernels import add_scaled, compiled, compiled_inner, dot
from ..prices import log_gain
from ..prior import (
    COUPLING,
    COUPLINGS,
    EVENT_VARIANCE,
    N_SIZES,
    NONE,
    WHITE,
    WHITE_RMS,
    choose_by_log,
    event_odds,
    event_part,
)
from ..state import State, coupled, rms_squared, row_product, shift_flux
from ..tracks import SOURCE, Tracks

__all__ = ["reassign_spikes"]

# Enough to add the right source and drop a wrong one before any other move.
_MOVES = 2


@compiled
def reassign_spikes(tracks: Tracks, state: State, heat: float, rng: np.random.Generator) -> None:
    """Make a few moves in each exposure where a source has a spike. One spike always stays."""
    has_spike = np.zeros(len(state.residual), np.bool_)
    for j in range(len(tracks.role)):
        for i in range(np.uint64(tracks.offsets[j]), np.uint64(tracks.offsets[j + 1])):
            if state.events[i, WHITE] != NONE and tracks.role[j] == SOURCE:
                has_spike[tracks.exposure[i]] = True
    for p in range(len(has_spike)):
        if has_spike[p]:
            entries = tracks.in_view[tracks.pointer[p] : tracks.pointer[p + 1]]
            _reassign(tracks, state, entries, heat, rng)


@compiled
def _reassign(
    tracks: Tracks, state: State, entries: np.ndarray, heat: float, rng: np.random.Generator
) -> None:
    events, residual = state.events, state.residual[tracks.exposure[entries[0]]]
    held, n = np.empty(len(entries), np.int64), 0
    for i in entries:
        if events[i, WHITE] != NONE:
            held[n], n = i, n + 1
            _add_spike(tracks, state, i, -_spike(tracks, state, i, rng))
    lower, rows = np.zeros((n + _MOVES, n + _MOVES)), np.empty((n + _MOVES, len(residual)))
    logs, left = np.empty(len(entries) + 1), np.empty((1, len(residual)))

    for _ in range(_MOVES):
        # As for one source's events: lift out one spike or none, and put back one or none.
        lifted, code = int((n + 1) * rng.random()), 1 + int(N_SIZES * rng.random())
        if lifted < n:
            code, events[held[lifted], WHITE] = events[held[lifted], WHITE], NONE
            held[lifted], n = held[n - 1], n - 1
        _factor(tracks, events, held[:n], heat, lower, rows)
        for d in range(len(residual)):
            left[0, d] = residual[d] / heat
        for a in range(n):
            add_scaled(left[0], -dot(rows[a], residual), rows[a])
        for k, i in enumerate(entries):
            information = tracks.information[i] / heat
            for a in range(n):
                information -= row_product(tracks.values, i, rows, a) ** 2
            score, variance = row_product(tracks.values, i, left, 0), EVENT_VARIANCE[WHITE, code]
            logs[k] = log_gain(score, max(information, 0.0), variance)
            odds = event_odds(state.cells[tracks.component[i]], WHITE, code)
            logs[k] += np.log(odds * tracks.weight[tracks.gap[i], WHITE])
            if events[i, WHITE] != NONE:
                logs[k] = -np.inf
        logs[-1] = np.log((n + 2) / (n + 1) / N_SIZES) if n else -np.inf
        k = choose_by_log(logs, rng)
        if k < len(entries):
            events[entries[k], WHITE], held[n], n = code, entries[k], n + 1

    _factor(tracks, events, held[:n], heat, lower, rows)
    sizes = np.empty(n)
    for a in range(n - 1, -1, -1):
        sizes[a] = dot(rows[a], residual) + rng.standard_normal()
        for b in range(a + 1, n):
            sizes[a] -= lower[b, a] * sizes[b]
        sizes[a] /= lower[a, a]
    for a in range(n):
        _add_spike(tracks, state, held[a], sizes[a])


@compiled_inner
def _spike(tracks: Tracks, state: State, i: int, rng: np.random.Generator) -> float:
    """A draw of the spike's part of an entry's white term."""
    cells = state.cells[tracks.component[i]]
    noise = rms_squared(cells[WHITE_RMS], state.brightness[tracks.component[i]])
    noise *= coupled(state, COUPLINGS[cells[COUPLING]], i, WHITE)
    return event_part(
        state.path[i, WHITE], noise, EVENT_VARIANCE[WHITE, state.events[i, WHITE]], rng
    )


@compiled_inner
def _add_spike(tracks: Tracks, state: State, i: int, size: float) -> None:
    state.path[i, WHITE] += size
    shift_flux(tracks, state, i, size)


@compiled_inner
def _factor(
    tracks: Tracks,
    events: np.ndarray,
    held: np.ndarray,
    heat: float,
    lower: np.ndarray,
    rows: np.ndarray,
) -> None:
    """The Cholesky factor L of the ``held`` spikes' precision, and L**-1 times their shadows."""
    for a, i in enumerate(held):
        square = tracks.information[i] / heat
        for d in range(rows.shape[1]):
            rows[a, d] = tracks.values[i, d] / heat
        for b in range(a):
            lower[a, b] = row_product(tracks.values, i, rows, b)
            square -= lower[a, b] ** 2
            add_scaled(rows[a], -lower[a, b], rows[b])
        lower[a, a] = np.sqrt(max(square, 0.0) + 1 / EVENT_VARIANCE[WHITE, events[i, WHITE]])
        for d in range(rows.shape[1]):
            rows[a, d] /= lower[a, a]
