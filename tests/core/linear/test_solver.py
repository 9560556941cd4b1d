import numpy as np
import pytest
from helpers.dense import dense_fit, random_problem
from helpers.searches import search_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from gammapy_spiseg.core import Design, Problem, solve


def solved(case, starts=None):
    problem = Problem(case.counts, case.design, case.sigma, case.mask)
    return solve(problem, case.starts if starts is None else starts)


@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(1, 12), st.floats(0, 1))
def test_equals_dense_fit(seed, n_exposures, n_components, steps):
    case = random_problem(seed, n_exposures, 19, n_components, steps)
    solution, dense = solved(case), dense_fit(case, case.starts)
    assert_allclose(solution.flux, dense.flux, rtol=1e-8, atol=1e-10)
    assert_allclose(solution.chi2, dense.chi2, rtol=1e-8)
    assert_allclose(solution.log_det, dense.log_det, rtol=1e-8, atol=1e-10)
    assert_allclose(solution.variance, np.diag(dense.covariance), rtol=1e-8)
    full = solution.covariance_times(np.eye(dense.n_bins))
    assert_allclose(full, dense.covariance, rtol=1e-8, atol=1e-12)
    stored = solution.covariance.toarray()
    for bins in solution.index:
        together = np.ix_(bins[bins >= 0], bins[bins >= 0])
        assert_allclose(stored[together], dense.covariance[together], rtol=1e-8, atol=1e-12)
    assert solution.determined.all()
    assert solution.rank == dense.n_bins


def test_few_of_many_components_in_view():
    case = random_problem(1, 60, 19, 30, 0.02)
    case.design[:, :, :-1] *= np.random.default_rng(1).random((60, 1, 29)) < 0.2
    assert_allclose(solved(case).flux, dense_fit(case, case.starts).flux, rtol=1e-8)


def test_twins_are_undetermined_but_their_sum_and_the_rest_are_right():
    case = random_problem(2, gaps=False)
    case.starts[:, 0] = False
    single = solved(case)
    case.design = np.dstack([case.design[:, :, :1], case.design])
    twins = solved(case, np.column_stack([case.starts[:, 0], case.starts]))
    assert_array_equal(np.flatnonzero(~twins.determined), [0, 1])
    assert twins.rank == single.rank
    assert_allclose(twins.flux[:2].sum(), single.flux[0], rtol=1e-6)
    assert_allclose(twins.flux[2:], single.flux[1:], rtol=1e-6)
    assert_allclose(twins.variance[2:], single.variance[1:], rtol=1e-5)
    assert_allclose(twins.chi2, single.chi2, rtol=1e-8)


def test_more_bins_than_data():
    case = random_problem(3, 10, 3, 6, steps=1.0, gaps=False)
    solution = solved(case)
    assert not solution.determined.any()
    assert solution.rank == 30
    assert solution.chi2 < 1e-8


def test_component_never_seen_has_no_bin():
    case = random_problem(4)
    case.design[:, :, 1] = 0
    solution = solved(case)
    assert solution.offsets[1] == solution.offsets[2]
    assert np.all(solution.index[:, 1] == -1)
    assert_allclose(solution.flux, dense_fit(case, case.starts).flux, rtol=1e-8)


def test_everything_masked():
    case = random_problem(4)
    case.mask[:] = False
    solution = solved(case)
    assert (len(solution.flux), solution.chi2, solution.rank) == (0, 0, 0)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.csc_array])
def test_design_forms_agree(kind):
    dense = random_problem(5).design
    design = Design.from_matrix(kind(dense.reshape(-1, 4)), dense.shape[:2])
    assert_array_equal(design.to_dense(), dense)
    columns = [Design.from_columns([design.column(j)], *dense.shape[:2]) for j in range(4)]
    assert_array_equal(Design.stack(columns).to_dense(), dense)
    rng = np.random.default_rng(0)
    flux, weights = rng.normal(size=(30, 4)), rng.normal(size=(30, 8))
    assert_allclose(design.predict(flux), np.einsum("pdj,pj->pd", dense, flux))
    assert_allclose(design.correlate(weights), np.einsum("pdj,pd->pj", dense, weights))


@given(st.integers(0, 10**6), st.integers(2, 70), st.integers(1, 9), st.floats(0, 0.5))
def test_a_fit_from_the_blocks_of_bands_equals_the_dense_fit(seed, n, n_components, steps):
    cases = [random_problem(seed + band, n, 19, n_components, steps) for band in range(2)]
    search = search_of(*cases)
    for band, case in enumerate(cases):
        solution, dense = search.fit(band), dense_fit(case, search.changes)
        assert_allclose(solution.flux, dense.flux, rtol=1e-7, atol=1e-7)
        assert_allclose(solution.variance, np.diag(dense.covariance), rtol=1e-7)


@given(st.integers(0, 10**6), st.integers(9, 60))
def test_bins_that_are_hardly_seen_do_not_spoil_a_fit_from_blocks(seed, decades):
    case = random_problem(seed, 40, 8, 6, steps=0.4)
    faint = np.random.default_rng(seed).random((40, 1, 5)) < 0.3
    case.design[:, :, :-1] *= np.where(faint, 10.0**-decades, 1)
    search = search_of(case)
    case.design[:, :, :-1] *= ~faint
    assert_allclose(search.fit(0).chi2, dense_fit(case, search.changes).chi2, rtol=1e-4)
