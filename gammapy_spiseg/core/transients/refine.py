"""From a trial on the scan's grid to the best interval and position, and the position's error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .flares import Flare, leaks, position_floor
from .residuals import slopes, with_slopes
from .scan import peaks
from .trials import Sky, Trial
from .view import angles, moved

__all__ = ["RADIUS_PER_RMS", "RESOLUTION", "Located", "locate"]

#: SPI's angular resolution in degrees (Vedrenne et al. 2003).
RESOLUTION = 2.5
# Gauss-Newton steps are cut to this many degrees, over which a shadow is about linear. They stop
# when they promise less chi2 than the second figure: the position is then good to 0.15 sigma.
_LONGEST_STEP, _SETTLED, _MOST_STEPS = 0.5, 0.02, 10
# Other peaks of the sky may be the source if they reach this share of its significance in the scan.
_RIVAL, _MOST_RIVALS = 0.6, 12
# In chi2. An interval reaches to the end of the data unless its edge gains more, as the best of
# many edges in a steady source does in about one case of 30.
_EDGE_PRICE = 8.0
# The 68 % radius of a round Gaussian, over its rms distance: sqrt(-ln 0.32).
RADIUS_PER_RMS = 1.067
# A source cannot be told from a flare that takes more than this share of its flux, but for the
# flare's height; and the height is the source's if fitting both costs less chi2 than this.
_ALIKE, _COMPATIBLE = 0.5, 12.0


class Located(NamedTuple):
    """A source at its best position and interval."""

    trial: Trial
    evidence: float  # its highest significance, with every listed source free
    steady: float  # that of its interval, if that is all the time; else zero
    radius: float  # degrees, for 68 %
    staring: bool  # whether the radius is wide for lack of a dither
    flare: Flare | None  # the listed source's flare that it was taken to be


class _Fit(NamedTuple):
    direction: np.ndarray
    gain: float  # the fall of chi2, with the sign of the flux
    flux: float
    error: float
    variance: float  # the mean square error of the position, in degrees


def locate(
    sky: Sky, trial: Trial, flares: Sequence[Flare], listed: np.ndarray, anywhere: bool = True
) -> Located:
    """Refine a trial. Rival positions, such as the mask's ghosts, count in its radius.

    Without ``anywhere`` it keeps its interval, and has no rivals.
    """
    start = trial
    span, starts = (trial.first, trial.stop), np.empty((0, 3))
    if anywhere:
        span = _best_spans(sky, trial, _rough_span(sky, trial))[0]
        starts = _rivals(sky, trial.direction, span)
    fits = _fit(sky, np.vstack([trial.direction, starts]), np.array(span), trial.spectrum)
    best = max(fits, key=lambda fit: fit.gain)
    spans = [span, span]
    if anywhere:
        spans = _best_spans(sky, trial._replace(direction=best.direction), span)
    if spans[1] != span:
        starts = np.array([fit.direction for fit in fits])
        fits = _fit(sky, starts, np.array(spans[1]), trial.spectrum)
    before, best = best, max(fits, key=lambda fit: fit.gain)
    directions = np.array([before.direction, best.direction])
    highest, trial = sky.trials(directions, np.array(spans))
    # At the rim of the field, a step can change which exposures count, and lose those that do.
    if highest.chi2.sum() < start.chi2.sum() / 2:
        highest = trial = start
        best = _fit(sky, start.direction[None], start.span, start.spectrum, steps=1)[0]
    others = [fit for fit in fits if angles(fit.direction, best.direction) > RESOLUTION / 4]
    others = [
        fit
        for i, fit in enumerate(others)
        if all(angles(fit.direction, o.direction) > RESOLUTION / 4 for o in others[:i])
    ]
    odds = np.exp([(fit.gain - best.gain) / (2 * trial.inflation) for fit in others])
    distances = np.array([angles(fit.direction, best.direction) for fit in others])
    evidence = max(start.significance, highest.significance, trial.significance)
    seen = _in_view(sky, trial)[0]
    steady = trial.significance * bool(((seen >= trial.first) & (seen < trial.stop)).all())
    trial, variance, flare = _as_flare(sky, trial, best, flares, listed)
    square = (variance * trial.inflation + odds @ distances**2) / (1 + odds.sum())
    floor = max(position_floor(band) for band in sky.bands)
    staring = RESOLUTION / 2 * float(sky.bands[0].staring[trial.first : trial.stop].mean())
    radius = np.sqrt(RADIUS_PER_RMS**2 * square + floor**2 + staring**2)
    return Located(
        trial, evidence, steady, float(min(radius, sky.reach)), staring > RESOLUTION / 4, flare
    )


def _rivals(sky: Sky, direction: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The other high peaks of the sky during ``span``, (n, 3)."""
    scan = sky.scanner.scan(lambda share: sky.tick(share * (span[1] - span[0])), span)
    heights = scan.significance[:, 0]
    chosen = np.array(peaks(scan.directions, heights, _MOST_RIVALS), int)
    starts = scan.directions[chosen[heights[chosen] > _RIVAL * heights.max(initial=0)]]
    return starts[angles(starts, direction) > RESOLUTION / 2]


