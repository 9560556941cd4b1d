"""The Poisson fit of sources, background level and pattern, as repeated least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from ..linear.design import Design, stack_designs
from ..linear.problem import Problem, whitened_problem
from ..linear.solver import Solution, solve
from .brightness import Brightness, GainEvidence
from .model import CountsModel
from .pattern import PatternLayout
from .response_errors import ResponseErrors, tilt
from .whitening import Whitening

__all__ = ["Likelihood", "Prediction"]

# A guard against a fit that never settles; it is then marked as not converged.
_MAX_STEPS = 60
# The most by which a weight may still change: in a final fit, and in one that is rough in chi2 too.
_FINAL_WEIGHTS, _ROUGH_WEIGHTS = 0.01, 0.05
_STALLED = 0.5  # of the smallest step so far; a fit that converges gains far more in two steps
# No variance is taken as less than this share of one count, or of the typical counts if they are
# fewer. Without a floor, a model near zero would give its datum all the weight.
_FLOOR = 0.1
# A pattern is loose if its error is over 5 %, and over 5 times its error were the sources known:
# the dither then hardly tells the two apart. Both are choices.
_LOOSE_ERROR, _LOOSE_INFLATION = 0.05, 5.0


@dataclass(frozen=True, eq=False)
class Prediction:
    """Model counts, and the point about which the background is linearised.

    Attributes
    ----------
    other : `~numpy.ndarray`
        All counts but level x background x pattern, (N, D).
    level, pattern : `~numpy.ndarray`
        Shapes (N,) and (N, D).
    bright : `~gammapy_spiseg.core.counts.brightness.Brightness`
        The sources' counts, which scale the response errors.
    loose : `~numpy.ndarray`
        Exposures whose pattern can be traded for sources, as in staring, (N,). It is then kept
        as first guessed, and its change is added as counts that do not follow the level:
        otherwise the noise of the level would seem to tell the pattern from the sources.
    steps : `~numpy.ndarray`
        The pattern's drifts, in sigma of their prior, (n, D).
    fitted : bool
        False for a first guess.
    """

    other: np.ndarray
    level: np.ndarray
    pattern: np.ndarray
    bright: Brightness
    loose: np.ndarray
    steps: np.ndarray
    fitted: bool = True

    def towards(self, target: Prediction, fraction: float) -> Prediction:
        """Go a ``fraction`` of the way to ``target``."""
        if fraction == 1:
            return target
        mixed = {
            name: getattr(self, name) + fraction * (getattr(target, name) - getattr(self, name))
            for name in ("other", "level", "pattern", "steps")
        }
        return replace(target, **mixed)


class Likelihood:
    """One band's statistic, and the least-squares problem that stands for it near a prediction."""

    def __init__(self, model: CountsModel, statistic: str) -> None:
        if not model.mask.any():
            raise ValueError("the mask leaves no counts to fit")
        self.model, self.statistic = model, statistic
        self.layout = PatternLayout(model)
        self.used = self.layout.used
        self.offset = np.zeros(model.counts.shape) if model.offset is None else model.offset
        self._net = model.counts - self.offset
        self._flat_level = self._mean_level()
        self._typical = self._flat_level[:, None] * model.background
        self._floor = _FLOOR * np.where(self._typical > 0, np.minimum(self._typical, 1.0), 1.0)
        self._tilted = 0.0, model.sources
        self._whitened: tuple[Prediction, ResponseErrors, Whitening] | None = None
        if not np.isfinite(model.sources.squares).all():
            raise ValueError("the sources' counts per unit flux are not all finite")

    def _mean_level(self) -> np.ndarray:
        """The level of each exposure's group if all counts, and one more, were background."""
        total = self.layout.total(self.model.counts.sum(axis=1)) + 1
        exposure = self.layout.total(self.model.background.sum(axis=1))
        level = np.divide(total, exposure, out=np.zeros(len(total)), where=exposure > 0)
        return level[self.layout.group]

    def first_guess(self) -> Prediction:
        """Counts to take first weights from: smooth, so that they do not follow the noise."""
        pattern = self.layout.guess(self._net, self.model.background)
        smooth = self._typical * pattern
        # An exposure's excess over its group counts by n / (n + 100) for n counts: by half where
        # the total's noise is 10 %.
        total = self.model.counts.sum(axis=1)
        excess = (total - smooth.sum(axis=1)) / (smooth.sum(axis=1) + 100)
        other = np.where(self.model.background > 0, smooth * excess[:, None], self.model.counts)
        bright = Brightness.of_contrast(self.model.counts, smooth + other, self.used)
        loose, steps = np.zeros(len(total), bool), self.layout.steps(pattern)
        return Prediction(other, self._flat_level, pattern, bright, loose, steps, False)

    def sources(self, errors: ResponseErrors) -> Design:
        """The sources' design, allowing for the fade in ``errors``."""
        if errors.fade != self._tilted[0]:
            self._tilted = errors.fade, tilt(self.model, errors.fade)
        return self._tilted[1]

    def npred(self, prediction: Prediction) -> np.ndarray:
        """Model counts, (N, D)."""
        background = prediction.level[:, None] * self.model.background * prediction.pattern
        return prediction.other + background

    def variance(self, prediction: Prediction) -> np.ndarray:
        """The statistical variance of the counts, (N, D)."""
        if self.statistic == "chi2":
            return np.maximum(self.model.counts, 1.0)
        return np.maximum(self.npred(prediction), self._floor)

    def sigma(self, prediction: Prediction, errors: ResponseErrors) -> np.ndarray:
        """The counts' errors that are each detector's own, statistical and of shape, (N, D)."""
        return np.sqrt(self.variance(prediction) + errors.variance(prediction.bright.power))

    def whitening(self, prediction: Prediction, errors: ResponseErrors) -> Whitening:
        """All errors of the counts: `sigma`, and the gain errors that the detectors share."""
        # A step of the fit asks for that of one prediction four times.
        last = self._whitened
        if last is None or last[0] is not prediction or last[1] != errors:
            shared = prediction.bright.gain_errors(errors)[:, : None if errors.gain else 0]
            whitening = Whitening(self.sigma(prediction, errors), self.used, shared)
            last = self._whitened = prediction, errors, whitening
        return last[2]

    def _lever(self, prediction: Prediction) -> np.ndarray:
        """Counts per unit pattern, (N, D)."""
        level = np.where(prediction.loose, self._flat_level, prediction.level)
        return level[:, None] * self.model.background

    def problem(self, prediction: Prediction, errors: ResponseErrors, padding: int = 0) -> Problem:
        """The linear problem: sources, the level, the pattern, and ``padding`` empty columns."""
        n, d = self.used.shape
        level = (np.arange(n), self.model.background * prediction.pattern)
        parts = [self.sources(errors), Design.from_columns([level], n, d)]
        if self.layout.fitted:
            parts.append(self.layout.design(self._lever(prediction)))
        if padding:
            parts.append(
                Design.from_columns([(np.zeros(0, int), np.zeros((0, d)))] * padding, n, d)
            )
        whiten, prior = self.whitening(prediction, errors), self.layout.step_precision(padding)
        # The prior is on the whole of each drift, so the part already made is fitted again.
        net = self._net + self._lever(prediction) * self.layout.drifted(prediction.pattern)
        return whitened_problem(whiten(net), stack_designs(parts, whiten.write), self.used, prior)

    def all_starts(self, starts: np.ndarray) -> np.ndarray:
        """Add the level's breaks and the pattern's bins to the sources' and the background's."""
        starts = np.hstack([starts, self.layout.starts])
        starts[:, self.model.n_sources] |= self.layout.breaks
        return starts

    def advance(
        self, start: Prediction, solution: Solution, errors: ResponseErrors, held: bool = False
    ) -> Prediction:
        """The prediction of a ``solution`` to the problem that was posed at ``start``.

        If ``held``, the brightness that scales the response errors stays as it was.
        """
        k, levels = self.model.n_sources, solution.levels
        sources = self.sources(errors)
        other = self.offset + sources.predict(levels[:, :k])
        held = held or not errors.shape
        bright = start.bright if held else self._brightness(start, solution, errors)
        if not self.layout.fitted:
            return Prediction(other, levels[:, k], start.pattern, bright, start.loose, start.steps)
        loose = start.loose | self._loose(solution)
        change = self.layout.change(levels[:, k + 1 :]) - self.layout.drifted(start.pattern)
        steps = self.layout.steps(start.pattern + change)
        other += loose[:, None] * self._lever(start) * change
        pattern = start.pattern + ~loose[:, None] * change
        return Prediction(other, levels[:, k], pattern, bright, loose, steps)

    def _brightness(
        self, start: Prediction, solution: Solution, errors: ResponseErrors
    ) -> Brightness:
        bright = Brightness.of_fit(self.model, self.sources(errors), solution, errors.growth)
        if not (errors.gain and bright.source.size):
            return bright
        return bright._replace(tail=self.gain_evidence(bright, start, solution, errors).tail())

    def gain_evidence(
        self, bright: Brightness, start: Prediction, solution: Solution, errors: ResponseErrors
    ) -> GainEvidence:
        """What a ``solution``, posed at ``start``, says about the gain errors of ``bright``."""
        shared = bright.usual_gain(errors)[..., None] * bright.counts
        rows = np.repeat(np.arange(len(shared)), shared.shape[1])
        white = self.whitening(start, errors)(shared.reshape(len(rows), shared.shape[2]), rows)
        return bright.gain_evidence(
            start.bright, solution, white.reshape(shared.shape), self.model.n_sources
        )

    def _loose(self, solution: Solution) -> np.ndarray:
        inflation = np.sqrt(solution.variance * solution.information)
        loose = (solution.variance > _LOOSE_ERROR**2) & (inflation > _LOOSE_INFLATION)
        loose &= solution.component > self.model.n_sources
        return np.isin(self.layout.group, self.layout.group[solution.first[loose]])

    def deviance(self, npred: np.ndarray, extra: np.ndarray | float = 0.0) -> float:
        """-2 ln L less its least value, for counts with an ``extra`` variance.

        Below the variance floor the Poisson term goes on as a parabola, so that it stays convex
        and finite where a trial model is zero or negative.
        """
        counts = self.model.counts
        if self.statistic == "chi2":
            terms = (counts - npred) ** 2 / (np.maximum(counts, 1.0) + extra)
            return float(terms[self.used].sum())
        return float(
            poisson_deviance(counts + extra, npred + extra, self._floor + extra)[self.used].sum()
        )

    def cash(self, npred: np.ndarray) -> float:
        """Gammapy's Cash statistic, 2 sum(npred - counts ln npred), over the model's mask."""
        counts = self.model.counts
        least = 2 * (counts - xlogy(counts, counts))
        deviance = poisson_deviance(counts, npred, self._floor)
        return float(least[self.model.mask].sum() + deviance[self.used].sum())

    def maximise(
        self, starts: np.ndarray, start: Prediction, errors: ResponseErrors, tolerance: float
    ) -> tuple[Solution, Prediction, Prediction, bool]:
        """Iterate until a step changes chi2 by less than ``tolerance``.

        Returns the last solution, the prediction that its problem was posed at, its own
        prediction, and whether the iteration converged.
        """
        starts = self.all_starts(starts)
        linear = self.statistic == "chi2" and not self.layout.fitted and not errors.shape
        steps: list[float] = []
        is_cycling = False
        slack = np.clip(_ROUGH_WEIGHTS * np.sqrt(tolerance), _FINAL_WEIGHTS, _ROUGH_WEIGHTS)
        for n_steps in range(1, _MAX_STEPS + 1):
            solution = solve(self.problem(start, errors), starts)
            target = self.advance(start, solution, errors, is_cycling)
            now, then = self.whitening(start, errors), self.whitening(target, errors)
            step = np.sum(now(self.npred(target) - self.npred(start)) ** 2)
            step += np.sum((target.steps - start.steps) ** 2)
            reweighted = np.abs(then.sigma / now.sigma - 1)[self.used].max(initial=0)
            # A shared error weighs on one of an exposure's many directions, and matters less.
            reweighted = max(
                reweighted, np.abs(np.log((1 + then.excess) / (1 + now.excess))).max() / 10
            )
            is_small = step < tolerance and reweighted < slack
            settled = is_small and (start.loose == target.loose).all()
            if linear or (settled and start.fitted) or n_steps == _MAX_STEPS:
                break
            # A flux near 3 sigma can count as bright, get a larger error for it, and so not count,
            # for ever. Either state will do, so one is held once two steps have brought no gain.
            steps.append(step)
            is_cycling |= min(steps[-2:]) > _STALLED * min(steps[:-2], default=np.inf)
            # The first step is never damped: its start may be a fit on other bins, and a mixture
            # with that is no model on these.
            start = self._damped(start, target, step, errors, now) if n_steps > 1 else target
        # At the floor a weight can flicker for ever, with no effect that matters.
        return solution, start, target, linear or step < max(tolerance, 0.1)

    def _damped(
        self,
        start: Prediction,
        target: Prediction,
        step: float,
        errors: ResponseErrors,
        whitening: Whitening,
    ) -> Prediction:
        """The best point on the way: at a few counts, full steps overshoot."""
        extra = errors.variance(start.bright.power)

        def cost(prediction: Prediction) -> float:
            npred = self.npred(prediction)
            forgiven = whitening.forgiven(self.model.counts - npred)
            return self.deviance(npred, extra) - forgiven + float(np.sum(prediction.steps**2))

        before, fraction = cost(start), 1.0
        while fraction > 1e-3:
            trial = start.towards(target, fraction)
            gain = before - cost(trial)
            # Along the way the deviance first falls by 2 x step, and is close to a parabola.
            curvature = (2 * step * fraction - gain) / fraction**2
            # The parabola is lowest at step / curvature; overshooting that by a quarter is fine.
            if curvature * fraction <= 1.25 * step + 1e-6:
                return trial
            fraction = max(step / curvature, 0.1 * fraction)
        return trial


def poisson_deviance(counts: np.ndarray, npred: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Each datum's deviance, continued as a parabola where ``npred`` is below ``floor``."""
    held = np.maximum(npred, floor)
    below = ((npred - counts) ** 2 - (held - counts) ** 2) / floor
    return 2 * (held - counts + xlogy(counts, counts / held)) + below
