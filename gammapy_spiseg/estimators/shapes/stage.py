"""The stage of a run that settles each source's spectral shape, and what the result says of it.

The search runs with the models' own shapes: a wrong one scales a source's fluxes, and hardly moves
its steps. A few wide channels are then fitted on the bins found, a shape is fitted to each
source's channels, and the bands are fitted again on the same bins.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from astropy import units as u
from astropy.table import Column, Table
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel, SpectralModel

from ..._cores import run_in_threads
from ...core.counts.fit import CountsFit, fit_counts
from ...core.counts.model import CountsModel
from ...core.options import FitOptions
from ...datasets.integrals import bin_flux
from ...datasets.sky_cells import point_direction
from ...io.catalog.columns import DEFAULT_INDEX
from ...io.catalog.ridge import is_ridge
from ...io.catalog.shapes import has_default_shape, shaped_spectrum
from ..band_fits import GroupFit
from ..field_data import FieldData
from ..options import IndexRule
from ..results.band import BandResult, band_label
from ..results.flags import Notes, listed
from ..results.sources import ASSUMED, FITTED, GIVEN, index_and_cutoff, source_table
from ..results.tables import add_shape_error
from .channels import Areas, BinFluxes, Probe, fit_channels, wide_channels
from .fit import Folding, Shape, fit_shape, index_offsets

__all__ = ["Shapes", "find_shapes", "refitted", "with_given_indices"]

# A fraction of a flux that is worth a warning: a third of the error of the response's flux scale.
_NOTABLE = 0.03
# A band whose flux changes by less for a unit of index is too narrow for a given shape to be
# checked: it would have to be wrong by over 0.6 to be notable.
_NARROW = 0.05
# In a band whose flux changes by more, an assumed shape can be worse than the response's scale.
_WIDE = 0.1


@dataclass(frozen=True, eq=False)
class Shapes:
    """Where the shapes of K sources come from, and what they leave open in n bands.

    Attributes
    ----------
    origin, index_error : ndarray (K,)
        The error is NaN unless channels were fitted for the shape.
    flux_error, slope : ndarray (n, K)
        The fraction by which a flux is uncertain, and that by which it rises for a unit of index.
    offset, weight : ndarray (N, K)
        By how much the index in each exposure surely differs from the mean one, and the flux there.
    """

    origin: np.ndarray
    index_error: np.ndarray
    flux_error: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    weight: np.ndarray

    @classmethod
    def unfitted(cls, data: FieldData, rules: Sequence[IndexRule]) -> Shapes:
        """The shapes as the models have them."""
        k, n = len(data.sources), len(data.dataset.observation)
        ours = (
            is_ridge(source) or (isinstance(rule, str) and has_default_shape(source.spectral_model))
            for source, rule in zip(data.sources, rules, strict=True)
        )
        origin = [ASSUMED if is_ours else GIVEN for is_ours in ours]
        by_band, by_exposure = np.zeros((2, len(data.bands), k)), np.zeros((2, n, k), np.float32)
        return cls(np.array(origin, dtype=object), np.full(k, np.nan), *by_band, *by_exposure)

    def add_errors(
        self, band: BandResult, i: int, reported: np.ndarray, n_sigma_ul: float | None
    ) -> None:
        """Add the shapes' errors to the tables of the ``i``-th band, which is being made."""
        bins, sources = band._tables["bins"], band._tables["sources"]
        own = bins[bins["component"] < len(reported)]
        fractions = self._fractions(i, reported[own["component"]], own["first"], own["last"])
        add_shape_error(bins, np.pad(fractions, (0, len(bins) - len(own))), n_sigma_ul)
        add_shape_error(sources, self._fractions(i, reported, 0, len(self.offset) - 1), None)

    def _fractions(
        self, i: int, j: np.ndarray, first: np.ndarray | int, last: np.ndarray | int
    ) -> np.ndarray:
        """The relative errors of the fluxes of the sources ``j``, each over a run of exposures."""
        sums = np.cumsum([self.offset * self.weight, self.weight], axis=1, dtype=float)
        sums = np.pad(sums, ((0, 0), (1, 0), (0, 0)))
        moment, total = sums[:, last + 1, j] - sums[:, first, j]
        offset = moment / np.where(total > 0, total, np.inf)
        return np.hypot(self.flux_error[i, j], self.slope[i, j] * offset)

    def table(self, sources: Sequence[SkyModel], reported: np.ndarray) -> Table:
        """The result's table of the ``reported`` sources, with their shapes."""
        table = source_table(sources)
        shapes = np.reshape([index_and_cutoff(each.spectral_model) for each in sources], (-1, 2))
        table["spectrum_origin"] = self.origin[reported].astype(str)
        table["spectrum_index"] = shapes[:, 0]
        table["spectrum_index_err"] = self.index_error[reported]
        table["spectrum_cutoff"] = Column(shapes[:, 1], unit="keV")
        return table


