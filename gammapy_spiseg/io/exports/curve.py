"""One source's light curve as plain arrays, and what all its files share."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ..._version import __version__
from ...data.names import fits_text
from ...data.times import DAY, MJDREF
from ..files.fitsfile import stamp_version, write_fits
from ..files.plain_hdu import plain_hdu

__all__ = ["Curve", "gti_hdu", "time_keywords", "update_header", "write_hdus"]


@dataclass(frozen=True, eq=False)
class Curve:
    """A light curve of n time bins and m contiguous energy bands.

    Attributes
    ----------
    keywords : dict
        FITS keywords that name the source and say how the curve was made.
    time_min, time_max : ndarray (n,)
        In IJD.
    livetime : ndarray (n,)
        In seconds.
    gti : ndarray (n_exposures, 2)
        Start and stop, in IJD, of the exposures that saw the source.
    energy_edges : ndarray (m + 1,)
        In keV.
    columns : dict of ndarray (n, m)
        Those whose name starts with "flux" are in photons/cm2/s.
    """

    keywords: Mapping[str, object]
    time_min: np.ndarray
    time_max: np.ndarray
    livetime: np.ndarray
    gti: np.ndarray
    energy_edges: np.ndarray
    columns: dict[str, np.ndarray]


def time_keywords(unit: str = "s", mjdref: int = MJDREF) -> dict[str, object]:
    """The keywords that define a time column in TT."""
    return {
        "MJDREFI": mjdref,
        "MJDREFF": 0.0,
        "TIMESYS": "TT",
        "TIMEUNIT": unit,
        "TIMEREF": "LOCAL",
    }


def update_header(header: fits.Header, keywords: Mapping[str, object]) -> None:
    """Add ``keywords``, with any text made fit for FITS."""
    header["LONGSTRN"] = ("OGIP 1.0", "long strings continue on the next card")
    for key, value in keywords.items():
        header[key] = fits_text(value) if isinstance(value, str) else value


def gti_hdu(gti: np.ndarray) -> fits.BinTableHDU:
    """An OGIP table of good times, from their starts and stops (n, 2) in IJD."""
    columns = dict(zip(("START", "STOP"), np.asarray(gti, float).T * DAY, strict=True))
    hdu = plain_hdu("GTI", columns, dict.fromkeys(columns, "s"))
    hdu.header.update(time_keywords(), HDUCLASS="OGIP", HDUCLAS1="GTI", HDUCLAS2="STANDARD")
    return hdu


def write_hdus(
    hdus: list[fits.BinTableHDU | fits.ImageHDU],
    path: str | os.PathLike[str],
    keywords: Mapping[str, object],
    overwrite: bool,
) -> None:
    """Write extensions, whole or not at all, after a primary header that holds ``keywords``."""
    primary = fits.PrimaryHDU()
    stamp_version(primary.header)
    update_header(primary.header, {"CREATOR": f"gammapy_spiseg {__version__}", **keywords})
    write_fits(fits.HDUList([primary, *hdus]), path, overwrite)
