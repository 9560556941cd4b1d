"""Moves that hand variability from a source to its look-alike, and back.

Where two shadows are nearly the same, a flare taken from one source and given to the other fits as
well, but every step on the way fits far worse. These moves go there at once, and keep both
sources' mean fluxes. The swaps are Metropolis steps, each its own inverse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._jit.kernels import compiled, compiled_inner
from ..prices import log_gain
from ..prior import (
    CLASS_WIDTH,
    EVENT_VARIANCE,
    GIVEN,
    LEVEL,
    N_CELLS,
    N_TRAITS,
    N_ZERO,
    NONE,
    RED,
    RED_RMS,
    WHITE,
    WHITE_RMS,
    choose_by_log,
    count_traits,
    event_odds,
    event_part,
    trait_weight,
)
from ..state import N_COLUMNS, NOISE, PHI, State, fill_variances, row_product, shift_flux
from ..tracks import Tracks

__all__ = ["trade_variability"]

# Each try takes a pass over the pair's entries, and this many take as long as a source's update.
_MOST_TRIES = 8
# A run's length is log-uniform below this: one event, a flare's two edges, or a small outburst.
_LONGEST_RUN = 6.0


class _Pair(NamedTuple):
    """Two sources with entries in the same n exposures, and their likelihood over the heat."""

    sources: np.ndarray  # (2,)
    first: np.ndarray  # (2,): their first entries
    score: np.ndarray  # (2, n)
    gram: np.ndarray  # (3, n): the first's information, the product, the second's
    weight: np.ndarray  # (n,): how well each exposure tells them apart; the sum is one
    change: np.ndarray  # (2, term, n): what a move proposes
    moved: np.ndarray  # (2, n): the flux that the residual has yet to follow
    views: np.ndarray  # (2, n, column): their variances


@compiled
def trade_variability(
    tracks: Tracks, state: State, sources: np.ndarray, heat: float, rng: np.random.Generator
) -> None:
    """Try to swap all the variability of two ``sources``, then to swap or share some events."""
    first = np.array([tracks.offsets[sources[0]], tracks.offsets[sources[1]]])
    n = tracks.offsets[sources[0] + 1] - first[0]
    pair = _Pair(
        sources,
        first,
        np.empty((2, n)),
        np.empty((3, n)),
        np.empty(n),
        np.empty((2, 3, n)),
        np.zeros((2, n)),
        np.empty((2, n, N_COLUMNS)),
    )
    values, residual, total = tracks.values, state.residual, 0.0
    for t in range(n):
        a, b, p = first[0] + t, first[1] + t, tracks.exposure[first[0] + t]
        one, other = row_product(values, a, residual, p), row_product(values, b, residual, p)
        both = row_product(values, a, values, b)
        own = tracks.information[a], tracks.information[b]
        pair.score[0, t], pair.score[1, t] = one / heat, other / heat
        pair.gram[0, t], pair.gram[1, t], pair.gram[2, t] = (
            own[0] / heat,
            both / heat,
            own[1] / heat,
        )
        # Identical shadows tell nothing apart, and then weigh by their own information.
        pair.weight[t] = (1 + 1e-9) * (own[0] + own[1]) - 2 * both
        total += pair.weight[t]
    for t in range(n):
        pair.weight[t] /= total
    _swap_all(state, pair, rng)
    for side in range(2):
        fill_variances(tracks, state, sources[side], pair.views[side])
    _swap_events(state, pair, rng)
    _share_events(tracks, state, pair, rng)
    for side in range(2):
        for t in range(n):
            if pair.moved[side, t] != 0:
                shift_flux(tracks, state, first[side] + t, pair.moved[side, t])


@compiled_inner
def _weigh_change(pair: _Pair) -> tuple[float, float]:
    """Take the means out of the change; return its score and its information."""
    change, gram, n = pair.change, pair.gram, len(pair.weight)
    for side in range(2):
        mean = 0.0
        for t in range(n):
            mean += pair.weight[t] * (change[side, 0, t] + change[side, 1, t] + change[side, 2, t])
        for t in range(n):
            change[side, LEVEL, t] -= mean
    score = information = 0.0
    for t in range(n):
        x = change[0, 0, t] + change[0, 1, t] + change[0, 2, t]
        y = change[1, 0, t] + change[1, 1, t] + change[1, 2, t]
        score += x * pair.score[0, t] + y * pair.score[1, t]
        information += gram[0, t] * x * x + 2 * gram[1, t] * x * y + gram[2, t] * y * y
    return score, max(information, 0.0)


@compiled_inner
def _make_change(path: np.ndarray, pair: _Pair, factor: float) -> None:
    for side in range(2):
        for term in range(3):
            for t in range(len(pair.weight)):
                x = factor * pair.change[side, term, t]
                path[pair.first[side] + t, term] += x
                pair.moved[side, t] += x
                pair.score[side, t] -= pair.gram[2 * side, t] * x
                pair.score[1 - side, t] -= pair.gram[1, t] * x


@compiled_inner
def _try_change(path: np.ndarray, pair: _Pair, log_needed: float) -> bool:
    """Make the change if the log likelihood gains enough."""
    score, information = _weigh_change(pair)
    if score - information / 2 > log_needed:
        _make_change(path, pair, 1.0)
    return score - information / 2 > log_needed


@compiled_inner
def _swap_rows(table: np.ndarray, a: int, b: int, n: int) -> None:
    for t in range(n):
        for column in range(table.shape[1]):
            table[a + t, column], table[b + t, column] = table[b + t, column], table[a + t, column]


@compiled_inner
def _enter(census: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    """The log prior of two more sources' traits."""
    total = 0.0
    for trait in range(N_TRAITS):
        alike = one[trait] // CLASS_WIDTH[trait] == other[trait] // CLASS_WIDTH[trait]
        second = trait_weight(census, trait, other[trait], True) + alike
        total += np.log(trait_weight(census, trait, one[trait], True) * second)
    return total


