import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.core.counts.pruning import _pair_chi2


@given(st.integers(0, 10**6))
def test_two_steps_are_worth_the_chi2_of_three_bins_about_their_mean(seed):
    rng = np.random.default_rng(seed)
    flux, variance = rng.normal(size=6), 10 ** rng.uniform(-3, 1, 6)
    sigmas = np.diff(flux) / np.sqrt(variance[1:] + variance[:-1])
    for i, chi2 in enumerate(_pair_chi2(sigmas, np.arange(1, 6), variance)[:-1]):
        values, weights = flux[i : i + 3], 1 / variance[i : i + 3]
        assert_allclose(chi2, weights @ (values - np.average(values, weights=weights)) ** 2)
