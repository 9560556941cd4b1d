"""Opening whatever holds light curves, as one sheet for each source and band that has its own."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from ...data.limits import check_limit
from ...data.names import name_key
from ..files.fitsfile import check_rows, check_version, is_fits, open_fits
from ..files.tables import fits_table
from ..files.text import is_null, read_text
from .columns import find_roles, kind_of_name, listed, pair_errors
from .sheet import Sheet
from .textfile import text_sheet

if TYPE_CHECKING:
    from gammapy.estimators import FluxPoints

__all__ = ["Origin", "open_sheets"]

Origin: TypeAlias = "str | os.PathLike[str] | Table | FluxPoints"

_SWIFT_EPOCH = 51910 + 7.4287037e-4  # MJD (TT)
_TJD_ZERO = 40000.0


def open_sheets(origin: Origin, columns: Mapping[str, str | int] | None) -> list[Sheet]:
    """The sheets of a file, a table, a time series or flux points."""
    if isinstance(origin, str | os.PathLike):
        where = os.fspath(origin)
        if is_fits(origin):
            sheets = _fits_sheets(where, bool(columns))
        else:
            chosen = "rate" in (columns or {}) and bool({"time", "time_min"} & set(columns or {}))
            sheets = [text_sheet(read_text(origin), where, rate_is_chosen=chosen)]
    elif isinstance(origin, Table):
        sheets = [Sheet.from_table(origin, str(origin.meta.get("origin", "the table")))]
    elif hasattr(origin, "available_quantities"):
        sheets = [_flux_points_sheet(origin)]
    else:
        raise TypeError(
            f"a light curve is a path, a Table, a TimeSeries or FluxPoints, "
            f"not {type(origin).__name__}"
        )
    for sheet in sheets:
        if version := sheet.keywords.get("SPISEGV", sheet.keywords.get("SPISEG_VERSION")):
            check_version({"SPISEGV": version}, sheet.where)
        _mend_header(sheet)
        pair_errors(sheet, columns)
        sheet.roles = find_roles(sheet, columns)
    return [part for sheet in sheets for part in _split(sheet)]


def _flux_points_sheet(points: FluxPoints) -> Sheet:
    if "time" not in points.geom.axes.names:
        raise ValueError("these flux points have no time axis, so they are not a light curve")
    # Their own to_table takes 14 ms a row.
    time, energy = points.geom.axes["time"], points.geom.axes["energy"]
    shape = (time.nbin, energy.nbin)
    table = Table({"time_min": time.time_min, "time_max": time.time_max})
    for name, edges in (("e_min", energy.edges_min), ("e_max", energy.edges_max)):
        table[name] = np.broadcast_to(edges, shape, subok=True)
    for name in ("flux", "flux_err", "flux_errn", "flux_errp", "flux_ul", "is_ul", "success"):
        if name.replace("flux", "norm") in points.available_quantities:
            values = getattr(points, name)
            table[name] = Column(values.data.reshape(shape), unit=values.unit)
            if "err" in name:
                table[name] = table[name] / (points.n_sigma or 1)
    return Sheet.from_table(table, "the flux points", points.meta)


def _fits_sheets(path: str, any_table: bool) -> list[Sheet]:
    """The tables with a rate or an error, or failing those any with a time or chosen columns."""
    check_rows(path, "light-curve rows")
    with open_fits(path) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        kinds = [{kind_of_name(name or "") for name in hdu.columns.names} for hdu in tables]
        for needed in ({"time", "error"}, {"rate"}, {"time"}, set() if any_table else {"rate"}):
            if curves := [hdu for hdu, own in zip(tables, kinds, strict=True) if needed <= own]:
                # Our own files, and others, may follow the curve with tables about it.
                named = [hdu for hdu in curves if hdu.columns.names == curves[0].columns.names]
                return [_hdu_sheet(hdu, hdus[0].header, path) for hdu in named]
        names = listed([hdu.name for hdu in hdus])
    raise ValueError(f"{path}: no light curve among its extensions ({names})")


def _hdu_sheet(hdu: fits.BinTableHDU, primary: fits.Header, path: str) -> Sheet:
    # The cards were mended when the file was opened.
    keywords = {card.keyword: card.value for card in [*primary.cards, *hdu.header.cards]}
    sheet = Sheet.from_table(fits_table(hdu), path, keywords)
    sheet.units = [column.unit or "" for column in hdu.columns]
    return sheet


def _mend_header(sheet: Sheet) -> None:
    """Put right the time keywords that some writers leave out or fill wrongly."""
    keys, time = set(sheet.keys), sheet.find("time")
    has_reference = sheet.number("MJDREF", "MJDREFI") is not None
    if time is None:
        return
    if _is_bat_monitor(sheet, has_reference):
        _mend_bat(sheet, time, has_reference)
    elif "rate1" in keys and "TIMEZERI" in sheet.keywords and not has_reference:
        # XRONOS counts seconds from a truncated JD, whatever TIMEUNIT says.
        sheet.keywords |= {"MJDREF": _TJD_ZERO, "TIMEUNIT": "d"}
        sheet.units[time] = "s"
    elif "rdchi_sq" in keys and (width := sheet.find("timedel")) is not None:
        sheet.units[width] = sheet.units[width] or "s"


def _is_bat_monitor(sheet: Sheet, has_reference: bool) -> bool:
    """By its columns, or by its header if only the time, rate and error were kept."""
    keys = set(sheet.keys)
    if "BAT" not in (sheet.instrument or ""):
        return len(keys & {"year", "stat_err", "data_flag", "timedel_expo"}) >= 3
    is_plain = all(sheet.size(column) is None for column in range(len(sheet.names)))
    is_daily = "timedel" not in keys and sheet.number("TIMEDEL") in (None, 1) and not has_reference
    return is_plain and ("data_flag" in keys or is_daily)


def _mend_bat(sheet: Sheet, time: int, has_reference: bool) -> None:
    values = sheet.numbers(time)
    if np.any(values > 1e8):
        if not has_reference:
            sheet.keywords |= {"MJDREF": _SWIFT_EPOCH, "TIMESYS": "TT"}
        sheet.keywords["TIMEUNIT"] = sheet.units[time] = "s"
    elif np.all(values[np.isfinite(values)] % 1 == 0):
        # TIME is the start of the day, although TIMEPIXR says the middle.
        sheet.keywords["CALENDAR_DAYS"] = True
    else:
        return
    sheet.keywords |= {"TELESCOP": "Swift", "INSTRUME": "BAT", "E_MIN": 15, "E_MAX": 50}
    if (rate := sheet.find("rate")) is not None:
        sheet.units[rate] = sheet.units[rate] or "count/cm2/s"


def _split(sheet: Sheet) -> list[Sheet]:
    """Part a long table whose rows belong to several sources or bands."""
    source, band = sheet.roles.get("source"), sheet.roles.get("band")
    energies = [i for i in (sheet.find("e_min"), sheet.find("e_max")) if i is not None]
    energies = [i for i in energies if sheet.size(i) is None]
    columns = [i for i in (source, band, *energies) if i is not None]
    if not columns:
        return [sheet]
    groups: dict[tuple[str, ...], list[int]] = {}
    previous = [""] * len(columns)
    first_seen: dict[tuple[str, ...], tuple[str, ...]] = {}

    @functools.cache
    def spelling(cells: tuple[str, ...]) -> tuple[str, ...]:
        return first_seen.setdefault(tuple(map(name_key, cells)), cells)

    for row, cells in enumerate(zip(*map(sheet.text, columns), strict=True)):
        # A spreadsheet may give a label once, at the top of its rows.
        previous = [old if is_null(new) else new for old, new in zip(previous, cells, strict=True)]
        groups.setdefault(spelling(tuple(previous)), []).append(row)
    check_limit("sources", len(groups), sheet.where)
    parts = []
    for cells, rows in groups.items():
        label = dict(zip(columns, cells, strict=True))
        named = {"SRC_NAME": label.get(source), "BAND": label.get(band)}  # type: ignore[arg-type]
        keywords = sheet.keywords | {key: text for key, text in named.items() if text}
        notes = list(sheet.notes)
        parts.append(
            dataclasses.replace(sheet, rows=np.array(rows), keywords=keywords, notes=notes)
        )
    return parts or [sheet]
