"""Reading binned SPI data as OSA, the mission's analysis software, writes them."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ...data.energy import matching_edges, to_kev
from ...data.limits import check_limit
from ...data.observation import Observation
from ...instrument.attitude import MAX_SKEW, unit_vector
from . import checks
from .members import (
    COUNTS,
    DEAD_TIME,
    ENERGY,
    GTI,
    MODEL,
    POINTING,
    TRACER,
    Members,
    Paths,
    find_members,
)
from .tables import MemberTable, check_size, mean_tracer

__all__ = ["osa_files", "read_osa"]

log = logging.getLogger(__name__)


def read_osa(path: Paths, *, channel_edges: ArrayLike | None = None) -> Observation:
    """Read one or more OSA observation groups, joined in time order.

    Parameters
    ----------
    path : path-like, or a list of them
        Group files (``og_spi.fits``), their folders, a folder of such folders, or loose members
        and their folders. Members are recognised by their content, and may be gzipped.
    channel_edges : array or `~astropy.units.Quantity`, optional
        The channels' edges in keV, for data that come without ``energy_boundaries.fits``.

    Returns
    -------
    Observation
        Pointings that cannot be used are in its ``dropped`` table, with the reason.
    """
    edges = None if channel_edges is None else to_kev(channel_edges)
    groups, n_exposures = list(find_members(path)), 0
    for members in groups:
        n_exposures += check_size(members.files[POINTING], POINTING)
        check_limit("exposures", n_exposures, members.files[POINTING])
        check_size(members.files[COUNTS], COUNTS)
    joined = Observation.join([_read_members(members, edges) for members in groups])
    log.info(f"{joined.label}: {len(joined)} pointings read, {len(joined.dropped)} dropped")
    return joined


def osa_files(path: Paths) -> list[Path]:
    """Every file that `read_osa` takes data from, found without loading the counts."""
    files = [
        file
        for members in find_members(path)
        for file in (*members.indexes, *members.files.values(), *members.models)
    ]
    return [file for file in dict.fromkeys(files) if file.is_file()]


def _read_members(members: Members, channel_edges: np.ndarray | None) -> Observation:
    pointing, gti, dead_time, spectra = (
        MemberTable.read(members.files[kind], kind) for kind in (POINTING, GTI, DEAD_TIME, COUNTS)
    )
    rows, detectors = checks.match_rows(pointing, gti)
    for table in (gti, dead_time, spectra):
        checks.same_observation(table, pointing, rows.shape)
    notes = list(members.notes)
    pointings = _pointings(pointing)
    livetime = checks.read_livetime(dead_time, gti, notes)
    shape, once = rows.shape, checks.counted_once(detectors, livetime[rows], spectra.path, notes)
    rows, detectors = rows[:, once], detectors[once]
    edges, channel = _channels(members, spectra.n_channels, channel_edges)
    counts, efficiency = checks.read_counts(spectra, dead_time, gti, np.diff(edges)[channel], notes)
    counts, livetime = counts[rows], (livetime * efficiency)[rows]
    valid = checks.usable_counts(counts, livetime, detectors, spectra.path, notes)
    totals = counts.sum(axis=2, where=valid.all(axis=2, keepdims=True))
    checks.counts_follow_livetime(totals, livetime, pointings["tstart"].data, spectra.path)
    del spectra  # the largest member by far

    def on_channels(values: np.ndarray) -> np.ndarray:
        if np.array_equal(channel, np.arange(edges.size - 1)):
            return values
        spread = np.zeros((*rows.shape, edges.size - 1), dtype=values.dtype)
        spread[..., channel] = values
        return spread

    model = _background_model(members, pointing, shape, counts.shape[2], notes)
    if model is not None:
        model = on_channels(model[rows] * efficiency[rows, None])
    observation = Observation(
        pointings,
        on_channels(counts),
        on_channels(valid),
        livetime,
        detectors,
        edges,
        tracer=_tracer(members, pointing, detectors, notes),
        background_model=model,
        notes=tuple(notes),
        origin=(str(members.origin),),
    )
    for note in notes:
        log.warning(note)
    return _without_unusable_pointings(observation)


def _pointings(table: MemberTable) -> Table:
    # A science window cut in parts has PTID_SPI ending in .000001 and so on.
    ids = [text.removesuffix(".000000") for text in table.texts("PTID_SPI")]
    revolutions = [int(text[:4]) if text[:4].isdigit() else -1 for text in ids]
    pointings = Table({"id": ids, "revolution": revolutions})
    for name in ("tstart", "tstop"):
        pointings[name] = table.numbers(name.upper(), width=1)
    for axis in "xz":
        for angle in ("ra", "dec"):
            pointings[f"{angle}_{axis}"] = table.numbers(f"{angle}_spi{axis}".upper(), width=1)
    return pointings


def _without_unusable_pointings(observation: Observation) -> Observation:
    table = observation.pointings
    with np.errstate(invalid="ignore"):
        x, z = (unit_vector(table[f"ra_{axis}"], table[f"dec_{axis}"]) for axis in "xz")
    perpendicular = np.abs(np.sum(x * z, axis=1)) <= np.sin(np.radians(MAX_SKEW))
    # INTEGRAL flew from IJD 1020 on; a time outside these bounds is a null value or an MJD.
    timed = (table["tstart"] > 0) & (table["tstart"] < table["tstop"]) & (table["tstop"] < 40000)
    faults = {
        "no live time": ~observation.livetime.any(axis=1),
        "no usable counts": ~observation.valid.any(axis=(1, 2)),
        "no valid start and stop in IJD": ~timed,
        "no valid attitude": ~perpendicular,
    }
    reasons = np.select(list(faults.values()), list(faults), "")
    if not (reasons != "").any():
        return observation
    found = ", ".join(f"{(reasons == r).sum()} with {r}" for r in faults if r in reasons)
    if (reasons != "").all():
        raise ValueError(f"{observation.label}: no pointing can be used: {found}")
    kept = observation.take(reasons == "", reasons)
    return kept.noted(f"{observation.label}: dropped pointings: {found}")


def _channels(
    members: Members, n_channels: int, given: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Contiguous edges, and the place among them of each of the file's channels."""
    bounds = MemberTable.read(members.files[ENERGY], ENERGY) if ENERGY in members.files else None
    lack = f"{members.origin}: no energy boundaries (energy_boundaries.fits)"
    if bounds is not None and (
        str(bounds.hdu.header.get("CHANTYPE")).strip().upper() == "PHA"
        or bounds.unit("E_MIN").lower().startswith(("chan", "pha"))
    ):
        lack = f"{bounds.path}: its boundaries are raw channels (CHANTYPE PHA), not keV"
    elif bounds is not None:
        edges, channel = _energy_bounds(bounds, n_channels)
        if given is not None and not np.array_equal(
            matching_edges(given, edges), range(edges.size)
        ):
            raise ValueError(
                f"{members.files[ENERGY]}: its channels differ from the channel edges given; leave "
                "those out (energy edges choose the bands)"
            )
        return edges, channel
    if given is None:
        raise ValueError(
            f"{lack}; give the {n_channels + 1} edges of its {n_channels} channels in keV "
            "(channel_edges, --channel-edges)"
        )
    if given.shape != (n_channels + 1,) or not (np.diff(given) > 0).all() or given[0] <= 0:
        raise ValueError(
            f"{members.files[COUNTS]}: its {n_channels} channels need {n_channels + 1} rising, "
            f"positive channel edges; {given.size} values were given"
        )
    return given, np.arange(n_channels)


