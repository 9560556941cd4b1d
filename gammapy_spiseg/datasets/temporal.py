"""A light curve of steps as a Gammapy temporal model."""

from __future__ import annotations

from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.time import Time
from gammapy.estimators import FluxPoints
from gammapy.modeling.models import TemporalModel
from numpy.typing import ArrayLike

from ..data.bin_rules import to_intervals
from ..data.times import MJDREF, to_ijd, to_time
from ..io.files.fitsfile import check_version, stamp_version

__all__ = ["StepTemporalModel"]


class StepTemporalModel(TemporalModel):
    """A factor on the flux that is constant within each of a list of time bins.

    The steps are data, not fit parameters, so thousands of them cost nothing in a fit. The
    nearest bin's value holds in a gap and beyond both ends.

    Parameters
    ----------
    time_min, time_max : `~astropy.time.Time`
        The bins' edges, shape (n,), in time order. Bins may touch but not overlap.
    norm : array-like
        The factor in each bin, shape (n,). It may be negative.
    """

    tag: ClassVar[list[str]] = ["StepTemporalModel", "spiseg-step"]

    def __init__(self, time_min: Time, time_max: Time, norm: ArrayLike) -> None:
        start, stop = (np.atleast_1d(to_ijd(time)) for time in (time_min, time_max))
        values = np.array(u.Quantity(norm, "").value, ndmin=1)
        if not (start.shape == stop.shape == values.shape == (values.size,) and values.size):
            raise ValueError("time_min, time_max and norm must be equally long, and not empty")
        if not np.isfinite(values).all() or (np.diff(start) <= 0).any():
            raise ValueError("the steps must be in time order, and every norm must be finite")
        self._bins = to_intervals(to_time(np.column_stack([start, stop])), self.tag[0])
        self._norm = values
        self._changes = (stop[:-1] + start[1:]) / 2
        super().__init__(scale="tt")

    @classmethod
    def from_flux_points(cls, lightcurve: FluxPoints, *, band: int = 0) -> StepTemporalModel:
        """The steps of a light curve, as multiples of its reference model's flux.

        So ``lightcurve.reference_spectral_model`` times this model gives the measured fluxes.
        Bins without a flux are left out.

        Parameters
        ----------
        lightcurve : `~gammapy.estimators.FluxPoints`
            With a time axis.
        band : int, optional
            Which energy band to take. Default is the first.
        """
        if "time" not in lightcurve.geom.axes.names:
            raise ValueError("these flux points have no time axis")
        axis = lightcurve.geom.axes["time"]
        norm = lightcurve.norm.data.reshape(axis.nbin, -1)[:, band]
        known = np.isfinite(norm)
        if not known.any():
            raise ValueError("no bin of this light curve has a flux")
        return cls(axis.time_min[known], axis.time_max[known], norm[known])

    @property
    def norm(self) -> np.ndarray:
        """The factor in each bin."""
        return self._norm.copy()

    @property
    def time_intervals(self) -> list[Time]:
        """The bins, as `~gammapy.estimators.LightCurveEstimator` takes them."""
        return list(to_time(self._bins))

    @property
    def reference_time(self) -> Time:
        """The start of the first bin."""
        return to_time(self._bins[0, 0])

    def __call__(self, time: Time, energy: u.Quantity | None = None) -> u.Quantity:
        """The factor at these times."""
        return self._norm[np.searchsorted(self._changes, to_ijd(Time(time)), side="right")] * u.one

    def evaluate(self, time: Time | u.Quantity) -> u.Quantity:
        """The factor at these times; a quantity is an MJD in TT."""
        return self(time if isinstance(time, Time) else to_time(time.to_value("d") - MJDREF))

    def integral(self, t_min: Time, t_max: Time, **kwargs: object) -> u.Quantity:
        """The exact integral over each interval, divided by the summed length of them all."""
        start, stop = to_ijd(t_min), to_ijd(t_max)
        return (self._primitive(stop) - self._primitive(start)) / np.sum(stop - start) * u.one

    def _primitive(self, ijd: np.ndarray) -> np.ndarray:
        knots = np.append(self._bins[0, 0], self._changes)
        areas = np.append(0.0, np.cumsum(np.diff(knots) * self._norm[:-1]))
        step = np.searchsorted(self._changes, ijd, side="right")
        return areas[step] + (ijd - knots[step]) * self._norm[step]

    def to_dict(self, full_output: bool = False) -> dict[str, Any]:
        """The model for YAML, with its edges as MJD in TT."""
        data = super().to_dict(full_output)
        start, stop = (self._bins + MJDREF).T.tolist()
        data["temporal"].update(time_min=start, time_max=stop, norm=self._norm.tolist())
        stamp_version(data["temporal"])
        return data

    @classmethod
    def from_dict(cls, data: dict[str, Any], **kwargs: object) -> StepTemporalModel:
        """The model that `to_dict` described."""
        data = data.get("temporal", data)
        check_version({"spiseg_version": 1, **data}, cls.tag[0])
        if missing := sorted({"time_min", "time_max", "norm"} - data.keys()):
            raise ValueError(f"{cls.tag[0]}: {missing[0]} is missing")
        scale = data.get("scale", "tt")
        edges = (Time(data[key], format="mjd", scale=scale) for key in ("time_min", "time_max"))
        return cls(*edges, data["norm"])  # type: ignore[call-arg]

    def __str__(self) -> str:
        start, stop = self._bins[[0, -1], [0, 1]] + MJDREF
        return f"{self.tag[0]}: {len(self._norm)} steps over MJD {start:.3f}-{stop:.3f} (TT)"
