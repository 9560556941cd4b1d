"""Search counts for time bins while their weights, pattern and response errors are refitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from ..._cores import Crew, Map
from ..._interrupts import Interruption
from ..linear.problem import Problem
from ..options import Constraints, FitOptions, SearchOptions
from ..search.meter import Progress
from ..search.segmentation import Segmentation, find_bins
from ..time_bins import TimeBins
from .fit import TOLERANCE, CountsFit, given_errors
from .likelihood import Likelihood, Prediction
from .model import CountsModel
from .pattern_drift import find_drifts, with_drifts
from .pruning import prune_steps
from .response_errors import ResponseErrors

__all__ = ["search_counts"]

# The shares of the progress bar for the pilot, the main search, and at most three quick ones.
_PILOT, _MAIN_SEARCH = (0.0, 0.2), (0.2, 0.75)
_QUICK_SEARCHES = (0.75, 0.85), (0.85, 0.93), (0.93, 0.98)
# The shape error that a pilot search takes. It must be too large rather than too small: the steps
# that a smaller one admits absorb the misfit, which then measures smaller still.
_PILOT_SHAPE = 0.08
_PILOT_TOLERANCE = 1.0  # of chi2: the pilot's fit gives weights, and no flux
# The relative change of the errors, rms over all data, that calls for another search: it moves
# the chi2 of a step by 10 %. In a single exposure it takes five times as much.
_CHANGE = 0.05
# Exposures by which a step that imitates a drift of the pattern may miss it.
_NEAR_DRIFT = 3


def search_counts(
    models: Sequence[CountsModel],
    options: SearchOptions | None = None,
    constraints: Constraints | None = None,
    fit_options: FitOptions | None = None,
    *,
    barred: np.ndarray | None = None,
    response_errors: Sequence[ResponseErrors] | None = None,
    progress: Progress | None = None,
) -> tuple[list[CountsFit], Segmentation]:
    """Find the time bins that some bands share, and fit each band on them.

    The search runs on smooth first weights. While a fit on its bins changes the weights, the
    pattern or the response errors, quick searches follow. Steps that response errors could cause
    are then taken out again. Where the residuals show that a fitted pattern has drifted, it may
    do so and the search goes on; the fits' models then have a ``drift``.

    Parameters
    ----------
    models : list of `~gammapy_spiseg.core.counts.model.CountsModel`
        The bands, with the same N exposures and K sources.
    options, constraints, fit_options
        For K + 1 components: the sources, then the background.
    barred : `~numpy.ndarray`, optional
        Bool, (N, K + 1): where only forced change points may stay. The search may go there, so
        that it does not give a real step to a neighbour instead; those are then taken out.
    response_errors : list of `ResponseErrors`, optional
        For each band, in place of ``fit_options.systematic``.
    progress : callable, optional
        Called now and then with the fraction done and the cost so far.

    Returns
    -------
    fits : list of `~gammapy_spiseg.core.counts.fit.CountsFit`
        One for each band, also after an interruption.
    segmentation : `~gammapy_spiseg.core.search.segmentation.Segmentation`
        The bins and penalties of the K + 1 components, and the fits' chi2 plus penalties.
    """
    options, constraints = options or SearchOptions(), constraints or Constraints()
    fit_options = fit_options or FitOptions()
    given = [given_errors(fit_options.systematic)] * len(models)
    given = list(response_errors) if response_errors else given
    bands = _BandFits(models, fit_options.statistic, given)
    result = _alternate(bands, *_with_pattern(bands, options, constraints), progress)
    # The paper's greedy search knows no drift. A second round finds what steps of sources hid.
    for _ in range(2 if options.method == "joint" else 0):
        if result.interrupted or not (drifts := find_drifts(bands.fits)).any():
            break
        with Interruption() as interruption:
            again = bands.with_drifts(drifts)
            result = _search_again(again, result, drifts > 0, options, constraints)
            bands = again
        if interruption:
            result = replace(result, interrupted=True)
    if barred is not None:
        forced = np.asarray(False if constraints.forced is None else constraints.forced, bool)
        if (result.starts & barred & ~forced).any():
            kept = Constraints((result.starts & ~barred) | forced, np.ones(barred.shape[1], bool))
            bands = _BandFits([fit.model for fit in bands.fits], fit_options.statistic, given)
            refit = _alternate(bands, *_with_pattern(bands, options, kept), None)
            result = replace(refit, interrupted=result.interrupted or refit.interrupted)
    return bands.fits, result


def _search_again(
    bands: _BandFits,
    last: Segmentation,
    drifts: np.ndarray,
    options: SearchOptions,
    constraints: Constraints,
) -> Segmentation:
    """A quick search from the ``last`` bins, less the steps that may have stood in for a drift."""
    bands.fit(last.starts)
    # No step can have stood in for drifts that gain less than its price.
    if last.chi2 - sum(fit.chi2 for fit in bands.fits) < last.penalty.max():
        bands.measure_apertures()
        return _summary(last, bands)
    near = binary_dilation(drifts, iterations=_NEAR_DRIFT)[:, None]
    fixed = np.asarray(False if constraints.fixed is None else constraints.fixed, bool)
    known = replace(constraints, starts=last.starts & (fixed | ~near))
    return _alternate(bands, *_with_pattern(bands, replace(options, effort=0), known), None)


def _alternate(
    bands: _BandFits, options: SearchOptions, constraints: Constraints, progress: Progress | None
) -> Segmentation:
    """Search and fit in turn, until the weights have settled."""

    def search(options: SearchOptions, known: Constraints, low: float, high: float) -> Segmentation:
        def report(fraction: float, cost: float) -> None:
            if progress is not None:
                progress(low + (high - low) * fraction, cost)

        background = [bands.n_components - 1]
        return find_bins(bands.problems(), options, known, background=background, progress=report)

    is_unmeasured = None in bands.given and not bands.fits
    has_pilot = is_unmeasured and options.method == "joint" and not np.all(constraints.fixed)
    if has_pilot:
        bands.errors = [errors or ResponseErrors.of_shape(_PILOT_SHAPE) for errors in bands.given]
        result = search(replace(options, effort=0), constraints, *_PILOT)
    else:
        result = search(options, constraints, 0.0, _MAIN_SEARCH[1])
    with Interruption() as interruption:
        if has_pilot and not result.interrupted:
            bands.fit(result.starts, _PILOT_TOLERANCE)
            result = search(options, replace(constraints, starts=result.starts), *_MAIN_SEARCH)
        changed = bands.fit(result.starts)
        for span in _QUICK_SEARCHES:
            if not changed or result.interrupted or np.all(constraints.fixed):
                break
            # The greedy search builds its bins in time order, so it always begins afresh.
            if options.method == "joint":
                options = replace(options, effort=0)
                constraints = replace(constraints, starts=result.starts)
            result = search(options, constraints, *span)
            changed = bands.fit(result.starts)
        if not result.interrupted and any(errors != ResponseErrors() for errors in bands.errors):
            with Crew(options.n_jobs) as crew:
                for fit in bands.fits:  # pruning needs all of these, but would take one at a time
                    crew.run(fit.slow_errors())
                bands.measure_apertures()
                pruned = _pruned(result, bands.fits, constraints, crew.map)
            if not np.array_equal(pruned, result.starts):
                result = replace(result, starts=pruned)
                bands.fit(pruned)
    if interruption:
        result = replace(result, interrupted=True)
        bands.fit(result.starts)
    bands.measure_apertures()
    if progress is not None and not result.interrupted:
        progress(1.0, result.cost)
    return _summary(result, bands)


def _with_pattern(
    bands: _BandFits, options: SearchOptions, constraints: Constraints
) -> tuple[SearchOptions, Constraints]:
    """Add the pattern's components, whose bins are fixed and cost nothing."""
    n = bands.n_components

    def widen(name: str, given: object, filler: float | None, kind: type = object) -> np.ndarray:
        values: np.ndarray = np.asarray(given, kind)
        if values.shape[-1:] != (n,):
            raise ValueError(
                f"{name} has shape {values.shape}, but there are {n} components: the sources and "
                "the background"
            )
        extra: np.ndarray = np.full((*values.shape[:-1], bands.n_pattern), filler, kind)
        return np.concatenate([values, extra], axis=-1)

    # A single width is a flux, which neither the background's level nor its pattern is.
    is_single = np.asarray(options.width, object).ndim == 0
    width = [options.width] * (n - 1) + [None] if is_single else options.width
    options = replace(options, width=widen("width", width, None))
    if np.asarray(options.penalty, object).ndim:
        options = replace(options, penalty=widen("penalty", options.penalty, 0.0))
    if np.ndim(options.min_length):
        options = replace(options, min_length=widen("min_length", options.min_length, 1))
    starts, fixed, forced = constraints.starts, constraints.fixed, constraints.forced
    return options, Constraints(
        None if starts is None else widen("starts", starts, False, bool),
        widen("fixed", [False] * n if fixed is None else fixed, True, bool),
        bands.needed_starts() | (forced is not None and widen("forced", forced, False, bool)),
    )


