"""`read_spectrum`: an X-ray instrument's spectrum as a Gammapy dataset, for joint fits."""

from __future__ import annotations

import logging
import os

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.datasets import SpectrumDataset, SpectrumDatasetOnOff
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.maps import MapAxis, RegionGeom, RegionNDMap

from ..files.paths import expand
from .ogip import Matrix, Pha, read_area, read_matrix, read_pha

__all__ = ["read_spectrum"]

log = logging.getLogger(__name__)

# Counts that stand in for a Gaussian: Poisson's skewness, 1 / sqrt(counts), is then at most 0.05.
_GAUSSIAN_COUNTS = 400
# Off counts for each expected count, in a channel whose background has no error. With far more,
# rounding would spoil the errors of a fit.
_EXACT_BACKGROUND = 1e3


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    background: str | os.PathLike[str] | None = None,
    rmf: str | os.PathLike[str] | None = None,
    arf: str | os.PathLike[str] | None = None,
    name: str | None = None,
) -> SpectrumDataset:
    """Read an OGIP spectrum of any instrument, with its background and response.

    Poisson counts keep their likelihood. A background with Gaussian errors becomes as many off
    counts as have the same errors. A spectrum with Gaussian errors becomes on and off counts whose
    difference has its rates and errors, so that the fit is that of chi2.

    Parameters
    ----------
    path : path-like
        The PHA file, of counts or rates.
    background, rmf, arf : path-like, optional
        Default are the files that its header names; "none" leaves one out. A matrix that holds
        the effective area (an RSP file) needs no ``arf``.
    name : str, optional
        The dataset's name.

    Returns
    -------
    `~gammapy.datasets.SpectrumDatasetOnOff`
        Or a `~gammapy.datasets.SpectrumDataset`, for Poisson counts whose background is exact, or
        absent. Channels of bad quality are outside ``mask_safe``.
        ``GROUPING`` is not applied.
    """
    source = read_pha(expand(path))
    background_file, rmf_file, arf_file = (
        source.linked(key) if given is None else None if given == "none" else expand(given)
        for key, given in {"BACKFILE": background, "RESPFILE": rmf, "ANCRFILE": arf}.items()
    )
    if rmf_file is None:
        raise ValueError(f"{source.path}: names no response (RESPFILE); give one as rmf")
    matrix = read_matrix(rmf_file)
    if arf_file is None and arf is None and not matrix.has_area:
        raise ValueError(
            f"{rmf_file}: holds no effective area; give one as arf, or arf='none' if the spectrum "
            "is per cm2 already"
        )
    if arf_file is not None and matrix.has_area:
        log.warning(
            f"{rmf_file}: seems to hold the effective area already, yet {arf_file} is applied"
        )
    area = np.ones(1) if arf_file is None else read_area(arf_file, matrix.true_edges)
    other = None if background_file is None else read_pha(background_file)
    if other is not None and other.counts.shape != source.counts.shape:
        raise ValueError(f"{other.path}: has other channels than {source.path}")
    if other is None and source.header.get("HDUCLAS2") != "NET":
        log.warning(f"{source.path}: has no background, so all its counts are the source's")

    used, columns, edges = _channels(source, matrix)
    arrays, good, gain = _counts(source, other)
    response = area[:, None] * matrix.values[:, columns] * source.area_scale[used]
    total, seconds = response.sum(axis=1), gain * source.exposure
    true = MapAxis.from_energy_edges(matrix.true_edges * u.keV, name="energy_true")
    geom = RegionGeom(None, axes=[MapAxis.from_energy_edges(edges * u.keV)])
    shares = response / np.where(total != 0, total, 1)[:, None]
    exposure = RegionNDMap(geom.to_image().to_cube([true]), total * seconds, unit="cm2 s")
    exposure.meta["livetime"] = seconds * u.s
    return (SpectrumDatasetOnOff if "counts_off" in arrays else SpectrumDataset)(
        **{
            key: RegionNDMap(geom, np.where(good, values, key.startswith("acceptance"))[used])
            for key, values in arrays.items()
        },
        mask_safe=RegionNDMap(geom, good[used]),
        exposure=exposure,
        edisp=EDispKernelMap.from_edisp_kernel(
            EDispKernel([true, geom.axes["energy"]], data=shares), geom=geom.to_image()
        ),
        meta_table=Table(
            {key: [str(source.header.get(key, ""))] for key in ("TELESCOP", "INSTRUME")}
        ),
        name=name,
    )


