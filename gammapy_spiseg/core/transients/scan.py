"""A quick look at every position, start and duration, which picks the trials worth an exact one.

A trial's score is a sum over its exposures, and exact. Its information is not such a sum, so here
it is taken as if each exposure stood alone, with a free background and its most variable sources.
What that leaves out depends mostly on the duration, so the best trials of each duration go on.
The time is in proportion to the exposures, as each is only asked about the sky that it sees.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._cores import Map
from .._jit.kernels import compiled, compiled_inner
from ..posterior.prior import RED, WHITE
from .residuals import Residuals
from .view import SkyView, on_table, patches

__all__ = ["PIXEL_AREA", "Scan", "Scanner", "peaks"]

#: In square degrees. No position is over 0.45 deg from a pixel, where it keeps 91 % of its
#: significance; on average it keeps 97 %.
PIXEL_AREA = 0.36
# The side of a patch of sky, in degrees. Smaller ones waste less on exposures that see only a
# corner of them, but there are more to handle.
_PATCH = 7.0
# The background and this many sources are free in the approximate information.
_VARIABLE = 2
# Degrees. Lesser maxima closer to a peak than this are on its slope: SPI resolves 2.5 degrees.
_APART = 1.5
_AT_ONCE = 16  # patches that the threads share between two reports of progress


class Scan(NamedTuple):
    """The best interval of each of P pixels, in each of C classes of duration.

    Class c has 2**c to 2**(c + 1) - 1 exposures, and the last has all that see the pixel.
    """

    directions: np.ndarray  # (P, 3)
    n_exposures: np.ndarray  # (P,): those that see it
    significance: np.ndarray  # (P, C), approximate; zero where none is positive
    spans: np.ndarray  # (P, C, 2): the first exposure, and the one after the last


@cache
def _lattice() -> tuple[list[np.ndarray], np.ndarray, float]:
    """Fibonacci's even lattice on the sphere, in patches; their centres, and largest radius."""
    n = round(4 * 180**2 / np.pi / PIXEL_AREA)
    z, longitude = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - np.sqrt(5)) * np.arange(n)
    across = np.sqrt(1 - z**2)
    points = np.column_stack([across * np.cos(longitude), across * np.sin(longitude), z])
    groups = [points[indices] for indices in patches(points, _PATCH)]
    centres = np.array([group.sum(axis=0) for group in groups])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    least = min((group @ centre).min() for group, centre in zip(groups, centres, strict=True))
    return groups, centres, float(np.degrees(np.arccos(least)))


