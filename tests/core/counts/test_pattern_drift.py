import numpy as np
from helpers.counts import Sky, grid, search
from numpy.testing import assert_allclose

from benchmarks import pattern_drift
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.pattern_drift import _gains, find_drifts, freed_at

SKY = Sky(grid(100), [(0, 0), (3, 1)])


def test_the_gain_is_the_fall_of_chi2_from_one_mean_to_two():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(12, 3)), rng.uniform(0.5, 2, (12, 3))

    def chi2(rows):
        mean = np.average(values[rows], axis=0, weights=weights[rows])
        return np.sum(weights[rows] * (values[rows] - mean) ** 2)

    plain = [chi2(slice(12)) - chi2(slice(t)) - chi2(slice(t, 12)) for t in range(1, 12)]
    assert_allclose(_gains(weights * values, weights)[0][:-1], plain)


def test_drifts_are_found_where_they_are():
    rng = np.random.default_rng(1)
    pattern = rng.normal(1, 0.01, (3, 19))[np.repeat([0, 1, 2], [30, 40, 30])]
    (fit,), _ = search([SKY.observe(rng, [0.3, 0], pattern=pattern, groups=0)])
    assert_allclose(np.flatnonzero(np.diff(fit.model.groups)) + 1, [30, 70], atol=1)
    assert fit.starts[:, :2].sum() == 2
    assert fit.chi2 < 1.1 * fit.dof
    assert "pattern changes 2 time(s)" in fit.notes[0]


def test_noise_a_wild_exposure_and_a_missing_source_are_no_drift():
    rng = np.random.default_rng(2)
    wild = SKY.expected([0.3, 0])
    wild[40] *= rng.normal(1, 0.2, 19)
    missing = Sky(grid(100), [(-2, 2.5)]).expected([1])
    for expected in (SKY.expected([0.3, 0]), wild, missing):
        fit = fit_counts(SKY.model(rng.poisson(expected), groups=0), SKY.starts(None, 1))
        assert not find_drifts([fit]).any()


def test_only_the_group_that_drifts_is_split():
    groups = np.arange(100) // 25 % 2
    model = freed_at(SKY.model(np.ones((100, 19)), groups), np.arange(100) == 10)
    assert model.groups[[0, 10, 25, 50, 75]].tolist() == [0, 1, 2, 1, 2]


def test_a_staring_visit_with_another_pattern_gives_no_wrong_bin():
    worst, drifts = pattern_drift.stare_then_dither(4, 0.01)
    assert np.all(drifts == 1)
    assert worst.max() < 4
