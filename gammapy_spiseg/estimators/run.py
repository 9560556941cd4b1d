"""The stages of a run, from a field's data to its result.

    counts -> external blocks -> plan -> search and fit -> bootstrap -> tables -> result

Each stage takes those before it and the frozen options, and returns a value.
"""

from __future__ import annotations

import logging
from importlib.metadata import version

import numpy as np
from astropy import units as u

from .._version import __version__
from .band_fits import GroupFit, fit_group, with_bootstrap
from .band_tables import BandTables
from .field_data import FieldData
from .image_space import ExternalBins, coverage_notes, external_bins
from .options import RunOptions
from .plan import make_plan
from .results.band import BandResult, band_label
from .results.field import FieldResult
from .results.flags import Notes, band_notes, listed
from .results.live_fit import LiveFit
from .results.sources import source_table
from .results.storage import plain

_FOUND_BINS = (
    "the errors take the found bins as given, and so are too small: by about a fifth among a few "
    "variable sources, and by up to half in a crowded field; bootstrap includes the choice of bins"
)
_LIBRARIES = ("gammapy", "astropy", "numpy", "scipy", "numba")


def run_stages(data: FieldData, options: RunOptions, notes: Notes) -> FieldResult:
    """Search and fit the whole field."""
    models = data.counts_models()
    external = {}
    if options.external is not None:
        external = external_bins(options.external, options.external_options, data, models, notes)
        notes.say(*coverage_notes(external, data, options.bins.uncovered))
    groups: list[GroupFit] = []
    size = len(models) if options.shared_bins else 1
    for first in range(0, len(models), size):
        own, bands = models[first : first + size], data.bands[first : first + size]
        plan = make_plan(data, bands, options.bins, external, notes)
        label = band_label(bands.min(), bands.max())
        group = fit_group(own, plan, options, label, last=groups[-1] if groups else None)
        if options.bootstrap and not group.interrupted:
            group = with_bootstrap(group, options)
        if group.has_found_bins and group.bootstrap is None:
            notes.say(_FOUND_BINS, level=logging.INFO)
        groups.append(group)
    return _result(data, groups, external, options, notes)


def _result(
    data: FieldData,
    groups: list[GroupFit],
    external: dict[int, ExternalBins],
    options: RunOptions,
    notes: Notes,
) -> FieldResult:
    dataset, observation = data.dataset, data.dataset.observation
    seen = np.logical_or.reduce([group.seen for group in groups])
    reported = np.flatnonzero(seen[:, :-1].any(axis=0))
    sources = [data.sources[j] for j in reported]
    names = [source.name for source in sources]
    if lost := [name for name in data.names if name not in names]:
        notes.say(f"left out the sources that no usable exposure sees: {listed(lost)}")
    if not names:
        notes.say("none of the dataset's sources is in view")
    bands: list[BandResult] = []
    edge = dataset.response.checked_offset
    for group in groups:
        tables = BandTables(
            group, observation, data.names, reported, seen, edge, options.n_sigma_ul
        )
        for i, fit in enumerate(group.fits):
            bands.append(band := tables.band(i, data.bands[len(bands)]))
            notes.say(*(f"{band.label}: {note}" for note in [*fit.notes, *band_notes(band, names)]))
    if interrupted := any(group.interrupted for group in groups):
        notes.say("interrupted: these are the best bins so far, with no change-point statistics")
    fits = [fit for group in groups for fit in group.fits]
    return FieldResult(
        sources=source_table(sources),
        unseen=[source.name for source in dataset.sources if source.name not in names],
        bands=bands,
        pointings=observation.pointings.copy(),
        dropped=observation.dropped.copy(),
        detectors=observation.detectors,
        response=dataset.response.description,
        settings={
            **options.as_given,
            "energy_edges": plain(data.bands * u.keV),
            "background": dataset.background.description,
            "data": list(observation.origin),
        },
        versions={"gammapy_spiseg": __version__, **{name: version(name) for name in _LIBRARIES}},
        notes=list(dict.fromkeys(notes)),
        interrupted=interrupted,
        external={data.names[j]: own.blocks.curve for j, own in external.items() if j in reported},
        _spectra=[source.spectral_model.copy() for source in sources],
        _live=LiveFit(dataset, data.sources, reported, data.bands, fits, options.progress),
    )
