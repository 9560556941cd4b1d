"""A problem's data, laid out for following one component at a time through its exposures."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._jit.kernels import aligned_zeros, compiled, padded
from ..linear.problem import Problem
from ..linear.running_products import RunningProducts, running_products
from ..time_bins import TimeBins
from .hints import NO_HINTS, Hints
from .prior import FLAT, LEVEL, RATES, TIME_SCALES, event_weights

__all__ = [
    "BACKGROUND",
    "SOURCE",
    "STEADY",
    "Overlap",
    "Tracks",
    "across_and_along",
    "flux_units",
    "lay_tracks",
    "typical_spacing",
]

#: A component's role. A steady one changes only at the steps that are given.
SOURCE, BACKGROUND, STEADY = range(3)
# Sources whose shadows correlate by more than this get moves that trade their variability. The
# value changes how fast a chain mixes, not where it ends: less alike, they trade it by themselves.
_ALIKE = 0.8
# Of the typical spacing. Exposures at one and the same time would have a red noise of no variance.
_LEAST_GAP = 1e-3


class Tracks(NamedTuple):
    """Entries are sorted by component, then by time. Fluxes are in each component's ``unit``.

    A source's counts correlate with the background's by about 0.8, so each source is updated
    together with one background, the ``partner``. To make that cheap, an exposure's D detectors
    become W numbers: the part across the partner's pattern, zeros that fill up whole vectors, and
    last the length along the pattern.
    """

    offsets: np.ndarray  # (component + 1,) into the entries
    component: np.ndarray  # (entry,)
    exposure: np.ndarray  # (entry,)
    values: np.ndarray  # (entry, W): counts per unit flux, over their errors
    information: np.ndarray  # (entry,): the square of their length
    given: np.ndarray  # (entry,): where a level begins with a flat prior
    precision: np.ndarray  # (entry,): where a steady one's given step has this prior instead
    leeway: np.ndarray  # (entry,): the variance of a step that other bands show; mostly zero
    gap: np.ndarray  # (entry,): which row of the next two tables holds the time since the last
    decay: np.ndarray  # (gap, time scale): phi; zero for a component's first entry
    weight: np.ndarray  # (gap, kind): the odds of an event over its rate
    log_none: np.ndarray  # (component, kind, rate): ln of the chance of no event at all
    role: np.ndarray  # (component,)
    unit: np.ndarray  # (component,)
    partner: int  # it has an entry in every exposure; -1 for none
    direction: np.ndarray  # (exposure, D): the partner's pattern, of length one
    pairs: np.ndarray  # (pair, 2): look-alikes, which have entries in the same exposures
    in_view: np.ndarray  # the sources' entries, sorted by exposure
    pointer: np.ndarray  # (exposure + 1,) into those
    products: RunningProducts  # of the problem's design, in the user's units


class Overlap(NamedTuple):
    """How far steady components would explain each other's counts: (component, component)."""

    gram: np.ndarray  # the normal matrix, in the tracks' units
    likeness: np.ndarray  # the correlation of the shadows, across the partner's pattern


def _overlap(
    problem: Problem, gram: np.ndarray, direction: np.ndarray, unit: np.ndarray
) -> Overlap:
    design = problem.design
    n_exposures, _, n = design.shape
    along = np.einsum("id,id->i", design.values, direction[design.exposure])
    shared = sparse.csr_array((along, (design.exposure, design.component)), (n_exposures, n))
    across = gram - (shared.T @ shared).toarray()
    # What is left of a component that lies along the direction is rounding.
    length = np.sqrt(np.where(np.diag(across) > 1e-9 * np.diag(gram), np.diag(across), np.inf))
    return Overlap(gram * np.outer(unit, unit), across / np.outer(length, length))


def flux_units(problem: Problem) -> np.ndarray:
    """Each component's error in a typical exposure, where an exposure counts by what it tells."""
    component, n = problem.design.component, problem.design.shape[2]
    # Relative to the sum, the square of the information cannot overflow in any unit of flux.
    total = np.bincount(component, problem.information, n)
    typical = np.bincount(
        component, problem.information / total[component] * problem.information, n
    )
    return np.where(typical > 0, typical, 1.0) ** -0.5


