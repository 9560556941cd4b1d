"""Which sources follow their models in a stock fit, and which are profiled out.

A catalogue's fluxes are not measurements, so a frozen source cannot be taken at its word. But
being frozen now is not enough to tell: Gammapy's estimators freeze the very parameter that they
scan, or set to zero. What marks that one is that it was free, and has moved since.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gammapy.modeling import Parameter
from gammapy.modeling.models import DatasetModels, ModelBase, SkyModel

from ...data.names import name_key
from ..sky_cells import point_direction

__all__ = ["FitHistory", "Roles", "assign_roles", "not_replaced", "sky_models"]

# Degrees. Far below SPI's 2.5 deg resolution, and above the differences between catalogues.
_SAME_POSITION = 0.1


class Roles(NamedTuple):
    """The sources that follow their models, and those whose fluxes are free in each channel."""

    fitted: list[SkyModel]
    profiled: list[SkyModel]


class FitHistory:
    """Remembers which of a dataset's models have had a free parameter moved."""

    def __init__(self, models: Sequence[SkyModel]) -> None:
        self._first: dict[str, list[tuple[Parameter, float]]] = {}
        self._moved: set[str] = set()
        self.fitted(models)

    def fitted(self, models: Sequence[SkyModel]) -> list[SkyModel]:
        """Those of ``models`` that have a free parameter, or had one that has moved."""
        chosen = []
        for model in models:
            first = self._first.setdefault(model.name, [])
            free = [par for par in model.parameters if not par.frozen]
            first += [(par, par.value) for par in free if all(par is not p for p, _ in first)]
            # A fit rescales frozen parameters too, which can change their last digit.
            if not all(math.isclose(par.value, value, rel_tol=1e-12) for par, value in first):
                self._moved.add(model.name)
            if free or model.name in self._moved or len(models) == 1:
                chosen.append(model)
        return chosen


def sky_models(models: Any, dataset_names: Sequence[str] | None = None) -> DatasetModels | None:
    """The given models, or those among them that apply to one of these datasets."""
    if models is None:
        return None
    given = [models] if isinstance(models, ModelBase) else list(models)
    if not all(isinstance(model, ModelBase) for model in given):
        raise TypeError("expected Gammapy models; to read a catalogue's file, use read_catalog")
    # From a list, as copying the covariance of a whole catalogue takes a second.
    models = DatasetModels(
        [m for m in given if dataset_names is None or _applies(m, dataset_names)]
    )
    for model in models:
        if not isinstance(model, SkyModel):
            raise ValueError(
                f"model {model.name!r}: an SPI dataset takes only SkyModels, and fits its own "
                "background; keep this one from it with datasets_names"
            )
    return models


def _applies(model: Any, dataset_names: Sequence[str]) -> bool:
    names = getattr(model, "datasets_names", None)
    # Gammapy would match a lone string by substring, so that "spi-10" selected "spi-1".
    names = [names] if isinstance(names, str) else names
    return names is None or any(name in names for name in dataset_names)


def not_replaced(neighbours: Sequence[SkyModel], models: Sequence[SkyModel]) -> list[SkyModel]:
    """The neighbours that are not among ``models``, by name or by position."""
    keys = {name_key(model.name) for model in models}
    others = [source for source in neighbours if name_key(source.name) not in keys]
    known = {name_key(source.name) for source in neighbours}
    strangers = [model for model in models if name_key(model.name) not in known]
    if not (others and strangers):
        return others
    cosines = _directions(strangers) @ _directions(others).T
    replaced = {row.argmax() for row in cosines if row.max() > np.cos(np.radians(_SAME_POSITION))}
    return [source for index, source in enumerate(others) if index not in replaced]


def assign_roles(
    fitted: list[SkyModel],
    models: Sequence[SkyModel],
    neighbours: Sequence[SkyModel],
    warn: Callable[[str], None],
) -> Roles:
    """Profile every source but ``fitted``, and other components of those in ``models``."""
    frozen = [model for model in models if model not in fitted]
    close = np.zeros((len(frozen), len(fitted)), dtype=bool)
    if close.size:
        close = _directions(frozen) @ _directions(fitted).T > np.cos(np.radians(_SAME_POSITION))
    for row, column in np.argwhere(close):
        warn(
            f"{frozen[row].name!r} is at the position of {fitted[column].name!r}, so the data "
            "cannot give its flux and its frozen model is taken as it is; remove it from the "
            "models if both are one source"
        )
    together = [model for model, near in zip(frozen, close, strict=True) if near.any()]
    profiled = [model for model in frozen if model not in together]
    return Roles(fitted + together, profiled + not_replaced(neighbours, models))


def _directions(sources: Sequence[SkyModel]) -> np.ndarray:
    """Unit vectors to point sources, and zeros for the others."""
    points = (point_direction(source.spatial_model) for source in sources)
    return np.array([np.zeros(3) if point is None else point for point in points])
