"""A spectrum with its background and response, as OGIP files (OGIP/92-007, CAL/GEN/92-002)."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ...data.names import fits_text
from ...data.times import DAY
from ..files.atomic import atomic_write
from ..files.fitsfile import stamp_version
from ..files.paths import expand
from .curve import gti_hdu, time_keywords, update_header, write_hdus

__all__ = ["Spectrum", "write_pha"]

# On plus off counts in any channel: Poisson's skewness, 1 / sqrt(counts), is then at most 0.05.
_FEWEST_COUNTS = 400


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A source's counts in C channels, and its response to T bins of true energy.

    Attributes
    ----------
    counts, error : ndarray (C,)
        Net counts, NaN where unknown, and their errors.
    area : ndarray (T, C)
        In cm2.
    livetime : float
        In seconds.
    energy_edges, true_edges : ndarray (C + 1,) and (T + 1,)
        In keV.
    gti : ndarray (n, 2)
        In IJD.
    """

    keywords: Mapping[str, object]
    counts: np.ndarray
    error: np.ndarray
    area: np.ndarray
    livetime: float
    energy_edges: np.ndarray
    true_edges: np.ndarray
    gti: np.ndarray


def write_pha(spectrum: Spectrum, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write the PHA file and, beside it, its background, ARF and RMF: all four or none."""
    pha = expand(path)
    if fits_text(pha.name) != pha.name:
        raise ValueError(f"{pha}: these files name each other in FITS headers, so use plain ASCII")
    bkg, arf, rmf = (pha.with_name(f"{pha.stem}_{kind}.fits") for kind in ("bkg", "arf", "rmf"))
    on, off, exposure = _as_poisson(spectrum)
    links = {"BACKFILE": bkg.name, "ANCRFILE": arf.name, "RESPFILE": rmf.name}
    no_links = dict.fromkeys(links, "none")
    source = _counts_hdu(spectrum, on, {"HDUCLAS2": "TOTAL", "EXPOSURE": exposure, **links})
    background = _counts_hdu(spectrum, off, {"HDUCLAS2": "BKG", "EXPOSURE": exposure, **no_links})
    files = {
        pha: [source, _ebounds_hdu(spectrum), gti_hdu(spectrum.gti)],
        bkg: [background, _ebounds_hdu(spectrum)],
        arf: [_arf_hdu(spectrum)],
        rmf: [_rmf_hdu(spectrum), _ebounds_hdu(spectrum)],
    }
    with ExitStack() as stack:
        for file, hdus in files.items():
            scratch = stack.enter_context(atomic_write(file, overwrite))
            write_hdus(hdus, scratch, spectrum.keywords, overwrite=False)


def _as_poisson(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray, float]:
    """On and off counts, and their exposure, that give the spectrum's rates and errors.

    The net counts come from a fit, so their errors are not Poisson's. In this form, chi2 and
    Poisson statistics are both right. Any exposure would do, but with the billions of counts
    that the true one can need, rounding ruins the errors of Gammapy's fits.
    """
    good = np.isfinite(spectrum.counts)
    net, error = spectrum.counts[good], spectrum.error[good]
    # Half this scale leaves a channel without off counts. Its likelihood is then a straight line
    # at low fluxes, where a fit from Gammapy's default amplitude stops and reports success.
    scale = float(max(2 * np.max(np.abs(net) / error**2), np.sqrt(_FEWEST_COUNTS) / error.min()))
    on, off = np.zeros((2, len(good)))
    # The difference of two Poisson counts has their sum for its variance.
    on[good], off[good] = np.maximum((scale * error) ** 2 + scale * np.array([net, -net]), 0) / 2
    return on, off, scale * spectrum.livetime


def _hdu(
    name: str, columns: list[fits.Column], spectrum: Spectrum, keywords: Mapping[str, object]
) -> fits.BinTableHDU:
    hdu = fits.BinTableHDU.from_columns(columns, name=name)
    stamp_version(hdu.header)
    shared = {"HDUCLASS": "OGIP", "FILTER": "NONE", "CHANTYPE": "PI"}
    update_header(hdu.header, {**spectrum.keywords, **shared, "DETCHANS": len(spectrum.counts)})
    update_header(hdu.header, keywords)
    return hdu


def _channels(spectrum: Spectrum) -> tuple[fits.Column, dict[str, int]]:
    n = len(spectrum.counts)
    return fits.Column("CHANNEL", "J", array=np.arange(n)), {"TLMIN1": 0, "TLMAX1": n - 1}


def _counts_hdu(
    spectrum: Spectrum, counts: np.ndarray, keywords: Mapping[str, object]
) -> fits.BinTableHDU:
    channel, limits = _channels(spectrum)
    columns = [
        channel,
        fits.Column("COUNTS", "D", unit="count", array=counts),
        fits.Column("STAT_ERR", "D", unit="count", array=np.sqrt(counts)),
        fits.Column("QUALITY", "I", array=np.isnan(spectrum.counts).astype(np.int16)),
        fits.Column("BACKSCAL", "D", array=np.ones(len(counts))),
    ]
    standard = {
        "HDUCLAS1": "SPECTRUM",
        "HDUCLAS3": "COUNT",
        "HDUVERS": "1.2.1",
        "LIVETIME": spectrum.livetime,
        "POISSERR": False,
        "AREASCAL": 1.0,
        "SYS_ERR": 0.0,
        "GROUPING": 0,
        "CORRFILE": "none",
        "CORRSCAL": 1.0,
        "TSTART": spectrum.gti[0, 0] * DAY,
        "TSTOP": spectrum.gti[-1, 1] * DAY,
    }
    return _hdu(
        "SPECTRUM", columns, spectrum, {**limits, **standard, **time_keywords(), **keywords}
    )


def _energy_columns(edges: np.ndarray, low: str, high: str) -> list[fits.Column]:
    return [
        fits.Column(low, "D", unit="keV", array=edges[:-1]),
        fits.Column(high, "D", unit="keV", array=edges[1:]),
    ]


def _ebounds_hdu(spectrum: Spectrum) -> fits.BinTableHDU:
    channel, limits = _channels(spectrum)
    columns = [channel, *_energy_columns(spectrum.energy_edges, "E_MIN", "E_MAX")]
    kind = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "EBOUNDS", "HDUVERS": "1.2.0"}
    return _hdu("EBOUNDS", columns, spectrum, limits | kind)


def _arf_hdu(spectrum: Spectrum) -> fits.BinTableHDU:
    columns = _energy_columns(spectrum.true_edges, "ENERG_LO", "ENERG_HI")
    columns.append(fits.Column("SPECRESP", "D", unit="cm2", array=spectrum.area.sum(axis=1)))
    kind = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "SPECRESP", "HDUVERS": "1.1.0"}
    return _hdu("SPECRESP", columns, spectrum, kind)


def _rmf_hdu(spectrum: Spectrum) -> fits.BinTableHDU:
    n_true, n = spectrum.area.shape
    total = spectrum.area.sum(axis=1, keepdims=True)
    matrix = np.divide(spectrum.area, total, out=np.zeros((n_true, n)), where=total != 0)
    columns = [
        *_energy_columns(spectrum.true_edges, "ENERG_LO", "ENERG_HI"),
        fits.Column("N_GRP", "I", array=np.ones(n_true)),
        # Arrays of variable length, as Gammapy's reader needs.
        fits.Column("F_CHAN", "PJ()", array=np.zeros((n_true, 1), np.int32)),
        fits.Column("N_CHAN", "PJ()", array=np.full((n_true, 1), n, np.int32)),
        fits.Column("MATRIX", "PD()", array=matrix),
    ]
    kind = {"HDUCLAS1": "RESPONSE", "HDUCLAS2": "RSP_MATRIX", "HDUCLAS3": "REDIST"}
    extra = {"HDUVERS": "1.3.0", "TLMIN4": 0, "TLMAX4": n - 1, "LO_THRES": 0.0}
    return _hdu("MATRIX", columns, spectrum, kind | extra)
