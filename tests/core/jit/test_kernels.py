import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.core._jit.kernels import add_gram, add_product, add_scaled, falling_exp
from gammapy_spiseg.core.linear.front import cholesky

SEEDS, VECTORS = st.integers(0, 10**6), st.integers(1, 4)


@settings(max_examples=20)
@given(SEEDS, VECTORS, VECTORS, st.integers(0, 30))
def test_products_equal_numpys(seed, height, width, depth):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(depth, 8 * height)), rng.normal(size=(depth, 8 * width))
    out = rng.normal(size=(8 * height, 8 * width))
    expected = out + a.T @ b
    add_product(out, a, b)
    assert_allclose(out, expected, atol=1e-12)

    start, gram = rng.normal(size=(2, 8 * height, 8 * height))
    add_gram(gram, start, a)
    assert_allclose(np.triu(gram), np.triu(start + a.T @ a), atol=1e-12)


@settings(max_examples=20)
@given(SEEDS, VECTORS, st.floats(0, 1))
def test_a_partial_factor_equals_numpys(seed, height, share):
    rng, size = np.random.default_rng(seed), 8 * height
    n, a = round(share * size), rng.normal(size=(2 * size, size))
    whole = np.hstack([a.T @ a, rng.normal(size=(size, 16))])
    upper = np.triu(whole)
    cholesky(upper, np.full(n, 1e-9))
    rows = np.linalg.solve(np.linalg.cholesky(whole[:n, :n]), whole[:n])
    expected = np.vstack([rows, whole[n:] - rows[:, n:size].T @ rows])
    assert_allclose(np.triu(upper), np.triu(expected), atol=1e-9)


@given(st.floats(-1e4, 0) | st.just(-np.inf))
def test_the_falling_exponential(x):
    assert_allclose(falling_exp(x), np.exp(max(x, -300)), rtol=1e-9)


@given(SEEDS, st.integers(0, 30), st.integers(0, 7))
def test_a_scaled_sum_of_any_length_touches_nothing_beside_it(seed, length, first):
    out, vector = np.random.default_rng(seed).normal(size=(2, 45))
    part, expected = slice(first, first + length), out.copy()
    expected[part] += 0.3 * vector[part]
    add_scaled(out[part], 0.3, vector[part])
    assert_allclose(out, expected, atol=1e-15)
