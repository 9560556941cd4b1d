import numpy as np
import pytest
from helpers.counts import Sky, drift, grid
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm

from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.response_errors import (
    FLOOR_SHAPE,
    MAX_SHAPE,
    USUAL_SHAPE,
    ResponseErrors,
)
from gammapy_spiseg.core.counts.whitening import Whitening

SKY = Sky(grid(100), [(0, 0), (3, 1)])


def auto(model, starts=None):
    return fit_counts(model, SKY.starts(None, 1) if starts is None else starts, systematic="auto")


def test_an_exact_response_gets_little_more_than_the_floor():
    rng = np.random.default_rng(0)
    fits = [auto(SKY.observe(rng, [1, 0.1], groups=0)) for _ in range(8)]
    assert all(FLOOR_SHAPE < fit.systematic < 0.02 for fit in fits)
    assert np.median([fit.systematic for fit in fits]) < 0.012


def test_sources_too_faint_to_measure_it_get_the_usual_error():
    fit = auto(SKY.observe(np.random.default_rng(0), [0.02, 0], groups=0))
    assert_allclose(fit.systematic, USUAL_SHAPE, rtol=0.15)
    assert np.all(fit.error[:2] < 1.03 * fit.error_stat[:2])


def test_the_error_has_no_cliff():
    rng = np.random.default_rng(1)
    counts, source = rng.poisson(SKY.expected([1, 0])), SKY.sources.predict(np.array([1.0, 0]))
    wrong = np.sqrt(np.mean(source**2, axis=1))[:, None] * rng.normal(size=source.shape)
    fits = [auto(SKY.model(counts + x * wrong)) for x in np.arange(0, 0.031, 0.003)]
    assert fits[-1].systematic > 3 * fits[0].systematic
    assert fits[-1].error[0] > 1.2 * fits[0].error[0]
    assert np.abs(np.diff(np.log([fit.error[0] for fit in fits]))).max() < 0.2


def test_whitening_against_the_dense_inverse_square_root():
    rng = np.random.default_rng(2)
    sigma, used = rng.uniform(1, 3, (5, 7)), rng.random((5, 7)) > 0.2
    shared, counts = 4 * rng.normal(size=(5, 3, 7)), used * rng.normal(size=(5, 7))
    shared[0], shared[1, 1] = 0, shared[1, 0]
    whitening = Whitening(sigma, used, shared)
    for p, u in enumerate(shared * (used / sigma)[:, None]):
        matrix = np.linalg.inv(sqrtm(np.eye(7) + u.T @ u)) * used[p] / sigma[p]
        assert_allclose(whitening(counts)[p], matrix @ counts[p], atol=1e-10)
        assert_allclose(whitening.transposed(counts)[p], counts[p] @ matrix, atol=1e-10)
    assert_allclose(whitening.undo(whitening(counts)), counts, atol=1e-10)
    plain = np.sum((counts / sigma) ** 2)
    assert_allclose(whitening.forgiven(counts), plain - np.sum(whitening(counts) ** 2))


def test_gain_errors_give_generalised_least_squares_and_grow_off_axis():
    sky = Sky(grid(25, step=4), [(0, 0)])
    model, errors = sky.observe(np.random.default_rng(3), [2]), ResponseErrors.of_shape(0.03)
    fit = fit_counts(model, sky.starts(), systematic=errors, tolerance=1e-8)
    design = np.dstack([sky.sources.to_dense(), model.background])
    source = fit.flux[0] * design[..., 0] * (1 + (sky.off_axis / 12) ** 3)
    normal, right = 0, 0
    for p, s in enumerate(source):
        covariance = np.diag(fit.npred[p] + 0.03**2 * np.mean(s**2))
        edge = 0.075 * (sky.off_axis[p] / 13) ** 8 * fit.flux[0] * design[p, :, 0]
        gains = errors.gain**2 * np.outer(s, s) + np.outer(edge, edge)
        covariance += fit.posed.bright.tail[p, 0] * gains
        weighted = np.linalg.solve(covariance, design[p]).T
        normal, right = normal + weighted @ design[p], right + weighted @ model.counts[p]
    assert_allclose(fit.flux, np.linalg.solve(normal, right), rtol=1e-4)
    assert_allclose(fit.solution.variance, np.diag(np.linalg.inv(normal)), rtol=0.01)


def test_one_offset_far_out_in_the_tail_loses_its_weight():
    flux = np.column_stack([np.where(np.arange(100) == 62, 3.3, 3.0), np.zeros(100)])
    model = SKY.observe(np.random.default_rng(4), flux)
    fit = fit_counts(model, SKY.starts(None, 1), systematic=ResponseErrors.of_shape())
    tail = fit.posed.bright.tail[:, 0]
    assert tail[62] > 9 and np.median(tail) < 0.8


def test_errors_return_with_the_offset():
    """A second round of a dither lowers the error no further, but is compared without it."""
    errors = ResponseErrors(0.03, gain=0.02)

    def error(pointings, weights):
        sky = Sky(pointings, [(0, 0)])
        fit = fit_counts(sky.model(sky.expected([3])), sky.starts(25), systematic=errors)
        return np.linalg.norm(np.array(weights) @ fit._flux_draws[0][:2])

    twice, moved = grid(50), np.vstack([grid(25), grid(25, centre=(1, 1))])
    one = error(twice, [1, 0])
    assert_allclose(error(twice, [0.5, 0.5]), one, rtol=1e-3)
    assert error(twice, [1, -1]) < 1e-3 * one
    assert error(moved, [1, -1]) > 0.5 * one
    # While staring nothing averages down: the gain error alone is 2 % times the tails' core.
    assert error(grid(50, step=0), [0.5, 0.5]) > max(2 * one, 3 * 0.015)


def test_a_quiet_source_limits_the_gain_error_and_a_variable_one_does_not():
    rng = np.random.default_rng(8)
    source = SKY.sources.predict(np.array([1.0, 0.0]))
    wrong = 0.04 * np.sqrt(np.mean(source**2, axis=1))[:, None] * rng.normal(size=source.shape)
    for scatter, share in ((0.0, 0.5), (0.1, 1.0)):
        counts = SKY.expected([1, 0]) + wrong + scatter * source * rng.normal(size=(100, 1))
        errors = auto(SKY.model(rng.poisson(counts)), SKY.starts()).response_errors
        assert_allclose(errors.gain, share * 0.7 * errors.shape, rtol=0.1)


def test_variability_that_the_bins_miss_is_not_taken_for_response_errors():
    rng = np.random.default_rng(1)
    flux = np.column_stack([drift(100, rng, 0.1, memory=2), np.zeros(100)])
    fit = auto(SKY.observe(rng, flux, groups=0))
    assert fit.chi2_stat > 1.5 * fit.dof
    assert fit.systematic < 0.015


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
    source *= fraction * (1 + (SKY.off_axis[:, :1] / 12) ** 3)
    wrong = np.sqrt(np.mean(source**2, axis=1))[:, None] * rng.normal(size=source.shape)
    wrong += 0.7 * source * rng.normal(size=(100, 1))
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
