"""Light curves as OGIP RATE files (OGIP/93-003)."""

from __future__ import annotations

import os

import numpy as np
from astropy.io import fits

from ...data.times import DAY
from ..files.fitsfile import stamp_version
from .curve import Curve, gti_hdu, time_keywords, update_header, write_hdus

__all__ = ["write_rate"]

_UNIT = "photon/cm**2/s"
_COLUMNS = {
    "flux": "RATE",
    "flux_err": "ERROR",
    "flux_err_stat": "STAT_ERR",
    "flux_err_sys": "SYS_ERR",
}


def write_rate(curve: Curve, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write the HDUs ``RATE`` and ``GTI`` for a curve of one band."""
    start, stop = curve.time_min * DAY, curve.time_max * DAY
    width = stop - start
    columns = [
        fits.Column("TIME", "D", unit="s", array=(start + stop) / 2),
        fits.Column("TIMEDEL", "D", unit="s", array=width),
        *(
            fits.Column(name, "D", unit=_UNIT, array=curve.columns[ours][:, 0])
            for ours, name in _COLUMNS.items()
        ),
        # Not FRACEXP, on which timing tools cut: a long bin is mostly gaps, and none the worse.
        fits.Column("LIVETIME", "D", unit="s", array=curve.livetime),
    ]
    hdu = fits.BinTableHDU.from_columns(columns, name="RATE")
    stamp_version(hdu.header)
    keywords = {
        "HDUCLASS": "OGIP",
        "HDUCLAS1": "LIGHTCURVE",
        "HDUCLAS2": "NET",
        "HDUCLAS3": "RATE",
        "TIMVERSN": "OGIP/93-003",
        **time_keywords(),
        "TIMEZERO": 0.0,
        "TIMEPIXR": 0.5,
        # For readers that ignore the column; Stingray cannot read a single bin without it.
        "TIMEDEL": float(np.median(width)),
        "TSTART": start[0],
        "TSTOP": stop[-1],
        "ONTIME": float(np.diff(curve.gti).sum() * DAY),
        "E_MIN": curve.energy_edges[0],
        "E_MAX": curve.energy_edges[1],
        "EUNIT": "keV",
        **dict.fromkeys(("BACKAPP", "DEADAPP", "VIGNAPP"), True),
    }
    update_header(hdu.header, {**keywords, **curve.keywords})
    write_hdus([hdu, gti_hdu(curve.gti)], path, curve.keywords, overwrite)
