"""Names, positions and power laws from the columns of a source catalogue."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ...data.limits import check_limit
from ..files.text import is_null

__all__ = ["find_columns", "parse_position", "source_table", "split_position"]


REFERENCE = 100.0  # keV
DEFAULT_INDEX = 2.0
DEFAULT_AMPLITUDE = 6e-6  # /cm2/s/keV at the reference energy, a hundredth of the Crab's
# Catalogues hold indices up to 40, fitted at a few keV or to noise; no use in SPI's range.
INDEX_RANGE = (1.0, 4.0)

# Headers in lower case, without signs or units, in order of preference.
_HEADERS = {
    "name": "counterpartname name sourcename srcname source objectname object targetname target "
    "mainid identifier designation src batname sourceid id",
    "ra": "ctptra ra raobj raj2000 ra2000 raicrs rafin rightascension alpha",
    "dec": "ctptdec dec decobj decj2000 dej2000 dec2000 decicrs deicrs decfin de decl declination "
    "delta",
    "glon": "glon lii l galacticlongitude",
    "glat": "glat bii b galacticlatitude",
    "index": "photonindex spectralindex gamma gamm",
}
_UNIT_SUFFIX = re.compile(r"(deg(rees?)?|hms|dms|hours?|rad(ians?)?)$")
_PARTS = r"(\d{1,3}) ?([ :hd\u00b0]) ?(\d\d?(?:\.\d*)?)(?: ?[ :m'\u2032] ?(\d\d?(?:\.\d*)?))?"
_SEXAGESIMAL = re.compile(rf"([-+]?) ?{_PARTS} ?[ms'\"\u2032\u2033]*")
# RA and Dec written with blanks: in three parts each, or in two with the sign of Dec.
_SPACED = re.compile(
    r"(?<!\S)(\d\d? \d\d? \d\d?(?:[.,]\d*)?) ([-+]?\d\d? \d\d? \d\d?(?:[.,]\d*)?)(?!\S)"
    r"|(?<!\S)(\d\d (?:\d\d )?\d\d(?:[.,]\d*)?) ([-+]\d\d \d\d(?:[.,]\d*)?)(?!\S)"
)
_ERG = 6.241509e8  # keV


def find_columns(headers: Sequence[str]) -> dict[str, int]:
    """Which column holds the ``name``, ``ra``, ``dec``, ``glon``, ``glat`` and ``index``."""
    bare = [re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*", "", h.lower())) for h in headers]
    keys = [_UNIT_SUFFIX.sub("", key) for key in bare]
    found = {}
    for role, choices in _HEADERS.items():
        if matches := [keys.index(key) for key in choices.split() if key in keys]:
            found[role] = matches[0]
    return found


def source_table(table: Table, where: object, lines: Sequence[int] | None = None) -> Table:
    """A catalogue as ``name``, ``ra``, ``dec`` (ICRS, deg), ``index`` and ``amplitude``.

    ``lines`` are the rows' line numbers in a text file, for messages.
    """
    check_limit("sources", len(table), where)
    if not len(table):
        raise ValueError(f"{where}: lists no sources")
    columns = {role: table.colnames[i] for role, i in find_columns(table.colnames).items()}
    places = [f"line {n}" for n in lines] if lines else [f"row {n + 1}" for n in range(len(table))]
    names = _texts(table[columns["name"]]) if "name" in columns else [""] * len(table)
    labels = [f"{where}, {p}{f' ({n})' if n else ''}" for p, n in zip(places, names, strict=True)]
    positions = _positions(table, columns, labels, where)
    for row in (row for row, name in enumerate(names) if not name):
        names[row] = _name_from_position(positions[row])
    index, amplitude = _power_laws(table, columns)
    return Table(
        [names, positions.ra.deg, positions.dec.deg, index, amplitude],
        names=["name", "ra", "dec", "index", "amplitude"],
    )


def split_position(text: str) -> list[str]:
    """Split at blanks, but keep each of "05 34 32 +22 00 52" in one piece."""

    def joined(match: re.Match[str]) -> str:
        return " ".join(part.replace(" ", ":") for part in match.groups() if part)

    return _SPACED.sub(joined, " ".join(text.split())).split()


def parse_position(text: str) -> tuple[float, float]:
    """RA and Dec in degrees from a text such as "83.63, 22.01" or "05:34:32 +22:00:52"."""
    parts = split_position(re.sub("[,;]", " ", text.replace("\u2212", "-")))
    if len(parts) != 2:
        raise ValueError(f"{text!r} is not a position; give RA and Dec, as in '83.63 22.01'")
    return _angle(parts[0], "ra", "", repr(text)), _angle(parts[1], "dec", "", repr(text))


def _texts(column: Table.Column) -> list[str]:
    cells = [c.decode(errors="replace") if isinstance(c, bytes) else c for c in column.tolist()]
    return ["" if cell is None else " ".join(str(cell).split()) for cell in cells]


def _positions(table: Table, columns: dict[str, str], labels: list[str], where: object) -> SkyCoord:
    for column in table.itercols():
        if isinstance(column, SkyCoord):
            return column.icrs
    for roles, frame in ((("ra", "dec"), "icrs"), (("glon", "glat"), "galactic")):
        if all(role in columns for role in roles):
            angles = [_angles(table, columns[role], role, labels) for role in roles]
            return SkyCoord(*angles, unit="deg", frame=frame).icrs
    found = ", ".join(table.colnames[:12])
    raise ValueError(f"{where}: no columns of RA and Dec (J2000) among {found}")


def _angles(table: Table, header: str, role: str, labels: list[str]) -> list[float]:
    column = table[header]
    if "1950" in header:
        raise ValueError(f"{labels[0]}: {header} is not for the equinox J2000")
    stated = f"{header} {getattr(column, 'unit', None) or ''}".lower()
    unit = "deg" if "deg" in stated else ""
    if re.search(r"[\W_](h|hr?s?|hours?|hourangle)\b", stated):
        unit = "hourangle"
    elif re.search(r"[\W_]rad(ians?)?\b", stated):
        unit = "rad"
    cells = _texts(column.value if isinstance(column, u.Quantity) else column)
    return [_angle(cell, role, unit, label) for cell, label in zip(cells, labels, strict=True)]


def _angle(text: str, role: str, unit: str, label: str) -> float:
    """One angle in degrees. Unless a ``unit`` is stated, only RA in parts is in hours."""
    name = {"ra": "RA", "dec": "Dec"}.get(role, role.upper())
    if is_null(text):
        raise ValueError(f"{label}: has no {name}")
    plain = (
        unicodedata.normalize("NFKC", text)
        .replace(",", ".")
        .replace("\u2212", "-")
        .replace("\u2013", "-")
    )
    if match := _SEXAGESIMAL.fullmatch(plain):
        sign, whole, mark, minutes, seconds = match.groups(default="0")
        value = int(whole) + float(minutes) / 60 + float(seconds) / 3600
        in_hours = mark == "h" or (role == "ra" and mark in " :")
        if in_hours and mark != "h" and unit == "deg":
            raise ValueError(f"{label}: the RA {text!r} looks like hours, but its header says deg")
        value *= (-1 if sign == "-" else 1) * (15 if in_hours else 1)
        if float(minutes) >= 60 or float(seconds) > 60:
            value = np.nan
    else:
        try:
            value = float(re.sub(r" ?(\u00b0|d|deg)$", "", plain))
        except ValueError:
            raise ValueError(f"{label}: cannot read the {name} {text!r}") from None
        value *= {"hourangle": 15.0, "rad": 180 / np.pi}.get(unit, 1.0)
    low, high = {"ra": (0, 360), "glon": (-180, 360)}.get(role, (-90, 90))
    if not low <= value <= high:
        raise ValueError(f"{label}: the {name} {text!r} is out of range")
    return value


def _name_from_position(position: SkyCoord) -> str:
    ra = position.ra.to_string(u.hourangle, sep="", precision=0, pad=True)
    return f"J{ra}{position.dec.to_string(sep='', precision=0, pad=True, alwayssign=True)}"


def _numbers(column: Table.Column) -> np.ndarray:
    """A column as floats, NaN wherever it holds no number."""
    if column.dtype.kind in "fiu":
        return np.ma.filled(np.ma.array(column, dtype=float), np.nan).view(np.ndarray)
    cells = [cell.replace(",", ".") for cell in _texts(column)]
    number = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
    return np.array([float(cell) if number.fullmatch(cell) else np.nan for cell in cells])


def _power_laws(table: Table, columns: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The index, and the amplitude at the reference energy, of each source."""
    index, amplitude = np.full((2, len(table)), np.nan)
    have = set(table.colnames)
    # The flux columns of OSA's and spimodfit's own lists hold whatever the last run left there.
    trusted = table.meta.get("EXTNAME") != "SPI.-SRCL-CAT"
    if trusted and {"SPE_MODL", "SPE_PARS", "E_MIN", "E_MAX", "FLUX"} <= have:
        index, amplitude = _isdc_power_laws(table)
    elif "index" in columns:
        index = np.clip(_numbers(table[columns["index"]]), *INDEX_RANGE)
        if {"BAT_NAME", "FLUX"} <= have:
            # BAT gives the energy flux over 14-195 keV, in 1e-12 erg/cm2/s.
            flux = _numbers(table["FLUX"]) * 1e-12 * _ERG
            amplitude = flux / (REFERENCE * _integral(index - 1, 14, 195))
    known = np.isfinite(amplitude) & (amplitude > 0)
    return np.nan_to_num(index, nan=DEFAULT_INDEX), np.where(known, amplitude, DEFAULT_AMPLITUDE)


