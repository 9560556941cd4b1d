"""Searching and fitting the bands that share time bins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gammapy.modeling.models import SkyModel

from .._progress import progress_bar
from ..core.counts.fit import CountsFit
from ..core.counts.model import CountsModel
from ..core.counts.search_and_refit import search_counts
from ..core.inference.bootstrap import bootstrap_errors
from ..core.inference.diagnostics import (
    Misfit,
    find_outliers,
    misfit_by_detector,
    misfit_by_exposure,
)
from ..datasets import SPIDataset
from .plan import Plan

__all__ = ["GroupFit", "LiveFit", "fit_group", "with_bootstrap"]


@dataclass(frozen=True, eq=False)
class GroupFit:
    """The fits of bands that share bins.

    Attributes
    ----------
    starts, outside : ndarray of bool (N, K + 1)
        Where bins begin, and the exposures in no interval that was asked for.
    dropped : pair of ndarray, (N,) and (D,)
        The reduced chi2 that made outliers of the exposures and detectors left out; else NaN.
    bootstrap : list of ndarray, optional
        For each band, the bins' errors from a bootstrap.
    """

    fits: list[CountsFit]
    starts: np.ndarray
    outside: np.ndarray
    cost: float
    interrupted: bool
    dropped: tuple[np.ndarray, np.ndarray]
    bootstrap: list[np.ndarray] | None = None

    @property
    def seen(self) -> np.ndarray:
        """Where any band measures a source or the background, (N, K + 1)."""
        return np.any([fit.seen for fit in self.fits], axis=0)


@dataclass(frozen=True, eq=False)
class LiveFit:
    """What a fresh result keeps in order to look at the counts again.

    Attributes
    ----------
    sources : list of `~gammapy.modeling.models.SkyModel`
        The fits' sources.
    reported : ndarray of int
        Which of them the result lists.
    bands : ndarray (n, 2)
        In keV; ``fits`` has an item for each.
    progress : bool, optional
        As the estimator's.
    """

    dataset: SPIDataset
    sources: list[SkyModel]
    reported: np.ndarray
    bands: np.ndarray
    fits: list[CountsFit]
    progress: bool | None


def fit_group(
    models: list[CountsModel],
    plan: Plan,
    options: dict[str, Any],
    drop_outliers: bool,
    progress: bool | None,
    label: str,
) -> GroupFit:
    """Find the bins that ``plan`` leaves open, and fit each band on them."""
    group = _search(models, plan, options, progress, label)
    if not drop_outliers or group.interrupted:
        return group
    found = [find_outliers(fit) for fit in group.fits]
    exposures, detectors = (np.any(masks, axis=0) for masks in zip(*found, strict=True))
    if not (exposures.any() or detectors.any()):
        return group
    good = np.outer(~exposures, ~detectors)
    models = [replace(model, mask=model.mask & good) for model in models]
    # From the plan again: the first search will have spent bins on the outliers.
    try:
        again = _search(models, plan, options, progress, f"{label}, without outliers")
    except KeyboardInterrupt:
        return replace(group, interrupted=True)
    dropped = (
        np.where(exposures, _worst(misfit_by_exposure, group.fits), np.nan),
        np.where(detectors, _worst(misfit_by_detector, group.fits), np.nan),
    )
    return replace(again, dropped=dropped)


def _worst(misfit: Callable[[CountsFit], Misfit], fits: list[CountsFit]) -> np.ndarray:
    """The highest reduced chi2 of any band."""
    return np.max([part.chi2 / np.maximum(part.dof, 0.5) for part in map(misfit, fits)], axis=0)


def _search(
    models: list[CountsModel], plan: Plan, options: dict[str, Any], shown: bool | None, label: str
) -> GroupFit:
    with progress_bar(shown, f"Time bins, {label}") as report:
        fits, found = search_counts(models, progress=report, **plan.options(), **options)
    interrupted = found.interrupted
    if (found.starts & plan.barred & ~plan.forced).any():
        # The search went everywhere, but where an external curve covers, that curve decides.
        starts = (found.starts & ~plan.barred) | plan.forced
        kept = replace(plan, starts=starts, fixed=np.ones_like(plan.fixed))
        fits, found = search_counts(models, **kept.options(), **options)
    none = np.full(len(plan.starts), np.nan), np.full(models[0].mask.shape[1], np.nan)
    return GroupFit(fits, found.starts, plan.outside, found.cost, interrupted, none)


def with_bootstrap(
    group: GroupFit,
    plan: Plan,
    options: dict[str, Any],
    n_samples: int,
    seed: int,
    progress: bool | None,
) -> GroupFit:
    """Add errors that include the choice of the bins; after Ctrl-C, return the fits without."""
    try:
        with progress_bar(progress, "Bootstrap") as report:
            errors = bootstrap_errors(
                group.fits, n_samples, seed, report, **plan.options(), **options
            )
    except KeyboardInterrupt:
        return replace(group, interrupted=True)
    return replace(group, bootstrap=errors)
