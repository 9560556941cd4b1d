"""How far a fit can be trusted: misfits, outliers, and sources that the data confuse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..counts.fit import CountsFit
from ..counts.response_errors import leverage

__all__ = [
    "Confusion",
    "Misfit",
    "confused_bins",
    "confused_sources",
    "find_outliers",
    "is_poor_fit",
    "misfit_by_bin",
    "misfit_by_detector",
    "misfit_by_exposure",
    "misfit_by_source",
    "source_correlations",
    "verdict",
]

# The chance that a good fit has a part (an exposure, a bin, a source) that is called poor.
_FALSE_ALARM = 0.01
# The same for a whole fit: the Gaussian tail beyond 5 sigma, since the warning doubts every flux.
_FALSE_ALARM_OF_FIT = 2.9e-7
# With very many data a harmless excess of chi2 is significant too. Below this reduced chi2 the
# errors are too small by less than sqrt(1.2) - 1 = 10 %.
_POOR_REDUCED_CHI2 = 1.2
# Beyond this correlation, one neighbour causes half of a flux's variance.
CONFUSED = 0.5**0.5


@dataclass(frozen=True, eq=False)
class Misfit:
    """The chi2 of some parts of the data, response errors included.

    Attributes
    ----------
    chi2, dof : `~numpy.ndarray`
        Each part's sum of squared residuals, and its expectation.
    probability : `~numpy.ndarray`
        The chance of so large a chi2 in that part, allowing for few counts.
    """

    chi2: np.ndarray
    dof: np.ndarray
    probability: np.ndarray

    @property
    def reduced_chi2(self) -> np.ndarray:
        """NaN for the parts that have no degree of freedom to speak of."""
        return self.chi2 / np.where(self.dof > 0.5, self.dof, np.nan)

    @property
    def poor(self) -> np.ndarray:
        """True for the parts that fit badly; a good fit has one with a chance of 1 %."""
        return _is_poor(self, _FALSE_ALARM)


@dataclass(frozen=True, eq=False)
class Confusion:
    """Which other source a flux trades with most.

    Attributes
    ----------
    neighbour : `~numpy.ndarray`
        That source's index; -1 if none causes half of the flux's variance.
    correlation : `~numpy.ndarray`
        The strongest correlation with another source, confused or not.
    """

    neighbour: np.ndarray
    correlation: np.ndarray


def is_poor_fit(chi2: float, dof: float) -> bool:
    """Whether the chi2 of a whole fit is too high for its fluxes to be trusted."""
    misfit = Misfit(np.asarray(chi2), np.asarray(dof), chdtrc(dof, chi2))
    return dof > 0 and bool(_is_poor(misfit, _FALSE_ALARM_OF_FIT))


def verdict(chi2_stat: float, chi2: float, dof: float) -> str:
    """A whole fit in words, from its chi2 before and after response errors are added.

    Measured response errors bring the second near ``dof`` by construction, so it can condemn a
    fit but not commend one.
    """
    if is_poor_fit(chi2, dof):
        return "poor"
    return "good only with response errors" if is_poor_fit(chi2_stat, dof) else "good"


def misfit_by_exposure(fit: CountsFit) -> Misfit:
    """Each exposure's chi2, (N,)."""
    return _misfit(_moments(fit).sum(axis=2))


def misfit_by_detector(fit: CountsFit) -> Misfit:
    """Each detector's chi2, (D,)."""
    return _misfit(_moments(fit).sum(axis=1))


def misfit_by_bin(fit: CountsFit, binned: CountsFit | None = None) -> Misfit:
    """The chi2 of the exposures that measure each bin, (B,), of ``binned`` or else of ``fit``."""
    solution = (binned or fit).solution
    moments = _moments(fit).sum(axis=2)[:, solution.problem.design.exposure]
    return _misfit(np.array([solution.sum_by_bin(moment) for moment in moments]))


def misfit_by_source(fit: CountsFit) -> Misfit:
    """The chi2 of the exposures that see each source, (K,)."""
    return _misfit(_moments(fit).sum(axis=2) @ fit.seen[:, :-1])


