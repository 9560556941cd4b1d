"""A window's counters and attitude, which are stamped with on-board time only."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...instrument.attitude import MAX_SKEW, Attitude, sky_angles, unit_vector
from ...instrument.detectors import N_DETECTORS
from .tables import UnknownLayout, Unusable, on_board_seconds, open_tables

__all__ = ["Housekeeping", "Orbit", "Rates"]

_COUNTERS, _TIMES, _ORBIT = "SPI.-SCHK-HRW", "SPI.-SCHK-CNV", "INTL-ORBI-SCP"
_DEAD_TIME, _SATURATED, _PASSED = (
    [f"P__DF__{counter}__L{n}" for n in range(N_DETECTORS)]
    for counter in ("CAFDT", "CAFTS", "CAFNV")
)
_VETO_DEAD_TIME = "P__DF__NVTDT__L"
_DEAD_TIME_UNIT = 1e-7  # s
_AXES = ("RA_SCX", "DEC_SCX", "RA_SCZ", "DEC_SCZ")

# A dead detector has about 0.5 triggers/s that pass the veto, and a live one 45 to 80.
_OFF_RATE, _OFF_SHARE = 1.0, 0.1
_RUN_TRIGGERS = 200  # in a run of rows long enough to tell that a detector was off in it
# The axis holds to a few arcseconds. The shadows change by 4 % for a turn of 0.1 deg, so this
# much, for this share of the time, costs under 1 % in flux.
_STEADY_DEG, _UNSTEADY_SHARE = 0.1, 0.2


class Rates(NamedTuple):
    """Means over the good time; all but ``veto_live`` have the shape (19,)."""

    live: np.ndarray  # fraction of the time, with the veto's dead time taken off
    veto_live: float
    saturated: np.ndarray  # triggers/s: the background tracer GEDSAT
    passed: np.ndarray  # triggers/s that pass the veto
    on: np.ndarray  # False for detectors that were off, even for a part of the time


@dataclass(frozen=True)
class Housekeeping:
    """The counters of ``spi_science_hk.fits``; a row covers the second that starts at ``time``."""

    window: str
    kind: str
    time: np.ndarray
    columns: dict[str, np.ndarray]

    @classmethod
    def read(cls, path: Path) -> Housekeeping:
        time, columns, labels = None, {}, ("", "")
        with open_tables(path) as tables:
            for table in tables:
                if table.name == _COUNTERS:
                    names = [*_DEAD_TIME, *_SATURATED, *_PASSED, _VETO_DEAD_TIME]
                    columns = table.read(dict.fromkeys(names, ("JK", 1)))
                    labels = table.keyword("SWID"), table.keyword("SW_TYPE")
                elif table.name == _TIMES:  # the counters' own LOCAL_OBT is years off
                    time = on_board_seconds(table.read({"OB_TIME": ("I", 4)})["OB_TIME"])
        if time is None or not columns:
            lacking = _TIMES if time is None else _COUNTERS
            raise UnknownLayout(path, f"it has no table {lacking}")
        if len(time) != len(columns[_VETO_DEAD_TIME]):
            raise UnknownLayout(path, "its two tables differ in length")
        if not len(time):
            raise Unusable("no housekeeping")
        return cls(*labels, time, columns)

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last on-board time covered, in seconds."""
        return self.time.min(), self.time.max() + 1

    def rates(self, good: np.ndarray) -> Rates:
        """The means over these sorted, disjoint intervals of on-board seconds, (n, 2)."""
        dead, saturated, passed = (
            np.column_stack([self.columns[name] for name in names])
            for names in ([*_DEAD_TIME, _VETO_DEAD_TIME], _SATURATED, _PASSED)
        )
        dead = dead * _DEAD_TIME_UNIT
        # The good time before each moment; its rise over a row is the row's weight.
        elapsed = np.cumsum(np.diff(good, prepend=good[:, :1]))
        weight = np.diff(np.interp(self.time[:, None] + [0, 1], good.ravel(), elapsed))[:, 0]
        weight[((dead > 1) | (dead < 0)).any(axis=1)] = 0
        if weight.sum() < 0.5 * elapsed[-1]:
            share = weight.sum() / elapsed[-1]
            raise Unusable(f"sound housekeeping covers only {share:.0%} of the good time")
        live, tracer, rate = (
            weight @ values / weight.sum() for values in (1 - dead, saturated, passed)
        )
        on = rate > max(_OFF_RATE, _OFF_SHARE * np.median(rate))
        for detector in np.flatnonzero(on):
            on[detector] = not _has_silence(passed[weight > 0, detector], rate[detector])
        return Rates(live[:-1], live[-1], tracer, rate, on)


def _has_silence(triggers: np.ndarray, rate: float) -> bool:
    """Whether a detector fell silent for a while: its dead time would not show that."""
    n_rows = int(np.ceil(_RUN_TRIGGERS / rate))
    total = np.concatenate([[0], np.cumsum(triggers)])
    sums = total[n_rows:] - total[:-n_rows]
    # Against a high quantile and not the mean, which a bright burst would raise.
    return bool(sums.size and sums.min() < _OFF_SHARE * min(np.quantile(sums, 0.75), n_rows * rate))


@dataclass(frozen=True)
class Orbit:
    """The spacecraft's axes ``x`` and ``z``, (n, 3), in ``sc_orbit_param.fits``.

    ``received`` is the UTC at which the window's first packet reached the ground.
    """

    window: str
    received: str
    time: np.ndarray
    x: np.ndarray
    z: np.ndarray

    @classmethod
    def read(cls, path: Path) -> Orbit:
        columns, labels = {}, ("", "")
        with open_tables(path) as tables:
            for table in tables:
                if table.name == _ORBIT:
                    columns = table.read({"OB_TIME": ("I", 4), **dict.fromkeys(_AXES, ("ED", 1))})
                    labels = table.keyword("SWID"), table.keyword("ERTFIRST")
        if not columns:
            raise UnknownLayout(path, f"it has no table {_ORBIT}")
        angles = np.array([columns[name] for name in _AXES])
        known = np.isfinite(angles).all(axis=0)
        if not known.any():
            raise Unusable("no attitude")
        x, z = unit_vector(*angles[:2, known]), unit_vector(*angles[2:, known])
        return cls(*labels, on_board_seconds(columns["OB_TIME"])[known], x, z)

    def settled(self, good: np.ndarray) -> np.ndarray:
        """SPI's ``ra_x, dec_x, ra_z, dec_z`` in these intervals of on-board seconds.

        It is the median, as a window's first rows may still be in the slew.
        """
        inside = np.searchsorted(good.ravel(), self.time, side="right") % 2 == 1
        if not inside.any():
            raise Unusable("no attitude in the good time")
        axes = np.stack([self.x[inside], self.z[inside]])
        median = np.median(axes, axis=1)
        away = np.linalg.norm(axes - median[:, None], axis=2).max(axis=0)
        if (share := np.mean(np.degrees(away) > _STEADY_DEG)) > _UNSTEADY_SHARE:
            raise Unusable(f"the attitude is unsteady for {share:.0%} of the good time")
        if abs(median[0] @ median[1]) > np.sin(np.radians(MAX_SKEW)):
            raise Unusable("the spacecraft's X and Z axes are not perpendicular")
        angles = *sky_angles(median[0]), *sky_angles(median[1])
        return np.ravel(Attitude.from_spacecraft(0.0, *angles).angles)
