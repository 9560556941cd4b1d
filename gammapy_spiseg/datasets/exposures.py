"""Cutting a dataset in time, and putting datasets together."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gammapy.modeling.models import SkyModel

from ..data.bin_rules import TimeBins, regular_intervals, to_duration, to_intervals
from ..data.observation import Observation, dropped_table
from .evaluator import Evaluator

__all__ = [
    "Piece",
    "check_alike",
    "cut",
    "joined_bins",
    "joined_piece",
    "merged_models",
    "rebinned_mask",
]


@dataclass(frozen=True, eq=False)
class Piece:
    """Where a piece lies in the dataset that it was cut from.

    A few exposures cannot fix the detector pattern and the neighbours, so a piece's likelihood
    is that of all the data, with the fitted sources free outside the piece.
    """

    whole: Evaluator
    mask: np.ndarray  # of the whole, (N, D, C)
    rows: np.ndarray  # the piece's exposures
    bounds: np.ndarray  # its interval, IJD
    cuts: np.ndarray  # the edges of all the pieces, IJD
    family: str  # shared by the pieces of one split

    def with_own_data(self, own: Observation, mask: np.ndarray) -> tuple[Evaluator, np.ndarray]:
        """The whole and its mask, with the piece's present counts and mask in their place."""
        data = self.whole.observation
        counts, valid, used = data.counts.copy(), data.valid.copy(), self.mask.copy()
        counts[self.rows], valid[self.rows], used[self.rows] = own.counts, own.valid, mask
        return self.whole.on_channels(replace(data, counts=counts, valid=valid)), used

    def rebin(self, edges: np.ndarray) -> Piece:
        """The same for other channels."""
        data = self.whole.observation
        mask = rebinned_mask(self.mask, data, edges)
        return replace(self, whole=self.whole.on_channels(data.rebin(edges)), mask=mask)


def cut(
    whole: Evaluator, mask: np.ndarray, rows: np.ndarray, intervals: Any
) -> Iterator[tuple[Observation, Piece]]:
    """A piece for each interval that holds the middle of one of the exposures ``rows``."""
    data, what = whole.observation, "time_intervals"
    if isinstance(intervals, str) and intervals == "exposure":
        bounds = np.column_stack([data.pointings["tstart"], data.pointings["tstop"]])
    elif (duration := to_duration(intervals, what)) is not None:
        bounds = regular_intervals(duration, data)
    else:
        bounds = to_intervals(intervals, what)
    cuts, family = np.unique(bounds), uuid.uuid4().hex
    plain = replace(data, dropped=dropped_table())
    for interval, (first, last) in zip(
        bounds, np.searchsorted(data.ijd[rows], bounds), strict=True
    ):
        if last > first:
            own = rows[first:last]
            yield plain.take(own), Piece(whole, mask, own, interval, cuts, family)


def rebinned_mask(mask: np.ndarray, observation: Observation, edges: np.ndarray) -> np.ndarray:
    """True for the bands all of whose channels are in ``mask``."""
    indices = observation.edge_indices(edges)
    return np.logical_and.reduceat(mask[..., : indices[-1]], indices[:-1], axis=2)


def check_alike(parts: Sequence[Any], kind: type) -> Any:
    """Refuse datasets that cannot be joined; return the first."""
    if not parts:
        raise ValueError("no dataset to join")
    if strangers := [part for part in parts if not isinstance(part, kind)]:
        raise ValueError(f"dataset {strangers[0].name!r} is not an {kind.__name__}")
    first = parts[0]
    for part in parts[1:]:
        if (
            part.response.to_dict() != first.response.to_dict()
            or part.background != first.background
        ):
            raise ValueError(
                f"datasets {first.name!r} and {part.name!r} differ in response or background"
            )
    return first


def joined_bins(parts: Sequence[TimeBins]) -> TimeBins:
    """Bins that begin wherever one does in any of the parts."""
    joined: TimeBins = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        bins = [part[name] for part in parts if name in part]
        by_exposure = any(isinstance(each, str) for each in bins)
        joined[name] = "exposure" if by_exposure else np.unique(np.concatenate(bins))
    return joined


def joined_piece(parts: Sequence[Piece | None], observation: Observation) -> Piece | None:
    """The place of ``observation``, which joins the parts, if they all come from one split."""
    pieces = [part for part in parts if part is not None]
    if len(pieces) < len(parts) or len({piece.family for piece in pieces}) > 1:
        return None
    first, bounds = pieces[0], np.concatenate([piece.bounds for piece in pieces])
    if not np.array_equal(first.whole.observation.energy_edges, observation.energy_edges):
        first = first.rebin(observation.energy_edges)
    rows = np.unique(np.concatenate([piece.rows for piece in pieces]))
    return replace(first, rows=rows, bounds=np.array([bounds.min(), bounds.max()]))


def merged_models(parts: Sequence[Sequence[SkyModel]]) -> list[SkyModel]:
    """Each name's first model."""
    merged: dict[str, SkyModel] = {}
    for models in {id(part): part for part in parts}.values():
        for model in models:
            merged.setdefault(model.name, model)
    return list(merged.values())
