"""An observation from a user's own arrays."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import ArrayLike

from ..instrument.attitude import Attitude
from ..instrument.detectors import N_DETECTORS, live_detectors
from ..instrument.orbit import revolution_at
from .energy import to_kev
from .observation import POINTING_COLUMNS, Observation
from .times import DAY, Times, to_ijd

__all__ = ["observation_from_arrays"]

_LABEL = "the given arrays"


def observation_from_arrays(
    counts: ArrayLike,
    livetime: u.Quantity | ArrayLike,
    times: tuple[Times, Times],
    axes: tuple[SkyCoord, SkyCoord],
    frame: str,
    energy_edges: u.Quantity | ArrayLike,
    detectors: ArrayLike | None,
    tracer: ArrayLike | None,
) -> Observation:
    """Check the arguments of ``SPIDataset.from_arrays``, and put them in time order."""
    values: np.ndarray = np.ma.filled(np.ma.array(counts, dtype=float), np.nan)
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(f"counts must be (exposure, detector, channel), not {values.shape}")
    values = np.atleast_3d(values)
    n, n_detectors = values.shape[:2]
    numbers = np.arange(N_DETECTORS) if detectors is None else np.asarray(detectors)
    if numbers.shape != (n_detectors,) or (np.diff(numbers) <= 0).any() or (numbers % 1).any():
        raise ValueError(f"counts has {n_detectors} detectors: give their rising numbers")
    pointings = _pointings(n, times, axes, frame)
    start, stop = pointings["tstart"].data, pointings["tstop"].data
    seconds = _by_detector(u.Quantity(livetime, "s").value, values.shape[:2], "livetime")
    # The second allows for times that were rounded.
    if (long := np.flatnonzero((seconds > ((stop - start) * DAY + 1)[:, None]).any(axis=1))).size:
        raise ValueError(f"exposure {long[0]} has more live time than lies between its ends")
    single = numbers < N_DETECTORS
    dead = np.zeros(seconds.shape, dtype=bool)
    dead[:, single] = ~live_detectors(start)[:, numbers[single].astype(int)]
    dead &= (seconds > 0) & ~np.nan_to_num(values).any(axis=2)
    data = Observation(
        pointings,
        values,
        np.ones(values.shape, dtype=bool),
        np.where(dead, 0.0, seconds),
        numbers,
        to_kev(energy_edges),
        tracer=None if tracer is None else _by_detector(tracer, seconds.shape, "tracer"),
        origin=(_LABEL,),
    )
    if not data.valid.any():
        raise ValueError(f"{_LABEL}: no detector has both counts and live time")
    if dead.any():
        failed = ", ".join(map(str, data.detectors[dead.any(axis=0)]))
        data = data.noted(f"{_LABEL}: left out the empty detectors {failed} after their failures")
    if bad := np.sum(~data.valid & (data.livetime > 0)[..., None]):
        data = data.noted(f"{_LABEL}: ignored {bad} counts that are masked, NaN or negative")
    if (data.counts % 1).any():
        data = data.noted(f"{_LABEL}: the counts are not whole numbers; rates give wrong fluxes")
    return Observation.join([data.take(data.valid.any(axis=(1, 2)), "no usable counts")])


def _pointings(
    n: int, times: tuple[Times, Times], axes: tuple[SkyCoord, SkyCoord], frame: str
) -> Table:
    start, stop = (np.ravel(to_ijd(time, "time_start and time_stop")) for time in times)
    if not (start.size == stop.size == n and (stop > start).all()):
        raise ValueError(f"each of the {n} exposures needs a time_start, and a later time_stop")
    if not all(isinstance(axis, SkyCoord) and axis.size in (1, n) for axis in axes):
        raise ValueError(f"x_axis and z_axis must each be a SkyCoord of 1 or {n} directions")
    if frame not in ("spi", "spacecraft"):
        raise ValueError(f"frame must be 'spi' or 'spacecraft', not {frame!r}")
    angles = [angle.deg.ravel() for axis in axes for angle in (axis.icrs.ra, axis.icrs.dec)]
    make = Attitude if frame == "spi" else Attitude.from_spacecraft
    middle = (start + stop) / 2
    ids, revolutions = [f"{row:08d}" for row in range(n)], revolution_at(middle).astype(int)
    columns = [ids, revolutions, start, stop, *make(middle, *angles).angles]
    return Table(columns, names=POINTING_COLUMNS)


def _by_detector(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), shape[:1], shape):
        raise ValueError(f"{name} has the shape {array.shape}, not {shape[:1]} or {shape}")
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape).copy()
