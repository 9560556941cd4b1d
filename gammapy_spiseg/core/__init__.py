"""Solver and searches on plain arrays: no units, no astropy, no Gammapy."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .linear.design import Design
    from .linear.edits import edit_chi2
    from .linear.problem import Problem
    from .linear.solver import Solution, solve
    from .posterior.sampler import infer
    from .posterior.summaries import Posterior
    from .search.segmentation import Segmentation, segment

# Each name is imported when first used, so that `options` and `time_bins` do not load Numba.
_HOMES = {
    "Design": ".linear.design",
    "Posterior": ".posterior.summaries",
    "Problem": ".linear.problem",
    "Segmentation": ".search.segmentation",
    "Solution": ".linear.solver",
    "edit_chi2": ".linear.edits",
    "infer": ".posterior.sampler",
    "segment": ".search.segmentation",
    "solve": ".linear.solver",
}

__all__ = [
    "Design",
    "Posterior",
    "Problem",
    "Segmentation",
    "Solution",
    "edit_chi2",
    "infer",
    "segment",
    "solve",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
