"""Flux errors that include the choice of the bins, from a parametric bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..counts.fit import CountsFit
from ..counts.search_and_refit import search_counts
from ..options import Constraints, FitOptions, SearchOptions

__all__ = ["bootstrap_errors"]


def bootstrap_errors(
    fits: Sequence[CountsFit],
    n_samples: int = 100,
    seed: int | None = 0,
    progress: Callable[[float], None] | None = None,
    *,
    options: SearchOptions | None = None,
    constraints: Constraints | None = None,
    barred: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Draw Poisson counts from fitted models, search them afresh, and see how the fluxes move.

    Parameters
    ----------
    fits : list of `~gammapy_spiseg.core.counts.fit.CountsFit`
        The bands of one search.
    n_samples : int
        The number of searches. The errors are good to 1 / sqrt(2 n_samples).
    seed : int, optional
        Of the random counts.
    progress : callable, optional
        Called with the fraction done.
    options, constraints, barred
        Those that `search_counts` had, so that the samples obey the same rules. The statistic
        and the response errors are the fits' own.

    Returns
    -------
    list of `~numpy.ndarray`
        For each band, each bin's statistical error, (B,): the rms by which the samples' light
        curves, averaged over the bin, miss its flux. Infinite for an undetermined bin.
    """
    if n_samples < 2:
        raise ValueError(f"a bootstrap needs at least 2 samples, not {n_samples}")
    rng = np.random.default_rng(seed)
    fit_options = FitOptions(fits[0].likelihood.statistic)
    errors = [fit.response_errors for fit in fits]
    squares = [np.zeros(len(fit.flux)) for fit in fits]
    for sample in range(n_samples):
        models = [replace(fit.model, counts=rng.poisson(fit.npred)) for fit in fits]
        refits, search = search_counts(
            models, options, constraints, fit_options, barred=barred, response_errors=errors
        )
        if search.interrupted:
            raise KeyboardInterrupt
        for square, fit, refit in zip(squares, fits, refits, strict=True):
            square += _mean_difference(fit, refit) ** 2
        if progress is not None:
            progress((sample + 1) / n_samples)
    return [
        np.where(fit.solution.determined, np.sqrt(square / n_samples), np.inf)
        for square, fit in zip(squares, fits, strict=True)
    ]


def _mean_difference(fit: CountsFit, refit: CountsFit) -> np.ndarray:
    """The light curves of ``refit`` less those of ``fit``, averaged over each bin of ``fit``."""
    solution, design = fit.solution, fit.solution.problem.design
    difference = (refit.solution.levels - solution.levels)[design.exposure, design.component]
    return solution.sum_by_bin(difference * solution.problem.information) / solution.information
