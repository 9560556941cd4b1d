"""The background: a level in time times a pattern over the detectors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from gammapy.datasets import Dataset
from numpy.typing import ArrayLike

from ..core.time_bins import TimeBins
from ..data.energy import matching_edges
from ..data.observation import Observation
from ..instrument.detectors import ANNEALINGS_KNOWN_UNTIL, FAILURES, annealing_period

__all__ = ["PatternTable", "SPIBackground"]

_FITTED = {
    "epoch": "fitted between failures and annealings",
    "revolution": "fitted for each revolution",
    "annealing": "fitted for each period between annealings",
}
_LEVELS = {None: "", "tracer": " following the tracer", "osa": " following OSA's model"}
# Days. The dates of the failures are good to a few hours, so this near to one, the live times say
# whether the detector had failed.
_FAILURE_SLACK = 0.5
# Exposures. A pattern of their own would absorb most of what fewer say about steady sources.
_MIN_PERIOD = 10


class PatternTable(NamedTuple):
    """A given pattern. An axis whose labels are None applies to any data."""

    rates: np.ndarray  # (epoch, detector, channel)
    epochs: np.ndarray | None = None
    detectors: np.ndarray | None = None
    energy_edges: np.ndarray | None = None


class SPIBackground:
    """How a dataset models its background: a level in time times a detector pattern.

    The level is always fitted, in counts per second and detector.

    Parameters
    ----------
    pattern : str, array-like or `SPIDataset`, optional
        ``"epoch"`` (default) fits a new pattern after each failure of a detector, and after each
        annealing that has ten exposures on either side. ``"annealing"`` fits one after every
        annealing, and ``"revolution"`` one for each revolution. A search for time bins also lets
        a fitted pattern drift by as much as the data show. ``"osa"`` takes
        it from OSA's background model. An array gives the relative rates, with the shape
        (detector,) or (detector, channel) of the dataset. A dataset of empty fields gives them
        for each detector epoch and channel. A pattern that is not fitted counts as exact.
    level : {None, "tracer", "osa"}, optional
        What the level follows within each of its time bins: nothing (default), the rate of
        saturating events (GEDSAT), or OSA's background model.
    """

    def __init__(
        self, *, pattern: str | ArrayLike | Dataset = "epoch", level: str | None = None
    ) -> None:
        if level not in _LEVELS:
            raise ValueError(f'background level must be None, "tracer" or "osa", not {level!r}')
        self._pattern, self._level = _checked_pattern(pattern), level

    @property
    def pattern(self) -> str | PatternTable:
        """The name of the pattern, or the table of a given one."""
        return self._pattern

    @property
    def level(self) -> str | None:
        """What the level follows."""
        return self._level

    @property
    def description(self) -> str:
        """The settings in one line."""
        if isinstance(self.pattern, str):
            pattern = _FITTED.get(self.pattern, "from OSA's model")
        else:
            pattern = "given" if self.pattern.epochs is None else "from empty fields"
        return f"detector pattern {pattern}; level fitted{_LEVELS[self.level]}"

    def __repr__(self) -> str:
        return f"<SPIBackground: {self.description}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SPIBackground):
            return NotImplemented
        mine: tuple = (*self.pattern, self.level)
        theirs: tuple = (*other.pattern, other.level)
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(self.description)


def bind(background: SPIBackground | None, observation: Observation) -> SPIBackground:
    """Check the settings against the data, and label an array's axes so that it can be cut."""
    background = SPIBackground() if background is None else background
    if not isinstance(background, SPIBackground):
        raise TypeError(f"background must be an SPIBackground, not {background!r}")
    table, label = background.pattern, observation.label
    uses_model = background.level == "osa" or (isinstance(table, str) and table == "osa")
    if uses_model and observation.background_model is None:
        raise ValueError(f"{label}: has no OSA background model; choose another background")
    if background.level == "tracer" and observation.tracer is None:
        raise ValueError(f"{label}: has no background tracer; choose another background level")
    if isinstance(table, str) or table.detectors is not None:
        return background
    shape = observation.counts.shape[1:]
    if table.rates.shape[1:] not in (shape, (shape[0], 1)):
        raise ValueError(
            f"{label}: the background pattern must have the shape {shape[:1]} or {shape} "
            "(detector, channel)"
        )
    edges = observation.energy_edges if table.rates.shape[2] > 1 else None
    table = table._replace(detectors=observation.detectors, energy_edges=edges)
    return SPIBackground(pattern=table, level=background.level)


