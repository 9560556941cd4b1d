"""A search that stands at the bins of a test's case."""

import numpy as np

from gammapy_spiseg.core import Problem
from gammapy_spiseg.core.linear.bands import stack_bands
from gammapy_spiseg.core.search.objective import Objective
from gammapy_spiseg.core.search.running_search import RunningSearch
from gammapy_spiseg.core.time_bins import TimeBins


def search_of(*cases, penalty=10.0):
    problems = [Problem(case.counts, case.design, case.sigma, case.mask) for case in cases]
    bands = stack_bands(problems)
    n = bands.link.shape[1]
    objective = Objective(False, np.full(n, penalty), bands.can_change, bands.rank, np.ones(n, int))
    changes = TimeBins(cases[0].starts).aligned(problems[0].seen).changes
    return RunningSearch(problems, bands, objective, changes, np.arange(n) == n - 1)
