"""Gammapy's spatial models as directions on the sky, each with its share of the flux."""

from __future__ import annotations

import zlib
from collections.abc import Hashable

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import PointSpatialModel, SkyModel, SpatialModel

from ..instrument.attitude import sky_angles, unit_vector
from ..io.catalog.ridge import RidgeSpatialModel, ridge_cells

__all__ = ["point_direction", "sky_cells", "spatial_key"]

# Degrees. The shadows change over 2 deg, so a cell is well described by its centroid.
_CELL = 0.75
# Along each axis of the grid. More trade time for accuracy; with these, the tests hold the counts
# to 2 % of a plain sum over the sky.
_MIN_CELLS, _MIN_SAMPLES, _SAMPLES_PER_CELL = 6, 192, 3
_NEGLECTED_FLUX = 1e-4  # the share of the flux in the faintest cells, which are left out


def spatial_key(source: SkyModel) -> Hashable:
    """Equal for sources that look the same on the sky, as Gammapy's copies of a model do."""
    model = source.spatial_model
    if model is None:
        raise ValueError(
            f"source {source.name!r} has no spatial model, and SPI needs its position: give it a "
            "PointSpatialModel, or keep it from the SPI dataset with datasets_names"
        )
    key: list = [type(model), model.frame, *((par.value, par.unit) for par in model.parameters)]
    if (image := getattr(model, "map", None)) is not None:
        content = zlib.crc32(np.ascontiguousarray(image.data).data)
        key += [image.data.shape, image.unit, str(image.geom), content]
    return tuple(key)


def point_direction(model: SpatialModel) -> np.ndarray | None:
    """The equatorial unit vector to a point source; None if the model is extended."""
    if not isinstance(model, PointSpatialModel):
        return None
    return _to_equatorial(unit_vector(*np.degrees(model.position_lonlat)), model.frame)


def sky_cells(
    model: SpatialModel, energy: float | None = None
) -> tuple[np.ndarray, np.ndarray, u.Quantity]:
    """Cut an extended model, at ``energy`` (keV) if it depends on it, into small cells.

    Returns
    -------
    directions : `~numpy.ndarray`
        Equatorial unit vectors to the cells' centroids, shape (n, 3).
    fractions : `~numpy.ndarray`
        Their shares of the flux, shape (n,). The faintest cells are left out.
    total : `~astropy.units.Quantity`
        The model's integral over the sky: about 1 if it is normalised.
    """
    if isinstance(model, RidgeSpatialModel):
        # A grid over the whole sky would take a second to find that most of it is empty.
        directions, fractions = ridge_cells()
        return _to_equatorial(directions, model.frame), fractions, 1 * u.one
    lon, lat, per_cell, step = _grid(model)
    samples = unit_vector(lon, lat[:, None]) @ _centred_axes(model)
    arguments = [angle * u.deg for angle in sky_angles(samples)]
    if energy is not None:
        arguments.append(np.full((1, 1), energy) * u.keV)
    brightness = u.Quantity(model(*arguments))
    flux = np.nan_to_num(brightness.value) * np.cos(np.radians(lat))[:, None] * step**2
    flux = np.broadcast_to(flux, samples.shape[:2])
    if not 0 < flux.sum() < np.inf:
        raise ValueError("its spatial model has no positive flux")

    blocks = (len(lat) // per_cell, per_cell, len(lon) // per_cell, per_cell)
    cell_flux = flux.reshape(blocks).sum(axis=(1, 3)).ravel()
    moments = (samples * np.abs(flux)[..., None]).reshape(*blocks, 3).sum(axis=(1, 3))
    order = np.argsort(np.abs(cell_flux))
    running = np.cumsum(np.abs(cell_flux[order]))
    kept = order[running > _NEGLECTED_FLUX * running[-1]]
    centroids = moments.reshape(-1, 3)[kept]
    centroids /= np.linalg.norm(centroids, axis=1, keepdims=True)
    fractions = cell_flux[kept] / cell_flux[kept].sum()
    return _to_equatorial(centroids, model.frame), fractions, flux.sum() * brightness.unit * u.sr


def _grid(model: SpatialModel) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Longitudes and latitudes about the model's centre, samples per cell, and their step (rad)."""
    radius = 180.0 if model.evaluation_radius is None else model.evaluation_radius.to_value("deg")
    # The margin takes in a map's corners. Rounding holds the grid still while a size is fitted,
    # and the odd factor keeps its points off the edges of maps of round sizes.
    half = min(1.0123 * 2.0 ** np.ceil(np.log2(max(1.5 * radius, 1e-3))), 90.0)
    cells = max(int(np.ceil(2 * half / _CELL)), _MIN_CELLS)
    per_cell = max(-(-_MIN_SAMPLES // cells), _SAMPLES_PER_CELL)
    n = cells * per_cell
    step = 2 * half / n
    n_lon = 2 * n if half == 90.0 else n
    lon, lat = ((np.arange(size) + 0.5 - size / 2) * step for size in (n_lon, n))
    return lon, lat, per_cell, np.radians(step)


def _centred_axes(model: SpatialModel) -> np.ndarray:
    """Axes, one a row, of a frame whose origin is the model's centre."""
    if model.evaluation_radius is None:
        return np.eye(3)
    centre = model.position.transform_to(model.frame).spherical
    lon, lat = centre.lon.deg, centre.lat.deg
    return unit_vector([lon, lon + 90, lon], [lat, 0, lat + 90])


def _to_equatorial(vectors: np.ndarray, frame: str) -> np.ndarray:
    if frame == "icrs":
        return vectors
    position = SkyCoord(*sky_angles(vectors), unit="deg", frame=frame).icrs
    return unit_vector(position.ra.deg, position.dec.deg)
