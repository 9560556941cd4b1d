"""The model of the response's errors.

In exposure p, detector d, the counts S of the sources j are wrong by::

    shape sqrt(sum_j growth_pj^2 mean_d(S_pdj^2)) x_pd  +  gain sum_j growth_pj S_pdj y_pj

x and y have a variance of one. They depend on the sources' offsets alone, so they return when a
pointing does. y has heavy tails. On top come a fade with the angle off axis, and an error of scale
that no number of pointings lowers. docs/statistics.rst gives the real data behind the figures.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..linear.design import Design
from ..linear.solver import Solution
from .model import CountsModel

#: The shape error that any response is taken to have, and that of the real Crab in 25-50 keV.
FLOOR_SHAPE, USUAL_SHAPE = 0.003, 0.022
#: The most that is measured. A misfit that needs more is not the response's: a source is missing,
#: most likely.
MAX_SHAPE = 0.15
# A gain error looks just like variability, so it cannot be measured and is tied to the shape
# error, as the real Crab has it. So is the error of scale, as shadows that are too sharp give it.
_GAIN_PER_SHAPE, _SCALE_PER_SHAPE = 0.7, 0.5
# For each degree: errors double at 12 deg, where the rim of the mask begins to cut the shadows.
_GROWTH = 1 / 12
#: The tails: one offset in 25 has an error four times as large. Chances, and variances of mean one.
TAIL_CHANCES = np.array([0.96, 0.04])
TAIL_VARIANCES = np.array([1.0, 16.0]) / (TAIL_CHANCES @ [1.0, 16.0])
# The sources of an exposure whose gain errors are modelled: those that give the most counts.
_N_BRIGHT = 4


@dataclass(frozen=True)
class ResponseErrors:
    """How wrong the response is.

    Attributes
    ----------
    shape : float
        The error of a source's counts in one detector, as a fraction of their rms over detectors.
    fade, fade_error : float
        The fraction by which sources brighten for each degree off axis, beyond what the
        response says (negative if they fade), and its error.
    saturated : bool
        Whether ``shape`` was measured, and even `MAX_SHAPE` falls well short of the misfit.
    gain : float
        The rms of the fraction by which a source is wrong in all detectors, at one offset.
    scale : float
        The fraction by which it is wrong at all offsets.
    growth : float
        Shape and gain errors are 1 + (growth x degrees off axis)**3 times larger.
    """

    shape: float = 0.0
    fade: float = 0.0
    fade_error: float = 0.0
    saturated: bool = False
    gain: float = 0.0
    scale: float = 0.0
    growth: float = 0.0

    @classmethod
    def given(cls, fraction: float) -> ResponseErrors:
        """What a user's number means: that error of shape and of scale, at any angle."""
        return cls(fraction, scale=fraction)

    @classmethod
    def of_shape(cls, shape: float = USUAL_SHAPE) -> ResponseErrors:
        """All the errors of a real response whose shape error on axis is ``shape``."""
        gain, scale = _GAIN_PER_SHAPE * shape, _SCALE_PER_SHAPE * shape
        return cls(shape, gain=gain, scale=scale, growth=_GROWTH)

    def variance(self, power: np.ndarray) -> np.ndarray:
        """What the shape error adds to the counts' variance, (N, 1), for `Brightness.power`."""
        return self.shape**2 * power[:, None]

    def is_close(self, other: ResponseErrors) -> bool:
        """Whether the two differ by too little to be worth another fit."""
        same_shape = abs(self.shape - other.shape) <= 0.05 * self.shape
        return same_shape and abs(self.fade - other.fade) <= 0.5 * self.fade_error


