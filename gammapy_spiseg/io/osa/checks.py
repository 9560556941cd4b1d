"""Checks that the members of a group belong together, and that the counts are counts.

The dead times and the counts carry no pointing or detector number: only their row says what they
are. A member from another run, or sorted in another way, would give wrong fluxes in silence.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ...instrument.detectors import (
    LAST_PSEUDO_DETECTOR,
    N_RESPONSE_DETECTORS,
    response_detectors,
)
from .tables import MemberTable

__all__ = [
    "counted_once",
    "counts_follow_livetime",
    "match_rows",
    "read_counts",
    "read_livetime",
    "same_observation",
    "usable_counts",
]

# First number of each class of events: singles, pairs, triples, three pulse-shape classes.
_EVENT_CLASSES = (0, 19, 61, 85, 104, 123)
# No count where this many are due means a detector that was off: the chance is exp(-50).
_TOO_MANY_TO_MISS = 50.0
_RATE_UNIT = re.compile(r"/\s*s|s(ec)?\W*-1|hz", re.IGNORECASE)
# A variance within 2 % of the count is Poisson's: the errors then differ by 1 % at most.
_SAME_VARIANCE = 0.02
# Beyond this factor the counts are something else than corrected, such as free of background.
_LARGEST_CORRECTION = 4.0


def match_rows(pointing: MemberTable, gti: MemberTable) -> tuple[np.ndarray, np.ndarray]:
    """The row of each pointing and detector in the other members (N, D), and the detectors."""
    ids, row_ids = pointing.texts("PTID_SPI"), gti.texts("PTID_SPI")
    detectors, detector = np.unique(gti.numbers("DET_ID", width=1), return_inverse=True)
    unknown = detectors[~np.isin(detectors, np.arange(LAST_PSEUDO_DETECTOR + 1))]
    if unknown.size:
        raise ValueError(f"{gti.path}: SPI has no detector {unknown[0]:g}")
    shape = (ids.size, detectors.size)
    if strangers := sorted(set(ids.tolist()) ^ set(row_ids.tolist())):
        raise ValueError(
            f"{gti.path}: does not match {pointing.path.name}: "
            f"pointing {strangers[0]} is in only one of them"
        )
    _has_all_rows(gti, pointing, shape)
    if np.array_equal(row_ids, np.repeat(ids, detectors.size)):
        exposure = np.arange(len(gti)) // detectors.size
    else:
        order = np.argsort(ids)
        exposure = order[np.searchsorted(ids[order], row_ids)]
    rows = np.full(shape, -1)
    rows[exposure, detector] = np.arange(len(gti))
    if (rows < 0).any():
        n, d = np.argwhere(rows < 0)[0]
        raise ValueError(f"{gti.path}: has no row for pointing {ids[n]}, detector {detectors[d]:g}")
    return rows, detectors.astype(int)


def _has_all_rows(table: MemberTable, pointing: MemberTable, shape: tuple[int, ...]) -> None:
    if len(table) != shape[0] * shape[1]:
        raise ValueError(
            f"{table.path}: does not match {pointing.path.name}: it has {len(table)} rows, not "
            f"{shape[0] * shape[1]} ({shape[0]} pointings x {shape[1]} detectors)"
        )


def same_observation(table: MemberTable, pointing: MemberTable, shape: tuple[int, ...]) -> None:
    """Refuse a member whose size, group name or dates are not those of the pointings."""
    _has_all_rows(table, pointing, shape)
    headers = (table.hdu.header, pointing.hdu.header)
    mismatch = f"{table.path}: is from another observation than {pointing.path.name}"
    names = [str(header.get("OGID") or "").strip() for header in headers]
    if all(names) and names[0] != names[1]:
        raise ValueError(f"{mismatch} (OGID {names[0]!r} against {names[1]!r})")
    starts, stops = ([header.get(key) for header in headers] for key in ("TSTART", "TSTOP"))
    if all(isinstance(t, float) and t > 0 for t in starts + stops) and max(starts) > min(stops):
        raise ValueError(f"{mismatch} (TSTART {starts[0]:.3f} against {starts[1]:.3f})")


def read_livetime(dead_time: MemberTable, gti: MemberTable, notes: list[str]) -> np.ndarray:
    """The live time of each row in seconds, zero where it is not known."""
    livetime = dead_time.numbers("LIVETIME", width=1)
    faulty = ~np.isfinite(livetime) | (livetime < 0)
    if faulty.any():
        notes.append(f"{dead_time.path}: ignored {faulty.sum()} NaN or negative live time(s)")
    livetime[faulty] = 0.0
    if "ONTIME" not in gti:
        return livetime
    ontime = gti.numbers("ONTIME", width=1)
    if (longer := np.flatnonzero(livetime > 1.01 * ontime + 1)).size:
        row = longer[0]
        raise ValueError(
            f"{dead_time.path}: does not match {gti.path.name}: row {row + 1} has a live time of "
            f"{livetime[row]:.0f} s in {ontime[row]:.0f} s of good time"
        )
    if "DEADRATIO" in dead_time:
        expected = ontime * dead_time.numbers("DEADRATIO", width=1)
        if odd := np.sum((livetime > 0) & (np.abs(livetime - expected) > 0.01 * livetime)):
            notes.append(
                f"{dead_time.path}: in {odd} row(s) LIVETIME is not DEADRATIO times the ONTIME of "
                f"{gti.path.name}; used LIVETIME, but check that both are from one run"
            )
    return livetime


def counted_once(
    detectors: np.ndarray, livetime: np.ndarray, path: Path, notes: list[str]
) -> np.ndarray:
    """Which detectors to keep: 85-141 sort the events of 0-18 again, by the shape of the pulse."""
    live = detectors[livetime.any(axis=0)]
    twice = (detectors >= N_RESPONSE_DETECTORS) & np.isin(response_detectors(detectors), live)
    if twice.any():
        notes.append(
            f"{path}: left out {twice.sum()} pseudo-detector(s) among 85-141, whose events "
            "detectors 0-18 hold already"
        )
    return ~twice


def read_counts(
    spectra: MemberTable,
    dead_time: MemberTable,
    gti: MemberTable,
    widths: np.ndarray,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Poisson counts (row, channel), and the efficiency (row,) that they were corrected for.

    Rates, and counts per keV of the channels' ``widths``, become counts if that can be done
    exactly.
    """
    name = "RATE" if "RATE" in spectra and "COUNTS" not in spectra else "COUNTS"
    values = spectra.numbers(name)
    # A negative number written to OSA's unsigned column reads back as a huge one.
    values[values >= 2**31] = np.nan
    errors = spectra.numbers("STAT_ERR") if "STAT_ERR" in spectra else None
    if errors is not None and (errors.shape != values.shape or not (errors > 0).any()):
        errors = None
    are_rates = name == "RATE" or bool(_RATE_UNIT.search(spectra.unit(name)))
    per_kev = "kev" in spectra.unit(name).lower()
    whole, uncorrected = _are_whole(values), np.ones(len(values))
    is_poisson = errors is None or _are_poisson(values, errors)
    if whole and is_poisson and not (are_rates or per_kev):
        return values, uncorrected

    times = {"the live time": dead_time.numbers("LIVETIME", width=1)[:, None]}
    if "ONTIME" in gti:
        times["the good time"] = gti.numbers("ONTIME", width=1)[:, None]
    trials = (
        {} if are_rates else {"counts per keV; multiplied them by the channels' widths": widths}
    )
    for kind, seconds in times.items():
        if not per_kev:
            trials[f"rates; multiplied them by {kind}"] = seconds
        trials[f"rates per keV; multiplied them by {kind} and the widths"] = seconds * widths
    for what, factor in trials.items():
        counts = values * factor
        # Sparse or huge numbers are whole by chance, and so are multiples of whole numbers.
        telling = not whole and np.sum((counts > 0) & (counts < 1e5)) >= 10
        proven = errors is not None and _are_poisson(counts, errors * factor)
        if "per keV" in what and errors is not None and not proven:
            continue
        if (are_rates or per_kev or telling or proven) and _are_whole(counts):
            notes.append(f"{spectra.path}: holds {what}")
            return np.round(counts), uncorrected
    if are_rates or per_kev:
        what = "rates" if are_rates else "counts per keV"
        raise ValueError(f"{spectra.path}: holds {what}, not counts; bin the data again in counts")
    if errors is not None and not is_poisson:
        efficiency = _efficiency(values, errors, spectra.path)
        notes.append(
            f"{spectra.path}: by STAT_ERR, the counts were divided by an efficiency of "
            f"{efficiency.min():.3g} to {efficiency.max():.3g}; moved that into the live time"
        )
        return values * efficiency[:, None], efficiency
    notes.append(f"{spectra.path}: the counts are not whole numbers; errors take them as Poisson")
    return values, uncorrected


