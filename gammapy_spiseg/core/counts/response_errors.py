"""The model of the response's errors.

In exposure p, detector d, the counts S of the sources j are wrong by::

    shape sqrt(sum_j growth_pj^2 mean_d(S_pdj^2)) x_pd  +  gain sum_j growth_pj S_pdj y_pj

x and y have a variance of one. They depend on the sources' offsets alone, so they return when a
pointing does. y has heavy tails, and x is partly the mask's own (`.aperture_errors`). On top
come a fade with the angle off axis, and an error of scale that no number of pointings lowers.
docs/statistics.rst gives the real data behind the figures.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..linear.design import Design
from ..linear.solver import Solution
from .model import CountsModel

#: The shape error that any response is taken to have, and that of the real Crab in 25-50 keV.
FLOOR_SHAPE, USUAL_SHAPE = 0.003, 0.02
#: The most that is measured. A misfit that needs more is not the response's: a source is missing,
#: most likely.
MAX_SHAPE = 0.15
# A gain error looks just like variability, so the data can only limit it. Below that limit it is
# tied to the shape error, as the real Crab has it. So is the error of scale, which shadows that are
# too sharp give; or, once that is measured, to the aperture's error, which is the part that lasts.
_GAIN_PER_SHAPE, _SCALE_PER_SHAPE = 0.7, 0.5
# For each degree: errors double at 12 deg, where the rim of the mask begins to cut the shadows.
_GROWTH = 1 / 12
# Near the edge of the field a few rays give all the counts. There the gain is wrong by this many
# shape errors at 13 deg, as the real Crab has it. The power of the angle is that by which the
# built-in response strays from the official map of the camera's area.
_EDGE_PER_SHAPE, _EDGE_ANGLE, _EDGE_POWER = 2.5, 13.0, 8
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
    edge : float
        A further gain error near the edge of the field, times `edge_profile`.
    aperture : float or None
        The rms of the errors that belong to places on the mask. None until it is measured.
    """

    shape: float = 0.0
    fade: float = 0.0
    fade_error: float = 0.0
    saturated: bool = False
    gain: float = 0.0
    scale: float = 0.0
    growth: float = 0.0
    edge: float = 0.0
    aperture: float | None = 0.0

    @classmethod
    def given(cls, fraction: float) -> ResponseErrors:
        """What a user's number means: that error of shape and of scale, at any angle."""
        return cls(fraction, scale=fraction)

    @classmethod
    def of_shape(cls, shape: float = USUAL_SHAPE) -> ResponseErrors:
        """All the errors of a real response whose shape error on axis is ``shape``."""
        gain, scale, edge = (
            x * shape for x in (_GAIN_PER_SHAPE, _SCALE_PER_SHAPE, _EDGE_PER_SHAPE)
        )
        return cls(shape, gain=gain, scale=scale, growth=_GROWTH, edge=edge, aperture=None)

    def with_aperture(self, rms: float) -> ResponseErrors:
        """These errors once the aperture's are measured, which say more about the scale's."""
        return replace(self, aperture=rms, scale=_SCALE_PER_SHAPE * rms)

    def variance(self, power: np.ndarray) -> np.ndarray:
        """What the shape error adds to the counts' variance, (N, 1), for `Brightness.power`."""
        return self.shape**2 * power[:, None]

    def is_close(self, other: ResponseErrors) -> bool:
        """Whether the two differ by too little to be worth another fit."""
        change = max(abs(self.shape - other.shape), abs(self.gain - other.gain))
        return change <= 0.05 * self.shape and abs(self.fade - other.fade) <= 0.5 * self.fade_error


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
    edge : `~numpy.ndarray`
        Their `edge_profile`, over the growth that ``counts`` has, (N, R).
    """

    power: np.ndarray
    source: np.ndarray
    counts: np.ndarray
    tail: np.ndarray
    edge: np.ndarray

    @classmethod
    def of_contrast(cls, counts: np.ndarray, smooth: np.ndarray, used: np.ndarray) -> Brightness:
        """A guess without a fit, from how far the ``counts`` scatter about a ``smooth`` model.

        All are (N, D). Half of a shadow's mean square is contrast. Twice the Poisson variance is
        taken off, which is 3 sigma for 19 detectors: noise is no evidence of a source.
        """
        excess = np.sum(used * ((counts - smooth) ** 2 - 2 * smooth), axis=1)
        power = 2 * np.maximum(excess, 0.0) / np.maximum(used.sum(axis=1), 1)
        empty = np.zeros((len(power), 0))
        return cls(
            power, empty.astype(int), np.zeros((*empty.shape, counts.shape[1])), empty, empty
        )

    @classmethod
    def of_fit(
        cls, model: CountsModel, sources: Design, solution: Solution, growth: float
    ) -> Brightness:
        """That of the fitted fluxes, for the design ``sources``."""
        (n, n_detectors), rows = model.counts.shape, sources.exposure
        size, power = grown_sources(model, sources, solution, growth)
        order = np.flatnonzero(power)
        order = order[np.lexsort((-power[order], rows[order]))]
        rank = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
        order, rank = order[rank < _N_BRIGHT], rank[rank < _N_BRIGHT]
        source = np.full((n, rank.max(initial=-1) + 1), -1)
        counts = np.zeros((*source.shape, n_detectors))
        source[rows[order], rank] = sources.component[order]
        counts[rows[order], rank] = size[order, None] * sources.values[order]
        edge = np.zeros(source.shape)
        if model.off_axis is not None:
            angle = model.off_axis[rows[order], sources.component[order]]
            edge[rows[order], rank] = edge_profile(angle) / _grown(angle, growth)
        return cls(np.bincount(rows, power, n), source, counts, np.ones(source.shape), edge)

    def usual_gain(self, errors: ResponseErrors) -> np.ndarray:
        """The rms of each bright source's gain error, as a fraction of its ``counts``: (N, R)."""
        return np.hypot(errors.gain, errors.edge * self.edge)

    def gain_errors(self, errors: ResponseErrors) -> np.ndarray:
        """The counts of one sigma of each bright source's gain error, (N, R, D)."""
        return (self.usual_gain(errors) * np.sqrt(self.tail))[..., None] * self.counts

    def gain_evidence(
        self, before: Brightness, solution: Solution, errors: np.ndarray, background: int
    ) -> GainEvidence:
        """What the residuals say about each gain error.

        ``errors`` are their usual sizes in counts, whitened like the ``solution``, whose problem
        was posed with the tails of ``before``.
        """
        problem, rows = solution.problem, np.arange(len(self.power))[:, None]
        level = dense_column(problem.design, background)
        # What the exposure's own bins absorb, the source's and the level's, says nothing of a gain.
        total = np.append(solution.information, np.inf)[solution.index]
        free = 1 - problem.information_by_exposure()[rows, self.source] / total[rows, self.source]
        absorbed = np.einsum("nrd,nd->nr", errors, level) ** 2 / total[:, [background]]
        same = self.source[:, :, None] == before.source[:, None, :]
        return GainEvidence(
            np.einsum("nrd,nd->nr", errors, solution.residuals),
            np.clip(free, 0, 1) * (np.sum(errors**2, axis=2) - absorbed),
            np.sum(same * before.tail[:, None, :], axis=2),
        )


