"""The image-space method: time bins from other instruments' light curves."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from astropy.table import Column, Table

from ..data.observation import Observation
from ..external.blocks import Blocks, find_blocks, map_to_exposures
from ..external.comparison import agreement, rates_in_bins
from ..external.coverage import MAX_GAP, ijd_edges
from ..external.matching import match_curves
from ..io.lightcurves import read_lightcurve
from .plan import Plan
from .results.flags import listed

__all__ = ["ExternalBins", "compare", "split_options"]


def split_options(options: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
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
    """The blocks of the external curves that cover some sources, by index of the source.

    Attributes
    ----------
    mapped : dict
        For each, the exposures that saw it (n,), and which begin a bin or are covered, bool (n,).
    """

    names: Sequence[str]
    blocks: dict[int, Blocks]
    mapped: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]]
    remarks: list[str]

    @classmethod
    def find(
        cls,
        external: Any,
        options: Mapping[str, Any] | None,
        catalog: Table,
        names: Sequence[str],
        seen: np.ndarray,
        observation: Observation,
    ) -> ExternalBins:
        """Match curves to the ``catalog``, and cut those of ``names``, seen in (N, K)."""
        reading, cutting = split_options(options)
        positions = np.column_stack([catalog["ra"], catalog["dec"]])
        curves, remarks = match_curves(
            external, catalog["name"].tolist(), positions, wanted=names, **reading
        )
        blocks, mapped = {}, {}
        for j, name in enumerate(names):
            rows = np.flatnonzero(seen[:, j])
            if name not in curves or not rows.size:
                continue
            curve = _during(curves[name], observation.pointings[rows])
            if len(curve):
                found = find_blocks(curve, **cutting)
                starts, covered = map_to_exposures(found, observation.ijd[rows])
                if covered.any():
                    blocks[j], mapped[j] = found, (rows, starts, covered)
                    remarks += found.notes
        missed = [name for j, name in enumerate(names) if name in curves and j not in blocks]
        if not blocks:
            why = f"those of {listed(missed)} are from other times" if missed else "none matches"
            raise ValueError(f"no external light curve covers a source in view: {why}")
        return cls(names, blocks, mapped, remarks)

    @property
    def curves(self) -> dict[str, Table]:
        """The curves in use, cut to the time of the data, by source name."""
        return {self.names[j]: blocks.curve for j, blocks in self.blocks.items()}

    def begin(self, plan: Plan, j: int) -> None:
        """Start a source's search from its blocks."""
        rows, starts, _ = self.mapped[j]
        plan.starts[rows[starts], j] = True

    def impose(self, plan: Plan, j: int, search_rest: bool) -> None:
        """Give a source its blocks, and perhaps let the search cut what they do not cover."""
        rows, starts, covered = self.mapped[j]
        plan.starts[1:, j] = False
        plan.starts[rows[starts], j] = plan.forced[rows[starts], j] = True
        plan.barred[rows[covered], j] = True
        plan.fixed[j] = covered.all() or not search_rest

    def notes(self, rest: str | None, pointings: Table) -> list[str]:
        """Say what the curves gave, and that what they do not cover is ``rest``, if it matters."""
        notes = []
        for j, blocks in self.blocks.items():
            rows, _, covered = self.mapped[j]
            notes.append(f"{self.names[j]}: its external curve gave {blocks}")
            if rest and not covered.all():
                notes.append(
                    f"{self.names[j]}: its external curve does not cover {np.sum(~covered)} of "
                    f"{len(rows)} exposures, which are {rest}: {_runs(rows, ~covered, pointings)}"
                )
        others = [name for j, name in enumerate(self.names) if j not in self.blocks]
        if rest and others:
            notes.append(
                f"no external curve covers {len(others)} source(s), which are {rest} unless "
                f"binning says otherwise: {listed(others, most=len(others))}"
            )
        return notes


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


def compare(bins: Table, curve: Table, pointings: Table, rows: np.ndarray) -> Table:
    """Add to ``bins`` the curve's mean during their exposures, which are ``rows``."""
    index = np.searchsorted(bins["first"], rows, side="right") - 1
    times = pointings["tstart"][rows], pointings["tstop"][rows]
    rate, error = rates_in_bins(curve, *times, index, len(bins))
    bins["rate"] = Column(rate, unit=curve["rate"].unit)
    bins["rate_err"] = Column(error, unit=curve["rate"].unit)
    bins.meta["agreement"] = asdict(
        agreement(rate, error, bins["flux"].data, bins["flux_err"].data)
    )
    return bins
