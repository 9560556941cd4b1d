"""Binned SPI counts with their pointings, as plain arrays."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from numpy.typing import ArrayLike

from ..instrument.attitude import Attitude
from ..instrument.detectors import N_DETECTORS, PULSE_SHAPE_DETECTORS
from .energy import EDGE_TOLERANCE, matching_edges
from .limits import check_limit
from .times import DAY

__all__ = ["Observation", "dropped_table"]

log = logging.getLogger(__name__)

POINTING_COLUMNS = ("id", "revolution", "tstart", "tstop", "ra_x", "dec_x", "ra_z", "dec_z")

_PER_POINTING = ("counts", "valid", "livetime", "tracer", "background_model")
_NOISY_RANGE = (400.0, 2200.0)  # keV: see `Observation.noise_warning`
# Neighbouring science windows can share a few seconds. An overlap above this time, or above this
# fraction of the shorter window, is taken for the same data twice.
_SLIGHT_OVERLAP_SECONDS = 30.0
_SLIGHT_OVERLAP_FRACTION = 0.1


def dropped_table(ids: ArrayLike = (), tstart: ArrayLike = (), reason: ArrayLike = "") -> Table:
    """A table of dropped pointings: ``id``, ``tstart`` (IJD) and ``reason``, one or one each."""
    names = np.array(ids, dtype=str)
    reasons = np.broadcast_to(np.array(reason, dtype=str), names.shape)
    return Table({"id": names, "tstart": np.array(tstart, dtype=float), "reason": reasons})


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """Counts of N pointings, D detectors and C energy channels.

    Data that cannot be used (no live time; NaN or negative counts) are marked in ``valid`` and
    set to zero, so sums over the arrays are always safe.

    Parameters
    ----------
    pointings : `~astropy.table.Table`
        Columns ``id``, ``revolution``, ``tstart`` and ``tstop`` (IJD, TT), and the instrument's
        axes ``ra_x``, ``dec_x``, ``ra_z``, ``dec_z`` (deg).
    counts : ndarray (N, D, C)
    valid : ndarray of bool (N, D, C)
        False where a datum must be ignored. A gap between the file's channels is a channel that
        is never valid.
    livetime : ndarray (N, D)
        In seconds.
    detectors : ndarray of int (D,)
        Detector numbers; 0-18 are single events, and 200-218 those with a pulse-shape trigger.
    energy_edges : ndarray (C + 1,)
        In keV.
    tracer : ndarray (N, D), optional
        Mean rate of a background tracer, NaN where it is not known.
    background_model : ndarray (N, D, C), optional
        OSA's background model, in counts.
    dropped : `~astropy.table.Table`, optional
        Pointings left out: ``id``, ``tstart``, ``reason``.
    notes : tuple of str, optional
        What was assumed or mended on the way.
    origin : tuple of str, optional
        The files that the data came from.
    """

    pointings: Table
    counts: np.ndarray
    valid: np.ndarray
    livetime: np.ndarray
    detectors: np.ndarray
    energy_edges: np.ndarray
    tracer: np.ndarray | None = None
    background_model: np.ndarray | None = None
    dropped: Table = field(default_factory=dropped_table)
    notes: tuple[str, ...] = ()
    origin: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        values: dict[str, Any] = {
            "detectors": np.asarray(self.detectors, dtype=int),
            "energy_edges": np.asarray(self.energy_edges, dtype=float),
            "notes": tuple(dict.fromkeys(self.notes)),
            "origin": tuple(dict.fromkeys(map(str, self.origin))),
        }
        edges = values["energy_edges"]
        if edges.ndim != 1 or edges.size < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(f"{self.label}: the energy edges must be two or more rising values")
        shape = (len(self.pointings), values["detectors"].size, edges.size - 1)
        check_limit("exposures", shape[0], self.label)
        check_limit("bands", shape[2], self.label)
        for name, array in self.arrays.items():
            values[name] = np.asarray(array, bool if name == "valid" else float)
            expected = shape[:2] if name in ("livetime", "tracer") else shape
            if values[name].shape != expected:
                raise ValueError(
                    f"{self.label}: {name} has the shape {values[name].shape}, not {expected}"
                )
        counts, livetime = values["counts"], values["livetime"]
        live = np.isfinite(livetime) & (livetime > 0)
        valid = values["valid"] & live[..., None] & np.isfinite(counts) & (counts >= 0)
        values.update(
            valid=valid, counts=np.where(valid, counts, 0.0), livetime=np.where(live, livetime, 0.0)
        )
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.pointings)

    def __repr__(self) -> str:
        n, d, c = self.counts.shape
        span = f"{self.energy_edges[0]:g}-{self.energy_edges[-1]:g} keV"
        return f"<Observation: {n} pointings, {d} detectors, {c} channels over {span}>"

    @property
    def label(self) -> str:
        """What to call these data in a message."""
        if not self.origin:
            return "observation"
        return f"{self.origin[0]}{' and others' if len(self.origin) > 1 else ''}"

    @property
    def ijd(self) -> np.ndarray:
        """The middle of each pointing, in IJD."""
        return np.asarray(self.pointings["tstart"] + self.pointings["tstop"], dtype=float) / 2

    @property
    def arrays(self) -> dict[str, Any]:
        """Those of the arrays of shape (N, D, ...) that it has, by name."""
        return {name: array for name in _PER_POINTING if (array := getattr(self, name)) is not None}

    @cached_property
    def attitude(self) -> Attitude:
        """The instrument's axes in the middle of each pointing."""
        axes = (np.asarray(self.pointings[name], dtype=float) for name in POINTING_COLUMNS[4:])
        return Attitude(self.ijd, *axes)

    def noted(self, note: str, level: int = logging.WARNING) -> Observation:
        """Log ``note``, and return a copy that keeps it."""
        log.log(level, note)
        return replace(self, notes=(*self.notes, note))

    def edge_indices(self, edges: ArrayLike) -> np.ndarray:
        """Where each of the band ``edges`` (keV) is in ``energy_edges``.

        Raises
        ------
        ValueError
            For an edge that is not a channel edge, naming the nearest ones.
        """
        wanted = np.atleast_1d(np.asarray(edges, dtype=float))
        own = self.energy_edges
        indices = matching_edges(wanted, own)
        for edge, index in zip(wanted, indices, strict=True):
            if index < 0:
                above = int(np.clip(np.searchsorted(own, edge), 1, own.size - 1))
                raise ValueError(
                    f"{self.label}: {edge:g} keV is not a channel edge; the nearest are "
                    f"{own[above - 1]:g} and {own[above]:g} keV "
                    f"(the channels span {own[0]:g}-{own[-1]:g} keV)"
                )
        if indices.size < 2 or (np.diff(indices) <= 0).any():
            given = ", ".join(f"{edge:g}" for edge in wanted)
            raise ValueError(f"band edges must be two or more rising energies, not {given} keV")
        self._check_one_kind_of_events(indices)
        return indices

    def _check_one_kind_of_events(self, indices: np.ndarray) -> None:
        """Refuse a band of singles here and pulse-shape events there: no detector has it all."""
        if not (pulse_shape := np.isin(self.detectors, PULSE_SHAPE_DETECTORS)).any():
            return
        used = np.asarray(self.valid.any(axis=0))
        kinds = used[pulse_shape].any(axis=0), used[self.detectors < N_DETECTORS].any(axis=0)
        changes = 1 + np.flatnonzero(np.diff(kinds[0]) & np.diff(kinds[1]))
        for low, high in itertools.pairwise(indices):
            if (inside := changes[(changes > low) & (changes < high)]).size:
                start, change, stop = self.energy_edges[[low, inside[0], high]]
                raise ValueError(
                    f"{self.label}: the kind of events changes at {change:g} keV, inside the "
                    f"band {start:g}-{stop:g} keV; split it there, or read the events 'singles'"
                )

    def rebin(self, edges: ArrayLike) -> Observation:
        """Sum the channels into bands with these ``edges`` (keV), which must be channel edges.

        A band's datum is valid only if all its channels are: a partial sum would look like a
        drop in flux.
        """
        indices = self.edge_indices(edges)
        starts, stop = indices[:-1], indices[-1]
        valid = np.logical_and.reduceat(self.valid[..., :stop], starts, axis=2)
        empty = np.flatnonzero(~self.valid.any(axis=(0, 1)))
        for low, high in itertools.pairwise(indices):
            inside = empty[(empty >= low) & (empty < high)]
            if 0 < inside.size < high - low:
                gap, band = self.energy_edges[inside[0] :][:2], self.energy_edges[[low, high]]
                raise ValueError(
                    f"{self.label}: no data in {gap[0]:g}-{gap[1]:g} keV, which is inside the "
                    f"band {band[0]:g}-{band[1]:g} keV; choose bands on either side of it"
                )
        model = self.background_model
        return replace(
            self,
            counts=np.add.reduceat(self.counts[..., :stop], starts, axis=2),
            valid=valid,
            energy_edges=self.energy_edges[indices],
            background_model=(
                None if model is None else np.add.reduceat(model[..., :stop], starts, axis=2)
            ),
        )

    def noise_warning(self, energy_min: float, energy_max: float) -> str | None:
        """The warning that is due if this band (keV) is analysed, else None. It is not logged."""
        low, high = _NOISY_RANGE
        start, stop = max(low, energy_min), min(high, energy_max)
        shaped = self.valid[:, np.isin(self.detectors, PULSE_SHAPE_DETECTORS)].any(axis=(0, 1))
        edges = self.energy_edges
        noisy = (edges[1:] > start + EDGE_TOLERANCE) & (edges[:-1] < stop - EDGE_TOLERANCE)
        singles = self.valid[:, self.detectors < N_DETECTORS].any()
        clean = noisy.any() and np.all(shaped, where=noisy)
        if clean or not singles or stop - start <= EDGE_TOLERANCE:
            return None
        return (
            f"{energy_min:g}-{energy_max:g} keV: single events hold electronic noise at "
            f"{low:g}-{high:g} keV, which can bias fluxes; pulse-shape (PSD) events are safe there"
        )

    def take(self, rows: ArrayLike | slice, reason: ArrayLike | None = None) -> Observation:
        """Keep these ``rows`` (indices, a mask or a slice).

        The others go into ``dropped`` with the ``reason``: one text, or one for each of the N
        pointings. Without a reason they are not recorded.
        """
        kept = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        gone = np.setdiff1d(np.arange(len(self)), kept)
        dropped = self.dropped
        if reason is not None and gone.size:
            reasons = np.broadcast_to(np.array(reason, dtype=str), len(self))[gone]
            lost = self.pointings[gone]
            dropped = vstack([dropped, dropped_table(lost["id"], lost["tstart"], reasons)])
            dropped.sort("tstart", kind="stable")
        arrays = {name: array[kept] for name, array in self.arrays.items()}
        return replace(self, pointings=self.pointings[kept], dropped=dropped, **arrays)

    @classmethod
    def join(cls, observations: Sequence[Observation]) -> Observation:
        """Put observations together in time order, with no stretch of time counted twice.

        Of pointings that cover the same time, the one with most live time is kept. Channels are
        summed to the edges that all observations share.
        """
        if not observations:
            raise ValueError("no observation to join")
        if len(observations) == 1:
            return _in_time_order(observations[0])
        parts = _on_shared_channels(observations)
        detectors = np.unique(np.concatenate([part.detectors for part in parts]))
        notes = [note for part in parts for note in part.notes]
        arrays: dict[str, Any] = {}
        for name in _PER_POINTING:
            lacking = [part for part in parts if getattr(part, name) is None]
            if not lacking:
                arrays[name] = np.concatenate([_spread(part, name, detectors) for part in parts])
            elif len(lacking) < len(parts):
                what = name.replace("_", " ")
                notes.append(f"{lacking[0].label} has no {what}, so the joined data have none")
                log.info(notes[-1])
        joined = cls(
            pointings=vstack([part.pointings[POINTING_COLUMNS] for part in parts]),
            detectors=detectors,
            energy_edges=parts[0].energy_edges,
            dropped=vstack([part.dropped for part in parts]),
            notes=tuple(notes),
            origin=tuple(name for part in parts for name in part.origin),
            **arrays,
        )
        return _in_time_order(joined)


