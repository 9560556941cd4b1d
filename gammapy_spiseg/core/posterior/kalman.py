"""Products with the counts' inverse covariance, when fluxes vary at random: a Kalman filter.

With V the covariance of the counts, in units of their errors, the filter turns any columns X into
innovations, whose products are X' V**-1 X. The disturbance smoother then gives V**-1 X itself
(Durbin & Koopman 2012, sections 4.3 and 4.5); for the data, these are the residuals from the best
curves. The state is every component's level, then each red noise that is not zero throughout.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dtrtri

from ..linear.design import Design
from .prior import FLAT, LEVEL, RED, WHITE
from .variability import Variability

__all__ = ["Noise", "Step", "filter_steps", "products", "residuals"]

# Exposures whose innovations are multiplied at once, which is quicker than one by one.
_BATCH = 16


class Noise(NamedTuple):
    """The three terms of the posterior's prior, for n components in N exposures."""

    decay: np.ndarray  # (N, n): of the red noise, since the exposure before
    variance: np.ndarray  # (N, 3, n): what each term gains there, in flux squared; may be infinite

    @classmethod
    def of(cls, variability: Variability, times: np.ndarray) -> Noise:
        """A posterior's, at the ``times`` (N,) that it was learned on."""
        component, exposure = variability.component, variability.exposure
        noise = cls.steady(np.zeros((len(times), len(variability.time_scale)), bool))
        gap = np.maximum(np.diff(times[exposure], prepend=0.0), 0.0)
        noise.decay[exposure, component] = np.exp(-gap / variability.time_scale[component])
        noise.variance[exposure, :, component] = variability.variance
        # A first flux is flat from the start: this band may see a component before the other did.
        first = np.flatnonzero(np.diff(component, prepend=-1))
        noise.variance[exposure[first], LEVEL, component[first]] = 0.0
        noise.variance[0, LEVEL] = np.inf
        return noise

    @classmethod
    def steady(cls, flat: np.ndarray) -> Noise:
        """Levels that change only where they are ``flat``, (N, n), and there by any amount."""
        variance = np.zeros((len(flat), 3, flat.shape[1]))
        variance[:, LEVEL][flat] = np.inf
        return cls(np.ones(flat.shape), variance)

    def with_jumps(self, flat: np.ndarray) -> Noise:
        """As `steady`, but the first components have this noise too."""
        both, k = self.steady(flat), self.decay.shape[1]
        both.decay[:, :k] = self.decay
        both.variance[..., :k] += self.variance
        return both


class Step(NamedTuple):
    """What the filter does in one exposure of D detectors, to a state of S numbers."""

    decay: np.ndarray  # (r, 1): of the red noises, which are the last r
    state: np.ndarray  # (s,): the numbers that this exposure sees
    loads: np.ndarray  # (D, s): their counts, whitened
    whitener: np.ndarray  # (D, D): makes the innovations independent
    gain: np.ndarray  # (D, S)


def filter_steps(
    design: Design, unit: np.ndarray, noise: Noise, own: np.ndarray | None = None
) -> Iterator[Step]:
    """The filter's gains, which do not depend on the data.

    Parameters
    ----------
    design : `Design`
        Of n components, over the counts' errors.
    unit : `~numpy.ndarray`
        A typical error of each component, (n,), which says how wide a flat prior is.
    noise : `Noise`
    own : `~numpy.ndarray`, optional
        The variance of each exposure's counts over their errors, (N, D). Default is one.
    """
    n_exposures, n_detectors, n = design.shape
    own = np.ones((n_exposures, n_detectors)) if own is None else own
    red = np.flatnonzero(noise.variance[:, RED].any(axis=0))
    size, place = n + len(red), np.full(n, -1)
    place[red] = np.arange(n, size)
    covariance = np.zeros((size, size))
    diagonal, square = covariance.reshape(-1)[:: size + 1], unit**2
    for p, (lo, hi) in enumerate(pairwise(design.pointer)):
        gained = np.minimum(noise.variance[p] / square, FLAT)
        decay = noise.decay[p, red, None]
        covariance[n:] *= decay
        covariance[:, n:] *= decay.T
        diagonal[:n] += gained[LEVEL]
        diagonal[n:] += gained[RED, red]
        seen = design.component[lo:hi]
        block, noisy = design.values[lo:hi].T * unit[seen], place[seen] >= 0
        state = np.concatenate([seen, place[seen[noisy]]])
        loads = np.concatenate([block, block[:, noisy]], axis=1)
        spread = loads @ covariance.take(state, 0)
        total = spread[:, state] @ loads.T + (block * gained[WHITE, seen]) @ block.T
        total.flat[:: n_detectors + 1] += own[p]
        factor, failed = dpotrf(total, lower=True)
        if failed:
            raise np.linalg.LinAlgError(f"exposure {p}: the counts' covariance is not positive")
        whitener = dtrtri(factor, lower=True)[0]
        gain = whitener @ spread
        _add_product(covariance, -1.0, gain, gain)
        yield Step(decay, state, whitener @ loads, whitener, gain)


def _add_product(out: np.ndarray, sign: float, a: np.ndarray, b: np.ndarray) -> None:
    """``out += sign * a.T @ b`` without a temporary; ``out`` is C-contiguous."""
    dgemm(sign, b.T, a.T, 1.0, out.T, trans_b=True, overwrite_c=True)


def _innovations(steps: Iterable[Step], columns: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """What each exposure's ``columns``, (D, m), add to those before, with a variance of one."""
    mean = None
    for step, values in zip(steps, columns, strict=True):
        if mean is None:
            mean = np.zeros((step.gain.shape[1], values.shape[1]))
        mean[len(mean) - len(step.decay) :] *= step.decay
        surprise = step.whitener @ values - step.loads @ mean.take(step.state, 0)
        _add_product(mean, 1.0, step.gain, surprise)
        yield surprise


def products(steps: Iterable[Step], columns: Iterable[np.ndarray], width: int) -> np.ndarray:
    """X' V**-1 X, for the ``width`` columns X: a (D, width) array for each of the ``steps``.

    Exposures at the start in which all columns are zero may be left out of both.
    """
    result, innovations = np.zeros((width, width)), _innovations(steps, columns)
    while batch := list(islice(innovations, _BATCH)):
        rows = np.concatenate(batch)
        result += rows.T @ rows
    return result


def residuals(steps: Sequence[Step], data: np.ndarray) -> np.ndarray:
    """V**-1 times ``data``, (N, D), which are counts over their errors."""
    result = np.array([each[:, 0] for each in _innovations(steps, data[..., None])])
    later = np.zeros(steps[0].gain.shape[1])
    for p in range(len(steps) - 1, -1, -1):
        decay, state, loads, whitener, gain = steps[p]
        surprise = result[p] - gain @ later
        result[p] = surprise @ whitener
        later[state] += surprise @ loads
        later[len(later) - len(decay) :] *= decay[:, 0]
    return result
