"""Flags as text, and the notes that tell a user what was assumed or is doubtful."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence

import numpy as np

from ...core.inference.diagnostics import is_poor_fit
from .band import BandResult

__all__ = ["Notes", "band_notes", "join_flags", "listed"]


log = logging.getLogger(__name__)


class Notes(list[str]):
    """The notes of a run. Each is logged when it is made, since a search may take hours.

    Those that are ``held`` wait for `release`.
    """

    def __init__(self, notes: Iterable[str] = (), held: bool = False) -> None:
        super().__init__(notes)
        self._held: list[tuple[int, str]] | None = [] if held else None

    def say(self, *notes: str | None, level: int = logging.WARNING) -> None:
        """Log and keep those of ``notes`` that are new."""
        for note in notes:
            if note and note not in self:
                self.append(note)
                if self._held is None:
                    log.log(level, note)
                else:
                    self._held.append((level, note))

    def release(self) -> None:
        """Log what was held, and hold no more."""
        for level, note in self._held or ():
            log.log(level, note)
        self._held = None


def join_flags(**flags: np.ndarray) -> np.ndarray:
    """For each row, the names of the flags that are set, with commas between."""
    codes = sum(np.asarray(mask, dtype=int) << bit for bit, mask in enumerate(flags.values()))
    kinds, inverse = np.unique(codes, return_inverse=True)
    texts = [",".join(name for bit, name in enumerate(flags) if k >> bit & 1) for k in kinds]
    return np.array(texts, dtype=str)[inverse]


def listed(names: Sequence[str], most: int = 5) -> str:
    """Some of ``names``, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def band_notes(band: BandResult, names: Sequence[str]) -> list[str]:
    """What a user must know before trusting this band's fluxes."""
    sources, outliers = band._tables["sources"], band._tables["outliers"]
    notes = []
    labels = [
        f"{name} (with {other})" if other else name
        for name, other in zip(names, sources["confused_with"], strict=True)
    ]
    unknown = np.isnan(sources["flux"])
    confused = (sources["confused_with"] != "") & ~unknown
    for chosen, text in (
        (unknown, "the data do not determine the flux of"),
        (confused, "these sources are confused with a neighbour, and their errors say so:"),
    ):
        if chosen.any():
            notes.append(f"{text} {listed([labels[j] for j in np.flatnonzero(chosen)])}")
    bins = band._tables["bins"]
    pairs = {
        tuple(sorted((names[row["component"]], row["confused_with"])))
        for row in bins[np.isfinite(bins["flux_sum"])]
        if row["confused_with"] != sources["confused_with"][row["component"]]
    }
    if pairs:
        notes.append(
            "in some bins the flux could be either source's; the errors say so, and flux_sum has "
            f"the sum: {listed([' or '.join(pair) for pair in sorted(pairs)])}"
        )
    labels = [*names, "the background"]
    stuck = np.unique(bins["component"][np.char.find(bins["flags"].data, "unconverged") >= 0])
    if len(stuck):
        notes.append(
            "the posterior's chains disagree, so these errors are rough (raise effort): "
            f"{listed([labels[j] for j in stuck])}"
        )
    if is_poor_fit(band.chi2, band.dof):
        notes.append(
            f"the fit is poor (reduced chi2 {band.reduced_chi2:.2f}), so fluxes may be wrong; "
            "look for a missing source among the transients"
        )
    labels = [row["id"] or f"detector {row['detector']}" for row in outliers]
    dropped = [label for label, gone in zip(labels, outliers["dropped"], strict=True) if gone]
    if dropped:
        notes.append(f"dropped as outliers: {listed(dropped)}")
    if kept := [label for label in labels if label not in dropped]:
        notes.append(f"these fit far worse than the rest (see drop_outliers): {listed(kept)}")
    return notes
