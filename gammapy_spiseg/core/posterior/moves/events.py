"""Moves that add, remove, shift and resize one component's events, with its curve integrated out.

Time is cut into windows at random, and each gets one move that leaves the posterior as it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.kernels import compiled, compiled_inline, compiled_inner, falling_exp
from ..prices import N_GAINS, join, log_gain, run_filter, run_smoother
from ..prior import (
    EVENT_VARIANCE,
    GIVEN,
    LEVEL,
    N_SIZES,
    NONE,
    RATE,
    RATES,
    SIZE,
    SIZE_CHANCE,
    WHITE,
    choose,
    choose_by_log,
)
from ..randoms import uniform
from ..state import EVENT, State
from ..sweep import Nine
from ..tracks import Tracks

__all__ = ["move_events", "random_windows"]

# Short windows make more moves for the time, and long ones let faint steps travel.
_SHORTEST, _LONGEST = 12.0, 300.0
_PAIR_SHARE = 0.25


class _Events(NamedTuple):
    """One component's events, their prior, and room to work in."""

    table: np.ndarray  # its view
    codes: np.ndarray  # (entry, kind)
    odds: np.ndarray  # (entry, kind): of an event of any size
    sizes: np.ndarray  # (kind, size): the chance of each
    gains: np.ndarray
    prices: np.ndarray
    logs: np.ndarray
    keeps: np.ndarray
    places: np.ndarray


