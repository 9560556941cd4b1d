"""A draw of all components' levels at once, given their steps and their noises.

One component at a time, a crowded field's levels would drift for thousands of sweeps. Together they
are a least-squares problem on time bins, with a Gaussian prior on each step.
"""

from __future__ import annotations

import numpy as np

from ..._jit.kernels import compiled
from ...linear.factor import apply_inverse, substitute_back
from ...linear.running_products import factorise_again
from ..prior import EVENT_VARIANCE, LEVEL, NONE
from ..state import State, row_product, shift_flux
from ..tracks import Tracks

__all__ = ["draw_levels"]


@compiled
def draw_levels(tracks: Tracks, state: State, heat: float, rng: np.random.Generator) -> None:
    """Draw the levels anew."""
    n_components, n_exposures = len(tracks.unit), len(state.residual)
    first, n = np.empty(len(state.events) + 1, np.int64), 0
    for i in range(len(state.events)):
        first[n] = i
        n += (state.events[i, LEVEL] != NONE) | (state.leeway[i] > 0)
    first[n] = len(state.events)
    component, stop = np.empty(n, np.int64), np.full(n, n_exposures)
    ridge, link, pull = np.zeros(n), np.zeros(n), np.zeros(n)
    j = 0
    for b in range(n):
        i = int(first[b])
        while i >= tracks.offsets[j + 1]:
            j += 1
        component[b], unit = j, tracks.unit[j]
        variance = EVENT_VARIANCE[LEVEL, state.events[i, LEVEL]] + state.leeway[i]
        precision = 1 / variance + tracks.precision[i]
        stiffness = heat * precision / unit**2
        if i == tracks.offsets[j]:
            ridge[b] = stiffness
            pull[b] -= stiffness * unit * state.path[i, LEVEL]
        else:
            stop[b - 1], link[b - 1] = tracks.exposure[i], stiffness
            tension = stiffness * unit * (state.path[i, LEVEL] - state.path[i - 1, LEVEL])
            pull[b - 1], pull[b] = pull[b - 1] + tension, -tension

    score = np.zeros(n)
    for b in range(n):
        total = 0.0
        for i in range(first[b], first[b + 1]):
            total += row_product(tracks.values, i, state.residual, tracks.exposure[np.uint64(i)])
        score[b] = total / tracks.unit[component[b]]
    factor = factorise_again(tracks.products, component, stop, ridge, link, score)
    change = np.empty(n)
    for b in range(n):
        noise = np.sqrt(heat / factor.pivots[b]) * rng.standard_normal()
        change[b] = factor.rows[b, n_components] + noise
    substitute_back(factor, change)
    apply_inverse(factor, pull)
    for b in range(n):
        shift = (change[b] + pull[b]) / tracks.unit[component[b]]
        for i in range(first[b], first[b + 1]):
            state.path[np.uint64(i), LEVEL] += shift
            shift_flux(tracks, state, i, shift)
