"""Entering our tags in Gammapy's registries, without importing Gammapy.

Gammapy has no plugin entry point and takes seconds to import. So each registry gets a stand-in
as soon as its module is loaded, and the real class takes its place on first use.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

__all__ = ["register", "register_lazily"]

# Gammapy's module: our class, its tags, and the registries there that take it.
_ENTRIES = {
    "gammapy.datasets": ("SPIDataset", "SPIDataset", ["DATASET_REGISTRY"]),
    "gammapy.modeling.models": (
        "StepTemporalModel",
        ["StepTemporalModel", "spiseg-step"],
        ["TEMPORAL_MODEL_REGISTRY", "MODEL_REGISTRY"],
    ),
    "gammapy.estimators": (
        "LightCurveSegmentationEstimator",
        "LightCurveSegmentationEstimator",
        ["ESTIMATOR_REGISTRY"],
    ),
}


class _StandIn(type):
    """A class that hands every use on to our public class of the same name."""

    def _real(cls) -> type:
        return getattr(importlib.import_module(__package__), cls.__name__)

    def __getattr__(cls, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(cls._real(), name)

    def __call__(cls, *args: object, **kwargs: object) -> object:
        return cls._real()(*args, **kwargs)


def register(cls: type) -> None:
    """Put ``cls`` in the place of its stand-in, if it has one."""
    for module, (name, _, _) in _ENTRIES.items():
        if name == cls.__name__:
            _enter(importlib.import_module(module), cls)


def register_lazily() -> None:
    """Enter the stand-ins now where Gammapy is loaded, and elsewhere as soon as it is."""
    for name in _ENTRIES.keys() & sys.modules.keys():
        _enter(sys.modules[name])
    if _ENTRIES.keys() - sys.modules.keys() and _WATCHER not in sys.meta_path:
        sys.meta_path.insert(0, _WATCHER)


def _enter(module: ModuleType, cls: type | None = None) -> None:
    name, tag, registries = _ENTRIES[module.__name__]
    for registry in (getattr(module, each) for each in registries):
        places = [i for i, known in enumerate(registry) if known.__name__ == name]
        if not places:
            registry.append(cls or _StandIn(name, (), {"tag": tag}))
        elif cls is not None:
            registry[places[0]] = cls


class _Watcher:
    """An import hook that leaves finding and loading to the others, and acts after them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _ENTRIES:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                spec.loader = _ThenEnter(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _ThenEnter:
    """A loader that runs the usual one, and then enters our stand-in."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _enter(module)


_WATCHER = _Watcher()
