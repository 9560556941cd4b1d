import numpy as np
import pytest
from helpers.dense import dense_fit, random_problem
from helpers.steps import interval_coverage, stepping_source
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_spiseg.core import Problem, solve
from gammapy_spiseg.core.inference.change_points import (
    describe_change_points,
    variability_probability,
)
from gammapy_spiseg.core.linear.edits import SingleEdits


def variability(case, starts):
    return variability_probability(SingleEdits.of([solved(case, starts)]), [3])


def solved(case, starts):
    return solve(Problem(case.counts, case.design, case.sigma, case.mask), starts)


def test_significance_and_intervals_equal_refits():
    case = random_problem(0, 80, steps=0.05)
    solution = solved(case, case.starts)
    points = describe_change_points(SingleEdits.of([solution]), levels=[0.9])
    assert len(points) == len(solution.flux) - 4
    for point in points:
        j, without = point.component, solution.starts.copy()
        without[point.exposure, j] = False
        delta = dense_fit(case, without).chi2 - solution.chi2
        assert_allclose([point.delta_chi2, point.significance], [delta, delta**0.5], rtol=1e-6)

        label = without[:, j].cumsum()
        rows = np.flatnonzero((label == label[point.exposure]) & solution.problem.seen[:, j])[1:]
        moved = [without | np.outer(np.arange(80) == p, np.arange(4) == j) for p in rows]
        chi2 = np.array([dense_fit(case, starts).chi2 for starts in moved])
        likelihood = np.exp((chi2.min() - chi2) / 2)
        (first, last), *_ = point.intervals
        assert first <= point.exposure <= last
        assert likelihood[(rows >= first) & (rows <= last)].sum() >= 0.9 * likelihood.sum()


@pytest.mark.parametrize("size", [1.2, 3.0])
def test_intervals_cover_and_are_not_wide(size):
    result = interval_coverage(size, 200)
    assert np.all(result["coverage"] > [0.76, 0.93])
    assert np.all(result["width"] <= 1.5 * result["fixed_width"] + 1)


def test_variability_is_uniform_for_steady_sources_and_sure_for_a_step():
    none = np.zeros((120, 4), bool)
    steady = [variability(stepping_source(seed, 0), none) for seed in range(80)]
    assert stats.kstest(np.ravel(steady), "uniform").statistic < 0.15
    assert 0.1 <= np.mean(np.array(steady) > 0.9) < 0.2
    assert np.mean(np.array(steady) > 0.99) < 0.03

    case = stepping_source(0, 2.0)
    assert variability(case, none)[0] > 0.9999
    none[case.step, 0] = True
    assert variability(case, none)[0] > 0.9999


def test_many_given_bins_do_not_make_a_source_variable():
    starts = np.zeros((120, 4), bool)
    starts[:, 0] = True
    cases = [stepping_source(seed, 0) for seed in range(40)]
    values = [variability(case, starts)[0] for case in cases]
    assert np.mean(np.array(values) > 0.99) == 0
