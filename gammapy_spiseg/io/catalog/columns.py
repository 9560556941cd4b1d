"""Names, positions and power laws from the columns of a source catalogue."""

from __future__ import annotations

import logging
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, RangeError, SkyCoord
from astropy.table import Table

from ...data.limits import check_limit
from ..files.tables import data_kind
from ..files.text import is_null

__all__ = ["find_columns", "has_position", "parse_position", "source_table", "split_position"]

log = logging.getLogger(__name__)

REFERENCE = 100.0  # keV
DEFAULT_INDEX = 2.0
DEFAULT_AMPLITUDE = 6e-6  # /cm2/s/keV at the reference energy, a hundredth of the Crab's
# Catalogues hold indices up to 40, fitted at a few keV or to noise; no use in SPI's range.
INDEX_RANGE = (1.0, 4.0)

# Headers in lower case, without signs or units, in order of preference.
_HEADERS = {
    "name": "counterpartname name sourcename srcname source objectname object targetname target "
    "mainid identifier designation src batname srcnames names sourcenames iauname sourceid id",
    "ra": "ctptra ra raobj raj2000 ra2000 raicrs rafin rightascension alpha rah",
    "dec": "ctptdec dec decobj decj2000 dej2000 dec2000 decicrs deicrs decfin de decl declination "
    "delta ded decd",
    "glon": "glon lii l galacticlongitude",
    "glat": "glat bii b galacticlatitude",
    "index": "photonindex spectralindex gamma gamm",
}
_UNIT_SUFFIX = re.compile(r"(deg(rees?)?|hms|dms|hours?|rad(ians?)?)$")
# What a VOTable's column holds, whatever its name.
_UCDS = {"name": "meta.id", "ra": "pos.eq.ra", "dec": "pos.eq.dec"}
_UCDS |= {"glon": "pos.galactic.lon", "glat": "pos.galactic.lat"}
_NO_NAME = re.compile(r"new[ _]?(source)?|unknown|unidentified|no[ _]?(id|name)", re.IGNORECASE)
# An angle as 12:34:56.7, with minutes and seconds below 60.
_THREE_PARTS = re.compile(r"([-+]?)(\d{1,3})[ :]([0-5]?\d)[ :]([0-5]?\d(?:\.\d*)?)")
# RA and Dec written with blanks: in three parts each, or in two with the sign of Dec.
_SPACED = re.compile(
    r"(?<!\S)(\d\d? \d\d? \d\d?(?:[.,]\d*)?) ([-+]?\d\d? \d\d? \d\d?(?:[.,]\d*)?)(?!\S)"
    r"|(?<!\S)(\d\d (?:\d\d )?\d\d(?:[.,]\d*)?) ([-+]\d\d \d\d(?:[.,]\d*)?)(?!\S)"
)
_ERG = 6.241509e8  # keV


def _key(header: str) -> str:
    """A header in lower case, without signs or its unit."""
    bare = re.sub(r"[(\[].*|_d$", "", re.sub("-$", "sign", header.lower()))
    return _UNIT_SUFFIX.sub("", re.sub(r"[^a-z0-9]", "", bare))


def find_columns(headers: Sequence[str]) -> dict[str, int]:
    """Which column holds the ``name``, ``ra``, ``dec``, ``glon``, ``glat`` and ``index``."""
    keys = [_key(header) for header in headers]
    found = {}
    for role, choices in _HEADERS.items():
        if matches := [keys.index(key) for key in choices.split() if key in keys]:
            found[role] = matches[0]
    return found


def has_position(headers: Sequence[str]) -> bool:
    """Whether two of the columns give a position."""
    roles = find_columns(headers).keys()
    return roles >= {"ra", "dec"} or roles >= {"glon", "glat"}


def _roles(table: Table) -> dict[str, str]:
    """The column of each role, by its header or else by its UCD; the main one comes first."""
    ucds = {name: str((table[name].info.meta or {}).get("ucd")).lower() for name in table.colnames}
    ranked = sorted(ucds, key=lambda name: ("1950" in name, "meta.main" not in ucds[name]))
    by_ucd = {
        role: name
        for name in reversed(ranked)
        for role, ucd in _UCDS.items()
        if ucds[name].split(";")[0] == ucd
    }
    return by_ucd | {role: table.colnames[i] for role, i in find_columns(table.colnames).items()}


