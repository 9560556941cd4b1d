"""One component's curve given the rest of the field: its evidence, and a draw from it.

This is an information filter (Anderson & Moore 1979, section 6.3) that runs backwards in time, on
three numbers: the partner's red noise b, the component's red noise r, and its level l. What all
later data say about them is the log likelihood ``w . z - z . W z / 2``, held as the tuple::

    (W_bb, W_br, W_bl, W_rr, W_rl, W_ll, w_b, w_r, w_l)

The same code takes floats, or vectors that hold eight priors at once.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._jit.kernels import compiled, compiled_inline
from .._jit.vector import LANES, load, store, zeros
from .prior import (
    COUPLING,
    COUPLINGS,
    LEVEL,
    RED,
    RED_RMS,
    TIME_SCALE,
    WHITE,
    WHITE_RMS,
)
from .randoms import normal
from .state import (
    EVENT,
    G_BB,
    G_XB,
    G_XX,
    NOISE_B,
    PHI,
    PHI_B,
    S_B,
    S_X,
    State,
    coupled,
    new_variance,
    rms_squared,
    shift_flux,
)
from .tracks import Tracks

Nine: TypeAlias = tuple[float, float, float, float, float, float, float, float, float]
Five: TypeAlias = tuple[float, float, float, float, float]
#: A product of this many entries' determinants cannot overflow: each is under 1e45.
PRODUCT_LENGTH = 6


@compiled_inline
def without_white(view: np.ndarray, t: int | np.uint64, white: float) -> tuple[Five, float, float]:
    """An entry's (G_XX, G_XB, G_BB, S_X, S_B) with a white noise of this variance integrated out.

    Also returns what that adds to twice the log evidence: a square, less the log of a growth.
    """
    xx, xb, sx = view[t, G_XX], view[t, G_XB], view[t, S_X]
    growth = 1.0 + white * xx
    keep = 1.0 / growth
    gain = white * keep
    bb, sb = view[t, G_BB] - gain * (xb * xb), view[t, S_B] - gain * (xb * sx)
    return (keep * xx, keep * xb, bb, keep * sx, sb), gain * (sx * sx), growth


@compiled_inline
def _observe(later: Nine, data: Five) -> Nine:
    bb, br, bl, rr, rl, ll, b, r, level = later
    xx, xb, own, sx, sb = data
    return bb + own, br + xb, bl + xb, rr + xx, rl + xx, ll + xx, b + sb, r + sx, level + sx


@compiled_inline
def _step_back(later: Nine, phi: float, noise: float) -> tuple[Nine, Five, float, float]:
    """Go back over ``new = phi old + noise`` of the first of the three numbers, and put it last.

    Also returns the new value's distribution, as its variance, a constant, and the factors of the
    old value and of the other two; and a square and a growth, as `without_white` does.
    """
    aa, ab, ac, bb, bc, cc, a, b, c = later
    growth = 1.0 + noise * aa
    keep = 1.0 / growth
    gain, carry = noise * keep, phi * keep
    of_b, of_c = gain * ab, gain * ac
    earlier = (
        *(bb - of_b * ab, bc - of_b * ac, carry * ab, cc - of_c * ac, carry * ac, carry * phi * aa),
        *(b - of_b * a, c - of_c * a, carry * a),
    )
    return earlier, (gain, gain * a, carry, of_b, of_c), gain * a * a, growth


@compiled_inline
def _pass_over(later: Nine) -> Nine:
    """`_step_back` for a number that does not change."""
    aa, ab, ac, bb, bc, cc, a, b, c = later
    return bb, bc, ab, cc, ac, aa, b, c, a


@compiled
def weigh_priors(
    tracks: Tracks, state: State, j: int, view: np.ndarray, cells: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log evidence of component ``j`` with each of eight rows of ``cells``, up to a constant.

    Also returns, for each window between ``edges``, what the later data say about its last entry:
    shape (window, 9, 8).
    """
    lanes, beyond = np.zeros((5, LANES)), np.empty((len(edges) - 1, 9, LANES))
    for k in range(LANES):
        lanes[0, k] = rms_squared(cells[k, RED_RMS], state.brightness[j])
        lanes[1, k] = rms_squared(cells[k, WHITE_RMS], state.brightness[j])
        lanes[2, k] = COUPLINGS[cells[k, COUPLING]]
    red, white, coupling = load(lanes, 0), load(lanes, LANES), load(lanes, 2 * LANES)
    zero, first, scales = zeros(), tracks.offsets[j], np.empty(LANES, np.uint64)
    for k in range(LANES):
        scales[k] = cells[k, TIME_SCALE]
    # Apart from the filter, which would wait for eight stores to become one load.
    decays, gap = np.empty((len(view), LANES)), tracks.gap[first:]
    for row in range(len(view)):
        for k in range(LANES):
            decays[row, k] = tracks.decay[np.uint64(gap[row]), scales[k]]
    later = (zero, zero, zero, zero, zero, zero, zero, zero, zero)
    square, product = zero, zero + 1.0
    for w in range(len(beyond) - 1, -1, -1):
        for k in range(9):
            store(beyond, (9 * w + k) * LANES, later[k])
        for row in range(edges[w + 1] - 1, edges[w] - 1, -1):
            t, i, phi = np.uint64(row), np.uint64(first + row), load(decays, row * LANES)
            noise = white * coupled(state, coupling, i, WHITE) + view[t, EVENT + WHITE]
            data, s0, g0 = without_white(view, t, noise)
            later, _, s1, g1 = _step_back(_observe(later, data), view[t, PHI_B], view[t, NOISE_B])
            noise = red * (1.0 - phi * phi) * coupled(state, coupling, i, RED)
            later, _, s2, g2 = _step_back(later, phi, noise + view[t, EVENT + RED])
            square, product = square + s0 + s1 + s2, product * g0 * g1 * g2
            step = view[t, EVENT + LEVEL] + state.leeway[i]
            if step > 0:
                later, _, s3, g3 = _step_back(later, 1.0, step)
                square, product = square + s3, product * g3
            else:
                later = _pass_over(later)
            if t % np.uint64(PRODUCT_LENGTH) == 0:
                store(lanes, 3 * LANES, product)
                largest = 0.0
                for k in range(LANES):
                    largest = max(largest, lanes[3, k])
                if largest > 1e30 or t == 0:
                    for k in range(LANES):
                        lanes[4, k] += np.log(lanes[3, k])
                    product = zero + 1.0
    store(lanes, 0, 0.5 * (square - load(lanes, 4 * LANES)))
    return lanes[0], beyond


