from dataclasses import replace

import numpy as np
import pytest
from helpers.counts import Sky, drift, grid
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import xlogy

from gammapy_spiseg.core.counts.fit import fit_counts

POSITIONS = [(0, 0), (3, 1)]


def plain_fit(model, starts, statistic):
    """Source fluxes, their errors, npred and dof from a general non-linear optimiser."""
    starts = starts.copy()
    labels = np.zeros(len(starts), int) if model.groups is None else model.groups
    starts[1:, -1] |= np.diff(labels) != 0
    index = np.cumsum(starts.T).reshape(starts.T.shape).T - 1
    n_bins, mask, sources = starts.sum(), model.mask, model.sources.to_dense()
    # The first live detector of each group is held at one.
    live = np.array([mask[labels == g].any(axis=0) for g in range(labels.max() + 1)])
    free = live & (live.cumsum(axis=1) > 1) & (model.groups is not None)

    def npred(x):
        pattern = np.ones(free.shape)
        pattern[free] = x[n_bins:]
        levels = x[index]
        background = levels[:, -1:] * model.background * pattern[labels]
        return (np.einsum("pdk,pk->pd", sources, levels[:, :-1]) + background + model.offset)[mask]

    n = model.counts[mask]

    def residuals(x):
        mu = np.maximum(npred(x), 1e-6)
        if statistic == "chi2":
            return (n - mu) / np.sqrt(np.maximum(n, 1))
        return np.sign(n - mu) * np.sqrt(2 * np.abs(mu - n + xlogy(n, n / mu)))

    x = least_squares(residuals, np.ones(n_bins + free.sum()), ftol=1e-14, xtol=1e-14).x
    jacobian = np.array([npred(x + step) - npred(x) for step in np.eye(len(x))])
    variance = np.maximum(n, 1) if statistic == "chi2" else npred(x)
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian / variance @ jacobian.T)))
    n_fluxes = starts[:, :-1].sum()
    return x[:n_fluxes], errors[:n_fluxes], npred(x), len(n) - len(x)


@pytest.mark.parametrize("statistic", ["poisson", "chi2"])
@pytest.mark.parametrize("background", [4000, 8])
@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1], [0, 1, 0, 2]], ids=str)
def test_fit_equals_a_general_optimiser(statistic, background, groups):
    rng = np.random.default_rng(1)
    sky = Sky(grid(40), POSITIONS, background)
    mask = rng.random((40, 19)) > 0.05
    mask[20:, [2, 18]] = False
    pattern = 1.0 if groups is None else rng.normal(1, 0.1, (3, 19))[np.repeat(groups, 10)]
    offset = np.full(mask.shape, 0.1 * background)
    counts = rng.poisson(sky.expected([2, 0.5], np.repeat([1, 1.3] * 4, 5), pattern) + offset)
    model = sky.model(counts, None if groups is None else np.repeat(groups, 10), mask)
    model, starts = replace(model, offset=offset), sky.starts(20, 5)

    fit = fit_counts(model, starts, statistic=statistic, tolerance=1e-9)
    flux, error, npred, dof = plain_fit(model, starts, statistic)
    assert_allclose(fit.flux[:4] / error, flux / error, atol=1e-3)
    assert_allclose(np.sqrt(fit.solution.variance[:4]), error, rtol=1e-3)
    assert_allclose(fit.error_stat[:4], error, rtol=1e-3 + 0.1 / background)
    assert_allclose(fit.npred[mask], npred, rtol=1e-3)
    assert fit.dof == dof
    assert not fit.error_sys.any()
    assert_allclose(fit.cash, 2 * np.sum(npred - xlogy(model.counts[mask], npred)), atol=0.1)
    product = fit.level[:, None] * model.background * fit.pattern
    assert_allclose(fit.background, product, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.level[0], fit.background[0].sum() / mask[0].sum() / background, rtol=0.03)


def test_poisson_fit_has_not_the_bias_of_sqrt_counts():
    sky = Sky(grid(400), POSITIONS, 5.0)
    model = sky.observe(np.random.default_rng(2), [0, 0])
    poisson, chi2 = (fit_counts(model, sky.starts(), statistic=s) for s in ("poisson", "chi2"))
    assert abs(poisson.flux[2] - 1) < 3 * poisson.error[2]
    assert chi2.flux[2] < 1 - 10 * chi2.error[2]


@given(
    seed=st.integers(0, 2**32),
    background=st.sampled_from([1e-9, 0.02, 0.5, 30.0, 1e6]),
    n=st.integers(1, 30),
    n_groups=st.integers(0, 4),
    systematic=st.sampled_from([0.0, 0.05, "auto"]),
)
def test_any_counts_give_a_usable_fit(seed, background, n, n_groups, systematic):
    rng = np.random.default_rng(seed)
    sky = Sky(grid(n), [*POSITIONS, (60, 0)], background)
    mask = rng.random((n, 19)) < rng.choice([0.3, 1])
    mask[0, 0] = True
    groups = rng.integers(n_groups, size=n) if n_groups else None
    model = sky.observe(rng, [rng.choice([0, 1, 100]), 0, 0], groups=groups, mask=mask)
    fit = fit_counts(model, rng.random((n, 4)) < rng.choice([0, 0.2, 1]), systematic=systematic)
    assert np.isfinite([fit.chi2, fit.cash]).all()
    assert np.all(fit.npred >= 0)
    assert np.all(fit.error > 0)
    assert np.array_equal(np.isnan(fit.flux), np.isinf(fit.error))
    assert 0 <= fit.dof <= mask.sum()
    assert np.isnan(fit.combine(fit.mean_weights())[0][2])
    assert all(note.endswith(".") for note in fit.notes)


