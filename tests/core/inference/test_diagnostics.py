import numpy as np
import pytest
from helpers.counts import Sky, grid
from numpy.testing import assert_allclose

from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.inference import diagnostics
from gammapy_spiseg.core.inference.diagnostics import verdict

SKY = Sky(grid(100), [(0, 0), (4, 1)])


def test_chi2_and_dof_add_up():
    groups = np.r_[0, np.ones(99, int)]
    fit = fit_counts(
        SKY.observe(np.random.default_rng(0), [1, 0], groups=groups), SKY.starts(10, 1)
    )
    for misfit in (diagnostics.misfit_by_exposure(fit), diagnostics.misfit_by_detector(fit)):
        assert_allclose([misfit.chi2.sum(), misfit.dof.sum()], [fit.chi2, fit.dof])
    assert_allclose(diagnostics.misfit_by_bin(fit).chi2[:10].sum(), fit.chi2)
    assert_allclose(diagnostics.misfit_by_source(fit).dof, fit.dof)


@pytest.mark.parametrize("background", [4000, 0.5])
def test_good_data_seldom_have_outliers(background):
    rng, sky = np.random.default_rng(1), Sky(grid(100), [(0, 0)], background)
    fits = [fit_counts(sky.observe(rng, [1]), sky.starts(None, 20)) for _ in range(150)]
    found = [[flags.any() for flags in diagnostics.find_outliers(fit)] for fit in fits]
    assert np.all(np.sum(found, axis=0) <= 5)
    chances = np.array([diagnostics.misfit_by_exposure(fit).probability for fit in fits])
    assert_allclose([np.mean(chances < 0.1), np.mean(chances < 0.01)], [0.1, 0.01], rtol=0.25)


@pytest.mark.parametrize(
    ("chi2", "dof", "poor"),
    [(1.19e6, 1e6, False), (1.21e6, 1e6, True), (180, 100, False), (190, 100, True), (3, 0, False)],
)
def test_a_poor_fit_is_both_significant_and_large(chi2, dof, poor):
    assert diagnostics.is_poor_fit(chi2, dof) == poor


def test_outliers_are_found_and_not_mixed_up():
    rng = np.random.default_rng(2)
    expected = SKY.expected([1, 0])
    expected[:, 7] *= rng.normal(1, 0.05, 100)
    expected[40, 3] *= 1.5
    expected[70] *= rng.normal(1, 0.04, 19)
    fit = fit_counts(SKY.model(rng.poisson(expected), groups=0), SKY.starts(None, 1))
    exposures, detectors = diagnostics.find_outliers(fit)
    assert np.flatnonzero(exposures).tolist() == [40, 70]
    assert np.flatnonzero(detectors).tolist() == [7]


def test_a_bin_that_hides_a_flare_fits_poorly():
    flux = np.zeros((100, 2))
    flux[60:65, 0] = 0.4
    fit = fit_counts(SKY.observe(np.random.default_rng(3), flux), SKY.starts(25, 1))
    assert diagnostics.misfit_by_bin(fit).poor[:4].tolist() == [False, False, True, False]


@pytest.mark.parametrize("length", [None, 10])
def test_sources_half_a_degree_apart_are_confused_and_their_sum_is_right(length):
    sky = Sky(grid(100), [(0, 0), (5, 1), (0.5, 0), (80, 0)])
    starts = sky.starts(None, 1)
    starts[:, 0] = sky.starts(length)[:, 0]
    fit = fit_counts(sky.observe(np.random.default_rng(4), [0.3, 0.1, 0.2, 1], groups=0), starts)
    assert diagnostics.confused_sources(fit).neighbour.tolist() == [2, -1, 0, -1]
    bins, offsets = diagnostics.confused_bins(fit), fit.solution.offsets
    assert bins.neighbour[offsets[1] : offsets[3]].tolist() == [-1, -1 if length else 0]
    assert diagnostics.source_correlations(fit)[0, 2] < -0.8
    weights = fit.mean_weights()
    total, error, _ = fit.combine(weights[:, 0] + weights[:, 2])
    assert abs(total - 0.5) < 3 * error
    assert error < 0.6 * fit.combine(weights[:, 0])[1]


def test_the_verdict_goes_by_the_chi2_before_response_errors():
    assert verdict(1010, 1000, 1000) == "good"
    assert verdict(1500, 1000, 1000) == "good only with response errors"
    assert verdict(3000, 1500, 1000) == "poor"
