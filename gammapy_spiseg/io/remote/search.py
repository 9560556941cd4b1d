"""Finding the science windows that point near a position, at HEASARC or in a local copy."""

from __future__ import annotations

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time

from ...data.times import DAY, MJDREF, to_ijd
from ...instrument.attitude import unit_vector
from ...instrument.orbit import revolution_at, revolution_start
from ..archive.housekeeping import Orbit
from ..archive.names import ORBIT, WINDOW_ID, find_file, not_a_pointing, window_folders
from ..archive.tables import UnknownLayout, Unusable
from .addresses import address
from .retries import Failed, Patience, Transient, Unreachable, guard

__all__ = ["MISSION", "Found", "Search", "search_folder", "search_heasarc"]

log = logging.getLogger(__name__)

MISSION = (1020.0, 9200.0)  # IJD: from the launch to just after the last observation
_TABLE = "intscw"
_COLUMNS = ("scw_id", "start_date", "end_date", "good_spi")
# HEASARC cuts an answer at 100,000 rows whatever is asked. Below that, a full page shows a cut.
_PAGE = 20_000
_SHORTEST_SPAN = 60 / DAY
_LONGEST_WINDOW = 1.0  # d: how long before a span a window with its middle inside may begin


class Found(NamedTuple):
    """A window: its start and stop (IJD), SPI's good time (s), and why it is of no use, if so."""

    id: str
    tstart: float
    tstop: float
    exposure: float
    reason: str = ""


@dataclass(frozen=True)
class Search:
    """Windows whose axis is within ``radius`` (deg) of a position, and whose middle is in a span.

    Only numbers get here, so no text of a user's can become part of a query.
    """

    ra: float
    dec: float
    radius: float
    start: float = MISSION[0]
    stop: float = MISSION[1]
    revolutions: frozenset[int] | None = None

    def span(self) -> tuple[float, float]:
        """The IJDs between which the windows begin, with a margin."""
        start, stop = max(self.start, MISSION[0]), min(self.stop, MISSION[1])
        if self.revolutions:
            first, last = revolution_start([min(self.revolutions), max(self.revolutions) + 1])
            start, stop = max(start, first), min(stop, last)
        return float(start - _LONGEST_WINDOW), float(stop + _LONGEST_WINDOW)

    def holds(self, window: Found) -> bool:
        """Whether a window is of the right time and revolution."""
        in_revolution = self.revolutions is None or int(window.id[:4]) in self.revolutions
        return in_revolution and self.start <= (window.tstart + window.tstop) / 2 <= self.stop


def search_heasarc(search: Search, url: str | None = None) -> list[Found]:
    """Ask HEASARC's table of science windows, in as many parts as its row limit needs."""
    service, found, spans = _Service(url), {}, [search.span()]
    while spans:
        start, stop = spans.pop()
        if start > stop:
            continue
        if (table := service.rows(search, start, stop)) is not None:
            found.update({window.id: window for window in _windows(table, service.host)})
        elif stop - start > _SHORTEST_SPAN:
            spans += [(start, (start + stop) / 2), ((start + stop) / 2, stop)]
        else:
            raise OSError(f"{service.host}: it cuts even the shortest list of windows short")
    return sorted(filter(search.holds, found.values()))


