"""The last stage of a run: search for transients and, if wanted, add them and fit again."""

from __future__ import annotations

import copy
import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

from ..._interrupts import Interruption
from ..._progress import progress_bar
from ...core.linear.solver import solve
from ...core.transients.recentre import recentre
from ...instrument.attitude import sky_angles, unit_vector
from ...io.catalog.read import point_source
from ..field_data import FieldData
from ..results.field import FieldResult
from ..results.flags import Notes
from .naming import known_within, position_name
from .record import TransientSearch, with_flag
from .search import directions_of, search, sky_of

__all__ = ["MODES", "with_transients"]

log = logging.getLogger(__name__)

#: The values of the option ``transients``.
MODES = ("search", "add", "off")

Fit = Callable[[FieldData, Notes], FieldResult]

# Most fields need two fits, and one without a catalogue three or four.
_MOST_FITS = 10
# The search knows a new source's light curve only roughly. So what is this many times less
# significant waits for the next fit, which will show whether it is more than a ghost.
_DYNAMIC_RANGE = 10.0
# The chi2 for which an added source is moved, and so worth another fit: 2 sigma in each coordinate.
_WORTH_MOVING = 8.0
# In sigma. An added source had over 5.5 with wider errors, so one that the fit leaves less was the
# ghost of others that were still missing.
_UPHELD = 4.0


def with_transients(fit: Fit, data: FieldData, mode: str, notes: Notes) -> FieldResult:
    """The result of ``fit``, with the search that ``mode`` asks for. Ctrl-C keeps the fit."""
    if mode == "add":
        return _with_added(fit, data, notes)
    field = fit(data, notes)
    return field if mode == "off" else _reported(field, _searched(field), notes)


def _searched(field: FieldResult) -> TransientSearch | None:
    assert field._live is not None
    if not field.interrupted:
        with Interruption():
            return search(field._live, field.bands)
    return None


def _with_added(fit: Fit, data: FieldData, notes: Notes) -> FieldResult:
    added, number = Table(), 0
    while True:
        # What a fit says of its missing sources is soon outdated, so only the last one is heard.
        own, number = Notes(notes, held=True), number + 1
        field = fit(_with_sources(data, added), own)
        if (found := _searched(field)) is None:
            break
        if len(new := found.detections):
            new = new[new["significance"] >= new["significance"].max() / _DYNAMIC_RANGE]
            new["flags"] = with_flag(new["flags"], "added", np.ones(len(new), bool))
            new["mistaken_for"] = ""
            new = vstack([added, new]) if len(added) else new
        elif not len(added):
            break
        elif not (upheld := _upheld(field, added)).all():
            new = added[upheld]
        else:
            with Interruption() as stopped:
                new = _recentred(field, added)
            if stopped:
                found = None
            if stopped or new is added:
                break
        if number == _MOST_FITS:
            own.say(f"adding sources stopped after {number} fits, before all had settled")
            break
        log.info("Fitting again, with %d added source(s).", len(added := new))
    own.release()
    if len(added):
        sources = field.sources.copy()
        sources["found"] = np.isin(sources["name"], added["name"])
        field = replace(field, sources=sources)
    if found is not None and len(added):
        rows = vstack([added, found.detections]) if len(found.detections) else added
        found = replace(found, detections=rows[np.argsort(-rows["significance"], kind="stable")])
    return _reported(field, found, own)


def _with_sources(data: FieldData, added: Table) -> FieldData:
    if not len(added):
        return data
    dataset = copy.copy(data.dataset)
    new = [point_source(r["name"], SkyCoord(r["ra"], r["dec"], unit="deg")) for r in added]
    dataset.neighbours = [*(dataset.neighbours or ()), *new]
    return FieldData(dataset, dataset.sources_in_view, data.bands)


def _upheld(field: FieldResult, added: Table) -> np.ndarray:
    """Which of the ``added`` sources the fit still needs, each during its interval."""
    assert field._live is not None
    names, chi2 = [source.name for source in field._live.sources], np.zeros(len(added))
    for i, row in enumerate(added):
        j, inside = names.index(row["name"]), slice(row["first"], row["last"] + 1)
        for fit in field._live.fits:
            starts = np.array(fit.solution.starts)
            starts[:, j] = np.isin(np.arange(len(starts)), [inside.start, inside.stop])
            solution = solve(fit.solution.problem, starts)
            own = np.unique(solution.index[inside, j][fit.seen[inside, j]])
            chi2[i] += np.sum(np.maximum(solution.flux[own], 0.0) ** 2 / solution.variance[own])
    return chi2 > _UPHELD**2


def _recentred(field: FieldResult, added: Table) -> Table:
    """``added`` itself if no source is worth moving; else a copy with the better positions.

    The search placed each source for a flux that is constant in one interval. The fit has its
    whole light curve, and its neighbours'.
    """
    assert field._live is not None
    live, rows = field._live, added.copy()
    names, places = [source.name for source in live.sources], directions_of(live)
    listed = places[~np.isin(names, added["name"])]
    with progress_bar(live.progress, "Positions") as report:
        sky = sky_of(live, field.bands, report)
        best = [
            recentre(sky, names.index(r["name"]), unit_vector(r["ra"], r["dec"])) for r in added
        ]
    if all(chi2 < _WORTH_MOVING for _, chi2, _ in best):
        return added
    taken = [source.name for source in live.dataset.sources if source.name not in added["name"]]
    for row, (direction, _, radius) in zip(rows, best, strict=True):
        row["ra"], row["dec"] = sky_angles(direction)
        row["position_err"] = max(row["position_err"], radius)
        taken.append(position_name(direction, taken))
    rows["name"] = taken[-len(rows) :]
    rows["known"] = [
        known_within(direction, radius, listed)
        for (direction, _, _), radius in zip(best, rows["position_err"], strict=True)
    ]
    return rows


def _reported(field: FieldResult, found: TransientSearch | None, notes: Notes) -> FieldResult:
    """The result with the search's record, flags and notes; None stands for Ctrl-C."""
    if found is None:
        if not field.interrupted:
            notes.say("interrupted in the search for transients; the light curves are complete")
        return replace(field, notes=list(dict.fromkeys(notes)))
    notes.say(*found.warnings(field.bands))
    notes.say(*found.assurances(field.bands), level=logging.INFO)
    bands = [found.flagged(band, field.sources) for band in field.bands]
    return replace(field, bands=bands, notes=list(dict.fromkeys(notes)), _transients=found)
