"""The price of a time bin: classical criteria, and the one set by a false-alarm probability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

__all__ = ["false_alarm_penalty", "false_alarm_probability", "resolve_penalties"]

Penalty = float | str | None | Sequence[float | str | None] | np.ndarray

CRITERIA = {
    "bic": lambda n_data: np.log(n_data),
    "aic": lambda n_data: 2.0,
    "hq": lambda n_data: 2 * np.log(max(np.log(n_data), 1.0)),
}


def false_rate(n_points: ArrayLike, penalty: ArrayLike, n_bands: int = 1) -> np.ndarray:
    """The mean number of places at which noise alone splits a steady series."""
    n = np.maximum(n_points, 2).astype(float)
    price = np.asarray(penalty, dtype=float)
    if n_bands > 1:
        # The threshold for one degree of freedom that chi2 passes as rarely. A gain with more
        # of them is rougher in time, which gives noise more tries.
        tail = np.maximum(special.chdtrc(n_bands, price), 1e-300)
        price, alone = special.chdtri(1, tail), price
        n = 2 + (n - 2) * np.clip(alone / np.maximum(price, 1e-9), 1, n_bands)
    # One step, anywhere, plus one short excursion. The constants are fitted to simulations
    # by benchmarks/false_alarm.py.
    span = np.log(n - 1)
    tries = 1 + 0.127 * span * (1 + 1.23 * span) * price**0.732
    rate = special.chdtrc(1, price) * tries + 0.627 * (n - 2) * np.exp(-0.872 * price)
    return np.where(np.asarray(n_points) < 2, 0.0, rate)


def false_alarm_probability(n_points: ArrayLike, penalty: ArrayLike, n_bands: int = 1) -> Any:
    """The chance that the chi2 cost splits a steady series of ``n_points`` at this ``penalty``."""
    return -np.expm1(-false_rate(n_points, penalty, n_bands))[()]


def false_alarm_penalty(n_points: ArrayLike, probability: float, n_bands: int = 1) -> Any:
    """The penalty at which the chi2 cost splits a steady series with this ``probability``."""
    check_probability(probability)
    n = np.maximum(n_points, 2)
    return lowest_penalty(lambda x: false_rate(n, x, n_bands) <= -np.log1p(-probability), n.shape)


def lowest_penalty(enough: Any, shape: tuple[int, ...]) -> Any:
    """Bisect, for many series at once, for where ``enough(penalty)`` turns True."""
    low, high = np.zeros(shape), np.full(shape, 4096.0)
    for _ in range(28):
        middle = (low + high) / 2
        passed = enough(middle)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return high[()]


def check_probability(probability: float) -> None:
    """Refuse a false-alarm probability that is not one."""
    if not 0 < probability < 1:
        raise ValueError(f"the false-alarm probability must be between 0 and 1, not {probability}")


def resolve_penalties(penalty: Penalty, n_components: int, n_data: int, n_bands: int) -> np.ndarray:
    """Each component's penalty as a number, NaN where it is left to the false-alarm rule.

    A bin has one flux for each band, and the named criteria charge for each.
    """
    items: Any = np.asarray(penalty, dtype=object)
    if items.ndim == 0:
        items = [items.item()] * n_components
    elif items.shape != (n_components,):
        raise ValueError(f"{items.size} penalties were given for {n_components} components")
    return np.array([_as_number(item, max(n_data, 1), n_bands) for item in items])


def _as_number(penalty: Any, n_data: int, n_bands: int) -> float:
    if penalty is None:
        return np.nan
    if isinstance(penalty, str):
        name = penalty.lower().replace("hannan-quinn", "hq")
        if name not in CRITERIA:
            raise ValueError(f"unknown penalty {penalty!r}: give a number, or bic, aic or hq")
        return n_bands * float(CRITERIA[name](n_data))
    if not 0 <= penalty < np.inf:
        raise ValueError(f"a penalty must be finite and not negative, but is {penalty}")
    return float(penalty)
