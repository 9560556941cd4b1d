"""The stages of a run, from a field's data to its result.

    counts -> external blocks -> plan -> search and fit -> spectral shapes
           -> appraisal -> posterior -> bootstrap -> result

Each stage takes those before it and the frozen options, and returns a value.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from importlib.metadata import version

import numpy as np
from astropy import units as u

from .._interrupts import Interruption
from .._version import __version__
from ..core.counts.model import CountsModel
from .band_fits import GroupFit, fit_group, with_appraisal, with_bootstrap, with_posterior
from .band_tables import BandTables
from .field_data import FieldData
from .image_space import ExternalBins, coverage_notes, external_bins
from .options import RunOptions
from .plan import make_plan
from .results.band import BandResult, band_label
from .results.field import FieldResult
from .results.flags import Notes, band_notes, listed
from .results.live_fit import LiveFit
from .results.storage import plain
from .ridge import ridge_note
from .shapes.stage import Shapes, find_shapes, refitted, with_given_indices

_FOUND_BINS = (
    "least-squares errors take the found bins as given, and so are too small: by about a fifth "
    "among a few variable sources, and by up to half in a crowded field; the posterior's "
    "(fluxes='posterior') are not"
)
_LIBRARIES = ("gammapy", "astropy", "numpy", "scipy", "numba")


def run_stages(data: FieldData, options: RunOptions, notes: Notes) -> FieldResult:
    """Search and fit the whole field."""
    data = with_given_indices(data, options.index)
    models, shapes = data.counts_models(), Shapes.unfitted(data, options.index)
    external = {}
    if options.external is not None:
        external = external_bins(options.external, options.external_options, data, models, notes)
        notes.say(*coverage_notes(external, data, options.bins.uncovered))
    groups: list[GroupFit] = []
    size = len(models) if options.shared_bins else 1
    for first in range(0, len(models), size):
        own, bands = models[first : first + size], data.bands[first : first + size]
        plan = make_plan(data, bands, _seen(own), options.bins, external, notes)
        label = band_label(bands.min(), bands.max())
        group = fit_group(own, plan, options, label, last=groups[-1] if groups else None)
        if not groups and not group.interrupted:
            data, models, group, shapes = _with_shapes(data, models, group, shapes, options, notes)
        if not group.interrupted:
            group = with_appraisal(group, replace(data, bands=bands), options)
        if options.posterior is not None and not group.interrupted:
            group = with_posterior(group, data.dataset.observation.ijd, options, label)
        if options.bootstrap and not group.interrupted:
            group = with_bootstrap(group, options)
        if group.has_found_bins and group.bootstrap is None and group.posterior is None:
            notes.say(_FOUND_BINS, level=logging.INFO)
        groups.append(group)
    return _result(data, groups, shapes, external, options, notes)


def _with_shapes(
    data: FieldData,
    models: list[CountsModel],
    group: GroupFit,
    shapes: Shapes,
    options: RunOptions,
    notes: Notes,
) -> tuple[FieldData, list[CountsModel], GroupFit, Shapes]:
    """The same with the spectral shapes that the data give; after Ctrl-C, without."""
    with Interruption():
        shaped, found = find_shapes(
            data, models, group.closest[0], options.index, notes, options.search.n_jobs
        )
        if shaped is data:
            return data, models, group, found
        new = shaped.counts_models()
        return shaped, new, refitted(group, new[: len(group.fits)], options.fit), found
    return data, models, replace(group, interrupted=True), shapes


def _seen(models: list[CountsModel]) -> np.ndarray:
    """Where any band has data on each source and, last, on the background: (N, K + 1)."""
    seen = [
        np.pad(m.sources.seen, ((0, 0), (0, 1)), constant_values=True)
        & m.mask.any(axis=1, keepdims=True)
        for m in models
    ]
    return np.logical_or.reduce(seen)


def _result(
    data: FieldData,
    groups: list[GroupFit],
    shapes: Shapes,
    external: dict[int, ExternalBins],
    options: RunOptions,
    notes: Notes,
) -> FieldResult:
    dataset, observation = data.dataset, data.dataset.observation
    seen: np.ndarray = np.logical_or.reduce([group.seen for group in groups])
    reported = np.flatnonzero(seen[:, :-1].any(axis=0))
    sources = [data.sources[j] for j in reported]
    names = [source.name for source in sources]
    if lost := [name for name in data.names if name not in names]:
        notes.say(f"left out the sources that no usable exposure sees: {listed(lost)}")
    if not names:
        notes.say(
            "none of the dataset's sources is in view"
            if dataset.sources
            else "the dataset has no sources: set its models, or find them with transients='add'"
        )
    bands: list[BandResult] = []
    edge = dataset.response.checked_offset
    interrupted = any(group.interrupted for group in groups)
    fits = [fit for group in groups for fit in (group.closest if group.posterior else group.fits)]
    for group in groups:
        tables = BandTables(
            group, observation, data.names, reported, seen, edge, options.n_sigma_ul
        )
        for i, fit in enumerate(group.closest):
            band = tables.band(i, data.bands[len(bands)])
            shapes.add_errors(band, len(bands), reported, options.n_sigma_ul)
            bands.append(band)
            notes.say(*(f"{band.label}: {note}" for note in [*fit.notes, *band_notes(band, names)]))
    if interrupted:
        notes.say("interrupted: these are the best bins so far, with no change-point statistics")
    if options.posterior and (left := [b.label for b in bands if b.fluxes != "posterior"]):
        notes.say(
            f"interrupted before the posterior was sampled: the fluxes of {listed(left)} are "
            "those of least squares, whose errors may be too small"
        )
    if not interrupted:
        ridge = [each for group in groups for each in group.final_appraisal.ridge]
        notes.say(ridge_note(data, fits, ridge, bands, reported))
    return FieldResult(
        sources=shapes.table(sources, reported),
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
        _live=LiveFit(
            dataset,
            data.sources,
            reported,
            data.bands,
            fits,
            options.progress,
            options.search.n_jobs,
        ),
    )
