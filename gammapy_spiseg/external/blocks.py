"""Blocks of constant rate in an external light curve, and the exposures that they cover."""

from __future__ import annotations

import dataclasses
import logging
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from ..core.search.partition import default_width, partition
from ..core.search.penalties import false_alarm_penalty, false_alarm_probability, resolve_penalties
from ..core.time_bins import TimeBins
from ..data.names import fits_text
from ..io.files.atomic import atomic_write
from ..io.files.fitsfile import stamp_version, write_fits
from .coverage import MAX_GAP, nearest_row

__all__ = ["Blocks", "find_blocks", "map_to_exposures"]

log = logging.getLogger(__name__)

_PAPER_SCALE = 3.0  # ISGRI's signal-to-noise over SPI's in crowded fields (Bouchet et al. 2013)
_STEADY_FALSE_ALARM = 0.01  # the chance that the recipe takes a steady curve for a variable one
_LOWEST_PENALTY = 0.01  # where the bisection starts: it splits rows that differ by 0.1 sigma
# ISGRI's rate for the steady Crab moves by about this fraction between pointings.
_CALIBRATION = 0.05


@dataclass(frozen=True)
class _Series:
    """A curve at the signal-to-noise that it is cut at.

    ``value`` is what is cut. ``noisy`` holds the curve with the noise that ``error`` implies,
    once or for several draws: a reduced chi2 means something only for those.
    """

    value: np.ndarray
    noisy: list[np.ndarray]
    error: np.ndarray
    cost: str
    min_length: int
    width: float | None

    def cut(self, value: np.ndarray, penalty: float) -> TimeBins:
        starts = partition(
            value, self.error, penalty, cost=self.cost, min_length=self.min_length, width=self.width
        )
        return TimeBins(starts)

    def reduced_chi2(self, penalty: float) -> float:
        cuts = [(value, self.cut(value, penalty)) for value in self.noisy]
        chi2 = sum(_fit(value, self.error, bins.index[:, 0])[2].sum() for value, bins in cuts)
        dof = sum(len(value) - bins.n_bins[0] for value, bins in cuts)
        return float(chi2 / dof) if dof else np.nan


