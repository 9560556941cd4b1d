"""How bright a source must be to stand out: the confusion of the sky, and the limits.

Faint sources, diffuse emission and unmodelled errors look like a steady sky of random fluxes. In
the real Crab's fields they widen the significances of long trials by up to a half. Their rms is
measured on what is left once the detections are peeled off, as their ghosts would count too.

But if a trial is only the highest of those random fluxes, it is itself evidence of their rms. With
that rms free, n independent positions turn its likelihood ratio z**2 into n ln(1 + z**2 / n), as in
Student's test. A trial that lasts for a share s of the time has n / s**2 in place of n.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .trials import Sky, Trial
from .view import angles, moved

__all__ = ["Limits", "confusion", "discounted", "limits"]

# Steady trials that measure the confusion, out to so many degrees from the pointings. More would
# add little, as a dithered field has fewer positions that SPI resolves.
_PROBES, _PROBED = 128, 12.0
# One over the mean square correlation of the probes: 35 to 45 for the usual dithers, real or not.
_INDEPENDENT = 40
# In sigma: no probe counts for more, so that one source below the threshold is not taken for many.
_CLIP = 3.5
# The limits are the median of so many times, each at a position this many degrees off axis.
_SAMPLES, _OFF_AXIS = 9, 4.0
# Sigma above the threshold at which a source is found 9 times in 10.
_SURELY = 1.28
# The fit adapts to a source that it lacks, and half of the sky is worse than the median. Without
# this factor, a third of simulated sources at the limits were found.
_ADAPTED = 1.4
_LENGTHS = (1, 10, 100, 1000)
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class Limits(NamedTuple):
    """The fluxes, (band, n), that are mostly found if they last ``n_exposures``, (n,)."""

    n_exposures: np.ndarray
    flux: np.ndarray


def _used(sky: Sky) -> np.ndarray:
    return np.flatnonzero(np.any([band.fit.informative for band in sky.bands], axis=0))


def _spread(sky: Sky, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Exposures evenly through the data, and a direction at each of ``radii`` from their axes."""
    used, n = _used(sky), len(radii)
    rows, turns = used[(2 * np.arange(n) + 1) * len(used) // (2 * n)], _GOLDEN_ANGLE * np.arange(n)
    offsets = radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    return rows, moved(sky.bands[0].view.axes[rows, 0], offsets)


def confusion(sky: Sky) -> np.ndarray:
    """The rms flux, (band,), by which steady trials scatter beyond their errors."""
    if not len(_used(sky)):
        return np.zeros(len(sky.bands))
    # The radii fill a disc evenly, in an order that does not follow the time.
    directions = _spread(sky, _PROBED * np.sqrt(np.arange(_PROBES) * np.sqrt(2) % 1))[1]
    result = []
    for own in sky.sums(directions, np.tile([0, len(sky.bands[0].times)], (_PROBES, 1))):
        weight = 1 / (own.stat**2 + own.sys**2)
        excess = np.minimum(weight * own.flux**2, _CLIP**2) - 1
        result.append(excess[weight > 0].sum() / weight.sum() if weight.any() else 0.0)
    return np.sqrt(np.maximum(result, 0.0))


def discounted(sky: Sky, trial: Trial, significance: float) -> float:
    """What is left of a trial's ``significance`` if the confusion's rms is not known."""
    used = _used(sky)
    seen = used[angles(sky.bands[0].view.axes[used, 0], trial.direction) < sky.reach]
    during = np.diff(np.searchsorted(seen, trial.span))[0]
    n = _INDEPENDENT * (max(len(seen), 1) / max(during, 1)) ** 2
    return float(np.sign(significance) * np.sqrt(n * np.log1p(significance**2 / n)))


def limits(sky: Sky, threshold: float, steady: float, confused: np.ndarray) -> Limits:
    """For a few durations with one ``threshold``, and for all exposures with the ``steady`` one.

    They are infinite where the fit would absorb a source.
    """
    axes, used = sky.bands[0].view.axes[:, 0], _used(sky)
    if not len(used):
        return Limits(np.zeros(0, int), np.zeros((len(sky.bands), 0)))
    middles, directions = _spread(sky, np.full(_SAMPLES, _OFF_AXIS))
    seen = [used[angles(axes[used], direction) < sky.reach] for direction in directions]
    most = int(np.median([len(rows) for rows in seen]))
    lengths = [length for length in _LENGTHS if length < most / 2]
    spans = np.zeros((len(lengths) + 1, _SAMPLES, 2), int)
    for i, (rows, middle) in enumerate(zip(seen, middles, strict=True)):
        for k, length in enumerate([*lengths, len(rows)]):
            first = max(
                min(int(np.searchsorted(rows, middle)) - length // 2, len(rows) - length), 0
            )
            spans[k, i] = rows[first], rows[first : first + length][-1] + 1
    sums = sky.sums(np.tile(directions, (len(spans), 1)), spans.reshape(-1, 2))
    errors = np.array([np.hypot(own.stat, own.sys).reshape(spans.shape[:2]) for own in sums])
    errors = _ADAPTED * np.hypot(np.median(errors, axis=2), confused[:, None])
    n_exposures = np.array([*lengths, most])
    n = _INDEPENDENT * (most / n_exposures) ** 2
    needed = np.array([threshold] * len(lengths) + [min(steady, threshold)])
    return Limits(n_exposures, (np.sqrt(n * np.expm1(needed**2 / n)) + _SURELY) * errors)
