from dataclasses import astuple

import numpy as np
import pytest
from helpers.dense import random_problem, step_columns
from helpers.searches import search_of
from helpers.steps import split_rate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gammapy_spiseg.core import Problem, segment
from gammapy_spiseg.core.options import SearchOptions
from gammapy_spiseg.core.search import false_alarm
from gammapy_spiseg.core.search.penalties import (
    false_alarm_penalty,
    false_alarm_probability,
    lowest_penalty,
)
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


def steady_bands(seed, n_bands):
    cases = [random_problem(10 * seed + i, 60, 19, 5, 0, gaps=False) for i in range(n_bands)]
    return [Problem(case.counts, case.design, case.sigma) for case in cases]


@pytest.mark.parametrize("n_bands", [1, 4])
def test_the_search_charges_steady_sources_the_calibrated_penalty(n_bands):
    result = find_bins(steady_bands(0, n_bands), SearchOptions(false_alarm=0.001, effort=0))
    assert_allclose(result.penalty, false_alarm_penalty(60, 0.001, n_bands))


def share_split(n_bands, cost, asked):
    options = SearchOptions(cost=cost, false_alarm=asked, effort=0, n_jobs=1)
    return np.mean([find_bins(steady_bands(i, n_bands), options).n_bins > 1 for i in range(150)])


# The search stays below what is asked: at effort 0 it misses short excursions, each false step
# raises the other sources' penalties, and the rule is cautious with bands and with the flat prior.
# The bounds lie two to three binomial errors on either side of the share found in 750 sources.
SHARES = [
    (1, "chi2", 0.1, 0.035, 0.085),
    (4, "chi2", 0.3, 0.07, 0.14),
    (1, "flat", 0.1, 0.018, 0.05),
]


@pytest.mark.parametrize(("n_bands", "cost", "asked", "low", "high"), SHARES)
def test_the_search_splits_fewer_steady_sources_than_asked(n_bands, cost, asked, low, high):
    assert low < share_split(n_bands, cost, asked) < high < asked


@pytest.mark.parametrize("mistake", [-1.5, 1.5])
def test_a_wrong_penalty_fails_those_bounds(mistake, monkeypatch):
    monkeypatch.setattr(false_alarm, "lowest_penalty", lambda *a: lowest_penalty(*a) + mistake)
    *case, low, high = SHARES[0]
    assert not low < share_split(*case) < high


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


@given(st.integers(0, 10**6), st.integers(5, 100), st.integers(1, 2))
def test_a_rival_loses_the_part_of_a_step_that_is_not_parallel_to_its_own(seed, n, n_bands):
    cases = [random_problem(seed + band, n, steps=0.03) for band in range(n_bands)]
    for case in cases[1:]:
        case.design = (case.design + 0.1) * cases[0].design.any(axis=1, keepdims=True)
    search = search_of(*cases)
    rivalry = false_alarm._find_rivalry(search)
    assert_array_equal((rivalry.exposure, rivalry.owner), np.nonzero(search.changes))
    for p, j, chi2, loss in zip(*astuple(rivalry), strict=True):
        others = search.changes.copy()
        others[0], others[p, j] = True, False
        able = search.objective.free[p] & ~search.changes[p]
        worth, lost = 0.0, np.zeros(able.sum())
        for case in cases:
            columns = step_columns(case)
            steps, fitted = columns[p].T, columns[others].T
            steps = steps - fitted @ np.linalg.lstsq(fitted, steps, rcond=None)[0]
            own, rivals = steps[:, j] / np.linalg.norm(steps[:, j]), steps[:, able]
            gain = (own @ (case.counts * case.mask / case.sigma).ravel()) ** 2
            worth += gain
            lost += gain * (1 - (own @ rivals / np.linalg.norm(rivals, axis=0)) ** 2)
        assert_allclose([chi2, *loss[able]], [worth, *lost], rtol=1e-4, atol=1e-4)
        assert np.all(loss[~able] > 1e9)