def source_table(table: Table, where: object, lines: Sequence[int] | None = None) -> Table:
    """A catalogue as ``name``, ``ra``, ``dec`` (ICRS, deg), ``index`` and ``amplitude``.

    ``lines`` are the rows' line numbers in a text file, for messages. ``meta["stated"]`` names the
    sources whose index is the catalogue's own.
    """
    check_limit("sources", len(table), where)
    if not len(table):
        raise ValueError(f"{where}: lists no sources")
    columns = _roles(table)
    places = [f"line {n}" for n in lines] if lines else [f"row {n + 1}" for n in range(len(table))]
    names = _names(table, columns, where)
    labels = [f"{where}, {p}{f' ({n})' if n else ''}" for p, n in zip(places, names, strict=True)]
    positions = _positions(table, columns, labels, where)
    if unnamed := [row for row, name in enumerate(names) if not name]:
        for row, name in zip(unnamed, _names_from_positions(positions[unnamed]), strict=True):
            names[row] = name
    index, amplitude = _power_laws(table, columns)
    return Table(
        [
            names,
            positions.ra.deg,
            positions.dec.deg,
            np.nan_to_num(index, nan=DEFAULT_INDEX),
            amplitude,
        ],
        names=["name", "ra", "dec", "index", "amplitude"],
        meta={"stated": {names[row] for row in np.flatnonzero(np.isfinite(index))}},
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


def _names(table: Table, columns: dict[str, str], where: object) -> list[str]:
    """The sources' names; empty where there is none, or several share a word for "unknown"."""
    header = columns.get("name")
    if header is None:
        others = [name for name in table.colnames if name not in columns.values()]
        others = [name for name in others if data_kind(table[name]) in "SUO"]
        for name in sorted(others, key=lambda name: "name" not in name.lower()):
            cells = [cell for cell in _texts(table[name]) if not is_null(cell)]
            is_text = cells and all(re.search(r"[^\W\d_]{2}|\d[A-Z] |^J\d", cell) for cell in cells)
            if is_text and len(set(cells)) == len(cells):
                log.warning(f"{where}: no column is called 'name'; took the names from {name!r}")
                return _names(table, {"name": name}, where)
        log.warning(f"{where}: no column of names was found; named the sources by their positions")
        return [""] * len(table)
    names = _texts(table[header])
    blanks = {name for name, n in Counter(names).items() if n > 1 and _NO_NAME.fullmatch(name)}
    return ["" if name in blanks or is_null(name) else name for name in names]


def _texts(column: Table.Column) -> list[str]:
    column = column.value if isinstance(column, u.Quantity) else column
    column = column[:, 0] if column.shape[1:] == (1,) else column
    cells = [c.decode(errors="replace") if isinstance(c, bytes) else c for c in column.tolist()]
    return ["" if cell is None else " ".join(str(cell).split()) for cell in cells]


def _positions(table: Table, columns: dict[str, str], labels: list[str], where: object) -> SkyCoord:
    for column in table.itercols():
        if isinstance(column, SkyCoord):
            return column.icrs
    for roles, frame in ((("ra", "dec"), "icrs"), (("glon", "glat"), "galactic")):
        if all(role in columns for role in roles):
            cells = np.array([_angle_texts(table, columns[role]) for role in roles], dtype=object)
            if frame == "icrs" and {"RA_FIN", "DEC_FIN"} <= set(table.colnames):
                # OSA gives a new source only the position that it fitted.
                unset = [all(is_null(c) or c in ("0", "0.0") for c in pair) for pair in cells.T]
                fitted = np.array([_texts(table[name]) for name in ("RA_FIN", "DEC_FIN")])
                cells[:, unset] = fitted[:, unset]
            angles = [
                _angles(table[columns[role]], own, role, labels)
                for role, own in zip(roles, cells, strict=True)
            ]
            # As arrays: of a list, astropy would make an angle of each number.
            return SkyCoord(*np.array(angles), unit="deg", frame=frame).icrs
    found = ", ".join(table.colnames[:12])
    raise ValueError(f"{where}: no columns of RA and Dec (J2000) among {found}")


def _angle_texts(table: Table, header: str) -> list[str]:
    """A column of angles. Journals spread one over several: RAh RAm RAs, and DE- DEd DEm DEs."""
    cells = _texts(table[header])
    if split := re.fullmatch(r"(?i)(RA_?)h|(DEC?_?)d", header):
        stem, others = split[1] or split[2], {name.lower(): name for name in table.colnames}
        forms = {"m": "{0}:{1}", "s": "{0}:{1}", "-": "{1}{0}", "sign": "{1}{0}"}
        for ending, form in forms.items():
            if name := others.get(f"{stem}{ending}".lower()):
                parts = zip(cells, _texts(table[name]), strict=True)
                cells = [form.format(cell, part) if cell and part else cell for cell, part in parts]
    return cells


def _angles(
    column: Table.Column, cells: Sequence[str], role: str, labels: list[str]
) -> list[float]:
    header = column.info.name
    # A description of a J2000 position may say that it was computed from B1950.
    described = column.info.description or ""
    if "1950" in header or ("1950" in described and "2000" not in header + described):
        raise ValueError(f"{labels[0]}: {header} is not for the equinox J2000")
    stated = f"{header} {column.info.unit or ''}".lower()
    unit = "deg" if "deg" in stated else ""
    if re.search(r"([\W_]|^ra)(h|hr?s?|hours?|hourangle)\b", stated):
        unit = "hourangle"
    elif re.search(r"[\W_]rad(ians?)?\b", stated):
        unit = "rad"
    return [_angle(cell, role, unit, label) for cell, label in zip(cells, labels, strict=True)]


def _angle(text: str, role: str, unit: str, label: str) -> float:
    """One angle in degrees. Unless a ``unit`` is stated, only RA in parts is in hours."""
    name = {"ra": "RA", "dec": "Dec"}.get(role, role.upper())
    if is_null(text):
        raise ValueError(f"{label}: has no {name}")
    plain = unicodedata.normalize("NFKC", text).translate(str.maketrans(",\u2212\u2013", ".--"))
    plain = re.sub("''|\u2032\u2032", '"', plain).removesuffix("deg").strip()
    if role == "ra" and re.match(r"\d+ ?[ :] ?\d", plain):
        if unit == "deg":
            raise ValueError(f"{label}: the RA {text!r} looks like hours, but its header says deg")
        unit = "hourangle"
    try:
        # Astropy's parser takes a hundred times as long as a plain number.
        value = _plain_number(plain, unit) * {"hourangle": 15.0, "rad": 180 / np.pi}.get(unit, 1.0)
    except ValueError:
        try:
            with warnings.catch_warnings(action="ignore"):
                value = Angle(plain, unit=unit or "deg").deg
        except (ValueError, u.UnitsError) as error:
            if not isinstance(error, RangeError):
                raise ValueError(f"{label}: cannot read the {name} {text!r}") from None
            value = np.nan
    low, high = {"ra": (0, 360), "glon": (-180, 360)}.get(role, (-90, 90))
    if not low <= value <= high:
        raise ValueError(f"{label}: the {name} {text!r} is out of range")
    return value


def _plain_number(text: str, unit: str) -> float:
    """A decimal number, or one in three parts of which none is at its limit; else `ValueError`."""
    if unit == "rad" or not (parts := _THREE_PARTS.fullmatch(text)):
        return float(text)
    value = int(parts[2]) + int(parts[3]) / 60 + float(parts[4]) / 3600
    return -value if parts[1] == "-" else value


def _names_from_positions(positions: SkyCoord) -> list[str]:
    ras = positions.ra.to_string(u.hourangle, sep="", precision=0, pad=True)
    decs = positions.dec.to_string(sep="", precision=0, pad=True, alwayssign=True)
    return [f"J{ra}{dec}" for ra, dec in zip(ras, decs, strict=True)]


def _numbers(column: Table.Column) -> np.ndarray:
    """A column as floats, NaN wherever it holds no number."""
    if column.dtype.kind in "fiu":
        return np.ma.filled(np.ma.array(column, dtype=float), np.nan).view(np.ndarray)
    cells = [cell.replace(",", ".") for cell in _texts(column)]
    number = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
    return np.array([float(cell) if number.fullmatch(cell) else np.nan for cell in cells])


def _power_laws(table: Table, columns: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The index (NaN if unknown), and the amplitude at the reference energy, of each source."""
    index, amplitude = np.full((2, len(table)), np.nan)
    have, by_key = set(table.colnames), {_key(name): name for name in table.colnames}
    # The flux columns of OSA's and spimodfit's own lists hold whatever the last run left there.
    trusted = table.meta.get("EXTNAME") != "SPI.-SRCL-CAT"
    if trusted and {"SPE_MODL", "SPE_PARS", "E_MIN", "E_MAX", "FLUX"} <= have:
        index, amplitude = _isdc_power_laws(table)
    elif "index" in columns:
        index = np.clip(_numbers(table[columns["index"]]), *INDEX_RANGE)
        if {"batname", "flux"} <= by_key.keys():
            # BAT gives the energy flux over 14-195 keV, in 1e-12 erg/cm2/s.
            flux = _numbers(table[by_key["flux"]]) * 1e-12 * _ERG
            amplitude = flux / (REFERENCE * _integral(index - 1, 14, 195))
    known = np.isfinite(amplitude) & (amplitude > 0)
    return index, np.where(known, amplitude, DEFAULT_AMPLITUDE)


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
