"""From settings to a dataset and an estimator, and so to a field's result."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from astropy import units as u
from astropy.coordinates import SkyCoord
from gammapy.modeling.models import Models, SkyModel
from regions import CircleSkyRegion

from ..data.bin_rules import BACKGROUND
from ..data.names import name_key
from ..data.selection import check_selection
from ..datasets import SPIBackground, SPIDataset
from ..estimators import FieldResult, LightCurveSegmentationEstimator
from ..estimators.results.sources import never_in_view
from ..io.archive.channels import channels_for
from ..io.archive.read import is_archive_data
from ..io.archive.store import FetchedFolder
from ..io.catalog.read import find_source, point_source, read_catalog
from ..io.files.text import read_text
from .averages import check_averages, read_rule
from .settings import Errors, Search, Selection, Settings
from .values import DEFAULT, reader_columns

log = logging.getLogger(__name__)

_SAME_SOURCE = "0.1 deg"  # a 25th of SPI's resolution


def analyse(settings: Settings, progress: bool | None = None) -> tuple[FieldResult, list[str]]:
    """Fit the whole field; give the result, and the names of the sources to write."""
    estimator = make_estimator(settings, progress)
    dataset = read_dataset(settings)
    chosen = [find_source(dataset.sources, source).name for source in settings.source]
    in_view = {source.name for source in dataset.sources_in_view}
    for name in [*chosen, *map(str.strip, settings.add_source)]:
        if name not in in_view:
            raise never_in_view(name)
    # A catalogue of another field is a slip, but with none the search may still find something.
    is_slip = isinstance(settings.catalog, Path) and settings.transients != "add"
    if not in_view and (is_slip or _transients(settings) == "off"):
        label = dataset.observation.label
        if isinstance(settings.catalog, Path):
            raise ValueError(f"{settings.catalog}: no source is in view of {label}")
        if settings.catalog == "none":
            raise ValueError("with no catalogue, add a source (--add-source) or search for some")
        raise ValueError(
            f"no source of the built-in catalogue is in view of {label} and bright enough for "
            "it; name one (--source), add one (--add-source), or give a catalogue (--catalog)"
        )
    check_averages(settings, dataset)
    field = estimator.run_field(dataset)
    if settings.drop_source:
        note = f"left out of the fit on request: {', '.join(settings.drop_source)}"
        field = replace(field, notes=[*field.notes, note])
    for name in chosen:
        if name not in field.names:
            raise never_in_view(name)
    return field, list(dict.fromkeys(chosen)) or field.names


def make_estimator(
    settings: Settings, progress: bool | None = None
) -> LightCurveSegmentationEstimator:
    """The estimator, which refuses options that are out of range."""
    options = {key: getattr(settings, key) for key in (*Search.model_fields, *Errors.model_fields)}
    options["selection_optional"] = ["ul"] if options.pop("upper_limits") else None
    options["binning"] = {name: read_rule(rule) for name, rule in settings.binning.items()}
    options["memory"] = settings.memory or None
    options = {key: value for key, value in options.items() if value != {}}
    external: dict[str, Path] | list[Path] | Path | None = settings.external
    if isinstance(external, list) and len(external) == 1:
        external = external[0]
    return LightCurveSegmentationEstimator(
        energy_edges=settings.energy * u.keV if settings.energy else None,
        transients=_transients(settings),
        external=external or None,
        external_options=_external_options(settings),
        uncovered=settings.uncovered,
        progress=progress,
        **options,
    )


def _transients(settings: Settings) -> str:
    return settings.transients if settings.residual_map or settings.transients == "add" else "off"


def _external_options(settings: Settings) -> dict[str, object] | None:
    options: dict[str, object] = {
        key.replace("-", "_"): int(value) if isinstance(value, float) and value % 1 == 0 else value
        for key, value in settings.external_options.items()
    }
    if settings.external_columns:
        options["columns"] = reader_columns(settings.external_columns)
    return options or None


def check(settings: Settings) -> None:
    """Refuse the settings that are wrong whatever the data."""
    make_estimator(settings)
    check_selection(**_selection(settings))
    for name, position in settings.add_source.items():
        point_source(name, position)


def _selection(settings: Settings) -> dict[str, Any]:
    selection = settings.model_dump(
        include=set(Selection.model_fields) - {"around", "radius"}, exclude_none=True
    )
    if isinstance(settings.region, Path):
        selection["region"] = read_text(settings.region)
    for key in selection.keys() & {"include", "exclude"}:
        selection[key] = [word for item in selection[key] for word in _ids(item)]
    return selection


def read_dataset(settings: Settings) -> SPIDataset:
    """The selected data, with the sources near them as its models."""
    # A dataset that we wrote keeps its own response and background, unless others are asked for.
    dataset = SPIDataset.read(
        settings.observation,
        channel_edges=_channel_edges(settings, settings.observation, settings.channel_edges),
        events=settings.events,
        response=settings.response if "response" in settings.model_fields_set else None,
        background=_background(settings),
        **_selection(settings),
    )
    models = _models(settings, dataset)
    if settings.around is not None:
        centre = find_source(models, settings.around).position
        dataset = dataset.select(region=CircleSkyRegion(centre, settings.radius * u.deg))
    for source in settings.drop_source:
        models.remove(find_source(models, source))
    dataset.models = models
    return dataset


def _channel_edges(
    settings: Settings, paths: list[Path], given: list[float] | None
) -> list[float] | None:
    """Science windows can be binned in any channels, so theirs are made to hold the bands."""
    if given is None and all(map(is_archive_data, paths)):
        return channels_for(settings.energy).tolist()
    return given


def _ids(item: str | Path) -> list[str]:
    if isinstance(item, str):
        return [item]
    return [line.partition("#")[0] for line in read_text(item).splitlines()]


def _background(settings: Settings) -> SPIBackground | None:
    if not settings.model_fields_set & {"background_pattern", "background_level", "empty_field"}:
        return None
    pattern: str | SPIDataset = settings.background_pattern
    if settings.empty_field:
        edges = _channel_edges(settings, settings.empty_field, settings.empty_field_edges)
        raw = any(map(is_archive_data, settings.empty_field))
        pattern = SPIDataset.read(
            settings.empty_field,
            channel_edges=edges,
            events=settings.events if raw else "auto",
            response=settings.response if raw and settings.events == "multiples" else None,
        )
    return SPIBackground(pattern=pattern, level=settings.background_level)


def _models(settings: Settings, dataset: SPIDataset) -> Models:
    models = Models()
    axes = SkyCoord(dataset.pointings["ra_x"], dataset.pointings["dec_x"], unit="deg")
    # What no exposure can see need not become a model.
    read_near = partial(read_catalog, near=axes, radius=dataset.response.max_offset * u.deg)
    if isinstance(settings.catalog, Path):
        models = read_near(settings.catalog, keep=_mentioned(settings))
    elif settings.catalog == "none":
        log.info("Using no catalogue.")
    elif settings.catalog or not settings.add_source or _from_archive(settings):
        models = _builtin_models(settings, read_near(keep=_mentioned(settings)))
    else:
        log.info("Fitting only the added sources; --catalog builtin adds the known ones.")
    for name, position in settings.add_source.items():
        if name_key(name) in map(name_key, models.names):
            raise ValueError(f"there is already a source named {name!r}; add it by another name")
        models.append(point_source(name, position))
    return models


def _from_archive(settings: Settings) -> bool:
    return any(map(is_archive_data, settings.observation))


def _builtin_models(settings: Settings, models: Models) -> Models:
    """The known sources, with those that the user named or fetched, and less those added anew."""
    added = [point_source(name, position) for name, position in settings.add_source.items()]
    for source in added:
        for twin in (_near(models, source.name), _near(models, source.position)):
            if twin is not None and twin.name in models.names:
                log.info(f"{source.name} takes the place of {twin.name} of the built-in catalogue.")
                models.remove(twin)
    wanted = [_near(models, name, "0.5 deg") for name in _mentioned(settings)]
    for path in filter(FetchedFolder.is_at, settings.observation):
        for name, ra, dec in FetchedFolder.open(path).targets:
            position = SkyCoord(ra, dec, unit="deg")
            wanted.append(_near([*added, *models], position))
            if wanted[-1] is None and name and _near([*added, *models], name) is None:
                models.append(point_source(name, position))
    models.optional -= {model.name for model in wanted if model is not None}
    return models


def _near(
    models: Iterable[SkyModel], source: str | SkyCoord, radius: str = _SAME_SOURCE
) -> SkyModel | None:
    """As `find_source`, but quietly, and None if there is none."""
    if isinstance(source, SkyCoord):
        near = [model for model in models if model.position.separation(source) < u.Quantity(radius)]
        return min(near, key=lambda model: model.position.separation(source), default=None)
    try:
        return find_source(models, source, radius=radius)
    except ValueError:
        return None


def _mentioned(settings: Settings) -> list[str]:
    """The names in any setting: a message about one must not call it unknown if it is far away."""
    names = [*settings.source, *settings.drop_source, settings.around or DEFAULT]
    for option in (settings.binning, settings.penalty, settings.min_length, settings.change_points):
        names += option
    names += [*settings.average, *settings.fold, *settings.index]
    names += settings.external if isinstance(settings.external, dict) else []
    return [name for name in names if name not in (DEFAULT, BACKGROUND)]
