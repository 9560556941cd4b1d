"""A dataset's counts with their response and mask; selecting, cutting and joining them."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.bin_rules import BinRule, regular_intervals, to_duration, to_intervals
from ..data.observation import Observation, dropped_table
from .evaluator import Evaluator

__all__ = ["Exposures", "Piece"]


class Piece(NamedTuple):
    """Where some exposures lie in the data that they were cut from.

    A few exposures cannot fix the detector pattern and the neighbours, so a piece's likelihood
    is that of all the data, with the fitted sources free outside the piece.
    """

    whole: Exposures
    rows: np.ndarray  # the piece's exposures in the whole
    bounds: np.ndarray  # its interval, IJD
    cuts: np.ndarray  # the edges of all the pieces, IJD
    family: str  # shared by the pieces of one split


@dataclass(frozen=True, eq=False)
class Exposures:
    """The data of a dataset. ``mask_fit``, (N, D, C), is False for those to leave out of fits."""

    evaluator: Evaluator
    mask_fit: np.ndarray | None = None
    piece: Piece | None = None

    @property
    def observation(self) -> Observation:
        """The counts and pointings."""
        return self.evaluator.observation

    @property
    def mask(self) -> np.ndarray:
        """The data in use, shape (N, D, C)."""
        valid = self.observation.valid
        return valid if self.mask_fit is None else valid & self.mask_fit

    @property
    def rows(self) -> np.ndarray:
        """Where these exposures are in `whole`."""
        return self.piece.rows if self.piece else np.arange(len(self.observation))

    def whole(self) -> Exposures:
        """All the data that the likelihood rests on, with a piece's present counts and mask."""
        if self.piece is None:
            return self
        whole, own, rows = self.piece.whole, self.observation, self.piece.rows
        counts, valid = whole.observation.counts.copy(), whole.observation.valid.copy()
        mask = whole.mask.copy()
        counts[rows], valid[rows], mask[rows] = own.counts, own.valid, self.mask
        return Exposures(whole.with_counts(counts, valid).evaluator, mask)

    def with_counts(self, counts: np.ndarray, valid: np.ndarray | None = None) -> Exposures:
        """The same exposures with other counts, and perhaps another ``valid``."""
        valid = self.observation.valid if valid is None else valid
        data = replace(self.observation, counts=counts, valid=valid)
        return replace(self, evaluator=self.evaluator.on_channels(data))

    def subset(self, kept: Observation) -> Exposures:
        """The pointings and detectors that a selection has ``kept``."""
        old, mask = self.observation, self.mask_fit
        if mask is not None:
            rows = np.isin(old.pointings["tstart"], kept.pointings["tstart"])
            mask = mask[rows][:, np.isin(old.detectors, kept.detectors)]
        return Exposures(Evaluator(kept, self.evaluator.response), mask)

    def rebin(self, edges: np.ndarray) -> Exposures:
        """Sum the channels into bands (edges in keV); one masked channel masks its band."""
        data, mask = self.observation, self.mask_fit
        if mask is not None:
            indices = data.edge_indices(edges)
            mask = np.logical_and.reduceat(mask[..., : indices[-1]], indices[:-1], axis=2)
        piece = self.piece and self.piece._replace(whole=self.piece.whole.rebin(edges))
        return Exposures(self.evaluator.on_channels(data.rebin(edges)), mask, piece)

    def split(self, intervals: BinRule) -> Iterator[Exposures]:
        """A piece for each interval that holds the middle of an exposure."""
        whole = self.whole()
        data, mask, what = whole.observation, whole.mask.copy(), "time_intervals"
        if isinstance(intervals, str) and intervals == "exposure":
            bounds = np.column_stack([data.pointings["tstart"], data.pointings["tstop"]])
        elif (duration := to_duration(intervals, what)) is not None:
            bounds = regular_intervals(duration, data)
        else:
            bounds = to_intervals(intervals, what)
        whole, plain = Exposures(whole.evaluator, mask), replace(data, dropped=dropped_table())
        cuts, family, own = np.unique(bounds), uuid.uuid4().hex, self.rows
        for interval, span in zip(bounds, np.searchsorted(data.ijd[own], bounds), strict=True):
            if (rows := own[slice(*span)]).size:
                yield Exposures(
                    Evaluator(plain.take(rows), self.evaluator.response),
                    None if self.mask_fit is None else mask[rows],
                    Piece(whole, rows, interval, cuts, family),
                )

    @classmethod
    def join(cls, parts: Sequence[Exposures]) -> Exposures:
        """The parts' data in use, in time order. Pieces of one split join into a piece."""
        data = Observation.join([replace(part.observation, valid=part.mask) for part in parts])
        evaluator = Evaluator(data, parts[0].evaluator.response)
        pieces = [part.piece for part in parts if part.piece]
        if len(pieces) < len(parts) or len({piece.family for piece in pieces}) > 1:
            return cls(evaluator)
        whole, bounds = pieces[0].whole, np.concatenate([piece.bounds for piece in pieces])
        if not np.array_equal(whole.observation.energy_edges, data.energy_edges):
            whole = whole.rebin(data.energy_edges)
        rows = np.unique(np.concatenate([piece.rows for piece in pieces]))
        span = np.array([bounds.min(), bounds.max()])
        return cls(evaluator, None, pieces[0]._replace(whole=whole, rows=rows, bounds=span))