@compiled
def _swap_all(state: State, pair: _Pair, rng: np.random.Generator) -> None:
    """Swap the curves with all that their prior depends on, so that only the traits' changes."""
    (j, k), (a, b), n = pair.sources, pair.first, len(pair.weight)
    for_j, for_k = state.cells[k].copy(), state.cells[j].copy()
    brighter = state.brightness[j] - state.brightness[k]
    for trait in (RED_RMS, WHITE_RMS):
        # The same rms is another fraction of the other source's flux.
        for cells, shift in ((for_j, -brighter), (for_k, brighter)):
            if cells[trait] >= N_ZERO:
                cells[trait] += shift
                if not N_ZERO <= cells[trait] < N_CELLS[trait]:
                    return
    for t in range(n):
        for term in range(3):
            pair.change[0, term, t] = state.path[b + t, term] - state.path[a + t, term]
            pair.change[1, term, t] = -pair.change[0, term, t]
    count_traits(state.census, state.cells[j], -1.0)
    count_traits(state.census, state.cells[k], -1.0)
    loss = _enter(state.census, state.cells[j], state.cells[k]) - _enter(state.census, for_j, for_k)
    if _try_change(state.path, pair, np.log(rng.random()) + loss):
        _swap_rows(state.events, a, b, n)
        _swap_rows(state.profile, a, b, n)
        _swap_rows(state.leeway[:, None], a, b, n)
        for trait in range(N_TRAITS):
            state.cells[j, trait], state.cells[k, trait] = for_j[trait], for_k[trait]
    count_traits(state.census, state.cells[j], 1.0)
    count_traits(state.census, state.cells[k], 1.0)


@compiled_inner
def _innovation(path: np.ndarray, pair: _Pair, side: int, t: int, kind: int) -> float:
    """What a term gains at an entry, from its noise and its event together."""
    i = pair.first[side] + t
    phi = 1.0 if kind == LEVEL else 0.0 if kind == WHITE else pair.views[side, t, PHI]
    return path[i, kind] - phi * path[i - (t > 0), kind]


@compiled_inner
def _event_size(
    state: State, pair: _Pair, side: int, t: int, kind: int, rng: np.random.Generator
) -> float:
    """A draw of the event's part of the `_innovation`; zero if there is no event."""
    variance = EVENT_VARIANCE[kind, state.events[pair.first[side] + t, kind]]
    if variance == 0:
        return 0.0
    both = _innovation(state.path, pair, side, t, kind)
    return event_part(both, pair.views[side, t, NOISE + kind], variance, rng)


@compiled_inner
def _carry_on(pair: _Pair, start: int) -> None:
    """Turn the change from events, the first at entry ``start``, into the curves that they make."""
    change = pair.change
    for side in range(2):
        for t in range(start + 1, len(pair.weight)):
            change[side, LEVEL, t] += change[side, LEVEL, t - 1]
            red = change[side, RED, t] + pair.views[side, t, PHI] * change[side, RED, t - 1]
            # A long decay would end in subnormal numbers, which are slow.
            change[side, RED, t] = red if abs(red) > 1e-30 else 0.0


