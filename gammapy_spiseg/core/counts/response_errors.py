"""Errors of the response: what they add to the counts' variance, and their size from residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..linear.design import Design
from ..linear.solver import Solution
from .model import CountsModel

# The most that is measured, some four times the real Crab's 3.3 % (docs/statistics.rst). A
# misfit that needs more is not the response's: a source is missing, most likely.
MAX_SHAPE = 0.15
# For each degree. A steeper slope, a factor of e over 10 degrees, is taken for variability.
_MAX_FADE = 0.1
# Like offsets have like errors, so these average down over this many exposures and no further.
# Set from what wrong mask distances, detector sizes and rotations leak into empty sky.
_DISTINCT_OFFSETS = 10
# The evidence needed for an error, in sigma. Any real response has a shape error of a few per
# cent, so for one below 5 % a one-sided false alarm of 1 % will do.
_EVIDENCE = 3.0
_USUAL_EVIDENCE, _USUAL_SHAPE = 2.33, 0.05
# The same for `_blur_chi2`: with 2 dof, a false alarm of exp(-14 / 2) = 0.1 %.
_BLUR_CHI2 = 14.0
# The most, in sigma, that one exposure may add to the evidence.
_CLIP = 3.0
# The sources that are refitted in each exposure; each costs one of its 19 degrees of freedom.
_BRIGHTEST = 3
# The chi2 that changes too small for a bin of their own leave in a variable source's bin. It is
# below the penalty of 10 to 15 that would have split the bin; the value is a choice.
_HIDDEN_CHI2 = 5.0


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
        Whether ``shape`` was measured, and stopped at `MAX_SHAPE` short of the misfit.
    """

    shape: float = 0.0
    fade: float = 0.0
    fade_error: float = 0.0
    saturated: bool = False

    def variance(self, power: np.ndarray) -> np.ndarray:
        """The variance added to the counts, (N, 1), for the sources' `source_power`."""
        return self.shape**2 * power[:, None]

    def is_close(self, other: ResponseErrors) -> bool:
        """Whether the two differ by too little to be worth another fit."""
        same_shape = abs(self.shape - other.shape) <= 0.05 * self.shape
        return same_shape and abs(self.fade - other.fade) <= 0.5 * self.fade_error


def repeats(n_exposures: np.ndarray) -> np.ndarray:
    """How many times the same response error comes back in so many exposures."""
    return np.maximum(np.asarray(n_exposures) / _DISTINCT_OFFSETS, 1.0)


def source_power(sources: Design, solution: Solution) -> np.ndarray:
    """The sum over sources of their mean square counts in a detector, (N,)."""
    return np.bincount(sources.exposure, _entry_power(sources, solution), sources.shape[0])


def sure_square(solution: Solution, n_sources: int) -> np.ndarray:
    """The square of each source bin's flux, (B,), less 3 sigma: noise is no evidence of counts."""
    square = np.maximum(solution.flux**2 - 9 * solution.variance, 0.0)
    return square * (solution.component < n_sources)


def spill(solution: Solution, n_sources: int) -> np.ndarray:
    """The square of the flux whose response errors can pass into each bin, (B,).

    A wrong response blurs or moves a source, and hands a part of it to those that it is
    correlated with.
    """
    ratio = sure_square(solution, n_sources) / solution.variance
    squares = solution.covariance.power(2)
    squares.setdiag(0.0)
    return squares @ ratio / solution.variance


def _entry_power(sources: Design, solution: Solution) -> np.ndarray:
    square = np.append(sure_square(solution, sources.shape[2]), 0.0)
    bins = solution.index[sources.exposure, sources.component]
    return square[bins] * _dot(sources.values, sources.values) / sources.shape[1]


def sensitivity(model: CountsModel, used: np.ndarray) -> np.ndarray:
    """What each entry of the sources' design would say about a faint source, up to a factor."""
    inverse = used / np.where(model.background > 0, model.background, 1.0)
    return _dot(model.sources.values**2, inverse[model.sources.exposure])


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


