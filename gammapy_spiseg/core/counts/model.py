"""What one band's counts are made of: sources, a background, and known counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linear.design import Design

__all__ = ["CountsModel", "Sightlines"]


class Sightlines(NamedTuple):
    """A line of sight crosses the coded mask at the sum of a source's and a detector's place.

    Places are complex numbers, in cells from the mask's centre. They are NaN for a source or a
    detector that has no one position.
    """

    sources: np.ndarray  # (N, K), as seen from the camera's centre
    detectors: np.ndarray  # (D,)
    # At any places, the gradient and the Laplacian of the share of a detector that is lit.
    slopes: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class CountsModel:
    """The counts of one band in N exposures and D detectors, and their model::

        npred = sum_j sources_j flux_j(p) + level(p) background pattern[group(p), d] + offset

    Attributes
    ----------
    counts : `~numpy.ndarray`
        Measured counts, (N, D). Those outside ``mask`` are stored as zero.
    mask : `~numpy.ndarray`
        False where a datum is ignored, (N, D).
    sources : `~gammapy_spiseg.core.linear.design.Design`
        Counts per unit flux of the K sources.
    background : `~numpy.ndarray`
        Counts per unit background level, (N, D): live time x given pattern x tracer.
    groups : `~numpy.ndarray` or None
        Integer label of each exposure, (N,). A detector pattern, which multiplies
        ``background``, is fitted for each label. None if ``background`` holds the pattern.
    offset : `~numpy.ndarray` or None
        Known counts, (N, D).
    off_axis : `~numpy.ndarray` or None
        Each source's angle from the pointing axis in degrees, (N, K). With it, automatic
        systematics tell a response that fades wrongly off axis from real variability.
    drift : `~numpy.ndarray` or None
        The variance of a change of the fitted pattern just before each exposure, (N,).
    sightlines : `Sightlines` or None
        With these, automatic systematics allow for errors that belong to places on the coded mask.
    """

    counts: np.ndarray
    mask: np.ndarray
    sources: Design
    background: np.ndarray
    groups: np.ndarray | None = None
    offset: np.ndarray | None = None
    off_axis: np.ndarray | None = None
    drift: np.ndarray | None = None
    sightlines: Sightlines | None = None

    def __post_init__(self) -> None:
        mask = np.asarray(self.mask, dtype=bool)
        shape = tuple(self.sources.shape[:2])
        if mask.shape != shape:
            raise ValueError(f"mask has shape {mask.shape}, but the sources have {shape}")
        object.__setattr__(self, "mask", mask)
        for name in ("counts", "background", "offset"):
            if name != "offset" or self.offset is not None:
                object.__setattr__(self, name, _masked(name, getattr(self, name), mask))
        if (self.counts < 0).any() or (self.background < 0).any():
            raise ValueError("counts and background must not be negative where the mask is True")
        if self.groups is not None:
            groups = np.asarray(self.groups)
            if groups.shape != shape[:1] or groups.dtype.kind not in "iu":
                raise ValueError(f"groups must be {shape[0]} integers, one for each exposure")
            object.__setattr__(self, "groups", groups)
        expected = (shape[0], self.n_sources)
        if self.off_axis is not None and np.shape(self.off_axis) != expected:
            raise ValueError(f"off_axis has shape {np.shape(self.off_axis)}, not {expected}")

    @property
    def n_sources(self) -> int:
        """K, which is also the index of the background among the components."""
        return int(self.sources.shape[2])

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """What each entry of ``sources`` would say about a faint source, up to a factor."""
        inverse = self.mask / np.where(self.background > 0, self.background, 1.0)
        values = self.sources.values
        return np.einsum("id,id,id->i", values, values, inverse.take(self.sources.exposure, 0))


def _masked(name: str, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    if values.shape != mask.shape:
        raise ValueError(f"{name} has shape {values.shape}, but the mask has {mask.shape}")
    values = np.where(mask, values, 0.0)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite where the mask is True")
    return values
