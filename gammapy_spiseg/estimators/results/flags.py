"""Flags as text, and the sentences that draw attention to them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .band import BandResult

__all__ = ["band_notes", "join_flags", "listed"]

_POOR_REDUCED_CHI2 = 1.2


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
    # Five standard deviations of chi2 as well, or small datasets would be blamed for chance.
    if band.reduced_chi2 > _POOR_REDUCED_CHI2 and band.chi2 > band.dof + 5 * np.sqrt(2 * band.dof):
        notes.append(
            f"the fit is poor (reduced chi2 {band.reduced_chi2:.2f}), so fluxes may be wrong; "
            "look for a missing source in the residual map"
        )
    labels = [row["id"] or f"detector {row['detector']}" for row in outliers]
    dropped = [label for label, gone in zip(labels, outliers["dropped"], strict=True) if gone]
    if dropped:
        notes.append(f"dropped as outliers: {listed(dropped)}")
    if kept := [label for label in labels if label not in dropped]:
        notes.append(f"these fit far worse than the rest (see drop_outliers): {listed(kept)}")
    return [f"{band.label}: {note}" for note in notes]