@compiled
def draw_curve(view: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw of the three terms and of the partner's change: shape (entry, 4)."""
    n = len(view)
    rules = np.empty((n, 3, 5))
    later = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for row in range(n - 1, -1, -1):
        u = np.uint64(row)
        later = _observe(later, without_white(view, u, new_variance(view, u, WHITE))[0])
        later, rule, _, _ = _step_back(later, view[u, PHI_B], view[u, NOISE_B])
        _keep(rules, u, 0, rule)
        later, rule, _, _ = _step_back(later, view[u, PHI], new_variance(view, u, RED))
        _keep(rules, u, 1, rule)
        if new_variance(view, u, LEVEL) > 0:
            later, rule, _, _ = _step_back(later, 1.0, new_variance(view, u, LEVEL))
            _keep(rules, u, 2, rule)
        else:
            later = _pass_over(later)

    # The generator is called apart from the recursion, whose numbers then stay in registers.
    drawn, level, red, b = np.empty((n, 4)), 0.0, 0.0, 0.0
    for t in range(n):
        drawn[t, LEVEL] = normal(rng) if new_variance(view, t, LEVEL) > 0 else 0.0
        drawn[t, RED] = normal(rng) if new_variance(view, t, RED) > 0 else 0.0
        drawn[t, WHITE] = normal(rng) if new_variance(view, t, WHITE) > 0 else 0.0
        drawn[t, 3] = normal(rng) if view[t, NOISE_B] > 0 else 0.0
    for t in range(n):
        if new_variance(view, t, LEVEL) > 0:
            level = _follow(rules, t, 2, level, b, red, drawn[t, LEVEL])
        red = _follow(rules, t, 1, red, level, b, drawn[t, RED])
        b = _follow(rules, t, 0, b, red, level, drawn[t, 3])
        drawn[t, LEVEL], drawn[t, RED], drawn[t, 3] = level, red, b
        white = new_variance(view, t, WHITE)
        if white > 0:
            gain = white / (1 + white * view[t, G_XX])
            score = view[t, S_X] - view[t, G_XX] * (level + red) - view[t, G_XB] * b
            drawn[t, WHITE] = gain * score + np.sqrt(gain) * drawn[t, WHITE]
    return drawn


@compiled_inline
def _keep(rules: np.ndarray, t: np.uint64, row: int, rule: Five) -> None:
    rules[t, row, 0], rules[t, row, 1], rules[t, row, 2], rules[t, row, 3], rules[t, row, 4] = rule


@compiled_inline
def _follow(
    rules: np.ndarray, t: int, row: int, old: float, second: float, third: float, deviate: float
) -> float:
    mean = rules[t, row, 1] + rules[t, row, 2] * old - rules[t, row, 3] * second
    return mean - rules[t, row, 4] * third + np.sqrt(rules[t, row, 0]) * deviate


@compiled
def put_curve(
    tracks: Tracks,
    state: State,
    j: int,
    drawn: np.ndarray,
    partner: np.ndarray,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Enter a draw in the state, and draw the partner's white noise, which was integrated out."""
    first, residual, along = tracks.offsets[j], state.residual, tracks.values.shape[1] - 1
    path, exposure = state.path[first:], tracks.exposure[first:]
    for t in range(len(drawn)):
        change = 0.0
        for term in range(3):
            change += drawn[t, term] - path[t, term]
            path[t, term] = drawn[t, term]
        shift_flux(tracks, state, first + t, change)
    other = tracks.offsets[max(tracks.partner, 0)]
    lengths, terms, excess = tracks.values[other:, along], state.path[other:], residual[:, along]
    for t in range(len(drawn) if len(partner) else 0):
        p = np.uint64(exposure[t])
        length, white = lengths[p], new_variance(partner, p, WHITE)
        terms[p, RED] += drawn[t, 3]
        excess[p] -= length * drawn[t, 3]
        if white > 0:
            gain = white / (1 + white * length**2 / heat)
            rest = excess[p] + length * terms[p, WHITE]
            new = gain * length * rest / heat + np.sqrt(gain) * normal(rng)
            terms[p, WHITE], excess[p] = new, rest - length * new