def with_given_indices(data: FieldData, rules: Sequence[IndexRule]) -> FieldData:
    """The data with a power law for each source whose rule is a number."""
    pairs = zip(data.sources, rules, strict=True)
    return data.with_spectra(
        {
            source.name: _spectrum(source, data.bands, rule, 0.0)
            for source, rule in pairs
            if not isinstance(rule, str) and not is_ridge(source)
        }
    )


def find_shapes(
    data: FieldData,
    models: Sequence[CountsModel],
    fit: CountsFit,
    rules: Sequence[IndexRule],
    notes: Notes,
    n_jobs: int | None,
) -> tuple[FieldData, Shapes]:
    """The data with the shapes that its channels give on the bins of ``fit``.

    ``models`` are those of all bands, with the present shapes.
    """
    shapes, channels = Shapes.unfitted(data, rules), wide_channels(data)
    probes = [
        probe
        for j, source in enumerate(data.sources)
        if _is_point(source) and (probe := Probe.of(fit, j))
    ]
    if not probes:
        return data, shapes
    free = [p.source for p in probes if _is_free(data.sources[p.source], rules[p.source])]
    areas = Areas(data, np.vstack([channels, data.bands]))
    foldings = [Folding(areas, areas(probe), len(channels)) for probe in probes]
    slopes = foldings[0].slope(DEFAULT_INDEX, 0.0)[1]
    if not free and np.abs(slopes).max() < _NARROW:
        return data, shapes
    fluxes = fit_channels(data, fit, channels, probes, n_jobs) if len(channels) > 1 else None
    if fluxes is None or np.isfinite(fluxes.variance).any(axis=0).sum() < 2:
        _say_assumed(data, [data.names[j] for j in free], slopes, notes)
        return data, shapes
    spectra, doubted = {}, []
    jobs = (
        partial(_fit_source, data.sources[probe.source], probe.source, folding, fluxes)
        for probe, folding in zip(probes, foldings, strict=True)
    )
    for probe, folding, shape in zip(probes, foldings, run_in_threads(jobs, n_jobs), strict=True):
        j, source = probe.source, data.sources[probe.source]
        if j in free:
            _record(shapes, j, shape, folding, fluxes)
            if shape.say or type(source.spectral_model) is not PowerLawSpectralModel:
                spectra[source.name] = _spectrum(source, data.bands, shape.index, shape.decay)
        elif shape.say:
            given = np.array([probe.unit_counts(model.sources) for model in models])
            change = given / folding.at(shape.index, shape.decay)[1] - 1
            doubted += _doubt(data, j, change, shape.flux_error)
    _say_fitted(data, shapes, doubted, notes)
    return data.with_spectra(spectra), shapes


def refitted(group: GroupFit, models: Sequence[CountsModel], options: FitOptions) -> GroupFit:
    """The group's bands on the same bins, with the sources' columns of other ``models``."""
    fits, closest = [], []
    for fit, own, model in zip(group.fits, group.closest, models, strict=True):
        model, statistic = replace(own.model, sources=model.sources), options.statistic
        new = fit_counts(
            model, own.requested, statistic=statistic, systematic=options.systematic, initial=own
        )
        closest.append(new)
        if fit is not own:
            starts, errors = fit.requested, new.response_errors
            new = fit_counts(model, starts, statistic=statistic, systematic=errors, initial=new)
        fits.append(new)
    change = sum(new.chi2 - old.chi2 for new, old in zip(closest, group.closest, strict=True))
    return replace(group, fits=fits, closest=closest, cost=group.cost + change)


def _is_point(source: SkyModel) -> bool:
    return point_direction(source.spatial_model) is not None