def find_outliers(
    fit: CountsFit, false_alarm: float = _FALSE_ALARM
) -> tuple[np.ndarray, np.ndarray]:
    """Exposures, (N,), and detectors, (D,), that fit far worse than the others.

    Good data have an outlying exposure with the chance ``false_alarm``, and likewise a detector.
    One bad exposure does not condemn a detector, nor does a bad detector condemn every exposure.
    """
    moments = _moments(fit)
    # A detector is judged by its usual residuals, so each square is capped at 8 times its
    # variance of about 2: at 4 sigma.
    capped = moments.copy()
    capped[0] = np.minimum(moments[0], 8 * moments[2])
    detectors = _outlying(capped.sum(axis=1), false_alarm)
    return _outlying(moments[:, :, ~detectors].sum(axis=2), false_alarm), detectors


def _outlying(moments: np.ndarray, false_alarm: float) -> np.ndarray:
    chi2, dof = moments[:2]
    tested = dof > 0.5
    if not tested.any():
        return tested
    # A misfit that all parts share makes none of them an outlier.
    typical = max(1.0, float(np.median(chi2[tested] / dof[tested])))
    return _is_poor(_misfit(np.array([chi2 / typical, *moments[1:]])), false_alarm)


def _is_poor(misfit: Misfit, false_alarm: float) -> np.ndarray:
    """The rule for a poor fit: a chi2 beyond chance for so many parts, and by enough to matter."""
    rare = misfit.probability * np.count_nonzero(misfit.dof > 0.5) < false_alarm
    return rare & (misfit.chi2 > _POOR_REDUCED_CHI2 * misfit.dof)


def _moments(fit: CountsFit) -> np.ndarray:
    """Each squared residual, and the first three cumulants that it should have: (4, N, D)."""
    design = fit.solution.problem.design
    spent = np.bincount(design.exposure, leverage(fit.solution), len(fit.used))
    left = np.clip(1 - spent / np.maximum(fit.used.sum(axis=1), 1), 0.0, 1.0)
    dof = fit.used * left[:, None]
    # For Poisson counts of mean 1 / x, a squared pull has the cumulants 1, 2 + x, 8 + 22 x + x**2.
    x = 1 / fit.sigma**2
    return np.array([fit.residuals**2, dof, dof * (2 + x), dof * (8 + 22 * x + x**2)])


def _misfit(moments: np.ndarray) -> Misfit:
    """Probabilities from the shifted and scaled chi2 distribution with the same three cumulants."""
    chi2, dof = moments[:2]
    tested = dof > 0.5
    second, third = np.where(tested, moments[2:], 1.0)
    scale = third / (4 * second)
    shape = second / (2 * scale**2)
    probability = chdtrc(shape, np.maximum((chi2 - dof) / scale + shape, 0.0))
    return Misfit(chi2, dof, np.where(tested, probability, 1.0))


def source_correlations(fit: CountsFit) -> np.ndarray:
    """The correlations of the sources' mean fluxes, (K, K); zero for a source never seen."""
    weights = fit.mean_weights()
    covariance = weights.T @ fit.solution.covariance_times(weights)
    error = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    error[error == 0] = np.inf
    return np.clip((covariance + covariance.T) / (2 * np.outer(error, error)), -1.0, 1.0)


def confused_sources(fit: CountsFit) -> Confusion:
    """For each source, (K,), the one that its mean flux is confused with."""
    correlations = source_correlations(fit)
    np.fill_diagonal(correlations, 0.0)
    source, other = np.indices(correlations.shape).reshape(2, -1)
    return _strongest(source, other, correlations.ravel(), len(correlations))


def confused_bins(fit: CountsFit) -> Confusion:
    """For each bin, (B,), the source that has a bin which it is confused with."""
    solution, k = fit.solution, fit.model.n_sources
    covariance = solution.covariance.tocoo()
    source, other = solution.component[covariance.row], solution.component[covariance.col]
    keep = (source < k) & (other < k) & (source != other)
    row, column = covariance.row[keep], covariance.col[keep]
    error = np.sqrt(solution.variance)
    correlation = covariance.data[keep] / (error[row] * error[column])
    return _strongest(row, other[keep], correlation, len(error))


def _strongest(item: np.ndarray, other: np.ndarray, correlation: np.ndarray, n: int) -> Confusion:
    neighbour, strongest = np.full(n, -1), np.zeros(n)
    np.maximum.at(strongest, item, np.abs(correlation))
    best = np.abs(correlation) == strongest[item]
    neighbour[item[best]], strongest[item[best]] = other[best], correlation[best]
    return Confusion(np.where(np.abs(strongest) > CONFUSED, neighbour, -1), strongest.clip(-1, 1))
