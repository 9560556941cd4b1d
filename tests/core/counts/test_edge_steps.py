import numpy as np
import pytest
from helpers.counts import Sky, grid
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.core.counts.edge_steps import false_step_variance
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.response_errors import ResponseErrors

# Pointings 25 to 27 see the source 14 degrees off axis.
SKY = Sky(np.vstack([grid(25), [(14, 0), (0, 14), (-14, 0)], grid(25)]), [(0, 0)])


def fit_of(before, at_edge, after):
    flux = np.repeat([before, at_edge, after], [25, 3, 25])[:, None]
    starts = SKY.starts()
    starts[[25, 28], 0] = True
    errors = ResponseErrors.of_shape(0.04)
    return fit_counts(SKY.model(SKY.expected(flux)), starts, systematic=errors)


@pytest.mark.parametrize("gain", [0.2, 0.4, 0.7, 1.5])
def test_a_dip_that_the_edge_made_is_within_its_error(gain):
    fit = fit_of(10.0, 10 * gain, 10.0)
    assert_allclose(fit.flux[1], 10 * gain, rtol=0.02)
    assert abs(fit.flux[1] - 10) < 2.5 * fit.error[1]
    assert_allclose(fit.error[[0, 2]], fit_of(10.0, 10.0, 10.0).error[[0, 2]], rtol=0.05)
    assert_allclose(fit.combine(np.eye(len(fit.flux))[1])[2], fit.error_sys[1])


@pytest.mark.parametrize("fluxes", [(0.1, 10.0, 10.0), (0.1, 10.0, 0.1)])
def test_an_outburst_that_no_gain_explains_adds_to_no_error(fluxes):
    fit = fit_of(*fluxes)
    assert np.all(fit._false_step_variance[:2] < 0.02 * fit.error[:2] ** 2)


def test_the_error_has_no_cliff():
    errors = [fit_of(10.0, flux, 10.0).error[1] for flux in np.arange(1, 11, 0.25)]
    assert np.abs(np.diff(np.log(errors))).max() < 0.2


@pytest.mark.parametrize("edge", [0.1, 0.2, 0.3])
def test_pulls_of_simulated_pairs_of_bins(edge):
    rng, n = np.random.default_rng(0), 50_000
    truth = np.column_stack([np.ones(n), np.where(rng.random(n) < 0.05, 2 * rng.random(n), 1)])
    gain = rng.normal(size=n) * np.where(rng.random(n) < 0.04, 4, 1) / np.sqrt(1.6)
    flux = truth * (1 + np.outer(gain, [0, edge])) + rng.normal(0, 0.02, (n, 2))
    variance, edges = np.full(2 * n, 0.02**2), np.tile([0, edge], n)
    added = false_step_variance(
        flux.ravel(), variance, edges, np.arange(2 * n) // 2, np.full(2 * n, 10)
    )
    own = variance + (edges * flux.ravel()) ** 2
    before, now = (((flux - truth).ravel() / np.sqrt(v))[1::2] for v in (own, own + added))
    assert np.mean(np.abs(now) > 5) < 0.002 < 0.005 < np.mean(np.abs(before) > 5)
    assert 0.65 < np.sqrt(np.mean(now**2)) < 1.1


@given(st.integers(0, 10**6))
def test_the_gain_is_bounded_by_the_steps_and_follows_the_unit_of_flux(seed):
    rng = np.random.default_rng(seed)
    flux, variance = rng.normal(1, 1, 12), 10 ** rng.uniform(-6, 0, 12)
    edge, source = rng.random(12) * (rng.random(12) < 0.7), np.sort(rng.integers(0, 5, 12))
    rest = edge, source, rng.integers(1, 100, 12)
    added = false_step_variance(flux, variance, *rest)
    largest = np.array([np.max(flux[source == j] ** 2) for j in source])
    assert np.all((added >= 0) & (added <= 4 * largest))
    assert not added[(edge == 0) | (np.bincount(source)[source] == 1)].any()
    assert_allclose(false_step_variance(-1e3 * flux, 1e6 * variance, *rest), 1e6 * added, atol=1e-9)


@pytest.mark.parametrize("gain", [0.2, 0.4, 0.7])
def test_a_dip_in_a_curve_by_exposure_has_about_the_error_of_the_true_flux(gain):
    def errors_of(at_edge):
        model = SKY.model(SKY.expected(np.where(np.arange(53) == 26, at_edge, 10.0)[:, None]))
        return fit_counts(model, SKY.starts(1), systematic=ResponseErrors.of_shape(0.04)).error

    assert_allclose(errors_of(10 * gain)[:53], errors_of(10.0)[:53], rtol=0.3)