def _is_free(source: SkyModel, rule: IndexRule) -> bool:
    """Whether the data are to give the source's shape."""
    wanted = rule == "fit" or (rule == "auto" and has_default_shape(source.spectral_model))
    return wanted and _is_point(source)


def _counts(flux: np.ndarray, variance: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, ...]:
    return flux * unit, variance * np.where(unit != 0, unit**2, np.inf)


def _fit_source(source: SkyModel, j: int, folding: Folding, fluxes: BinFluxes) -> Shape:
    spectrum = source.spectral_model
    default = spectrum.index.value if type(spectrum) is PowerLawSpectralModel else DEFAULT_INDEX
    counts, variance = _counts(fluxes.mean[j], fluxes.mean_variance[j], fluxes.unit_counts[j])
    return fit_shape(folding, counts, variance, float(default))


def _record(shapes: Shapes, j: int, shape: Shape, folding: Folding, fluxes: BinFluxes) -> None:
    shapes.origin[j] = FITTED if shape.say else ASSUMED
    shapes.index_error[j], shapes.flux_error[:, j] = shape.index_error, shape.flux_error
    shapes.slope[:, j] = folding.slope(shape.index, shape.decay)[1]
    solution, seen = fluxes.fit.solution, fluxes.fit.seen[:, j]
    own = slice(*solution.offsets[j : j + 2])
    counts, variance = _counts(fluxes.flux[own], fluxes.variance[own], fluxes.unit_counts[j])
    bins = solution.index[seen, j] - own.start
    # A source that is not detected has no shape to differ from, whatever leaks into its channels.
    shapes.offset[seen, j] = shape.say * index_offsets(folding, shape, counts, variance)[bins]
    shapes.weight[seen, j] = np.maximum(solution.flux[own] * solution.determined[own], 0.0)[bins]


def _spectrum(source: SkyModel, bands: np.ndarray, index: float, decay: float) -> SpectralModel:
    """A frozen model of this shape, with the flux that the source's own has over all the bands.

    Its values are rounded to the digits that the outputs state.
    """
    cutoff = 1 / decay if decay else np.inf
    spectrum = shaped_spectrum(*(float(f"{value:.4g}") for value in (index, cutoff)))
    span = np.array([bands.min(), bands.max()])
    with np.errstate(all="ignore"):
        ratio = u.Quantity(bin_flux(source.spectral_model, span) / bin_flux(spectrum, span), "")
    if 0 < ratio[0] < np.inf:
        spectrum.amplitude.value *= float(ratio[0])
    return spectrum


def _doubt(data: FieldData, j: int, change: np.ndarray, error: np.ndarray) -> list[str]:
    """A source in words, if the data's shape would ``change`` a band's flux notably and surely."""
    i = int(np.argmax(np.abs(change) - 3 * error))
    if abs(change[i]) <= max(_NOTABLE, 3 * error[i]):
        return []
    return [f"{data.names[j]} ({change[i]:+.0%} in {band_label(*data.bands[i])})"]


def _say_assumed(data: FieldData, names: list[str], slopes: np.ndarray, notes: Notes) -> None:
    if names:
        i = int(np.abs(slopes).argmax())
        notes.say(
            f"one channel gives no spectral shape, so it is assumed for {listed(names)}; a flux in "
            f"{band_label(*data.bands[i])} would change by {slopes[i]:+.0%} for each unit of "
            "index, which is not in its error. Give the index, or more channels",
            level=logging.WARNING if abs(slopes[i]) > _WIDE else logging.INFO,
        )


def _say_fitted(data: FieldData, shapes: Shapes, doubted: list[str], notes: Notes) -> None:
    if doubted:
        notes.say(
            "the data disagree with the spectral shape that was given, which is kept; their own "
            f"(--index fit, or index='fit') would change the flux of {listed(doubted)}"
        )
    spread = np.ma.masked_array(shapes.offset, shapes.weight == 0).ptp(axis=0).filled(0.0)
    largest = np.abs(shapes.slope).max(axis=0) * spread
    if changing := [data.names[j] for j in np.flatnonzero(largest > _NOTABLE)]:
        notes.say(
            f"the spectral shape of {listed(changing)} changes with time, but the fluxes assume "
            "one shape; their errors allow for that, and narrower bands avoid it"
        )