def _pruned(
    result: Segmentation, fits: list[CountsFit], constraints: Constraints, map: Map
) -> np.ndarray:
    """The result's bins, less the steps that response errors could cause."""
    k = fits[0].model.n_sources
    seen = np.any([fit.seen[:, :k] for fit in fits], axis=0)
    forced = TimeBins(np.asarray(constraints.forced)[:, :k]).aligned(seen)
    kept = forced.starts | np.asarray(constraints.fixed)[:k]
    starts = result.starts.copy()
    starts[:, :k] = prune_steps(fits, starts[:, :k], result.penalty[:k], kept, map)
    return starts


def _summary(result: Segmentation, bands: _BandFits) -> Segmentation:
    """The search's result without the pattern's components, and with the last fits' chi2."""
    n = bands.n_components
    starts, penalty = result.starts[:, :n], result.penalty[:n]
    seen = np.any([fit.seen.any(axis=0) for fit in bands.fits], axis=0)
    chi2 = sum(fit.chi2 for fit in bands.fits)
    cost = chi2 + float((starts.sum(axis=0) * seen) @ penalty)
    solutions = [fit.solution for fit in bands.fits]
    return replace(
        result, starts=starts, cost=cost, chi2=chi2, penalty=penalty, solutions=solutions
    )


class _BandFits:
    """The bands' current weights, response errors and fits."""

    def __init__(
        self, models: Sequence[CountsModel], statistic: str, given: Sequence[ResponseErrors | None]
    ) -> None:
        if len({(len(model.counts), model.n_sources) for model in models}) != 1:
            raise ValueError(
                "a search needs at least one band, all with the same exposures and sources"
            )
        self.statistic = statistic
        self.given = given  # None for the errors that are to be measured
        self.errors = [errors or ResponseErrors.of_shape() for errors in self.given]
        self.likelihoods = [Likelihood(model, statistic) for model in models]
        self.predictions = [likelihood.first_guess() for likelihood in self.likelihoods]
        self.fits: list[CountsFit] = []
        self.n_components = models[0].n_sources + 1
        self.n_pattern = max(item.layout.starts.shape[1] for item in self.likelihoods)

    def with_drifts(self, drifts: np.ndarray) -> _BandFits:
        """The same bands with further drifts of the pattern, to be fitted from the present fits."""
        models = [with_drifts(item.model, drifts) for item in self.likelihoods]
        new = _BandFits(models, self.statistic, self.given)
        new.errors = self.errors
        new.predictions = [
            replace(prediction, steps=item.layout.steps(prediction.pattern))
            for prediction, item in zip(self.predictions, new.likelihoods, strict=True)
        ]
        return new

    def problems(self) -> list[Problem]:
        """The least-squares problems with the current weights, all with the same components."""
        return [
            item.problem(prediction, errors, self.n_pattern - item.layout.starts.shape[1])
            for item, prediction, errors in zip(
                self.likelihoods, self.predictions, self.errors, strict=True
            )
        ]

    def needed_starts(self) -> np.ndarray:
        """The level's breaks and the pattern's bins."""
        starts = np.zeros((len(self.likelihoods[0].used), self.n_components + self.n_pattern), bool)
        for item in self.likelihoods:
            own = item.all_starts(np.zeros((len(starts), self.n_components), bool))
            starts[:, : own.shape[1]] |= own
        return starts

    def fit(self, starts: np.ndarray, tolerance: float = TOLERANCE) -> bool:
        """Fit every band; True if one's problem is now so different that its bins may be too."""
        fits, changed = [], False
        for i, item in enumerate(self.likelihoods):
            before, errors = self.predictions[i], self.errors[i]
            fit = CountsFit.maximise(
                item, starts[:, : self.n_components], before, errors, tolerance
            )
            fits.append(fit.with_own_errors(tolerance) if self.given[i] is None else fit)
            changed |= _differs(fits[-1], before, errors)
        self.fits = fits
        self.predictions = [fit.prediction for fit in fits]
        self.errors = [fit.response_errors for fit in fits]
        return changed

    def measure_apertures(self) -> None:
        """Complete the present fits' response errors."""
        self.fits = [fit.with_aperture() for fit in self.fits]


def _differs(fit: CountsFit, before: Prediction, errors: ResponseErrors) -> bool:
    """Whether the weights, the linearised background or the fade have moved since ``before``."""
    after = fit.prediction
    old, new = fit.likelihood.whitening(before, errors), fit.whitening
    # The shared errors lie along the bright sources, whose steps they weigh on in full.
    shared = np.log((1 + new.excess) / (1 + old.excess)) / 2
    reweighted = np.log(new.sigma / old.sigma) + shared[:, None]
    # The product of two changes is what the linearised background leaves out. Four sigma of it
    # count like errors that change by a factor of e.
    neglected = (after.level - before.level)[:, None] * (after.pattern - before.pattern)
    square = fit.used * (reweighted**2 + (neglected * fit.model.background / fit.sigma / 4) ** 2)
    by_exposure = square.sum(axis=1) / np.maximum(fit.used.sum(axis=1), 1)
    return bool(
        square.sum() > _CHANGE**2 * fit.used.sum()
        or by_exposure.max() > (5 * _CHANGE) ** 2
        or abs(fit.response_errors.fade - errors.fade) > 2 * fit.response_errors.fade_error
    )