def background_notes(background: SPIBackground, observation: Observation) -> list[str]:
    """What a user should know about these settings on these data."""
    pattern = background.pattern
    if not isinstance(pattern, str):
        return ["the background pattern is taken as exact: its error is not in the flux errors"]
    # Annealings came about twice a year, so a shorter span of late data seldom holds one.
    late = observation.ijd[observation.ijd > ANNEALINGS_KNOWN_UNTIL]
    if late.size and (pattern == "annealing" or (pattern == "epoch" and np.ptp(late) > 90)):
        return [
            "annealings after March 2020 are not known, so later data share one pattern unless "
            'the search finds it to change; fit it per "revolution" instead'
        ]
    return []


def unit_background(
    background: SPIBackground, observation: Observation, channels: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """Counts, shape (N, D), for a level of one count/s in the sum of these ``channels``.

    A fitted pattern is not included. ``mask`` (N, D) marks the data that will be used.
    """
    pattern, livetime = background.pattern, observation.livetime
    counts = livetime.copy()
    model = np.zeros(livetime.shape)
    if observation.background_model is not None:
        summed = observation.background_model[..., channels].sum(axis=2)
        model = summed / np.where(livetime > 0, livetime, np.inf)
    if not isinstance(pattern, str):
        rates = _given_rates(pattern, observation, channels)
        counts *= _relative(rates, mask, observation, "the given background pattern")
    elif pattern == "osa":
        counts *= _relative(model, mask, observation, "OSA's background model")
    if background.level is not None:
        rates, what = model, "OSA's background model"
        if background.level == "tracer" and observation.tracer is not None:
            rates, what = observation.tracer, "the background tracer"
        level = _mean_rate(rates, livetime > 0)
        _refuse_gaps(mask & ~(level > 0), observation, what)
        counts *= level / (level[level > 0].mean() if level.any() else 1.0)
    return counts


def pattern_groups(background: SPIBackground, observation: Observation) -> np.ndarray | None:
    """A number for each exposure, shared by those with one fitted pattern; None if it is given."""
    if not isinstance(background.pattern, str) or background.pattern not in _FITTED:
        return None
    period = {
        "epoch": _long_periods(observation),
        "revolution": observation.pointings["revolution"].data.astype(int),
        "annealing": annealing_period(observation.ijd),
    }[background.pattern]
    return np.unique(period * (len(FAILURES) + 1) + _epochs(observation), return_inverse=True)[1]


def _long_periods(observation: Observation) -> np.ndarray:
    """Periods between annealings, each short one joined to its neighbour in the same epoch."""
    periods, epochs = annealing_period(observation.ijd), _epochs(observation)
    for epoch in np.unique(epochs):
        own = periods[epochs == epoch]
        label = own[0]
        for period in np.unique(own)[1:]:
            if min(np.sum(own == label), np.sum(own >= period)) >= _MIN_PERIOD:
                label = period
            own[own == period] = label
        periods[epochs == epoch] = own
    return periods


def default_change_points(background: SPIBackground, observation: Observation) -> np.ndarray:
    """The IJD at which the level's bins begin unless the user says: see `SPIDataset.time_bins`."""
    if background.level is None:
        return observation.ijd
    labels = np.column_stack([observation.pointings["revolution"], _epochs(observation)])
    return observation.ijd[TimeBins.from_labels(labels).first]


def _epochs(observation: Observation) -> np.ndarray:
    """How many detectors had failed in each exposure."""
    ijd, epochs = observation.ijd, np.zeros(len(observation), dtype=int)
    for detector, date in FAILURES.items():
        failed = ijd >= date
        if detector in observation.detectors:
            dead = observation.livetime[:, observation.detectors == detector][:, 0] == 0
            failed = np.where(np.abs(ijd - date) < _FAILURE_SLACK, dead, failed)
        epochs += failed
    return epochs


def _checked_pattern(pattern: str | ArrayLike | Dataset) -> str | PatternTable:
    if isinstance(pattern, PatternTable):
        return pattern
    if isinstance(pattern, str):
        if pattern not in (*_FITTED, "osa"):
            raise ValueError(
                'background pattern must be "epoch", "revolution", "annealing", "osa", an array '
                f"or a dataset of empty fields, not {pattern!r}"
            )
        return pattern
    if isinstance(data := getattr(pattern, "observation", pattern), Observation):
        return _measure(data)
    rates = np.array(pattern, dtype=float)
    if rates.ndim not in (1, 2) or not (np.isfinite(rates) & (rates >= 0)).all():
        raise ValueError("a background pattern needs one finite rate, not below zero, per detector")
    return PatternTable(rates.reshape(1, len(rates), -1))


def _measure(empty: Observation) -> PatternTable:
    """Each detector's rate in each epoch and channel of empty-field data."""
    labels = _epochs(empty)
    epochs = np.unique(labels)
    seconds = empty.livetime[..., None] * empty.valid
    rates = np.zeros((len(epochs), *empty.counts.shape[1:]))
    for rate, epoch in zip(rates, epochs, strict=True):
        counts, time = empty.counts[labels == epoch], seconds[labels == epoch]
        # Weighting by each exposure's level keeps a detector that missed some of them unbiased.
        level = counts.sum(axis=1, keepdims=True) / np.maximum(
            time.sum(axis=1, keepdims=True), 1e-9
        )
        expected = (time * level).sum(axis=0)
        np.divide(counts.sum(axis=0) * level.mean(axis=0), expected, out=rate, where=expected > 0)
    return PatternTable(rates, epochs, empty.detectors, empty.energy_edges)


def _given_rates(table: PatternTable, observation: Observation, channels: np.ndarray) -> np.ndarray:
    """The table's rates for each exposure and detector; zero for a detector that it lacks."""
    rates = table.rates[..., 0]
    if table.energy_edges is not None:
        rates = np.zeros(rates.shape)
        for run in np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1):
            band = observation.energy_edges[[run[0], run[-1] + 1]]
            first, last = matching_edges(band, table.energy_edges)
            if min(first, last) < 0:
                raise ValueError(
                    f"{observation.label}: the background pattern has no channels that add up to "
                    f"{band[0]:g}-{band[1]:g} keV; bin the empty fields like the data"
                )
            rates += table.rates[..., first:last].sum(axis=2)
    rates = rates @ (table.detectors[:, None] == observation.detectors)  # type: ignore[index]
    if table.epochs is None:
        return np.broadcast_to(rates, observation.livetime.shape)
    epochs = _epochs(observation)
    if (lacking := ~np.isin(epochs, table.epochs)).any():
        raise ValueError(
            f"{observation.label}: no empty field has the {19 - epochs[lacking][0]} live detectors "
            f"of pointing {observation.pointings['id'][lacking][0]}; add one, or fit the pattern"
        )
    return rates[np.searchsorted(table.epochs, epochs)]


def _mean_rate(rates: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The mean over the detectors that have a rate, shape (N, 1); zero if none has."""
    known = used & np.isfinite(rates) & (rates > 0)
    total = np.where(known, rates, 0.0).sum(axis=1, keepdims=True)
    return total / np.maximum(known.sum(axis=1, keepdims=True), 1)


def _relative(
    rates: np.ndarray, mask: np.ndarray, observation: Observation, what: str
) -> np.ndarray:
    """``rates`` over their mean in each exposure."""
    known = np.isfinite(rates) & (rates > 0)
    _refuse_gaps(mask & ~known, observation, what)
    # Not over ``mask``: the level must not jump where one datum is left out.
    mean = _mean_rate(rates, np.asarray(observation.livetime.any(axis=0)))
    return np.divide(rates, mean, out=np.zeros(mask.shape), where=known & (mean > 0))


def _refuse_gaps(bad: np.ndarray, observation: Observation, what: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{observation.label}: {what} has no positive value for detector "
            f"{observation.detectors[column]} in pointing {observation.pointings['id'][row]}; "
            "exclude these data, or choose another background"
        )