def _isdc_power_laws(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The power law with the model's own fluxes in 26-50 and 50-100 keV."""
    low, high, flux, parameters = (
        _numbers(table[name]).reshape(len(table), -1)
        for name in ("E_MIN", "E_MAX", "FLUX", "SPE_PARS")
    )
    index, amplitude = np.full((2, len(table)), np.nan)
    if not low.shape == high.shape == flux.shape or parameters.shape[1] < 2:
        return index, amplitude
    soft, hard = (
        np.sum(flux, axis=1, where=(low >= start) & (high <= stop) & (flux > 0))
        for start, stop in ((26, 50), (50, 100))
    )
    grid = np.linspace(*INDEX_RANGE, 301)
    softness = np.log(_integral(grid, 26, 50) / _integral(grid, 50, 100))
    given = (soft > 0) & (hard > 0)
    index[given] = np.round(np.interp(np.log(soft[given] / hard[given]), softness, grid), 2)
    amplitude = (soft + hard) / _integral(index, 26, 100)
    # Sources found by INTEGRAL have an absorbed power law with no normalisation.
    stated = np.isin(_texts(table["SPE_MODL"]), ["wabs*power", "wabs*powerlaw"])
    stated &= ~given & (parameters[:, 1] >= INDEX_RANGE[0]) & (parameters[:, 1] <= INDEX_RANGE[1])
    index[stated] = np.round(parameters[stated, 1], 2)
    return index, amplitude


def _integral(index: np.ndarray, low: float, high: float) -> np.ndarray:
    """The integral over ``low`` to ``high`` keV of a power law of unit amplitude."""
    slope = np.where(np.abs(1 - index) < 1e-6, 1e-6, 1 - index)
    return REFERENCE * ((high / REFERENCE) ** slope - (low / REFERENCE) ** slope) / slope
