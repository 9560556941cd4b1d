"""From a source's name to a folder of binned science windows."""

from __future__ import annotations

import logging
import os
import shlex
from collections.abc import Iterable, Sequence
from contextlib import nullcontext

import astropy.units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from tqdm.auto import tqdm

from .._interrupts import terminate_as_interrupt
from ..data.selection import parse_numbers
from ..data.times import MJDREF, to_ijd
from ..io.archive.read import tally
from ..io.archive.store import LIST, Entry, FetchedFolder, Target
from ..io.files.paths import expand
from ..io.remote.mirror import Mirror
from ..io.remote.search import MISSION, Found, Search, search_folder, search_heasarc
from ..io.remote.targets import resolve
from .messages import one_line
from .output import OutputFolder
from .run import SavedInPart
from .transfer import Transfer

__all__ = ["fetch_data"]

log = logging.getLogger(__name__)

MOST_CONNECTIONS = 8
_NO_FOLDER = os.devnull  # holds no window
_RESUME = "the same command fetches only what is missing"


def fetch_data(
    target: str | SkyCoord,
    out: str | os.PathLike[str] | None = None,
    *,
    time_min: Time | str | float | None = None,
    time_max: Time | str | float | None = None,
    revolutions: int | str | Iterable[int] | None = None,
    radius: u.Quantity | float = 10.0,
    keep_raw: bool = False,
    response: bool = False,
    dry_run: bool = False,
    connections: int = 3,
    archive: str | os.PathLike[str] | None = None,
    heasarc: str | None = None,
    resolver: str | None = None,
    progress: bool | None = None,
) -> Table:
    """Do what ``spiseg fetch`` does: download SPI's science windows around a source, and bin them.

    `SPIDataset.read` opens the folder. A second call fetches only what the folder lacks.

    Parameters
    ----------
    target : str or `~astropy.coordinates.SkyCoord`
        A name, or a position such as "299.59 35.20".
    out : path-like
        The folder. A dry run needs none.
    time_min, time_max : `~astropy.time.Time`, str or float, optional
        Bounds on the middle of a window. An ISO date is in UTC, and a number an MJD in TT.
    revolutions : int, str or list, optional
        As in "1535-1540, 1562".
    radius : `~astropy.units.Quantity` or float, optional
        The largest angle of the axis from the target. Default is 10 deg.
    keep_raw : bool, optional
        Keep the downloaded files, in ``scw`` in the folder. Default is False.
    response : bool, optional
        Also put the official response for these dates into the cache. Default is False.
    dry_run : bool, optional
        Only find the windows and estimate their size. Default is False.
    connections : int, optional
        Windows fetched at once, 1 to 8. Default is 3.
    archive, heasarc, resolver : str, optional
        Stand-ins for the tree of files (a mirror, or a folder), HEASARC's table service, and the
        name resolver: see :doc:`archive`.
    progress : bool, optional
        Show a progress bar. By default it shows on a terminal or in a notebook.

    Returns
    -------
    `~astropy.table.Table`
        A row for each window found: ``id``, ``time_min`` (MJD, TT), ``exposure`` (s), ``size``
        (bytes that were to fetch, estimated), ``fetched``, and if not, the ``reason``.

    Raises
    ------
    OSError
        If a window that the archive may have could not be fetched, after all others have been.
    """
    if not (isinstance(connections, int) and 1 <= connections <= MOST_CONNECTIONS):
        raise ValueError(f"connections must be from 1 to {MOST_CONNECTIONS}, not {connections}")
    if out is None and not dry_run:
        raise ValueError("give the folder to fetch into (out, --out), or ask for a dry run")
    limits, mirror = _limits(radius, time_min, time_max, revolutions), Mirror(archive)
    place = resolve(target, resolver)
    search = Search(place.ra, place.dec, *limits)
    where = f"{place.name} (RA {place.ra:.3f}, Dec {place.dec:.3f})".strip()
    if mirror.folder:
        found, local = search_folder(search, mirror.folder)
    else:
        found, local = search_heasarc(search, heasarc), {}
    if not (pointings := [window for window in found if not window.reason]):
        beside = f" ({len(found)} slews or windows without SPI)" if found else ""
        raise ValueError(
            f"no pointing of SPI within {search.radius:g} deg of {where} in this time{beside}; "
            "widen the dates or the radius"
        )
    others = len(found) - len(pointings)
    log.info(
        f"Found {len(pointings)} pointing(s) of {sum(w.exposure for w in pointings) / 1e3:,.1f} ks "
        f"within {search.radius:g} deg of {where}"
        + (f", beside {others} slew(s) or window(s) without SPI's data." if others else ".")
    )
    path = expand(_NO_FOLDER if out is None else out)
    with terminate_as_interrupt(), nullcontext() if dry_run else OutputFolder(path).claim():
        folder = FetchedFolder.open(path)
        transfer = Transfer(folder, mirror, local, keep_raw)
        sizes = transfer.sizes([window for window in pointings if not transfer.is_done(window.id)])
        total = tqdm.format_sizeof(sum(sizes.values()), "B")
        if sizes:
            log.info(f"{len(sizes)} window(s) to fetch from {mirror}, about {total}.")
        if not dry_run:
            _enter(folder, place, found)
            _fetch(transfer, [w.id for w in pointings], list(sizes), connections, progress)
    if response and not dry_run:
        from ..io.remote.calibration import fetch_response

        fetch_response([w.tstart for w in pointings if folder.has(w.id)], archive)
        log.info("The official response for these dates is in the cache: use --response official.")
    return _table(folder, found, sizes)


