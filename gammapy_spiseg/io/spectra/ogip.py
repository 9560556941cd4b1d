"""OGIP spectra (OGIP/92-007) and their responses (CAL/GEN/92-002) as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits

from ...data.limits import check_limit
from ..files.fitsfile import open_fits

__all__ = ["Matrix", "Pha", "read_area", "read_matrix", "read_pha"]

_SAME_ENERGY = 1e-4  # relative; edges are stored in single precision, or rounded


@dataclass(frozen=True, eq=False)
class Pha:
    """A spectrum. Each array has a value for each channel.

    Attributes
    ----------
    counts, error : ndarray
        In counts, also if the file holds rates. ``error`` is None for Poisson counts.
    systematic : ndarray
        A fraction of the counts.
    """

    path: Path
    header: fits.Header
    channel: np.ndarray
    counts: np.ndarray
    error: np.ndarray | None
    systematic: np.ndarray
    good: np.ndarray
    exposure: float
    area_scale: np.ndarray
    background_scale: np.ndarray

    def linked(self, keyword: str) -> Path | None:
        """The file that a keyword names, beside this one; None if it names none."""
        name = str(self.header.get(keyword) or "none").strip()
        if name.lower() in ("none", ""):
            return None
        places = [self.path.parent / name, self.path.parent / Path(name).name]
        places += [place.with_name(f"{place.name}.gz") for place in places]
        if (found := next((place for place in places if place.is_file()), None)) is None:
            raise FileNotFoundError(f"{self.path}: its {keyword} {name!r} is not there; name it")
        return found


@dataclass(frozen=True, eq=False)
class Matrix:
    """A response: ``values`` (T, C), ``true_edges`` (T + 1,) and ``bounds`` (C, 2) in keV."""

    values: np.ndarray
    true_edges: np.ndarray
    channel: np.ndarray
    bounds: np.ndarray
    has_area: bool


def read_pha(path: Path) -> Pha:
    """Read a spectrum of counts or rates."""
    with open_fits(path) as hdus:
        (hdu, *_) = _tables(hdus, path, "CHANNEL", "COUNTS|RATE")
    names = [name.upper() for name in hdu.columns.names]
    name = "COUNTS" if "COUNTS" in names else "RATE"
    if hdu.data[name].ndim > 1 and len(hdu.data) > 1:
        raise ValueError(f"{path}: holds {len(hdu.data)} spectra (type II); extract one of them")
    values = np.ravel(hdu.data[name]).astype(float)

    def field(key: str, default: float) -> np.ndarray:
        """A column, or the keyword that stands for it where it is constant."""
        given = np.ravel(hdu.data[key]) if key in names else hdu.header.get(key, default)
        try:
            return np.broadcast_to(np.asarray(given, dtype=float), values.shape)
        except ValueError:
            raise ValueError(f"{path}: its {key} is not a number for each channel") from None

    exposure = float(field("EXPOSURE", 0)[0])
    if not exposure > 0:
        raise ValueError(f"{path}: has no EXPOSURE")
    seconds = exposure if name == "RATE" else 1.0
    counts, error = values * seconds, None
    if "STAT_ERR" in names and hdu.header.get("POISSERR") not in (True, "T"):
        error = field("STAT_ERR", 0) * seconds
        # Many tools write out the errors of Poisson counts. Gehrels's are 1 + sqrt(n + 0.75).
        variances = (error**2, (error - 1) ** 2 - 0.75)
        if np.any([np.isclose(v, counts, rtol=1e-3, atol=1e-3) for v in variances], axis=0).all():
            error = None
    elif (counts < 0).any():
        raise ValueError(f"{path}: has negative counts, and no STAT_ERR to go with them")
    good = (field("QUALITY", 0) == 0) & np.isfinite(counts if error is None else counts + error)
    return Pha(
        path,
        hdu.header,
        field("CHANNEL", 0),
        counts,
        error,
        field("SYS_ERR", 0),
        good,
        exposure,
        field("AREASCAL", 1),
        field("BACKSCAL", 1),
    )


def read_matrix(path: Path) -> Matrix:
    """Read an RMF or RSP file. Several matrices on one grid are summed."""
    with open_fits(path) as hdus:
        parts = _tables(hdus, path, "MATRIX", "F_CHAN", "N_CHAN", "N_GRP", "ENERG_LO", "ENERG_HI")
        (bounds, *_) = _tables(hdus, path, "CHANNEL", "E_MIN", "E_MAX")
    channel, edges = np.asarray(bounds.data["CHANNEL"], dtype=float), _true_edges(parts[0], path)
    check_limit("unpacked bytes", 8 * len(edges) * len(channel), path)
    values = np.zeros((len(edges) - 1, len(channel)))
    for hdu in parts:
        _require_grid(_true_edges(hdu, path), edges, f"{path}: its matrices")
        number = [name.upper() for name in hdu.columns.names].index("F_CHAN") + 1
        first = int(hdu.header.get(f"TLMIN{number}", channel[0]))
        columns = (hdu.data[name] for name in ("N_GRP", "F_CHAN", "N_CHAN", "MATRIX"))
        for row, (n_groups, starts, lengths, elements) in enumerate(zip(*columns, strict=True)):
            groups = zip(*(np.ravel(x)[:n_groups].tolist() for x in (starts, lengths)), strict=True)
            places = np.concatenate([[], *(np.arange(start, start + n) for start, n in groups)])
            places, elements = places.astype(int) - first, np.ravel(elements)
            if len(elements) < len(places) or ((places < 0) | (places >= len(channel))).any():
                raise ValueError(
                    f"{path}: row {row + 1} of its matrix does not fit its {len(channel)} "
                    f"channels, counted from {first}"
                )
            values[row, places] += elements[: len(places)]
    # Without the area, a row is a probability; a little over 1 comes from rounding or escape peaks.
    has_area = parts[0].header.get("HDUCLAS3") == "FULL" or values.sum(axis=1).max() > 2
    limits = np.column_stack([_kev(bounds, "E_MIN"), _kev(bounds, "E_MAX")])
    return Matrix(values, edges, channel, limits, bool(has_area))


def read_area(path: Path, true_edges: np.ndarray) -> np.ndarray:
    """Read an ARF file, in cm2, which must be on the matrix's ``true_edges``."""
    with open_fits(path) as hdus:
        (hdu, *_) = _tables(hdus, path, "SPECRESP", "ENERG_LO", "ENERG_HI")
    _require_grid(_true_edges(hdu, path), true_edges, f"{path}: it and the matrix")
    unit = u.Unit(hdu.columns["SPECRESP"].unit or "cm2", parse_strict="silent")
    scale = unit.to("cm2") if unit.is_equivalent("cm2") else 1.0
    return np.ravel(hdu.data["SPECRESP"]).astype(float) * scale


