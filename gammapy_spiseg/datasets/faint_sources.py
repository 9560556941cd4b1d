"""Which sources of the built-in catalogue are worth a place in the fit of some data.

Each source fitted widens the others' errors, and a small field cannot tell a hundred apart. One
that is left out shifts any other flux by at most its own significance, in units of that flux's
error (the Cauchy-Schwarz inequality). So a source is left out if its usual flux would be below
one sigma even alone, unless the counts show that it was brighter than usual.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from gammapy.modeling.models import SkyModel

from ..io.catalog.builtin import BuiltinModels
from .exposures import Exposures

__all__ = ["faint_note", "without_faint_sources"]

_EXPECTED_SIGMA = 1.0
# Noise passes this once in 3 million trials: in 3 % of fields of 100 sources by 1000 revolutions.
_DETECTED_SIGMA = 5.0
_NO_INFORMATION = 1e-6  # of a column's square, left when others have explained it


class _Revolution(NamedTuple):
    """Least-squares sums of K sources and, in the last row and column, the counts."""

    products: np.ndarray  # (K + 1, K + 1), with the background's level and pattern fitted
    alone: np.ndarray  # (K,): each source's squared significance, if the pattern is known
    dof: int


def without_faint_sources(
    models: BuiltinModels, exposures: Exposures
) -> tuple[list[SkyModel], list[str]]:
    """The models to fit, and the names of those in view that are left out as too faint."""

    def is_optional(model: SkyModel) -> bool:
        return model.name in models.optional and not model.parameters.free_parameters

    evaluator = exposures.evaluator
    seen = [model for model in models if isinstance(model, SkyModel) and evaluator.in_view(model)]
    kept = np.array([not is_optional(model) for model in seen], dtype=bool)
    if not kept.all() and (parts := list(_revolutions(seen, exposures))):
        kept |= sum(part.alone for part in parts) >= _EXPECTED_SIGMA**2
        kept = _with_detected(kept, parts)
    fitted = {model.name for model, keep in zip(seen, kept, strict=True) if keep}
    chosen = [model for model in models if model.name in fitted or not is_optional(model)]
    return chosen, [model.name for model in seen if model.name not in fitted]


def faint_note(names: list[str]) -> str:
    """What a user is told of the sources left out."""
    return (
        f"left out {len(names)} source(s) of the built-in catalogue that would only widen the "
        f"errors, as they are usually below {_EXPECTED_SIGMA:g} sigma in these data and are not "
        f"detected: {', '.join(names)}. To fit one, name it (--source, or keep= of read_catalog)"
    )


def _lowest_octave(exposures: Exposures) -> Exposures:
    """The data in one band, where sources are brightest against the background."""
    edges, used = exposures.observation.energy_edges, np.asarray(exposures.mask.any(axis=0))
    first = last = int(used.any(axis=0).argmax())
    while last < used.shape[1] and edges[last] < 2 * edges[first]:
        if (used[:, last] != used[:, first]).any():
            break
        last += 1
    return exposures.rebin(edges[[first, last]])


def _revolutions(sources: list[SkyModel], exposures: Exposures) -> Iterator[_Revolution]:
    band = _lowest_octave(exposures)
    data, mask = band.observation, band.mask[..., 0]
    columns = [band.evaluator.counts(source) for source in sources]
    numbers = data.pointings["revolution"].data
    for number in np.unique(numbers):
        rows = np.flatnonzero(numbers == number)
        counts, live = (array[rows] * mask[rows] for array in (data.counts[..., 0], data.livetime))
        if not counts.any():
            continue
        table = np.zeros((*counts.shape, len(sources) + 1))
        table[..., -1] = counts
        for k, (seen, values) in enumerate(columns):
            own = numbers[seen] == number
            table[np.searchsorted(rows, seen[own]), :, k] = values[own, :, 0]
        background = live * _ratio(counts.sum(axis=0), live.sum(axis=0))
        background *= _ratio(counts.sum(axis=1), background.sum(axis=1))[:, None]
        sigma = np.sqrt(background)
        table = _without_levels(_ratio(table, sigma[..., None]), sigma)
        alone = np.sum(table[..., :-1] ** 2, axis=(0, 1))
        patterns = _without_levels(sigma[..., None] * np.eye(sigma.shape[1]), sigma)
        table, patterns = (array.reshape(sigma.size, -1) for array in (table, patterns))
        weights, _, rank, _ = np.linalg.lstsq(patterns, table, rcond=1e-9)
        table = table - patterns @ weights
        dof = np.count_nonzero(sigma) - np.count_nonzero(sigma.any(axis=1)) - rank
        yield _Revolution(table.T @ table, alone, int(dof))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


def _without_levels(columns: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Whitened columns (N, D, K), less what a background level in each exposure can absorb."""
    unit = _ratio(sigma, np.linalg.norm(sigma, axis=1, keepdims=True))[..., None]
    return columns - unit * np.sum(unit * columns, axis=1, keepdims=True)


def _with_detected(kept: np.ndarray, parts: list[_Revolution]) -> np.ndarray:
    """Add the sources that the counts ask for, in one revolution or in all, the clearest first.

    Those already kept are free in each revolution. Errors grow with the misfit, so that the
    response's errors under a bright source do not call in its neighbours.
    """
    kept, products = kept.copy(), np.array([part.products for part in parts])
    floor = _NO_INFORMATION * np.array([part.alone for part in parts])
    dof = np.array([part.dof for part in parts])

    def fit(k: int) -> None:
        pivot = np.where(products[:, k, k] > floor[:, k], products[:, k, k], 0.0)
        row = products[:, k].copy()
        products[:] -= row[:, :, None] * _ratio(row, pivot[:, None])[:, None]
        dof[:] -= pivot > 0

    for k in np.flatnonzero(kept).tolist():
        fit(k)
    while not kept.all():
        information = np.diagonal(products, axis1=1, axis2=2)[:, :-1]
        usable = (information > floor) & ~kept & (dof[:, None] > 1)
        information, score = information * usable, products[:, :-1, -1] * usable
        chi2 = products[:, -1:, -1] - _ratio(score**2, information)
        misfit = np.maximum(_ratio(chi2, dof[:, None] - 1), 1.0)
        information, score = information / misfit, score / misfit
        in_one = _ratio(score, np.sqrt(information)).max(axis=0)
        sigmas = np.maximum(in_one, _ratio(score.sum(axis=0), np.sqrt(information.sum(axis=0))))
        if sigmas.max() < _DETECTED_SIGMA:
            break
        kept[best := int(sigmas.argmax())] = True
        fit(best)
    return kept
