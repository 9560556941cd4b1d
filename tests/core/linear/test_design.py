import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from gammapy_spiseg._cores import Crew
from gammapy_spiseg.core import Design, Problem
from gammapy_spiseg.core.linear.problem import whiten


@given(st.integers(0, 10**6), st.integers(1, 900), st.integers(1, 4), st.integers(1, 30))
def test_threads_read_a_sparse_matrix_with_repeats_and_zeros_as_scipy_does(seed, n, depth, width):
    rng = np.random.default_rng(seed)
    indptr = np.append(0, np.cumsum(rng.integers(0, width + 1, n * depth)))
    elements = rng.integers(-1, 2, indptr[-1]).astype(float), rng.integers(0, width, indptr[-1])
    matrix = sparse.csr_array((*elements, indptr), shape=(n * depth, width))
    sigma, mask = 2.0 ** rng.integers(-3, 3, (n, depth)), rng.random((n, depth)) < 0.9
    with Crew(2) as crew:
        _, design, _ = whiten(np.ones((n, depth)), matrix, sigma, mask, crew.map)
    expected = matrix.toarray().reshape(n, depth, width) * (mask / sigma)[:, :, None]
    assert_array_equal(design.to_dense(), expected)
    assert_array_equal((design.exposure, design.component), np.nonzero(expected.any(axis=1)))
    assert_allclose(design.squares, np.sum(expected**2, axis=1)[design.seen])


def test_scaling_puts_entries_in_order_and_gives_their_squares():
    exposure, component = np.array([[1, 0, 0], [0, 1, 0]], np.int32)
    design = Design(exposure, component, np.array([[1, 2], [3, 4], [5, 6]]), (2, 2, 2))
    scaled = design.scaled(np.array([[1, 0], [2, 1]]))
    assert_array_equal(scaled.values, [[5, 0], [3, 0], [2, 2]])
    assert_array_equal(scaled.squares, [25, 9, 8])
    assert scaled.exposure.dtype == scaled.component.dtype == np.int64


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_design_that_is_not_finite_is_refused_even_under_the_mask(value, masked):
    design, ones, mask = np.ones((3000, 2, 3)), np.ones((3000, 2)), np.ones((3000, 2), bool)
    design[2900, 1, 2], mask[2900], mask[5] = value, not masked, False
    for form in (design, sparse.csr_array(design.reshape(-1, 3))):
        with pytest.raises(ValueError, match="not finite at exposure 2900, component 2"):
            Problem(ones, form, ones, mask)
