"""Search counts for time bins while their weights, pattern and response errors are refitted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..linear.problem import Problem, align_starts
from ..options import Constraints, FitOptions, SearchOptions
from ..search.segmentation import Segmentation, find_bins
from .fit import CountsFit, given_errors
from .likelihood import Likelihood, Prediction
from .model import CountsModel
from .pruning import prune_steps
from .response_errors import ResponseErrors

__all__ = ["search_counts"]

_MAX_SEARCHES = 4
_PROGRESS = (0.0, 0.7, 0.85, 0.93, 0.98)
# The relative change of the errors, rms over all data, that calls for another search.
_CHANGE = 0.05


def search_counts(
    models: Sequence[CountsModel],
    options: SearchOptions | None = None,
    constraints: Constraints | None = None,
    fit_options: FitOptions | None = None,
    *,
    barred: np.ndarray | None = None,
    **old: Any,
) -> tuple[list[CountsFit], Segmentation]:
    """Find the time bins that some bands share, and fit each band on them."""
    for value in (options, constraints, fit_options):
        old = (vars(value) if value else {}) | old
    fits, found = _search_counts(models, **old)
    forced = np.asarray(False if old.get("forced") is None else old["forced"], bool)
    if barred is None or not (found.starts & barred & ~forced).any():
        return fits, found
    old |= {"starts": (found.starts & ~barred) | forced, "fixed": np.ones(barred.shape[1], bool)}
    fits, kept = _search_counts(models, **old | {"progress": None})
    return fits, replace(kept, interrupted=found.interrupted or kept.interrupted)


def _search_counts(
    models: Sequence[CountsModel],
    *,
    statistic: str = "poisson",
    systematic: Any = 0.0,
    starts: np.ndarray | None = None,
    fixed: np.ndarray | None = None,
    forced: np.ndarray | None = None,
    progress: Callable[[float, float], None] | None = None,
    **options: Any,
) -> tuple[list[CountsFit], Segmentation]:
    """Find the time bins that some bands share, and fit each band on them.

    The search runs on smooth first weights. While a fit on its bins changes the weights, the
    pattern or the response errors, quick searches follow. Steps that response errors could cause
    are then taken out again.

    Parameters
    ----------
    models : list of `~gammapy_spiseg.core.counts.model.CountsModel`
        The bands, with the same exposures and the same K sources.
    statistic, systematic
        As in `~gammapy_spiseg.core.counts.fit.fit_counts`; ``systematic`` may be a list by band.
    starts, fixed, forced, progress, **options
        As in `find_bins`, for K + 1 components: the sources,
        then the background, which need not be named.

    Returns
    -------
    fits : list of `~gammapy_spiseg.core.counts.fit.CountsFit`
        One for each band, also after an interruption.
    segmentation : `~gammapy_spiseg.core.search.segmentation.Segmentation`
        The bins and penalties of the K + 1 components, and the fits' chi2 plus penalties.
    """
    bands = _Bands(models, statistic, systematic)
    search = _Search(bands, starts, fixed, forced, progress, options)
    result = search.run(0)
    try:
        changed = bands.fit(result.starts)
        for stage in range(1, _MAX_SEARCHES):
            if not changed or result.interrupted or search.fixed.all():
                break
            result = search.run(stage, result.starts)
            changed = bands.fit(result.starts)
        if not result.interrupted and any(errors != ResponseErrors() for errors in bands.errors):
            pruned = search.prune(result)
            if not np.array_equal(pruned, result.starts):
                result = replace(result, starts=pruned)
                bands.fit(pruned)
    except KeyboardInterrupt:
        result = replace(result, interrupted=True)
        bands.fit(result.starts)
    if progress is not None and not result.interrupted:
        progress(1.0, result.cost)
    return bands.fits, _summary(result, bands)


def _summary(result: Segmentation, bands: _Bands) -> Segmentation:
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


class _Search:
    """Calls of the search, with the pattern's components added to the options."""

    def __init__(
        self,
        bands: _Bands,
        starts: np.ndarray | None,
        fixed: np.ndarray | None,
        forced: np.ndarray | None,
        progress: Callable[[float, float], None] | None,
        options: dict[str, Any],
    ) -> None:
        self.bands, self.progress = bands, progress
        n, needed = bands.n_components, bands.needed_starts()
        self.forced = needed if forced is None else needed | self._widen("forced", forced, False)
        self.starts = None if starts is None else self._widen("starts", starts, False)
        self.fixed = self._widen("fixed", np.zeros(n, bool) if fixed is None else fixed, True)
        self.options = options | {"background": [n - 1]}
        for name, filler in (("penalty", 0.0), ("min_length", 1)):
            if np.ndim(value := options.get(name, 0)):
                self.options[name] = list(self._widen(name, np.array(value, object), filler))

    def _widen(self, name: str, values: np.ndarray, filler: Any) -> np.ndarray:
        values = np.asarray(values)
        if values.shape[-1:] != (self.bands.n_components,):
            raise ValueError(
                f"{name} has shape {values.shape}, but there are {self.bands.n_components} "
                "components: the sources and the background"
            )
        extra = np.full((*values.shape[:-1], self.bands.n_pattern), filler, values.dtype)
        return np.concatenate([values, extra], axis=-1)

    def run(self, stage: int, found: np.ndarray | None = None) -> Segmentation:
        """The search that was asked for, or a quick one from the bins ``found`` before."""
        low, high = _PROGRESS[stage : stage + 2]

        def report(fraction: float, cost: float) -> None:
            if self.progress is not None:
                self.progress(low + (high - low) * fraction, cost)

        # The greedy search builds its bins in time order, so it always begins afresh.
        warm = found is not None and self.options.get("method", "joint") == "joint"
        return find_bins(
            self.bands.problems(),
            starts=found if warm else self.starts,
            fixed=self.fixed,
            forced=self.forced,
            progress=report,
            **(self.options | {"effort": 0} if warm else self.options),
        )

    def prune(self, result: Segmentation) -> np.ndarray:
        """The result's bins, less the steps that response errors could cause."""
        k = self.bands.n_components - 1
        seen = np.any([fit.seen[:, :k] for fit in self.bands.fits], axis=0)
        kept = align_starts(self.forced[:, :k], seen) | self.fixed[:k]
        starts = result.starts.copy()
        starts[:, :k] = prune_steps(self.bands.fits, starts[:, :k], result.penalty[:k], kept)
        return starts


