"""From settings to a dataset and an estimator, and so to a field's result."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.modeling.models import Models
from regions import CircleSkyRegion

from ..data.bin_rules import BACKGROUND
from ..data.names import name_key
from ..data.selection import check_selection
from ..datasets import SPIBackground, SPIDataset
from ..estimators import FieldResult, LightCurveSegmentationEstimator
from ..estimators.results.sources import never_in_view
from ..io.catalog.read import find_source, point_source, read_catalog
from ..io.files.text import read_text
from .settings import Errors, Search, Selection, Settings
from .values import DEFAULT, Rule, reader_columns


def analyse(settings: Settings, progress: bool | None = None) -> tuple[FieldResult, list[str]]:
    """Fit the whole field; give the result, and the names of the sources to write."""
    estimator = make_estimator(settings, progress)
    dataset = read_dataset(settings)
    chosen = [find_source(dataset.sources, source).name for source in settings.source]
    in_view = {source.name for source in dataset.sources_in_view}
    for name in [*chosen, *map(str.strip, settings.add_source)]:
        if name not in in_view:
            raise never_in_view(name)
    if not in_view:
        raise ValueError(f"{settings.catalog}: no source is in view of {dataset.observation.label}")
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
    options["binning"] = {name: _rule(rule) for name, rule in settings.binning.items()}
    options["memory"] = settings.memory or None
    options = {key: value for key, value in options.items() if value != {}}
    external: dict[str, Path] | list[Path] | Path | None = settings.external
    if isinstance(external, list) and len(external) == 1:
        external = external[0]
    return LightCurveSegmentationEstimator(
        energy_edges=settings.energy * u.keV if settings.energy else None,
        external=external or None,
        external_options=_external_options(settings),
        uncovered=settings.uncovered,
        progress=progress,
        **options,
    )


def _rule(rule: Rule) -> Rule | Table:
    if not (isinstance(rule, Path) and rule.suffix.lower() == ".ecsv"):
        return rule
    try:
        return Table.read(read_text(rule).splitlines(), format="ascii.ecsv")
    except ValueError as error:
        raise ValueError(f"{rule}: not an ECSV table of time intervals: {error}") from error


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
        channel_edges=settings.channel_edges,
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


def _ids(item: str | Path) -> list[str]:
    if isinstance(item, str):
        return [item]
    return [line.partition("#")[0] for line in read_text(item).splitlines()]


def _background(settings: Settings) -> SPIBackground | None:
    if not settings.model_fields_set & {"background_pattern", "background_level", "empty_field"}:
        return None
    pattern: str | SPIDataset = settings.background_pattern
    if settings.empty_field:
        pattern = SPIDataset.read(settings.empty_field, channel_edges=settings.empty_field_edges)
    return SPIBackground(pattern=pattern, level=settings.background_level)


def _models(settings: Settings, dataset: SPIDataset) -> Models:
    models = Models()
    if settings.catalog is not None:
        axes = SkyCoord(dataset.pointings["ra_x"], dataset.pointings["dec_x"], unit="deg")
        models = read_catalog(settings.catalog, near=axes, keep=_mentioned(settings))
    for name, position in settings.add_source.items():
        if name_key(name) in map(name_key, models.names):
            raise ValueError(f"there is already a source named {name!r}; add it by another name")
        models.append(point_source(name, position))
    return models


def _mentioned(settings: Settings) -> list[str]:
    """The names in any setting: a message about one must not call it unknown if it is far away."""
    names = [*settings.source, *settings.drop_source, settings.around or DEFAULT]
    for option in (settings.binning, settings.penalty, settings.min_length, settings.change_points):
        names += option
    names += settings.external if isinstance(settings.external, dict) else []
    return [name for name in names if name not in (DEFAULT, BACKGROUND)]
