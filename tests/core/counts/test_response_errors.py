import numpy as np
import pytest
from helpers.counts import Sky, drift, grid
from numpy.testing import assert_allclose

from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.response_errors import MAX_SHAPE

SKY = Sky(grid(100), [(0, 0), (3, 1)])


def auto(model, starts=None):
    return fit_counts(model, SKY.starts(None, 1) if starts is None else starts, systematic="auto")


def test_an_exact_response_has_no_systematic_error():
    rng = np.random.default_rng(0)
    fits = [auto(SKY.observe(rng, [1, 0.1], groups=0)) for _ in range(40)]
    assert sum(fit.error_sys.any() for fit in fits) <= 1


def test_variability_that_the_bins_miss_is_not_taken_for_response_errors():
    rng = np.random.default_rng(1)
    flux = np.column_stack([drift(100, rng, 0.1, memory=2), np.zeros(100)])
    fit = auto(SKY.observe(rng, flux, groups=0))
    assert fit.chi2 > 1.5 * fit.dof
    assert not fit.error_sys.any()


def test_a_few_wild_exposures_are_not_taken_for_response_errors():
    rng = np.random.default_rng(2)
    expected = SKY.expected([1, 0])
    expected[[10, 60]] *= rng.normal(1, 0.2, (2, 19))
    fit = auto(SKY.model(rng.poisson(expected)))
    assert fit.chi2_stat > 3 * fit.dof
    assert fit.systematic < 0.025


@pytest.mark.parametrize("fraction", [0.03, 0.08, 0.3])
def test_the_shape_error_is_measured(fraction):
    rng = np.random.default_rng(3)
    source = SKY.sources.predict(np.array([1.0, 0.0]))
    wrong = fraction * np.sqrt(np.mean(source**2, axis=1))[:, None] * rng.normal(size=source.shape)
    fit = auto(SKY.model(rng.poisson(SKY.expected([1, 0]) + wrong)))
    assert_allclose(fit.systematic, min(fraction, MAX_SHAPE), rtol=0.15)
    assert fit.chi2_stat > 1.15 * fit.dof
    assert fit.response_errors.saturated == (fraction > MAX_SHAPE)
    if fraction < MAX_SHAPE:
        assert_allclose(fit.chi2, fit.dof, rtol=0.03)
    else:
        assert "missing source" in fit.notes[0]


def test_a_wrong_fade_is_measured_and_leaves_the_mean_flux():
    true = SKY.with_response(fade=SKY.response.fade + 0.02)
    model = SKY.model(np.random.default_rng(4).poisson(true.expected([1, 0])), groups=0)
    fit, plain = auto(model), fit_counts(model, SKY.starts(None, 1))
    assert abs(fit.response_errors.fade + 0.021) < 3 * fit.response_errors.fade_error
    assert abs(fit.flux[0] - plain.flux[0]) < 0.1 * fit.error_sys[0]
    assert 10 * fit.error_stat[0] < 1 - fit.flux[0] < 1.2 * fit.error_sys[0]
    assert "for each degree off axis" in fit.notes[0]


def test_the_errors_split_as_in_a_dense_sandwich():
    model = SKY.observe(np.random.default_rng(5), [2, 0.5])
    fit = fit_counts(model, SKY.starts(5, 10), systematic=0.05)
    solution = fit.solution
    in_bin = solution.index[:, :, None] == np.arange(len(fit.flux))
    matrix = (solution.problem.design.to_dense() @ in_bin).reshape(1900, -1)
    estimator = np.linalg.pinv(matrix) / fit.sigma.ravel()
    assert_allclose(fit.error_stat, np.sqrt(estimator**2 @ fit.npred.ravel()), rtol=1e-3)
    assert np.all(fit.error_sys[:40] > 0.05 * np.abs(fit.flux[:40]))
    flux, stat, systematic = fit.combine(np.eye(len(fit.flux)))
    assert_allclose([flux, stat], [fit.flux, fit.error_stat], rtol=1e-6)
    assert_allclose(systematic[:40], fit.error_sys[:40], rtol=0.05)


def test_systematic_errors_do_not_average_down():
    fit = fit_counts(SKY.observe(np.random.default_rng(6), [1, 0]), SKY.starts(10), systematic=0.03)
    _, stat, systematic = fit.combine(fit.mean_weights()[:, 0])
    assert stat < 0.4 * fit.error_stat[0]
    assert_allclose(systematic, 0.03, rtol=0.05)
