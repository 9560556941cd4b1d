"""The light curves of a whole field."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.table import Table, vstack
from astropy.time import Time
from astropy.timeseries import BinnedTimeSeries
from gammapy.datasets import FluxPointsDataset
from gammapy.estimators import FluxPoints
from gammapy.maps import WcsNDMap
from gammapy.modeling.models import SkyModel
from scipy.stats import norm

from ...data.bin_rules import BACKGROUND, Intervals
from ...data.times import to_time
from ...io.exports.curve import Curve
from ...io.exports.fluxpoints import write_ecsv, write_fits
from ...io.exports.rate import write_rate
from . import curves, pha, residuals, storage, tables
from .band import BandResult
from .live_fit import LiveFit
from .sources import Source, SourceIndex

__all__ = ["FieldResult", "earlier_times"]

_WRITERS = {"fits": write_fits, "ecsv": write_ecsv, "ogip": write_rate}
_SUFFIXES = {".fits": "fits", ".fit": "fits", ".ecsv": "ecsv", ".lc": "ogip"}


@dataclass(frozen=True, eq=False, repr=False)
class FieldResult(storage.FieldRecord):
    """Time bins and fluxes of every source in view, from `LightCurveSegmentationEstimator`.

    ``field[source]`` is a light curve. A source is given by its name (whatever the case and
    spacing), its index in `names`, or its position. A band is given by its index in `bands`.
    Fluxes are in photons/cm2/s; one that the data do not determine is NaN. Times are in TT.

    Attributes
    ----------
    sources : `~astropy.table.Table`
        The sources in view: ``name``, ``ra``, ``dec``, and the ``spectrum`` that fluxes assume.
    unseen : list of str
        The dataset's other sources, which were never in view.
    bands : list of `BandResult`
        Counts, model and quality of the fit.
    pointings, dropped : `~astropy.table.Table`
        The dataset's exposures, and those that it left out, with times in IJD.
    detectors : `~numpy.ndarray`
        The detectors' numbers.
    response : str
        Which response made the fluxes.
    settings, versions : dict
        The estimator's options, and the versions of the software.
    notes : list of str
        What was assumed, dropped or found doubtful.
    interrupted : bool
        True if the search was stopped by Ctrl-C, so that the bins are only the best so far.
    external : dict of `~astropy.table.Table`
        The other instruments' light curves that were used, by source name.
    """

    _live: LiveFit | None = None

    @property
    def names(self) -> list[str]:
        """The names of the sources in view."""
        return self.sources["name"].tolist()

    @property
    def stackable(self) -> bool:
        """Whether one light curve can hold all bands: they share bins, and do not overlap."""
        return len(self.bands) == 1 or (self.settings["shared_bins"] and _disjoint(self._edges()))

    @property
    def time_bins(self) -> dict[str, Time]:
        """The change points, in any band, of each source and of ``"background"``.

        ``dataset.time_bins = field`` hands them to a dataset, whose fits then respect them.
        """
        names = [*self.names, BACKGROUND]
        bands = range(len(self.bands))
        return {name: to_time(self._change_times(j, bands)) for j, name in enumerate(names)}

    def __len__(self) -> int:
        return len(self.sources)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, source: Source) -> bool:
        try:
            self._index(source)
        except ValueError:
            return False
        return True

    def __getitem__(self, source: Source) -> FluxPoints:
        return self.lightcurve(source)

    def __repr__(self) -> str:
        lines = [f"FieldResult: {len(self)} source(s) in {len(self.pointings)} exposure(s)"]
        lines += [f"  {band.label}: reduced chi2 {band.reduced_chi2:.2f}" for band in self.bands]
        lines += [f"  response: {self.response}", *(f"  note: {note}" for note in self.notes)]
        return "\n".join(lines)

    def lightcurve(self, source: Source, band: int | None = None) -> FluxPoints:
        """A source's light curve in one band or, by default and if `stackable`, in all.

        Each bin runs from the first to the last of its exposures that saw the source, and the
        GTIs list those exposures. A gap between two bands shows as a band of NaN.
        """
        j = self._index(source)
        return self._points(j, self._curve(j, band))

    def summary(self) -> Table:
        """A row for each source and band, with its mean flux, significance and flags.

        The mean is not a time average: it weights each bin by SPI's sensitivity to the source
        during it, whatever the flux. Its error comes from the full covariance. ``variability``
        is one minus the chance that a steady source would look as variable.
        """
        parts = [tables.summary(self.sources, band) for band in self.bands]
        by_source = np.arange(len(self) * len(parts)).reshape(len(parts), -1).T.ravel()
        table = vstack(parts)[by_source]
        table.meta.update(response=self.response, interrupted=self.interrupted)
        return table

    def bins(self, source: Source, band: int = 0) -> Table:
        """A source's bins, with statistical and systematic errors apart, and flags.

        ``first`` and ``last`` are rows of `pointings`; ``offset`` is the source's least angle
        from the axis; ``index`` is the bin's row in `BandResult.covariance`.
        """
        return self._source_table("bins", source, band)

    def background(self, band: int = 0) -> Table:
        """The background's bins, with its ``rate`` in counts/s for each detector."""
        return tables.background_bins(self._rows("bins", len(self), band))

    def exposures(self, source: Source, band: int = 0) -> np.ndarray:
        """The rows of `pointings` that saw a source."""
        return np.flatnonzero(self._band(band)._seen[:, self._index(source)])

    def change_points(self, source: Source, band: int = 0) -> Table:
        """The start of each bin but the first, its local significance, and intervals in time."""
        return self._source_table("change_points", source, band)

    def time_intervals(self, source: Source, band: int = 0) -> list[Time]:
        """A source's bins as ``time_intervals`` for Gammapy's ``LightCurveEstimator``."""
        rows = self._rows("bins", self._index(source), band)
        return list(to_time(np.column_stack([rows["tstart"], rows["tstop"]])))

    def correlations(self, band: int = 0) -> Table:
        """Pairs of sources whose mean fluxes correlate, the most negative first."""
        return self._band(band)._tables["correlations"].copy()

    def outliers(self, band: int = 0) -> Table:
        """Exposures and detectors that fit badly, and whether they were ``dropped``.

        ``detector`` is -1 for a whole exposure, and ``exposure`` is -1 for a whole detector.
        """
        return self._band(band)._tables["outliers"].copy()

    def hardness(self, source: Source, soft: int = 0, hard: int = 1) -> Table:
        """Hardness in each bin: ``ratio`` H/S and ``hardness`` (H-S)/(H+S), with errors.

        Each is NaN where its denominator is under 3 sigma, since it would then be mostly noise.
        """
        if not (self.settings["shared_bins"] and _disjoint(self._edges([soft, hard]))):
            raise ValueError("hardness needs two bands that share bins and do not overlap")
        return tables.hardness(self.bins(source, soft), self.bins(source, hard))

    def spectrum(self, source: Source, bin: int) -> FluxPoints:
        """The fluxes of one time bin against energy, a point for each band."""
        j = self._index(source)
        curve = self._curve(j, None)
        row = _checked(bin, len(curve.time_min), f"{self.names[j]}: bin")
        return self._points(j, curve, row)

    def compare_external(self, source: Source, band: int = 0) -> Table:
        """A source's `bins`, with the ``rate`` of its external curve in the same exposures.

        ``meta["agreement"]`` holds their correlation, and a line fitted with both errors.
        """
        name = self.names[self._index(source)]
        if name not in self.external:
            raise ValueError(f"{name}: no external light curve was used for this source")
        bins, rows = self.bins(name, band), self.exposures(name, band)
        return tables.beside_external(bins, self.external[name], self.pointings, rows)

    def residual_map(
        self,
        band: int = 0,
        *,
        time_range: Intervals | None = None,
        binsz: u.Quantity = 0.5 * u.deg,
    ) -> WcsNDMap:
        """The significance of one more steady point source, across the sky.

        Parameters
        ----------
        band : int, optional
        time_range : pair of `~astropy.time.Time`, optional
            Let the trial source shine in this range only. Default is all exposures.
        binsz : `~astropy.units.Quantity`, optional
            The size of a pixel. Default is 0.5 deg.
        """
        live = self._needs_data("a residual map")
        return residuals.residual_map(live, self._band_index(band), time_range, binsz)

    def residual_peaks(self, significance: WcsNDMap | None = None, threshold: float = 5.0) -> Table:
        """The peaks above ``threshold`` of a `residual_map`, by default that of the first band.

        The 30 highest are listed. A missing source also leaves ghosts: add the highest peak to
        the catalogue and run again before you believe the others.
        """
        significance = self.residual_map() if significance is None else significance
        live = self._needs_data("a peak's position")
        return residuals.find_peaks(live, significance, threshold, self.sources)

    def to_time_series(self, source: Source, band: int = 0) -> BinnedTimeSeries:
        """A source's `bins` as an astropy time series."""
        return curves.to_time_series(self.bins(source, band))

    def to_flux_points_dataset(self, source: Source, band: int | None = None) -> FluxPointsDataset:
        """A light curve for Gammapy to fit. It has no upper limits, which would bias the fit."""
        j = self._index(source)
        curve = self._curve(j, band)
        for name in ("flux_ul", "is_ul"):
            curve.columns.pop(name, None)
        return FluxPointsDataset(data=self._points(j, curve))

    def write_lightcurve(
        self,
        source: Source,
        path: str | os.PathLike[str],
        *,
        format: str | None = None,
        band: int | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a light curve for other tools.

        Parameters
        ----------
        source : str, int or `~astropy.coordinates.SkyCoord`
        path : path-like
        format : {"fits", "ecsv", "ogip"}, optional
            Gammapy's ``lightcurve`` format as FITS or ECSV, or an OGIP RATE file. By default
            it follows the suffix: ``.fits``, ``.ecsv`` or ``.lc``.
        band : int, optional
            Default is all bands, which "ogip" cannot hold.
        overwrite : bool, optional
        """
        format = format or _SUFFIXES.get(Path(path).suffix.lower())
        if format not in _WRITERS:
            raise ValueError(f"{path}: unknown format; choose fits, ecsv or ogip with format=")
        if format == "ogip" and band is None and len(self.bands) > 1:
            raise ValueError(f"{path}: an OGIP RATE file holds one band; choose it with band=")
        _WRITERS[format](self._curve(self._index(source), band), path, overwrite)

    def write_pha(
        self,
        source: Source,
        bin: int,
        path: str | os.PathLike[str],
        *,
        band: int = 0,
        overwrite: bool = False,
    ) -> None:
        """Write the spectrum of one time bin, in the dataset's channels, for XSPEC or Gammapy.

        Every channel is fitted on the time bins of ``band``. Beside ``name.pha`` go
        ``name_bkg.fits``, ``name_arf.fits`` and ``name_rmf.fits``.
        """
        live, j = self._needs_data("a PHA file"), self._index(source)
        rows = self._rows("bins", j, band)
        row = rows[_checked(bin, len(rows), f"{self.names[j]}: bin")]
        exposures = self.exposures(j, band)
        exposures = exposures[(exposures >= row["first"]) & (exposures <= row["last"])]
        keywords = self._keywords(j)
        pha.write_bin(live, self._band_index(band), j, exposures, keywords, path, overwrite)

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the whole result as one FITS file."""
        storage.write(self, path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> FieldResult:
        """Read what `write` saved. It has no dataset, which residual maps and PHA files need."""
        return cls(**vars(storage.read(path)))

    @cached_property
    def _index(self) -> SourceIndex:
        return SourceIndex(self.sources, self.unseen)

    def _band_index(self, band: int) -> int:
        return _checked(band, len(self.bands), "band")

    def _band(self, band: int) -> BandResult:
        return self.bands[self._band_index(band)]

    def _edges(self, bands: Iterable[int] | None = None) -> np.ndarray:
        chosen = self.bands if bands is None else [self._band(band) for band in bands]
        return np.array([[b.energy_min.value, b.energy_max.value] for b in chosen])

    def _rows(self, name: str, component: int, band: int) -> Table:
        table = self._band(band)._tables[name]
        return table[slice(*np.searchsorted(table["component"], [component, component + 1]))]

    def _change_times(self, component: int, bands: Iterable[int]) -> np.ndarray:
        bins = [self._band(band)._tables["bins"] for band in bands]
        starts = [rows["tstart"].data[rows["component"].data == component][1:] for rows in bins]
        return np.unique(np.concatenate(starts))

    def _points(self, j: int, curve: Curve, row: int | None = None) -> FluxPoints:
        # A copy, because a FluxPoints' fluxes follow its model.
        model = SkyModel(self._spectra[j].copy(), name=self.names[j])
        return curves.to_flux_points(curve, model, self.settings["n_sigma_ul"], row)

    def _source_table(self, name: str, source: Source, band: int) -> Table:
        j = self._index(source)
        table = tables.with_units(self._rows(name, j, band))
        table.meta.update(name=self.names[j], band=self._band(band).label)
        table.meta.update(response=self.response, spectrum=str(self.sources["spectrum"][j]))
        return table

    def _keywords(self, j: int) -> dict[str, str | float]:
        source = self.sources[j]
        keywords: dict[str, str | float] = {"TELESCOP": "INTEGRAL", "INSTRUME": "SPI"}
        keywords.update(OBJECT=self.names[j], RESPONSE=self.response)
        keywords["SPECTRUM"] = str(source["spectrum"])
        if np.isfinite(source["ra"]):
            keywords.update(RA_OBJ=float(source["ra"]), DEC_OBJ=float(source["dec"]))
        return {**keywords, "METHOD": self.settings["method"], "STOPPED": self.interrupted}

    def _curve(self, j: int, band: int | None) -> Curve:
        if band is None and not self.stackable:
            raise ValueError(
                f"{self.names[j]}: bands that overlap or have their own bins do not fit in one "
                "light curve; choose one, as in field.lightcurve(name, band=0)"
            )
        chosen = range(len(self.bands)) if band is None else [band]
        seen = self.pointings[self.exposures(j, chosen[0])]
        gti = np.column_stack([seen["tstart"].data, seen["tstop"].data])
        keywords = self._keywords(j)
        if "ul" in self.settings["selection_optional"]:
            keywords["UL_CONF"] = float(1 - 2 * norm.sf(self.settings["n_sigma_ul"]))
        rows = [self._rows("bins", j, index) for index in chosen]
        return curves.stack_bands(rows, self._edges(chosen), gti, keywords)

    def _needs_data(self, what: str) -> LiveFit:
        if self._live is None:
            raise ValueError(
                f"{what} needs the dataset, which a saved result does not hold; run the "
                "estimator on it with binning=field, which takes no search"
            )
        return self._live


def earlier_times(field: FieldResult, name: str | None, bands: np.ndarray) -> np.ndarray | None:
    """The change points (IJD) that a result has for a source, if it has the source.

    They are those of the same ``bands`` (n, 2), or else of all. None names the background.
    """
    if name is not None and name not in field:
        return None
    same = np.isclose(field._edges()[:, None], bands).all(axis=2).any(axis=1)
    chosen = np.flatnonzero(same) if same.any() else range(len(same))
    return field._change_times(len(field) if name is None else field._index(name), chosen)


def _checked(index: int, count: int, what: str) -> int:
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise ValueError(f"{what} {index!r} does not exist; give a number from 0 to {count - 1}")
    return int(index) % count


def _disjoint(bands: np.ndarray) -> bool:
    bands = bands[np.argsort(bands[:, 0])]
    return bool((bands[1:, 0] >= bands[:-1, 1]).all())
