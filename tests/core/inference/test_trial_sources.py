from dataclasses import replace

import numpy as np
import pytest
from helpers.counts import Sky, grid
from numpy.testing import assert_allclose

from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.inference.trial_sources import trial_sources
from gammapy_spiseg.core.linear.design import Design

SKY = Sky(grid(50), [(0, 0), (3, 1)])
POSITIONS = [(x, y) for x in np.arange(-6, 6.1, 0.5) for y in np.arange(-6, 6.1, 0.5)]
COLUMNS = [SKY.column(position) for position in POSITIONS]


@pytest.mark.parametrize("exposures", [None, slice(7, 31)])
def test_a_trial_equals_a_fit_with_that_source(exposures):
    rng = np.random.default_rng(0)
    model = SKY.observe(rng, [1, 0.2], groups=np.arange(50) // 30, mask=rng.random((50, 19)) > 0.1)
    starts = SKY.starts(20, 3)
    columns = [SKY.column(position) for position in [(0.4, 0), (-4, 2), (14, 0)]]
    trials = trial_sources(fit_counts(model, starts), iter(columns), exposures)
    for i, (rows, values) in enumerate(columns):
        keep = np.isin(rows, np.arange(50)[exposures or slice(None)])
        added = Design.from_columns([(rows[keep], values[keep])], 50, 19)
        larger = replace(model, sources=Design.stack([added, model.sources]), off_axis=None)
        fit = fit_counts(larger, np.column_stack([np.zeros(50, bool), starts]))
        assert_allclose(trials.error[i], fit.error[0], rtol=0.005)
        assert_allclose(trials.significance[i], fit.flux[0] / fit.error[0], atol=0.02)


def test_fitted_and_unseen_positions_have_no_significance():
    fit = fit_counts(SKY.observe(np.random.default_rng(1), [1, 0]), SKY.starts())
    assert np.isnan(trial_sources(fit, [SKY.column((3, 1)), SKY.column((90, 0))]).flux).all()
    assert np.isnan(trial_sources(fit, COLUMNS[:2], slice(0, 0)).significance).all()
    assert trial_sources(fit, []).flux.shape == (0,)


def test_a_missing_source_is_the_highest_peak():
    rng = np.random.default_rng(2)
    for flux in (0.05, 0.15, 1.0):
        counts = Sky(grid(50), [(0, 0), (-2, 2.5)]).observe(rng, [1, flux]).counts
        fit = fit_counts(SKY.model(counts, groups=0), SKY.starts(None, 1), systematic="auto")
        trials = trial_sources(fit, COLUMNS)
        assert POSITIONS[np.nanargmax(trials.delta_chi2)] == (-2, 2.5)
        assert_allclose(POSITIONS[np.nanargmax(trials.significance)], (-2, 2.5), atol=0.5)
        assert np.nanmax(trials.significance) > 5


def test_response_errors_leave_no_peak():
    true = SKY.with_response(face=SKY.response.face - 0.4, distance=SKY.response.distance - 3)
    model = SKY.model(np.random.default_rng(3).poisson(true.expected([3, 0])), groups=0)
    peaks = [
        np.nanmax(
            trial_sources(fit_counts(model, SKY.starts(), systematic=s), COLUMNS).significance
        )
        for s in (0.0, "auto")
    ]
    assert peaks[0] > 7 and peaks[1] < 4


def test_a_given_error_of_the_automatic_limit_is_like_any_other():
    model = SKY.observe(np.random.default_rng(4), [3, 0], groups=0)
    below, at = (fit_counts(model, SKY.starts(), systematic=s) for s in (0.149, 0.15))
    assert at.notes == below.notes == []
    errors = [trial_sources(fit, COLUMNS[::7]).error for fit in (at, below)]
    assert_allclose(*errors, rtol=0.15 / 0.149 - 1 + 1e-3)
