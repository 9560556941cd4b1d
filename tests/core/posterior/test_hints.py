"""What bands that share their bins tell each other."""

import numpy as np
from helpers.posterior import observe, small_field
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.core import Problem, solve
from gammapy_spiseg.core.posterior.hints import Hints, exchange_hints

N, STEP = 20, 8
STARTS = np.arange(N)[:, None] == [STEP, 0, 0]


def bands_with_steps(sizes, seed):
    """The fits, and each one's step and its variance by dense algebra."""
    solutions, dense = [], []
    for band, size in enumerate(sizes):
        rng = np.random.default_rng([seed, band])
        field, after = small_field(rng, N, 2), np.arange(N) >= STEP
        counts = observe(field, np.outer(after, [size, 0, 0]) + np.array([3, 1, 50]), rng)
        solutions.append(solve(Problem(counts, field.design, field.sigma), STARTS))
        matrix = np.dstack([field.design, field.design[..., 0] * after[:, None]]).reshape(-1, 4)
        covariance = np.linalg.inv(matrix.T @ matrix)
        dense.append(((covariance @ matrix.T @ counts.ravel())[3], covariance[3, 3]))
    return solutions, *np.transpose(dense)


@given(st.integers(0, 10**6), st.lists(st.floats(-2, 2), min_size=2, max_size=4))
def test_the_leeway_follows_the_other_bands_dense_fits(seed, sizes):
    solutions, size, variance = bands_with_steps(sizes, seed)
    for band, hints in enumerate(exchange_hints(solutions)):
        assert (hints.exposure.tolist(), hints.component.tolist()) == ([STEP], [0])
        others = np.delete(size**2 / variance, band)
        excess = max(np.sum(others - 1), 0)
        chance = 1 / (1 + np.exp(6 - excess / 2))
        expected = chance * (1 + excess**2 / (2 * len(others))) * variance[band]
        assert_allclose(hints.leeway, expected, rtol=1e-4)


def test_a_step_in_one_band_alone_is_free_in_the_other_and_gains_nothing_itself():
    solutions, _, variance = bands_with_steps([5.0, 0.0], seed=0)
    strong, weak = exchange_hints(solutions)
    assert strong.leeway[0] < 0.1 * variance[0] and weak.leeway[0] > 1e3 * variance[1]
    (alone,) = exchange_hints(solutions[:1])
    assert len(alone.leeway) == 0


def test_a_step_in_a_missing_exposure_goes_to_its_sources_next_entry_or_nowhere():
    hints = Hints(np.array([2, 3, 9, 4, 9]), np.array([0, 0, 0, 1, 1]), 2.0 ** np.arange(5))
    leeway = hints.by_entry(np.array([0, 0, 0, 1, 1]), np.array([0, 5, 6, 1, 4]))
    assert leeway.tolist() == [0, 3, 0, 0, 8]