class _Bands:
    """The bands' current weights, response errors and fits."""

    def __init__(self, models: Sequence[CountsModel], statistic: str, systematic: Any) -> None:
        if len({(len(model.counts), model.n_sources) for model in models}) != 1:
            raise ValueError(
                "a search needs at least one band, all with the same exposures and sources"
            )
        if not isinstance(systematic, list | tuple):
            systematic = [systematic] * len(models)
        self.given = [given_errors(value) for value, _ in zip(systematic, models, strict=True)]
        self.errors = [errors or ResponseErrors() for errors in self.given]
        self.likelihoods = [Likelihood(model, statistic) for model in models]
        self.predictions = [likelihood.first_guess() for likelihood in self.likelihoods]
        self.fits: list[CountsFit] = []
        self.n_components = models[0].n_sources + 1
        self.n_pattern = max(item.layout.starts.shape[1] for item in self.likelihoods)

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

    def fit(self, starts: np.ndarray) -> bool:
        """Fit every band; True if one's problem is now so different that its bins may be too."""
        fits, changed = [], False
        for i, item in enumerate(self.likelihoods):
            before, errors = self.predictions[i], self.errors[i]
            fit = CountsFit.maximise(item, starts[:, : self.n_components], before, errors)
            fits.append(fit.with_own_errors() if self.given[i] is None else fit)
            changed |= _differs(fits[-1], before, errors)
        self.fits = fits
        self.predictions = [fit.prediction for fit in fits]
        self.errors = [fit.response_errors for fit in fits]
        return changed


def _differs(fit: CountsFit, before: Prediction, errors: ResponseErrors) -> bool:
    """Whether the weights, the linearised background or the fade have moved since ``before``."""
    after = fit.prediction
    reweighted = np.log(fit.sigma / fit.likelihood.sigma(before, errors))
    neglected = (after.level - before.level)[:, None] * (after.pattern - before.pattern)
    square = fit.used * (reweighted**2 + (neglected * fit.model.background / fit.sigma / 4) ** 2)
    by_exposure = square.sum(axis=1) / np.maximum(fit.used.sum(axis=1), 1)
    return bool(
        square.sum() > _CHANGE**2 * fit.used.sum()
        or by_exposure.max() > (5 * _CHANGE) ** 2
        or abs(fit.response_errors.fade - errors.fade) > 2 * fit.response_errors.fade_error
    )
