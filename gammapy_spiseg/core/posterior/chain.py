"""One Markov chain: its start, its warm-up and its sweeps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from .._jit.kernels import compiled
from ..linear.problem import Problem
from .moves.events import move_events, random_windows
from .moves.levels import draw_levels
from .moves.look_alikes import trade_variability
from .moves.spikes import reassign_spikes
from .moves.traits import draw_event_traits, draw_noise_traits
from .prior import (
    BASE,
    EVENT_VARIANCE,
    FRACTIONS,
    GIVEN,
    LEVEL,
    N_SIZES,
    N_TRAITS,
    RED,
    RED_RMS,
    TIME_SCALE,
    TIME_SCALES,
    WHITE,
    count_traits,
)
from .scales import component_means, set_brightness, set_profile
from .state import N_COLUMNS, State, fill_data, fill_events, fill_noises
from .sweep import draw_curve, put_curve
from .tracks import BACKGROUND, SOURCE, STEADY, Tracks, across_and_along

__all__ = ["Chain"]

# A bin that the search found is tried as spikes too if it has no more exposures than this.
_BRIEF = 3
# The shares of the warm-up after which the heat is one, and after which the prior is scaled anew.
_COOLED, _RESCALED = 0.5, (0.4, 0.6, 0.85)
_MANY_ROUNDS = 30
# Of the pairs of look-alikes, in each sweep: a crowded field has as many pairs as sources.
_PAIR_SHARE = 0.25
# A source is updated in every sweep if its flux varies by this rms, in errors of one exposure. A
# quieter one is updated less often, in proportion, but in at least this share of the sweeps.
_LIVELY, _SLOWEST = 1.3, 0.15
# A sweep over so many entries takes a millisecond, so a small field has no need to leave any out.
_ENOUGH_ENTRIES = 6000


class Chain:
    """A chain over the posterior of ``problem``.

    ``steps``, shape (entry,), are the changes of flux to start from, in the tracks' units.
    """

    def __init__(
        self,
        problem: Problem,
        tracks: Tracks,
        rng: np.random.Generator,
        steps: np.ndarray,
    ) -> None:
        self.tracks, self.rng = tracks, rng
        n_entries, n_components = len(tracks.exposure), len(tracks.unit)
        rows = np.arange(len(problem.data))
        self.state = state = State(
            np.zeros((n_entries, 3)),
            np.zeros((n_entries, 3), np.int8),
            np.zeros((n_components, N_TRAITS), np.int64),
            np.zeros(BASE.shape),
            across_and_along(
                problem.data, np.ones(len(rows)), tracks.direction, rows, rows, len(rows)
            ),
            tracks.leeway.copy(),
            np.zeros(n_components, np.int64),
            np.ones((n_entries, 2)),
        )
        moving = (tracks.role[tracks.component] != STEADY) & ~tracks.given
        places = np.flatnonzero(steps * moving)
        for i, later in pairwise(places):
            if later - i <= _BRIEF and tracks.component[i] == tracks.component[later]:
                state.events[i:later, WHITE] = _code(WHITE, min(abs(steps[[i, later]])))
        state.events[places, LEVEL] = _code(LEVEL, steps[places])
        state.events[tracks.given, LEVEL] = GIVEN
        # Too much noise shrinks in a few sweeps, while too little would be made up by events.
        state.cells[tracks.role == SOURCE, RED_RMS] = np.searchsorted(FRACTIONS, 0.25)
        state.cells[tracks.role == BACKGROUND, RED_RMS] = np.searchsorted(FRACTIONS, 0.04)
        state.cells[:, TIME_SCALE] = np.searchsorted(TIME_SCALES, 64)
        # The updates that each component gets in a sweep, and the part of one that it is owed.
        self.pace, self._owed = np.ones(n_components), rng.random(n_components)
        self._first_pace = _pace(tracks, [np.cumsum(steps * moving)])

    @property
    def flux(self) -> np.ndarray:
        """The present flux of each entry, in its component's unit."""
        path = self.state.path
        return path[:, 0] + path[:, 1] + path[:, 2]

    def write_flux(self, entries: np.ndarray, less: np.ndarray, out: np.ndarray) -> None:
        """``out[:] = flux[entries] - less``, without the temporaries."""
        _write_flux(self.state.path, entries, less, out)

    def sweep(self, heat: float = 1.0) -> None:
        """Update each component at its pace, with the log likelihood divided by ``heat``."""
        due, self._owed = np.divmod(self._owed + self.pace, 1.0)
        _update_components(self.tracks, self.state, due > 0, heat, self.rng)

    def draw_levels(self, heat: float = 1.0) -> None:
        """Update all levels at once."""
        draw_levels(self.tracks, self.state, heat, self.rng)

    def _new_flux(self, heat: float = 1.0) -> np.ndarray:
        self.draw_levels(heat)
        return self.flux

    def warm_up(self, n_rounds: int, first_heat: float) -> Iterator[None]:
        """Cool the chain and scale its prior; yield after each round of two sweeps."""
        set_brightness(self.tracks, self.state, [self._new_flux() for _ in range(4)], False)
        rescaled = [round(share * n_rounds) for share in _RESCALED]
        recent: list[np.ndarray] = []
        self.pace = self._first_pace
        for i in range(1, n_rounds + 1):
            # More time is spent near the end, where the many faint events are decided.
            heat = first_heat ** (max(1 - i / (_COOLED * n_rounds), 0.0) ** 1.5)
            self.sweep(heat)
            self.sweep(heat)
            # The scales need draws of the levels, but the way to the posterior needs few.
            if n_rounds < _MANY_ROUNDS or i % 2:
                recent = [*recent[-max(n_rounds // 7, 3) :], self._new_flux(heat)]
            if i in rescaled:
                set_brightness(self.tracks, self.state, recent, True)
                set_profile(self.tracks, self.state, recent)
                self.pace = _pace(self.tracks, recent[-4:])
            yield


def _pace(tracks: Tracks, draws: Sequence[np.ndarray]) -> np.ndarray:
    """How often to update each component, from how much it varies in some ``draws``.

    A curve that the data hardly constrain is drawn afresh by each update, and moves no other.
    """
    means = [component_means(tracks, flux)[tracks.component] for flux in draws]
    square = np.mean(np.square(np.subtract(draws, means)), axis=0)
    least = np.clip(_ENOUGH_ENTRIES / max(len(square), 1), _SLOWEST, 1.0)
    pace = np.clip(np.sqrt(component_means(tracks, square)) / _LIVELY, least, 1.0)
    return np.where(tracks.role == SOURCE, pace, 1.0)


def _code(kind: np.integer, size: ArrayLike) -> np.ndarray:
    """The smallest event of a kind whose rms reaches ``size``, or else the largest."""
    return np.searchsorted(EVENT_VARIANCE[kind, :N_SIZES], np.square(size))


@compiled
def _write_flux(path: np.ndarray, entries: np.ndarray, less: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(entries)):
        i = np.uint64(entries[k])
        out[k] = path[i, LEVEL] + path[i, RED] + path[i, WHITE] - less[k]


@compiled
def _update_components(
    tracks: Tracks, state: State, due: np.ndarray, heat: float, rng: np.random.Generator
) -> None:
    n_exposures, n_components = len(state.residual), len(tracks.role)
    room = np.empty((n_exposures, N_COLUMNS))
    partner = np.empty((n_exposures * (tracks.partner >= 0), N_COLUMNS))
    if tracks.partner >= 0:
        update_component(tracks, state, tracks.partner, partner, partner[:0], heat, rng)
    # In a fixed order, sources that all overlap would pass a change round in a slow circle.
    order = np.arange(n_components)
    for i in range(n_components):
        k = i + int((n_components - i) * rng.random())
        j, order[k] = order[k], order[i]
        n = tracks.offsets[j + 1] - tracks.offsets[j]
        if n and due[j] and j != tracks.partner and tracks.role[j] != STEADY:
            update_component(tracks, state, j, room[:n], partner, heat, rng)
    for pair in tracks.pairs:
        if rng.random() < _PAIR_SHARE:
            trade_variability(tracks, state, pair, heat, rng)
    reassign_spikes(tracks, state, heat, rng)


@compiled
def update_component(
    tracks: Tracks,
    state: State,
    j: int,
    view: np.ndarray,
    partner: np.ndarray,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Draw one component's traits and events with its curve integrated out, then the curve."""
    counted = 1.0 * (tracks.role[j] == SOURCE)
    count_traits(state.census, state.cells[j], -counted)
    fill_data(tracks, state, j, partner, heat, view)
    fill_events(state.events[tracks.offsets[j] :], view)
    edges = random_windows(len(view), rng)
    beyond = draw_noise_traits(tracks, state, j, view, edges, rng)
    fill_noises(tracks, state, j, view)
    move_events(tracks, state, j, view, edges, beyond, rng)
    put_curve(tracks, state, j, draw_curve(view, rng), partner, heat, rng)
    draw_event_traits(tracks, state, j, rng)
    count_traits(state.census, state.cells[j], counted)
