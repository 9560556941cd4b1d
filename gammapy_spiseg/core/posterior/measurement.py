"""One source's mean flux in groups of exposures that the user chooses, with no smoothing.

The posterior's prior knows nothing of eclipses or phases, and would flatten a faint fold.
Here each group has a free flux. The source's own `Variability` and all other components' are then
correlated noise, and the estimate is the best linear unbiased one (universal kriging, Cressie 1993,
section 3.4). With G the groups' counts per unit flux, W the data's inverse covariance, and C the
covariance of the data with the groups' means of the source's own variability::

    offsets    = (G' W G)**-1 G' W y
    flux       = C' W y + D offsets,    D = 1 - C' W G
    covariance = prior - C' W C + D (G' W G)**-1 D'

One Kalman filter through time, on all components at once, gives every product with W.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dgemm

from .._jit.kernels import compiled
from ..linear.problem import Problem
from .prior import FLAT, LEVEL, RED, UNDETERMINED, WHITE
from .tracks import flux_units
from .variability import Variability

__all__ = ["measure"]

# Groups in one run of the filter, whose time grows with their square.
_BATCH = 200
# In units squared. Other batches' exposures have a free flux, which this stands for.
_FREE = 1e6


def measure(
    problem: Problem,
    times: np.ndarray,
    variability: Variability,
    source: int,
    groups: np.ndarray,
    weight: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A source's mean flux and its error in each group.

    Parameters
    ----------
    problem : `Problem`
        The data, with the exposures and components that ``variability`` was learned on.
    times : `~numpy.ndarray`
        Shape (exposure,).
    variability : `Variability`
        The posterior's, or that scaled to another band.
    source : int
        The component to measure.
    groups : `~numpy.ndarray`
        Each exposure's group, counted from zero, or -1 for none: shape (exposure,).
    weight : `~numpy.ndarray`, optional
        What each exposure counts for, shape (exposure,); positive where the source is seen.
        Default is the source's information.

    Returns
    -------
    flux, flux_err : `~numpy.ndarray`
        Shape (largest group + 1,). NaN for a group that is not seen, or not determined.
    """
    unit = flux_units(problem)
    phi, variance = _transitions(variability, times, unit)
    variance[np.isinf(variance[:, LEVEL, source]), LEVEL, source] = 0.0
    np.minimum(variance, FLAT, out=variance)
    rows, values = problem.design.column(source)
    seen = np.sum((values * unit[source]) ** 2, axis=1) if weight is None else weight[rows]
    weight = np.bincount(rows, seen, len(times))

    results = np.full((2, groups.max(initial=-1) + 1), np.nan)
    wanted = np.unique(groups[rows][groups[rows] >= 0])
    for batch in np.split(wanted, range(_BATCH, len(wanted), _BATCH)) if len(wanted) else []:
        member = (groups[:, None] == batch) & (weight > 0)[:, None]
        shares = member * weight[:, None] / (weight @ member)
        own = variance[:, :, source].copy()
        shared = _covariance_times(phi[:, source].copy(), own, shares)
        # The exposures in no group have one more flux, and those of other batches one each.
        rest = (groups < 0) & (weight > 0)
        offsets = np.column_stack([member, rest]) if rest.any() else member
        variance[(groups >= 0) & ~member.any(axis=1), WHITE, source] += _FREE
        products = _products(problem, unit, phi, variance, source, np.hstack([offsets, shared]))
        variance[:, :, source] = own
        results[:, batch] = _krige(products, offsets.shape[1], np.sum(shares * shared, axis=0))
    return results[0] * unit[source], results[1] * unit[source]


