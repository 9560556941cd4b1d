"""What a posterior learned of how each component varies, as one Gaussian model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._jit.kernels import compiled
from .prior import (
    COUPLING,
    COUPLINGS,
    LEVEL,
    NONE,
    RED,
    RED_RMS,
    TIME_SCALE,
    TIME_SCALES,
    WHITE,
    WHITE_RMS,
)
from .state import State, coupled, rms_squared
from .tracks import SOURCE, Tracks, typical_spacing

__all__ = ["Tally", "Variability"]


@dataclass(frozen=True, eq=False)
class Variability:
    """The prior's three terms, with the variances that they had on average over the draws.

    An event counts with its mean square, so a flare that may be either of two sources' is allowed
    to both. Entries are sorted by component, then by time.

    Attributes
    ----------
    component, exposure : `~numpy.ndarray`
        Shape (entry,).
    variance : `~numpy.ndarray`
        Shape (entry, 3): what the level, the red and the white noise gain since the component's
        last entry, in flux squared. Infinite for a flat prior.
    time_scale : `~numpy.ndarray`
        The red noise's, in the unit of the times: shape (component,).
    """

    component: np.ndarray
    exposure: np.ndarray
    variance: np.ndarray
    time_scale: np.ndarray

    def scaled(self, factor: np.ndarray) -> Variability:
        """The same in a band where the fluxes are ``factor``, shape (component,), times these."""
        flat = np.isinf(self.variance)
        scaled = np.where(flat, 0.0, self.variance) * np.square(factor)[self.component, None]
        return replace(self, variance=np.where(flat, np.inf, scaled))


class Tally:
    """Sums over the draws of one chain."""

    def __init__(self, tracks: Tracks) -> None:
        self.tracks, self.n = tracks, 0
        # The three kinds of event squared, then the red and the white noise's variance.
        self.by_entry = np.zeros((len(tracks.exposure), 5))
        # The red noise's variance, and that times the log of its time scale.
        self.by_component = np.zeros((len(tracks.unit), 2))

    def add(self, state: State) -> None:
        """Count one draw."""
        _add(self.tracks, state, self.by_entry, self.by_component)
        self.n += 1

    @staticmethod
    def mean(tallies: list[Tally], times: np.ndarray) -> Variability:
        """The model of several chains' draws."""
        tracks, n = tallies[0].tracks, sum(tally.n for tally in tallies)
        means = np.sum([tally.by_entry for tally in tallies], axis=0) / n
        total, weighted = np.sum([tally.by_component for tally in tallies], axis=0).T
        scale = typical_spacing(times) * np.exp(weighted / np.where(total > 0, total, 1.0))
        is_first = np.diff(tracks.component, prepend=-1) != 0
        gap = np.where(is_first, np.inf, np.diff(times[tracks.exposure], prepend=0.0))
        variance = means[:, :3].copy()
        variance[:, RED] -= means[:, 3] * np.expm1(-2 * gap / scale[tracks.component])
        variance[:, WHITE] += means[:, 4]
        # Bins that the user gave a source say nothing on how it varies, but the draws do.
        flat = is_first | (tracks.given & (tracks.role[tracks.component] != SOURCE))
        with np.errstate(divide="ignore"):
            variance[flat, LEVEL] = 1 / tracks.precision[flat]
        variance *= tracks.unit[tracks.component, None] ** 2
        return Variability(tracks.component, tracks.exposure, variance, scale)


@compiled
def _add(tracks: Tracks, state: State, by_entry: np.ndarray, by_component: np.ndarray) -> None:
    path = state.path
    for j in range(len(by_component)):
        cells = state.cells[j]
        red = rms_squared(cells[RED_RMS], state.brightness[j])
        white = rms_squared(cells[WHITE_RMS], state.brightness[j])
        coupling = COUPLINGS[cells[COUPLING]]
        by_component[j, 0] += red
        by_component[j, 1] += red * np.log(TIME_SCALES[cells[TIME_SCALE]])
        for i in range(tracks.offsets[j], tracks.offsets[j + 1]):
            by_entry[i, 3] += red * coupled(state, coupling, i, RED)
            by_entry[i, 4] += white * coupled(state, coupling, i, WHITE)
            for kind in range(3):
                if state.events[i, kind] != NONE or (kind == LEVEL and state.leeway[i] > 0):
                    phi = 1.0 * (kind == LEVEL)
                    if kind == RED:
                        phi = tracks.decay[tracks.gap[i], cells[TIME_SCALE]]
                    by_entry[i, kind] += (path[i, kind] - phi * path[max(i - 1, 0), kind]) ** 2
