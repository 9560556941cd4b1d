"""Where one Markov chain stands, and one component's view of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._jit.kernels import compiled_inline, compiled_inner
from .._jit.vector import LANES, load, prefetch, store, summed, zeros
from .prior import (
    CELLS_PER_OCTAVE,
    COUPLING,
    COUPLINGS,
    EVENT_VARIANCE,
    FRACTIONS,
    LEVEL,
    RED,
    RED_RMS,
    TIME_SCALE,
    WHITE,
    WHITE_RMS,
)
from .tracks import Tracks

#: The columns of a *view*: a table with a row for each entry of one component, that holds all which
#: the rest of the field says about its flux x and about a change b of the partner's red noise.
#: Their log likelihood is ``S_X x + S_B b - (G_XX x**2 + 2 G_XB x b + G_BB b**2) / 2``.
G_XX, G_XB, G_BB, S_X, S_B = range(5)
#: The decay and the new variance of b, and the decay of the component's own red noise.
PHI_B, NOISE_B, PHI = range(5, 8)
#: For each term, at ``+ term``: the new variance without events, and that of the events.
NOISE, EVENT = 8, 11
N_COLUMNS = 14
# The partner's red noise is held still where its prior would pin it more tightly than this share
# of its freedom. It could hardly move, and the filter would lose as many digits.
_PINNED = 1e-6
# The entries' values are read in order, but too many for the cache: ask so many numbers ahead.
_AHEAD = 768


class State(NamedTuple):
    """One draw of everything. Entries and units are those of `Tracks`."""

    path: np.ndarray  # (entry, term)
    events: np.ndarray  # (entry, kind): codes
    cells: np.ndarray  # (component, trait)
    census: np.ndarray  # (trait, class): the number of sources in each
    residual: np.ndarray  # (exposure, W)
    leeway: np.ndarray  # (entry,): that of `Tracks`, but look-alikes may have traded some
    # The next two scale the prior, and are fixed after the warm-up.
    brightness: np.ndarray  # (component,): the mean flux, as the number of cells above one unit
    profile: np.ndarray  # (entry, 2): the smoothed flux squared over its mean, for red and white


@compiled_inline
def rms_squared(cell: int, brightness: int) -> float:
    """The variance of a noise whose rms has this ``cell``."""
    return FRACTIONS[cell] ** 2 * 4.0 ** (brightness / CELLS_PER_OCTAVE)


@compiled_inline
def coupled(state: State, coupling: float, i: int | np.uint64, term: int) -> float:
    """The factor by which the red or the white noise's variance follows the flux at entry ``i``."""
    return 1.0 + coupling * (state.profile[i, term - RED] - 1)


@compiled_inner
def fill_variances(tracks: Tracks, state: State, j: int, view: np.ndarray) -> None:
    """Write the prior of component ``j`` into its view."""
    fill_events(state.events[tracks.offsets[j] :], view)
    fill_noises(tracks, state, j, view)


@compiled_inner
def fill_events(codes: np.ndarray, view: np.ndarray) -> None:
    """Write `EVENT`, for events with these ``codes`` from the component's first entry on."""
    for t in range(len(view)):
        for kind in range(3):
            view[t, EVENT + kind] = EVENT_VARIANCE[kind, np.uint64(codes[t, kind])]


@compiled_inner
def fill_noises(tracks: Tracks, state: State, j: int, view: np.ndarray) -> None:
    """Write `PHI` and `NOISE`."""
    cells, first = state.cells[j], np.uint64(tracks.offsets[j])
    red = rms_squared(cells[RED_RMS], state.brightness[j])
    white = rms_squared(cells[WHITE_RMS], state.brightness[j])
    coupling, scale = COUPLINGS[cells[COUPLING]], np.uint64(cells[TIME_SCALE])
    for t in range(len(view)):
        i = first + np.uint64(t)
        phi = view[t, PHI] = tracks.decay[np.uint64(tracks.gap[i]), scale]
        view[t, NOISE + LEVEL] = state.leeway[i]
        view[t, NOISE + RED] = red * (1 - phi * phi) * coupled(state, coupling, i, RED)
        view[t, NOISE + WHITE] = white * coupled(state, coupling, i, WHITE)