def _channels(source: Pha, matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spectrum's channels by rising energy, their columns in the matrix, and their edges."""
    columns = np.arange(len(matrix.channel))
    # As in XSPEC, equally many channels correspond, whether they are counted from 0 or 1.
    if len(source.channel) != len(columns):
        if not np.isin(source.channel, matrix.channel).all() or source.header.get(
            "DETCHANS", len(columns)
        ) != len(columns):
            raise ValueError(
                f"{source.path}: its {len(source.channel)} channels are not among the "
                f"{len(columns)} of its response"
            )
        columns = np.searchsorted(matrix.channel, source.channel)
    low, high = np.sort(matrix.bounds[columns], axis=1).T
    # Gammapy's axes are logarithmic.
    used = np.array([i for i in np.argsort(low) if 0 < low[i] < high[i]], dtype=int)
    if not used.size or (np.diff(low[used]) <= 0).any():
        raise ValueError(f"{source.path}: the channels of its response have no distinct energies")
    if len(used) < len(low):
        log.info(f"{source.path}: left out {len(low) - len(used)} channel(s) without an energy")
    return used, columns[used], np.append(low[used], high[used[-1]])


def _counts(source: Pha, other: Pha | None) -> tuple[dict[str, np.ndarray], np.ndarray, float]:
    """The dataset's arrays, the usable channels, and the factor on the exposure."""
    good, ones = source.good & (source.area_scale > 0), np.ones(len(source.counts))
    level = variance = 0 * ones
    with np.errstate(divide="ignore", invalid="ignore"):
        if other is not None:
            own, others = (x.exposure * x.area_scale * x.background_scale for x in (source, other))
            alpha = own / others
            good = good & other.good & np.isfinite(alpha) & (alpha > 0)
            level, variance = alpha * other.counts, alpha**2 * _variance(other)
        if source.error is not None:
            net, variance = source.counts - level, variance + _variance(source)
            if not (good := good & (variance > 0)).any():
                raise ValueError(f"{source.path}: no channel is good and has an error")
            # The difference of two Poisson counts has their sum for its variance. Neither may come
            # near zero, where the likelihood has no curvature to guide a fit.
            gain = np.max(
                np.maximum(2 * np.abs(net) / variance, np.sqrt(_GAUSSIAN_COUNTS / variance))[good]
            )
            on, off = np.maximum(gain**2 * variance + gain * np.array([net, -net]), 0) / 2
            return _on_off(on, off, ones), good, float(gain)
        if source.systematic.any():
            log.warning(f"{source.path}: SYS_ERR is not applied to Poisson counts")
        if other is None:
            return {"counts": source.counts}, good, 1.0
        if other.error is None:
            return _on_off(source.counts, other.counts, alpha), good, 1.0
        if not variance.any():
            return {"counts": source.counts, "background": level}, good, 1.0
        unusable = good & ((level < 0) | ((level == 0) & (variance > 0)))
        if unusable.any():
            log.warning(
                f"{other.path}: masked {unusable.sum()} channel(s) with no positive background"
            )
        alpha = np.fmax(variance / level, 1 / _EXACT_BACKGROUND)
        return _on_off(source.counts, level / alpha, alpha), good & ~unusable, 1.0


def _variance(spectrum: Pha) -> np.ndarray:
    statistical = spectrum.counts if spectrum.error is None else spectrum.error**2
    return statistical + (spectrum.systematic * spectrum.counts) ** 2


def _on_off(on: np.ndarray, off: np.ndarray, alpha: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "counts": on,
        "counts_off": off,
        "acceptance": alpha,
        "acceptance_off": np.ones(len(on)),
    }