def _limits(
    radius: u.Quantity | float,
    time_min: Time | str | float | None,
    time_max: Time | str | float | None,
    revolutions: int | str | Iterable[int] | None,
) -> tuple[float, float, float, frozenset[int] | None]:
    degrees = float(u.Quantity(radius, "deg").value)
    if not 0 < degrees <= 180:
        raise ValueError(f"the radius must be between 0 and 180 deg, not {degrees:g}")
    start = MISSION[0] if time_min is None else to_ijd(time_min, "time_min").item()
    stop = MISSION[1] if time_max is None else to_ijd(time_max, "time_max").item()
    if start > MISSION[1] or stop < MISSION[0]:
        raise ValueError("INTEGRAL observed from October 2002 to February 2025 only")
    if start >= stop:
        raise ValueError("time_min must be before time_max")
    numbers = None if revolutions is None else frozenset(parse_numbers(revolutions, "revolutions"))
    return degrees, start, stop, numbers


def _enter(folder: FetchedFolder, place: Target, found: Sequence[Found]) -> None:
    """Add a request to the folder's list."""
    folder.tidy()
    if place not in folder.targets:
        folder.targets.append(place)
    if earlier := folder.entries.keys() - {window.id for window in found}:
        log.info(f"{folder.path} also lists {len(earlier)} window(s) of an earlier request.")
    for window in found:
        folder.entries.setdefault(window.id, Entry(window.tstart, window.reason or Entry.reason))


def _fetch(
    transfer: Transfer, asked: list[str], wanted: list[str], connections: int, progress: bool | None
) -> None:
    """Run the transfer, and say what the folder then holds of the windows ``asked`` for."""
    folder = transfer.folder

    def state() -> str:
        return f"{folder.path} holds {sum(map(folder.has, asked))} of {len(asked)} pointing(s)"

    try:
        left = transfer.run(wanted, connections, progress)
    except KeyboardInterrupt:
        raise SavedInPart(f"{state()}; {_RESUME}") from None
    except OSError as error:
        raise OSError(f"{one_line(error)}. {state()}; {_RESUME}") from error
    lacking = {window: folder.entries[window].reason for window in asked if not folder.has(window)}
    lacking |= {window: folder.entries[window].reason for window in left}
    named = f"Not there: {tally(lacking)}. {folder.path / LIST} lists each with its reason"
    if left:
        raise OSError(f"{state()}; {_RESUME}. {named}")
    if len(lacking) == len(asked):
        raise ValueError(f"none of the {len(asked)} pointing(s) can be used. {named}")
    if lacking:
        log.warning(f"{named}.")
    log.info(f"{state()}. Next: spiseg run {shlex.quote(str(folder.path))} --energy 25 50")


def _table(folder: FetchedFolder, found: Sequence[Found], sizes: dict[str, int]) -> Table:
    rows = []
    for window in found:
        fetched, entry = folder.has(window.id), folder.entries.get(window.id, Entry(0))
        reason = "" if fetched else window.reason or entry.reason
        size = sizes.get(window.id, 0)
        rows.append((window.id, window.tstart + MJDREF, window.exposure, size, fetched, reason))
    names = ["id", "time_min", "exposure", "size", "fetched", "reason"]
    return Table(rows=rows, names=names, units={"exposure": "s", "size": "byte"})
