"""Choosing pointings and detectors."""

from __future__ import annotations

import inspect
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time
from astropy.wcs import WCS
from regions import CircleSkyRegion, CompoundSkyRegion, PolygonSkyRegion, Regions, SkyRegion

from ..instrument.orbit import LAST_KNOWN_REVOLUTION, revolution_at
from .observation import Observation
from .times import MJDREF, to_ijd

__all__ = ["check_selection", "cuts_by_id", "parse_numbers", "select"]

Numbers = int | str | Iterable[int | str]

# The background doubles over a solar cycle, so "high" is judged against this many revolutions
# on each side. It is a choice: a month in all, longer than a solar storm and far below the cycle.
_NEARBY_REVOLUTIONS = 5
_WINDOW = re.compile(r"(?<![\d.])(\d{10,12})(?!\d)")


def select(
    observation: Observation,
    *,
    time_min: Time | str | float | None = None,
    time_max: Time | str | float | None = None,
    revolutions: Numbers | None = None,
    include: Numbers | None = None,
    exclude: Numbers | None = None,
    detectors: Numbers | None = None,
    region: SkyRegion | str | None = None,
    orbit_margins: float | tuple[float, float] | None = None,
    max_background: float | None = None,
) -> Observation:
    """Keep the pointings that pass every cut given; the rest go into ``dropped``.

    Parameters
    ----------
    observation : Observation
    time_min, time_max : `~astropy.time.Time`, str or float, optional
        Bounds on the middle of a pointing. An ISO date is in UTC, and a number an MJD in TT.
    revolutions, detectors : int, str or list, optional
        The numbers to keep. A text may hold ranges, as in "43-45, 102".
    include, exclude : str or list of str, optional
        Pointings ("00440002") or science windows ("004400020010.001"). For a file that lists
        them, see `~gammapy_spiseg.io.selection.read_selection`.
    region : `~regions.SkyRegion` or str, optional
        Where the pointing axis must be. A text is in ds9's syntax: "icrs;circle(83.6,22.0,15)".
    orbit_margins : float or (float, float), optional
        The fractions of an orbit to cut after and before perigee: (0.1, 0.15) keeps the phases
        from 0.1 to 0.85.
    max_background : float, optional
        Drop pointings whose background is above this multiple of the usual one, such as 1.2.

    Raises
    ------
    ValueError
        If no pointing is left; the message says which cuts took them.
    """
    if detectors is not None:
        observation = _with_detectors(observation, parse_numbers(detectors, "detectors"))
    table = observation.pointings
    cuts = {"no usable counts": ~np.asarray(observation.valid.any(axis=(1, 2)))}
    if time_min is not None:
        cuts["before time_min"] = observation.ijd < _ijd(time_min, "time_min")
    if time_max is not None:
        cuts["after time_max"] = observation.ijd > _ijd(time_max, "time_max")
    if revolutions is not None:
        wanted = parse_numbers(revolutions, "revolutions")
        cuts["in another revolution"] = ~np.isin(table["revolution"], wanted)
    if include is not None:
        observation, listed = _listed(observation, include, "include")
        cuts["not included"] = ~listed
    if exclude is not None:
        observation, cuts["excluded"] = _listed(observation, exclude, "exclude")
    if region is not None:
        axes = SkyCoord(table["ra_x"], table["dec_x"], unit="deg")
        cuts["outside the region"] = ~_contains(_sky_region(region), axes)
    if orbit_margins is not None:
        observation, early, late = _in_orbit_margins(observation, orbit_margins)
        cuts.update({"at the start of an orbit": early, "at the end of an orbit": late})
    if max_background is not None:
        cuts["high background"] = _relative_background(observation) > _multiple(max_background)
    return _apply(observation, cuts)


def check_selection(**selection: Any) -> None:
    """Raise `ValueError` for options of `select` that are wrong whatever the data."""
    known = list(inspect.signature(select).parameters)[1:]
    for option, value in selection.items():
        if option not in known:
            raise ValueError(
                f"{option!r} is not an option of the selection; choose from {', '.join(known)}"
            )
        if value is None:
            continue
        if option in ("time_min", "time_max"):
            _ijd(value, option)
        elif option in ("revolutions", "detectors"):
            parse_numbers(value, option)
        elif option == "region":
            _sky_region(value)
        elif option == "orbit_margins":
            _margins(value)
        elif option == "max_background":
            _multiple(value)