def _energy_bounds(table: MemberTable, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    path = table.path
    if len(table) != n_channels:
        raise ValueError(f"{path}: has {len(table)} channels, but the counts have {n_channels}")
    scale = {"mev": 1e3, "ev": 1e-3}.get(table.unit("E_MIN").lower(), 1.0)
    # Single precision turns 35.12 into 35.119999.
    low, high = (np.round(table.numbers(n, width=1) * scale, 3) for n in ("E_MIN", "E_MAX"))
    edges = np.unique([low, high])
    channel = np.searchsorted(edges, low)
    single = np.searchsorted(edges, high) == channel + 1
    if not (np.isfinite(edges).all() and single.all() and len(set(channel)) == n_channels):
        raise ValueError(f"{path}: its channels overlap, or have no width")
    return edges, channel


def _background_model(
    members: Members,
    pointing: MemberTable,
    shape: tuple[int, ...],
    n_channels: int,
    notes: list[str],
) -> np.ndarray | None:
    """The sum of the components of OSA's model. The counts can be used without it."""
    total = None
    try:
        for path in members.models:
            table = MemberTable.read(path, MODEL)
            checks.same_observation(table, pointing, shape)
            values = table.numbers("COUNTS")
            if values.shape[1] != n_channels:
                raise ValueError(f"{path}: has {values.shape[1]} channels, not {n_channels}")
            total = values if total is None else total + values
    except (OSError, ValueError) as error:
        notes.append(f"{error}; OSA's background model was not read")
        return None
    return total


def _tracer(
    members: Members, pointing: MemberTable, detectors: np.ndarray, notes: list[str]
) -> np.ndarray | None:
    if TRACER not in members.files:
        return None
    try:
        return mean_tracer(MemberTable.read(members.files[TRACER], TRACER), pointing, detectors)
    except (OSError, ValueError) as error:
        notes.append(f"{error}; the background tracer was not read")
        return None
