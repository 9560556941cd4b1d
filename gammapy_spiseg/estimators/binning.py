"""The rules for time bins that users give."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..data.bin_rules import to_duration, to_intervals
from .results.field import FieldResult

__all__ = ["earlier_times", "parse_rule"]

_WORDS = ("search", "constant", "exposure")


def parse_rule(what: str, rule: Any) -> Any:
    """A rule for bins as a word, a duration, a `FieldResult`, or intervals (n, 2) in IJD."""
    if isinstance(rule, FieldResult):
        return rule
    if isinstance(rule, os.PathLike):
        return FieldResult.read(rule)
    if isinstance(rule, str) and rule in _WORDS:
        return rule
    if (duration := to_duration(rule, what)) is not None:
        return duration
    if isinstance(rule, str | int | float | None):
        raise ValueError(
            f"{what} must be {', '.join(_WORDS)}, a duration such as '6 h', time intervals or "
            f"an earlier result (or its pathlib.Path), not {rule!r}"
        )
    return to_intervals(rule, what)


def earlier_times(field: FieldResult, name: str | None, bands: np.ndarray) -> np.ndarray | None:
    """The change points (IJD) that an earlier result has for a source, if it has the source.

    They are those of the same ``bands`` (n, 2), or else of all. None names the background.
    """
    if name is not None and name not in field:
        return None
    same = np.isclose(field._edges()[:, None], bands).all(axis=2).any(axis=1)
    chosen: Iterable[int] = np.flatnonzero(same) if same.any() else range(len(same))
    return field._change_times(len(field) if name is None else field._index(name), chosen)
