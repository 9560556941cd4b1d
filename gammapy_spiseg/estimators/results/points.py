"""Gammapy's flux points, with those habits mended that mislead on a light curve in keV."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u
from gammapy.estimators import FluxPoints
from gammapy.maps import MapAxis, RegionNDMap, TimeMapAxis
from matplotlib.axes import Axes

from ...datasets.integrals import bin_flux

__all__ = ["SPIFluxPoints", "stat_profiles"]

_SCAN_POINTS, _SCAN_SIGMA = 101, 5


class SPIFluxPoints(FluxPoints):
    """`~gammapy.estimators.FluxPoints` that plot against time, and can be rebinned in time."""

    @property
    def flux_ref(self) -> u.Quantity:
        """The reference model's flux in each band, in cm-2 s-1 whatever the model's units."""
        flux = bin_flux(self.reference_spectral_model, self.energy_axis.edges.to_value("keV"))
        return flux.to("cm-2 s-1")[:, None, None]

    def plot(self, *arguments: object, **options: Any) -> Axes:
        """As Gammapy's, but a light curve of one bin or of several bands is against time too."""
        if "time" in self.geom.axes.names:
            options.setdefault("axis_name", "time")
        return super().plot(*arguments, **options)

    def resample_axis(self, axis_new: MapAxis | TimeMapAxis) -> FluxPoints:
        """Join the bins whose middles lie in each bin of a new time axis.

        As in Gammapy, their likelihoods are added as if they were independent, which gives the
        mean weighted by the inverse variances. `FieldResult.average` also has their correlations.
        """
        if not isinstance(axis_new, TimeMapAxis):
            return super().resample_axis(axis_new)
        n_sigma = self.meta.get("n_sigma", 1)
        middle = (self.geom.axes["time"].time_mid - axis_new.reference_time).to("d")
        inside = (axis_new.edges_min[:, None] <= middle) & (middle < axis_new.edges_max[:, None])
        norm, error = self.norm.data[..., 0, 0], self.norm_err.data[..., 0, 0] / n_sigma
        known = np.isfinite(norm) & (error > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.where(known, error**-2.0, 0)
            total = inside @ weight
            norm = inside @ np.where(known, weight * norm, 0) / total
            error = np.where(total > 0, total**-0.5, np.nan)
        data = {"norm": norm, "norm_err": n_sigma * error, "success": total > 0}
        data |= {"sqrt_ts": norm / error, "ts": (norm / error) ** 2}
        if self.has_ul:
            data["norm_ul"] = np.maximum(norm, 0) + self.n_sigma_ul * error
            data["is_ul"] = norm / error < self.sqrt_ts_threshold_ul
        geom = self.geom.to_image().to_cube([self.energy_axis, axis_new])
        maps = {name: RegionNDMap(geom, values[..., None, None]) for name, values in data.items()}
        if self.has_stat_profiles:
            maps |= stat_profiles(maps["norm"], error)
        return type(self)(maps, self.reference_model, meta=self.meta.copy(), gti=self.gti)


def stat_profiles(norm: RegionNDMap, error: np.ndarray) -> dict[str, RegionNDMap]:
    """Each bin's Gaussian -2 ln L, on the one grid that Gammapy allows for all bins."""
    best, error = norm.data, error.reshape(norm.data.shape)
    ends = np.array([best - _SCAN_SIGMA * error, best + _SCAN_SIGMA * error])
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.array([0.0, 1.0])
    grid = np.linspace(ends.min(), ends.max(), _SCAN_POINTS)
    geom = norm.geom.to_image().to_cube([MapAxis.from_nodes(grid, name="norm"), *norm.geom.axes])
    scan = ((grid[:, None, None] - best[..., None, :, :]) / error[..., None, :, :]) ** 2
    return {
        "stat": norm.copy(data=0 * best),
        "stat_null": norm.copy(data=(best / error) ** 2),
        "stat_scan": RegionNDMap(geom, scan),
    }
