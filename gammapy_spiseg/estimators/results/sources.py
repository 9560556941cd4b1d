"""A result's table of sources, and picking one by name, index or position."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.modeling.models import (
    CompoundSpectralModel,
    ExpCutoffPowerLawSpectralModel,
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
    SpectralModel,
)

from ...data.names import match_name
from ...io.catalog.read import find_source, point_source
from ...io.catalog.ridge import is_ridge

__all__ = [
    "ASSUMED",
    "FITTED",
    "GIVEN",
    "Source",
    "SourceIndex",
    "index_and_cutoff",
    "is_power_law",
    "never_in_view",
    "pick",
    "source_table",
]

Source: TypeAlias = str | int | SkyCoord | SkyModel

#: Where a spectral shape comes from: the user, the data, or our default.
GIVEN, FITTED, ASSUMED = "given", "fitted", "assumed"

_POWER_LAW, _CUT_OFF = "power law of index", "with a cut-off at"


def pick(models: Sequence[SkyModel], source: Source) -> str:
    """The name of the one of ``models`` that ``source`` means."""
    if isinstance(source, int | np.integer):
        return str(models[_position(source, len(models))].name)
    return str(find_source(models, source.name if isinstance(source, SkyModel) else source).name)


def _position(index: int | np.integer, count: int) -> int:
    if not -count <= index < count:
        raise ValueError(f"there is no source number {index}: there are {count}, counted from 0")
    return int(index) % count


def never_in_view(name: str) -> ValueError:
    """The error for a source of the catalogue that the data say nothing about."""
    return ValueError(f"source {name!r} is never in view in a usable exposure of these data")


class SourceIndex:
    """Finds a source's row in a table of ``name``, ``ra`` and ``dec``."""

    def __init__(self, sources: Table, unseen: Iterable[str]) -> None:
        self.sources, self.unseen = sources, list(unseen)
        self.rows = {name: row for row, name in enumerate(sources["name"].tolist())}

    def __call__(self, source: Source) -> int:
        if isinstance(source, int | np.integer):
            return _position(source, len(self.rows))
        source = source.name if isinstance(source, SkyModel) else source
        if not isinstance(source, str):
            return self.rows[pick(self._models, source)]
        try:
            name = match_name(source, [*self.rows, *self.unseen])
        except ValueError as unknown:
            try:
                name = pick(self._models, source)
            except ValueError:
                raise unknown from None
        if name not in self.rows:
            raise never_in_view(name)
        return self.rows[name]

    @cached_property
    def _models(self) -> list[SkyModel]:
        placed = self.sources[np.isfinite(self.sources["ra"])]
        positions = SkyCoord(placed["ra"].data, placed["dec"].data, unit="deg")
        return list(map(point_source, placed["name"], positions))


def source_table(models: Sequence[SkyModel]) -> Table:
    """The ``name``, ``ra``, ``dec`` (NaN without a position) and ``spectrum`` of each model."""
    ra, dec = np.reshape([_ra_dec(model) for model in models], (-1, 2)).T
    return Table(
        [
            Column([model.name for model in models], "name", dtype=str),
            Column(ra, "ra", unit="deg"),
            Column(dec, "dec", unit="deg"),
            Column([_spectrum(model) for model in models], "spectrum", dtype=str),
        ]
    )


def _ra_dec(model: SkyModel) -> tuple[float, float]:
    spatial = model.spatial_model
    if type(spatial) is PointSpatialModel and spatial.frame == "icrs":  # spares a slow SkyCoord
        ra, dec = (par.quantity.to_value("deg") for par in (spatial.lon_0, spatial.lat_0))
        return ra % 360, dec
    position = getattr(model, "position", None)
    if position is None:
        return np.nan, np.nan
    icrs = position if position.frame.name == "icrs" else position.icrs
    return icrs.ra.deg, icrs.dec.deg


def index_and_cutoff(spectrum: SpectralModel) -> tuple[float, float]:
    """A power law's index and its exponential cut-off (keV), each NaN if there is none."""
    if type(spectrum) is PowerLawSpectralModel:
        return spectrum.index.value, np.nan
    is_cut_off = type(spectrum) is ExpCutoffPowerLawSpectralModel and spectrum.alpha.value == 1
    if is_cut_off and (decay := spectrum.lambda_.quantity.to_value("keV-1")) > 0:
        return spectrum.index.value, 1 / decay
    return np.nan, np.nan


def is_power_law(spectrum: str) -> bool:
    """Whether the column ``spectrum`` describes a plain power law."""
    return spectrum.startswith(_POWER_LAW) and spectrum.count(" ") == _POWER_LAW.count(" ") + 1


def _spectrum(model: SkyModel) -> str:
    spectrum = model.spectral_model
    index, cutoff = index_and_cutoff(spectrum)
    if np.isfinite(index):
        return f"{_POWER_LAW} {index:.4g}" + f" {_CUT_OFF} {cutoff:.4g} keV" * bool(cutoff > 0)
    if is_ridge(model) and type(spectrum) is CompoundSpectralModel:
        return " plus ".join(
            _spectrum(SkyModel(part)) for part in (spectrum.model1, spectrum.model2)
        )
    shape = [p for p in spectrum.parameters if p.name not in ("amplitude", "norm")]
    values = ", ".join(f"{p.name}={p.value:.4g} {p.unit}".strip() for p in shape[:12])
    return f"{type(spectrum).__name__}({values})"
