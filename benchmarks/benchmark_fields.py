"""What the scripts that time the search on the simulated fields have in common."""

import time

import fields
import numpy as np

from gammapy_spiseg.core import Problem, segment
from gammapy_spiseg.core.search.partition import partition_chi2

make_field, score, CRAB = fields.make_field, fields.score, fields.CRAB


def timed(function, *arguments, repeat=1, **options):
    """The result, and the shortest wall-clock time."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return result, min(times)


def record_times(module, name):
    """From now on, add the CPU time of each call of a module's function to the list returned."""
    function, spent = getattr(module, name), []

    def recorded(*arguments):
        start, result = time.process_time(), function(*arguments)
        spent.append(time.process_time() - start)
        return result

    setattr(module, name, recorded)
    return spent


def search(field, **options):
    """The chi2 cost at the field's BIC penalty on two threads, unless told otherwise."""
    options = {"penalty": field.penalty, "background": [-1], "n_jobs": 2, **options}
    return segment(field.counts, field.design, field.sigma, **options)


def true_bins(field):
    """Each true curve partitioned alone, without noise: bins that no search can know."""
    problem = Problem(field.counts, field.design, field.sigma)
    starts = np.zeros(field.truth.shape, bool)
    for j in range(starts.shape[1]):
        rows, values = problem.design.column(j)
        if len(rows):
            weight = np.sum(values**2, axis=1)
            first = partition_chi2(weight, weight * field.truth[rows, j], field.penalty, 1)
            starts[rows[first], j] = True
    return starts & (starts.cumsum(axis=0) > 1)


def time_unit(field):
    """The time of a sparse LU fit with no change point."""
    repeat = 5 if field.counts.size < 10**5 else 2
    return timed(score, field, np.zeros(field.truth.shape, bool), repeat=repeat)[1]
