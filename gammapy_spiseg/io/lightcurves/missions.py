"""The missions' text tables, which have no header and are known by their layout."""

from __future__ import annotations

import re
from pathlib import PurePath

import numpy as np

from .dates import holds_dates
from .sheet import Sheet
from .times import typical_spacing

__all__ = ["has_stop_column", "name_mission_columns"]

_BAT_LAYOUTS = {
    11: "TIME RATE ERROR YEAR DAY STAT_ERR SYS_ERR DATA_FLAG EXPO CODED DITHERED",
    12: "TIME RATE ERROR YEAR DAY MJD TIMEDEL STAT_ERR SYS_ERR PCODEFR DATA_FLAG DITHER",
}
_GBM, _MAXI, _ASM = "Fermi/GBM", "MAXI/GSC", "RXTE/ASM"
_BANDS = {  # the unit, and the bands in keV
    _GBM: ("mCrab", ("12-25", "25-50", "50-100", "100-300")),
    _MAXI: ("ph/cm2/s", ("2-20", "2-4", "4-10", "10-20")),
    _ASM: ("count/s", ("1.5-12", "1.5-3", "3-5", "5-12")),
}
_ISS_ORBIT, _ASM_DWELL = 92 / 1440, 90 / 86400  # days
_MAXI_BEGAN, _RXTE_ENDED = 55040, 55940  # MJD: August 2009 and January 2012


def name_mission_columns(sheet: Sheet) -> bool:
    """Name the columns of a BAT, GBM, MAXI or ASM table; False if it is none of them."""
    width = len(sheet.names)
    if width not in (9, 10, 11, 12):
        return False
    sheet.data.cells(0)  # A row of another length is an error, not an unknown layout.
    time, year = _numbers_or_nan(sheet, 0), _numbers_or_nan(sheet, 3)
    time = np.unique(time[np.isfinite(time)])
    if width > 10 and _mostly((year > 2003) & (year < 2100) & (year % 1 == 0)):
        sheet.names = _BAT_LAYOUTS[width].split()
        return True
    if not time.size or not _mostly((time > 50000) & (time < 100000)):
        return False
    if has_stop_column(sheet):
        instrument = _GBM if width in (10, 11) else None
    else:
        instrument = _maxi_or_asm(sheet, time) if width == 9 else None
    if instrument is None:
        return False
    unit, bands = _BANDS[instrument]
    pairs = [f"{band} keV{ending}" for band in bands for ending in ("", " error")]
    times = ["start", "stop"] if instrument == _GBM else ["MJD"]
    sheet.names = [*times, *pairs, "steps"][:width]
    sheet.units = [unit if name in pairs else "" for name in sheet.names]
    sheet.keywords |= {"INSTRUME": instrument, "TIMEUNIT": "d"}
    if instrument == _MAXI:
        sheet.keywords["TIMEDEL"] = _maxi_width(time)
    elif instrument == _ASM:
        sheet.keywords |= {"CALENDAR_DAYS": True} if _is_daily(time) else {"TIMEDEL": _ASM_DWELL}
    sheet.notes.append(f"no header; its layout is that of {instrument}")
    return True


def has_stop_column(sheet: Sheet) -> bool:
    """Whether the second column ends the bins that the first begins."""
    if len(sheet.names) > 1 and holds_dates(sheet, 1):
        return True
    start, stop = _numbers_or_nan(sheet, 0), _numbers_or_nan(sheet, 1)
    return _mostly((start > 500) & (stop >= start) & (stop < start + 400))


def _maxi_or_asm(sheet: Sheet, time: np.ndarray) -> str | None:
    """Both give a time, then a total and three bands with errors, but in different units."""
    stated, name = (sheet.instrument or "").lower(), PurePath(sheet.where).name.lower()
    total, error, *bands = (_numbers_or_nan(sheet, i) for i in (1, 2, 3, 5, 7))
    spacing, error = typical_spacing(time), np.nanmedian(error)
    is_centred = np.all(time % 0.5 == 0)
    decimals = max(len(re.split("[.,]", cell + ".")[1]) for cell in sheet.text(2)[:200])
    # Signs of MAXI and of ASM, the surest first. "MAXI" and "XTE" in a file's name may be the
    # source's. ASM's errors are over 0.08 in a day, and MAXI's under 1 in an orbit.
    for maxi, asm in (
        (re.search("maxi|gsc", stated), re.search("xte|asm", stated)),
        (time[-1] > _RXTE_ENDED, time[0] < _MAXI_BEGAN),
        (re.search("g_lc_|gsc|maxi(?!.?j?\\d{4})", name), re.search("(?<![a-z])asm|^xa_", name)),
        (is_centred or error < 0.05, spacing < 3 * _ASM_DWELL or error > 1),
        (False, _is_daily(time) and decimals <= 4),
    ):
        if maxi or asm:
            break
    if asm and not maxi:
        return _ASM
    # Any table may have nine columns and recent dates.
    adds_up = abs(np.nansum(total) - sum(map(np.nansum, bands))) < np.nansum(np.abs(total)) / 2
    is_orbital = abs(spacing / _ISS_ORBIT - 1) < 0.1
    if maxi and not asm:
        return _MAXI if adds_up or is_centred or is_orbital or stated or "g_lc" in name else None
    raise ValueError(
        f"{sheet.where}: its 9 unnamed columns may be MAXI's or RXTE/ASM's; begin it with the line "
        "'# Instrument: MAXI' or '# Instrument: ASM', or use the columns option"
    )


def _maxi_width(time: np.ndarray) -> float | None:
    """A bin's width in days; None leaves it to the spacing."""
    steps, spacing = np.diff(time), typical_spacing(time)
    if np.all(time % 1 == 0.5):
        # Daily rows with gaps would rarely all be a multiple of more days apart.
        days = max(int(np.gcd.reduce(steps.astype(int))), 1)
        return days if steps.size * np.log(days) > np.log(20) else 1.0
    is_regular = np.allclose(steps / spacing, np.round(steps / spacing), atol=0.01)
    return None if spacing < 1.1 * _ISS_ORBIT or is_regular else _ISS_ORBIT


def _is_daily(time: np.ndarray) -> bool:
    return len(np.unique(np.floor(time))) > 0.9 * len(time)


def _numbers_or_nan(sheet: Sheet, column: int) -> np.ndarray:
    """A column's values; a single NaN if it is text, or has none."""
    try:
        values = sheet.numbers(column)
    except (ValueError, IndexError):
        values = np.empty(0)
    return values if np.isfinite(values).any() else np.array([np.nan])


def _mostly(condition: np.ndarray) -> bool:
    return bool(np.mean(condition) > 0.9)
