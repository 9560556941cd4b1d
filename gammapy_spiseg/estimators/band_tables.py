"""From the core's fit of a band to its tables of bins, sources and diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy import units as u
from astropy.table import Table
from scipy import sparse

from ..core.counts.fit import CountsFit
from ..core.inference import diagnostics
from ..core.time_bins import TimeBins
from ..data.observation import Observation
from .band_fits import GroupFit
from .fluxes import Fluxes, Partners, Values, least_squares
from .results.band import BandResult
from .results.flags import join_flags
from .results.tables import flux_columns, limit_columns

# A choice that keeps the list short: below it a neighbour causes under 1 % of a flux's variance.
_LISTED_CORRELATION = 0.1


class BinExposures:
    """The exposures of each bin that saw its component; one such exposure is an entry."""

    def __init__(self, bins: TimeBins, seen: np.ndarray) -> None:
        bins = bins.aligned(seen)
        self.seen, self.component, self.first = seen, bins.component, bins.first
        self.entry_component, self.entry_exposure = np.nonzero(seen.T)
        self._heads = np.flatnonzero(bins.starts[self.entry_exposure, self.entry_component])
        self.n_exposures = np.diff(self._heads, append=len(self.entry_exposure))
        self.last = self.entry_exposure[self._heads + self.n_exposures - 1]

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce values by entry to values by bin."""
        return operation.reduceat(values, self._heads)


