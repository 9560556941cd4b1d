"""Find the sources that a fit lacks, one at a time, each with those before it in the model.

    scan -> exact trials of its best -> refine the best of those -> peel it off -> scan again

Ghosts go with the source that casts them. Then the listed sources' flares are tested in the same
way. At the end each detection is refined once more, with all the others peeled off.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .causes import better_cause
from .false_alarm import FalseAlarm
from .flares import Flare, explained, list_flares, worst_offset
from .refine import RESOLUTION, Located, locate
from .residuals import PLAUSIBLE_SHAPE, Band, Peeled
from .scan import Scan, peaks
from .sensitivity import Limits, confusion, discounted, limits
from .trials import Sky, Trial
from .view import angles, moved

__all__ = ["FALSE_ALARM", "Detection", "Findings", "find_transients", "new_sky"]

#: The chance of any false detection in a field.
FALSE_ALARM = 0.01
# How that chance is shared among all intervals, the listed sources' flares, and steady sources.
# These are so few trials that a small share still gives them a lower threshold.
_INTERVALS, _FLARES, _STEADY = 0.78, 0.2, 0.02
# The scan's peaks in each class of duration that are tried exactly.
_CANDIDATES = 12
# The grid of positions and edges keeps at least this share of a significance. Of the trials that
# may therefore pass, so many are refined.
_ON_GRID, _MOST_REFINED = 0.85, 3
# Features that are peeled off before the search gives up: more mean a wrong model of the field.
_MOST_FEATURES = 30
# Passes of the filter through all exposures that one round takes, for the progress bar.
_PASSES = 5


class Detection(NamedTuple):
    """A source that was found.

    ``false_alarm`` is for the whole search. ``mistaken`` are the listed sources' flares that it
    explains. It is ``recurrent`` if it was also seen well outside its interval.
    """

    located: Located
    false_alarm: float
    mistaken: list[Flare]
    recurrent: bool


@dataclass(frozen=True, eq=False)
class Findings:
    """The result of a search.

    Attributes
    ----------
    detections : list of `Detection`
        The most significant first.
    glitches : list of `Peeled`
        Excesses that the background of one detector, or of all, explains as well as a source.
    threshold : float
        The significance that a detection needs.
    highest : float
        That of the best trial that is left.
    limits : `Limits`
        The fluxes that would mostly be found.
    directions, significance : ndarray (P, 3) and (P,)
        A map: about the highest significance of any interval, before anything was peeled off.
    complete : bool
        False if the search gave up while there was more to find.
    """

    detections: list[Detection]
    glitches: list[Peeled]
    n_flares: int
    threshold: float
    highest: float
    limits: Limits
    directions: np.ndarray
    significance: np.ndarray
    complete: bool


def new_sky(
    bands: Sequence[Band], shape: np.ndarray | None, progress: Callable[[float], None]
) -> Sky:
    """The bands' residuals; sources are tried in each alone, and with the fluxes ``shape``."""
    spectra = np.eye(len(bands)) if shape is None else np.vstack([np.eye(len(bands)), shape])
    done, one_round = 0.0, _PASSES * len(bands) * len(bands[0].times)

    def tick(n_exposures: float) -> None:
        # How many rounds there will be is not known, so each takes the bar less far.
        nonlocal done
        done += n_exposures
        progress(done / (done + one_round))

    return Sky(bands, spectra, max(band.view.reach() for band in bands), tick)


def find_transients(sky: Sky, listed: np.ndarray, false_alarm: float = FALSE_ALARM) -> Findings:
    """Search the ``sky`` of a fit whose sources are at ``listed``, (K, 3): NaN if extended."""
    return _Search(sky, listed, false_alarm).run()


class _Feature(NamedTuple):
    """What was peeled off. ``owner`` is the number of the detection that it is, or belongs to."""

    peeled: Peeled
    owner: int | None


class _Found(NamedTuple):
    """A source, and the chi2 of the offset of the flare that led to it, or zero."""

    located: Located
    offset_chi2: float = 0.0