class GainEvidence(NamedTuple):
    """The residuals' score r for each gain error, its variance n, and the variance that it has.

    All are (N, R), in units of the usual error. A change d of the last changes the log evidence by
    (d r^2 / (1 + d n) - ln(1 + d n)) / 2.
    """

    score: np.ndarray
    information: np.ndarray
    held: np.ndarray

    def logs(self, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """The log posterior of each tail, (2, N, R), for ``factor`` times the gain error."""
        change = factor**2 * TAIL_VARIANCES[:, None, None] - self.held
        spread = np.maximum(1 + change * self.information, 1e-3)
        evidence = (change * self.score**2 / spread - np.log(spread)) / 2
        return np.log(TAIL_CHANCES)[:, None, None] + evidence

    def tail(self) -> np.ndarray:
        """Each error's variance given the data, (N, R)."""
        return np.tensordot(TAIL_VARIANCES, softmax(self.logs(), axis=0), 1)


def edge_profile(angle: np.ndarray) -> np.ndarray:
    """The edge's gain error at these degrees off axis, in units of `ResponseErrors.edge`."""
    return (angle / _EDGE_ANGLE) ** _EDGE_POWER


def _grown(angle: np.ndarray, growth: float) -> np.ndarray:
    return 1 + (growth * angle) ** 3


def grown_sources(
    model: CountsModel, sources: Design, solution: Solution, growth: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of ``sources``: its sure flux, grown off axis, and its mean square counts."""
    where = sources.exposure, sources.component
    size = np.sqrt(np.append(sure_square(solution, model.n_sources), 0.0))[solution.index[where]]
    if model.off_axis is not None:
        size *= _grown(model.off_axis[where], growth)
    return size, size**2 * np.einsum("id,id->i", sources.values, sources.values) / sources.shape[1]


def median_error(sizes: np.ndarray, log_likelihood: np.ndarray, usual: float) -> float:
    """The posterior's median of an error that has one of these ``sizes``, evenly spaced in the log.

    The prior is half a Cauchy distribution above the first, with about the ``usual`` error as its
    median. So that is what sources too faint to measure it get.
    """
    prior = sizes / (1 + ((sizes - sizes[0]) / (usual - sizes[0])) ** 2)
    weights = softmax(np.log(prior) + log_likelihood)
    return float(np.interp(0.5, np.cumsum(weights) - weights / 2, sizes))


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
