"""One run of the estimator on one dataset."""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u

from .._version import __version__
from ..core.counts.model import CountsModel
from ..data.bin_rules import BACKGROUND
from ..data.times import to_ijd
from ..datasets import SPIDataset
from .band_fits import GroupFit, LiveFit, fit_group, with_bootstrap
from .band_tables import Assembly
from .binning import earlier_times, parse_rule
from .image_space import ExternalBins
from .options import energy_bands, plain
from .plan import Plan
from .results.band import BandResult, band_label
from .results.field import FieldResult
from .results.flags import band_notes, listed
from .results.sources import DEFAULT, never_in_view, pick, source_table, spread

if TYPE_CHECKING:
    from .lightcurve import LightCurveSegmentationEstimator

__all__ = ["Analysis"]

log = logging.getLogger(__name__)

# keV. Above it single events hold electronic noise, and few of most sources' photons.
_DEFAULT_ENERGY_MAX = 400.0
_FOUND_BINS = (
    "the errors take the found bins as given, and so are too small: by about a fifth among a few "
    "variable sources, and by up to half in a crowded field; bootstrap includes the choice of bins"
)
_LIBRARIES = ("gammapy", "astropy", "numpy", "scipy", "numba")


class Analysis:
    """Turns an estimator's options and its input into fits, and those into a `FieldResult`."""

    def __init__(self, estimator: LightCurveSegmentationEstimator, datasets: Any) -> None:
        self.options = estimator
        self.notes: list[str] = []
        self.dataset = self._joined(datasets)
        self.notes[:0] = self.dataset.notes
        self.catalog, self.sources = self.dataset.sources, self.dataset.sources_in_view
        self.names = [source.name for source in self.sources]
        self._usable_channels = self.dataset.mask.data.any(axis=(0, 1, 3, 4))
        self.bands = self._energy_bands()

    def say(self, notes: Iterable[str], level: int = logging.WARNING) -> None:
        """Log ``notes`` and keep them, each once."""
        for note in notes:
            if note not in self.notes:
                log.log(level, note)
                self.notes.append(note)

    def _joined(self, datasets: Any) -> SPIDataset:
        if isinstance(datasets, str) or not isinstance(datasets, Iterable):
            datasets = [datasets]
        ours = [dataset for dataset in datasets if isinstance(dataset, SPIDataset)]
        if not ours:
            raise ValueError("the estimator needs an SPIDataset, such as SPIDataset.read gives")
        if others := [
            str(getattr(d, "name", d)) for d in datasets if not isinstance(d, SPIDataset)
        ]:
            self.say([f"left out the datasets that are not SPI's: {listed(others)}"])
        # A copy, so that the result is not changed by what is later assigned to the dataset.
        dataset = copy.copy(ours[0]) if len(ours) == 1 else SPIDataset.join(ours)
        if dataset.models is None and dataset.neighbours is None:
            raise ValueError(
                f"{dataset.observation.label}: the dataset has no sources; set its models, as in "
                "dataset.models = read_catalog(...)"
            )
        return dataset

    def _energy_bands(self) -> np.ndarray:
        """The bands (n, 2) in keV, on the channels' own edges."""
        data = self.dataset.observation
        if self.options.energy_edges is None:
            bands = _default_band(data.energy_edges, self._usable_channels)
            self.say([f"no energy_edges were given; took {band_label(*bands[0])}"], logging.INFO)
        else:
            bands = energy_bands(self.options.energy_edges)
        bands = data.energy_edges[[data.edge_indices(band) for band in bands]]
        for band in bands:
            caveats = self.dataset.response.notes(band, data.detectors)
            self.say(filter(None, [data.noise_warning(*band), *caveats, self._masked_note(band)]))
        return bands

    def _masked_note(self, band: np.ndarray) -> str | None:
        data = self.dataset.observation
        usable = self._usable_channels[slice(*data.edge_indices(band))]
        if usable.all() or not usable.any():
            return None
        return (
            f"{band_label(*band)}: {np.sum(~usable)} of its {usable.size} channels are masked, so "
            "the fluxes are extrapolated to the whole band with each source's assumed spectrum"
        )

    def chosen_source(self) -> str:
        """The name of the estimator's ``source``, which must be in view."""
        if self.options.source is not None:
            if (name := pick(self.catalog, self.options.source)) not in self.names:
                raise never_in_view(name)
            return name
        if len(self.names) != 1:
            choices = (
                f"choose one of {listed(self.names)} with source=" if self.names else "none is"
            )
            raise ValueError(f"a light curve needs one source in view: {choices}")
        return self.names[0]

    def run(self) -> FieldResult:
        """Search and fit."""
        models = [self.dataset.counts_model(*(band * u.keV)) for band in self.bands]
        if all(map(_absorbs_everything, models)):
            raise ValueError(
                f"{self.dataset.observation.label}: a detector pattern fitted to one exposure "
                "absorbs all its counts; add exposures, or give the background a pattern"
            )
        external = self._external(models)
        numbers = np.arange(len(models))
        members = [numbers] if self.options.shared_bins else list(numbers[:, None])
        groups: list[GroupFit] = []
        for own in members:
            plan = self._plan(self.bands[own], external)
            groups.append(self._fit([models[i] for i in own], own, plan, groups))
            if _has_found_bins(groups[-1], plan) and groups[-1].bootstrap is None:
                self.say([_FOUND_BINS], logging.INFO)
        return self._result(groups, members, external)

    def _spread(self, option: Any, default: Any) -> list[Any]:
        return spread(option, default, self.names, self.catalog)

    def _external(self, models: list[CountsModel]) -> ExternalBins | None:
        options, data = self.options, self.dataset.observation
        if options.external is None:
            return None
        seen = np.logical_or.reduce([m.sources.seen & m.mask.any(1, keepdims=True) for m in models])
        catalog = source_table(self.catalog)
        found = ExternalBins.find(
            options.external, options.external_options, catalog, self.names, seen, data
        )
        self.notes += found.remarks
        rest = {"search": "searched in SPI's data", "constant": "constant"}[options.uncovered]
        self.say(found.notes(rest if options.method == "image" else None, data.pointings))
        return found

    def _plan(self, bands: np.ndarray, external: ExternalBins | None) -> Plan:
        plan = Plan.blank(self.dataset.observation, len(self.names) + 1)
        start = self.options.start_from
        start = start if isinstance(start, FieldResult | None) else FieldResult.read(start)
        rules, named = self._rules()
        new = []
        for j, (name, rule) in enumerate(zip([*self.names, None], rules, strict=True)):
            if start is not None and (times := earlier_times(start, name, bands)) is not None:
                plan.begin(j, times)
            if not isinstance(rule, FieldResult):
                plan.follow(j, rule)
            elif (times := earlier_times(rule, name, bands)) is not None:
                plan.keep(j, times)
            else:
                new.append(str(name))
        if new:
            self.say([f"searched the sources that the earlier result lacks: {listed(new)}"])
        if external is not None:
            self._add_external(plan, external, named)
        if (outside := np.flatnonzero(plan.outside[:, :-1].any(axis=0))).size:
            who = listed([self.names[j] for j in outside])
            self.say([f"exposures between the intervals get bins flagged 'outside', for {who}"])
        self._add_change_points(plan)
        return plan

    def _add_change_points(self, plan: Plan) -> None:
        first, last = self.dataset.observation.ijd[[0, -1]]
        given = self._spread(self.options.change_points or {}, [])
        for j, name in enumerate([*self.names, BACKGROUND]):
            times = np.ravel(to_ijd(given[j]))
            plan.force(j, times)
            if idle := np.count_nonzero((times <= first) | (times > last)):
                self.say([f"{name}: {idle} change point(s) lie outside the data, and do nothing"])

    def _rules(self) -> tuple[list[Any], list[bool]]:
        """Each component's rule for bins, and whether it was given by name."""
        given = self.options.binning
        given = given if isinstance(given, Mapping) else {DEFAULT: given}
        rules = {key: parse_rule(f"binning of {key}", rule) for key, rule in given.items()}
        named = self._spread({key: key != DEFAULT for key in rules}, False)
        # A background held constant by accident would put its variations into the sources.
        if not isinstance(rules.get(DEFAULT), FieldResult):
            rules.setdefault(BACKGROUND, "search")
        return self._spread(rules, "search"), named

    def _add_external(self, plan: Plan, external: ExternalBins, named: list[bool]) -> None:
        search_rest = self.options.uncovered == "search"
        for j in range(len(self.names)):
            if self.options.method != "image":
                if j in external.blocks and not plan.fixed[j]:
                    external.begin(plan, j)
            elif j in external.blocks and not named[j]:
                external.impose(plan, j, search_rest)
            elif not (search_rest or named[j] or plan.fixed[j]):
                plan.follow(j, "constant")

    def _search_options(self) -> dict[str, Any]:
        options = self.options
        names = "cost false_alarm effort width memory n_jobs statistic systematic"
        penalties = self._spread(options.penalty, None)
        return {
            **{name: getattr(options, name) for name in names.split()},
            "method": "greedy" if options.method == "greedy" else "joint",
            "penalty": [p.lower() if isinstance(p, str) else p for p in penalties],
            "min_length": self._spread(options.min_length, 1),
        }

    def _fit(
        self, models: list[CountsModel], bands: np.ndarray, plan: Plan, done: list[GroupFit]
    ) -> GroupFit:
        options, search = self.options, self._search_options()
        label = band_label(self.bands[bands].min(), self.bands[bands].max())
        if not (done and done[-1].interrupted):
            try:
                group = fit_group(
                    models, plan, search, options.drop_outliers, options.progress, label
                )
            except KeyboardInterrupt:
                if not done:
                    raise
            else:
                if group.interrupted or not options.bootstrap:
                    return group
                samples = options.bootstrap, options.random_state
                return with_bootstrap(group, plan, search, *samples, options.progress)
        # After Ctrl-C, the best bins known for a band not yet searched are the last band's.
        starts = np.where(plan.fixed, plan.starts, done[-1].starts)
        plan = replace(plan, starts=starts, fixed=np.ones_like(plan.fixed))
        return replace(fit_group(models, plan, search, False, False, label), interrupted=True)

    def _result(
        self, groups: list[GroupFit], members: list[np.ndarray], external: ExternalBins | None
    ) -> FieldResult:
        data, seen = self.dataset.observation, np.logical_or.reduce([g.seen for g in groups])
        reported = np.flatnonzero(seen[:, :-1].any(axis=0))
        sources = [self.sources[j] for j in reported]
        names = [source.name for source in sources]
        if lost := [name for name in self.names if name not in names]:
            self.say([f"left out the sources that no usable exposure sees: {listed(lost)}"])
        if not names:
            self.say(["none of the dataset's sources is in view"])
        bands = [
            band
            for group, own in zip(groups, members, strict=True)
            for band in self._band_results(group, own, reported, seen)
        ]
        fits = [fit for group in groups for fit in group.fits]
        for band, fit in zip(bands, fits, strict=True):
            self.say([*(f"{band.label}: {note}" for note in fit.notes), *band_notes(band, names)])
        if interrupted := any(group.interrupted for group in groups):
            self.say(
                ["interrupted: these are the best bins so far, with no change-point statistics"]
            )
        settings = plain(self.options.config_parameters)
        settings.update(energy_edges=plain(self.bands * u.keV))
        settings.update(background=self.dataset.background.description, data=list(data.origin))
        curves = {} if external is None else external.curves
        return FieldResult(
            sources=source_table(sources),
            unseen=[source.name for source in self.catalog if source.name not in names],
            bands=bands,
            pointings=data.pointings.copy(),
            dropped=data.dropped.copy(),
            detectors=data.detectors,
            response=self.dataset.response.description,
            settings=settings,
            versions={
                "gammapy_spiseg": __version__,
                **{name: version(name) for name in _LIBRARIES},
            },
            notes=list(dict.fromkeys(self.notes)),
            interrupted=interrupted,
            external={name: curve for name, curve in curves.items() if name in names},
            _spectra=[source.spectral_model.copy() for source in sources],
            _live=LiveFit(
                self.dataset, self.sources, reported, self.bands, fits, self.options.progress
            ),
        )

    def _band_results(
        self, group: GroupFit, own: np.ndarray, reported: np.ndarray, seen: np.ndarray
    ) -> list[BandResult]:
        options = self.options
        assembly = Assembly(
            group,
            self.dataset.observation,
            self.names,
            reported,
            seen,
            edge=self.dataset.response.checked_offset,
            n_sigma_ul=options.n_sigma_ul if "ul" in options.selection_optional else None,
        )
        return [assembly.band(i, self.bands[number]) for i, number in enumerate(own)]


def _has_found_bins(group: GroupFit, plan: Plan) -> bool:
    """Whether a source that was searched has more than one bin."""
    later = group.starts & (np.cumsum(group.seen, axis=0) > 1)
    return bool((later & ~plan.fixed)[:, :-1].any())


def _absorbs_everything(model: CountsModel) -> bool:
    """Whether each exposure with data has a fitted pattern to itself."""
    if model.groups is None:
        return False
    groups = model.groups[model.mask.any(axis=1)]
    return len(np.unique(groups)) == len(groups)


def _default_band(edges: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The first unbroken run of usable channels, cut where the electronic noise begins."""
    first = int(usable.argmax())
    clean = usable & (edges[1:] <= _DEFAULT_ENERGY_MAX + 0.005)
    run = np.append((clean if clean[first] else usable)[first:], False)
    return np.array([[edges[first], edges[first + max(1, int(run.argmin()))]]])