class _Search:
    def __init__(self, sky: Sky, listed: np.ndarray, false_alarm: float) -> None:
        self.listed, self.wanted = listed, false_alarm
        # Response errors that are too large to be true would hide the sources that cause them.
        self.sky = replace(
            sky, lenient=any(band.fit.systematic > PLAUSIBLE_SHAPE for band in sky.bands)
        )
        self.flares = list_flares(sky.bands, listed)
        self.untested = list(self.flares)
        self.features: list[_Feature] = []
        self.found: dict[int, _Found] = {}
        self.n_peeled = 0
        self.left: list[Trial] = []  # the best of those that did not pass
        self.n_tests = max(len(self.flares), 1) / _FLARES
        self.first_scan = self._scan()
        self.chance = FalseAlarm(self.first_scan.n_exposures, len(sky.spectra))
        self.threshold = self.chance.threshold(_INTERVALS * false_alarm)
        self.steady = FalseAlarm(np.minimum(self.first_scan.n_exposures, 1), len(sky.spectra))
        self.steady_threshold = self.steady.threshold(_STEADY * false_alarm)

    def run(self) -> Findings:
        best, significance = self._candidates(self.first_scan)
        complete = self._peel_all(best)
        # Each was found with the later ones still in the counts, which may have moved it or made
        # it. After that, what they hid can show.
        for again in (True, False):
            if len(self.features) + self.sky.lenient < 2 or not self._refit() or not again:
                break
            before, complete = self.n_peeled, self._peel_all(self._candidates(self._scan())[0])
            if self.n_peeled == before:
                break
        confused = confusion(self.sky)
        detections = []
        for number, (located, _) in self.found.items():
            if (detection := self._detection(number, confused)).false_alarm <= self.wanted:
                detections.append(detection)
            else:
                self.left.append(located.trial._replace(significance=located.evidence))
        highest = [
            discounted(self.sky, t, t.significance / self._widening(t, confused)) for t in self.left
        ]
        detections.sort(key=lambda each: -each.located.trial.significance)
        return Findings(
            detections,
            [each.peeled for each in self.features if each.peeled.direction is None],
            len({flare[1:4] for flare in self.flares}),
            self.threshold,
            max([0.0, *highest]),
            limits(self.sky, self.threshold, self.steady_threshold, confused),
            self.first_scan.directions,
            significance,
            complete,
        )

    def _scan(self) -> Scan:
        size = len(self.sky.bands) * len(self.sky.bands[0].times)
        return self.sky.scanner.scan(lambda share: self.sky.tick(share * size))

    def _candidates(self, scan: Scan) -> tuple[list[Trial], np.ndarray]:
        """The scan's peaks tried exactly, the best first; and its map, scaled to fit them."""
        pairs = [
            (pixel, c)
            for c, heights in enumerate(scan.significance.T)
            for pixel in peaks(scan.directions, heights, _CANDIDATES)
        ]
        if not pairs:
            return [], np.zeros(len(scan.directions))
        pixel, kind = np.array(pairs).T
        trials = self.sky.trials(scan.directions[pixel], scan.spans[pixel, kind])
        ratio = np.array([trial.significance for trial in trials]) / scan.significance[pixel, kind]
        scale = np.zeros(scan.significance.shape[1])
        for c in np.unique(kind):
            scale[c] = np.median(ratio[kind == c])
        trials.sort(key=lambda trial: -trial.significance)
        return trials, (scan.significance * scale).max(axis=1)

    def _peel_all(self, candidates: list[Trial]) -> bool:
        """Go on until nothing is left, and say whether that was reached."""
        while found := self._from_sky(candidates) or self._from_flares():
            if self.n_peeled == _MOST_FEATURES:
                return False
            self._peel(found)
            candidates = self._candidates(self._scan())[0]
        return True

    def _false_alarm(self, found: _Found, confused: np.ndarray | None = None) -> float:
        """The least of those as any interval, as a steady source, and as one of the flares.

        The sky's confusion, (band,), is only known once all is peeled off.
        """
        located, chi2 = found
        both = [located.evidence, located.steady]
        if confused is not None:
            factor = self._widening(located.trial, confused)
            both = [discounted(self.sky, located.trial, z / factor) for z in both]
            chi2 /= factor**2
        return min(
            self.chance(both[0]) / _INTERVALS,
            self.steady(both[1]) / _STEADY,
            # A chi2 of two degrees of freedom passes x with a chance of exp(-x / 2).
            self.n_tests * float(np.exp(-chi2 / 2)),
            1.0,
        )

    def _from_sky(self, candidates: list[Trial]) -> _Found | None:
        self.left = candidates[:_CANDIDATES]
        tried: list[Trial] = []
        for trial in candidates:
            if trial.significance < _ON_GRID * self.threshold or len(tried) == _MOST_REFINED:
                break
            if any(_same(trial, other) for other in tried):
                continue
            tried.append(trial)
            found = _Found(locate(self.sky, trial, self.flares, self.listed))
            if self._false_alarm(found) <= self.wanted:
                return found
            self.left.append(found.located.trial._replace(significance=found.located.evidence))
        return None

    def _from_flares(self) -> _Found | None:
        limit = 2 * np.log(self.n_tests / self.wanted)
        if (worst := worst_offset(self.sky, self.untested, self.listed, limit)) is None:
            return None
        flare, chi2, offset = worst
        self.untested = [each for each in self.untested if each[1:4] != flare[1:4]]
        offset = offset * min(1.0, RESOLUTION / 2 / float(np.linalg.norm(offset)))
        direction = moved(self.listed[flare.source], offset)
        trial = self.sky.trials(direction[None], np.array([[flare.first, flare.stop]]))[0]
        return _Found(locate(self.sky, trial, self.flares, self.listed, anywhere=False), chi2)

    def _peel(self, found: _Found) -> None:
        """Take a trial into the model: as a new source, unless something known explains it."""
        feature = self._known_cause(found.located.trial)
        if feature is None:
            self.found[self.n_peeled] = found
            feature = _Feature(found.located.trial.peeled, self.n_peeled)
        self.n_peeled += 1
        self.features.append(feature)
        self.sky = replace(self.sky, peeled=[each.peeled for each in self.features])

    def _known_cause(self, trial: Trial) -> _Feature | None:
        """A listed source, an earlier detection, or the background, if it does about as well."""
        owners: list[int | None] = [None] * len(self.listed) + list(self.found)
        known = np.vstack([self.listed, *(own.trial.direction for own, _ in self.found.values())])
        if (cause := better_cause(self.sky, trial, known)) is None:
            return None
        return _Feature(cause[0], None if cause[1] is None else owners[cause[1]])

    def _refit(self) -> bool:
        """Refine each detection with all others peeled off, and with no leniency.

        Returns whether any moved or went.
        """
        changed = False
        for number, (before, offset_chi2) in list(self.found.items()):
            others = [each.peeled for each in self.features if each.owner != number]
            sky = replace(self.sky, peeled=others, lenient=False)
            trial = sky.trials(before.trial.direction[None], before.trial.span[None])[0]
            after = locate(sky, trial, self.flares, self.listed, anywhere=not offset_chi2)
            place = next(i for i, each in enumerate(self.features) if each.owner == number)
            self.features[place] = _Feature(after.trial.peeled, number)
            if self._false_alarm(found := _Found(after, offset_chi2)) <= self.wanted:
                self.found[number] = found
                shift = float(angles(after.trial.direction, before.trial.direction))
                changed |= shift > RESOLUTION / 10
            else:
                del self.found[number]
                # It stays in the model, or it would be found again.
                self.features = [
                    each._replace(owner=None) if each.owner == number else each
                    for each in self.features
                ]
                changed = True
        self.sky = replace(self.sky, peeled=[each.peeled for each in self.features])
        return changed

    def _widening(self, trial: Trial, confused: np.ndarray) -> float:
        """The factor by which the sky's confusion, (band,), raises a trial's error."""
        spectrum = self.sky.spectra[trial.spectrum]
        weight = spectrum / trial.error**2
        return float(np.sqrt(1 + (weight @ confused) ** 2 / max(weight @ spectrum, 1e-300)))

    def _detection(self, number: int, confused: np.ndarray) -> Detection:
        located = self.found[number].located
        trial, factor = located.trial, self._widening(located.trial, confused)
        trial = trial._replace(
            significance=trial.significance / factor, error=np.hypot(trial.error, confused)
        )
        located = located._replace(trial=trial, radius=min(factor * located.radius, self.sky.reach))
        chance = self._false_alarm(self.found[number], confused)
        own = [each.peeled for each in self.features if each.owner == number]
        mistaken = [flare for each in own for flare in explained(self.sky, self.flares, each)]
        mistaken += [] if located.flare is None else [located.flare]
        # What follows within one more length is the tail of the same outburst.
        length = trial.stop - trial.first
        apart = [e.stop < trial.first - length or e.first > trial.stop + length for e in own[1:]]
        return Detection(located, chance, mistaken, any(apart))


def _same(one: Trial, other: Trial) -> bool:
    """Whether two trials would be refined to the same."""
    close = angles(one.direction, other.direction) < RESOLUTION / 2
    return bool(close and one.first < other.stop and other.first < one.stop)
