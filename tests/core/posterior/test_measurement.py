"""Means in groups that the user chooses: the dense estimate, and no flattening of a faint fold."""

import numpy as np
import pytest
from helpers.posterior import curve_covariance, observe, small_field
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from gammapy_spiseg.core import Problem, infer
from gammapy_spiseg.core.posterior import measurement
from gammapy_spiseg.core.posterior.measurement import measure
from gammapy_spiseg.core.posterior.variability import Variability

N = 20


def random_case(seed):
    rng = np.random.default_rng(seed)
    field = small_field(rng, N, 3, n_detectors=8, hidden=0.2)
    counts = observe(field, rng.normal([3, 0, 1, 50], 1.5, (N, 4)), rng)
    component, exposure = np.nonzero(np.ones((4, N)))
    variance = rng.exponential(size=(4 * N, 3)) * (rng.random((4 * N, 3)) < [0.1, 1, 0.5])
    variance[exposure == 0, 0] = np.inf
    model = Variability(component, exposure, variance, rng.uniform(0.02, 1, 4))
    return field, counts, model, rng.integers(-1, 4, N)


def dense_estimate(field, counts, model, groups, weight=None):
    """The posterior of source 0's means, with flat priors on its groups and others' levels."""
    variance = np.nan_to_num(model.variance, posinf=0.0).reshape(4, N, 3)
    covariance = block_diag(
        *(curve_covariance(field.times, model.time_scale[j], *variance[j].T) for j in range(4))
    )
    matrix = np.hstack([block_diag(*field.design[:, :, j, None]) for j in range(4)])
    information = np.sum(field.design[:, :, 0] ** 2, axis=1)
    weight = information if weight is None else weight * (information > 0)
    labels = np.unique(groups[weight > 0])
    flat = block_diag(groups[:, None] == labels, *np.ones((3, N, 1)))
    flat = np.hstack([flat, np.linalg.cholesky(covariance)])
    stiffness = np.diag(np.arange(flat.shape[1]) >= len(labels) + 3)
    inverse = np.linalg.inv((matrix @ flat).T @ (matrix @ flat) + stiffness)
    shares = (groups == labels[labels >= 0, None]) * weight
    shares = shares / shares.sum(axis=1, keepdims=True) @ flat[:N]
    results = np.full((2, groups.max() + 1), np.nan)
    results[0, labels[labels >= 0]] = shares @ inverse @ (matrix @ flat).T @ counts.ravel()
    results[1, labels[labels >= 0]] = np.sqrt(np.diag(shares @ inverse @ shares.T))
    return results


@given(st.integers(0, 10**6), st.sampled_from([None, np.linspace(1, 9, N)]))
def test_the_filter_gives_the_dense_estimate(seed, weight):
    field, counts, model, groups = random_case(seed)
    problem = Problem(counts, field.design, field.sigma)
    found = measure(problem, field.times, model, 0, groups, weight)
    np.testing.assert_allclose(
        found, dense_estimate(field, counts, model, groups, weight), atol=1e-4
    )


def test_batches_of_groups_lose_little(monkeypatch):
    field, counts, model, _ = random_case(1)
    arguments = Problem(counts, field.design, field.sigma), field.times, model, 0, np.arange(N) // 2
    flux, error = measure(*arguments)
    monkeypatch.setattr(measurement, "_BATCH", 4)
    batched, wider = measure(*arguments)
    assert np.all((wider > error * (1 - 1e-6)) & (wider < 1.1 * error))
    assert np.all(np.abs(batched - flux) < 0.5 * error)


def test_another_band_scales_the_variances():
    field, counts, model, groups = random_case(2)
    factor = np.array([1e-3, 2.0, 5.0, 1e4])
    one = measure(Problem(counts, field.design, field.sigma), field.times, model, 0, groups)
    other = Problem(counts, field.design / factor, field.sigma)
    scaled = measure(other, field.times, model.scaled(factor), 0, groups)
    np.testing.assert_allclose(scaled, np.array(one) * 1e-3, rtol=1e-5)


def test_a_source_with_a_twin_is_not_determined():
    field, counts, model, groups = random_case(3)
    field.design[:, :, 1] = field.design[:, :, 0]
    found = measure(Problem(counts, field.design, field.sigma), field.times, model, 0, groups)
    assert np.isnan(found).all()


def test_a_fold_too_faint_for_the_curve_keeps_its_depth():
    rng = np.random.default_rng(0)
    field, phase = small_field(rng, 600, 2), np.arange(600) % 6 // 3
    flux = np.column_stack([0.5 * phase, 3 + np.sin(field.times), np.full(600, 50)])
    counts = observe(field, flux, rng)
    posterior = infer(counts, field.design, field.sigma, field.times, [-1], effort=0.3)
    smoothed = posterior.flux[phase == 1, 0].mean() - posterior.flux[phase == 0, 0].mean()
    problem = Problem(counts, field.design, field.sigma)
    measured, error = measure(problem, field.times, posterior._variability, 0, phase)
    assert smoothed < 0.25
    assert np.diff(measured)[0] == pytest.approx(0.5, abs=0.15)
    assert error == pytest.approx(0.75 / np.sqrt(300), rel=0.2)
