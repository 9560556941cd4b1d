"""The model of the response's errors.

In exposure p, detector d, the counts S of the sources j are wrong by::

    shape sqrt(sum_j growth_pj^2 mean_d(S_pdj^2)) x_pd  +  gain sum_j growth_pj S_pdj y_pj

x and y have a variance of one. They depend on the sources' offsets alone, so they return when a
pointing does. y has heavy tails, and x is partly the mask's own (`.aperture_errors`). On top
come a fade with the angle off axis, and an error of scale that no number of pointings lowers.
benchmarks/real_crab.py measures them in the real data behind the figures.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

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


def grown(angle: np.ndarray, growth: float) -> np.ndarray:
    """How many times larger the errors are at these degrees off axis."""
    scaled = growth * angle
    return 1 + scaled * scaled * scaled


def edge_profile(angle: np.ndarray) -> np.ndarray:
    """The edge's gain error at these degrees off axis, in units of `ResponseErrors.edge`."""
    return (angle / _EDGE_ANGLE) ** _EDGE_POWER


def log_evidence(
    variance: np.ndarray | float, score: np.ndarray, information: np.ndarray
) -> np.ndarray:
    """The gain in log evidence if a Gaussian term of this ``score`` gets more ``variance``."""
    # A variance that is taken away must leave some.
    spread = np.maximum(1 + variance * information, 1e-3)
    return (variance * score**2 / spread - np.log(spread)) / 2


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


def mean_off_axis(model: CountsModel) -> np.ndarray:
    """Each source's off-axis angle, weighted as in its mean flux, (K,)."""
    sources = model.sources
    if model.off_axis is None:
        return np.zeros(model.n_sources)
    weight = model.sensitivity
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
