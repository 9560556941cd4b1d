"""Fit one band's counts on given time bins, with statistical and systematic errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..linear.problem import Problem
from ..linear.solver import UNDETERMINED, Solution, solve
from ..options import FitOptions
from .aperture_errors import ApertureErrors, aperture_columns
from .brightness import Brightness, grown_sources
from .edge_steps import false_step_variance
from .error_draws import draw_errors, draw_scores
from .error_estimates import estimate_errors
from .likelihood import Likelihood, Prediction
from .model import CountsModel
from .response_errors import (
    ResponseErrors,
    edge_profile,
    leverage,
    mean_off_axis,
    spill,
    spilling_square,
)
from .whitening import Whitening

__all__ = ["CountsFit", "CountsModel", "fit_counts"]

# The change of chi2 at which a fit stops: no flux then moves by over sqrt(1e-3) = 0.03 sigma.
TOLERANCE = 1e-3
# The correction for noisy weights is of first order in h, the fitted values for each count. It
# is not carried further than this, where it raises the variances by 2 h = 60 %.
_MAX_WEIGHT_NOISE = 0.3
# The relative change of the response errors' variance by which their share is differentiated.
_NUDGE = 0.01
# Where the aperture's errors are not modelled: the share of a source that passes to one fully
# correlated with it, over the shape error. Set from what wrong lengths do to a simulated field.
_SPILL = 1.5
# A smaller drift of the pattern is allowed for without a word: real data are never free of those.
_NOTED_DRIFT = 0.002
# A fit's properties that take long, and that the rms of the aperture's errors does not enter.
_SLOW_ERRORS = ("aperture", "error_scores", "scatter_variance")


def fit_counts(
    model: CountsModel,
    starts: np.ndarray,
    *,
    statistic: str = FitOptions.statistic,
    systematic: float | str | ResponseErrors = 0.0,
    initial: CountsFit | None = None,
    tolerance: float = TOLERANCE,
) -> CountsFit:
    """Fit the sources' fluxes, the background's level and, if wanted, its detector pattern.

    Parameters
    ----------
    model : `CountsModel`
        One band's counts and components.
    starts : `~numpy.ndarray`
        True where a bin begins, (N, K + 1), with the background last.
    statistic, systematic
        As in `~gammapy_spiseg.core.options.FitOptions`, but the response is exact by default.
        ``systematic`` may also be the `ResponseErrors` of another fit.
    initial : `CountsFit`, optional
        A fit of the same data to start from.
    tolerance : float
        Stop once a step changes chi2 by less than this.
    """
    likelihood = Likelihood(model, FitOptions(statistic).statistic)
    starts = np.asarray(starts, dtype=bool)
    shape = (len(model.counts), model.n_sources + 1)
    if starts.shape != shape:
        raise ValueError(f"starts has shape {starts.shape}, not (exposure, sources + 1) {shape}")
    errors = given_errors(systematic)
    start = likelihood.first_guess() if initial is None else initial.prediction
    if errors is not None:
        return CountsFit.maximise(likelihood, starts, start, errors, tolerance).with_aperture()
    errors = ResponseErrors.of_shape() if initial is None else initial.response_errors
    fit = CountsFit.maximise(likelihood, starts, start, errors, tolerance)
    return fit.with_own_errors(tolerance).with_aperture()


def given_errors(systematic: float | str | ResponseErrors) -> ResponseErrors | None:
    """The response errors that the ``systematic`` option gives; None if they are to be measured."""
    if isinstance(systematic, ResponseErrors):
        return systematic
    checked = FitOptions(systematic=systematic).systematic
    return None if checked == "auto" else ResponseErrors.given(float(checked))


@dataclass(frozen=True, eq=False)
class CountsFit:
    """A fit of one band; made by `fit_counts`.

    Values by bin follow ``solution``, whose components are the K sources, the background's level,
    and then the changes of the detector pattern in the last step.

    Attributes
    ----------
    solution : `~gammapy_spiseg.core.linear.solver.Solution`
        The last least-squares step.
    posed, prediction : `~gammapy_spiseg.core.counts.likelihood.Prediction`
        The model that gave that step its weights, and the one that it found.
    response_errors : `~gammapy_spiseg.core.counts.response_errors.ResponseErrors`
        Those that were given or measured.
    """

    likelihood: Likelihood
    solution: Solution
    posed: Prediction
    prediction: Prediction
    response_errors: ResponseErrors
    converged: bool

    @classmethod
    def maximise(
        cls,
        likelihood: Likelihood,
        starts: np.ndarray,
        start: Prediction,
        errors: ResponseErrors,
        tolerance: float = TOLERANCE,
    ) -> CountsFit:
        """Fit with the given response errors, from the prediction ``start``."""
        solution, start, best, converged = likelihood.maximise(starts, start, errors, tolerance)
        return cls(likelihood, solution, start, best, errors, converged)

    def measure_errors(self) -> ResponseErrors:
        """The response errors that this fit's residuals show."""
        bright, errors = self.start_for(ResponseErrors.of_shape()).bright, self.response_errors
        return estimate_errors(
            self.model,
            self.solution,
            self._excess,
            self.variance_stat,
            self.model.background * self.posed.pattern,
            bright,
            self.likelihood.gain_evidence(bright, self.posed, self.solution, errors),
            errors,
        )

    def start_for(self, errors: ResponseErrors) -> Prediction:
        """This fit's prediction, as the start of one with other response errors."""
        own = self.response_errors
        if own.shape and own.growth == errors.growth:
            return self.prediction
        sources = self.likelihood.sources(own)
        bright = Brightness.of_fit(self.model, sources, self.solution, errors.growth)
        return replace(self.prediction, bright=bright)

    def with_own_errors(self, tolerance: float = TOLERANCE) -> CountsFit:
        """Refit until the response errors are those that the residuals show."""
        fit = self
        for _ in range(4):
            errors = fit.measure_errors()
            if errors.is_close(fit.response_errors):
                break
            fit = self.maximise(
                fit.likelihood, fit.requested, fit.start_for(errors), errors, tolerance
            )
        return fit

    def with_aperture(self) -> CountsFit:
        """This fit with the rms of the aperture's errors measured, unless that was given.

        It does not change the weights, so only a last fit needs it.
        """
        if self.response_errors.aperture is not None or self.aperture is None:
            return self
        fit = replace(self, response_errors=self.response_errors.with_aperture(self.aperture.rms()))
        vars(fit).update({name: vars(self)[name] for name in _SLOW_ERRORS if name in vars(self)})
        return fit

    def slow_errors(self) -> list[Callable[[], object]]:
        """Jobs that threads may do ahead of `with_aperture`, and of the systematic errors."""
        return [partial(getattr, self, name) for name in _SLOW_ERRORS]

    @property
    def model(self) -> CountsModel:
        """What was fitted."""
        return self.likelihood.model

    @property
    def starts(self) -> np.ndarray:
        """Where the bins of the sources and the background begin, (N, K + 1)."""
        return self.solution.starts[:, : self.model.n_sources + 1]

    @property
    def requested(self) -> np.ndarray:
        """`starts` before they moved to this band's exposures: what other bands may share."""
        return self.solution.requested[:, : self.model.n_sources + 1]

    @property
    def seen(self) -> np.ndarray:
        """Where the sources and the background are measured, (N, K + 1)."""
        return self.solution.problem.seen[:, : self.model.n_sources + 1]

    @property
    def used(self) -> np.ndarray:
        """The data that bear on the fluxes, (N, D)."""
        return self.likelihood.used

    @property
    def informative(self) -> np.ndarray:
        """False for an exposure without data, or whose own fitted pattern absorbs them, (N,)."""
        return self.used.sum(axis=1) > 0

    @property
    def sensitivity(self) -> np.ndarray:
        """`CountsModel.sensitivity`, but zero in the exposures that are not `informative`."""
        return self.model.sensitivity * self.informative[self.model.sources.exposure]

    @cached_property
    def npred(self) -> np.ndarray:
        """Model counts, (N, D): never negative, and zero outside the mask."""
        npred = np.maximum(self.likelihood.npred(self.prediction), 0.0)
        return np.where(self.used, npred, self.model.counts)

    @cached_property
    def background(self) -> np.ndarray:
        """The background's part of ``npred``, (N, D)."""
        levels = self.solution.levels[:, : self.model.n_sources]
        sources = self.likelihood.sources(self.response_errors).predict(levels)
        return self.npred - self.likelihood.offset - self.used * sources

    @property
    def level(self) -> np.ndarray:
        """The background's level in each exposure, (N,); NaN where there are no data."""
        unit = self.model.background.sum(axis=1)
        alone = self.background.sum(axis=1) / np.where(unit > 0, unit, np.nan)
        return np.where(self.informative, self.prediction.level, alone)

    @property
    def pattern(self) -> np.ndarray:
        """The factor fitted to ``model.background``, (N, D): one if given, or outside the mask."""
        ones = np.ones(self.used.shape)
        if self.model.groups is None:
            return ones
        unit = self.level[:, None] * self.model.background
        return np.divide(self.background, unit, out=ones, where=self.model.mask & (unit != 0))

    @cached_property
    def whitening(self) -> Whitening:
        """The errors of the counts in the last step; it turns counts into the problem's units."""
        return self.likelihood.whitening(self.posed, self.response_errors)

    @property
    def sigma(self) -> np.ndarray:
        """The errors that are each detector's own, statistical and of shape, (N, D)."""
        return self.whitening.sigma

    @cached_property
    def variance_stat(self) -> np.ndarray:
        """The statistical variance of the counts, (N, D)."""
        return self.likelihood.variance(self.posed)

    @property
    def residuals(self) -> np.ndarray:
        """Counts less the model, whitened, (N, D); zero where not ``used``."""
        return self.solution.residuals

    @property
    def _excess(self) -> np.ndarray:
        """The same in counts."""
        return self.whitening.undo(self.residuals)

    @property
    def chi2(self) -> float:
        """The sum of the squared ``residuals``."""
        return self.solution.chi2

    @property
    def chi2_stat(self) -> float:
        """The same with statistical errors alone."""
        return float(np.sum(self._excess**2 / self.variance_stat))

    @property
    def dof(self) -> int:
        """The number of data ``used``, less that of the independent fitted values."""
        return self.solution.problem.n_data - self.solution.rank

    @property
    def cash(self) -> float:
        """-2 ln L, as Gammapy's Cash statistic has it, over the model's mask."""
        return self.likelihood.cash(self.likelihood.npred(self.prediction))

    @property
    def systematic(self) -> float:
        """The response's error, as a fraction of a source's counts."""
        return self.response_errors.shape

    @property
    def flux(self) -> np.ndarray:
        """Each bin's flux; NaN where the data do not determine it."""
        return np.where(self.solution.determined, self.solution.flux, np.nan)

    @property
    def error_stat(self) -> np.ndarray:
        """Each bin's statistical error; infinite where undetermined."""
        variance = (self.solution.variance - self.scatter_variance) * self._few_counts_factor
        return np.where(self.solution.determined, np.sqrt(variance), np.inf)

    @property
    def error_sys(self) -> np.ndarray:
        """Each bin's error from the response; infinite where undetermined."""
        variance = (self._scale_errors * self.solution.flux) ** 2 + self._false_step_variance
        if self.systematic:
            variance += self._drawn_variance
        if self.systematic and self.aperture is None:
            variance += (_SPILL * self.systematic) ** 2 * spill(self.solution, self.model.n_sources)
        return np.where(self.solution.determined, np.sqrt(variance), np.inf)

    @property
    def error(self) -> np.ndarray:
        """Both errors in quadrature."""
        return np.hypot(self.error_stat, self.error_sys)

    @cached_property
    def weight_noise(self) -> np.ndarray:
        """The relative variance of each exposure's weights, as the model is fitted, (N,)."""
        if self.likelihood.statistic != "poisson":
            return np.zeros(len(self.used))
        design = self.solution.problem.design
        spent = np.bincount(design.exposure, leverage(self.solution), len(self.used))
        variance = np.sum(self.sigma**2, axis=1, where=self.used)
        return np.minimum(spent / np.where(variance > 0, variance, 1.0), _MAX_WEIGHT_NOISE)

    @cached_property
    def _few_counts_factor(self) -> np.ndarray:
        """Noisy weights make a flux scatter more and its formal variance less, by as much each."""
        solution, design = self.solution, self.solution.problem.design
        noise = self.weight_noise[design.exposure] * solution.problem.information
        return 1 + 2 * solution.sum_by_bin(noise) / solution.information

    def error_draws(self) -> np.ndarray:
        """Draws of the counts' response errors, (N, D, M): see `.error_draws.draw_errors`."""
        bright, errors = self.posed.bright, self.response_errors
        return draw_errors(self.model, self.solution, bright, errors, self.whitening)

    @cached_property
    def error_scores(self) -> np.ndarray:
        """What those draws add to the normal equations, (B, M)."""
        return draw_scores(self.solution, self.error_draws())

    def aperture_columns(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The whitened counts of the aperture's errors: see `.aperture_errors.aperture_columns`."""
        model, growth, sources = self.model, self.response_errors.growth, self.model.sources
        assert model.sightlines is not None
        counts, lit = np.zeros((2, *sources.shape[::2]))
        counts[sources.seen] = np.sqrt(grown_sources(model, sources, self.solution, growth)[1])
        flux = grown_sources(model, sources, self.solution, 0.0)[0]
        lit[sources.seen] = flux * sources.values.max(axis=1)
        return aperture_columns(model.sightlines, counts, lit, self.whitening)

    @cached_property
    def aperture(self) -> ApertureErrors | None:
        """What the residuals say about the aperture's errors; None if these are not modelled."""
        if self.model.sightlines is None or self.response_errors.aperture == 0:
            return None
        return ApertureErrors.of_fit(self.solution, self.aperture_columns())

    @cached_property
    def corrected_problem(self) -> Problem:
        """The solution's problem, with the aperture's likeliest errors taken out of its data.

        Light curves that may vary anywhere would otherwise follow those errors.
        """
        problem = copy(self.solution.problem)
        if self.aperture is not None and (rms := self.response_errors.aperture):
            terms = self.aperture.mean(rms)
            counts = np.concatenate([white @ terms for _, white in self.aperture_columns()])
            problem.data = problem.data - counts
        return problem

    @cached_property
    def coherent_scores(self) -> list[np.ndarray]:
        """`error_scores`, and the same of the aperture's errors.

        The two describe one error, as returning with the offset or with the place on the mask. So
        the larger of their effects counts, not the sum.
        """
        if self.aperture is None or not (rms := self.response_errors.aperture):
            return [self.error_scores]
        return [self.error_scores, self.aperture.scores @ self.aperture.draws(rms)]

    @cached_property
    def _flux_draws(self) -> list[np.ndarray]:
        """What the `coherent_scores` add to the fluxes, each (B, M)."""
        return [self.solution.covariance_times(scores) for scores in self.coherent_scores]

    @cached_property
    def _drawn_variance(self) -> np.ndarray:
        """The variance of those draws, but no less than that of errors that average down, (B,)."""
        drawn = (np.sum(draws**2, axis=1) for draws in self._flux_draws)
        return np.maximum.reduce([self.scatter_variance, *drawn])

    @cached_property
    def _false_step_variance(self) -> np.ndarray:
        """What steps that may be the edge's gain error add to each bin's variance, (B,)."""
        solution, edge = self.solution, self._edge_errors
        result = np.zeros(len(edge))
        if not edge.any():
            return result
        own = solution.determined & (solution.component < self.model.n_sources)
        source, length = solution.component[own], np.bincount(solution.entry_bin)[own]
        variance = (solution.variance - self.scatter_variance + self._drawn_variance)[own]
        result[own] = false_step_variance(solution.flux[own], variance, edge[own], source, length)
        return result

    @cached_property
    def scatter_variance(self) -> np.ndarray:
        """The part of ``solution.variance`` that is due to the response errors, taken as noise."""
        variance = self.solution.variance
        if not self.systematic:
            return np.zeros(len(variance))
        return _share(variance, self._nudged.variance)

    @cached_property
    def _nudged(self) -> Solution:
        """The solution with slightly larger response errors.

        The covariance's derivative by their variance is exactly their share of it.
        """
        errors, factor = self.response_errors, np.sqrt(1 + _NUDGE)
        sizes = {name: factor * getattr(errors, name) for name in ("shape", "gain", "edge")}
        larger = replace(errors, **sizes)
        return solve(self.likelihood.problem(self.posed, larger), self.solution.starts)

    @cached_property
    def _scale_errors(self) -> np.ndarray:
        """The fraction by which each bin's flux may be off, however long it is observed."""
        errors, k = self.response_errors, self.model.n_sources
        fractions = np.zeros(self.solution.starts.shape[1])
        fade = np.hypot(errors.fade, errors.fade_error)
        fractions[:k] = np.hypot(errors.scale, fade * mean_off_axis(self.model) if fade else 0.0)
        return np.hypot(fractions[self.solution.component], self._edge_errors)

    @cached_property
    def _edge_errors(self) -> np.ndarray:
        """The `edge_errors` of this fit's own bins."""
        return self.edge_errors(self.solution)

    def edge_errors(self, solution: Solution) -> np.ndarray:
        """The mean of the edge's gain error in each bin of a ``solution`` of this problem, (B,)."""
        model, sources, n = self.model, self.model.sources, len(solution.flux)
        if model.off_axis is None or not self.response_errors.edge:
            return np.zeros(n)
        where = sources.exposure, sources.component
        known = solution.index[where] >= 0
        bins, weight = solution.index[where][known], self.sensitivity[known]
        total = np.bincount(bins, weight * edge_profile(model.off_axis[where][known]), n)
        return self.response_errors.edge * total / np.maximum(np.bincount(bins, weight, n), 1e-300)

    def mean_weights(self) -> np.ndarray:
        """Weights that `combine` each source's bins into its mean flux, (B, K).

        A bin counts by its exposure to the source, whatever its flux. One whose variance the other
        sources inflate over 10 times more than the median bin's counts less, in proportion, and
        an undetermined one not at all, unless the source has no other.
        """
        solution, sources = self.solution, self.model.sources
        weights = np.zeros((len(solution.flux) + 1, self.model.n_sources))
        bins = solution.index[sources.exposure, sources.component]
        exposure = np.bincount(bins % len(weights), self.sensitivity, len(weights))
        inflation, determined = solution.variance * solution.information, solution.determined
        for j in np.flatnonzero(self.seen[:, :-1].any(axis=0)):
            own = np.arange(*solution.offsets[j : j + 2])
            own = own[determined[own]] if determined[own].any() else own
            own = own[np.argsort(inflation[own])]
            total = np.cumsum(exposure[own])
            usual = inflation[own[np.searchsorted(total, total[-1] / 2)]]
            weight = exposure[own] / np.maximum(inflation[own] / (10 * usual), 1.0)
            weights[own, j] = weight / weight.sum()
        return weights[:-1]

    def combine(self, weights: np.ndarray) -> tuple[Any, Any, Any]:
        """A weighted sum of the bins' fluxes, with its statistical and systematic errors.

        ``weights`` is (B,), or (B, m) for m sums at once. A sum that the data do not determine,
        or that has no weight, is NaN with infinite errors.
        """
        solution = self.solution
        w = np.asarray(weights, dtype=float)
        w = w[:, None] if w.ndim == 1 else w
        covariance = solution.covariance_times(w)
        variance = np.sum(w * covariance, axis=0)
        scatter = np.zeros(len(variance))
        coherent = ((self._scale_errors * solution.flux) @ w) ** 2
        coherent += self._false_step_variance @ w**2
        if self.systematic:
            scatter = _share(variance, np.sum(w * self._nudged.covariance_times(w), axis=0))
            drawn = (np.sum((w.T @ draws) ** 2, axis=1) for draws in self._flux_draws)
            coherent += np.maximum.reduce([scatter, *drawn])
        if self.systematic and self.aperture is None:
            ratio = spilling_square(solution, self.model.n_sources) / solution.variance
            beside = ((solution.covariance != 0) @ np.abs(w) > 0) & (w == 0)
            spilt = ratio @ (covariance**2 * beside) / np.where(variance > 0, variance, 1.0)
            coherent += (_SPILL * self.systematic) ** 2 * spilt
        # The same test as for one bin: against the variance if all else were known.
        known = (variance > 0) & (UNDETERMINED * variance < (1 / solution.information) @ w**2)
        factor = self._few_counts_factor @ w**2 / np.where(known, np.sum(w**2, axis=0), 1.0)
        results = (
            np.where(known, solution.flux @ w, np.nan),
            np.sqrt(np.where(known, (variance - scatter) * factor, np.inf)),
            np.sqrt(np.where(known, coherent, np.inf)),
        )
        value, stat, sys = (float(r[0]) if np.ndim(weights) == 1 else r for r in results)
        return value, stat, sys

    @property
    def notes(self) -> list[str]:
        """What the user should know about this fit, a sentence each."""
        errors, notes = self.response_errors, []
        if n := int(np.sum(self.model.mask.any(axis=1) & ~self.informative)):
            notes.append(
                f"{n} exposure(s) say nothing about the sources: each is the only one for its "
                "fitted detector pattern, which absorbs all its counts."
            )
        if n := int(np.sum(self.prediction.loose & self.informative)):
            notes.append(
                f"In {n} exposures the pointings dither too little to tell steady sources from "
                "the fitted detector pattern, and a changing background can look like a varying "
                "source; give a pattern to measure them."
            )
        if (drift := np.sqrt(np.sum(1 / self.likelihood.layout.precision))) > _NOTED_DRIFT:
            notes.append(
                f"The background's detector pattern drifts by about {drift:.1%} rms within its "
                "epochs; the fluxes and their errors allow for it."
            )
        if errors.saturated:
            notes.append(
                f"The response error is {errors.shape:.0%}, the most that is set automatically: "
                "look for a missing source among the transients, or for a wrong background."
            )
        if abs(errors.fade) > 3 * errors.fade_error:
            notes.append(
                f"Bright sources change by {errors.fade:+.2%} +- {errors.fade_error:.2%} "
                "for each degree off axis, beyond what the response says. The light curves "
                "allow for it; its effect on the mean fluxes is in the systematic errors."
            )
        if np.median(self.weight_noise) >= _MAX_WEIGHT_NOISE:
            notes.append(
                "There are only a few counts for each fitted value, so the errors are rough; "
                "use longer bins or a wider band."
            )
        if not self.converged:
            notes.append("The fit did not converge: its bins hold too few counts.")
        return notes


def _share(variance: np.ndarray, nudged: np.ndarray) -> np.ndarray:
    return np.clip((nudged - variance) / _NUDGE, 0.0, np.maximum(variance, 0.0))
