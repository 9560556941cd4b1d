import numpy as np
import pytest
from helpers.dense import random_problem
from helpers.steps import split_rate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from gammapy_spiseg.core import Problem, segment
from gammapy_spiseg.core.options import SearchOptions
from gammapy_spiseg.core.search.penalties import false_alarm_penalty, false_alarm_probability
from gammapy_spiseg.core.search.segmentation import find_bins


@given(st.integers(2, 10**7), st.floats(1e-6, 0.5), st.integers(1, 50))
def test_penalty_and_probability_are_inverses(n, probability, n_bands):
    penalty = false_alarm_penalty(n, probability, n_bands)
    assert_allclose(false_alarm_probability(n, penalty, n_bands), probability, rtol=1e-3)
    assert false_alarm_penalty(2 * n, probability, n_bands) > penalty


def test_two_points_are_one_chi2_test():
    assert_allclose(false_alarm_penalty(2, 0.01), stats.chi2.isf(0.01, 1), atol=0.02)
    assert_allclose(false_alarm_penalty(2, 0.01, 3), stats.chi2.isf(0.01, 3), atol=0.02)


@pytest.mark.parametrize("n_points", [7, 60, 500])
def test_steady_series_are_split_as_often_as_stated(n_points):
    assert_allclose(split_rate(n_points, 0.05, 3000), 0.05, atol=0.012)


@pytest.mark.parametrize(("n_bands", "cost"), [(1, "chi2"), (4, "chi2"), (1, "flat")])
def test_search_splits_steady_sources_no_more_often_than_asked(n_bands, cost):
    split = []
    for seed in range(100):
        bands = [random_problem(10 * seed + i, 60, 19, 5, 0, gaps=False) for i in range(n_bands)]
        problems = [Problem(case.counts, case.design, case.sigma) for case in bands]
        result = find_bins(problems, SearchOptions(cost=cost, false_alarm=0.1, effort=0, n_jobs=1))
        split.extend(result.n_bins > 1)
    assert (0.02 if cost == "chi2" else 0) <= np.mean(split) < 0.13


@pytest.mark.parametrize("variable", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_steady_source_does_not_take_the_steps_of_its_look_alike(seed, variable):
    case, rng = random_problem(seed, 1500, 19, 3, 0, gaps=False), np.random.default_rng(seed)
    case.design[:, :, 1] = case.design[:, :, 0] * rng.normal(1, 0.05, (1500, 19))
    truth = np.ones((1500, 3))
    truth[:, variable] = 10 + 3 * np.repeat(rng.normal(size=75), 20)
    counts = rng.normal(np.einsum("pdj,pj->pd", case.design, truth), case.sigma)

    def error(penalty):
        result = segment(counts, case.design, case.sigma, penalty=penalty, background=[-1])
        return result.n_bins[1 - variable], np.std(result.flux[:, 0] - truth[:, 0])

    (n_bins, guarded), (_, plain) = error(None), error("bic")
    assert n_bins == 1
    assert guarded < 0.5 * plain
