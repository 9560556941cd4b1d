"""The search's fast paths, against the response itself, dense solves and exhaustive scans."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import vstack
from helpers.calibration import write_osa_tree
from helpers.small_field import CENTER, small_field
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg import (
    LightCurveSegmentationEstimator,
    SPIDataset,
    dither_pointings,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg.core.posterior.prior import LEVEL, RED, WHITE
from gammapy_spiseg.core.transients.false_alarm import FalseAlarm
from gammapy_spiseg.core.transients.scan import PIXEL_AREA
from gammapy_spiseg.core.transients.view import angles, moved, patches
from gammapy_spiseg.estimators.transients.search import sky_of
from gammapy_spiseg.estimators.transients.sky_view import sky_view
from gammapy_spiseg.instrument.attitude import unit_vector

N, BAND = 24, [25, 70] * u.keV
DIRECTIONS = moved(unit_vector(70, -25), np.array([[0.6, 0.2], [-5, 4], [12, -3], [0, 21.5]]))


@pytest.fixture(scope="module")
def dataset():
    flicker = 0.05 * np.random.default_rng(0).lognormal(0, 0.4, N)
    return small_field({"A": (0, 0), "B": (4, 3)}, {"A": flicker, "B": 0.02}, n=N)


@pytest.fixture(scope="module")
def sky(dataset):
    field = LightCurveSegmentationEstimator(effort=0, transients="off").run_field(dataset)
    return sky_of(field._live, field.bands, lambda fraction: None)


@pytest.mark.parametrize(("response", "tolerance"), [(None, 1e-4), ("shadow", 0.03)])
def test_the_table_gives_the_response(dataset, response, tolerance):
    dataset = SPIDataset(dataset.observation, response=response)
    counts = sky_view(dataset, *BAND).counts(DIRECTIONS, np.arange(N))
    for i, (rows, values) in enumerate(dataset.direction_columns(DIRECTIONS, *BAND)):
        expected = np.zeros((N, 19))
        expected[rows] = values
        assert_allclose(counts[:, i], expected, atol=tolerance * counts.max())


def test_each_exposure_has_its_own_version_of_the_official_response(shared_data, tmp_path):
    source = point_source("A", CENTER)
    pointings = vstack(
        [dither_pointings(CENTER, 2, start=day) for day in ("2003-03-03", "2004-03-03")]
    )
    response = write_osa_tree(shared_data, tmp_path, versions=(0, 1), n_detectors=19)
    data = simulate_dataset(source, pointings, energy_edges=BAND).observation
    dataset = SPIDataset(data, response=response)
    view = sky_view(dataset, *BAND)
    assert len(view.table) == 2
    _, values = next(dataset.direction_columns(DIRECTIONS[1], *BAND))
    assert_allclose(view.counts(DIRECTIONS[1:2], np.arange(4))[:, 0], values, rtol=1e-4)


def dense_inverse(residuals):
    """V**-1, with the flat priors as regressors."""
    design, (decay, variance) = residuals.design.to_dense(), residuals.noise
    covariance, free, since = np.diag(residuals.own.ravel()), [], np.tri(N)
    for j in range(design.shape[2]):
        counts = (design[..., j, None] * np.eye(N)[:, None]).reshape(-1, N)
        flat, faded = np.isinf(variance[:, LEVEL, j]), np.eye(N)
        for p in range(1, N):
            faded[p, :p] = decay[p, j] * faded[p - 1, :p]
        free.append(counts @ since[:, flat])
        for term, kind in ((since, LEVEL), (faded, RED), (np.eye(N), WHITE)):
            gains = np.nan_to_num(variance[:, kind, j], posinf=0.0)
            covariance += counts @ (term * gains) @ term.T @ counts.T
    inverse, free = np.linalg.inv(covariance), np.hstack(free)
    free = free[:, free.any(axis=0)] / np.linalg.norm(free, axis=0)[free.any(axis=0)]
    return inverse - inverse @ free @ np.linalg.pinv(free.T @ inverse @ free) @ free.T @ inverse


@pytest.mark.parametrize("peel", [False, True])
def test_trials_equal_a_dense_solve(sky, peel):
    spans, rows = np.array([[3, 11], [0, N], [20, 21], [5, 19]]), np.arange(N)
    if peel:
        feature = sky.trials(unit_vector(66, -21)[None], np.array([[8, 16]]))[0].peeled
        sky = type(sky)(sky.bands, sky.spectra, sky.reach, sky.tick, [feature])
    band, (sums,) = sky.bands[0], sky.sums(DIRECTIONS, spans)
    columns = band.whitened(band.view.counts(DIRECTIONS, rows, spans), rows)
    columns = columns.transpose(1, 0, 2).reshape(len(spans), -1)
    weighted = columns @ dense_inverse(sky.residuals[0])
    error = np.sqrt(np.diag(sums.gram))
    assert_allclose(
        sums.score / error, weighted @ band.fit.solution.problem.data.ravel() / error, atol=2e-3
    )
    scale = np.outer(error, error)
    assert_allclose(sums.gram / scale, weighted @ columns.T / scale, atol=1e-4)


def test_the_scan_has_exact_scores_and_nearly_the_best_of_all_intervals(sky):
    scan, rows = sky.scanner.scan(lambda share: None), np.arange(N)
    chosen = np.flatnonzero(scan.n_exposures == N)[::40]
    score, information = sky.scanner.by_exposure(scan.directions[chosen], rows)[:, 0]
    exact = sky.sums(scan.directions[chosen], np.tile([0, N], (len(chosen), 1)))[0]
    assert np.corrcoef(score.sum(axis=1), exact.score)[0, 1] > 0.98
    boxes = [(first, stop) for first in range(N) for stop in range(first + 1, N + 1)]
    z = {
        box: score[:, slice(*box)].sum(1) / information[:, slice(*box)].sum(1) ** 0.5
        for box in boxes
    }
    best, found = np.max([*z.values()], axis=0), scan.significance[chosen].max(axis=1)
    assert (found <= best + 1e-9).all() and np.mean(found / best) > 0.95
    for i, pixel in enumerate(chosen):
        c = scan.significance[pixel].argmax()
        assert z[tuple(scan.spans[pixel, c])][i] == pytest.approx(found[i])
    # The pixels cover the sky that is in reach, and no other.
    axis = sky.bands[0].view.axes[0, 0]
    disc = 2 * np.pi * (1 - np.cos(np.radians(sky.reach))) * np.degrees(1) ** 2
    covered = PIXEL_AREA * np.sum(angles(scan.directions, axis) < sky.reach)
    assert covered == pytest.approx(disc, rel=0.02)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.floats(6.5, 20))
def test_patches_hold_each_direction_once_and_are_small(seed, side):
    directions = np.random.default_rng(seed).normal(size=(300, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    groups = list(patches(directions, side))
    assert sorted(np.concatenate(groups)) == list(range(300))
    assert max(angles(directions[g, None], directions[g]).max() for g in groups) < 2 * side


def test_the_false_alarm_counts_the_intervals_of_a_random_walk():
    """For one pixel the sky's factor is known, and the rest is a scan of one series."""
    n, z = 40, 3.6
    running = np.pad(
        np.random.default_rng(0).normal(size=(20_000, n)).cumsum(axis=1), ((0, 0), (1, 0))
    )
    best = np.max(
        [(running[:, k:] - running[:, :-k]).max(axis=1) / k**0.5 for k in range(1, n + 1)], axis=0
    )
    sky = PIXEL_AREA * 0.9 * z**2 / (2 * np.pi)
    chance = FalseAlarm(np.array([n]), 1)
    assert chance(z) / sky == pytest.approx(np.mean(best > z), rel=0.3)
    assert chance(chance.threshold(0.003)) == pytest.approx(0.003, rel=0.01)
    assert FalseAlarm(np.array([n]), 3)(5.0) == pytest.approx(3 * chance(5.0), rel=0.01)