def estimate_errors(
    model: CountsModel,
    solution: Solution,
    sigma: np.ndarray,
    variance: np.ndarray,
    current: ResponseErrors,
) -> ResponseErrors:
    """Measure the response errors in a fit; each is zero unless the data demand it.

    Parameters
    ----------
    model, solution
        The band, and its fit with the ``current`` errors.
    sigma, variance : `~numpy.ndarray`
        The errors that the fit used and their statistical part's square, (N, D).
    """
    design = solution.problem.design
    is_source = design.component < model.n_sources
    counts = design.values[is_source] * sigma[design.exposure[is_source]]
    sources = Design(
        design.exposure[is_source], design.component[is_source], counts, model.sources.shape
    )
    power = _entry_power(sources, solution)
    if not power.any():
        return ResponseErrors()
    level = np.zeros(sigma.shape)
    rows, values = design.column(model.n_sources)
    level[rows] = values
    errors = _estimate_shape(solution, sources, power, level * sigma, sigma, variance)
    if model.off_axis is None:
        return errors
    bright = np.flatnonzero(is_source)[power > 0]
    change, error = _estimate_fade(solution, bright, level, model.off_axis)
    fade = current.fade + change
    if abs(fade) < _EVIDENCE * error or abs(fade) > _MAX_FADE:
        return errors
    return replace(errors, fade=fade, fade_error=error)


def _estimate_shape(
    solution: Solution,
    sources: Design,
    power: np.ndarray,
    level: np.ndarray,
    sigma: np.ndarray,
    variance: np.ndarray,
) -> ResponseErrors:
    """The shape error that brings the exposures' chi2 to their degrees of freedom.

    In each exposure the background and the brightest sources are first fitted afresh, so that
    variability which the bins have missed does not count.
    """
    n_exposures = len(sigma)
    weight = solution.problem.mask / np.sqrt(variance)
    design = solution.problem.design
    refitted = np.zeros(design.shape[::2], bool)
    refitted[:, sources.shape[2]] = True
    columns = [level * weight]
    order = np.lexsort((-power, sources.exposure))
    rank = np.arange(len(order)) - sources.pointer[sources.exposure]
    for i in range(_BRIGHTEST):
        entries = order[(rank == i) & (power[order] > 0)]
        rows = sources.exposure[entries]
        columns.append(np.zeros(sigma.shape))
        columns[-1][rows] = sources.values[entries] * weight[rows]
        refitted[rows, sources.component[entries]] = True
    residuals, free = _project_out(solution.residuals * sigma * weight, columns)
    free *= solution.problem.mask

    spent = leverage(solution) * (1 - _hidden_chi2(solution, sources.shape[2]))
    spent *= ~refitted[design.exposure, design.component]
    contrasts = np.maximum(solution.problem.mask.sum(axis=1) - 1, 1)
    dof = free.sum(axis=1) * (1 - np.bincount(design.exposure, spent, n_exposures) / contrasts)
    rows = dof > 1
    chi2 = _dot(residuals, residuals)[rows]
    inverse = (_dot(free, weight**2) / np.maximum(free.sum(axis=1), 1))[rows]
    lever = np.bincount(sources.exposure, power, n_exposures)[rows] * inverse
    dof = dof[rows]
    if not lever.any():
        return ResponseErrors()
    # Poisson counts scatter more than Gaussian ones.
    scatter = np.sqrt((2 + inverse) / dof)

    def evidence(shape: float) -> float:
        expected = 1 + shape**2 * lever
        pulls = np.clip((chi2 / (dof * expected) - 1) / scatter, -_CLIP, _CLIP)
        weights = lever / (expected * scatter)
        return float(weights @ pulls / np.linalg.norm(weights))

    excess = evidence(0.0)
    if excess <= 0:
        return ResponseErrors()
    saturated = evidence(MAX_SHAPE) > 0
    shape = MAX_SHAPE if saturated else brentq(evidence, 0.0, MAX_SHAPE, xtol=1e-5)
    needed = _USUAL_EVIDENCE if shape < _USUAL_SHAPE else _EVIDENCE
    shown = excess > needed or _blur_chi2(residuals, columns, weight) > _BLUR_CHI2
    return ResponseErrors(shape, saturated=saturated) if shown else ResponseErrors()


def _blur_chi2(residuals: np.ndarray, columns: list[np.ndarray], weight: np.ndarray) -> float:
    """The chi2 gained by making the brightest source's shadows sharper or softer (2 dof).

    Such an error biases the flux long before it shows in the total chi2.
    """
    counts = columns[1] / np.where(weight > 0, weight, 1.0)
    peak = np.abs(counts).max(axis=1, keepdims=True)
    lit = counts / np.where(peak > 0, peak, 1.0)
    templates = np.array([_project_out(columns[1] * lit**n, columns)[0].ravel() for n in (1, 2)])
    score = templates @ residuals.ravel()
    return float(score @ np.linalg.pinv(templates @ templates.T) @ score)


