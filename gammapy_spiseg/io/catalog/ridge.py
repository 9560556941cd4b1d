"""The diffuse emission of the Galactic ridge, as one sky model."""

from __future__ import annotations

from functools import cache
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from gammapy.modeling.models import (
    MODEL_REGISTRY,
    SPATIAL_MODEL_REGISTRY,
    ExpCutoffPowerLawSpectralModel,
    PowerLawSpectralModel,
    SkyModel,
    SpatialModel,
)

from ...instrument.attitude import unit_vector

__all__ = ["RIDGE", "RidgeSpatialModel", "galactic_ridge", "is_ridge", "ridge_cells"]

RIDGE = "Galactic ridge"

# Gaussians: the share of the flux, and sigma in longitude and in latitude (deg). The sources of
# these and of the next figures are in `galactic_ridge`.
_BULGE, _DISC = (1 / 3, 5.7, 3.1), (2 / 3, 30.0, 1.7)
# 3.7e37 erg/s in 17-60 keV at 8 kpc are 4.8e-9 erg/cm2/s, which this cut-off power law gives.
_STARS = {"index": 1.5, "amplitude": "1.29e-3 cm-2 s-1 keV-1", "lambda_": 1 / (30 * u.keV)}
# Half of the stars' flux in 30-80 keV.
_COSMIC_RAYS = {"index": 1.55, "amplitude": "1.34e-4 cm-2 s-1 keV-1"}
# Degrees. The ridge is smooth, so cells of half the shadows' 2 deg will do.
_CELL = 1.0
_FAINTEST_CELL = 1e-3  # of the brightest; the fainter ones hold 0.2 % of the flux


class RidgeSpatialModel(SpatialModel):
    """The bulge and the disc of `galactic_ridge`. It has no parameters and no one position."""

    tag: ClassVar[list[str]] = ["RidgeSpatialModel", "spiseg-ridge"]
    evaluation_radius = position = None

    def __init__(self, **options: Any) -> None:
        super().__init__(**{**options, "frame": "galactic"})

    @staticmethod
    def evaluate(lon: u.Quantity, lat: u.Quantity) -> u.Quantity:
        """The share of the flux in a steradian."""
        x, y = (lon.to_value("deg") + 180) % 360 - 180, lat.to_value("deg")
        parts = (
            share / (2 * np.pi * wide * high) * np.exp(-((x / wide) ** 2 + (y / high) ** 2) / 2)
            for share, wide, high in (_BULGE, _DISC)
        )
        return (sum(parts) / u.deg**2).to("sr-1")


SPATIAL_MODEL_REGISTRY.append(RidgeSpatialModel)
MODEL_REGISTRY.append(RidgeSpatialModel)


def galactic_ridge() -> SkyModel:
    """A rough model of the diffuse emission of the inner Galaxy, named ``"Galactic ridge"``.

    The estimator's ``ridge=True`` adds it to a field. Use it yourself in a simulation, or among a
    dataset's ``neighbours`` in a stock fit. Both fit its flux, so only its shapes matter.

    Returns
    -------
    `~gammapy.modeling.models.SkyModel`
        With all parameters frozen. Its flux is that of the whole sky.

    Notes
    -----
    These figures are from the papers' abstracts:

    - Krivonos et al. (2007, A&A 463, 957): the emission follows the stars, with 3.7e37 erg/s in
      17-60 keV. Their bulge's mass and emissivity give it a third of that.
    - Bouchet et al. (2008, ApJ 679, 1315): a power law of index 1.55 above 50 keV, and below it
      one more component, with a cut-off near 30 keV.
    - Krivonos, Shtykovskaya & Sazonov (arXiv:2409.20058, in a summary): that stellar component
      is two thirds of the bulge's flux in 30-80 keV.
    - Valinia & Marshall (astro-ph/9804012): a disc of 4 deg FWHM in latitude, in 3-35 keV.

    The bulge is a Gaussian of 5.7 by 3.1 deg (sigma): the bar G2 of Dwek et al. (1995), whose
    axes of 1.58, 0.62 and 0.43 kpc and angle of 20 deg were read at second hand, seen from 8 kpc.
    The disc's sigma of 30 deg in longitude is from memory of the published profiles, and the
    stellar component's index of 1.5 is a choice. Positronium and the 511 keV line are left out.
    """
    spectrum = ExpCutoffPowerLawSpectralModel(**_STARS, reference=100 * u.keV)
    spectrum += PowerLawSpectralModel(**_COSMIC_RAYS, reference=100 * u.keV)
    model = SkyModel(spectrum, name=RIDGE)
    # Set afterwards: the constructor would evaluate it on a map, to check its unit.
    model.spatial_model = RidgeSpatialModel()
    model.parameters.freeze_all()
    return model


def is_ridge(source: SkyModel) -> bool:
    """Whether a source has the ridge's shape on the sky, whatever its name and spectrum."""
    return isinstance(source.spatial_model, RidgeSpatialModel)


@cache
def ridge_cells() -> tuple[np.ndarray, np.ndarray]:
    """Galactic unit vectors to the ridge's cells, (n, 3), and their shares of its flux, (n,)."""
    lon, lat = np.meshgrid(*(np.arange(_CELL / 2 - edge, edge, _CELL) for edge in (180, 15)))
    flux = RidgeSpatialModel.evaluate(lon * u.deg, lat * u.deg).value * np.cos(np.radians(lat))
    kept = flux > _FAINTEST_CELL * flux.max()
    return unit_vector(lon[kept], lat[kept]), flux[kept] / flux.sum()
