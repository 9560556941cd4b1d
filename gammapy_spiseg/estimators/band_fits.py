"""Searching and fitting the bands that share time bins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._interrupts import Interruption
from .._progress import progress_bar
from ..core.counts.fit import CountsFit, fit_counts
from ..core.counts.model import CountsModel
from ..core.counts.search_and_refit import search_counts
from ..core.inference import diagnostics
from ..core.inference.bootstrap import bootstrap_errors
from ..core.options import Constraints
from ..core.posterior.hints import exchange_hints
from ..core.time_bins import TimeBins
from .appraisal import Appraisal, appraise
from .field_data import FieldData
from .fluxes import Fluxes, from_posterior, sample_band
from .options import RunOptions
from .plan import Plan


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The fits of bands that share bins.

    Attributes
    ----------
    fits, closest : list of `CountsFit`
        Each band on the bins to report, and on all that the search found. The two differ where
        the posterior is to allow for steps inside the user's bins.
    plan, bins : `Plan` and `TimeBins`
        What the search was told, and the bins to report, for K + 1 components.
    dropped : pair of ndarray, (N,) and (D,)
        The reduced chi2 that made outliers of the exposures and detectors left out; else NaN.
    appraisal : `Appraisal`, optional
        Of the final fits.
    bootstrap : list of ndarray, optional
        For each band, the bins' errors from a bootstrap.
    posterior : list of `Fluxes`, optional
        For each band, the posterior's fluxes.
    """

    fits: list[CountsFit]
    closest: list[CountsFit]
    plan: Plan
    bins: TimeBins
    cost: float
    interrupted: bool
    dropped: tuple[np.ndarray, np.ndarray]
    appraisal: Appraisal | None = None
    bootstrap: list[np.ndarray] | None = None
    posterior: list[Fluxes] | None = None

    @property
    def seen(self) -> np.ndarray:
        """Where any band measures a source or the background, (N, K + 1)."""
        return np.any([fit.seen for fit in self.fits], axis=0)

    @property
    def final_appraisal(self) -> Appraisal:
        """The appraisal, which says nothing of bins that Ctrl-C has left unfinished."""
        if self.interrupted or self.appraisal is None:
            return Appraisal([], np.full(self.fits[0].model.n_sources, np.nan), [])
        return self.appraisal

    @property
    def has_found_bins(self) -> bool:
        """Whether a source that was searched has more than one bin."""
        later = self.bins.starts & (np.cumsum(self.seen, axis=0) > 1)
        return bool((later & ~self.plan.fixed)[:, :-1].any())


def fit_group(
    models: list[CountsModel], plan: Plan, options: RunOptions, label: str, last: GroupFit | None
) -> GroupFit:
    """Find the bins that ``plan`` leaves open, and fit each band on them.

    After Ctrl-C, the best bins known for bands not yet searched are those of the ``last`` group.
    """
    if last is None:
        return _search_and_clean(models, plan, options, label)
    if not last.interrupted:
        with Interruption():
            return _search_and_clean(models, plan, options, label)
    starts = np.where(plan.fixed, plan.starts, last.bins.starts)
    kept = replace(plan, starts=starts, fixed=np.ones_like(plan.fixed))
    group = _search(models, kept, replace(options, progress=False, posterior=None), label)
    return replace(group, plan=plan, interrupted=True)


def _search_and_clean(
    models: list[CountsModel], plan: Plan, options: RunOptions, label: str
) -> GroupFit:
    group = _search(models, plan, options, label)
    if not options.drop_outliers or group.interrupted:
        return group
    found = [diagnostics.find_outliers(fit) for fit in group.closest]
    exposures, detectors = (np.any(masks, axis=0) for masks in zip(*found, strict=True))
    if not (exposures.any() or detectors.any()):
        return group
    dropped = (
        np.where(exposures, _worst(diagnostics.misfit_by_exposure, group.closest), np.nan),
        np.where(detectors, _worst(diagnostics.misfit_by_detector, group.closest), np.nan),
    )
    good = np.outer(~exposures, ~detectors)
    models = [replace(model, mask=model.mask & good) for model in models]
    with Interruption():
        # From the plan again: the first search will have spent bins on the outliers.
        again = _search(models, plan, options, f"{label}, without outliers")
        return replace(again, dropped=dropped)
    return replace(group, interrupted=True)