def _hidden_chi2(solution: Solution, n_sources: int) -> np.ndarray:
    """For each design entry, the misfit to expect in its bin if that is bounded by real steps."""
    bins = solution.entry_bin
    is_step = np.diff(solution.flux) ** 2 > 9 * (solution.variance[1:] + solution.variance[:-1])
    is_step &= (np.diff(solution.component) == 0) & (solution.component[1:] < n_sources)
    n_steps = np.append(is_step, 0) + np.append(0, is_step)
    return (_HIDDEN_CHI2 * n_steps / 2 * (1 - 1 / np.bincount(bins)))[bins]


def _estimate_fade(
    solution: Solution, entries: np.ndarray, level: np.ndarray, off_axis: np.ndarray
) -> tuple[float, float]:
    """The slope of bright sources' flux against their off-axis angle, and its error.

    The dither moves a source within hours, so the slope is taken within stretches over which the
    source itself changes little: its bins or a few exposures, whichever gives the smaller error.
    """
    design = solution.problem.design
    entries = entries[np.argsort(design.component[entries], kind="stable")]
    rows, component = design.exposure[entries], design.component[entries]
    contrast, _ = _project_out(design.values[entries], [level[rows]])
    information = _dot(contrast, contrast) + 1e-12 * solution.problem.information[entries]
    bins = solution.entry_bin[entries]
    flux = solution.flux[bins] + _dot(contrast, solution.residuals[rows]) / information
    results = []
    # A bin is cut at every 50 exposures, two rounds of the 5 x 5 dither; a few is one row of it.
    for label, length in ((bins, 50), (component, 5)):
        new = (np.diff(label, prepend=-1) != 0) | (np.diff(rows // length, prepend=-1) != 0)
        results.append(_slope(np.cumsum(new) - 1, off_axis[rows, component], flux, information))
    return min(results, key=lambda result: result[1])


def _slope(
    stretch: np.ndarray, angle: np.ndarray, flux: np.ndarray, information: np.ndarray
) -> tuple[float, float]:
    """Fit flux = mean x (1 + slope x angle) robustly, with a mean for each stretch."""
    total = np.bincount(stretch, information)
    mean = (np.bincount(stretch, information * flux) / total)[stretch]
    centre = (np.bincount(stretch, information * angle) / total)[stretch]
    size = np.bincount(stretch)[stretch]
    # Only a stretch that detects the source, at 5 sigma, can show a relative change.
    keep = (size > 1) & (mean * np.sqrt(total[stretch]) > 5)
    x = (mean * (angle - centre) * np.sqrt(information))[keep]
    y = ((flux - mean) * np.sqrt(information))[keep]
    if len(x) < 10 or x @ x < 1:
        return 0.0, np.inf
    slope, weights = 0.0, np.ones(len(x))
    for _ in range(10):
        misfit = y - slope * x
        square = (weights * misfit) ** 2 / (1 - 1 / size[keep])
        scale = np.sqrt(max(1.0, np.average(square, weights=x**2)))
        weights = _CLIP * scale / np.maximum(np.abs(misfit), _CLIP * scale)
        slope = (weights * x) @ y / ((weights * x) @ x)
    # Variability that is left makes neighbouring exposures' misfits alike.
    memory = np.clip(_lag_one(x) * _lag_one(weights * misfit), 0.0, 0.9)
    return float(slope), float(scale * np.sqrt((1 + memory) / (1 - memory) / ((weights * x) @ x)))


def _lag_one(series: np.ndarray) -> float:
    return float(series[1:] @ series[:-1] / max(series @ series, 1e-300))


def leverage(solution: Solution) -> np.ndarray:
    """Each design entry's share of its bin's degree of freedom."""
    share = solution.rank / max(len(solution.flux), 1)
    return share * solution.problem.information / solution.information[solution.entry_bin]


def _project_out(vectors: np.ndarray, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``columns`` to each row of ``vectors``: the residuals, and their variance for noise."""
    free = np.ones(vectors.shape)
    basis: list[np.ndarray] = []
    for column in columns:
        before = _dot(column, column)
        for unit in basis:
            column = column - _dot(column, unit)[:, None] * unit
        after = _dot(column, column)
        basis.append(column / np.sqrt(np.where(after > 1e-12 * before, after, np.inf))[:, None])
        vectors = vectors - _dot(vectors, basis[-1])[:, None] * basis[-1]
        free -= basis[-1] ** 2
    return vectors, free


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("id,id->i", a, b)