@dataclass(frozen=True)
class Blocks:
    """What `find_blocks` found.

    Attributes
    ----------
    table : `~astropy.table.Table`
        A row for each block: ``time_min``, ``time_max``, the weighted mean ``rate`` and its
        ``rate_err``, ``chi2``, ``n_rows``, and ``exposure``, the summed width of those rows.
        These use the curve's own rates and errors, with the floor but no scaling or noise.
    row_block : `~numpy.ndarray` of int, shape (n_rows,)
        The block of each row of ``curve``.
    curve : `~astropy.table.Table`
        The light curve.
    penalty : float
        The price of a block, in chi2.
    reduced_chi2 : float
        That of the curve at its lowered signal-to-noise, when cut at ``penalty``.
    error_scale : float
        The factor by which the signal-to-noise was lowered.
    false_alarm : float
        The chance that a steady source with these errors is split. NaN for the flat prior.
    notes : list of str
        What was assumed, or could not be done.
    """

    table: Table
    row_block: np.ndarray
    curve: Table
    penalty: float
    reduced_chi2: float
    error_scale: float
    false_alarm: float
    notes: list[str]
    _series: _Series = field(repr=False)

    def __str__(self) -> str:
        text = (
            f"{len(self.table)} block{'s' * (len(self.table) > 1)} from {len(self.curve)} rows: "
            f"penalty {self.penalty:.3g}, errors x {self.error_scale:g}, "
            f"reduced chi2 {self.reduced_chi2:.3f}"
        )
        if np.isnan(self.false_alarm):
            return text
        chance = "under 0.01" if self.false_alarm < 1e-4 else f"{100 * self.false_alarm:.2g}"
        chance = "over 99" if self.false_alarm > 0.99 else chance
        return f"{text}; noise alone would split it {chance} % of the time"

    def scan(self, penalties: ArrayLike | None = None) -> Table:
        """The number of blocks and the reduced chi2 for other penalties, by default around ours."""
        if penalties is None:
            ends = min(1, max(self.penalty, _LOWEST_PENALTY) / 2), max(100, 4 * self.penalty)
            penalties = np.geomspace(*ends, 25 if len(self.curve) < 100_000 else 7)
        series = self._series
        rows = [
            (penalty, series.cut(series.value, penalty).n_bins[0], series.reduced_chi2(penalty))
            for penalty in np.atleast_1d(np.asarray(penalties, dtype=float))
        ]
        return Table(rows=rows, names=["penalty", "n_blocks", "reduced_chi2"])

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `table` as ECSV, or as FITS or CSV if the name ends so. Times are MJD (TT)."""
        table = Table(self.table, copy=True)
        for name in ("time_min", "time_max"):
            table[name] = table[name].tt.mjd
            table[name].unit = "d"
        table.meta |= {"TIMESYS": "TT", "MJDREF": 0.0, "TIMEUNIT": "d"}
        name = Path(path).name.lower().removesuffix(".gz")
        if name.endswith((".fits", ".fit")):
            write_fits(fits.HDUList([fits.PrimaryHDU(), _to_hdu(table)]), path, overwrite)
            return
        with atomic_write(path, overwrite) as scratch:
            if name.endswith(".csv"):
                table.write(scratch, format="ascii.csv")
            else:
                stamp_version(table.meta)
                table.write(scratch, format="ascii.ecsv")


def find_blocks(
    curve: Table,
    *,
    penalty: float | str | None = None,
    false_alarm: float | None = None,
    cost: str = "chi2",
    min_length: int = 1,
    error_floor: float = 0.0,
    error_scale: float | None = None,
    seed: int | None = None,
) -> Blocks:
    """Cut a light curve into the best blocks of constant rate.

    With no penalty given, this is the recipe of Bouchet et al. (2013): lower the curve's
    signal-to-noise to SPI's, and take the penalty that brings the reduced chi2 to 1.

    Parameters
    ----------
    curve : `~astropy.table.Table`
        As `~gammapy_spiseg.read_lightcurve` returns it.
    penalty : float or {"bic", "aic", "hq"}, optional
        Price of a block, in chi2. Default is the recipe's.
    false_alarm : float, optional
        Instead of ``penalty``: the chance of splitting a steady source.
    cost : {"chi2", "flat"}, optional
        The chi2, or the likelihood marginalised over a flat prior as wide as the data's range.
    min_length : int, optional
        Fewest rows in a block. Default is 1.
    error_floor : float, optional
        A systematic error, as a fraction of the rate, added in quadrature. Default is 0.
    error_scale : float, optional
        The factor by which to lower the signal-to-noise. Default is 3 in the recipe, and 1 for
        a curve of SPI's own or where the penalty is given.
    seed : int, optional
        Add random noise to match the larger errors, as the paper does. By default the penalty
        is chosen on the average over such noise, and the blocks are cut with none added.

    Returns
    -------
    blocks : `Blocks`
    """
    rate, error = _checked(curve, error_floor)
    if penalty is not None and false_alarm is not None:
        raise ValueError("give a penalty or a false-alarm probability, not both")
    if false_alarm is not None:
        penalty = float(false_alarm_penalty(len(rate), false_alarm))
    if error_scale is None:
        is_spi = str(curve.meta.get("instrument")).upper().endswith("SPI")
        error_scale = _PAPER_SCALE if penalty is None and not is_spi else 1.0
    series = _degraded(rate, error, error_scale, seed, cost, min_length)

    notes = []
    if penalty is None:
        steady = float(false_alarm_penalty(len(rate), _STEADY_FALSE_ALARM))
        penalty = _recipe_penalty(series) or steady
        if penalty == _LOWEST_PENALTY:
            notes.append("no penalty brings the reduced chi2 to 1; took the lowest")
    penalty = float(resolve_penalties(penalty, 1, len(rate), 1)[0])
    bins = series.cut(series.value, penalty)
    is_precise = np.median(series.error) < _CALIBRATION * np.median(np.abs(rate))
    if is_precise and not error_floor and bins.n_bins[0] > 1:
        notes.append(
            f"its errors are under {_CALIBRATION:.0%} of the rate, so blocks may follow the "
            "calibration rather than the source (option error_floor)"
        )
    notes = [f"{curve.meta.get('origin', 'the curve')}: {note}" for note in notes]
    for note in notes:
        log.warning(note)
    # Without the noise, a steady source's chi2 is smaller by the square of the scale.
    in_noise = penalty * (error_scale**2 if series.value is rate else 1)
    chance = float(false_alarm_probability(len(rate), in_noise)) if cost == "chi2" else np.nan

    table = _block_table(curve, rate, error, bins)
    reduced_chi2 = series.reduced_chi2(penalty)
    table.meta = {key: curve.meta.get(key) for key in ("name", "ra", "dec", "instrument", "band")}
    table.meta |= {"penalty": penalty, "cost": cost, "min_length": int(min_length)}
    table.meta |= {"error_floor": float(error_floor), "error_scale": float(error_scale)}
    table.meta |= {"seed": seed, "reduced_chi2": reduced_chi2, "false_alarm": chance}
    table.meta["notes"] = [*curve.meta.get("notes", []), *notes]
    row_block = bins.index[:, 0].astype(int)
    return Blocks(
        table, row_block, curve, penalty, reduced_chi2, error_scale, chance, notes, series
    )


def map_to_exposures(
    blocks: Blocks, ijd_mid: ArrayLike, *, max_gap: float = MAX_GAP
) -> tuple[np.ndarray, np.ndarray]:
    """Carry blocks over to SPI's exposures, by their mid-times.

    A row holds its start and not its stop. An exposure in a gap of at most ``max_gap`` goes
    with the nearer row; one in a longer gap, or outside the curve, is not covered.

    Parameters
    ----------
    blocks : `Blocks`
    ijd_mid : array-like, shape (n,)
        Mid-times of the exposures that saw the source, as IJD, in time order.
    max_gap : float, optional
        In days. Default is 1.

    Returns
    -------
    starts : `~numpy.ndarray` of bool, shape (n,)
        True where a bin begins. Each stretch that is not covered is a bin of its own.
    covered : `~numpy.ndarray` of bool, shape (n,)
    """
    row = nearest_row(blocks.curve, np.asarray(ijd_mid, dtype=float), max_gap)
    block = np.where(row >= 0, blocks.row_block[row], -1)
    return np.array(TimeBins.from_labels(block))[:, 0], row >= 0


def _checked(curve: Table, error_floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates, and the errors with their floor."""
    needed = {"time_min", "time_max", "rate", "rate_err"}
    advice = "pass it through read_lightcurve first"
    if not isinstance(curve, Table) or not needed <= set(curve.colnames):
        raise ValueError(f"the curve is not a table of {', '.join(sorted(needed))}; {advice}")
    if not len(curve):
        raise ValueError("the curve has no rows")
    rate, error = (np.ma.filled(curve[name].value, np.nan) * 1.0 for name in ("rate", "rate_err"))
    is_sorted = hasattr(curve["time_min"], "tt") and np.all(np.diff(curve["time_min"].mjd) > 0)
    if not (is_sorted and np.isfinite(rate + error).all() and np.all(error > 0)):
        raise ValueError(f"the curve has rows out of order, or without a value or error; {advice}")
    if not 0 <= error_floor < 1:
        raise ValueError(f"error_floor is a fraction of the rate, under 1; got {error_floor}")
    return rate, np.hypot(error, error_floor * rate)


