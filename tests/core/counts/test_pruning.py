from dataclasses import replace

import numpy as np
import pytest
from helpers.counts import Sky, grid
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.pruning import _pair_chi2, prune_steps
from gammapy_spiseg.core.counts.response_errors import ResponseErrors
from gammapy_spiseg.core.counts.search_and_refit import search_counts
from gammapy_spiseg.core.time_bins import TimeBins

PLACES = [(3.0, 1.0), (-2.0, 2.5), (0.5, -3.0)]
# What is left of this fade could make a step of a few per cent, however long the bins are.
ERRORS = replace(ResponseErrors.of_shape(0.01), fade=0.01)


def late_sky(n_away, n=150):
    """The first ``n_away`` pointings see no source."""
    return Sky(np.vstack([grid(n_away, centre=(60.0, 0.0)), grid(n - n_away)]), PLACES)


def flare_and_slight_step(sky, j):
    """Source ``j`` has a great flare, then a step that the response's errors could cause."""
    flux, starts = np.full((150, 3), 0.2), sky.starts()
    flux[:, j], flux[40:43, j], flux[100:, j] = 2.0, 8.0, 2.05
    starts[[40, 43, 100], j] = True
    return flux * np.exp(ERRORS.fade * sky.off_axis), starts


def pruned_steps(models, starts):
    fits = [fit_counts(model, starts, systematic=ERRORS) for model in models]
    seen = np.any([fit.seen[:, :-1] for fit in fits], axis=0)
    kept = TimeBins(np.zeros_like(seen)).aligned(seen).starts
    pruned = prune_steps(fits, starts[:, :-1], np.full(3, 13.0), kept)
    assert pruned[0].all()
    return np.argwhere(TimeBins(pruned).changes).tolist()


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(0, 20))
def test_a_flare_stays_whichever_exposure_first_sees_the_sources(seed, j, n_away):
    sky = late_sky(n_away)
    flux, starts = flare_and_slight_step(sky, j)
    model = sky.observe(np.random.default_rng(seed), flux)
    assert pruned_steps([model], starts) == [[40, j], [43, j]]


def test_a_band_that_lacks_a_steps_exposure_still_vouches_for_the_step():
    sky, rng = late_sky(0), np.random.default_rng(0)
    flux, starts = flare_and_slight_step(sky, 1)
    mask = np.ones((150, 19), bool)
    mask[[40, 43]] = False
    flat = flux.copy()
    flat[40:43, 1] /= 4
    models = [sky.observe(rng, flux, mask=mask), sky.observe(rng, flat)]
    assert pruned_steps(models, starts) == [[40, 1], [43, 1]]


@pytest.mark.parametrize("j", range(3))
def test_the_search_keeps_the_flare_of_a_source_that_comes_into_view_late(j):
    sky = late_sky(5)
    flux, _ = flare_and_slight_step(sky, j)
    model = sky.observe(np.random.default_rng(j), flux)
    (fit,), found = search_counts([model], response_errors=[ERRORS])
    assert_array_equal(np.flatnonzero(found.starts[:, j]), [0, 40, 43])
    assert fit.chi2 < 1.1 * fit.dof


@given(st.integers(0, 10**6))
def test_two_steps_are_worth_the_chi2_of_three_bins_about_their_mean(seed):
    rng = np.random.default_rng(seed)
    flux, variance = rng.normal(size=6), 10 ** rng.uniform(-3, 1, 6)
    sigmas = np.diff(flux) / np.sqrt(variance[1:] + variance[:-1])
    for i, chi2 in enumerate(_pair_chi2(sigmas, np.arange(1, 6), variance)[:-1]):
        values, weights = flux[i : i + 3], 1 / variance[i : i + 3]
        assert_allclose(chi2, weights @ (values - np.average(values, weights=weights)) ** 2)


@pytest.mark.parametrize(
    ("factor", "stays"), [(0.2, False), (0.6, False), (2.5, False), (30.0, True), (300.0, True)]
)
def test_at_the_edge_a_great_flare_stays_but_not_what_a_gain_error_explains(factor, stays):
    sky = Sky(np.vstack([grid(25), [(14.5, 0)], grid(25)]), [(0, 0)])
    flux, starts = 10 * np.where(np.arange(51) == 25, factor, 1.0)[:, None], sky.starts()
    starts[[25, 26], 0] = True
    errors = ResponseErrors.of_shape()
    fit = fit_counts(sky.model(sky.expected(flux)), starts, systematic=errors)
    pruned = prune_steps([fit], starts[:, :1], np.array([13.0]), np.zeros((51, 1), bool))
    assert np.flatnonzero(pruned).tolist() == ([0, 25, 26] if stays else [0])
