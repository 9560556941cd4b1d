"""What is assumed about a light curve before the data are seen.

Each component's flux is the sum of three terms::

    level[t] = level[t - 1] + step           flat prior at first
    red[t]   = phi red[t - 1] + noise + shot  phi = exp(-gap / time scale)
    white[t] = noise + spike

Steps, shots and spikes are rare *events*. Each is Gaussian, with a variance from a ladder of sizes,
so that their sum over the ladder has heavy tails. Given the events and ten *traits* of the
component, all is linear and Gaussian.

Fluxes are in units of the component's error in one typical exposure, were all else known, and
times in units of the typical spacing of exposures. So no unit of the user's enters the prior.

A trait takes one of a few values, its *cells*, which are grouped in classes. The sources of a field
share the weights of those classes, which have a Dirichlet prior about `BASE`. So a field teaches
how common each kind of variability is, and `BASE` counts for only `_CONCENTRATION` sources.
"""

from __future__ import annotations

import numpy as np

from .._jit.kernels import compiled_inner
from .randoms import normal, uniform

#: The terms, which are also the kinds of event: steps, shots and spikes.
# (As NumPy integers: Numba compiles a callee anew for each plain one that it is given.)
LEVEL, RED, WHITE = np.arange(3)
#: The traits. Each kind of event has its own, at ``RATE + kind`` and ``SIZE + kind``.
RED_RMS, TIME_SCALE, WHITE_RMS, COUPLING, RATE, SIZE, N_TRAITS = 0, 1, 2, 3, 4, 7, 10
N_CELLS = np.array([144, 16, 144, 4, 8, 8, 8, 8, 8, 8])
CLASS_WIDTH = np.array([8, 2, 8, 1, 1, 1, 1, 1, 1, 1])

#: The noises' rms is a fraction of the mean flux, from 2**-12 to 2**9 in steps of 12 %. The cells
#: below `N_ZERO` all mean none; they are a band so that steps of any length can land there.
CELLS_PER_OCTAVE, N_ZERO = 6, 16
FRACTIONS = np.append(np.zeros(N_ZERO), 2.0 ** (np.arange(128) / CELLS_PER_OCTAVE - 12))
#: From half the spacing of exposures to 16,000 times it: for SPI, 20 minutes to over a year.
TIME_SCALES = 2.0 ** np.arange(-1, 15)
#: The share of the noises' variance that follows the flux squared (the rms-flux relation).
COUPLINGS = np.array([0.0, 0.7, 0.97, 0.999])
#: The odds of an event in one exposure.
RATES = 1e-5 * 3.3 ** np.arange(8)

#: The variance that stands for a flat prior. It shrinks a flux by 1e-8 of itself, and leaves eight
#: of a float's sixteen digits to the filter.
FLAT = 1e8
#: A flux whose error is a tenth of that prior's width is not determined by the data.
UNDETERMINED = 1e3
#: An event's code: none, a size from 1 to `N_SIZES`, or a step that is given, with a flat prior.
NONE, N_SIZES, GIVEN = np.int64(0), 8, 9
# The smallest sizes are about those that the data could just show: a step is seen in many
# exposures, a spike in one. Smaller events would only imitate the noises.
_RMS = np.outer([0.5, 1.5, 3.0], 3.0 ** np.arange(N_SIZES))
#: The variance of each (kind, code).
EVENT_VARIANCE = np.column_stack([np.zeros(3), _RMS**2, np.full(3, FLAT)])


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)


#: The chance of each (usual size of the component's events, size of one event): Student's t with
#: three degrees of freedom in the rung of the ladder.
SIZE_CHANCE = _normalised((1.0 + np.subtract.outer(*2 * [np.arange(N_SIZES)]) ** 2) ** -2)


def _rms_weights(none: float, usual: float, median: float) -> np.ndarray:
    """No noise, or log-normal about ``median`` within a factor e, or else log-uniform."""
    fractions = FRACTIONS[N_ZERO + 4 :: 8]
    bump = _normalised(np.exp(-0.5 * np.log(fractions / median) ** 2))
    return np.append([none / 2] * 2, usual * bump + (1 - none - usual) / len(fractions))


def _base() -> np.ndarray:
    # Accreting sources vary by tens of per cent in hard X-rays; most have no events to speak of.
    rows = [_rms_weights(0.25, 0.6, 0.4), np.ones(8), _rms_weights(0.65, 0.2, 0.2), np.ones(4)]
    rows += 3 * [0.7 ** np.arange(8)] + 3 * [0.7 ** np.arange(N_SIZES)]
    return np.array([np.pad(_normalised(row), (0, 18 - len(row))) for row in rows])


#: The weight of each (trait, class), before any source is seen.
BASE = _base()
_CONCENTRATION = 10.0


def event_weights(gap: np.ndarray) -> np.ndarray:
    """How many times likelier a step or a shot is after a ``gap`` than after a usual one.

    A rate in time alone would put an event in every gap of months, and one in exposures alone would
    ignore those months. The cube root gives 8 for two weeks, and 24 for a year.
    """
    return np.cbrt(np.clip(gap, 1.0, TIME_SCALES[-1]))


@compiled_inner
def event_odds(cells: np.ndarray, kind: int, code: int) -> float:
    """The prior odds of an event of this size after a usual gap, for a component's ``cells``."""
    return RATES[cells[RATE + kind]] * SIZE_CHANCE[cells[SIZE + kind], code - 1]


@compiled_inner
def event_part(both: float, noise: float, variance: float, rng: np.random.Generator) -> float:
    """Draw how much of ``both`` is an event of this ``variance``, the rest being ``noise``'s."""
    share = variance / (variance + noise)
    return share * both + np.sqrt(share * noise) * normal(rng)


@compiled_inner
def trait_weight(census: np.ndarray, trait: int, cell: int, is_source: bool) -> float:
    """The prior weight of a ``cell``, given the ``census`` of the other sources' classes.

    A background is not one of the sources, and every cell is as likely for it.
    """
    if not is_source:
        return 1.0
    group = cell // CLASS_WIDTH[trait]
    return _CONCENTRATION * BASE[trait, group] + census[trait, group]


@compiled_inner
def count_traits(census: np.ndarray, cells: np.ndarray, times: float) -> None:
    """Enter one source's ``cells`` in the census; with ``times`` of -1, strike them out."""
    for trait in range(N_TRAITS):
        census[trait, cells[trait] // CLASS_WIDTH[trait]] += times


@compiled_inner
def choose(weights: np.ndarray, rng: np.random.Generator) -> int:
    """An index, with a chance in proportion to its weight."""
    total = 0.0
    for weight in weights:
        total += weight
    left, last = total * uniform(rng), 0
    for i in range(len(weights)):
        if weights[i] > 0:
            left, last = left - weights[i], i
            if left < 0:
                break
    return last


@compiled_inner
def choose_by_log(logs: np.ndarray, rng: np.random.Generator) -> int:
    """`choose` for the weights' logarithms, which are overwritten."""
    top = -np.inf
    for value in logs:
        top = max(top, value)
    for i in range(len(logs)):
        # Weights below exp(-30) of the largest cannot be drawn with 53 bits, and cost time.
        logs[i] = np.exp(logs[i] - top) if logs[i] > top - 30 else 0.0
    return choose(logs, rng)
