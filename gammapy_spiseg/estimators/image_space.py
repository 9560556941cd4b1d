"""The image-space method: time bins from other instruments' light curves."""

from __future__ import annotations

import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from astropy.table import Table
from gammapy.estimators import FluxPoints

from ..core.counts.model import CountsModel
from ..external.blocks import Blocks, find_blocks, map_to_exposures
from ..external.coverage import MAX_GAP, ijd_edges
from ..external.matching import match_curves
from ..io.lightcurves import read_lightcurve
from .field_data import FieldData
from .results.flags import Notes, listed
from .results.sources import source_table

_Curve: TypeAlias = str | os.PathLike[str] | Table | FluxPoints
Curves: TypeAlias = str | os.PathLike[str] | Sequence[_Curve] | Mapping[str, _Curve]
# Keywords of `read_lightcurve` and `find_blocks`, which check them.
Keywords: TypeAlias = Mapping[str, Any]


def split_options(options: Keywords | None) -> tuple[Keywords, Keywords]:
    """Part ``external_options`` into those that read curves and those that cut them."""
    options = options or {}
    reading, cutting = (
        [name for name in list(inspect.signature(f).parameters)[1:] if name != "source"]
        for f in (read_lightcurve, find_blocks)
    )
    if unknown := [key for key in options if key not in reading + cutting]:
        known = ", ".join(reading + cutting)
        raise ValueError(f"external_options has no {unknown[0]!r}; choose from {known}")
    return (
        {key: value for key, value in options.items() if key in reading},
        {key: value for key, value in options.items() if key in cutting},
    )


@dataclass(frozen=True, eq=False)
class ExternalBins:
    """One source's external blocks, laid on SPI's exposures.

    Attributes
    ----------
    rows, first : ndarray of int
        The n exposures that saw the source, and those of them that begin a bin.
    covered : ndarray of bool (n,)
        Which of ``rows`` the curve covers.
    """

    blocks: Blocks
    rows: np.ndarray
    first: np.ndarray
    covered: np.ndarray


def external_bins(
    given: Curves,
    options: Keywords | None,
    data: FieldData,
    models: list[CountsModel],
    notes: Notes,
) -> dict[int, ExternalBins]:
    """Match curves to the dataset's sources, and cut those that cover one, by its index."""
    reading, cutting = split_options(options)
    observation, names = data.dataset.observation, data.names
    catalog = source_table(data.dataset.sources)
    positions = np.column_stack([catalog["ra"], catalog["dec"]])
    curves, said = match_curves(given, catalog["name"].tolist(), positions, wanted=names, **reading)
    notes.extend(said)
    seen = np.logical_or.reduce([m.sources.seen & m.mask.any(1, keepdims=True) for m in models])
    found = {}
    for j, name in enumerate(names):
        rows = np.flatnonzero(seen[:, j])
        if name not in curves or not rows.size:
            continue
        curve = _during(curves[name], observation.pointings[rows])
        if len(curve):
            blocks = find_blocks(curve, **cutting)
            starts, covered = map_to_exposures(blocks, observation.ijd[rows])
            if covered.any():
                found[j] = ExternalBins(blocks, rows, rows[starts], covered)
                notes.extend(blocks.notes)
    if not found:
        missed = [name for name in names if name in curves]
        why = f"those of {listed(missed)} are from other times" if missed else "none matches"
        raise ValueError(f"no external light curve covers a source in view: {why}")
    return found


def coverage_notes(
    external: dict[int, ExternalBins], data: FieldData, uncovered: str | None
) -> Iterator[str]:
    """What the curves gave and, with the image method, what becomes of all that they miss."""
    rest = "searched in SPI's data" if uncovered == "search" else uncovered
    names, pointings = data.names, data.dataset.observation.pointings
    for j, bins in external.items():
        yield f"{names[j]}: its external curve gave {bins.blocks}"
        if rest and (missed := ~bins.covered).any():
            yield (
                f"{names[j]}: its external curve does not cover {missed.sum()} of {len(missed)} "
                f"exposures, which are {rest}: {_runs(bins.rows, missed, pointings)}"
            )
    if rest and (others := [name for j, name in enumerate(names) if j not in external]):
        yield (
            f"no external curve covers {len(others)} source(s), which are {rest} unless "
            f"binning says otherwise: {listed(others, most=len(others))}"
        )


def _during(curve: Table, pointings: Table) -> Table:
    """The rows around these pointings: other years must not set the penalty."""
    start, stop = ijd_edges(curve)
    first, last = pointings["tstart"][0], pointings["tstop"][-1]
    inside = (stop > first) & (start < last)
    near = (stop > first - MAX_GAP) & (start < last + MAX_GAP)
    # The row on either side tells a short gap at an end of the data from the end of the curve.
    beside = np.abs(np.arange(len(curve))[:, None] - np.searchsorted(stop, [first, last])) <= 1
    return curve[inside | (near & beside.any(axis=1))]


def _runs(rows: np.ndarray, chosen: np.ndarray, pointings: Table) -> str:
    """The stretches of ``chosen`` among ``rows``, by pointing id."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    ids = pointings["id"][rows]
    return listed([f"{ids[a]} to {ids[b - 1]}" if b - a > 1 else str(ids[a]) for a, b in edges])
