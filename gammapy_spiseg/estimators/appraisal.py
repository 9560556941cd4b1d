"""What the least-squares fits alone say: how real the steps are, and what the ridge would do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._cores import run_in_threads
from ..core.counts.fit import CountsFit
from ..core.inference.change_points import (
    ChangePoint,
    describe_change_points,
    variability_probability,
)
from ..core.linear.edits import SingleEdits
from .field_data import FieldData
from .options import RunOptions
from .ridge import ridge_effects


class Appraisal(NamedTuple):
    """Of bands that share the bins of K sources.

    Attributes
    ----------
    change_points : list of `ChangePoint`
        The sources', by source and then by time, with intervals of 68 % and 95 %.
    variability : ndarray (component,)
        One less the chance that a steady source looks as variable.
    ridge : list
        See `ridge_effects`.
    """

    change_points: list[ChangePoint]
    variability: np.ndarray
    ridge: list[tuple[np.ndarray, float]]


def appraise(
    data: FieldData, fits: Sequence[CountsFit], closest: Sequence[CountsFit], options: RunOptions
) -> Appraisal:
    """Of the bands in ``data``; ``fits`` and ``closest`` are as in `GroupFit`."""
    solutions, k = [fit.solution for fit in fits], len(data.sources)

    def judge_steps() -> tuple[list[ChangePoint], np.ndarray]:
        edits = SingleEdits.of(solutions)
        points = describe_change_points(edits, range(k), (0.68, 0.95))
        return points, variability_probability(edits, [k])

    jobs: list[Callable[[], Any]] = [judge_steps, partial(ridge_effects, data, closest)]
    # The posterior's data take as long, and would otherwise leave other cores idle.
    ahead = closest if options.posterior else ()
    jobs += [partial(getattr, fit, "corrected_problem") for fit in ahead]
    (change_points, variability), ridge = run_in_threads(jobs, options.search.n_jobs)[:2]
    return Appraisal(change_points, variability, ridge)