class Brightness(NamedTuple):
    """The sources' counts, to which the response errors are in proportion.

    Attributes
    ----------
    power : `~numpy.ndarray`
        The sum over sources of their mean square counts in a detector, grown off axis, (N,).
    source : `~numpy.ndarray`
        Each exposure's R brightest sources, (N, R); -1 where there are fewer.
    counts : `~numpy.ndarray`
        Their counts, grown off axis, (N, R, D).
    tail : `~numpy.ndarray`
        The variance of their gain errors over the usual one, given the data, (N, R).
    """

    power: np.ndarray
    source: np.ndarray
    counts: np.ndarray
    tail: np.ndarray

    @classmethod
    def dark(cls, n: int, n_detectors: int) -> Brightness:
        """That of ``n`` exposures without sources."""
        empty = np.zeros((n, 0))
        return cls(np.zeros(n), empty.astype(int), np.zeros((n, 0, n_detectors)), empty)

    @classmethod
    def of_fit(
        cls, model: CountsModel, sources: Design, solution: Solution, growth: float
    ) -> Brightness:
        """That of the fitted fluxes, for the design ``sources``."""
        (n, n_detectors), rows = model.counts.shape, sources.exposure
        flux = np.sqrt(np.append(sure_square(solution, model.n_sources), 0.0))
        size = flux[solution.index[rows, sources.component]]
        if model.off_axis is not None:
            size *= 1 + (growth * model.off_axis[rows, sources.component]) ** 3
        power = size**2 * np.einsum("id,id->i", sources.values, sources.values) / n_detectors
        order = np.flatnonzero(power)
        order = order[np.lexsort((-power[order], rows[order]))]
        rank = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
        order, rank = order[rank < _N_BRIGHT], rank[rank < _N_BRIGHT]
        source = np.full((n, rank.max(initial=-1) + 1), -1)
        counts = np.zeros((*source.shape, n_detectors))
        source[rows[order], rank] = sources.component[order]
        counts[rows[order], rank] = size[order, None] * sources.values[order]
        return cls(np.bincount(rows, power, n), source, counts, np.ones(source.shape))

    def gain_errors(self, gain: float) -> np.ndarray:
        """The counts of one sigma of each bright source's gain error, (N, R, D)."""
        return gain * np.sqrt(self.tail)[..., None] * self.counts

    def with_tails(
        self, before: Brightness, solution: Solution, errors: np.ndarray, background: int
    ) -> Brightness:
        """Weigh each gain error's two variances by how well they explain the residuals.

        ``errors`` are this object's `gain_errors`, whitened like the ``solution``, whose problem
        was posed with the tails of ``before``. A change d of the variance, in units of the usual
        one, changes the log evidence by (d r^2 / (1 + d n) - ln(1 + d n)) / 2, where r is the
        residuals' score for that error and n its variance.
        """
        problem, rows = solution.problem, np.arange(len(self.power))[:, None]
        level = dense_column(problem.design, background)
        level /= np.maximum(np.linalg.norm(level, axis=1, keepdims=True), 1e-300)
        contrast = errors - level[:, None] * np.einsum("nrd,nd->nr", errors, level)[..., None]
        # What the exposure's own bin absorbs says nothing about its gain.
        bins = solution.index[rows, self.source]
        free = 1 - problem.information_by_exposure()[rows, self.source] / solution.information[bins]
        same = self.source[:, :, None] == before.source[:, None, :]
        held = np.sum(same * before.tail[:, None, :], axis=2)
        information = np.clip(free, 0, 1) * np.sum(contrast**2, axis=2)
        score = np.einsum("nrd,nd->nr", contrast, solution.residuals)
        change = TAIL_VARIANCES[:, None, None] - held
        spread = np.maximum(1 + change * information, 1e-3)
        logs = (
            np.log(TAIL_CHANCES)[:, None, None] + (change * score**2 / spread - np.log(spread)) / 2
        )
        chances = np.exp(logs - logsumexp(logs, axis=0))
        return self._replace(tail=np.tensordot(TAIL_VARIANCES, chances, 1))


def sure_square(solution: Solution, n_sources: int) -> np.ndarray:
    """The square of each source bin's flux, (B,), less 3 sigma: noise is no evidence of counts."""
    square = np.maximum(solution.flux**2 - 9 * solution.variance, 0.0)
    return square * (solution.component < n_sources)


def spilling_square(solution: Solution, n_sources: int) -> np.ndarray:
    """`sure_square`, lowered for a source at the field's edge, (B,).

    It has only its counts to hand on, however large a flux they stand for. So a bin counts less in
    proportion where an exposure tells under a tenth as much of it as of the best-seen bin.
    """
    each = solution.information / np.bincount(solution.entry_bin, minlength=len(solution.flux))
    best = each[solution.component < n_sources].max(initial=1e-300)
    return sure_square(solution, n_sources) * np.minimum(each, best / 10) / (best / 10)


def spill(solution: Solution, n_sources: int) -> np.ndarray:
    """The square of the flux whose response errors can pass into each bin, (B,).

    A wrong response blurs or moves a source, and hands a part of it to those that it is
    correlated with.
    """
    ratio = spilling_square(solution, n_sources) / solution.variance
    squares = solution.covariance.power(2)
    squares.setdiag(0.0)
    return squares @ ratio / solution.variance


def sensitivity(model: CountsModel, used: np.ndarray) -> np.ndarray:
    """What each entry of the sources' design would say about a faint source, up to a factor."""
    inverse = used / np.where(model.background > 0, model.background, 1.0)
    return np.einsum("id,id->i", model.sources.values**2, inverse[model.sources.exposure])


def mean_off_axis(model: CountsModel) -> np.ndarray:
    """Each source's off-axis angle, weighted as in its mean flux, (K,)."""
    sources = model.sources
    if model.off_axis is None:
        return np.zeros(model.n_sources)
    weight = sensitivity(model, model.mask)
    angle = model.off_axis[sources.exposure, sources.component]
    total = np.bincount(sources.component, weight, model.n_sources)
    return np.bincount(sources.component, weight * angle, model.n_sources) / (total + (total == 0))


def tilt(model: CountsModel, fade: float) -> Design:
    """The sources' design with a ``fade`` about each one's mean angle, so its mean flux stays."""
    sources = model.sources
    if model.off_axis is None or not fade:
        return sources
    angle = model.off_axis[sources.exposure, sources.component]
    gain = np.exp(fade * (angle - mean_off_axis(model)[sources.component]))
    return Design(
        sources.exposure, sources.component, sources.values * gain[:, None], sources.shape
    )


def leverage(solution: Solution) -> np.ndarray:
    """Each design entry's share of its bin's degree of freedom."""
    share = solution.rank / max(len(solution.flux), 1)
    return share * solution.problem.information / solution.information[solution.entry_bin]


def dense_column(design: Design, component: int) -> np.ndarray:
    """One component's values in all exposures, (N, D)."""
    column = np.zeros(design.shape[:2])
    rows, column_values = design.column(component)
    column[rows] = column_values
    return column
