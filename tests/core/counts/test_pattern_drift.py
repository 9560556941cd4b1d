from dataclasses import replace

import numpy as np
from helpers.counts import Sky, grid, search
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from benchmarks import pattern_drift
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.pattern import PatternLayout
from gammapy_spiseg.core.counts.pattern_drift import _of_steps, find_drifts, with_drifts

SKY = Sky(grid(100), [(0, 0), (3, 1)])


def test_a_steps_score_gives_the_fall_of_chi2_from_one_mean_to_two():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(12, 3)), rng.uniform(0.5, 2, (12, 3))

    def chi2(rows):
        mean = np.average(values[rows], axis=0, weights=weights[rows])
        return np.sum(weights[rows] * (values[rows] - mean) ** 2)

    plain = [chi2(slice(12)) - chi2(slice(t)) - chi2(slice(t, 12)) for t in range(1, 12)]
    score, information = (part[:-1] for part in _of_steps(weights * values, weights))
    assert_allclose(np.sum(score**2 / information, axis=1), plain)


def test_the_fit_is_the_mode_of_the_posterior_with_a_drift():
    rng, late = np.random.default_rng(5), np.arange(30) >= 12
    sky = Sky(grid(30), [(0, 0)], background=400.0)
    pattern = rng.normal(1, 0.05, 19) + np.outer(late, rng.normal(0, 0.03, 19))
    model = with_drifts(sky.observe(rng, [1], pattern=pattern, groups=0), 0.01**2 * np.eye(30)[12])
    fit, source = fit_counts(model, sky.starts(), tolerance=1e-8), sky.sources.predict(np.ones(1))

    def cost(x):
        first, step = x[2:21] - x[2:21].mean(), x[21:] - x[21:].mean()
        npred = x[0] * source + x[1] * 400 * (1 + first + np.outer(late, step))
        deviance = npred - model.counts - model.counts * np.log(npred / model.counts)
        return 2 * deviance.sum() + np.sum(step**2) / 0.01**2

    best = minimize(lambda x: cost(x / 100), np.append([100.0, 100], np.zeros(38))).x / 100
    assert_allclose(fit.flux[:2], best[:2], atol=2e-5)
    assert_allclose(fit.pattern[12] - fit.pattern[11], best[21:] - best[21:].mean(), atol=2e-5)
    # The prior decides four fifths of the drift's 18 values.
    assert fit.solution.rank - 20 in (3, 4)


def test_drifts_are_found_where_they_are():
    rng = np.random.default_rng(1)
    pattern = rng.normal(1, 0.01, (3, 19))[np.repeat([0, 1, 2], [30, 40, 30])]
    (fit,), _ = search([SKY.observe(rng, [0.3, 0], pattern=pattern, groups=0)])
    large = np.flatnonzero(fit.model.drift > 0.005**2)
    assert_allclose(large, [30, 70], atol=1)
    assert_allclose(np.sqrt(fit.model.drift[large]), 0.014, rtol=0.5)
    assert fit.starts[:, :2].sum() == 2
    assert fit.chi2 < 1.1 * fit.dof
    assert "pattern drifts by about" in fit.notes[0]


def test_no_flux_or_error_jumps_as_a_drift_grows():
    rng = np.random.default_rng(3)
    sky = Sky(np.vstack([grid(50, step=0), grid(50)]), [(0, 0), (3, 1)])
    counts = rng.poisson(sky.expected([0.1, 0]))
    change = sky.background * np.outer(np.arange(100) < 50, rng.normal(size=19))
    results, drifts = [], []
    for size in np.arange(0, 0.0081, 0.00015):
        model, starts = sky.model(counts + size * change, groups=0), sky.starts()
        drifts.append(find_drifts([fit_counts(model, starts)]))
        fit = fit_counts(with_drifts(model, drifts[-1]), starts)
        results.append([fit.flux[:2], fit.error[:2]])
    flux, error = np.transpose(results, (1, 0, 2))
    assert not drifts[0].any() and drifts[-1][47:54].sum() > 0.005**2
    assert np.abs(np.diff(flux, axis=0) / error[1:]).max() < 0.2
    assert np.abs(np.diff(np.log(error), axis=0)).max() < 0.05


def test_noise_a_wild_exposure_and_a_missing_source_are_no_drift():
    rng = np.random.default_rng(2)
    wild = SKY.expected([0.3, 0])
    wild[40] *= rng.normal(1, 0.2, 19)
    missing = Sky(grid(100), [(-2, 2.5)]).expected([1])
    for expected in (SKY.expected([0.3, 0]), wild, missing):
        fit = fit_counts(SKY.model(rng.poisson(expected), groups=0), SKY.starts(None, 1))
        assert not find_drifts([fit]).any()


def test_a_drift_stays_in_its_group_and_needs_data_on_both_sides():
    model = SKY.model(np.ones((100, 19)), np.arange(100) // 25 % 2)
    mask = np.ones((100, 19), bool)
    mask[20:25] = mask[25:30] = False
    drifts = np.isin(np.arange(100), [10, 22, 27]) * 1e-4
    assert PatternLayout(with_drifts(replace(model, mask=mask), drifts)).drifts.tolist() == [10, 50]


def test_a_staring_visit_with_another_pattern_gives_no_wrong_bin():
    for seed in range(2):
        worst, _, drifted = pattern_drift.stare_then_dither(0.01, seed)
        assert drifted and worst < 4