def _degraded(
    rate: np.ndarray, error: np.ndarray, scale: float, seed: int | None, cost: str, min_length: int
) -> _Series:
    if not 0 < scale < np.inf:
        raise ValueError(f"error_scale must be above zero, got {scale}")
    if seed is not None and seed < 0:
        raise ValueError(f"seed must not be negative, got {seed}")
    width = default_width(rate, scale * error) if cost == "flat" else None
    series = _Series(rate, [rate], scale * error, cost, min_length, width)
    if scale <= 1 or len(rate) == 1:
        return series
    noise = error * np.sqrt(scale**2 - 1)
    if seed is not None:
        noisy = np.random.default_rng(seed).normal(rate, noise)
        return dataclasses.replace(series, value=noisy, noisy=[noisy])
    # A fixed set of draws stands for the average over all: RandomState's never change. Each has
    # exactly unit variance and comes with its opposite, so that few are needed.
    n_pairs = int(np.clip(50_000 // len(rate), 1, 16))
    draws = np.random.RandomState(0).standard_normal((n_pairs, len(rate)))
    draws = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, ddof=1, keepdims=True)
    noisy_curves = [rate + sign * noise * draw for draw in draws for sign in (1, -1)]
    return dataclasses.replace(series, noisy=noisy_curves)


def _recipe_penalty(series: _Series) -> float | None:
    """The penalty whose reduced chi2 is nearest 1; None if a constant fits already."""
    n = len(series.value)
    one_block = np.zeros(n, dtype=int)
    chi2 = [_fit(value, series.error, one_block)[2][0] for value in series.noisy]
    # Half of all steady curves have a reduced chi2 above 1, so that alone is no reason to cut.
    if n == 1 or chdtrc(n - 1, np.mean(chi2)) > _STEADY_FALSE_ALARM:
        return None
    low, high = _LOWEST_PENALTY, max(chi2) + 1
    at_low, at_high = series.reduced_chi2(low), np.mean(chi2) / (n - 1)
    if at_low > 1:
        return low
    while high > 1.005 * low:
        middle = np.sqrt(low * high)
        if (reduced := series.reduced_chi2(middle)) > 1:
            high, at_high = middle, reduced
        else:
            low, at_low = middle, reduced
    return float(high if at_high - 1 < 1 - np.nan_to_num(at_low) else low)


def _fit(
    value: np.ndarray, error: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's weighted mean, its error, and its chi2; ``block`` is that of each row."""
    unit = error.min()
    weight = (unit / error) ** 2
    total = np.bincount(block, weight)
    mean = np.bincount(block, weight * value) / total
    return mean, unit / np.sqrt(total), np.bincount(block, ((value - mean[block]) / error) ** 2)


def _block_table(curve: Table, rate: np.ndarray, error: np.ndarray, bins: TimeBins) -> Table:
    first, n_rows = bins.first, bins.stop - bins.first
    time_min, time_max = curve["time_min"][first], curve["time_max"][bins.stop - 1]
    # Where rows overlap, a block gives way to the next.
    overlaps = np.flatnonzero(time_max[:-1] > time_min[1:])
    if overlaps.size:
        time_max[overlaps] = time_min[overlaps + 1]
    exposure = np.add.reduceat((curve["time_max"] - curve["time_min"]).sec, first)
    unit = curve["rate"].unit
    return Table(
        [time_min, time_max, *_fit(rate, error, bins.index[:, 0]), n_rows, exposure],
        names=["time_min", "time_max", "rate", "rate_err", "chi2", "n_rows", "exposure"],
        units={"rate": unit, "rate_err": unit, "exposure": "s"},
    )


def _to_hdu(table: Table) -> fits.BinTableHDU:
    keywords = {
        **{"name": "OBJECT", "ra": "RA_OBJ", "dec": "DEC_OBJ", "instrument": "INSTRUME"},
        **{"min_length": "MINLEN", "error_floor": "ERRFLOOR", "error_scale": "ERRSCALE"},
        **{"reduced_chi2": "REDCHI2", "false_alarm": "FALSEALM"},
    }
    # Units go in as text: mCrab, for one, is not a FITS unit.
    hdu = fits.BinTableHDU(table.as_array(), name="BLOCKS")
    for column, own in zip(hdu.columns, table.itercols(), strict=True):
        column.unit = str(own.unit or "")
    for key, value in table.meta.items():
        if key == "notes":
            hdu.header.extend(("HISTORY", fits_text(note)) for note in value)
        elif isinstance(value, str):
            hdu.header[keywords.get(key, key)] = fits_text(value)
        elif value is not None and np.isfinite(value):
            hdu.header[keywords.get(key, key)] = value
    stamp_version(hdu.header)
    return hdu