@compiled
def _places(state: State, a: int, b: int, n: int) -> np.ndarray:
    """3 x entry + kind, wherever the sources with first entries a and b have events or leeway."""
    places, count, events = np.empty(3 * n, np.int64), 0, state.events
    for t in range(n):
        has_leeway = state.leeway[a + t] + state.leeway[b + t] > 0
        for kind in range(3):
            places[count] = 3 * t + kind
            has_event = NONE < max(events[a + t, kind], events[b + t, kind]) < GIVEN
            count += has_event | (has_leeway & (kind == LEVEL))
    return places[:count]


@compiled
def _swap_events(state: State, pair: _Pair, rng: np.random.Generator) -> None:
    """Swap runs of events or leeway, such as a flare's edges, with the flux they carry."""
    (a, b), events = pair.first, state.events
    places = _places(state, a, b, len(pair.weight))
    for _ in range(min(len(places), _MOST_TRIES)):
        start = int(len(places) * rng.random())
        run, loss = places[start : start + int(_LONGEST_RUN ** rng.random())], 0.0
        pair.change.fill(0.0)
        for place in run:
            t, kind = divmod(place, 3)
            for side in range(2):
                code = events[pair.first[side] + t, kind]
                if kind == LEVEL and pair.views[side, t, NOISE + LEVEL] > 0:
                    # The leeway goes over too, so the whole step does.
                    size = _innovation(state.path, pair, side, t, kind)
                else:
                    size = _event_size(state, pair, side, t, kind, rng)
                pair.change[side, kind, t] -= size
                pair.change[1 - side, kind, t] += size
                if code != NONE:
                    loss += np.log(event_odds(state.cells[pair.sources[side]], kind, code))
                    loss -= np.log(event_odds(state.cells[pair.sources[1 - side]], kind, code))
        _carry_on(pair, run[0] // 3)
        if _try_change(state.path, pair, np.log(rng.random()) + loss):
            for place in run:
                t, kind = divmod(place, 3)
                events[a + t, kind], events[b + t, kind] = events[b + t, kind], events[a + t, kind]
                if kind == LEVEL:
                    one, other = state.leeway[a + t], state.leeway[b + t]
                    state.leeway[a + t] = pair.views[0, t, NOISE + LEVEL] = other
                    state.leeway[b + t] = pair.views[1, t, NOISE + LEVEL] = one


@compiled
def _share_events(tracks: Tracks, state: State, pair: _Pair, rng: np.random.Generator) -> None:
    """Draw whether one source has a part of an event of the other's, and how large a part.

    This Gibbs step ends a state in which both hold the same flare, and lets them enter it.
    """
    owner, events, logs = int(2 * rng.random()), state.events, np.empty(GIVEN)
    taker, cells = 1 - owner, state.cells[pair.sources[1 - owner]]
    places = _places(state, pair.first[owner], pair.first[owner], len(pair.weight))
    for _ in range(min(len(places), _MOST_TRIES)):
        t, kind = divmod(places[int(len(places) * rng.random())], 3)
        other = kind if rng.random() < 0.5 else int(3 * rng.random())
        i = pair.first[taker] + t
        if events[i, other] == GIVEN:
            continue
        pair.change.fill(0.0)
        pair.change[owner, kind, t], pair.change[taker, other, t] = -1.0, 1.0
        _carry_on(pair, t)
        score, information = _weigh_change(pair)
        variance = EVENT_VARIANCE[kind, events[pair.first[owner] + t, kind]]
        stiffness = 1 / (variance + pair.views[owner, t, NOISE + kind])
        # The owner's prior joins the likelihood, and both are taken about a part of nothing.
        part, information = _event_size(state, pair, taker, t, other, rng), information + stiffness
        score += stiffness * _innovation(state.path, pair, owner, t, kind) + information * part
        logs[NONE] = -np.log(tracks.weight[tracks.gap[i], other])
        for code in range(1, GIVEN):
            logs[code] = log_gain(score, information, EVENT_VARIANCE[other, code])
            logs[code] += np.log(event_odds(cells, other, code))
        events[i, other] = choose_by_log(logs, rng)
        variance = EVENT_VARIANCE[other, events[i, other]]
        variance /= 1 + variance * information
        new = variance * score + np.sqrt(variance) * rng.standard_normal()
        if new != part:
            _make_change(state.path, pair, new - part)
