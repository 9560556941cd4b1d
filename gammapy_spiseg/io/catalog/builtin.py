"""The built-in catalogue as a table of power laws, and the type of its models."""

from __future__ import annotations

import numpy as np
from astropy.table import Table
from gammapy.modeling.models import Models

from ...data.known_sources import known_sources
from .columns import REFERENCE

__all__ = ["BuiltinModels", "builtin_table"]

_MCRAB = 1.6e-4  # photons/cm2/s in 25-50 keV, as spimodfit finds for SPI's Crab data
# Sources that Swift/BAT's survey did not see are below its limit of about 0.4 mCrab on average.
_UNSEEN_FLUX = 0.3


class BuiltinModels(Models):
    """Models from the built-in catalogue. A dataset may leave out those named in ``optional``."""

    optional: frozenset[str] = frozenset()


def builtin_table() -> Table:
    """The sources as ``name``, ``ra``, ``dec``, ``index`` and ``amplitude``."""
    rows = [(*each[:4], each.flux or _UNSEEN_FLUX) for each in known_sources()]
    table = Table(rows=rows, names=["name", "ra", "dec", "index", "amplitude"])
    energy = np.geomspace(25, 50, 30)
    shapes = (energy / REFERENCE) ** -table["index"].data[:, None]
    table["amplitude"] *= _MCRAB / np.trapezoid(shapes, energy)
    return table
