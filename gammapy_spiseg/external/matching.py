"""Giving external light curves to the sources that they belong to."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation
from astropy.table import Table
from numpy.typing import ArrayLike

from ..data.names import match_name, name_key
from ..io.files.paths import expand
from ..io.lightcurves.read import by_source, of_source, read_sheets
from ..io.lightcurves.sheet import Sheet
from ..io.lightcurves.sources import Origin, open_sheets

__all__ = ["match_curves"]

log = logging.getLogger(__name__)

# Degrees. The missions' positions of one source differ by a few arcminutes.
_RADIUS = 0.1
# A MAXI name gives RA to a minute of time and Dec to a tenth of a degree, cut rather than rounded.
_MAXI_NAME = re.compile(r"J(\d\d)(\d\d)([+-])(\d{3})_g_lc")
_MAXI_RADIUS = 0.2  # half such a cell is 0.125 by 0.05 deg
# Degrees. No catalogue errs by so much, so a curve this far from its namesake is of another source.
_SAME_NAME_RADIUS = 1.0
_SUFFIXES = re.compile(r"(\.(gz|fits?|lc|orbit|daily|txt|dat|[ect]+sv|qdp|asc))+$", re.IGNORECASE)


@dataclass(frozen=True)
class _Sky:
    """The sources to match to. ``positions`` is (n, 2) in degrees, NaN where there is none."""

    names: list[str]
    positions: np.ndarray
    wanted: Collection[str]

    def separation(self, position: tuple[float, float]) -> np.ndarray:
        angles = angular_separation(*np.radians(position), *np.radians(self.positions.T))
        return np.nan_to_num(np.degrees(angles), nan=np.inf)

    def named(self, name: str | None) -> list[int]:
        return [i for i, own in enumerate(self.names) if name and name_key(own) == name_key(name)]

    def near(self, position: tuple[float, float] | None, radius: float) -> list[int]:
        """The nearest source within ``radius``, and any that is not three times as far."""
        if position is None or not self.names:
            return []
        apart = self.separation(position)
        return list(np.flatnonzero(apart <= min(radius, 3 * apart.min() + radius / 10)))


def match_curves(
    curves: Mapping[str, Origin] | list[Origin] | Origin,
    names: Sequence[str],
    positions: ArrayLike,
    *,
    wanted: Collection[str] | None = None,
    **options: Any,
) -> tuple[dict[str, Table], list[str]]:
    """Read external light curves, and find the source of each.

    Parameters
    ----------
    curves : dict, path-like or list
        For each source name, anything that `read_lightcurve` takes. Or a folder, a file or a
        list of curves: each is matched by the name in it, else by its position, else by its
        file name. A file of a folder that cannot be read is skipped, with a note.
    names : list of str
        The sources.
    positions : array-like, shape (n_sources, 2)
        Their RA and Dec in degrees; NaN for a source that has none.
    wanted : list of str, optional
        Read only these sources' curves. The others still keep theirs from their neighbours.
    **options
        For `read_lightcurve`.

    Returns
    -------
    matched : dict of `~astropy.table.Table`
        The curves, under the names of their sources.
    notes : list of str
        What reading dropped or assumed, and which curves were not used.

    Raises
    ------
    ValueError
        If a given name is unknown, or a wanted source has two curves.
    """
    names = [str(name) for name in names]
    places = np.asarray(positions, dtype=float).reshape(-1, 2)
    sky = _Sky(names, places, set(names if wanted is None else wanted))
    notes: list[str] = []
    find = _given if isinstance(curves, Mapping) else _found
    matched: dict[str, Table] = {}
    for name, curve in find(curves, sky, options, notes):  # type: ignore[arg-type]
        if name in matched:
            both = f"{matched[name].meta['origin']} and {curve.meta['origin']}"
            raise ValueError(f"{name} has two light curves, {both}; keep one, or give it by name")
        matched[name] = curve
    for note in notes:
        log.warning(note)
    return matched, [note for curve in matched.values() for note in curve.meta["notes"]] + notes


def _given(
    curves: Mapping[str, Origin], sky: _Sky, options: dict[str, Any], notes: list[str]
) -> Iterator[tuple[str, Table]]:
    columns = options.pop("columns", None)
    for given, origin in curves.items():
        name = match_name(given, sky.names)
        if name not in sky.wanted:
            continue
        index = sky.names.index(name)
        groups = by_source(open_sheets(origin, columns))
        own = groups if len(groups) == 1 else [g for g in groups if _match(g[0], sky)[0] == index]
        sheets = own[0] if len(own) == 1 else of_source(groups, name)
        if (position := sheets[0].position) is not None:
            apart = sky.separation(position)[index]
            if _SAME_NAME_RADIUS < apart < np.inf:
                notes.append(f"{sheets[0].where}: given for {name}, but {apart:.1f} deg from it")
        yield name, read_sheets(sheets, **options)


def _found(
    curves: list[Origin] | Origin, sky: _Sky, options: dict[str, Any], notes: list[str]
) -> Iterator[tuple[str, Table]]:
    folder = expand(curves) if isinstance(curves, str | os.PathLike) else None
    is_folder = folder is not None and folder.is_dir()
    origins: list[Origin] = list(curves) if isinstance(curves, list | tuple) else [curves]
    if folder is not None and is_folder:
        origins = [p for p in sorted(folder.iterdir()) if p.is_file() and p.name[0] != "."]
        if not origins:
            raise ValueError(f"{curves}: no files in this folder")
    columns = options.pop("columns", None)
    for origin in origins:
        try:
            for sheets in by_source(open_sheets(origin, columns)):
                index, remark = _match(sheets[0], sky)
                if index is not None and sky.names[index] not in sky.wanted:
                    continue
                if remark:
                    notes.append(f"{sheets[0].where}: {remark}")
                if index is not None:
                    yield sky.names[index], read_sheets(sheets, **options)
        except ValueError as error:
            if not is_folder:
                raise
            notes.append(f"skipped {error}")


def _match(sheet: Sheet, sky: _Sky) -> tuple[int | None, str | None]:
    """The source that a sheet belongs to, and what the user should know about that."""
    file_name = Path(sheet.where).name
    position, radius = sheet.position, _RADIUS
    if position is None and (maxi := _MAXI_NAME.search(file_name)):
        ra = 15 * (int(maxi[1]) + (int(maxi[2]) + 0.5) / 60)
        position, radius = (ra, float(f"{maxi[3]}{maxi[4]}.5") / 10), _MAXI_RADIUS

    by_name, by_position = sky.named(sheet.source), sky.near(position, radius)
    found = by_name or by_position or _named_in(file_name, sky)
    if not found:
        return None, f"not used, {sheet.source or 'it'} matches no source by name or position"
    name = sky.names[found[0]]
    if len(found) > 1:
        choices = " or ".join(sky.names[i] for i in found)
        return None, f"not used, it could be {choices}; give it by name"
    if position is not None and _SAME_NAME_RADIUS < sky.separation(position)[found[0]] < np.inf:
        return None, f"not used, it is named like {name} but lies elsewhere; give it by name"
    if by_name or (not by_position and sheet.source is None):
        return found[0], None
    return found[0], f"taken for {name} by its {'position' if by_position else 'file name'}"


def _named_in(file_name: str, sky: _Sky) -> list[int]:
    """The sources that a file is named after: "CygX-1.lc.txt", "Crab_BAT.dat", "1A0535p262"."""
    words = re.split(r"[_ ]", _SUFFIXES.sub("", file_name))
    for end in range(len(words), 0, -1):
        stem = " ".join(words[:end])
        # "GX 1" is not what "GX_1_4" names, and "Cyg X-1_2" may be a second source's file.
        if end < len(words) and re.fullmatch(r"\d+", words[end]):
            continue
        if found := sky.named(stem) or sky.named(re.sub(r"(?<=\d)p(?=\d)", "+", stem)):
            return found
    return []