def _on_shared_channels(observations: Sequence[Observation]) -> list[Observation]:
    first = observations[0]
    edges = first.energy_edges
    for other in observations[1:]:
        edges = edges[matching_edges(edges, other.energy_edges) >= 0]
        if edges.size < 2:
            raise ValueError(f"{other.label}: its channels share no band with {first.label}")
    if all(part.energy_edges.size == edges.size for part in observations):
        return list(observations)
    parts = [part.rebin(edges) for part in observations]
    shared = f"{edges.size - 1} over {edges[0]:g}-{edges[-1]:g} keV"
    parts[0] = parts[0].noted(f"the joined data differ in channels; kept the shared {shared}")
    return parts


def _spread(part: Observation, name: str, detectors: np.ndarray) -> np.ndarray:
    """One of the arrays of ``part`` on a longer list of detectors; the new ones are dead."""
    array = getattr(part, name)
    spread = np.zeros((len(part), detectors.size, *array.shape[2:]), dtype=array.dtype)
    spread[:, np.searchsorted(detectors, part.detectors)] = array
    return spread


def _in_time_order(observation: Observation) -> Observation:
    """Sort, drop pointings that repeat another's time, and cut back those that just touch."""
    if (np.diff(observation.pointings["tstart"]) < 0).any():
        observation = observation.take(np.argsort(observation.pointings["tstart"], kind="stable"))
    table = observation.pointings.copy()
    ids, start, stop = table["id"].data, table["tstart"].data, table["tstop"].data
    if (start[1:] >= stop[:-1]).all():
        return observation
    weight = (observation.livetime * observation.valid.any(axis=2)).sum(axis=1)
    reasons = np.full(len(table), "", dtype=object)
    kept: list[int] = []
    for row in range(len(table)):
        if kept:
            last = kept[-1]
            shorter = min(stop[last] - start[last], stop[row] - start[row])
            slight = min(_SLIGHT_OVERLAP_SECONDS / DAY, _SLIGHT_OVERLAP_FRACTION * shorter)
            if stop[last] - start[row] > slight:
                better, worse = (row, last) if weight[row] > weight[last] else (last, row)
                same = ids[row] == ids[last]
                reasons[worse] = "duplicate" if same else f"overlaps {ids[better]} in time"
                kept[-1] = better
                continue
        kept.append(row)
    stop[kept[:-1]] = np.minimum(stop[kept[:-1]], start[kept[1:]])
    result = replace(observation, pointings=table).take(kept, reasons)
    if lost := np.flatnonzero(reasons != "").tolist():
        result = result.noted(
            f"{observation.label}: dropped {len(lost)} pointing(s) that duplicate or overlap "
            f"another in time, such as {ids[lost[0]]}"
        )
    return result