@compiled_inner
def fill_data(
    tracks: Tracks, state: State, j: int, partner: np.ndarray, heat: float, view: np.ndarray
) -> None:
    """Write the likelihood of component ``j`` into its view, divided by ``heat``.

    ``partner`` is the partner's view with its variances, or empty to hold the partner still. Its
    white noise is integrated out, and its red noise is free in the exposures that see ``j``.
    """
    first, n, along = tracks.offsets[j], len(view), tracks.values.shape[1] - 1
    values, path, exposure = tracks.values[first:], state.path[first:], tracks.exposure[first:]
    information, residual, weight = tracks.information[first:], state.residual, 1 / heat
    # This loop waits for memory, and does so least on its own.
    for t in range(n):
        view[t, S_X] = row_product(values, t, residual, exposure[t])
        view[t, G_XB] = values[t, np.uint64(along)]

    other = tracks.offsets[max(tracks.partner, 0)]
    lengths, terms = tracks.values[other:, along], state.path[other:]
    one, last, linked = np.uint64(1), np.uint64(len(partner) - 1), False
    is_free = len(partner) > 0 and _is_loose(partner, np.uint64(exposure[0]))
    for t in range(n):
        p, flux = np.uint64(exposure[t]), path[t, LEVEL] + path[t, RED] + path[t, WHITE]
        xx, xb, bb = weight * information[t], 0.0, 0.0
        sx, sb, phi, noise = weight * view[t, S_X] + xx * flux, 0.0, 0.0, 0.0
        next_is_free = False
        if len(partner):
            length, white = lengths[p], terms[p, WHITE]
            xb, bb = weight * length * view[t, G_XB], weight * length * length
            sx += xb * white
            sb = weight * length * residual[p, np.uint64(along)] + xb * flux + bb * white
            free = new_variance(partner, p, WHITE)
            keep = 1 / (1 + free * bb)
            xx, sx = xx - free * keep * xb * xb, sx - free * keep * xb * sb
            xb, bb, sb = keep * xb, keep * bb, keep * sb
            next_is_free = t + 1 < n and _is_loose(partner, np.uint64(exposure[t + 1]))
        if is_free:
            # The prior pulls the partner's present red noise back towards its two neighbours.
            noise, red = new_variance(partner, p, RED), terms[p, RED]
            sb -= (red - partner[p, PHI] * terms[max(p, one) - one, RED]) / noise
            phi = partner[p, PHI] * linked
            linked = next_is_free and exposure[t + 1] == exposure[t] + 1
            if p < last:
                onward = partner[p + one, PHI]
                stiffness = onward / new_variance(partner, p + one, RED)
                sb += stiffness * (terms[p + one, RED] - onward * red)
                bb += 0.0 if linked else stiffness * onward
        is_free = next_is_free
        view[t, G_XX], view[t, G_XB], view[t, G_BB] = xx, xb, bb
        view[t, S_X], view[t, S_B], view[t, PHI_B], view[t, NOISE_B] = sx, sb, phi, noise


@compiled_inline
def _is_loose(partner: np.ndarray, p: np.uint64) -> bool:
    own = new_variance(partner, p, RED)
    onward = new_variance(partner, min(p + np.uint64(1), np.uint64(len(partner) - 1)), RED)
    return min(own, onward) > _PINNED * (1 + own)


@compiled_inline
def new_variance(view: np.ndarray, t: int | np.uint64, term: int) -> float:
    """The variance that a term gains at entry ``t``, from its noise and its event."""
    return view[t, NOISE + term] + view[t, EVENT + term]


@compiled_inline
def row_product(a: np.ndarray, i: int, b: np.ndarray, k: int) -> float:
    """``a[i] @ b[k]``, for C-contiguous matrices whose rows are whole vectors."""
    width, total = a.shape[1], zeros()
    for d in range(0, width, LANES):
        prefetch(a, i * width + d + _AHEAD)
        total += load(a, i * width + d) * load(b, k * width + d)
    return summed(total)


@compiled_inline
def shift_flux(tracks: Tracks, state: State, i: int, change: float) -> None:
    """Keep the residual right when the flux of entry ``i`` rises by ``change``."""
    values, residual = tracks.values, state.residual
    width = values.shape[1]
    source, target = i * width, tracks.exposure[np.uint64(i)] * width
    for d in range(0, width, LANES):
        prefetch(values, source + d + _AHEAD)
        store(residual, target + d, load(residual, target + d) - change * load(values, source + d))
