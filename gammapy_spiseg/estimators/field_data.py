"""The data of one run: one dataset, its sources in view, and the energy bands."""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy import units as u
from gammapy.datasets import Datasets
from gammapy.modeling.models import SkyModel, SpectralModel

from ..core.counts.model import CountsModel
from ..data.energy import EDGE_TOLERANCE, energy_bands
from ..data.names import name_key
from ..datasets import SPIDataset
from ..datasets.bands import Band
from ..io.catalog.ridge import RIDGE, galactic_ridge, is_ridge
from .results.band import band_label
from .results.flags import Notes, listed
from .results.sources import Source, never_in_view, pick

# keV. Above it single events hold electronic noise, and few of most sources' photons.
_DEFAULT_ENERGY_MAX = 400.0
#: The channels that may inform a spectral shape unasked. Below them no response is checked.
CLEAN_ENERGIES = 25.0 - EDGE_TOLERANCE, _DEFAULT_ENERGY_MAX + EDGE_TOLERANCE


@dataclass(frozen=True, eq=False)
class FieldData:
    """A dataset, the K of its ``sources`` that are in view, and ``bands`` (n, 2) in keV."""

    dataset: SPIDataset
    sources: list[SkyModel]
    bands: np.ndarray

    @classmethod
    def prepare(
        cls,
        datasets: SPIDataset | Datasets,
        energy_edges: u.Quantity | None,
        notes: Notes,
        ridge: bool = False,
    ) -> FieldData:
        """Join the datasets, add the ``ridge``, and put the bands on their channels' own edges."""
        dataset = _joined(datasets, notes)
        if ridge:
            _add_ridge(dataset, notes)
        return cls(dataset, dataset.sources_in_view, _bands(dataset, energy_edges, notes))

    @property
    def names(self) -> list[str]:
        """The names of the sources in view."""
        return [source.name for source in self.sources]

    @cached_property
    def usable(self) -> np.ndarray:
        """The channels that the masks leave any data in, bool (C,)."""
        return self.dataset.mask.data.any(axis=(0, 1, 3, 4))

    def with_spectra(self, spectra: Mapping[str, SpectralModel]) -> FieldData:
        """The data with other spectra for the sources of these names; no model is changed."""
        if not spectra:
            return self
        new = {
            s.name: _with_spectrum(s, spectra[s.name]) for s in self.sources if s.name in spectra
        }
        dataset = copy.copy(self.dataset)
        dataset.models, dataset.neighbours = (
            None if models is None else [new.get(model.name, model) for model in models]
            for models in (dataset.models, dataset.neighbours)
        )
        return FieldData(dataset, [new.get(s.name, s) for s in self.sources], self.bands)

    def require_sources(self) -> None:
        """Refuse a dataset that was given no catalogue."""
        if self.dataset.models is None and self.dataset.neighbours is None:
            raise ValueError(
                f"{self.dataset.observation.label}: the dataset has no sources; set its models, "
                "as in dataset.models = read_catalog(...), or find them with transients='add'"
            )

    def name_of(self, source: Source | None) -> str:
        """The name of a source that must be in view; None stands for the only one."""
        self.require_sources()
        names = self.names
        if source is None:
            names = [each.name for each in self.sources if not is_ridge(each)] or names
        if source is None and len(names) != 1:
            choices = f"choose one of {listed(names)} with source=" if names else "none is"
            raise ValueError(f"a light curve needs one source in view: {choices}")
        name = names[0] if source is None else pick(self.dataset.sources, source)
        if name not in names:
            raise never_in_view(name)
        return name

    def band(self, edges: np.ndarray) -> Band:
        """The dataset's channels between two ``edges`` in keV."""
        return Band(self.dataset._exposures, *(edges * u.keV))

    def counts_models(self) -> list[CountsModel]:
        """Each band's counts and responses, as the core takes them."""
        background = self.dataset.background
        models = [self.band(edges).counts_model(self.sources, background) for edges in self.bands]
        if all(map(_absorbs_everything, models)):
            raise ValueError(
                f"{self.dataset.observation.label}: a detector pattern fitted to one exposure "
                "absorbs all its counts; add exposures, or give the background a pattern"
            )
        return models


def _joined(datasets: SPIDataset | Datasets, notes: Notes) -> SPIDataset:
    several = isinstance(datasets, Iterable) and not isinstance(datasets, str)
    given = list(datasets) if several else [datasets]  # type: ignore[arg-type]
    ours = [dataset for dataset in given if isinstance(dataset, SPIDataset)]
    if not ours:
        raise ValueError("the estimator needs an SPIDataset, such as SPIDataset.read gives")
    # A copy, so that the result is not changed by what is later assigned to the dataset.
    dataset = copy.copy(ours[0]) if len(ours) == 1 else SPIDataset.join(ours)
    notes.extend(dataset.notes)
    if others := [str(getattr(d, "name", d)) for d in given if not isinstance(d, SPIDataset)]:
        notes.say(f"left out the datasets that are not SPI's: {listed(others)}")
    return dataset


def _with_spectrum(source: SkyModel, spectrum: SpectralModel) -> SkyModel:
    model = SkyModel(spectrum, name=source.name)
    # Set afterwards: the constructor would evaluate them, to check their units.
    model.spatial_model, model.temporal_model = source.spatial_model, source.temporal_model
    return model


def _add_ridge(dataset: SPIDataset, notes: Notes) -> None:
    if any(map(is_ridge, dataset.sources)):
        return
    if name_key(RIDGE) in (name_key(source.name) for source in dataset.sources):
        raise ValueError(f"there is already a source named {RIDGE!r}; rename it, or drop ridge")
    dataset.neighbours = [*(dataset.neighbours or ()), galactic_ridge()]
    if not any(map(is_ridge, dataset.sources_in_view)):
        notes.say("the Galactic ridge is never in view, so it was left out", level=logging.INFO)


def _bands(dataset: SPIDataset, energy_edges: u.Quantity | None, notes: Notes) -> np.ndarray:
    data, usable = dataset.observation, dataset.mask.data.any(axis=(0, 1, 3, 4))
    if energy_edges is None:
        wanted = _default_band(data.energy_edges, usable)
        notes.say(f"no energy_edges were given; took {band_label(*wanted[0])}", level=logging.INFO)
    else:
        wanted = energy_bands(energy_edges)
    indices = [data.edge_indices(band) for band in wanted]
    bands = data.energy_edges[indices]
    for band, (first, stop) in zip(bands, indices, strict=True):
        notes.say(data.noise_warning(*band), *dataset.response.notes(band, data.detectors))
        if 0 < (masked := np.sum(~usable[first:stop])) < stop - first:
            notes.say(
                f"{band_label(*band)}: {masked} of its {stop - first} channels are masked, so the "
                "fluxes are extrapolated to the whole band with each source's assumed spectrum"
            )
    return bands


def _absorbs_everything(model: CountsModel) -> bool:
    """Whether each exposure with data has a fitted pattern to itself."""
    if model.groups is None:
        return False
    groups = model.groups[model.mask.any(axis=1)]
    return len(np.unique(groups)) == len(groups)


def _default_band(edges: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The first unbroken run of usable channels, cut where the electronic noise begins."""
    first = int(usable.argmax())
    clean = usable & (edges[1:] <= _DEFAULT_ENERGY_MAX + EDGE_TOLERANCE)
    run = np.append((clean if clean[first] else usable)[first:], False)
    return np.array([[edges[first], edges[first + max(1, int(run.argmin()))]]])
