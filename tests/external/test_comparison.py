import numpy as np
import pytest
from helpers.lightcurves import make_curve
from scipy.optimize import least_squares

from gammapy_spiseg.external.comparison import agreement, rates_in_bins

IJD = 55000 - 51544


def test_only_rows_during_the_exposures_count():
    curve = make_curve([1, 1000, 4, 8], [1, 1, 2, 1])
    start = IJD + np.array([0, 1, 2, 3, 3.5, 50])
    width = np.array([1, 1, 1, 0.1, 0.1, 1])
    rate, error = rates_in_bins(curve, start, start + width, [0, -1, 0, 1, 1, 2], 3)
    np.testing.assert_allclose(rate, [1.6, 8, np.nan])
    # A row that holds two exposures is still one measurement.
    np.testing.assert_allclose(error, [0.8**0.5, 1, np.nan])


def test_short_rows_inside_and_beside_exposures():
    curve = make_curve([1, 3, 9], start=55000 + np.array([0.01, 0.02, 0.5]), width=0.001)
    start = IJD + np.array([0, 0.4])
    rate, error = rates_in_bins(curve, start, start + 0.03, [0, 1], 2)
    np.testing.assert_allclose([rate, error], [[2, 9], [0.5**0.5, 1]], rtol=1e-6)


def test_pearson_york_data():
    """Pearson's points with York's weights, the usual check of such fits."""
    x = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    dx = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
    dy = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
    fit = agreement(x, dx, y, dy)
    found = [fit.slope, fit.slope_err, fit.intercept, fit.intercept_err, fit.chi2 / fit.dof]
    np.testing.assert_allclose(found, [-0.4805, 0.0580, 5.4799, 0.2950, 1.4833], atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_equals_a_fit_of_every_true_rate(seed):
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0, 100, 15)
    dx, dy = rng.uniform(1, 9, 15), rng.uniform(1e-3, 1e-2, 15)
    x, y = rng.normal(truth, dx), rng.normal(1e-3 * truth + 0.01, dy)

    def residuals(p):
        return np.concatenate([(x - p[2:]) / dx, (y - p[0] - p[1] * p[2:]) / dy])

    slow = least_squares(residuals, [0, 1e-3, *x], x_scale="jac", xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(slow.jac.T @ slow.jac)))
    fit = agreement([*x, np.nan], [*dx, np.nan], [*y, 5], [*dy, 1])
    found = [fit.intercept, fit.slope, fit.intercept_err, fit.slope_err, fit.chi2]
    np.testing.assert_allclose(found, [*slow.x[:2], *errors[:2], 2 * slow.cost], rtol=1e-4)
    assert (fit.n_bins, fit.correlation) == (15, pytest.approx(np.corrcoef(x, y)[0, 1]))


@pytest.mark.parametrize("rate", [[], [1, 2], [3, 3, 3]])
def test_too_little_to_correlate(rate):
    ones = np.ones(len(rate))
    assert np.isnan(agreement(rate, ones, np.arange(len(rate)), ones).correlation)