def _in_view(sky: Sky, trial: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The exposures that see a trial, and its approximate score and information in each."""
    rows, spectrum = np.arange(len(sky.bands[0].times)), sky.spectra[trial.spectrum]
    score, information = sky.scanner.by_exposure(trial.direction[None], rows)[:, :, 0]
    score, information = spectrum @ score, spectrum**2 @ information
    return rows[information > 0], score[information > 0], information[information > 0]


def _rough_span(sky: Sky, trial: Trial) -> tuple[int, int]:
    """Move each edge in turn to where the scan's approximate significance is highest."""
    rows, *sums = _in_view(sky, trial)
    # An exposure at the very edge must not vanish in the sum's rounding.
    sums[1] = np.maximum(sums[1], 1e-9 * sums[1].sum())
    score, information = (np.append(0.0, np.cumsum(values)) for values in sums)
    first, stop = np.searchsorted(rows, trial.span).tolist()
    if first == stop:
        return trial.first, trial.stop
    # The approximation holds among like durations only.
    length = stop - first
    for _ in range(2):
        firsts = np.arange(max(stop - 2 * length, 0), stop - length // 2)
        z = (score[stop] - score[firsts]) / np.sqrt(information[stop] - information[firsts])
        first = int(firsts[z.argmax()])
        stops = np.arange(first + length // 2 + 1, min(first + 2 * length, len(rows)) + 1)
        z = (score[stops] - score[first]) / np.sqrt(information[stops] - information[first])
        stop = int(stops[z.argmax()])
    return int(rows[first]), int(rows[stop - 1]) + 1


def _best_spans(sky: Sky, trial: Trial, span: tuple[int, int]) -> list[tuple[int, int]]:
    """The most significant interval exactly, and the best one once its edges have a price.

    Their edges lie on ladders about those of ``span``. The pieces between the rungs are tried in
    one pass, and every interval is a sum of them.
    """
    rows = _in_view(sky, trial)[0]
    if not len(rows):
        return [span, span]
    edges = np.searchsorted(rows, span)
    ladder = np.unique(np.rint(1.6 ** np.arange(np.log(len(rows)) / np.log(1.6) + 2)).astype(int))
    ladder = np.concatenate([-ladder, [0], ladder])
    for _ in range(3):
        rungs = np.unique(np.clip(np.add.outer(edges, ladder), 0, len(rows)))
        spans = np.column_stack([rows[rungs[:-1]], rows[rungs[1:] - 1] + 1])
        directions = np.tile(trial.direction, (len(spans), 1))
        score, gram = sky.normal_equations(directions, spans, trial.spectrum)
        score = np.append(0.0, np.cumsum(score))
        running = np.pad(gram.cumsum(axis=0).cumsum(axis=1), (1, 0))
        first, stop = np.triu_indices(len(rungs), 1)
        information = running[stop, stop] + running[first, first] - 2 * running[first, stop]
        # Less than this is rounding, as for a steady source in staring data.
        information[information < 1e-6 * np.diag(gram).max()] = np.inf
        z = (score[stop] - score[first]) / np.sqrt(information + 1e-300)
        n_edges = (first > 0).astype(int) + (stop < len(spans))
        best = [np.argmax(z * np.abs(z) - price * n_edges) for price in (0.0, _EDGE_PRICE)]
        both = rungs[np.column_stack([first[best], stop[best]])]
        before, edges = edges, both[0]
        # Within three exposures the rungs leave no gaps.
        if np.abs(edges - before).max() <= 2:
            break
    return [(int(rows[low]), int(rows[high - 1]) + 1) for low, high in both]


def _newton_step(score: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step east and north, and its covariance, from the sums of a shadow and its slopes."""
    if not gram[0, 0] > 0 or not score[0] > 0:
        return np.zeros(2), np.eye(2) * RESOLUTION**2
    flux, along = score[0] / gram[0, 0], gram[1:, 0] / gram[0, 0]
    # The wide prior keeps a position finite that the data leave open.
    curvature = flux**2 * (gram[1:, 1:] - np.outer(along, gram[0, 1:])) + np.eye(2) / RESOLUTION**2
    covariance = np.linalg.inv(curvature)
    return covariance @ (flux * (score[1:] - along * score[0])), covariance


def _fit(
    sky: Sky,
    starts: np.ndarray,
    span: np.ndarray,
    spectrum: int,
    tie: Flare | None = None,
    steps: int = _MOST_STEPS,
) -> list[_Fit]:
    """Climb from each of ``starts``. With a ``tie``, that flare's height is one more datum."""
    fits = [_Fit(start, -np.inf, 0.0, np.inf, RESOLUTION**2) for start in starts]
    axes = sky.bands[0].view.axes[slice(*span), 0]
    moves, active = np.zeros((len(starts), 2)), list(range(len(starts)))
    for _ in range(steps):
        tried = moved(np.array([fits[i].direction for i in active]), moves[active])
        directions = with_slopes(tried)
        score, gram = sky.normal_equations(
            directions, np.tile(span, (len(directions), 1)), spectrum, sloped=True
        )
        if tie is not None:
            taken = tie.weights @ leaks(sky.bands[tie.band], directions, span)[tie.bins]
            taken = slopes(taken[None])[0] * sky.spectra[spectrum, tie.band]
            score += taken * tie.height / tie.variance
            gram += np.outer(taken, taken) / tie.variance
        promised = np.zeros(len(starts))
        for k, i in enumerate(active):
            own, information = slice(3 * k, 3 * k + 3), max(gram[3 * k, 3 * k], 1e-300)
            flux = score[3 * k] / information
            searched = fits[i].gain == -np.inf or angles(axes, tried[k]).min() < sky.reach
            if (gain := flux * abs(score[3 * k])) <= fits[i].gain or not searched:
                moves[i] /= 3
                promised[i] = moves[i] @ moves[i] / fits[i].variance
                continue
            step, covariance = _newton_step(score[own], gram[own, own])
            fits[i] = _Fit(tried[k], gain, flux, information**-0.5, float(np.trace(covariance)))
            promised[i] = step @ np.linalg.solve(covariance, step)
            moves[i] = step * _LONGEST_STEP / max(np.linalg.norm(step), _LONGEST_STEP)
        # A rival that stays 25 behind has odds of 4e-6, and need not be placed exactly.
        least = max(fit.gain for fit in fits) - 25
        active = [
            i for i in active if promised[i] > _SETTLED and fits[i].gain + 3 * promised[i] > least
        ]
        if not active:
            break
    return fits


def _as_flare(
    sky: Sky, trial: Trial, free: _Fit, flares: Sequence[Flare], listed: np.ndarray
) -> tuple[Trial, float, Flare | None]:
    """Place a source close to a listed one by taking that one's flare for its own.

    With the flare free, the data fix only the product of the flux and the distance. Returns the
    trial, its position's variance, and the flare if it was taken.
    """
    near = [
        flare
        for flare in flares
        # It is one event if they overlap for half of the longer.
        if 2 * (min(flare.stop, trial.stop) - max(flare.first, trial.first))
        >= max(flare.stop - flare.first, trial.stop - trial.first)
        and sky.spectra[trial.spectrum, flare.band]
        and angles(listed[flare.source], trial.direction) < RESOLUTION
        and _share(sky, flare, trial.direction, flare.span) > _ALIKE
    ]
    if not near:
        return trial, free.variance, None
    flare = max(near, key=lambda flare: flare.height**2 / flare.variance)
    # The flare has most of the counts, and so mostly the better edges.
    spans = np.unique([trial.span, flare.span], axis=0)
    fits = [_fit(sky, trial.direction[None], span, trial.spectrum, flare)[0] for span in spans]
    tied, span = max(zip(fits, spans, strict=True), key=lambda pair: pair[0].gain)
    lost = free.gain + flare.height**2 / flare.variance - tied.gain
    if lost > _COMPATIBLE * trial.inflation:
        return trial, free.variance, None
    new = sky.trials(tied.direction[None], span[None])[0]
    # Every band has the same position, so one band's own flare gives each band's flux.
    flux, error = new.flux.copy(), new.error.copy()
    for each in (f for f in near if f.source == flare.source and f.first == flare.first):
        b, share = each.band, _share(sky, each, new.direction, span)
        variance = 1 / (error[b] ** -2 + share**2 / each.variance)
        flux[b] = variance * (flux[b] / error[b] ** 2 + share * each.height / each.variance)
        error[b] = np.sqrt(variance)
    significance = max(trial.significance, float(np.max(flux / error)))
    trial = new._replace(spectrum=trial.spectrum, inflation=trial.inflation, flux=flux, error=error)
    return trial._replace(significance=significance), tied.variance, flare


def _share(sky: Sky, flare: Flare, direction: np.ndarray, span: np.ndarray) -> float:
    """What a flare's height takes of a source's flux."""
    return float(flare.weights @ leaks(sky.bands[flare.band], direction[None], span)[flare.bins, 0])