class _Service:
    """astroquery's client, with time limits and retries."""

    def __init__(self, url: str | None) -> None:
        from astroquery.heasarc import HeasarcClass, conf

        self.client = HeasarcClass()
        self.client.VO_URL = (address("heasarc", url) or conf.VO_URL).rstrip("/")
        if not self.client.VO_URL.startswith(("http://", "https://")):
            raise ValueError(f"{self.client.VO_URL}: not an http or https address of HEASARC")
        guard(self.client._session)
        self.patience = Patience(self.client.VO_URL)
        self.host = self.patience.host

    def rows(self, search: Search, start: float, stop: float) -> Table | None:
        """The windows that begin in this span, or None if the list was cut short."""
        query = self.client.query_region(
            SkyCoord(search.ra, search.dec, unit="deg"),
            catalog=_TABLE,
            radius=search.radius * u.deg,
            columns="*",
            column_filters={"start_date": (start + MJDREF, stop + MJDREF)},
            get_query_payload=True,
        )
        try:
            # query_region would drop the answer's status, which alone shows a cut.
            answer = self.patience(lambda: self._ask(query))
        except Unreachable:
            raise
        except Failed as error:
            raise OSError(f"{self.host}: the search for windows failed: {error}") from error
        cut = answer.status[0].lower() == "overflow" or len(answer) >= _PAGE
        return None if cut else answer.to_table()

    def _ask(self, query: str) -> Any:
        from pyvo.dal import DALFormatError, DALQueryError, DALServiceError

        try:
            with warnings.catch_warnings(action="ignore"):
                return self.client.query_tap(query, maxrec=_PAGE)
        except (DALQueryError, DALServiceError) as error:
            raise Failed(f"it answered {' '.join(str(error).split()):.200}") from error
        except DALFormatError as error:
            # pyvo gives this name to every fault on the way to a table.
            if isinstance(error.cause, OSError | Transient):
                raise error.cause from None
            raise Transient("the server sent something that is not a table") from error


def _windows(table: Table, host: str) -> list[Found]:
    if not len(table):
        return []
    columns = {name.lower(): table[name] for name in table.colnames}
    if lacking := [name for name in _COLUMNS if name not in columns]:
        raise ValueError(f"{host}: its table of windows has no column {lacking[0]}")
    ids = [str(cell).strip() for cell in columns["scw_id"]]
    start, stop, good = (_numbers(columns[name]) for name in _COLUMNS[1:])
    named = np.array([bool(WINDOW_ID.fullmatch(text)) for text in ids])
    dated = (start - MJDREF > MISSION[0] - 30) & (stop >= start) & (stop - MJDREF < MISSION[1] + 30)
    if not (sound := named & dated).all():
        problem = f"no valid id or dates, such as {ids[sound.argmin()]!r:.40}"
        if not sound.any():
            raise ValueError(f"{host}: its table of windows has {problem}")
        log.warning(f"{host}: ignored {np.sum(~sound)} row(s) with {problem}")
    start, stop = (to_ijd(Time(mjd[sound], format="mjd", scale="utc")) for mjd in (start, stop))
    found = []
    for row, tstart, tstop in zip(np.flatnonzero(sound), start, stop, strict=True):
        reason = not_a_pointing(ids[row]) or ("" if good[row] != 0 else "no good time of SPI")
        # A blank is not a zero: the files will tell.
        exposure = good[row] if good[row] >= 0 else (tstop - tstart) * DAY
        found.append(Found(ids[row], float(tstart), float(tstop), float(exposure), reason))
    return found


def _numbers(column: Table.Column) -> np.ndarray:
    """Floats, and NaN for the blanks that the service gives as masks or as empty text."""

    def number(cell: object) -> float:
        try:
            return float(str(cell))
        except ValueError:
            return np.nan

    return np.array([number(cell) for cell in column])


def search_folder(search: Search, top: Path) -> tuple[list[Found], dict[str, Path]]:
    """Look through a local copy's attitude files; give the windows, and each one's folder."""
    first, last = revolution_at(search.span()).astype(int) + np.array([-1, 1])
    centre, found, unknown = unit_vector(search.ra, search.dec), [], []
    folders = window_folders(top, range(first, last + 1))
    for window, folder in folders.items():
        try:
            if not_a_pointing(window):
                continue
            if (path := find_file(folder, ORBIT)) is None:
                raise Unusable
            orbit = Orbit.read(path)
            tstart = float(to_ijd(orbit.received))
        except (Unusable, UnknownLayout, ValueError):
            unknown.append(window)
            continue
        seconds = float(np.ptp(orbit.time))
        each = Found(window, tstart, tstart + seconds / DAY, seconds)
        axis = np.median(orbit.x, axis=0)
        cosine = axis @ centre / np.linalg.norm(axis)
        if search.holds(each) and cosine >= np.cos(np.radians(search.radius)):
            found.append(each)
    if unknown:
        log.warning(
            f"{top}: without a readable {ORBIT}, these could not be searched: {', '.join(unknown)}"
        )
    return found, folders