def lay_tracks(
    problem: Problem,
    times: np.ndarray,
    role: np.ndarray,
    given: TimeBins,
    hints: Hints = NO_HINTS,
    pulse: Callable[[], None] = lambda: None,
) -> tuple[Tracks, Overlap]:
    """The tracks, and the components' overlap.

    ``times`` is (exposure,), ``role`` (component,), and ``given`` has the steps that are known.
    Of the ``hints``, those for sources are taken.
    ``pulse`` is called between the parts of the work, which take seconds in an archive.
    """
    design, seen = problem.design, problem.seen
    n_exposures, _, n_components = design.shape
    backgrounds = np.flatnonzero((role == BACKGROUND) & seen.any(axis=0))
    partner = int(backgrounds[0]) if len(backgrounds) else -1
    direction = design.predict(np.arange(n_components) == partner)
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    direction /= np.where(length > 0, length, 1.0)

    unit = flux_units(problem)
    pulse()
    products = running_products(problem)
    pulse()
    overlap = _overlap(problem, products.sums[-1], direction, unit)
    movable = (role == SOURCE) & (given.aligned(seen).n_bins == 1)
    pairs = np.argwhere(np.triu(overlap.likeness > _ALIKE, 1) & np.outer(movable, movable))
    followed = _followed(seen, pairs, partner)
    component, exposure = (np.ascontiguousarray(a) for a in np.nonzero(followed.T))
    offsets = np.searchsorted(component, np.arange(n_components + 1))
    pulse()

    place = np.searchsorted(
        component * n_exposures + exposure, design.component * n_exposures + design.exposure
    )
    values = across_and_along(
        design.values, unit[design.component], direction, design.exposure, place, len(exposure)
    )
    values[component == partner, :-1] = 0.0
    pulse()

    is_first = np.diff(component, prepend=-1) != 0
    is_given = given.aligned(seen).changes[exposure, component] | is_first
    leeway = np.minimum(hints.by_entry(component, exposure) / unit[component] ** 2, FLAT)
    gaps, gap = _gaps(times, exposure, is_first)
    weight = np.column_stack([event_weights(gaps), event_weights(gaps), np.ones(len(gaps))])
    in_view = np.argsort(exposure, kind="stable")
    in_view = in_view[role[component[in_view]] == SOURCE]
    tracks = Tracks(
        offsets,
        component,
        exposure,
        values,
        np.einsum("id,id->i", values, values),
        is_given,
        problem.precision_at(exposure, component) * unit[component] ** 2 * ~is_first,
        leeway * (~is_given & (role[component] == SOURCE)),
        gap,
        np.exp(-gaps[:, None] / TIME_SCALES),
        weight,
        _log_none(weight[gap], is_given, component, n_components),
        role.astype(np.int64),
        unit,
        partner,
        direction,
        np.ascontiguousarray(pairs),
        in_view,
        np.searchsorted(exposure[in_view], np.arange(n_exposures + 1)),
        products,
    )
    pulse()
    return tracks, overlap


@compiled
def across_and_along(
    counts: np.ndarray,
    factor: np.ndarray,
    direction: np.ndarray,
    exposure: np.ndarray,
    place: np.ndarray,
    n_rows: int,
) -> np.ndarray:
    """Each row of ``counts``, (n, D), times its ``factor``, as the W numbers of `Tracks`.

    The rows go to their ``place`` among ``n_rows``, and the others are zero.
    """
    n_detectors = counts.shape[1]
    result = aligned_zeros(n_rows, padded(n_detectors + 1))
    for i in range(len(counts)):
        p, row, along = exposure[i], place[i], 0.0
        for d in range(n_detectors):
            along += counts[i, d] * direction[p, d]
        for d in range(n_detectors):
            result[row, d] = factor[i] * (counts[i, d] - along * direction[p, d])
        result[row, -1] = factor[i] * along
    return result


def typical_spacing(times: np.ndarray) -> float:
    """The median time from one exposure to the next."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0


def _followed(seen: np.ndarray, pairs: np.ndarray, partner: int) -> np.ndarray:
    """Where each component has an entry: where it or a look-alike is seen."""
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), 2 * seen.shape[1:])
    group = connected_components(links, directed=False)[1]
    followed = seen.copy()
    for label in np.unique(group[pairs]):
        followed[:, group == label] = seen[:, group == label].any(axis=1, keepdims=True)
    if partner >= 0:
        followed[:, partner] = True
    return followed


def _gaps(
    times: np.ndarray, exposure: np.ndarray, is_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct gaps before the entries, in typical spacings, and which is each entry's."""
    since = np.diff(times[exposure], prepend=0.0) / typical_spacing(times)
    return np.unique(np.where(is_first, np.inf, np.maximum(since, _LEAST_GAP)), return_inverse=True)


def _log_none(
    weight: np.ndarray, given: np.ndarray, component: np.ndarray, n_components: int
) -> np.ndarray:
    weight[given, LEVEL] = 0.0
    sums = [
        [np.bincount(component, -np.log1p(rate * column), n_components) for rate in RATES]
        for column in weight.T
    ]
    return np.ascontiguousarray(np.moveaxis(np.array(sums, dtype=float), -1, 0))
