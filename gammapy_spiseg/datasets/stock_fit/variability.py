"""How a field's sources vary, as a stock fit takes it: correlated noise in their fluxes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gammapy.modeling.models import SkyModel, SpectralModel

from ...core.posterior.kalman import Noise
from ...core.posterior.prior import LEVEL, RED, WHITE
from ...core.posterior.variability import Variability
from ...data.names import name_key
from ...io.catalog.read import default_spectrum
from ...io.catalog.shapes import has_default_shape, shaped_spectrum
from ..integrals import bin_flux

__all__ = ["FieldVariability", "flux_ratio"]

Edges = Sequence[float]


def flux_ratio(spectrum: SpectralModel, edges: Edges, band: Edges) -> float:
    """The flux between ``edges`` over that in a ``band`` (keV); the default's if there is none."""
    with np.errstate(all="ignore"):
        ratio = float(
            np.divide(*(bin_flux(spectrum, np.array(e, float)).value[0] for e in (edges, band)))
        )
    return ratio if 0 < ratio < np.inf else flux_ratio(default_spectrum(), edges, band)


class _Source(NamedTuple):
    """One source in one band. Variances, unlike their gains, hold for any choice of exposures."""

    name: str
    band: tuple[float, float]
    time_scale: float
    times: np.ndarray  # (n,), IJD
    variance: np.ndarray  # (n, 3): the level's since the first time, and each noise's
    # The index and the cut-off (keV) that the band's fluxes assumed: none, the index, or both.
    shape: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class FieldVariability:
    """What the posteriors of a field's bands found; see `SPIDataset.variability`."""

    sources: tuple[_Source, ...]

    def __repr__(self) -> str:
        return f"<variability of {len({source.name for source in self.sources})} source(s)>"

    @classmethod
    def from_bands(
        cls,
        times: np.ndarray,
        bands: Iterable[tuple[tuple[float, float], Variability, Mapping[str, int]]],
        shapes: Mapping[str, tuple[float, float]] | None = None,
    ) -> FieldVariability:
        """From each band's edges (keV), `Variability`, and the component of each source name.

        ``shapes`` has the index and the cut-off, or NaN, of the sources that were power laws.
        """
        sources = []
        for edges, found, components in bands:
            for name, j in components.items():
                own = slice(*np.searchsorted(found.component, [j, j + 1]))
                if own.start == own.stop:
                    continue
                when, variance = times[found.exposure[own]], found.variance[own].copy()
                variance[:, LEVEL] = np.cumsum(np.nan_to_num(variance[:, LEVEL], posinf=0.0))
                for i, kept in enumerate(np.exp(-2 * np.diff(when) / found.time_scale[j])):
                    variance[i + 1, RED] += kept * variance[i, RED]
                shape = tuple(filter(np.isfinite, (shapes or {}).get(name, ())))
                sources.append(
                    _Source(name, edges, float(found.time_scale[j]), when, variance, shape)
                )
        return cls(tuple(sources))

    def to_list(self) -> list[dict[str, Any]]:
        """For a dataset's file."""
        return [source._asdict() for source in self.sources]

    @classmethod
    def from_list(cls, items: Iterable[Mapping[str, Any]]) -> FieldVariability:
        """The inverse of `to_list`, after JSON."""
        return cls(
            tuple(
                _Source(
                    str(item["name"]),
                    (float(item["band"][0]), float(item["band"][1])),
                    float(item["time_scale"]),
                    np.array(item["times"], dtype=float),
                    np.array(item["variance"], dtype=float).reshape(len(item["times"]), 3),
                    tuple(map(float, item.get("shape", ())[:2])),
                )
                for item in items
            )
        )

    def lacks(self, sources: Iterable[SkyModel]) -> list[str]:
        """The names of those ``sources`` of which nothing is known."""
        known = {name_key(source.name) for source in self.sources}
        return [source.name for source in sources if name_key(source.name) not in known]

    def covers(self, times: np.ndarray) -> bool:
        """Whether it was learned over all these times (IJD)."""
        ends = [time for source in self.sources for time in source.times[[0, -1]]]
        return bool(ends) and min(ends) - 1 <= times.min() and times.max() <= max(ends) + 1

    def noise(
        self, sources: Sequence[SkyModel | None], times: np.ndarray, channel: Edges, span: Edges
    ) -> Noise:
        """The noise of ``sources`` in one ``channel`` of a fit over the energies ``span`` (keV).

        A source varies alike in all channels, but a fit takes channels as independent. So each
        gets the share of the whole span's variance that it has of the flux, and their sum is right.
        A source that is None or unknown gets none.
        """
        noise = Noise(np.ones((len(times), len(sources))), np.zeros((len(times), 3, len(sources))))
        nearest: dict[str, _Source] = {}
        for own in sorted(self.sources, key=lambda own: _distance(own.band, channel)):
            nearest.setdefault(name_key(own.name), own)
        for j, source in enumerate(sources):
            if source is None or (found := nearest.get(name_key(source.name))) is None:
                continue
            noise.decay[:, j] = np.exp(-np.diff(times, prepend=-np.inf) / found.time_scale)
            level, red, white = (np.interp(times, found.times, v) for v in found.variance.T)
            gains = noise.variance[:, :, j]
            gains[:, LEVEL], gains[:, WHITE] = np.diff(level, prepend=level[0]), white
            gains[:, RED] = np.maximum(red - noise.decay[:, j] ** 2 * np.roll(red, 1), 0.0)
            spectrum = source.spectral_model
            if found.shape and has_default_shape(spectrum):
                spectrum = shaped_spectrum(*found.shape)
            gains *= np.prod([flux_ratio(spectrum, e, found.band) for e in (channel, span)])
        return noise


def _distance(band: Edges, channel: Edges) -> float:
    """How far a channel's centre is outside a band, in log energy."""
    centre = np.log(channel).mean()
    return float(max(np.log(band[0]) - centre, centre - np.log(band[1]), 0.0))