def cuts_by_id(windows: Sequence[str], selection: Mapping[str, Any]) -> dict[str, str]:
    """The science windows that `select` would drop whatever their files hold, with the reason."""
    given = {option: value for option, value in selection.items() if value is not None}
    ids, revolution = np.array(windows, dtype=str), np.array([int(w[:4]) for w in windows])
    cuts = {}
    # A revolution to spare on each side, for the ephemeris.
    if "time_min" in given:
        cuts["before time_min"] = revolution + 2 < revolution_at(
            _ijd(given["time_min"], "time_min")
        )
    if "time_max" in given:
        cuts["after time_max"] = revolution - 1 > revolution_at(_ijd(given["time_max"], "time_max"))
    if "revolutions" in given:
        wanted = parse_numbers(given["revolutions"], "revolutions")
        cuts["in another revolution"] = ~np.isin(revolution, wanted)
    if "include" in given:
        cuts["not included"] = ~_among(ids, _words(given["include"]))
    if "exclude" in given:
        cuts["excluded"] = _among(ids, _words(given["exclude"]))
    return {window: cut for cut in reversed(cuts) for window in ids[cuts[cut]].tolist()}


def _apply(observation: Observation, cuts: dict[str, np.ndarray]) -> Observation:
    reasons = np.select(list(cuts.values()), list(cuts), "")
    kept = reasons == ""
    if kept.all():
        return observation
    tally = ", ".join(f"{(reasons == cut).sum()} {cut}" for cut in cuts if cut in reasons)
    if not kept.any():
        table = observation.pointings
        first, last = observation.ijd[[0, -1]] + MJDREF
        raise ValueError(
            f"{observation.label}: no pointing is left after the selection ({tally}); the data "
            f"span MJD {first:.2f}-{last:.2f}, revolutions "
            f"{table['revolution'].min()}-{table['revolution'].max()}"
        )
    note = f"the selection kept {kept.sum()} of {kept.size} pointings (dropped: {tally})"
    return observation.take(kept, reasons).noted(note, logging.INFO)


def _ijd(time: Time | str | float, option: str) -> float:
    ijd = to_ijd(time, option)
    if ijd.ndim:
        raise ValueError(f"{option} must be one time, not {ijd.size}")
    return float(ijd)


def _as_text(given: Numbers) -> str:
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return " ".join(map(str, items))


def parse_numbers(given: Numbers, option: str) -> list[int]:
    """The numbers in a list, or in a text such as "43-45, 102"."""
    numbers: list[int] = []
    text = re.sub(r"\s*-\s*", "-", _as_text(given))
    for word in text.replace(",", " ").split():
        match = re.fullmatch(r"(\d{1,4})(?:\.0|-(\d{1,4}))?", word)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise ValueError(f"{option}: {word!r} is not a number, or a range such as 43-45")
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return numbers


def _with_detectors(observation: Observation, wanted: list[int]) -> Observation:
    kept = np.isin(observation.detectors, wanted)
    absent = sorted(set(wanted) - set(observation.detectors.tolist()))
    if absent or not wanted:
        have = observation.detectors
        problem = f"has no detector {absent[0]}" if absent else "no detector was chosen"
        raise ValueError(
            f"{observation.label}: {problem}; it has {have.size} from {have.min()} to {have.max()}"
        )
    arrays = {name: array[:, kept] for name, array in observation.arrays.items()}
    chosen = replace(observation, detectors=observation.detectors[kept], **arrays)
    if kept.all():
        return chosen
    left_out = ", ".join(map(str, observation.detectors[~kept]))
    return chosen.noted(f"the selection left out detector(s) {left_out}", logging.INFO)


def _listed(
    observation: Observation, given: Numbers, option: str
) -> tuple[Observation, np.ndarray]:
    """Which pointings are in a list, and a note on the ids in it that are not known."""
    words, ids = _words(given), np.asarray(observation.pointings["id"])
    listed = _among(ids, words)
    every = [*ids.tolist(), *observation.dropped["id"].tolist()]
    known = {part for each in every for part in (each, each[:8], each.partition(".")[0])}
    if unknown := [word for word in words if _pointing_id(word) not in known]:
        observation = observation.noted(
            f"{option}: {len(unknown)} id(s), such as {unknown[0]!r}, are not among the pointings, "
            f"whose ids are like {str(ids[0])!r}"
        )
    return observation, listed


def _words(given: Numbers) -> list[str]:
    return list(dict.fromkeys(re.findall(r"[^\s,;\"']+", _as_text(given))))


def _among(ids: np.ndarray, words: Sequence[str]) -> np.ndarray:
    """Which ids the words name. A pointing stands for all its parts or science windows."""
    pointings = {_pointing_id(word) for word in words}
    windows = {match[1].zfill(12) for word in words if (match := _WINDOW.search(word))}
    whole = {_pointing_id(word) for word in words if not _WINDOW.search(word)}

    def named(each: str) -> bool:
        if len(each) == 12 and each.isdigit():
            return each in windows or each[:8] in whole
        return each in pointings or each.partition(".")[0] in pointings

    return np.array([named(each) for each in ids.tolist()], dtype=bool)