def _transitions(
    variability: Variability, times: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The decay, shape (exposure, component), and new variance, (exposure, term, component)."""
    component, exposure = variability.component, variability.exposure
    phi, variance = np.ones((len(times), len(unit))), np.zeros((len(times), 3, len(unit)))
    gap = np.maximum(np.diff(times[exposure], prepend=0.0), 0.0)
    phi[exposure, component] = np.exp(-gap / variability.time_scale[component])
    variance[exposure, :, component] = variability.variance / unit[component, None] ** 2
    # A first flux is flat from the start: this band may see a component before the other did.
    first = np.flatnonzero(np.diff(component, prepend=-1))
    variance[exposure[first], LEVEL, component[first]] = 0.0
    variance[0, LEVEL] = np.inf
    return phi, variance


@compiled
def _covariance_times(phi: np.ndarray, variance: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The prior covariance of one component's curve times ``vectors``, shape (exposure, n)."""
    n = len(vectors)
    result, later = np.empty(vectors.shape), np.zeros((n + 1, 2))
    for k in range(vectors.shape[1]):
        for p in range(n - 1, -1, -1):
            later[p, 0] = vectors[p, k] + later[p + 1, 0]
            later[p, 1] = vectors[p, k] + phi[min(p + 1, n - 1)] * later[p + 1, 1]
        level = red = 0.0
        for p in range(n):
            level += variance[p, LEVEL] * later[p, 0]
            red = phi[p] * red + variance[p, RED] * later[p, 1]
            result[p, k] = level + red + variance[p, WHITE] * vectors[p, k]
    return result


def _blocks(problem: Problem, unit: np.ndarray) -> Iterator[np.ndarray]:
    """Each exposure's design in the components' units, shape (detector, component)."""
    design = problem.design
    for lo, hi in pairwise(design.pointer):
        block, seen = np.zeros(design.shape[1:]), design.component[lo:hi]
        block[:, seen] = design.values[lo:hi].T * unit[seen]
        yield block


def _products(
    problem: Problem,
    unit: np.ndarray,
    phi: np.ndarray,
    variance: np.ndarray,
    source: int,
    curves: np.ndarray,
) -> np.ndarray:
    """X' W X, where X holds the counts of the source's ``curves``, (exposure, n), then the data.

    The state is every level, then every red noise. The columns of X are filtered side by side.
    """
    n, width = len(unit), curves.shape[1] + 1
    covariance, mean = np.zeros((2 * n, 2 * n), order="F"), np.zeros((2 * n, width), order="F")
    products, diagonal = np.zeros((width, width), order="F"), np.arange(2 * n)
    noise = np.eye(problem.data.shape[1])
    for p, block in enumerate(_blocks(problem, unit)):
        covariance[n:] *= phi[p, :, None]
        covariance[:, n:] *= phi[p]
        covariance[diagonal, diagonal] += variance[p, :2].ravel()
        mean[n:] *= phi[p, :, None]
        spread = (covariance[:, :n] + covariance[:, n:]) @ block.T
        total = block @ (spread[:n] + spread[n:]) + (block * variance[p, WHITE]) @ block.T + noise
        surprise = np.column_stack([np.outer(block[:, source], curves[p]), problem.data[p]])
        surprise -= block @ (mean[:n] + mean[n:])
        whitener = linalg.lapack.dtrtri(np.linalg.cholesky(total), lower=True)[0]
        gain, surprise = whitener @ spread.T, whitener @ surprise
        for out, sign, a, b in (
            (covariance, -1.0, gain, gain),
            (mean, 1.0, gain, surprise),
            (products, 1.0, surprise, surprise),
        ):
            dgemm(sign, a.T, b.T, 1.0, out, trans_b=True, overwrite_c=True)
    return products


def _krige(products: np.ndarray, n_offsets: int, prior: np.ndarray) -> np.ndarray:
    """The header's equations: fluxes and errors, shape (2, group)."""
    g, c = slice(n_offsets), slice(n_offsets, -1)
    normal = products[g, g] + np.eye(n_offsets) / FLAT
    left = np.eye(len(prior), n_offsets) - products[c, g]
    weights = np.linalg.solve(normal, left.T).T
    flux = products[c, -1] + weights @ products[g, -1]
    variance = prior - np.diag(products[c, c]) + np.sum(weights * left, axis=1)
    known = (variance > 0) & (variance < UNDETERMINED**2)
    return np.where(known, [flux, np.sqrt(np.abs(variance))], np.nan)