@dataclass(frozen=True, eq=False)
class BandTables:
    """Builds the results of a group's bands.

    Attributes
    ----------
    names : list of str
        The fits' K sources.
    reported : ndarray of int
        Those that the result lists, in the tables' order of components.
    seen : ndarray of bool (N, K + 1)
        Where any band of the field measures a component.
    edge : float
        The angle from the axis, in degrees, at which the edge of the field begins.
    n_sigma_ul : float, optional
        The significance of the upper limits, if they are wanted.
    """

    group: GroupFit
    observation: Observation
    names: list[str]
    reported: np.ndarray
    seen: np.ndarray
    edge: float
    n_sigma_ul: float | None

    @cached_property
    def components(self) -> np.ndarray:
        """The fits' components in the tables' order: the reported sources, then the background."""
        return np.append(self.reported, len(self.names))

    def band(self, i: int, energy: np.ndarray) -> BandResult:
        """The result of the group's ``i``-th band, whose edges are ``energy`` (keV)."""
        fit, closest = self.group.fits[i], self.group.closest[i]
        fluxes = self.group.posterior[i] if self.group.posterior else least_squares(fit)
        bins = self._layout(fit)
        entries = bins.entry_exposure, self.components[bins.entry_component]
        # Each bin's number in the fit, or -1 where this band has no data in it.
        numbers = np.where(fit.seen[entries], fit.solution.index[entries], -1)
        index = bins.reduce(np.maximum, numbers)
        # Each bin's least angle from the axis; zero for what has no one position.
        assert fit.model.off_axis is not None
        offset = bins.reduce(np.minimum, np.pad(fit.model.off_axis, ((0, 0), (0, 1)))[entries])
        rows = self._bin_table(bins, index, offset.astype(float), i, fluxes)
        return BandResult(
            energy_min=energy[0] * u.keV,
            energy_max=energy[1] * u.keV,
            counts=fit.model.counts,
            npred=closest.npred,
            background=closest.background,
            sigma=closest.sigma,
            mask=closest.used,
            chi2=closest.chi2,
            dof=closest.dof,
            chi2_stat=closest.chi2_stat,
            systematic=closest.systematic,
            cost=self.group.cost,
            covariance=_covariance(fluxes, index),
            _seen=bins.seen,
            _tables={
                "bins": rows,
                "sources": self._source_table(bins, rows, i, fluxes),
                "change_points": self._change_point_table(bins),
                "correlations": self._correlation_table(fluxes.correlations),
                "outliers": self._outlier_table(closest),
            },
            _livetime=self._livetime,
            _posterior=fluxes.posterior and replace(fluxes.posterior, sources=self.reported),
        )

    @cached_property
    def _livetime(self) -> np.ndarray:
        live = self.observation.livetime
        return live.sum(axis=1) / np.maximum(np.count_nonzero(live, axis=1), 1)

    def _layout(self, fit: CountsFit) -> BinExposures:
        seen, starts = self.group.seen, self.group.bins.starts.copy()
        # A source that only other bands see still gets a bin here, of unknown flux.
        seen = np.where(seen.any(axis=0), seen, self.seen)
        # The fit breaks the background wherever its pattern changes.
        seen[:, -1], starts[:, -1] = fit.seen[:, -1], fit.starts[:, -1]
        return BinExposures(TimeBins(starts[:, self.components]), seen[:, self.components])

    def _bin_table(
        self, bins: BinExposures, index: np.ndarray, offset: np.ndarray, i: int, fluxes: Fluxes
    ) -> Table:
        fit, pointings = self.group.fits[i], self.observation.pointings

        def by_bin(values: np.ndarray, missing: float = np.nan) -> np.ndarray:
            return np.append(values, missing)[index]

        table = Table(
            {
                "component": bins.component,
                "tstart": pointings["tstart"].data[bins.first],
                "tstop": pointings["tstop"].data[bins.last],
                "first": bins.first,
                "last": bins.last,
                "n_exposures": bins.n_exposures,
                "livetime": bins.reduce(np.add, self._livetime[bins.entry_exposure]),
                "offset": offset,
                **flux_columns(*map(by_bin, fluxes.bins)),
            }
        )
        flux, plain = table["flux"].data, Values(fit.flux, fit.error_stat, fit.error_sys)
        if self.group.bootstrap is not None:
            spread = np.hypot(self.group.bootstrap[i], plain.sys)
            table["flux_err_bootstrap"] = by_bin(np.where(np.isnan(plain.flux), np.nan, spread))
        table.update(limit_columns(flux, table["flux_err"].data, self.n_sigma_ul))
        misfit = diagnostics.misfit_by_bin(self.group.closest[i], fit)
        table["reduced_chi2"] = by_bin(misfit.reduced_chi2)
        source, *both = fluxes.bin_partners
        partners = Partners(by_bin(source, -1), *map(by_bin, both))
        place = bins.first, self.components[bins.component]
        table["flags"] = join_flags(
            undetermined=np.isnan(flux),
            confused=partners.source >= 0,
            edge=offset > self.edge,
            poor_fit=by_bin(misfit.poor, False),
            outside=self.group.plan.outside[place],
            unconverged=~fluxes.converged[place[1]],
        )
        table["confused_with"] = self._named(partners.source)
        table["index"] = np.arange(len(table))
        table.update(_beside(partners, Values(*map(by_bin, plain))))
        given = TimeBins(self.group.plan.given[:, self.components]).aligned(bins.seen)
        table["given"] = given.changes[bins.first, bins.component]
        return table

    def _source_table(self, bins: BinExposures, rows: Table, i: int, fluxes: Fluxes) -> Table:
        n, own, fit = len(self.reported), bins.component < len(self.reported), self.group.fits[i]
        mean = flux_columns(*(values[self.reported] for values in fluxes.means))
        partners = Partners(*(values[self.reported] for values in fluxes.mean_partners))
        central = np.bincount(bins.component[own], rows["offset"].data[own] <= self.edge, n)
        known, steady = np.isfinite(mean["flux"]), self.group.plan.steady[self.reported]
        variability = self.group.final_appraisal.variability[self.reported]
        return Table(
            {
                "n_exposures": bins.seen[:, :n].sum(axis=0),
                "n_bins": np.bincount(bins.component[own], minlength=n),
                **mean,
                "variability": np.where(known & ~steady, variability, np.nan),
                "flags": join_flags(
                    undetermined=~known,
                    confused=partners.source >= 0,
                    edge=central == 0,
                    poor_fit=diagnostics.misfit_by_source(self.group.closest[i]).poor[
                        self.reported
                    ],
                    interrupted=np.full(n, self.group.interrupted),
                    unconverged=~fluxes.converged[self.reported],
                ),
                "confused_with": self._named(partners.source),
                **_beside(partners, Values(*fit.combine(fit.mean_weights()[:, self.reported]))),
            }
        )

    def _change_point_table(self, bins: BinExposures) -> Table:
        row = {int(j): i for i, j in enumerate(self.reported)}
        points = self.group.final_appraisal.change_points
        component = np.array([row[point.component] for point in points], dtype=int)
        exposure = np.array([point.exposure for point in points], dtype=int)
        start, stop = (self.observation.pointings[name].data for name in ("tstart", "tstop"))
        table = Table({"component": component, "time": start[exposure], "exposure": exposure})
        for name in ("delta_chi2", "significance"):
            table[name] = np.array([getattr(point, name) for point in points], dtype=float)
        intervals = np.array([point.intervals for point in points], dtype=int).reshape(-1, 2, 2)
        # A bin that begins with an exposure means a change at any time since the middle of the
        # one before that saw the source, and up to the middle of its own.
        numbers = np.where(bins.seen, np.arange(len(start), dtype=np.int32)[:, None], 0)
        latest = np.maximum.accumulate(numbers, axis=0)
        middle = (start + stop) / 2
        for level, (low, high) in zip((68, 95), intervals.transpose(1, 2, 0), strict=True):
            table[f"time_min_{level}"] = middle[latest[np.maximum(low - 1, 0), component]]
            table[f"time_max_{level}"] = middle[high]
        return table

    def _correlation_table(self, matrix: np.ndarray) -> Table:
        one, other = np.nonzero(np.triu(np.abs(matrix) >= _LISTED_CORRELATION, 1))
        order = np.argsort(matrix[one, other], kind="stable")
        one, other = one[order], other[order]
        columns = self._named(one), self._named(other), matrix[one, other]
        return Table(columns, names=("name", "neighbour", "correlation"))

    def _outlier_table(self, fit: CountsFit) -> Table:
        exposures, detectors = diagnostics.find_outliers(fit)
        gone_exposures, gone_detectors = (~np.isnan(part) for part in self.group.dropped)
        rows, columns = (
            np.flatnonzero(exposures | gone_exposures),
            np.flatnonzero(detectors | gone_detectors),
        )
        now = diagnostics.misfit_by_exposure(fit), diagnostics.misfit_by_detector(fit)
        chi2 = [
            np.where(np.isnan(then), misfit.reduced_chi2, then)
            for then, misfit in zip(self.group.dropped, now, strict=True)
        ]
        ids = np.asarray(self.observation.pointings["id"], dtype=str)
        return Table(
            {
                "id": np.append(ids[rows], np.full(len(columns), "")),
                "exposure": np.append(rows, np.full(len(columns), -1)),
                "detector": np.append(np.full(len(rows), -1), self.observation.detectors[columns]),
                "reduced_chi2": np.append(chi2[0][rows], chi2[1][columns]),
                "dropped": np.append(gone_exposures[rows], gone_detectors[columns]),
            }
        )

    def _named(self, sources: np.ndarray) -> np.ndarray:
        """The names of sources; an empty one for -1."""
        return np.array([*self.names, ""])[sources]


def _beside(partners: Partners, plain: Values) -> dict[str, np.ndarray]:
    """The columns of the sum with a look-alike, and of the least-squares fit."""
    fitted = flux_columns(*plain)
    return {
        "flux_sum": partners.flux,
        "flux_sum_err": partners.error,
        "flux_ls": fitted["flux"],
        "flux_ls_err": fitted["flux_err"],
    }


def _covariance(fluxes: Fluxes, index: np.ndarray) -> sparse.csr_array:
    """The covariance in the tables' order of bins, without the undetermined ones."""
    rows = np.flatnonzero(np.append(np.isfinite(fluxes.bins.flux), False)[index])
    shape = len(index), len(fluxes.bins.flux)
    take = sparse.csr_array((np.ones(len(rows)), (rows, index[rows])), shape=shape)
    return sparse.csr_array(take @ fluxes.covariance @ take.T)
