"""What the Galactic ridge does to the fluxes of a field that was fitted without it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.counts.fit import CountsFit
from ..datasets.integrals import bin_flux
from ..datasets.sky_cells import sky_cells
from ..io.catalog.ridge import RidgeSpatialModel, galactic_ridge, is_ridge
from .field_data import FieldData
from .results.band import BandResult
from .results.flags import listed

__all__ = ["ridge_effect", "ridge_effects", "ridge_note"]

# In sigma: a bias as large as the error is worth a run with the ridge.
_BIAS = 1.0
# So is a misfit of this many of chi2's own sigma. It passes for errors of the response, and those
# can hide the bias.
_MISFIT = 3.0
_MOST_AREA = 20.0  # cm2; a fully lit detector has up to 15


def ridge_effects(data: FieldData, fits: Sequence[CountsFit]) -> list[tuple[np.ndarray, float]]:
    """Each band's `ridge_effect`, or zeros if it cannot matter; none if it is fitted or unseen."""
    if not data.sources or any(map(is_ridge, data.sources)):
        return []
    cells, shares, _ = sky_cells(RidgeSpatialModel())
    in_view = _share_in_view(data, cells, shares)
    if not in_view.any():
        return []
    spectrum, weights = galactic_ridge().spectral_model, {}
    evaluator = data.dataset._exposures.evaluator
    for i, (fit, edges) in enumerate(zip(fits, data.bands, strict=True)):
        flux = bin_flux(spectrum, edges).to_value("cm-2 s-1")[0]
        most = flux * _MOST_AREA * in_view[:, None] * data.dataset.observation.livetime
        # No bias, in sigma, exceeds the norm of the counts that cause it over their errors.
        if np.linalg.norm(most / fit.sigma * fit.used) > _BIAS:
            band = data.band(edges)
            weights[i] = flux * evaluator.trial_weights(band.edges, band.used, spectrum)
    effects = [(np.zeros(len(data.sources)), 0.0)] * len(fits)
    if weights:
        rows, values = evaluator.project(cells, shares, np.hstack(list(weights.values())))
        counts = np.zeros(fits[0].used.shape)
        for column, i in enumerate(weights):
            counts[rows] = values[..., column]
            effects[i] = ridge_effect(fits[i], counts)
    return effects


def ridge_note(
    data: FieldData,
    fits: Sequence[CountsFit],
    expected: Sequence[tuple[np.ndarray, float]],
    bands: Sequence[BandResult],
    reported: np.ndarray,
) -> str | None:
    """Suggest the ridge if its ``expected`` effects would bias a mean flux or spoil the fit."""
    if not (len(reported) and expected):
        return None
    sigmas, misfits = np.zeros((len(bands), len(reported))), []
    for row, fit, band, (bias, chi2) in zip(sigmas, fits, bands, expected, strict=True):
        row[:] = np.nan_to_num(np.abs(bias[reported]) / band._tables["sources"]["flux_err"].data)
        if chi2 > _MISFIT * np.sqrt(2 * max(fit.dof, 1)):
            misfits.append(f"{chi2:.0f} in {band.label}")
    worst, effects = sigmas.max(axis=0), []
    if names := [data.names[reported[j]] for j in np.argsort(-worst) if worst[j] > _BIAS]:
        label = bands[sigmas.max(axis=1).argmax()].label
        effects.append(
            f"move the mean flux of {listed(names)} by up to {worst.max():.1f} sigma ({label})"
        )
    if misfits:
        effects.append(f"raise chi2 by {listed(misfits)}")
    if not effects:
        return None
    return (
        "the Galactic ridge's diffuse emission is not in the fit, and is expected to "
        f"{', and to '.join(effects)}; add it with --ridge, or ridge=True"
    )


def ridge_effect(fit: CountsFit, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """What the ridge's ``counts``, (N, D), add to each source's mean flux, (K,), and to chi2."""
    counts = fit.whitening(counts)
    solution, design = fit.solution, fit.solution.problem.design
    score = solution.sum_by_bin(design.correlate(counts)[design.exposure, design.component])
    change = solution.covariance_times(score)
    return change @ fit.mean_weights(), float(np.sum(counts**2) - score @ change)


def _share_in_view(data: FieldData, directions: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The share of the ridge's flux that is within the response's reach in each exposure, (N,)."""
    axes = data.dataset.observation.attitude.axes[:, 0]
    reach = np.cos(np.radians(data.dataset.response.max_offset))
    blocks = np.array_split(axes, len(axes) // 1000 + 1)  # 20 MB at a time
    return np.concatenate([(block @ directions.T > reach) @ shares for block in blocks])
