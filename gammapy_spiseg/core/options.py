"""The options of the search, the fit and the posterior, with their defaults.

Importing this module does not load NumPy, so that ``spiseg --help`` can read the defaults.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

__all__ = ["Constraints", "FitOptions", "Penalty", "PosteriorOptions", "SearchOptions"]

METHODS = ("joint", "greedy")
COSTS = ("chi2", "flat")
CRITERIA = ("bic", "aic", "hq")
STATISTICS = ("poisson", "chi2")

Penalty: TypeAlias = "float | str | Sequence[float | str | None] | np.ndarray | None"


@dataclass(frozen=True, eq=False)
class SearchOptions:
    """How to search for time bins; `~gammapy_spiseg.core.segment` describes each option.

    ``penalty``, ``min_length`` and ``width`` are one value, or one for each component. The
    defaults can be read from the class, as in ``SearchOptions.false_alarm``.
    """

    method: str = "joint"
    cost: str = "chi2"
    penalty: Penalty = None
    false_alarm: float = 0.01
    effort: float = 1.0
    min_length: int | Sequence[int] | np.ndarray = 1
    width: float | Sequence[float | None] | np.ndarray | None = None
    memory: int | None = 30
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        import numpy as np

        _check_choice("method", self.method, METHODS)
        _check_choice("cost", self.cost, COSTS)
        check_probability(self.false_alarm)
        if isinstance(self.effort, str) or not 0 <= self.effort < inf:
            raise ValueError(f"effort must be a number from 0 up, not {self.effort!r}")
        _check_count("memory", self.memory)
        _check_count("n_jobs", self.n_jobs)
        for penalty in np.asarray(self.penalty, dtype=object).flat:
            checked_penalty(penalty)
        widths = [w for w in np.asarray(self.width, dtype=object).flat if w is not None]
        for name, given in (("min_length", self.min_length), ("width", widths)):
            values = np.asarray(given, dtype=float)
            if not np.all((values > 0) & np.isfinite(values)):
                raise ValueError(f"{name} must be finite and positive, but is {values}")


@dataclass(frozen=True, eq=False)
class Constraints:
    """What is known about the bins before a search. None means nothing.

    Attributes
    ----------
    starts : `TimeBins` or bool array (exposure, component)
        Bins to start from. Rows may be missing at the end, for exposures added since.
    fixed : bool array (component,)
        The components that keep the bins of ``starts``.
    forced : `TimeBins` or bool array (exposure, component)
        Change points that must be in the result.
    """

    starts: ArrayLike | None = None
    fixed: ArrayLike | None = None
    forced: ArrayLike | None = None


@dataclass(frozen=True)
class FitOptions:
    """How to weigh counts.

    Attributes
    ----------
    statistic : {"poisson", "chi2"}
        Weights from the model, which gives the Poisson fit, or errors of sqrt(counts).
    systematic : float or "auto"
        The response's error as a fraction of a source's counts; "auto" measures it.
    """

    statistic: str = "poisson"
    systematic: float | str = "auto"

    def __post_init__(self) -> None:
        _check_choice("statistic", self.statistic, STATISTICS)
        value = self.systematic
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (0 <= float(value) < 1 if is_number else isinstance(value, str) and value == "auto"):
            raise ValueError(
                f"systematic must be 'auto' or a fraction from 0 to below 1, not {value!r}"
            )


@dataclass(frozen=True)
class PosteriorOptions:
    """How to sample the posterior; `~gammapy_spiseg.core.infer` describes each option."""

    effort: float = 1.0
    seed: int = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.effort, Real) or not 0 < float(self.effort) < inf:
            raise ValueError(f"the posterior's effort must be above 0, not {self.effort!r}")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise ValueError(f"seed must be a whole number from 0 up, not {self.seed!r}")
        _check_count("n_jobs", self.n_jobs)


def check_probability(probability: float) -> None:
    """Refuse a false-alarm probability that is not one."""
    if not 0 < probability < 1:
        raise ValueError(f"the false-alarm probability must be between 0 and 1, not {probability}")


def checked_penalty(penalty: float | str | None) -> float | str | None:
    """One component's penalty: a float, one of `CRITERIA`, or None for the false-alarm rule."""
    if isinstance(penalty, str):
        name = penalty.lower().replace("hannan-quinn", "hq")
        if name not in CRITERIA:
            raise ValueError(f"unknown penalty {penalty!r}: give a number, or bic, aic or hq")
        return name
    if penalty is not None and not 0 <= penalty < inf:
        raise ValueError(f"a penalty must be finite and not negative, but is {penalty}")
    return None if penalty is None else float(penalty)


def _check_count(name: str, number: int | None) -> None:
    if number is not None and not (number >= 1 and float(number).is_integer()):
        raise ValueError(f"{name} must be a whole number from 1 up, or None, not {number}")


def _check_choice(name: str, value: str, known: tuple[str, ...]) -> None:
    if value not in known:
        raise ValueError(f"unknown {name} {value!r}: choose {' or '.join(known)}")