@pytest.mark.parametrize("groups", [None, 0])
def test_no_counts_give_zero_with_an_error(groups):
    sky = Sky(grid(25), POSITIONS, 1.0)
    fit = fit_counts(sky.model(np.zeros((25, 19)), groups), sky.starts())
    assert_allclose(fit.flux[:3], 0, atol=1e-9)
    assert np.all(fit.error[:2] > 0)


def test_a_lone_exposure_says_nothing():
    sky = Sky(grid(26), POSITIONS)
    model = sky.observe(np.random.default_rng(3), [1, 0], groups=np.arange(26) // 25)
    fit = fit_counts(model, sky.starts(25, 1))
    assert fit.informative.tolist() == [True] * 25 + [False]
    assert not fit.seen[25].any()
    assert fit.starts[:, :2].sum() == 2
    assert_allclose(fit.npred[25], model.counts[25])
    assert fit.dof == 25 * 19 - 2 - 25 - 18
    assert "1 exposure(s) say nothing" in fit.notes[0]


@pytest.mark.parametrize("jitter", [0, 1 / 3600, 10 / 3600, 1 / 60])
@pytest.mark.parametrize("level_change", [0, 0.1])
def test_staring_never_gives_a_confident_wrong_flux(jitter, level_change):
    rng = np.random.default_rng(4)
    sky = Sky(grid(100, rng, step=0, jitter=jitter), [(1, 0)])
    for _ in range(5):
        model = sky.observe(rng, [1], drift(100, rng, level_change), groups=0)
        fit = fit_counts(model, sky.starts(None, 1), systematic="auto")
        assert fit.converged
        assert level_change or fit.chi2 < 1.2 * fit.dof
        if jitter:
            assert abs(fit.flux[0] - 1) < 4 * fit.error[0]
        else:
            assert np.isnan([fit.flux[0], fit.combine(fit.mean_weights()[:, 0])[0]]).all()
            assert "dither too little" in fit.notes[0]


def test_staring_measures_a_source_if_the_pattern_is_given():
    sky = Sky(grid(20, step=0), [(1, 0)])
    fit = fit_counts(sky.observe(np.random.default_rng(5), [1]), sky.starts(None, 1))
    assert abs(fit.flux[0] - 1) < 3 * fit.error[0] < 0.03


def test_groups_in_turn_share_their_columns():
    sky = Sky(grid(100), POSITIONS)
    model = sky.observe(np.random.default_rng(6), [1, 0], groups=np.arange(100) // 10)
    fit = fit_counts(model, sky.starts())
    assert fit.solution.starts.shape[1] == 3 + 18
    assert np.flatnonzero(fit.starts[:, 2]).tolist() == list(range(0, 100, 10))


def test_two_sources_at_one_position_have_only_a_sum():
    sky = Sky(grid(50), [(0, 0), (0, 0)])
    fit = fit_counts(sky.observe(np.random.default_rng(7), [1, 0.5], groups=0), sky.starts())
    assert np.isnan(fit.flux[:2]).all()
    total, error, _ = fit.combine(fit.mean_weights().sum(axis=1))
    assert abs(total - 1.5) < 3 * error < 0.02


def test_the_mean_flux_counts_a_bright_flare_in_full():
    sky = Sky(grid(100), [(0, 0)])
    flux = np.repeat([0, 8, 0, 0], 25)[:, None]
    fit = fit_counts(sky.observe(np.random.default_rng(10), flux), sky.starts(25), systematic=0.05)
    assert_allclose(fit.combine(fit.mean_weights())[0], 2, rtol=0.01)


def test_a_start_from_another_fit_gives_the_same():
    sky = Sky(grid(50), POSITIONS, 20)
    model = sky.observe(np.random.default_rng(8), [3, 0], groups=0)
    cold = fit_counts(model, sky.starts(25, 10))
    warm = fit_counts(model, sky.starts(25, 10), initial=fit_counts(model, sky.starts(2, 1)))
    assert_allclose(warm.flux[:4], cold.flux[:4], atol=0.01 * cold.error[0])


def test_a_background_alone_can_be_fitted():
    sky = Sky(grid(10), [])
    fit = fit_counts(
        sky.observe(np.random.default_rng(9), [], 2.0), sky.starts(), systematic="auto"
    )
    assert_allclose(fit.flux, 2, rtol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "cash"}, "unknown statistic"),
        ({"systematic": -0.1}, "systematic must be"),
        ({"systematic": 5}, "systematic must be"),
        ({"systematic": np.nan}, "systematic must be"),
        ({"systematic": "yes"}, "systematic must be"),
        ({"starts": np.ones((5, 2), bool)}, "starts has shape"),
    ],
)
def test_bad_options(options, message):
    sky = Sky(grid(5), POSITIONS)
    with pytest.raises(ValueError, match=message):
        fit_counts(sky.model(np.ones((5, 19))), **{"starts": sky.starts(), **options})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"counts": np.full((5, 19), np.nan)}, "counts must be finite"),
        ({"counts": -np.ones((5, 19))}, "must not be negative"),
        ({"background": np.ones((5, 18))}, "background has shape"),
        ({"groups": np.zeros(5)}, "groups must be 5 integers"),
        ({"off_axis": np.zeros((5, 3))}, "off_axis has shape"),
        ({"mask": np.zeros((5, 19), bool)}, "no counts to fit"),
    ],
)
def test_bad_models(changes, message):
    sky = Sky(grid(5), POSITIONS)
    with pytest.raises(ValueError, match=message):
        fit_counts(replace(sky.model(np.ones((5, 19))), **changes), sky.starts())