class Scanner:
    """Approximate sums for any trials, in the bands of ``residuals``.

    ``spectra``, (S, band), are the fluxes of the S kinds of source that are tried. ``map`` may
    be that of a pool of threads.
    """

    def __init__(
        self, residuals: Sequence[Residuals], spectra: np.ndarray, reach: float, map: Map = map
    ) -> None:
        self._views = [each.band.view for each in residuals]
        self._weights = [_weights(each) for each in residuals]
        self._used = np.any([each.band.fit.informative for each in residuals], axis=0)
        self._spectra, self._reach, self._map = spectra, reach, map

    def by_exposure(self, directions: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The score and the information, (2, band, m, n), of m ``directions`` in n exposures."""
        sums = np.zeros((2, len(self._views), len(directions), len(rows)))
        least, directions = np.cos(np.radians(self._reach)), np.ascontiguousarray(directions)
        for b, (view, weights) in enumerate(zip(self._views, self._weights, strict=True)):
            _look_up(view, weights, directions, rows, least, sums[0, b], sums[1, b])
        return sums

    def scan(self, tick: Callable[[float], None], span: tuple[int, int] | None = None) -> Scan:
        """Try all intervals or, as one class, that ``span``; ``tick`` gets each share done."""
        used = np.flatnonzero(self._used)
        used = used if span is None else used[(used >= span[0]) & (used < span[1])]
        n_classes = 1 if span else max(len(used), 1).bit_length() + 1
        (groups, centres, radius), axes = _lattice(), self._views[0].axes[used, 0]
        least = np.cos(np.radians(self._reach + radius))
        # Of exposures that point alike, one is enough to tell which patches are in view.
        distinct = axes[np.unique(np.rint(axes * 200) @ [1, 512, 512**2], return_index=True)[1]]
        wanted = np.flatnonzero((centres @ distinct.T > least - 0.01).any(axis=1))

        def scan_patch(i: int) -> Scan:
            rows, part = used[axes @ centres[i] > least], _empty_scan(groups[i], n_classes)
            _best_boxes(self.by_exposure(groups[i], rows), self._spectra, rows, *part[1:])
            return part

        parts = [_empty_scan(np.empty((0, 3)), n_classes)]
        for first in range(0, len(wanted), _AT_ONCE):
            some = wanted[first : first + _AT_ONCE]
            parts += self._map(scan_patch, some)
            tick(len(some) / len(wanted))
        whole = Scan(*map(np.concatenate, zip(*parts, strict=True)))
        return Scan(*(values[whole.n_exposures > 0] for values in whole))


def compile_scan() -> None:
    """Call the search's compiled functions on one pixel and one exposure, of the real types."""
    table, rows, pixel = np.ones((1, 9, 9, 1), np.float32), np.zeros(1, int), np.eye(1, 3)
    view = SkyView(np.eye(3)[None], np.ones((1, 1)), table, rows, 1.0, 1.0)
    sums, weights = np.zeros((2, 1, 1, 1)), np.zeros((1, 3 + _VARIABLE, 1))
    _look_up(view, weights, pixel, rows, 0.5, sums[0, 0], sums[1, 0])
    _best_boxes(sums, np.ones((1, 1)), rows, *_empty_scan(pixel, 2)[1:])
    view.counts(pixel, rows)


def _empty_scan(directions: np.ndarray, n_classes: int) -> Scan:
    shape = len(directions), n_classes
    return Scan(directions, np.zeros(shape[0], int), np.zeros(shape), np.zeros((*shape, 2), int))


def peaks(directions: np.ndarray, heights: np.ndarray, most: int) -> list[int]:
    """The pixels of the highest positive maxima, in falling order."""
    # A peak and its slope cover some 20 pixels.
    left = np.flatnonzero(heights > 0)
    if len(left) > 20 * most:
        left = left[np.argpartition(-heights[left], 20 * most)[: 20 * most]]
    left = left[np.argsort(-heights[left], kind="stable")]
    found: list[int] = []
    while len(left) and len(found) < most:
        found.append(int(left[0]))
        left = left[directions[left] @ directions[left[0]] < np.cos(np.radians(_APART))]
    return found


def _weights(residuals: Residuals) -> np.ndarray:
    """For count rates r, (D,), and an exposure's rows w of this (N, 3 + `_VARIABLE`, D) array::

    score = w[0] r,    information = w[1] r**2 - sum((w[2:] r)**2)
    """
    band, design, fit = residuals.band, residuals.design, residuals.band.fit
    root = np.sqrt(residuals.own)
    gained = residuals.noise.variance[design.exposure, :, design.component]
    size = np.sqrt(gained[:, WHITE] + gained[:, RED]) * (design.component != fit.model.n_sources)
    strength = size * np.linalg.norm(design.values, axis=1)
    order = np.lexsort((-strength, design.exposure))
    rank = np.arange(len(order)) - design.pointer[design.exposure]
    chosen, rank = order[rank < _VARIABLE], rank[rank < _VARIABLE]
    free = np.zeros((len(root), 1 + _VARIABLE, root.shape[1]))
    # A hundred sigma is as good as free.
    free[:, 0] = 100 * band.level
    free[design.exposure[chosen], 1 + rank] = size[chosen, None] * design.values[chosen]
    free /= root[:, None]
    factor = np.linalg.cholesky(np.eye(1 + _VARIABLE) + free @ free.transpose(0, 2, 1))
    weight = fit.used / (fit.sigma * root) * band.view.livetime
    score = fit.whitening.transposed(residuals.values) * band.view.livetime
    parts = score[:, None], weight[:, None] ** 2, np.linalg.solve(factor, free) * weight[:, None]
    return np.concatenate(parts, axis=1)


@compiled
def _look_up(
    view: SkyView,
    weights: np.ndarray,
    directions: np.ndarray,
    rows: np.ndarray,
    least: float,
    score: np.ndarray,
    information: np.ndarray,
) -> None:
    """The nearest node stands for the response: it is at most 0.18 deg off."""
    for i in range(len(rows)):
        p = rows[i]
        w = weights[p]
        for m in range(len(directions)):
            cosine, y, z = on_table(view, p, directions[m])
            if cosine <= least:
                continue
            rates = view.table[view.version[p], int(y + 0.5), int(z + 0.5)]
            total = square = level = one = other = 0.0
            for d in range(len(rates)):
                rate = np.float64(rates[d])
                total += w[0, d] * rate
                square += w[1, d] * rate * rate
                level += w[2, d] * rate
                one += w[3, d] * rate
                other += w[4, d] * rate
            score[m, i] = total
            information[m, i] = max(square - level * level - one * one - other * other, 0.0)


@compiled
def _best_boxes(
    sums: np.ndarray,
    spectra: np.ndarray,
    rows: np.ndarray,
    n_exposures: np.ndarray,
    best: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Fill a `Scan`. Lengths grow by 2**0.5, and an interval moves by a quarter of its length."""
    running, seen = np.zeros((2, len(rows) + 1)), np.zeros(len(rows), np.int64)
    n_classes = best.shape[1]
    for m in range(len(best)):
        for spectrum in spectra:
            n = 0
            for i in range(len(rows)):
                score = information = 0.0
                for b in range(len(spectrum)):
                    score += spectrum[b] * sums[0, b, m, i]
                    information += spectrum[b] ** 2 * sums[1, b, m, i]
                if information > 0:
                    running[0, n + 1] = running[0, n] + score
                    running[1, n + 1] = running[1, n] + information
                    seen[n] = rows[i]
                    n += 1
            n_exposures[m] = max(n_exposures[m], n)
            if n:
                _slide(running, seen, n, n, best[m], spans[m], n_classes - 1)
            for c in range(n_classes - 1):
                for length in range(1 << c, min(2 << c, n), max((1 << c) // 2, 1)):
                    _slide(running, seen, n, length, best[m], spans[m], c)


@compiled_inner
def _slide(
    running: np.ndarray,
    seen: np.ndarray,
    n: int,
    length: int,
    best: np.ndarray,
    spans: np.ndarray,
    c: int,
) -> None:
    """Keep in class ``c`` the best interval of this length, among a pixel's ``n`` exposures."""
    stride, square = max(length // 4, 1), best[c] ** 2
    for start in range(0, n - length + stride, stride):
        first = min(start, n - length)
        score = running[0, first + length] - running[0, first]
        information = running[1, first + length] - running[1, first]
        if score * abs(score) > square * information and information > 0:
            square = score * score / information
            spans[c, 0], spans[c, 1] = seen[first], seen[first + length - 1] + 1
    best[c] = np.sqrt(square)