def _are_poisson(counts: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the errors are those of the counts in every channel, but for stray rows."""
    odd = np.zeros(counts.shape[1])
    n_parts = 1 + counts.size // 1_000_000
    with np.errstate(invalid="ignore"):
        for n, error in zip(*(np.array_split(x, n_parts) for x in (counts, errors)), strict=True):
            # Some tools write Gehrels's (1986) error, 1 + sqrt(n + 0.75), or sqrt(n + 1).
            variances = (error**2, error**2 - 1, (error - 1) ** 2 - 0.75)
            differs = [np.abs(variance - n) > _SAME_VARIANCE * n for variance in variances]
            odd += np.sum(np.all(differs, axis=0) & (n > 0) & (error > 0), axis=0)
    return bool(np.all(odd <= 0.02 * len(counts)))


def _efficiency(values: np.ndarray, errors: np.ndarray, path: Path) -> np.ndarray:
    """Each row's e, if it holds n / e with errors sqrt(n) / e, for Poisson counts n."""
    given = (values > 0) & (errors > 0)
    total, variance = (np.sum(x, axis=1, where=given) for x in (values, errors**2))
    efficiency = np.divide(total, variance, out=np.ones(len(total)), where=variance > 0)
    if np.median(efficiency) > 10:
        # The variance of a rate is smaller than the rate by the exposure.
        raise ValueError(f"{path}: holds rates, not counts; bin the data again in counts")
    # Corrected counts may have been rounded to whole numbers.
    misfit = np.abs(errors**2 * efficiency[:, None] - values) > _SAME_VARIANCE * values + 1
    if (misfit & given).any() or np.abs(np.log(efficiency)).max() > np.log(_LARGEST_CORRECTION):
        raise ValueError(
            f"{path}: its counts are not Poisson: STAT_ERR squared is "
            f"{1 / efficiency.max():.3g} to {1 / efficiency.min():.3g} times the counts of a row, "
            "and no efficiency common to all channels explains it; bin the data again without "
            "corrections or background subtraction"
        )
    return efficiency


def _are_whole(values: np.ndarray) -> bool:
    """Whether all positive values are whole numbers, to single precision."""
    parts = np.array_split(values, 1 + values.size // 1_000_000)
    with np.errstate(invalid="ignore"):
        return not any(((np.abs(p - np.round(p)) > 3e-7 * p) & (p > 0)).any() for p in parts)


def usable_counts(
    counts: np.ndarray, livetime: np.ndarray, detectors: np.ndarray, path: Path, notes: list[str]
) -> np.ndarray:
    """Which counts (N, D, channel) are measurements. A zero is one, unless many were due."""
    live = np.broadcast_to(livetime[..., None] > 0, counts.shape)
    valid = live & (counts >= 0)
    if faulty := np.sum(live & ~valid):
        notes.append(f"{path}: ignored {faulty} NaN or negative count(s)")
    if valid.any() and not counts[valid].any():
        raise ValueError(f"{path}: all counts are zero")
    missing = np.zeros_like(valid)
    event_class = np.searchsorted(_EVENT_CLASSES, detectors, side="right")
    for each in np.unique(event_class):
        own = event_class == each
        missing[:, own] = _impossible_zeros(counts[:, own], valid[:, own], livetime[:, own])
    if missing.any():
        names = ", ".join(map(str, detectors[missing.any(axis=(0, 2))]))
        notes.append(
            f"{path}: detector(s) {names} have live time but no counts where many are due, in "
            f"{missing.any(axis=(1, 2)).sum()} pointing(s); ignored those data"
        )
    return valid & ~missing


def _impossible_zeros(counts: np.ndarray, valid: np.ndarray, livetime: np.ndarray) -> np.ndarray:
    zero = valid & (counts == 0)
    if not zero.any():
        return zero
    counts = np.where(valid, counts, 0.0)
    silent = ~counts.any(axis=2)
    seconds = np.where(silent, 0.0, livetime).sum(axis=1)
    if not seconds.any():
        return np.zeros_like(zero)
    rate = np.median(counts.sum(axis=1)[seconds > 0] / seconds[seconds > 0, None], axis=0)
    due = livetime[..., None] * rate
    # In fine channels no single zero stands out, but a whole spectrum of them does.
    whole = silent & (due.sum(axis=2) > _TOO_MANY_TO_MISS)
    return zero & ((due > _TOO_MANY_TO_MISS) | whole[..., None])


def counts_follow_livetime(
    totals: np.ndarray, livetime: np.ndarray, tstart: np.ndarray, path: Path
) -> None:
    """Refuse counts (N, D; zero if unusable) that ignore the lengths of the pointings.

    The background dominates, so from one pointing to the next the counts go as the live time.
    This can only tell where several pointings are much shorter than their neighbours.
    """
    order = np.argsort(tstart)
    total, livetime = totals[order], livetime[order]
    good = (total > 0) & (livetime > 0)
    both = good[1:] & good[:-1] & (np.diff(tstart[order]) < 1)[:, None]
    before, after = (np.where(both, part, 0).sum(axis=1) for part in (total[:-1], total[1:]))
    was, now = (np.where(both, part, 0).sum(axis=1) for part in (livetime[:-1], livetime[1:]))
    # With 2000 counts and a change of 20 %, the slope's error is sqrt(2 / 2000) / ln(1.25) = 0.14,
    # so over 90 % of true slopes lie within 0.25 of 1. Unrelated counts give slopes near 0.
    telling = (np.minimum(before, after) > 2000) & (np.abs(now - was) > 0.2 * np.maximum(now, was))
    slope = np.log(after[telling] / before[telling]) / np.log(now[telling] / was[telling])
    if slope.size >= 4 and np.mean(np.abs(slope - 1) < 0.25) < 0.35:
        raise ValueError(
            f"{path}: its counts do not follow the live times; it is from another observation "
            "than the other members, or its rows are in another order"
        )