def _tables(hdus: fits.HDUList, path: Path, *columns: str) -> list[fits.BinTableHDU]:
    """The tables with all these columns; "A|B" is either."""
    found = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU) and len(hdu.data)]
    for choices in columns:
        wanted = set(choices.split("|"))
        found = [hdu for hdu in found if wanted & set(map(str.upper, hdu.columns.names))]
    if not found:
        raise ValueError(f"{path}: has no table with the columns {', '.join(columns)}")
    return found


def _kev(hdu: fits.BinTableHDU, name: str) -> np.ndarray:
    unit = (hdu.columns[name].unit or "keV").strip().lower()
    scale = {"ev": 1e-3, "mev": 1e3, "gev": 1e6, "tev": 1e9}.get(unit, 1.0)
    return np.ravel(hdu.data[name]).astype(float) * scale


def _true_edges(hdu: fits.BinTableHDU, path: Path) -> np.ndarray:
    low, high = _kev(hdu, "ENERG_LO"), _kev(hdu, "ENERG_HI")
    if not (np.allclose(low[1:], high[:-1], rtol=_SAME_ENERGY, atol=0) and (low < high).all()):
        raise ValueError(f"{path}: its bins of true energy must rise, without gaps")
    # A first edge of zero is common, and no power law can be integrated from it.
    return np.append(low[0] if low[0] > 0 else high[0] / 2, high)


def _require_grid(edges: np.ndarray, wanted: np.ndarray, who: str) -> None:
    if edges.shape != wanted.shape or not np.allclose(edges, wanted, rtol=_SAME_ENERGY, atol=0):
        raise ValueError(f"{who} have different bins of true energy")