def _pointing_id(word: str) -> str:
    """Our id for a pointing, a science window, or a line of OSA's list of science windows."""
    if window := _WINDOW.search(word):
        return window[1].zfill(12)[:8]
    # YAML and spreadsheets drop the leading zeros.
    return word.zfill(8) if word.isdigit() else word.removesuffix(".000000")


def _sky_region(region: SkyRegion | str) -> SkyRegion:
    if isinstance(region, str):
        try:
            parts = list(Regions.parse(region, format="ds9"))
        except (ValueError, KeyError, IndexError):
            parts = []
        region = parts[0] if len(parts) == 1 else region
    if not isinstance(region, SkyRegion):
        raise ValueError(
            f"region must be one sky region, such as 'icrs;circle(83.6,22.0,15)', not {region!r}"
        )
    return region


def _contains(region: SkyRegion, points: SkyCoord) -> np.ndarray:
    """Containment on the sphere; `regions` itself works in a flat projection."""
    if isinstance(region, CompoundSkyRegion):
        return region.operator(_contains(region.region1, points), _contains(region.region2, points))
    included = bool(region.meta.get("include", True))
    if isinstance(region, CircleSkyRegion):
        return (points.separation(region.center) <= region.radius) == included
    polygon = isinstance(region, PolygonSkyRegion)
    if not (polygon or hasattr(region, "center")):
        raise ValueError(f"a {type(region).__name__} has no area, so cannot select pointings")
    centre = SkyCoord(region.vertices.icrs.cartesian.mean()) if polygon else region.center.icrs
    # TAN keeps a polygon's sides straight; ARC keeps distances from the centre.
    projection = "TAN" if polygon else "ARC"
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.crval = [centre.spherical.lon.deg, centre.spherical.lat.deg]
    wcs.wcs.cdelt = [-0.01, 0.01]
    inside = np.full(len(points), not included)
    near = points.separation(centre).deg < (89 if polygon else 179)
    inside[near] = region.contains(points[near], wcs)
    return inside


def _margins(margins: float | tuple[float, float]) -> tuple[float, float]:
    both = np.ravel(np.asarray(margins, dtype=float))
    if both.size not in (1, 2) or not (both.min() >= 0 and both[0] + both[-1] < 1):
        raise ValueError(
            "orbit_margins are the fractions of an orbit to cut at its start and at its end, "
            f"such as (0.1, 0.15), not {margins}"
        )
    return both[0], both[-1]


def _multiple(value: float) -> float:
    if not value > 1:
        raise ValueError(
            f"max_background is a multiple of the usual background, such as 1.2, not {value}"
        )
    return value


def _in_orbit_margins(
    observation: Observation, margins: float | tuple[float, float]
) -> tuple[Observation, np.ndarray, np.ndarray]:
    start, end = _margins(margins)
    table = observation.pointings
    phase = revolution_at(observation.ijd) - np.asarray(table["revolution"])
    # A pointing lies at a phase of 0 to 1; 0.05 more, over 3 hours, allows for the ephemeris.
    if (stray := np.flatnonzero(np.abs(phase - 0.5) > 0.55)).size:
        raise ValueError(
            f"{observation.label}: the time of pointing {table['id'][stray[0]]} is not in its "
            "revolution by our ephemeris; use max_background in place of orbit_margins"
        )
    if table["revolution"].max() > LAST_KNOWN_REVOLUTION:
        observation = observation.noted(
            f"orbit phases after revolution {LAST_KNOWN_REVOLUTION} (May 2024) are "
            "extrapolated; check the cut against the background"
        )
    phase = phase.clip(0, 1)
    return observation, phase < start, phase > 1 - end


def _relative_background(observation: Observation) -> np.ndarray:
    """Each pointing's background over the usual one, (N,).

    It is read from the least lit detectors: the mask hides a flaring source from about half of
    them, while a rise of the background shows in all.
    """
    channels = observation.valid.any(axis=(0, 1))
    usable = np.asarray(observation.valid[..., channels].all(axis=2))
    rates = np.ma.masked_where(~usable, observation.counts.sum(axis=2))
    rates = rates / np.where(usable, observation.livetime, 1.0)
    revolution = np.asarray(observation.pointings["revolution"])
    level = np.zeros(len(observation))
    for number in np.unique(revolution[usable.any(axis=1)]):
        nearby = (np.abs(revolution - number) <= _NEARBY_REVOLUTIONS) & usable.any(axis=1)
        ratios = (rates[nearby] / np.ma.median(rates[nearby], axis=0)).filled(np.inf)
        ratios.sort(axis=1)
        quartile = ratios[np.arange(len(ratios)), np.isfinite(ratios).sum(axis=1) // 4]
        own = revolution[nearby] == number
        if np.isfinite(usual := np.median(quartile)) and usual > 0:
            level[np.flatnonzero(nearby)[own]] = quartile[own] / usual
    return level