@compiled
def random_windows(n: int, rng: np.random.Generator) -> np.ndarray:
    """The edges of windows of one random length, at a random phase, over ``n`` entries."""
    length = int(_SHORTEST * (_LONGEST / _SHORTEST) ** uniform(rng))
    phase = int(length * uniform(rng))
    edges = np.empty((n + phase + length - 1) // length + 1, np.int64)
    for w in range(len(edges)):
        edges[w] = min(max(w * length - phase, 0), n)
    return edges


@compiled
def move_events(
    tracks: Tracks,
    state: State,
    j: int,
    view: np.ndarray,
    edges: np.ndarray,
    beyond: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Make a move in each window. ``beyond``, shape (window, 9), is from `weigh_priors`."""
    first, n, cells = tracks.offsets[j], len(view), state.cells[j]
    longest, gap = min(n, int(_LONGEST)), tracks.gap[first:]
    events = _Events(
        view,
        state.events[first : first + n],
        np.empty((n, 3)),
        np.empty((3, N_SIZES)),
        np.empty((longest, N_GAINS)),
        np.empty((longest, 3, 2)),
        np.empty(3 * longest + N_SIZES),
        np.empty((2, 3 * longest)),
        np.empty(max(longest, 3), np.int64),
    )
    for kind in range(3):
        for size in range(N_SIZES):
            events.sizes[kind, size] = SIZE_CHANCE[cells[SIZE + kind], size]
        rate = RATES[cells[RATE + kind]]
        for t in range(n):
            events.odds[t, kind] = rate * tracks.weight[np.uint64(gap[t]), kind]
    belief = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for w in range(len(beyond)):
        a = beyond[w]
        later = a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8]
        if uniform(rng) < _PAIR_SHARE:
            belief = _move_pair(events, edges[w], edges[w + 1], belief, later, rng)
        else:
            belief = _move_one(events, edges[w], edges[w + 1], belief, later, rng)


@compiled_inline
def _put(events: _Events, t: int, kind: int, code: int) -> None:
    events.codes[t, kind], events.table[t, EVENT + kind] = code, EVENT_VARIANCE[kind, code]


@compiled_inner
def _move_one(
    events: _Events, lo: int, hi: int, belief: Nine, later: Nine, rng: np.random.Generator
) -> Nine:
    """Lift out one of the n events or none, then put back one of any kind anywhere, or none.

    This is a Gibbs step, given the events that stay. Those are chosen with the chance 1 / (n + 1),
    which so enters the weights. Each kind is offered in one size: that of the event lifted out, or
    else one drawn from the prior.
    """
    codes, prices, logs = events.codes, events.prices, events.logs
    n = 0
    for t in range(np.uint64(lo), np.uint64(hi)):
        for kind in range(3):
            n += NONE < codes[t, kind] < GIVEN
    offered = events.places
    for kind in range(3):
        offered[kind] = 1 + choose(events.sizes[kind], rng)
    lifted = int((n + 1) * uniform(rng))
    if lifted < n:
        n -= 1
        for t in range(lo, hi):
            for kind in range(3):
                if NONE < codes[t, kind] < GIVEN:
                    if lifted == 0:
                        offered[kind] = codes[t, kind]
                        _put(events, t, kind, NONE)
                    lifted -= 1

    after, _ = run_filter(events.table, lo, hi, belief, events.gains)
    run_smoother(events.table, lo, hi, join(after, later)[0], events.gains, prices)
    none = 3 * (hi - lo)
    top = _weigh_events(events, lo, hi, offered)
    logs[none] = (n + 2) / (n + 1) * np.exp(-top)
    chosen = choose(logs[: none + 1], rng)
    if chosen == none:
        return after

    u, kind = chosen // 3, chosen % 3
    for size in range(N_SIZES):
        gain = log_gain(prices[u, kind, 0], prices[u, kind, 1], EVENT_VARIANCE[kind, size + 1])
        logs[size] = gain + np.log(events.sizes[kind, size])
    _put(events, lo + u, kind, 1 + choose_by_log(logs[:N_SIZES], rng))
    return run_filter(events.table, lo, hi, belief, events.gains)[0]


@compiled_inner
def _weigh_events(events: _Events, lo: int, hi: int, offered: np.ndarray) -> float:
    """Put in ``logs`` the odds of each ``offered`` event over exp(top), and return top."""
    codes, odds, prices = events.codes[lo:hi], events.odds[lo:hi], events.prices
    logs, keeps, n = events.logs, events.keeps, 3 * (hi - lo)
    for kind in range(3):
        variance = EVENT_VARIANCE[kind, offered[kind]]
        for u in range(hi - lo):
            is_open = codes[u, kind] == NONE
            logs[3 * u + kind] = is_open * 0.5 * variance * prices[u, kind, 0] ** 2
            keeps[0, 3 * u + kind] = prices[u, kind, 1] * variance + 1
            keeps[1, 3 * u + kind] = is_open * odds[u, kind]
    # The slow operations are in these loops, which vectorise.
    for i in range(n):
        keep = 1 / keeps[0, i]
        logs[i], keeps[1, i] = logs[i] * keep, keeps[1, i] * np.sqrt(keep)
    # Floats that are not negative sort as their bits do.
    bits = 0
    for i in range(n):
        bits = max(bits, int(np.float64(logs[i]).view(np.int64)))
    top = float(np.int64(bits).view(np.float64))
    for i in range(n):
        logs[i] = keeps[1, i] * falling_exp(logs[i] - top)
    return top


@compiled_inner
def _move_pair(
    events: _Events, lo: int, hi: int, belief: Nine, later: Nine, rng: np.random.Generator
) -> Nine:
    """Add or remove both edges of a flare or a dip, neither of which would pay alone.

    A Metropolis-Hastings step. A removal picks two successive steps. An addition draws a length,
    log-uniform, and two sizes from the prior; then a start, by an estimate of the gain.
    """
    codes, view, n = events.codes, events.table, hi - lo
    steps, n_steps = events.places, 0
    for t in range(lo, hi):
        steps[n_steps] = t
        n_steps += codes[t, LEVEL] != NONE
    adding, pick = uniform(rng) < 0.5, uniform(rng)
    start, length = 0, int(n**pick)
    rise, fall = 1 + choose(events.sizes[LEVEL], rng), 1 + choose(events.sizes[LEVEL], rng)
    possible = n > 1 if adding else n_steps > 1
    if possible and not adding:
        k = int((n_steps - 1) * pick)
        start, length = steps[k], steps[k + 1] - steps[k]
        rise, fall = codes[start, LEVEL], codes[start + length, LEVEL]
        possible = rise != GIVEN and fall != GIVEN
        if possible:
            _put(events, start, LEVEL, NONE)
            _put(events, start + length, LEVEL, NONE)
            n_steps -= 2
    without, log_odds = run_filter(view, lo, hi, belief, events.gains)
    if not possible:
        return without
    smoothed, rest = join(without, later)
    run_smoother(view, lo, hi, smoothed, events.gains, events.prices)
    weights = events.logs[: n - length]
    total = _weigh_pairs(events, lo, length, rise, fall, weights)
    if not total > 0:
        return without
    if adding:
        start = lo + choose(weights, rng)

    _put(events, start, LEVEL, rise)
    _put(events, start + length, LEVEL, fall)
    paired, evidence = run_filter(view, lo, hi, belief, events.gains)
    log_odds = evidence + join(paired, later)[1] - log_odds - rest
    offer = weights[start - lo] / total * np.log1p(1 / length) / np.log(n)
    prior = events.odds[start, LEVEL] * events.odds[start + length, LEVEL]
    log_odds += np.log(prior / (n_steps + 1) / offer)
    if (np.log(uniform(rng)) < (log_odds if adding else -log_odds)) == adding:
        return paired
    _put(events, start, LEVEL, NONE)
    _put(events, start + length, LEVEL, NONE)
    return without


@compiled_inner
def _weigh_pairs(
    events: _Events, lo: int, length: int, rise: int, fall: int, weights: np.ndarray
) -> float:
    """Put in ``weights`` about the odds of a box of this ``length`` from each entry; sum them.

    They are zero where a step is in the way.
    """
    prices, total = events.prices, 0.0
    stiffness = 1 / EVENT_VARIANCE[LEVEL, rise] + 1 / EVENT_VARIANCE[LEVEL, fall]
    inside, n_steps, top = 0.0, 0, 0.0
    for u in range(length):
        inside += prices[u, WHITE, 1]
        n_steps += events.codes[lo + u, LEVEL] != NONE
    for u in range(len(weights)):
        end = u + length
        n_steps += events.codes[lo + end, LEVEL] != NONE
        information = min(inside, 2 * (prices[u, LEVEL, 1] + prices[end, LEVEL, 1]))
        gain = 0.5 * (prices[u, LEVEL, 0] - prices[end, LEVEL, 0]) ** 2 / (information + stiffness)
        weights[u] = -1.0 if n_steps else gain
        top = max(top, weights[u])
        inside = max(inside + prices[end, WHITE, 1] - prices[u, WHITE, 1], 0.0)
        n_steps -= events.codes[lo + u, LEVEL] != NONE
    for u in range(len(weights)):
        weights[u] = 0.0 if weights[u] < 0 else falling_exp(max(weights[u] - top, -30.0))
        total += weights[u]
    return total
