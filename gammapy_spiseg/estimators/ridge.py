"""What the Galactic ridge does to the fluxes of a field that was fitted without it."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from gammapy.modeling.models import SkyModel

from ..core.counts.fit import CountsFit
from ..datasets.integrals import bin_flux
from ..datasets.sky_cells import sky_cells
from ..io.catalog.ridge import RidgeSpatialModel, galactic_ridge, is_ridge
from .field_data import FieldData
from .results.band import BandResult
from .results.flags import listed

__all__ = ["ridge_bias", "ridge_note"]

# In sigma: a bias as large as the error is worth a run with the ridge.
_WORTH_SAYING = 1.0
_MOST_AREA = 20.0  # cm2; a fully lit detector has up to 15


def ridge_note(
    data: FieldData, fits: Sequence[CountsFit], bands: Sequence[BandResult], reported: np.ndarray
) -> str | None:
    """Suggest the ridge if it is missing, and would move a mean flux by more than its error."""
    if not len(reported) or any(map(is_ridge, data.sources)):
        return None
    in_view = _share_in_view(data)
    if not in_view.any():
        return None
    ridge, sigmas = galactic_ridge(), np.zeros((len(bands), len(reported)))
    for row, fit, band, edges in zip(sigmas, fits, bands, data.bands, strict=True):
        flux = bin_flux(ridge.spectral_model, edges).to_value("cm-2 s-1")[0]
        most = flux * _MOST_AREA * in_view[:, None] * data.dataset.observation.livetime
        # No bias, in sigma, exceeds the norm of the counts that cause it over their errors.
        if np.linalg.norm(most / fit.sigma * fit.used) > _WORTH_SAYING:
            error = band._tables["sources"]["flux_err"].data
            row[:] = np.nan_to_num(np.abs(ridge_bias(data, ridge, fit, edges)[reported]) / error)
    worst = sigmas.max(axis=0)
    if worst.max() <= _WORTH_SAYING:
        return None
    names = [data.names[reported[j]] for j in np.argsort(-worst) if worst[j] > _WORTH_SAYING]
    return (
        f"the Galactic ridge's diffuse emission is not in the fit, and would move the mean flux of "
        f"{listed(names)} by up to {worst.max():.1f} sigma "
        f"({bands[sigmas.max(axis=1).argmax()].label}); add it with --ridge, or ridge=True"
    )


def ridge_bias(data: FieldData, ridge: SkyModel, fit: CountsFit, edges: np.ndarray) -> np.ndarray:
    """What the ridge's counts add to each source's mean flux in a band's least squares, (K,)."""
    alone = copy.copy(data.dataset)
    alone.models, alone.neighbours = [ridge], None
    flux = bin_flux(ridge.spectral_model, edges).to_value("cm-2 s-1")[0]
    counts = alone.counts_model(*(edges * u.keV)).sources.predict(flux)
    solution, design = fit.solution, fit.solution.problem.design
    score = design.correlate(fit.whitening(counts))[design.exposure, design.component]
    return solution.covariance_times(solution.sum_by_bin(score)) @ fit.mean_weights()


def _share_in_view(data: FieldData) -> np.ndarray:
    """The share of the ridge's flux that is within the response's reach in each exposure, (N,)."""
    directions, shares, _ = sky_cells(RidgeSpatialModel())
    axes = data.dataset.observation.attitude.axes[:, 0]
    reach = np.cos(np.radians(data.dataset.response.max_offset))
    blocks = np.array_split(axes, len(axes) // 1000 + 1)  # 20 MB at a time
    return np.concatenate([(block @ directions.T > reach) @ shares for block in blocks])
