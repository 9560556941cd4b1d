"""Searching and fitting the bands that share time bins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._interrupts import Interruption
from .._progress import progress_bar
from ..core.counts.fit import CountsFit
from ..core.counts.model import CountsModel
from ..core.counts.search_and_refit import search_counts
from ..core.inference import diagnostics
from ..core.inference.bootstrap import bootstrap_errors
from ..core.time_bins import TimeBins
from .options import RunOptions
from .plan import Plan


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The fits of bands that share bins.

    Attributes
    ----------
    plan, bins : `Plan` and `TimeBins`
        What the search was told, and the bins that it found, for K + 1 components.
    dropped : pair of ndarray, (N,) and (D,)
        The reduced chi2 that made outliers of the exposures and detectors left out; else NaN.
    bootstrap : list of ndarray, optional
        For each band, the bins' errors from a bootstrap.
    """

    fits: list[CountsFit]
    plan: Plan
    bins: TimeBins
    cost: float
    interrupted: bool
    dropped: tuple[np.ndarray, np.ndarray]
    bootstrap: list[np.ndarray] | None = None

    @property
    def seen(self) -> np.ndarray:
        """Where any band measures a source or the background, (N, K + 1)."""
        return np.any([fit.seen for fit in self.fits], axis=0)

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
    group = _search(models, kept, replace(options, progress=False), label)
    return replace(group, plan=plan, interrupted=True)


def _search_and_clean(
    models: list[CountsModel], plan: Plan, options: RunOptions, label: str
) -> GroupFit:
    group = _search(models, plan, options, label)
    if not options.drop_outliers or group.interrupted:
        return group
    found = [diagnostics.find_outliers(fit) for fit in group.fits]
    exposures, detectors = (np.any(masks, axis=0) for masks in zip(*found, strict=True))
    if not (exposures.any() or detectors.any()):
        return group
    dropped = (
        np.where(exposures, _worst(diagnostics.misfit_by_exposure, group.fits), np.nan),
        np.where(detectors, _worst(diagnostics.misfit_by_detector, group.fits), np.nan),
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
    with progress_bar(options.progress, f"Time bins, {label}") as report:
        fits, found = search_counts(
            models,
            options.search,
            plan.constraints,
            options.fit,
            barred=plan.barred,
            progress=report,
        )
    none = np.full(len(plan.starts), np.nan), np.full(models[0].mask.shape[1], np.nan)
    return GroupFit(fits, plan, TimeBins(found.starts), found.cost, found.interrupted, none)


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
