"""Gammapy's collections of models, made in a time that grows only in proportion to their length.

Gammapy's own constructor builds the dense covariance of all parameters, 2 GB for 2,000 sources, and
both it and ``append`` compare every name with every other. A collection makes its covariance anew
whenever it is asked for one and its models have changed, so here that is left until then.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from gammapy.modeling.models import DatasetModels, Models, SkyModel

__all__ = ["collect", "models_from_dict"]

Collection = TypeVar("Collection", bound=DatasetModels)


def collect(kind: type[Collection], models: Iterable[SkyModel]) -> Collection:
    """The same as ``kind(list(models))``."""
    models, collection = list(models), kind()
    if not all(isinstance(model, SkyModel) for model in models):
        return kind(models)
    for name, count in Counter(model.name for model in models).items():
        if count > 1:
            raise ValueError(f"Model names must be unique. Models named '{name}' are duplicated.")
    collection._models = models
    return collection


class _Collected(Models):
    """Makes plain `Models` wherever Gammapy's class methods would make one of these."""

    def __new__(cls, models: list[SkyModel]) -> Models:
        return collect(Models, models)


def models_from_dict(data: dict[str, object], folder: Path) -> Models:
    """The same as `~gammapy.modeling.models.Models.from_dict`."""
    return _Collected.from_dict(data, path=folder)
