"""The light curves of a whole field."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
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
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from scipy.stats import norm

from ...data.bin_rules import BACKGROUND, Intervals
from ...data.flux_units import PHOTONS, UnitLike, flux_unit
from ...data.times import Times, to_time
from ...datasets.stock_fit.variability import FieldVariability
from ...io.exports.curve import Curve
from ...io.exports.fluxpoints import write_ecsv, write_fits
from ...io.exports.rate import write_rate
from ...io.lightcurves.sources import Origin
from ..display import notebook, options, units
from ..display.figure import AxesLike, Content, draw_panels
from ..display.traces import SourceTraces
from ..transients.record import TransientSearch
from ..transients.search import revived, search
from . import averages, curves, pha, residuals, storage, tables
from .band import BandResult
from .groups import Grouping, Groups, Period, by_phase, middles, to_groups
from .live_fit import LiveFit
from .posterior import BandPosterior
from .saved_dataset import dataset_bytes
from .sources import Source, SourceIndex

__all__ = ["FieldResult", "earlier_times", "found_times"]

log = logging.getLogger(__name__)

_WRITERS = {"fits": write_fits, "ecsv": write_ecsv, "ogip": write_rate}
_SUFFIXES = {".fits": "fits", ".fit": "fits", ".ecsv": "ecsv", ".lc": "ogip"}


@dataclass(frozen=True, eq=False, repr=False)
class FieldResult(storage.FieldRecord):
    """Time bins and fluxes of every source in view, from `LightCurveSegmentationEstimator`.

    ``field[source]`` is a light curve. A source is given by its name (whatever the case and
    spacing), its index in `names`, or its position. A band is given by its index in `bands`.
    Fluxes are in photons/cm2/s; one that the data do not determine is NaN. Times are in TT.

    Where a method takes ``unit``, that is ``"ph/cm2/s"`` (the default), ``"mCrab"``, ``"Crab"`` or
    ``"erg/cm2/s"``. A Crab is the photon flux, in the same band, of SPI's published Crab spectrum.
    An energy flux assumes the source's ``spectrum``. A table's ``meta["unit_assumes"]`` says which.

    Attributes
    ----------
    sources : `~astropy.table.Table`
        The sources in view: ``name``, ``ra``, ``dec``, and the ``spectrum`` that fluxes assume,
        with its origin and its values (:doc:`/spectra`).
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

    def _repr_html_(self) -> str:
        return notebook.field_html(self)

    def lightcurve(self, source: Source, band: int | None = None) -> FluxPoints:
        """A source's light curve in one band or, by default and if `stackable`, in all.

        Each bin runs from the first to the last of its exposures that saw the source, and the
        GTIs list those exposures. A gap between two bands shows as a band of NaN.
        """
        j = self._index(source)
        return self._points(j, self._curve(j, band))

    def summary(self, *, unit: UnitLike = None) -> Table:
        """A row for each source and band, with its mean flux, significance and flags.

        The mean is not a time average: it weights each bin by SPI's sensitivity to the source
        during it, whatever the flux. Its error includes the bins' covariance. ``variability``
        is one minus the chance that a steady source would look as variable.
        """
        parts = [tables.summary(self.sources, band) for band in self.bands]
        by_source = np.arange(len(self) * len(parts)).reshape(len(parts), -1).T.ravel()
        table = vstack(parts)[by_source]
        table.meta.update(response=self.response, interrupted=self.interrupted)
        table.meta["fluxes"] = ",".join(dict.fromkeys(band.fluxes for band in self.bands))
        if flux_unit(unit) is PHOTONS:
            return table
        every = [(j, band) for j in range(len(self)) for band in range(len(parts))]
        scales = np.array([self._scale(j, band, unit) for j, band in every])
        return units.converted(table, unit, scales, units.assumption(unit, self._edges()))

    def bins(self, source: Source, band: int = 0, *, unit: UnitLike = None) -> Table:
        """A source's bins, with statistical and systematic errors apart, and flags.

        ``first`` and ``last`` are rows of `pointings`; ``offset`` is the source's least angle
        from the axis; ``index`` is the bin's row in `BandResult.covariance`. ``flux_sum`` adds
        the source that the bin is ``confused_with``, and ``flux_ls`` is the least-squares flux.
        """
        return self._source_table("bins", source, band, unit)

    def curve(self, source: Source, band: int = 0, *, unit: UnitLike = None) -> Table:
        """The posterior's light curve, with a row for each exposure that saw the source.

        It is smoothed as far as the data suggest, so nearby rows' errors correlate: do not bin
        it or test it for variability, but use `average` or `fold`. ``exposure`` is a row of
        `pointings`.
        """
        j, own = self._index(source), self._band(band)
        rows = averages.curve_rows(own, self._posterior(band, "a curve"), self.pointings, j)
        return self._for_users(rows, j, band, unit)

    def average(
        self, source: Source, groups: Grouping, band: int = 0, *, unit: UnitLike = None
    ) -> Table:
        """A source's mean flux in groups of exposures, such as states, eclipses or revolutions.

        Each mean is a measurement, which is not smoothed towards the others. Its error allows for
        the variability of this source and of all others.

        Parameters
        ----------
        source : str, int or `~astropy.coordinates.SkyCoord`
        groups : intervals, labels, a duration, "revolution" or "exposure"
            Intervals are pairs of times, edges, a GTI, or a table with ``time_min`` and
            ``time_max``, whose rows are pooled by its column ``label`` if it has one. Labels are
            any sortable values, one for each row of `pointings` or of `curve`; None or NaN leaves
            an exposure out. An exposure goes by its middle.
        band : int, optional
        unit : {"ph/cm2/s", "mCrab", "Crab", "erg/cm2/s"}, optional

        Returns
        -------
        `~astropy.table.Table`
            A row for each interval in time order, or for each ``label`` in sorted order. A group
            without exposures has NaN, and a line in ``meta["notes"]``.
        """
        j = self._index(source)
        return self._average(j, self._groups(j, groups, band), band, unit)

    def fold(
        self,
        source: Source,
        period: Period,
        epoch: Times,
        n_bins: int = 10,
        band: int = 0,
        *,
        unit: UnitLike = None,
    ) -> Table:
        """A source's `average` in equal steps of phase, from ``phase_min`` to ``phase_max``.

        Give the table as ``groups`` to `hardness`, `spectrum` or `write_pha` for the same phases.

        Parameters
        ----------
        source : str, int or `~astropy.coordinates.SkyCoord`
        period : `~astropy.units.Quantity` or float
            A number is in days.
        epoch : `~astropy.time.Time`, float or str
            The time of phase zero: a number is an MJD (TT), and a date is UTC. The exposures'
            times are not corrected to the barycentre.
        n_bins : int, optional
            Default is 10.
        band : int, optional
        unit : {"ph/cm2/s", "mCrab", "Crab", "erg/cm2/s"}, optional
        """
        phases = by_phase(self.pointings, period, epoch, n_bins)
        return self._average(self._index(source), phases, band, unit)

    def plot(
        self,
        source: Source | Sequence[Source],
        band: int | Sequence[int] | None = None,
        *,
        unit: UnitLike = None,
        groups: Grouping | None = None,
        fold: tuple[Period, Times] | tuple[Period, Times, int] | None = None,
        hardness: bool | tuple[int, int] = False,
        external: bool | Origin | Sequence[Origin] | None = None,
        posterior: bool = True,
        upper_limits: bool | float = True,
        skip_gaps: bool | Period = False,
        ax: AxesLike | None = None,
        color: ColorType | None = None,
        label: str | None = None,
    ) -> Axes | np.ndarray:
        """Draw light curves for a paper.

        A bin is solid where SPI observed the source, and dotted across gaps. Its bar is the whole
        error, with the statistical part thicker where that differs. Flagged bins are hollow, and
        the legend says why. A bin whose error dwarfs the others' may lie outside the axes, and a
        source that SPI hardly saw gets no flux at all.

        Parameters
        ----------
        source : str, int or `~astropy.coordinates.SkyCoord`, or a list of them
        band : int or list of int, optional
            Default is the first, or the two of ``hardness``. With ``[]``, that is drawn alone.
        unit : {"ph/cm2/s", "mCrab", "Crab", "erg/cm2/s"}, optional
            The axes' right-hand title says what it assumes.
        groups : optional
            Draw the `average` in these groups, in place of the bins.
        fold : (period, epoch) or (period, epoch, n_bins), optional
            Draw two cycles of that `fold`.
        hardness : bool or (soft, hard), optional
            Add the ratio of two bands' photon fluxes, hard over soft.
        external : bool, path-like or `~astropy.table.Table`, or a list, optional
            Add other instruments' curves, as `read_lightcurve` takes them, with their means in the
            same exposures. True takes the one that the estimator used.
        posterior : bool, optional
            Shade the 1-sigma band of `curve`, if the result has one. Default is True.
        upper_limits : bool or float, optional
            Draw a flux under 2 sigma, or under 5 at the edge of the field, as an upper limit of so
            many sigma. The default, True, takes the estimator's ``n_sigma_ul``.
        skip_gaps : bool or duration, optional
            Fold away the long gaps, or those over a duration such as ``"10 d"``; a number is in
            days. Coordinates stay MJD (TT).
        ax : `~matplotlib.axes.Axes` or a list of them, optional
            By default each curve gets a panel of a new figure. Give one axes to overlay them, or
            one for each: every source's bands and hardness in turn, then the external curves.
        color, label : optional
            As in matplotlib.

        Returns
        -------
        `~matplotlib.axes.Axes`, or an array of them if there are several panels
        """
        sources = [self._index(each) for each in options.several(source)]
        given = None if band is None else options.several(band)
        if pair := options.band_pair(hardness, given):
            self._check_hardness(*pair, grouped=groups is not None or fold is not None)
            pair = self._band_index(pair[0]), self._band_index(pair[1])
        bands = [self._band_index(each) for each in ((pair or [0]) if given is None else given)]
        if not (sources and (bands or pair)):
            raise ValueError("there is nothing to draw: give at least one source and one band")
        if groups is not None and fold is not None:
            raise ValueError("give groups or fold, not both")
        n_sigma = options.limit_sigma(upper_limits, self.settings["n_sigma_ul"])
        content = Content(bands, flux_unit(unit), n_sigma, posterior, pair)
        gaps, names = options.gap_rule(skip_gaps), [self.names[j] for j in sources]
        others = options.external_curves(external, names, self.external)
        made = [self._traces(j, [*bands, *(pair or ())], groups, fold) for j in sources]
        ours = [panel for each in made for panel in content.panels(each)]
        theirs = [content.beside(made[i], curve) for i, curve in others]
        return draw_panels(ours, theirs, ax, gaps, color, label)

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

    def hardness(
        self, source: Source, soft: int = 0, hard: int = 1, *, groups: Grouping | None = None
    ) -> Table:
        """Hardness in each bin: ``ratio`` H/S and ``hardness`` (H-S)/(H+S), with errors.

        Each is NaN where its denominator is under 3 sigma, since it would then be mostly noise.
        With ``groups``, the rows are those of `average`.
        """
        self._check_hardness(soft, hard, grouped=groups is not None)
        if groups is None:
            return tables.hardness(self.bins(source, soft), self.bins(source, hard))
        j = self._index(source)
        parsed = self._groups(j, groups, soft)
        return tables.hardness(self._average(j, parsed, soft), self._average(j, parsed, hard))

    def spectrum(self, source: Source, bin: int, *, groups: Grouping | None = None) -> FluxPoints:
        """The fluxes of one time bin against energy, a point for each band.

        With ``groups``, ``bin`` is a row of their `average`.
        """
        j = self._index(source)
        if groups is None:
            curve = self._curve(j, None)
            return self._points(
                j, curve, _checked(bin, len(curve.time_min), f"{self.names[j]}: bin")
            )
        if not _disjoint(self._edges()):
            raise ValueError("a spectrum needs bands that do not overlap")
        parsed, bands = self._groups(j, groups, 0), range(len(self.bands))
        row = self._group_row(j, parsed, bin, 0)
        seen = self.exposures(j)
        gti = self._gti(seen[parsed.index[seen] == row])
        rows = [self._group_rows(j, parsed, band)[row : row + 1] for band in bands]
        for own in rows:
            own["tstart"], own["tstop"] = gti[0, 0], gti[-1, 1]
        curve = curves.stack_bands(rows, self._edges(), gti, self._keywords(j, bands))
        return self._points(j, curve, 0)

    def compare_external(self, source: Source, band: int = 0, *, unit: UnitLike = None) -> Table:
        """A source's `bins`, with the ``rate`` of its external curve in the same exposures.

        ``meta["agreement"]`` holds their correlation, and a line fitted with both errors.
        """
        name = self.names[self._index(source)]
        if name not in self.external:
            raise ValueError(f"{name}: no external light curve was used for this source")
        bins, rows = self.bins(name, band, unit=unit), self.exposures(name, band)
        return tables.beside_external(bins, self.external[name], self.pointings, rows)

    def transients(self, band: int | None = None, *, unit: UnitLike = None) -> Table:
        """The sources that the catalogue lacks, from a search of position, start and duration.

        Every listed source and the background are free in it, and all bands are searched at once.
        A result that was made with ``transients="off"`` is searched at the first call.

        Parameters
        ----------
        band : int, optional
            The band of the fluxes. By default each row has that in which it is most significant.
        unit : {"ph/cm2/s", "mCrab", "Crab", "erg/cm2/s"}, optional
            Of the fluxes and the limits. Energy fluxes assume the search's power law of index 2.

        Returns
        -------
        `~astropy.table.Table`
            A row for each detection, the most significant first: ``ra``, ``dec``, the 68 % radius
            ``position_err``, ``time_min``, ``time_max``, ``flux``, ``flux_err``, ``significance``,
            the whole search's ``false_alarm``, and more (:doc:`/transients`). ``meta["limits"]``
            has the fluxes that would have been seen, and ``meta["notes"]`` all in words.
        """
        shown, chosen = flux_unit(unit), None if band is None else self._band_index(band)
        return units.converted_transients(
            self._search.table(self.bands, chosen), shown, self._edges()
        )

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

    def to_time_series(
        self, source: Source, band: int = 0, *, unit: UnitLike = None
    ) -> BinnedTimeSeries:
        """A source's `bins` as an astropy time series."""
        return curves.to_time_series(self.bins(source, band, unit=unit))

    def to_flux_points_dataset(self, source: Source, band: int | None = None) -> FluxPointsDataset:
        """A light curve for Gammapy to fit. It has no upper limits, which would bias the fit."""
        j = self._index(source)
        curve = self._curve(j, band)
        for name in ("flux_ul", "is_ul"):
            curve.columns.pop(name, None)
        return FluxPointsDataset(data=self._points(j, curve, n_sigma=1))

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
        groups: Grouping | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the spectrum of one time bin, in the dataset's channels, for XSPEC or Gammapy.

        ``bin`` is a row of `bins` in ``band`` or, with ``groups``, of their `average`. Beside
        ``name.pha`` go ``name_bkg.fits``, ``name_arf.fits`` and ``name_rmf.fits``.
        """
        j, band = self._index(source), self._band_index(band)
        keywords = self._keywords(j, [band])
        sampled = [i for i, own in enumerate(self.bands) if own._posterior]
        sampled.sort(key=lambda i: i != band)
        if groups is not None:
            parsed = self._groups(j, groups, band)
            row = self._group_row(j, parsed, bin, band)
            index = np.where(parsed.index < 0, -1, parsed.index != row)
            values = {i: self._group_rows(j, parsed, i)[row] for i in sampled}
        else:
            rows = self._rows("bins", j, band)
            row = _checked(bin, len(rows), f"{self.names[j]}: bin")
            index = np.ones(len(self.pointings), int)
            index[rows["first"][row] : rows["last"][row] + 1] = 0
            if band not in sampled:
                seen, live = self.exposures(j, band), self._needs_data("a PHA file")
                seen = seen[index[seen] == 0]
                return pha.write_least_squares(live, band, j, seen, keywords, path, overwrite)
            sharing = sampled if self.settings["shared_bins"] else [band]
            values = {i: self._rows("bins", j, i)[row] for i in sharing}
        anchors = [pha.Anchor.of(self.bands[i], own) for i, own in values.items()]
        dataset = self._saved.dataset if self._saved else self._needs_data("a PHA file").dataset
        bands = [(self.bands[i], self._posterior(i, "a PHA file")) for i in sampled]
        return pha.write_measured(dataset, bands, j, index, anchors, keywords, path, overwrite)

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the whole result as one FITS file."""
        dataset = self._saved.content if self._saved else None
        if self._live is not None and any(band._posterior for band in self.bands):
            dataset = dataset_bytes(self._live)
        searched = replace(self, _transients=self.__dict__.get("_search", self._transients))
        storage.write(searched, dataset, path, overwrite)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> FieldResult:
        """Read what `write` saved. It makes no residual maps, nor PHA files of least squares."""
        return cls(**vars(storage.read(path)))

    @property
    def _variability(self) -> FieldVariability:
        """What ``dataset.variability = field`` takes."""
        bands = []
        for i, (low, high) in enumerate(self._edges().tolist()):
            own = self._posterior(i, "a dataset's variability")
            bands.append(((low, high), own.variability, dict(zip(self, own.sources, strict=True))))
        shapes = {
            row["name"]: (float(row["spectrum_index"]), float(row["spectrum_cutoff"]))
            for row in self.sources
            if np.isfinite(row.get("spectrum_index", np.nan))
        }
        return FieldVariability.from_bands(middles(self.pointings), bands, shapes)

    @cached_property
    def _search(self) -> TransientSearch:
        if self._transients is not None:
            return self._transients
        if self._saved is not None and all(band._posterior for band in self.bands):
            found = search(revived(self._saved.dataset, self.bands), self.bands)
        else:
            found = search(self._needs_data("a search for transients"), self.bands)
        for note in found.warnings(self.bands):
            log.warning(note)
        return found

    @property
    def _search_stopped(self) -> bool:
        """Whether Ctrl-C came after the light curves, in the search for transients."""
        wanted = self.settings.get("transients", "off") != "off"
        return wanted and self._transients is None and not self.interrupted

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

    def _check_hardness(self, soft: int, hard: int, grouped: bool) -> None:
        shared = grouped or self.settings["shared_bins"]
        if not (shared and _disjoint(self._edges([soft, hard]))):
            raise ValueError("hardness needs two bands that share bins and do not overlap")

    def _rows(self, name: str, component: int, band: int) -> Table:
        table = self._band(band)._tables[name]
        return table[slice(*np.searchsorted(table["component"], [component, component + 1]))]

    def _change_times(self, component: int, bands: Iterable[int]) -> np.ndarray:
        bins = [self._band(band)._tables["bins"] for band in bands]
        starts = [rows["tstart"].data[rows["component"].data == component][1:] for rows in bins]
        return np.unique(np.concatenate(starts))

    def _points(
        self, j: int, curve: Curve, row: int | None = None, **settings: object
    ) -> FluxPoints:
        # A copy, because a FluxPoints' fluxes follow its model.
        model = SkyModel(self._spectra[j].copy(), name=self.names[j])
        return curves.to_flux_points(curve, model, self.settings | settings, row)

    def _source_table(self, name: str, source: Source, band: int, unit: UnitLike = None) -> Table:
        j = self._index(source)
        return self._for_users(self._rows(name, j, band), j, band, unit)

    def _for_users(self, rows: Table, j: int, band: int, unit: UnitLike) -> Table:
        table = tables.with_units(rows)
        table.meta.update(name=self.names[j], band=self._band(band).label)
        table.meta.update(response=self.response, spectrum=str(self.sources["spectrum"][j]))
        if "spectrum_origin" in self.sources.colnames:
            table.meta["spectrum_origin"] = str(self.sources["spectrum_origin"][j])
        return self._in_unit(table, j, band, unit)

    def _beside(self, table: Table, band: int, unit: UnitLike) -> Table:
        """One source's table in photons, with further columns in ``unit``."""
        shown = self._in_unit(table.copy(), self._index(table.meta["name"]), band, unit)
        return units.beside(table, shown)

    def _in_unit(self, table: Table, j: int, band: int, unit: UnitLike) -> Table:
        if flux_unit(unit) is PHOTONS:
            return table
        assumed = units.assumption(unit, self._edges([band]), self._shape(j))
        return units.converted(table, unit, self._scale(j, band, unit), assumed)

    def _shape(self, j: int) -> units.Shape:
        return units.Shape.of(self.sources[j], self._spectra[j])

    def _scale(self, source: Source, band: int, unit: UnitLike) -> float:
        """What one photon/cm2/s of a source is in ``unit``."""
        return units.scale(unit, self._edges([band])[0], self._shape(self._index(source)))

    def _posterior(self, band: int, what: str) -> BandPosterior:
        if (posterior := self._band(band)._posterior) is None:
            raise ValueError(
                f"{what} needs the posterior, but this result has least-squares fluxes; run the "
                "estimator again with fluxes='posterior' (binning=field keeps the bins)"
            )
        return posterior

    def _groups(self, j: int, groups: Grouping, band: int) -> Groups:
        self._posterior(band, "an average")
        return to_groups(groups, self.pointings, self.exposures(j, band))

    def _traces(
        self, j: int, bands: Sequence[int], groups: Grouping | None, fold: object
    ) -> SourceTraces:
        if groups is None and fold is None:
            return SourceTraces(self, j)
        for band in bands:
            self._posterior(band, "an average")
        if groups is None:
            return SourceTraces(self, j, by_phase(self.pointings, *options.fold_arguments(fold)))
        return SourceTraces(self, j, self._groups(j, groups, bands[0]))

    def _group_rows(self, j: int, groups: Groups, band: int) -> Table:
        own, posterior = self._band(band), self._posterior(band, "an average")
        limits = (
            self.settings["n_sigma_ul"] if "ul" in self.settings["selection_optional"] else None
        )
        return averages.group_rows(own, posterior, self.pointings, j, groups, limits)

    def _group_row(self, j: int, groups: Groups, row: int, band: int) -> int:
        row = _checked(row, len(groups), f"{self.names[j]}: group")
        if row not in groups.index[self.exposures(j, band)]:
            raise ValueError(f"{self.names[j]}: no exposure saw it in {groups.name(row)}")
        return row

    def _average(self, j: int, groups: Groups, band: int, unit: UnitLike = None) -> Table:
        rows = self._group_rows(j, groups, band)
        table = self._for_users(rows, j, band, unit)
        table.meta.update(groups.meta, notes=[*averages.group_notes(rows, groups, self.pointings)])
        for note in table.meta["notes"]:
            log.warning("%s, %s: %s", self.names[j], table.meta["band"], note)
        return table

    def _gti(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.pointings[name].data[rows] for name in ("tstart", "tstop")])

    def _keywords(self, j: int, bands: Iterable[int]) -> dict[str, str | float]:
        source = self.sources[j]
        keywords: dict[str, str | float] = {"TELESCOP": "INTEGRAL", "INSTRUME": "SPI"}
        keywords.update(OBJECT=self.names[j], RESPONSE=self.response)
        keywords["SPECTRUM"] = str(source["spectrum"])
        if "spectrum_origin" in source.colnames:
            keywords["SPECORIG"] = str(source["spectrum_origin"])
        if np.isfinite(source["ra"]):
            keywords.update(RA_OBJ=float(source["ra"]), DEC_OBJ=float(source["dec"]))
        keywords["FLUXES"] = ",".join(dict.fromkeys(self._band(band).fluxes for band in bands))
        return {**keywords, "METHOD": self.settings["method"], "STOPPED": self.interrupted}

    def _curve(self, j: int, band: int | None) -> Curve:
        if band is None and not self.stackable:
            raise ValueError(
                f"{self.names[j]}: bands that overlap or have their own bins do not fit in one "
                "light curve; choose one, as in field.lightcurve(name, band=0)"
            )
        chosen = range(len(self.bands)) if band is None else [band]
        gti, keywords = self._gti(self.exposures(j, chosen[0])), self._keywords(j, chosen)
        if "ul" in self.settings["selection_optional"]:
            keywords["UL_CONF"] = float(1 - 2 * norm.sf(self.settings["n_sigma_ul"]))
        rows = [self._rows("bins", j, index) for index in chosen]
        return curves.stack_bands(rows, self._edges(chosen), gti, keywords)

    def _needs_data(self, what: str) -> LiveFit:
        if self._live is None:
            raise ValueError(
                f"{what} needs the fit itself, which a saved result does not hold; run the "
                "estimator on the dataset with binning=field, which keeps these bins"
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


def found_times(field: FieldResult, name: str | None, bands: np.ndarray) -> np.ndarray:
    """The change points (IJD) that a result's search found in the counts of ``bands`` alone.

    A step that was found with other counts is known from elsewhere, and must not be smoothed away.
    """
    j, edges = len(field) if name is None else field._index(name), field._edges()
    slack = 1 + 1e-6  # for rounding
    inside = (bands[:, 0] < slack * edges[:, :1]) & (edges[:, 1:] < slack * bands[:, 1])
    held = inside.any(axis=1)
    if field.settings["shared_bins"]:
        held &= held.all()
    times = [np.empty(0)]
    for band in np.flatnonzero(held).tolist():
        rows = field._rows("bins", j, band)[1:]
        times.append((rows[~rows["given"]] if "given" in rows.colnames else rows)["tstart"].data)
    return np.unique(np.concatenate(times))


def _checked(index: int, count: int, what: str) -> int:
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise ValueError(f"{what} {index!r} does not exist; give a number from 0 to {count - 1}")
    return int(index) % count


def _disjoint(bands: np.ndarray) -> bool:
    bands = bands[np.argsort(bands[:, 0])]
    return bool((bands[1:, 0] >= bands[:-1, 1]).all())
