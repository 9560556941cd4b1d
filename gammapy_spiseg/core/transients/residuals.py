"""What one band's counts say about trial sources, with all that was fitted free.

With V the covariance of the whitened counts y, under the variability of the listed sources and of
the background, a trial's column a has the score a' V**-1 y and the information a' V**-1 a. Their
ratio is its flux. V takes the response's errors for noise; what they add by returning with each
round of the dither is kept apart, as the flux's systematic error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import convolve1d, median_filter, uniform_filter1d

from ..counts.fit import CountsFit, fit_counts
from ..counts.response_errors import USUAL_SHAPE, dense_column, grown, sure_square
from ..inference.trial_sources import ABSORBED, DISTINCT_OFFSETS, coherence
from ..linear.design import Design
from ..posterior import kalman
from ..posterior.kalman import Noise
from ..posterior.prior import LEVEL, RED, WHITE
from ..posterior.tracks import flux_units
from ..posterior.variability import Variability
from .view import SkyView, angles, moved

__all__ = [
    "PLAUSIBLE_SHAPE",
    "Band",
    "Columns",
    "Peeled",
    "Residuals",
    "Sums",
    "slopes",
    "with_slopes",
]

#: Counts per unit flux of m trials, (n, m, D), in the exposures that it is given, (n,).
Columns = Callable[[np.ndarray], np.ndarray]

#: The largest shape error that the real Crab gives in any band.
PLAUSIBLE_SHAPE = 0.03
# Degrees over which a shadow's slope is taken: far less than the 0.25 between a table's nodes.
_NUDGE = 0.005
# Exposures whose columns are held at once; the filter takes some 0.05 s over them.
_BLOCK = 128
# Without a posterior, and in a source that has just been found, the rms of each noise is this share
# of the flux: the prior's most likely one. The red noise forgets its past in so many exposures.
_USUAL_RMS, _USUAL_MEMORY = 0.4, 10.0
# In units of one exposure's error. A noise much above this would have split a least-squares bin.
_UNSPLIT_RMS = 0.5
# Degrees. Pointings that lie closer repeat most of each other's response errors.
_SAME_OFFSET = 1.0
# Exposures on either side that tell whether SPI is dithering, and the rms of their pointings, in
# degrees, below which it is not: half of the smallest dither's.
_AROUND, _LEAST_DITHER = 4, 1.0
# The rms of a drift of the pattern that is taken as real: ten times the usual one.
_LARGEST_DRIFT = 0.02
_LEAP = 1.1  # the background's level seldom rises above its running median by more
_DITHER_ROUND = 25  # exposures of the 5 x 5 pattern


class Peeled(NamedTuple):
    """A feature that is taken into the model, so that the search can look behind it.

    It is a source at ``direction`` with a ``flux`` in each band or, if that is None, a change of
    the background in some ``detectors``. It is free during the exposures ``first:stop``, and
    explains this much ``chi2`` in each band.
    """

    direction: np.ndarray | None
    first: int
    stop: int
    flux: np.ndarray
    chi2: np.ndarray
    detectors: tuple[int, ...] = ()


class Sums(NamedTuple):
    """All that decides the significance of m trials in one band."""

    score: np.ndarray  # (m,)
    gram: np.ndarray  # (m, m); its diagonal is the information
    flux: np.ndarray  # (m,): zero for a trial that is not seen, or that the fit imitates
    stat: np.ndarray  # (m,): the flux's error, infinite for those
    sys: np.ndarray  # (m,)
    skew: np.ndarray  # (m,): of the flux, from Poisson's


def with_slopes(directions: np.ndarray) -> np.ndarray:
    """Each of ``directions``, (m, 3), followed by itself a little east and north: (3 m, 3)."""
    return moved(directions[:, None], _NUDGE * np.array([[0, 0], [1, 0], [0, 1]])).reshape(-1, 3)


def slopes(counts: np.ndarray) -> np.ndarray:
    """Turn the nudged columns of `with_slopes`, (n, 3 m, D), into slopes by degree, in place."""
    for k in (1, 2):
        counts[:, k::3] = (counts[:, k::3] - counts[:, ::3]) / _NUDGE
    return counts


@dataclass(frozen=True, eq=False)
class Band:
    """A band's fit on all the steps that were found, and the posterior's ``variability`` if any."""

    fit: CountsFit
    view: SkyView
    times: np.ndarray
    variability: Variability | None

    @classmethod
    def of(
        cls, fit: CountsFit, view: SkyView, times: np.ndarray, variability: Variability | None
    ) -> Band:
        """The band, fitted again without any drift of the pattern that is too large to be one.

        A bright burst causes such drifts, and the fit is not linear over them.
        """
        drift = fit.model.drift
        if drift is not None and drift.max() > _LARGEST_DRIFT**2:
            model = replace(fit.model, drift=np.where(drift > _LARGEST_DRIFT**2, 0.0, drift))
            statistic, errors = fit.likelihood.statistic, fit.response_errors
            fit = fit_counts(model, fit.starts, statistic=statistic, systematic=errors)
        return cls(fit, view, times, variability)

    @cached_property
    def design(self) -> Design:
        """The fit's, but with the pattern's counts at the usual level wherever that leaps.

        A leap may be a burst, whose counts would not follow a change of the pattern.
        """
        design, posed = self.fit.solution.problem.design, self.fit.posed
        usual = _LEAP * median_filter(posed.level, _DITHER_ROUND, mode="reflect")
        leaps = (posed.level > usual) & (usual > 0) & ~posed.loose
        factor = np.divide(usual, posed.level, out=np.ones(len(usual)), where=leaps)
        is_pattern = design.component > self.fit.model.n_sources
        factor = np.where(is_pattern, factor[design.exposure], 1.0)
        return replace(design, values=design.values * factor[:, None]) if leaps.any() else design

    @cached_property
    def unit(self) -> np.ndarray:
        """Each component's error in a typical exposure."""
        return flux_units(self.fit.solution.problem)

    @cached_property
    def noise(self) -> Noise:
        """How the fit's components vary.

        While SPI stares, a transient's edges pass for drifts of the detector pattern. So those
        drifts are undone here, and the search weighs each excess as a drift and as a source.
        """
        fit, k = self.fit, self.fit.model.n_sources + 1
        if self.variability is not None:
            noise = Noise.of(self.variability, self.times)
        else:
            noise, layout = Noise.steady(fit.solution.starts), fit.likelihood.layout
            noise.variance[layout.drifts, LEVEL, k:] = 1 / layout.precision[:, None]
            rms = np.minimum(_USUAL_RMS * np.abs(fit.solution.levels), _UNSPLIT_RMS * self.unit)
            _add_usual_noise(noise, slice(k), rms[:, :k])
        steps = noise.variance[:, LEVEL, k:]
        undone = (self.staring[:, None] > 0.5) | (steps > _LARGEST_DRIFT**2)
        steps[np.isfinite(steps) & undone] = 0.0
        return noise

    @cached_property
    def staring(self) -> np.ndarray:
        """From zero in a dither to one where all pointings around an exposure agree, (N,)."""
        axes = self.view.axes[:, 0]
        mean = uniform_filter1d(axes, 2 * _AROUND + 1, axis=0, mode="reflect")
        rms = np.degrees(np.sqrt(np.maximum(1 - np.sum(mean**2, axis=1), 0.0)))
        return np.maximum(1 - rms / _LEAST_DITHER, 0.0)

    @cached_property
    def level(self) -> np.ndarray:
        """The whitened counts of the background's level, of length one in each exposure, (N, D)."""
        level = dense_column(self.fit.solution.problem.design, self.fit.model.n_sources)
        return level / np.maximum(np.linalg.norm(level, axis=1, keepdims=True), 1e-300)

    @cached_property
    def pointing(self) -> np.ndarray:
        """A number for each exposure, which those with about the same pointing share, (N,)."""
        axes, labels = self.view.axes[:, 0], np.full(len(self.times), -1)
        while (labels < 0).any():
            p = int(labels.argmin())
            labels[(labels < 0) & (axes @ axes[p] > np.cos(np.radians(_SAME_OFFSET)))] = p
        return np.unique(labels, return_inverse=True)[1]

    @property
    def shape_error(self) -> float:
        """That of the response, for a source that the fit could not measure it on."""
        errors = self.fit.response_errors
        return USUAL_SHAPE if errors.gain else errors.shape

    def whitened(self, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """``counts``, (n, m, D), of the exposures ``rows`` in the units of the fit's problem."""
        flat = counts.reshape(-1, counts.shape[2])
        return self.fit.whitening(flat, np.repeat(rows, counts.shape[1])).reshape(counts.shape)

    def boxes(self, directions: np.ndarray, spans: np.ndarray, sloped: bool = False) -> Columns:
        """The columns of sources at ``directions``, (m, 3), that shine in ``spans``, (m, 2).

        If ``sloped``, the directions are `with_slopes`, and the columns their `slopes`.
        """

        def columns(rows: np.ndarray) -> np.ndarray:
            counts = self.view.counts(directions, rows, spans)
            return slopes(counts) if sloped else counts

        return columns


def _add_usual_noise(noise: Noise, which: slice, rms: np.ndarray) -> None:
    noise.decay[:, which] = decay = np.exp(-1 / _USUAL_MEMORY)
    noise.variance[:, WHITE, which] = rms**2
    # The red noise is at its full strength from wherever it begins.
    kept = decay**2 * np.vstack([0 * rms[:1], rms[:-1]]) ** 2
    noise.variance[:, RED, which] = np.maximum(rms**2 - kept, 0.0)


class Residuals:
    """A band's counts, less all that its fit and some `Peeled` features can explain.

    Parameters
    ----------
    band : `Band`
    peeled : list of `Peeled`
    index : int
        Which of their fluxes is this band's.
    tick : callable
        Called with the number of exposures, whenever some have been filtered.
    lenient : bool
        Take response errors above `PLAUSIBLE_SHAPE` for the work of sources yet to be found.

    Attributes
    ----------
    values : ndarray (N, D)
        V**-1 y.
    design, noise, own
        What V is made of: see `~gammapy_spiseg.core.posterior.kalman.filter_steps`.
    """

    def __init__(
        self,
        band: Band,
        peeled: Sequence[Peeled],
        index: int,
        tick: Callable[[int], None],
        lenient: bool,
    ) -> None:
        self._lenient = lenient
        self.band, self._tick, fit = band, tick, band.fit
        solution, errors = fit.solution, fit.response_errors
        self.design, self.noise, unit = band.design, band.noise, band.unit
        sure = np.append(np.sqrt(sure_square(solution, fit.model.n_sources)), 0.0)
        # The counts of one sigma of the response's errors, and their share of each variance.
        self._blur = errors.shape * self.design.predict(sure[solution.index])
        self._share = (fit.used * (1 - fit.variance_stat / fit.sigma**2)).sum(axis=1)
        self._share /= np.maximum(fit.used.sum(axis=1), 1)
        self._explained = sum(each.chi2[index] for each in peeled)
        self._new_blur, self.own = np.zeros(fit.used.shape), np.ones(fit.used.shape)
        if peeled:
            designs, noises = zip(*(self._peel(each, index) for each in peeled), strict=True)
            added = Design.stack(designs)
            information = np.sum(added.values**2, axis=1)
            best = np.zeros(added.shape[2])
            np.maximum.at(best, added.component, information)
            unit = np.append(unit, np.where(best > 0, best, 1.0) ** -0.5)
            self.design = Design.stack([self.design, added])
            parts = zip(self.noise, *noises, strict=True)
            self.noise = Noise(*(np.concatenate(part, axis=-1) for part in parts))
        self._steps = []
        for p, step in enumerate(kalman.filter_steps(self.design, unit, self.noise, self.own)):
            # The gains are most of the search's memory, and their rounding costs 1e-7 of a score.
            self._steps.append(step._replace(gain=step.gain.astype(np.float32)))
            if p % _BLOCK == 0:
                tick(min(_BLOCK, len(self.own) - p))
        # Levels that are flat anyway are taken out first, which spares the filter large numbers.
        flat = np.isinf(band.noise.variance[:, LEVEL])
        since = np.maximum.accumulate(flat * np.arange(len(flat))[:, None], axis=0)
        levels = np.take_along_axis(_first_levels(fit), since, axis=0)
        data = solution.problem.data - band.design.predict(levels)
        self.values = kalman.residuals(self._steps, data)

    def _peel(self, feature: Peeled, index: int) -> tuple[Design, Noise]:
        """A feature's components. A source also gets a free position, and its response errors."""
        band, n, d = self.band, len(self.own), self.band.level.shape[1]
        rows = np.arange(feature.first, feature.stop)
        if feature.direction is None:
            counts = band.view.livetime[rows, None] * np.eye(d)[list(feature.detectors)]
            columns = [(rows, each) for each in band.whitened(counts, rows).transpose(1, 0, 2)]
            flat = np.tile(np.arange(n)[:, None] == 0, len(columns))
            return Design.from_columns(columns, n, d), Noise.steady(flat)
        every = np.arange(n)
        counts = slopes(band.view.counts(with_slopes(feature.direction[None]), every))
        white = band.whitened(counts, every)
        flux = _rough_curve(band, white[:, 0], rows, abs(feature.flux[index]))
        columns = [(every, white[:, 0]), *((every, flux[:, None] * white[:, k]) for k in (1, 2))]
        flat = np.zeros((n + 1, 3), bool)
        flat[0] = flat[[feature.first, feature.stop], 0] = True
        noise = Noise.steady(flat[:n])
        _add_usual_noise(noise, slice(1), _USUAL_RMS * flux[:, None])
        off_axis = angles(band.view.axes[:, 0], feature.direction)
        size = band.shape_error * flux * grown(off_axis, band.fit.response_errors.growth)
        self.own += (size**2 * np.mean(counts[:, 0] ** 2, axis=1))[:, None] / band.fit.sigma**2
        self._new_blur += band.shape_error * flux[:, None] * white[:, 0]
        return Design.from_columns(columns, n, d), noise

    def sums(self, columns: Columns, spans: np.ndarray) -> Sums:
        """Try m ``columns``, which are zero outside their ``spans``, (m, 2), of exposures."""
        band, m, n = self.band, len(spans), len(self.own)
        first, stop = int(spans[:, 0].min()), int(spans[:, 1].max())
        score, cube = np.zeros((2, m))
        # By exposure: each column's square, that less the background's level, and its products
        # with the counts of the listed and of the peeled sources' response errors.
        square, contrast, blur, new_blur = np.zeros((4, stop - first, m))

        def whitened() -> Iterator[np.ndarray]:
            for start in range(first, stop, _BLOCK):
                rows = np.arange(start, min(start + _BLOCK, stop))
                values, own = band.whitened(columns(rows), rows), rows - first
                vectors = self.values[rows], band.level[rows], *(b[rows] for b in self._blurs)
                along = values @ np.stack(vectors, axis=2)
                squares = values**2
                score[:] += along[..., 0].sum(axis=0)
                cube[:] += ((squares * values) @ (1 / band.fit.sigma[rows, :, None])).sum((0, 2))
                square[own] = squares.sum(axis=2)
                contrast[own] = square[own] - along[..., 1] ** 2
                blur[own], new_blur[own] = along[..., 2], along[..., 3]
                yield from values.transpose(0, 2, 1)
                self._tick(len(rows))
            nothing = np.zeros((band.level.shape[1], m))
            for p in range(stop, n):
                yield nothing
                if p % _BLOCK == 0:
                    self._tick(_BLOCK)

        gram = kalman.products(self._steps[first:], whitened(), m)
        alone = square.sum(axis=0)
        known = np.diag(gram) > ABSORBED * alone
        information = np.where(known, np.diag(gram), np.inf)
        plain = score**2 / information
        noise = self._misfit(spans, plain) * (1 + 2 * _means(band.fit.weight_noise, spans))
        with np.errstate(invalid="ignore", divide="ignore"):
            repeated, spilt = self._systematic(spans, contrast, (blur, new_blur), plain)
            sys = np.sqrt(np.where(known, repeated / information + spilt, 0.0))
            skew = np.where(known, np.abs(cube) / alone**1.5, 0.0)
        stat = np.where(known, np.sqrt(noise / information), np.inf)
        return Sums(score, gram, score / information, stat, np.nan_to_num(sys), skew)

    @cached_property
    def _blurs(self) -> list[np.ndarray]:
        """The counts of the listed and the peeled sources' response errors, less the level's."""
        level = self.band.level
        return [
            blur - level * np.sum(level * blur, axis=1, keepdims=True)
            for blur in (self._blur, self._new_blur)
        ]

    def _misfit(self, spans: np.ndarray, explained: np.ndarray) -> np.ndarray:
        """The reduced chi2 that each trial leaves in its exposures, less 2 sigma; at least one.

        A wrong background, or more missing sources, show in every direction of the sky.
        """
        chi2 = _sums(np.sum(self.own * self.values**2, axis=1), spans) - explained
        dof = np.maximum(_sums(np.maximum(self.band.fit.used.sum(axis=1) - 1, 0), spans), 1)
        return np.maximum(chi2 / dof - 2 * np.sqrt(2 / dof), 1.0)

    def _trust(self, explained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shares of the measured response errors' variance that repeat, and that spill.

        Missing sources pass for such errors. So the chi2 that a trial and the peeled features
        explain is taken out of that which the errors stand for. A blurred source does look like a
        new one beside it, so the errors that spill stay at least the usual ones.
        """
        fit = self.band.fit
        if not fit.response_errors.gain:
            return np.ones(len(explained)), np.ones(len(explained))
        share = (self._explained + explained) / max(self._share @ fit.used.sum(axis=1), 1e-300)
        left = 1 - np.minimum(share, 1) ** 2
        both = np.array([left, np.maximum(left, min(USUAL_SHAPE / fit.systematic, 1) ** 2)])
        most = (PLAUSIBLE_SHAPE / fit.systematic) ** 2 if self._lenient else 1.0
        repeating, spilling = coherence(fit) * np.minimum(both, most)
        return repeating, spilling

    def _systematic(
        self,
        spans: np.ndarray,
        contrast: np.ndarray,
        overlaps: Sequence[np.ndarray],
        explained: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the response's errors add: a share of the variance, and a flux squared.

        They average down over the distinct pointings alone, and over no more than a few. A blurred
        source also spills into the trial: its flux, times the shape error and their correlation.
        """
        band = self.band
        rows = slice(first := spans[:, 0].min(), first + len(contrast))
        total = contrast.sum(axis=0)
        weights, n = contrast / total, len(contrast)
        by_pointing = sparse.csr_array((np.ones(n), (band.pointing[rows], np.arange(n)))) @ weights
        squares = np.maximum(np.sum(by_pointing**2, axis=0), 1 / DISTINCT_OFFSETS)
        repeats = np.maximum(squares / np.sum(weights**2, axis=0), 1.0)
        repeating, spilling = self._trust(explained)
        own = self.own.mean(axis=1)
        listed, new = ((part / own)[rows] @ weights for part in (self._share, own - 1))
        spilt = np.zeros(len(spans))
        for weight, overlap, blur in zip((spilling, 1.0), overlaps, self._blurs, strict=True):
            power = np.sum(blur**2, axis=1)
            during = _sums(power, spans) / max(power.sum(), 1e-300)
            spilt += weight * during * (overlap.sum(axis=0) / total) ** 2
        return (repeats - 1) * (repeating * listed + new), spilt


def _rough_curve(band: Band, white: np.ndarray, rows: np.ndarray, flux: float) -> np.ndarray:
    """About how bright a source is, (N,), that has this ``flux`` in its best ``rows``.

    Elsewhere that is what the fit's residuals show, less 2 sigma, over a round of the dither.
    """
    contrast = white - band.level * np.sum(band.level * white, axis=1, keepdims=True)
    contrast[rows] = 0.0
    score, information = (
        convolve1d(np.sum(contrast * other, axis=1), np.ones(_DITHER_ROUND), mode="constant")
        for other in (band.fit.residuals, contrast)
    )
    sure = np.abs(score) - 2 * np.sqrt(information)
    curve = np.clip(sure / np.where(information > 0, information, np.inf), 0.0, flux)
    curve[rows] = flux
    return curve


def _first_levels(fit: CountsFit) -> np.ndarray:
    """The fitted flux in force, or else the first one to come, (N, component)."""
    solution = fit.solution
    index = np.where(solution.index >= 0, solution.index, solution.offsets[:-1])
    return np.append(solution.flux, 0.0)[index]


def _sums(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    running = np.append(0.0, np.cumsum(values))
    return running[spans[:, 1]] - running[spans[:, 0]]


def _means(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return _sums(values, spans) / np.maximum(spans[:, 1] - spans[:, 0], 1)
