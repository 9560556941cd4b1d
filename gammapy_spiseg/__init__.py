"""INTEGRAL/SPI light curves in Gammapy, with time bins found from the data."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from . import _registration
from ._version import __version__

if TYPE_CHECKING:
    from .datasets import SPIBackground, SPIDataset, StepTemporalModel
    from .datasets.demo import demo_dataset, demo_fluxes
    from .datasets.simulate import dither_pointings, simulate_dataset
    from .estimators import BandResult, FieldResult, LightCurveSegmentationEstimator
    from .external.blocks import Blocks, find_blocks
    from .io.calibration.read import read_response
    from .io.catalog.read import find_source, point_source, read_catalog
    from .io.catalog.ridge import galactic_ridge
    from .io.lightcurves import read_lightcurve
    from .io.remote.examples import fetch_examples
    from .io.spectra.read import read_spectrum
    from .workflow.fetch import fetch_data
    from .workflow.run import run_analysis
    from .workflow.survey.driver import run_survey

# Each name is imported when first used: most of them need Gammapy, which takes seconds.
_HOMES = {
    "BandResult": ".estimators",
    "Blocks": ".external.blocks",
    "FieldResult": ".estimators",
    "LightCurveSegmentationEstimator": ".estimators",
    "SPIBackground": ".datasets",
    "SPIDataset": ".datasets",
    "StepTemporalModel": ".datasets",
    "demo_dataset": ".datasets.demo",
    "demo_fluxes": ".datasets.demo",
    "dither_pointings": ".datasets.simulate",
    "fetch_data": ".workflow.fetch",
    "fetch_examples": ".io.remote.examples",
    "find_blocks": ".external.blocks",
    "find_source": ".io.catalog.read",
    "galactic_ridge": ".io.catalog.ridge",
    "point_source": ".io.catalog.read",
    "read_catalog": ".io.catalog.read",
    "read_lightcurve": ".io.lightcurves",
    "read_response": ".io.calibration.read",
    "read_spectrum": ".io.spectra.read",
    "run_analysis": ".workflow.run",
    "run_survey": ".workflow.survey.driver",
    "simulate_dataset": ".datasets.simulate",
}

__all__ = [
    "BandResult",
    "Blocks",
    "FieldResult",
    "LightCurveSegmentationEstimator",
    "SPIBackground",
    "SPIDataset",
    "StepTemporalModel",
    "__version__",
    "demo_dataset",
    "demo_fluxes",
    "dither_pointings",
    "fetch_data",
    "fetch_examples",
    "find_blocks",
    "find_source",
    "galactic_ridge",
    "point_source",
    "read_catalog",
    "read_lightcurve",
    "read_response",
    "read_spectrum",
    "run_analysis",
    "run_survey",
    "simulate_dataset",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
    _registration.register(value)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_registration.register_lazily()
