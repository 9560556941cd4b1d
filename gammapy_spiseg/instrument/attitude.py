"""Where SPI points in each exposure, and the instrument frame that follows from it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["Attitude", "sky_angles", "sun_direction", "unit_vector"]

# SPI's axes in the spacecraft's frame, one a row (ISDC, inst_misalign_20050328.fits).
MISALIGNMENT = np.array(
    [
        [0.99999714, 0.00026550, -0.00237837],
        [-0.00026901, 0.99999887, -0.00147733],
        [0.00237798, 0.00147796, 0.99999608],
    ]
)
# Real axes are perpendicular to a few arcseconds; a degree means mixed-up columns or units.
MAX_SKEW = 1.0


def unit_vector(ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    """Unit vectors, shape (..., 3), for longitudes and latitudes in degrees."""
    lon, lat = np.broadcast_arrays(
        np.radians(np.asarray(ra, dtype=float)), np.radians(np.asarray(dec, dtype=float))
    )
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def sky_angles(vector: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Longitude (0 to 360) and latitude in degrees of vectors of shape (..., 3)."""
    x, y, z = np.moveaxis(np.asarray(vector, dtype=float), -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def sun_direction(ijd: ArrayLike) -> np.ndarray:
    """Unit vectors to the Sun, shape (..., 3), equatorial J2000, good to 0.02 deg."""
    days = np.asarray(ijd, dtype=float) - 0.5
    anomaly = np.radians(357.528 + 0.9856003 * days)
    # The mean motion is the sidereal one, as the equinox is fixed.
    longitude = np.radians(
        280.460 + 0.9856091 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    tilt = np.radians(23.4393)
    x, y = np.cos(longitude), np.sin(longitude)
    return np.stack([x, y * np.cos(tilt), y * np.sin(tilt)], axis=-1)


class Attitude:
    """SPI's axes in each of N exposures.

    X is the optical axis, Z lies on the Sun's side, and Y = Z x X.

    Parameters
    ----------
    ijd : array, shape (N,)
        Time of each exposure: MJD(TT) - 51544.
    ra_x, dec_x, ra_z, dec_z : array, shape (N,)
        SPI's own axes in degrees (``RA_SPIX`` and so on, which include the misalignment).

    Attributes
    ----------
    ijd : array, shape (N,)
    axes : array, shape (N, 3, 3)
        The unit vectors X, Y and Z, one a row, in equatorial coordinates.
    """

    def __init__(
        self, ijd: ArrayLike, ra_x: ArrayLike, dec_x: ArrayLike, ra_z: ArrayLike, dec_z: ArrayLike
    ) -> None:
        time, *angles = _columns(ijd, ra_x, dec_x, ra_z, dec_z)
        x, z = unit_vector(*angles[:2]), unit_vector(*angles[2:])
        skewed = np.abs(np.sum(x * z, axis=1)) > np.sin(np.radians(MAX_SKEW))
        if skewed.any():
            raise ValueError(
                f"the X and Z axes of the pointing at IJD {time[skewed][0]:.4f} "
                "are not perpendicular"
            )
        self.ijd = time
        self.axes = _frame(x, z)

    @classmethod
    def from_spacecraft(
        cls, ijd: ArrayLike, ra_x: ArrayLike, dec_x: ArrayLike, ra_z: ArrayLike, dec_z: ArrayLike
    ) -> Attitude:
        """From the spacecraft's axes (``RA_SCX`` and so on), 8 arcmin away from SPI's."""
        spacecraft = cls(ijd, ra_x, dec_x, ra_z, dec_z)
        axes = MISALIGNMENT @ spacecraft.axes
        return cls._from_axes(spacecraft.ijd, _frame(axes[:, 0], axes[:, 2]))

    @classmethod
    def from_sun(cls, ijd: ArrayLike, ra_x: ArrayLike, dec_x: ArrayLike) -> Attitude:
        """From the optical axis alone, with Z turned to the Sun.

        The true roll can differ by 3 deg: good for simulations, not for real counts.
        """
        time, ra, dec = _columns(ijd, ra_x, dec_x)
        x, sun = unit_vector(ra, dec), sun_direction(time)
        # Along the line to the Sun any roll is as good as another.
        aligned = np.linalg.norm(np.cross(x, sun), axis=1) < 1e-6
        sun[aligned] = (0.0, 0.0, 1.0)
        return cls._from_axes(time, _frame(x, sun))

    @classmethod
    def _from_axes(cls, ijd: np.ndarray, axes: np.ndarray) -> Attitude:
        attitude = cls.__new__(cls)
        attitude.ijd, attitude.axes = ijd, axes
        return attitude

    @property
    def angles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """``ra_x, dec_x, ra_z, dec_z`` in degrees."""
        return (*sky_angles(self.axes[:, 0]), *sky_angles(self.axes[:, 2]))

    def to_instrument(self, direction: ArrayLike) -> np.ndarray:
        """Turn sky unit vectors, (3,) or (n, 3), into the instrument frame: (N, 3) or (N, n, 3)."""
        return np.moveaxis(self.axes @ np.asarray(direction, dtype=float).T, 1, -1)

    def offset(self, direction: ArrayLike) -> np.ndarray:
        """Degrees from the optical axis to sky unit vectors, (3,) or (n, 3): (N,) or (N, n)."""
        cosine = self.axes[:, 0] @ np.asarray(direction, dtype=float).T
        return np.degrees(np.arccos(np.clip(cosine, -1, 1)))

    def __len__(self) -> int:
        return len(self.ijd)

    def __getitem__(self, index: int | slice | np.ndarray) -> Attitude:
        return self._from_axes(np.atleast_1d(self.ijd[index]), self.axes[index].reshape(-1, 3, 3))

    def __repr__(self) -> str:
        return f"<Attitude of {len(self)} exposures>"


def _columns(*values: ArrayLike) -> np.ndarray:
    """The values as the rows of one array of finite floats."""
    table = np.array(np.broadcast_arrays(*(np.atleast_1d(np.asarray(v, float)) for v in values)))
    if table.ndim != 2:
        raise ValueError("an attitude takes one time and one direction for each exposure")
    bad = np.flatnonzero(~np.isfinite(table).all(axis=0))
    if bad.size:
        raise ValueError(f"the time or attitude of exposure {bad[0]} is not a finite number")
    return table


def _frame(x: np.ndarray, towards_z: np.ndarray) -> np.ndarray:
    """Orthonormal axes that keep ``x`` as it is."""
    x = x / np.linalg.norm(x, axis=1, keepdims=True)
    y = np.cross(towards_z, x)
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return np.stack([x, y, np.cross(x, y)], axis=1)
