"""Search counts for time bins while their weights, pattern and response errors are refitted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .counting import CountsFit, given_errors
from .model import CountsModel
from .problem import Problem, align_starts
from .pruning import prune_steps
from .reweighting import Likelihood
from .segmentation import Segmentation, find_bins
from .systematics import ResponseErrors

__all__ = ["search_counts"]

# While the bins still change, a fit only has to give weights.
_ROUGH = 1e3
_MAX_QUICK_SEARCHES = 3
# The share of the progress bar that the quick searches take.
_QUICK_SHARE = 0.25


def search_counts(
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

    Quick searches settle the weights, the pattern and the response errors, and the search that
    was asked for then runs once. Steps that response errors could cause are taken out again.

    Parameters
    ----------
    models : list of `~gammapy_spiseg.core.model.CountsModel`
        The bands, with the same exposures and the same K sources.
    statistic, systematic
        As in `~gammapy_spiseg.core.counting.fit_counts`; ``systematic`` may be a list by band.
    starts, fixed, forced, progress, **options
        As in `~gammapy_spiseg.core.segmentation.find_bins`, for K + 1 components: the sources,
        then the background, which need not be named.

    Returns
    -------
    fits : list of `~gammapy_spiseg.core.counting.CountsFit`
        One for each band, also after an interruption.
    segmentation : `~gammapy_spiseg.core.segmentation.Segmentation`
        The bins and penalties of the K + 1 components, and the fits' chi2 plus penalties.
    """
    bands = _Bands(models, statistic, systematic)
    search = _Search(bands, starts, fixed, forced, progress, options)
    result = None
    try:
        for result in search.stages():
            if result.interrupted:
                break
        assert result is not None
        bands.fit(result.starts)
        if not result.interrupted and any(fit.systematic for fit in bands.fits):
            result = replace(result, starts=search.prune(result))
            bands.fit(result.starts)
    except KeyboardInterrupt:
        if result is None:
            raise
        result = replace(result, interrupted=True)
        bands.fit(result.starts)
    return bands.fits, _summary(result, bands)


def _summary(result: Segmentation, bands: _Bands) -> Segmentation:
    """The search's result without the pattern's components, and with the last fits' chi2."""
    n = bands.n_components
    starts, penalty = result.starts[:, :n], result.penalty[:n]
    seen = np.any([fit.seen.any(axis=0) for fit in bands.fits], axis=0)
    cost = sum(fit.chi2 for fit in bands.fits) + float((starts.sum(axis=0) * seen) @ penalty)
    return Segmentation(starts, cost, penalty, result.interrupted, [f.solution for f in bands.fits])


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
            if np.ndim(value := options.get(name)):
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

    def stages(self) -> Iterator[Segmentation]:
        """Run the searches, and give the result of each."""
        starts = self.starts
        if self.fixed.all():
            yield self._run(starts, 0.0, 1.0, effort=0, method="joint")
            return
        for i in range(0 if self.bands.is_linear else _MAX_QUICK_SEARCHES):
            span = _QUICK_SHARE * (1 - 0.5**i), _QUICK_SHARE * (1 - 0.5 ** (i + 1))
            yield (result := self._run(starts, *span, effort=0, method="joint"))
            starts = result.starts
            if not self.bands.reweight(starts):
                break
        # The greedy search only adds bins, so it has to begin without those found so far.
        warm = self.options.get("method", "joint") == "joint"
        yield self._run(starts if warm else self.starts, _QUICK_SHARE, 1.0)

    def _run(
        self, starts: np.ndarray | None, low: float, high: float, **changes: Any
    ) -> Segmentation:
        def report(fraction: float, cost: float) -> None:
            if self.progress is not None:
                self.progress(low + (high - low) * fraction, cost)

        return find_bins(
            self.bands.problems(),
            starts=starts,
            fixed=self.fixed,
            forced=self.forced,
            progress=report,
            **(self.options | changes),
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
        self.is_linear = (
            statistic == "chi2"
            and not self.n_pattern
            and all(errors is not None and not errors.shape for errors in self.given)
        )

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

    def reweight(self, starts: np.ndarray) -> bool:
        """Take new weights from a rough fit; True if that could change the bins much."""
        changed = False
        for i, item in enumerate(self.likelihoods):
            before, errors = self.predictions[i], self.errors[i]
            sigma = item.sigma(before, errors)
            fit = CountsFit.maximise(item, starts[:, : self.n_components], before, errors, _ROUGH)
            self.errors[i] = self.given[i] or fit.measure_errors()
            self.predictions[i] = fit.start_for(self.errors[i])
            ratio = item.sigma(self.predictions[i], self.errors[i]) / sigma
            changed |= np.sum(np.log(ratio[item.used]) ** 2) > 0.05**2 * item.used.sum()
            changed |= abs(self.errors[i].fade - errors.fade) > 2 * self.errors[i].fade_error
        return changed

    def fit(self, starts: np.ndarray) -> None:
        """Fit every band in full."""
        fits = []
        for i, item in enumerate(self.likelihoods):
            fit = CountsFit.maximise(
                item, starts[:, : self.n_components], self.predictions[i], self.errors[i]
            )
            fits.append(fit.with_own_errors() if self.given[i] is None else fit)
        self.fits = fits
        self.predictions = [fit.prediction for fit in fits]
        self.errors = [fit.response_errors for fit in fits]
