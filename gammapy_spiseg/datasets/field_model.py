"""What a dataset's counts are made of: its sources and its background, and how they may vary."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from gammapy.modeling.models import DatasetModels, ModelBase, SkyModel

from ..data.bin_rules import ChangePoints
from ..data.names import name_key
from ..io.catalog.collection import collect
from .background import SPIBackground
from .sky_cells import point_direction
from .stock_fit.variability import FieldVariability

__all__ = [
    "FITTED",
    "PROFILED",
    "SAME_POSITION",
    "FieldModel",
    "GivenModels",
    "cosines",
    "sky_models",
]

GivenModels: TypeAlias = ModelBase | Iterable[ModelBase] | None

FITTED, PROFILED = "fitted", "profiled"
# The cosine of 0.1 deg: far below SPI's 2.5 deg resolution, and above the differences between
# catalogues' positions of one source.
SAME_POSITION = np.cos(np.radians(0.1))


@dataclass(frozen=True, eq=False)
class FieldModel:
    """All that the user sets on an `SPIDataset` but its data; that class describes each part.

    ``names`` are the dataset's own, then those of the datasets that it was made from, whose
    models apply to it too. ``roles`` holds only those that the user has set.
    """

    names: tuple[str, ...]
    background: SPIBackground = field(default_factory=SPIBackground)
    models: DatasetModels | None = None
    neighbours: DatasetModels | None = None
    time_bins: dict[str, ChangePoints] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    variability: FieldVariability | None = None

    def __post_init__(self) -> None:
        for name, role in self.roles.items():
            if role not in (FITTED, PROFILED):
                raise ValueError(f'the role of {name!r} is "fitted" or "profiled", not {role!r}')

    def other_sources(self) -> list[SkyModel]:
        """The neighbours that are not among the models, by name or by position."""
        models, neighbours = list(self.models or ()), list(self.neighbours or ())
        keys = {name_key(model.name) for model in models}
        others = [source for source in neighbours if name_key(source.name) not in keys]
        known = {name_key(source.name) for source in neighbours}
        strangers = [model for model in models if name_key(model.name) not in known]
        replaced = {row.argmax() for row in cosines(strangers, others) if any(row > SAME_POSITION)}
        return [source for index, source in enumerate(others) if index not in replaced]

    @classmethod
    def join(cls, parts: Sequence[FieldModel], name: str) -> FieldModel:
        """The sources of all the parts. A bin begins wherever one does in any of them.

        Of several models or roles for one name, the first holds.
        """
        time_bins: dict[str, ChangePoints] = {}
        for key in dict.fromkeys(key for part in parts for key in part.time_bins):
            bins = [part.time_bins[key] for part in parts if key in part.time_bins]
            by_exposure = any(isinstance(each, str) for each in bins)
            time_bins[key] = "exposure" if by_exposure else np.unique(np.concatenate(bins))
        return cls(
            tuple(dict.fromkeys([name, *(each for part in parts for each in part.names)])),
            parts[0].background,
            _merged([part.models for part in parts]),
            _merged([part.neighbours for part in parts]),
            time_bins,
            {key: role for part in reversed(parts) for key, role in part.roles.items()},
            next((part.variability for part in parts if part.variability), None),
        )


def _merged(parts: Sequence[DatasetModels | None]) -> DatasetModels | None:
    given = {id(part): part for part in parts if part is not None}
    merged: dict[str, SkyModel] = {}
    for model in (model for models in given.values() for model in models):
        merged.setdefault(model.name, model)
    return sky_models(merged.values()) if given else None


def sky_models(
    models: GivenModels, dataset_names: Sequence[str] | None = None
) -> DatasetModels | None:
    """The given models, or those among them that apply to one of these datasets."""
    if models is None:
        return None
    given = [models] if isinstance(models, ModelBase) else list(models)
    if not all(isinstance(model, ModelBase) for model in given):
        raise TypeError("expected Gammapy models; to read a catalogue's file, use read_catalog")
    chosen = [model for model in given if dataset_names is None or _applies(model, dataset_names)]
    for model in chosen:
        if not isinstance(model, SkyModel):
            raise ValueError(
                f"model {model.name!r}: an SPI dataset takes only SkyModels, and fits its own "
                "background; keep this one from it with datasets_names"
            )
    return collect(DatasetModels, chosen)


def _applies(model: ModelBase, dataset_names: Sequence[str]) -> bool:
    names = getattr(model, "datasets_names", None)
    # Gammapy would match a lone string by substring, so that "spi-10" selected "spi-1".
    names = [names] if isinstance(names, str) else names
    return names is None or any(name in names for name in dataset_names)


def cosines(sources: Sequence[SkyModel], others: Sequence[SkyModel]) -> np.ndarray:
    """The cosine of the angle between each source and each other; zero if one is extended."""
    if not (sources and others):
        return np.zeros((len(sources), len(others)))
    points = (point_direction(source.spatial_model) for source in (*sources, *others))
    vectors = np.array([np.zeros(3) if point is None else point for point in points])
    return vectors[: len(sources)] @ vectors[len(sources) :].T
