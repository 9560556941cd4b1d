"""Checking the estimator's options, and recording them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.time import Time, TimeDelta

__all__ = ["check_choice", "check_each", "check_number", "energy_bands", "plain"]


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_number(
    name: str, value: Any, low: float, high: float = np.inf, whole: bool = False
) -> None:
    """Refuse an option that is not a finite number from ``low`` to ``high``."""
    number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (number and np.isfinite(value) and low <= value <= high):
        span = f"of at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be a {'whole ' * whole}number {span}, not {value!r}")


def check_each(name: str, option: Any, check: Callable[[str, Any], object]) -> None:
    """Check an option that is one value, or a mapping from sources to values."""
    if not isinstance(option, Mapping):
        check(name, option)
        return
    for key, value in option.items():
        check(f"{name} of {key}", value)


def energy_bands(energy_edges: Any) -> np.ndarray:
    """Bands (n, 2) in keV, from edges (n + 1,) or bands (n, 2) with a unit, or an axis."""
    try:
        edges = u.Quantity(getattr(energy_edges, "edges", energy_edges)).to_value("keV")
    except (TypeError, ValueError):
        raise ValueError("energy_edges needs a unit, as in [50, 122.5] * u.keV") from None
    bands = np.column_stack([edges[:-1], edges[1:]]) if np.ndim(edges) == 1 else np.array(edges)
    if bands.ndim != 2 or bands.shape[1] != 2 or not len(bands):
        raise ValueError("energy_edges must be two or more edges, or pairs of them")
    if not (np.isfinite(bands).all() and (bands[:, 0] < bands[:, 1]).all()):
        raise ValueError(f"energy_edges must rise, not {np.asarray(edges).tolist()} keV")
    if len(np.unique(bands, axis=0)) < len(bands):
        raise ValueError("energy_edges gives the same band twice")
    return bands


def plain(value: Any) -> Any:
    """An option as JSON can hold it; large objects are named by their kind."""
    if isinstance(value, TimeDelta):
        return plain(value.to("d"))
    if isinstance(value, u.Quantity):
        return f"{value.value.tolist()} {value.unit}"
    if isinstance(value, Time):
        return np.asarray(value.tt.mjd).tolist()
    if isinstance(value, SkyCoord):
        return value.icrs.to_string(precision=5)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return f"a {type(value).__name__}"