def _worst(misfit: Callable[[CountsFit], diagnostics.Misfit], fits: list[CountsFit]) -> np.ndarray:
    """The highest reduced chi2 of any band."""
    return np.fmax.reduce([misfit(fit).reduced_chi2 for fit in fits])


def _search(models: list[CountsModel], plan: Plan, options: RunOptions, label: str) -> GroupFit:
    search, constraints, barred = options.search, plan.constraints, plan.barred
    if options.posterior is not None:
        # A source varies inside the bins that it was given. Unless the search may follow that, it
        # passes for the neighbours' steps, for errors of the response, and for a poor fit.
        constraints = Constraints(plan.starts, plan.steady, plan.given)
        search = replace(search, effort=0) if plan.fixed[:-1].all() else search
        barred = np.zeros_like(barred)
    with progress_bar(options.progress, f"Time bins, {label}") as report:
        closest, found = search_counts(
            models, search, constraints, options.fit, barred=barred, progress=report
        )
    fits, starts = closest, found.starts
    if options.posterior is not None:
        starts = np.where(plan.fixed, plan.starts, (starts & ~plan.barred) | plan.forced)
        if not all(_has_bins(fit, starts) for fit in closest):
            fits = [_on_bins(fit, starts) for fit in closest]
    none = np.full(len(plan.starts), np.nan), np.full(models[0].mask.shape[1], np.nan)
    return GroupFit(fits, closest, plan, TimeBins(starts), found.cost, found.interrupted, none)


def _has_bins(fit: CountsFit, starts: np.ndarray) -> bool:
    bins = TimeBins(fit.likelihood.all_starts(starts)).aligned(fit.solution.problem.seen)
    return np.array_equal(bins.starts, fit.solution.starts)


def _on_bins(fit: CountsFit, starts: np.ndarray) -> CountsFit:
    """The same data and response errors, on other bins."""
    statistic, errors = fit.likelihood.statistic, fit.response_errors
    return fit_counts(fit.model, starts, statistic=statistic, systematic=errors, initial=fit)


def with_appraisal(group: GroupFit, data: FieldData, options: RunOptions) -> GroupFit:
    """Add the appraisal of the group's bands, which are those of ``data``; not after Ctrl-C."""
    with Interruption():
        return replace(group, appraisal=appraise(data, group.fits, group.closest, options))
    return replace(group, interrupted=True)


def with_posterior(group: GroupFit, times: np.ndarray, options: RunOptions, label: str) -> GroupFit:
    """Add the posterior's fluxes; after Ctrl-C, return the fits without."""
    assert options.posterior is not None
    found: list[Fluxes] = []
    with Interruption(), progress_bar(options.progress, f"Posterior, {label}") as report:

        def progress(fraction: float) -> None:
            report((len(found) + fraction) / len(group.fits))

        hints = exchange_hints([fit.solution for fit in group.closest])
        for fit, closest, own in zip(group.fits, group.closest, hints, strict=True):
            posterior = sample_band(closest, times, group.plan, own, options.posterior, progress)
            found.append(from_posterior(posterior, fit, closest, options.posterior.n_jobs))
        return replace(group, posterior=found)
    return replace(group, interrupted=True)


def with_bootstrap(group: GroupFit, options: RunOptions) -> GroupFit:
    """Add errors that include the choice of the bins; after Ctrl-C, return the fits without."""
    with Interruption(), progress_bar(options.progress, "Bootstrap") as report:
        errors = bootstrap_errors(
            group.fits,
            options.bootstrap,
            options.random_state,
            report,
            options=options.search,
            constraints=group.plan.constraints,
            barred=group.plan.barred,
        )
        return replace(group, bootstrap=errors)
    return replace(group, interrupted=True)
