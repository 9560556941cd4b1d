"""Simulations behind the false-alarm penalty and the change points' intervals."""

import numpy as np

from gammapy_spiseg.core import segment
from gammapy_spiseg.core.inference.change_points import describe_change_points
from gammapy_spiseg.core.linear.edits import SingleEdits
from gammapy_spiseg.core.search.partition import partition_chi2
from gammapy_spiseg.core.search.penalties import false_alarm_penalty

from .dense import random_problem


def split_rate(n_points, probability, n_series, seed=0):
    """How often the exact partition splits steady series with uneven errors."""
    rng = np.random.default_rng([seed, n_points])
    penalty, splits = false_alarm_penalty(n_points, probability), 0
    for _ in range(n_series):
        weight = rng.uniform(0.3, 1, n_points)
        splits += partition_chi2(weight, rng.normal(0, weight**0.5), penalty, 1).sum() > 1
    return splits / n_series


def stepping_source(seed, size, n_exposures=120):
    """Three sources and a background, of which the first steps by ``size`` sigma an exposure."""
    case = random_problem(seed, n_exposures, 19, 4, steps=0)
    rows = np.flatnonzero(case.design[:, :, 0].any(axis=1))
    case.step = np.random.default_rng(seed).choice(rows[len(rows) // 4 : -len(rows) // 4])
    information = np.sum((case.design[rows, :, 0] / case.sigma[rows]) ** 2, axis=1).mean()
    case.counts[case.step :] += size / information**0.5 * case.design[case.step :, :, 0]
    return case


def interval_coverage(size, n_runs, seed=0):
    """For 68 % and 95 %: the coverage, the mean width, and the least width that would cover."""
    found = []
    for run in range(n_runs):
        case = stepping_source(seed * 10**5 + run, size)
        options = {"background": [-1], "mask": case.mask, "effort": 0, "n_jobs": 1}
        result = segment(case.counts, case.design, case.sigma, **options)
        if points := describe_change_points(SingleEdits.of(result.solutions), [0]):
            point = min(points, key=lambda point: abs(point.exposure - case.step))
            found.append([point.exposure, *np.ravel(point.intervals)] - case.step)
    error, first, last = np.array(found)[:, 0], np.array(found)[:, 1::2], np.array(found)[:, 2::2]
    return {
        "found": len(found) / n_runs,
        "coverage": np.mean((first <= 0) & (last >= 0), axis=0),
        "width": np.mean(last - first + 1, axis=0),
        "fixed_width": 2 * np.quantile(abs(error), [0.68, 0.95], method="higher") + 1,
    }
