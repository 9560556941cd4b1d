"""The estimator's options as frozen values for one field, and checks of what users give."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeAlias, TypeVar

import numpy as np
from astropy import units as u

from ..core.options import FitOptions, PosteriorOptions, SearchOptions
from ..data.bin_rules import BACKGROUND, BinRule, to_duration, to_intervals
from .field_data import FieldData
from .image_space import Curves, Keywords
from .results.field import FieldResult
from .results.sources import Source, pick

T = TypeVar("T")

PerSource: TypeAlias = T | Mapping[Source, T]
Binning: TypeAlias = BinRule | FieldResult | os.PathLike[str]
# A `Binning` once it is parsed: a word, a duration, intervals (n, 2) in IJD, or a result.
Rule: TypeAlias = str | u.Quantity | np.ndarray | FieldResult
# The index of a power law, or one of `INDEX_WORDS`.
IndexRule: TypeAlias = float | str

INDEX_WORDS = ("auto", "fit", "model")
DEFAULT = "default"
_WORDS = ("search", "constant", "exposure")
# The other options of Gammapy's estimator: the values that ask for what we do, and else why not.
_GAMMAPY_OPTIONS: dict[str, tuple[tuple[object, ...], str]] = {
    "reoptimize": ((True,), "all sources and the background are always fitted together"),
    "stack_over_time_interval": ((True, False), "it is True or False"),
    "sum_over_energy_groups": ((True,), "a band's channels are always summed; see energy_edges"),
    "allow_multiple_telescopes": ((False,), "give other instruments' curves as external"),
    "parallel_backend": ((None,), "n_jobs sets the threads, and run_survey uses processes or Ray"),
    "atol": ((), "an exposure goes with the interval that holds its middle"),
    "fit": ((None,), "no minimiser is used; see statistic, fluxes and effort"),
    "norm": ((None,), "fluxes have no bounds, and selection_optional=['scan'] makes its own grid"),
    "n_sigma_sensitivity": ((), "there is no sensitivity; see n_sigma_ul for upper limits"),
}


@dataclass(frozen=True, eq=False)
class BinOptions:
    """What the user says of the bins of K sources and, last, of the background.

    Attributes
    ----------
    rules, named, change_points : list, (K + 1,)
        Each component's rule, whether that was given by name, and its forced times in IJD.
    start_from : `FieldResult`, optional
        The bins that the search starts from.
    uncovered : {"search", "constant"}, optional
        With the image method, the rule where no external curve covers; else None.
    max_gap : float, optional
        In days. A longer gap ends a bin.
    """

    rules: list[Rule]
    named: list[bool]
    change_points: list[np.ndarray]
    start_from: FieldResult | None
    uncovered: str | None
    max_gap: float | None


@dataclass(frozen=True, eq=False)
class RunOptions:
    """All that the stages of a run are told; the estimator describes each option.

    ``posterior`` is None for least-squares fluxes, and ``n_sigma_ul`` for no upper limits.
    ``index`` has a rule for each source in view. ``as_given`` is only for the result's record.
    """

    bins: BinOptions
    index: list[IndexRule]
    search: SearchOptions
    fit: FitOptions
    posterior: PosteriorOptions | None
    external: Curves | None
    external_options: Keywords | None
    shared_bins: bool
    drop_outliers: bool
    bootstrap: int
    random_state: int
    n_sigma_ul: float | None
    progress: bool | None
    as_given: Mapping[str, object]


def spread(option: PerSource[T], default: T, data: FieldData) -> list[T]:
    """An option's value for each source in view and, last, for the background.

    A mapping's keys are the dataset's sources, in view or not, "background" and "default".
    """
    given = option if isinstance(option, Mapping) else {DEFAULT: option}
    default = given.get(DEFAULT, default)
    catalog, values = data.dataset.sources, {}
    for key, value in given.items():
        if key not in (DEFAULT, BACKGROUND):
            if (name := pick(catalog, key)) in values:
                raise ValueError(f"source {name!r} is given twice in one option")
            values[name] = value
    return [*(values.get(name, default) for name in data.names), given.get(BACKGROUND, default)]


def spread_rules(binning: PerSource[Binning], data: FieldData) -> tuple[list[Rule], list[bool]]:
    """Each component's rule for bins, and whether it was given by name."""
    given = binning if isinstance(binning, Mapping) else {DEFAULT: binning}
    rules = {key: parse_rule(f"binning of {key}", rule) for key, rule in given.items()}
    named = spread({key: key != DEFAULT for key in rules}, False, data)
    # A background held constant by accident would put its variations into the sources.
    if not isinstance(rules.get(DEFAULT), FieldResult):
        rules.setdefault(BACKGROUND, "search")
    return spread(rules, "search", data), named


def parse_rule(what: str, rule: Binning) -> Rule:
    """Parse one rule for bins; ``what`` names it in an error."""
    if isinstance(rule, os.PathLike):
        return FieldResult.read(rule)
    if isinstance(rule, FieldResult) or (isinstance(rule, str) and rule in _WORDS):
        return rule
    if (duration := to_duration(rule, what)) is not None:
        return duration
    if isinstance(rule, str | int | float | None):
        raise ValueError(
            f"{what} must be {', '.join(_WORDS)}, a duration such as '6 h', time intervals or "
            f"an earlier result (or its pathlib.Path), not {rule!r}"
        )
    return to_intervals(rule, what)


def parse_gap(gap: BinRule | None) -> float | None:
    """The option ``max_gap`` in days."""
    if gap is None:
        return None
    if (duration := to_duration(gap, "max_gap")) is None:
        raise ValueError(f"max_gap must be a duration such as '10 d', not {gap!r}")
    return float(duration.to_value("d"))


def check_gammapy_options(options: Mapping[str, object]) -> None:
    """Refuse the options that we lack; for Gammapy's own, say what takes their place."""
    for name, value in options.items():
        if name not in _GAMMAPY_OPTIONS:
            raise TypeError(f"the estimator got an unexpected keyword argument {name!r}")
        accepted, reason = _GAMMAPY_OPTIONS[name]
        if not any(value is each for each in accepted):
            raise TypeError(f"Gammapy's option {name}={value!r} does not carry over: {reason}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_number(
    name: str, value: object, low: float, high: float = np.inf, whole: bool = False
) -> None:
    """Refuse an option that is not a finite number from ``low`` to ``high``."""
    kind = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (kind and low <= value <= high and value != np.inf):  # type: ignore[operator]
        span = f"of at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be a {'whole ' * whole}number {span}, not {value!r}")


def check_each(name: str, option: PerSource[T], check: Callable[[str, T], object]) -> None:
    """Check an option that is one value, or a mapping from sources to values."""
    if not isinstance(option, Mapping):
        check(name, option)
        return
    for key, value in option.items():
        check(f"{name} of {key}", value)
