"""A dataset's channels summed into one band, in the form that the core fits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SkyModel

from ..core.counts.model import CountsModel, Sightlines
from ..core.linear.design import Design
from ..data.energy import to_kev
from ..instrument.sightlines import detector_places, shadow_slopes, source_places
from .background import SPIBackground, pattern_groups, unit_background
from .evaluator import Column
from .exposures import Exposures
from .sky_cells import point_direction

__all__ = ["Band", "nearest_edges"]


def nearest_edges(
    edges: np.ndarray, energy_min: u.Quantity | None, energy_max: u.Quantity | None
) -> np.ndarray:
    """The ``edges`` (keV) from the one nearest to one energy to that nearest to the other."""
    first, last = (
        default if energy is None else np.abs(np.log(edges / max(to_kev(energy), 1e-3))).argmin()
        for energy, default in ((energy_min, 0), (energy_max, len(edges) - 1))
    )
    return edges[first : last + 1]


class Band:
    """The channels between two channel edges.

    Channels that the mask leaves out altogether are left out of the counts and of the
    response alike. A datum is used only if all the other channels have it.
    """

    def __init__(
        self, exposures: Exposures, energy_min: u.Quantity, energy_max: u.Quantity
    ) -> None:
        self.evaluator, self.observation = exposures.evaluator, exposures.observation
        low, high, mask = float(to_kev(energy_min)), float(to_kev(energy_max)), exposures.mask
        first, last = self.observation.edge_indices([low, high])
        self.edges = self.observation.energy_edges[first : last + 1]
        self.used = np.asarray(mask[..., first:last].any(axis=(0, 1)))
        self.channels = first + np.flatnonzero(self.used)
        self.mask = np.asarray(mask[..., self.channels].all(axis=2))
        if not (self.used.any() and self.mask.any()):
            raise ValueError(f"{self.observation.label}: no usable data in {low:g}-{high:g} keV")
        if self.used.all():
            self.edges, self.used = self.edges[[0, -1]], self.used[:1]

    def counts_model(self, sources: Sequence[SkyModel], background: SPIBackground) -> CountsModel:
        """The band's counts, with each source's counts per photon/cm2/s in the band."""
        data = self.observation
        off_axis = np.zeros((len(data), len(sources)), dtype=np.float32)
        places = np.full(off_axis.shape, np.nan, dtype=np.complex64)
        for j, source in enumerate(sources):
            if (direction := point_direction(source.spatial_model)) is not None:
                off_axis[:, j] = data.attitude.offset(direction)
                places[:, j] = source_places(data.attitude, direction)
        return CountsModel(
            **self.parts(sources, background),
            groups=pattern_groups(background, data),
            off_axis=off_axis,
            sightlines=Sightlines(places, detector_places(data.detectors), shadow_slopes),
        )

    def parts(self, sources: Sequence[SkyModel], background: SPIBackground) -> dict[str, Any]:
        """Those attributes of the `counts_model` that depend on the energies."""
        data = self.observation
        columns = [self.evaluator.band_counts(source, self.edges, self.used) for source in sources]
        return {
            "counts": data.counts[..., self.channels].sum(axis=2),
            "mask": self.mask,
            "sources": Design.from_columns(columns, *self.mask.shape),
            "background": unit_background(background, data, self.channels, self.mask),
        }

    def direction_columns(self, directions: np.ndarray) -> Iterator[Column]:
        """As a source's column, for points at these unit vectors with the default spectrum."""
        return self.evaluator.trial_counts(np.atleast_2d(directions), self.edges, self.used)
