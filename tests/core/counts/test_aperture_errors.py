from dataclasses import replace

import numpy as np
import pytest
from helpers.counts import Sky, drift, grid, search, visits
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from gammapy_spiseg.core.counts import aperture_errors
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.counts.response_errors import ResponseErrors, sure_square
from gammapy_spiseg.core.linear.solver import solve

CELLS = np.arange(-8, 9)
INSIDE = np.hypot(*np.meshgrid(CELLS, CELLS)) <= 8


def wrong_counts(sky, flux, nodes):
    """What errors at the nodes, (17, 17, m), add to the sources' counts: (N, D, m)."""
    place = sky.sightlines.sources[..., None] + sky.sightlines.detectors
    interpolate = RegularGridInterpolator(
        (CELLS, CELLS), 1.5 * nodes * INSIDE[..., None], bounds_error=False, fill_value=0.0
    )
    field = interpolate((place.real, place.imag)) * (np.abs(place) < 8)[..., None]
    rms = np.sqrt(np.mean(sky.sources.to_dense() ** 2, axis=1))
    return np.einsum("pj,pjdm->pdm", flux * rms * (1 + (sky.off_axis / 12) ** 3), field)


def test_the_fluxes_mean_square_error_is_that_of_a_dense_posterior(monkeypatch):
    monkeypatch.setattr(aperture_errors, "_CHUNK", 7)
    sky = Sky(grid(20, step=3), [(0, 0), (3, 1), (-6, 5)])
    model = sky.observe(np.random.default_rng(0), [2, 1, 0])
    errors = replace(ResponseErrors.of_shape(), aperture=0.03)
    fit = fit_counts(model, sky.starts(10, 5), systematic=errors)
    solution = fit.solution
    flux = np.sqrt(sure_square(solution, 3))[solution.index[:, :3]]
    columns = wrong_counts(sky, flux, np.eye(17**2).reshape(17, 17, -1))
    moves = np.concatenate([white[..., -5:] for _, white in fit.aperture_columns()])
    nodes = np.column_stack(
        [fit.whitening(column).ravel() for column in np.moveaxis(columns, 2, 0)]
    )
    nodes = np.hstack([nodes, moves.reshape(-1, 5)])
    in_bin = solution.index[:, :, None] == np.arange(len(fit.flux))
    bins = (solution.problem.design.to_dense() @ in_bin).reshape(len(nodes), -1)
    # Fluxes and nodes fitted together; the plain fit is off by the difference of the two.
    both, n = np.hstack([bins, nodes]), bins.shape[1]
    covariance = np.linalg.inv(both.T @ both + np.diag([0] * n + [0.03**-2] * len(nodes.T)))
    best = covariance @ both.T @ solution.problem.data.ravel()
    square = (best[:n] - fit.flux) ** 2 + np.diag(covariance)[:n] - solution.variance
    square += (0.4 * 0.03) ** 2 * np.sum((np.linalg.pinv(bins) @ nodes) ** 2, axis=1)
    assert_allclose(np.sum(fit._flux_draws[1] ** 2, axis=1), square, rtol=1e-4)
    assert_allclose(solve(fit.corrected_problem, fit.starts).flux, best[:n], atol=1e-6)


@pytest.mark.parametrize(
    ("term", "change", "size"),
    [(2, {"rotation": 0.3}, np.radians(0.3) / 0.3), (3, {"distance": 175.6}, 2 / 173.6 / 0.6)],
)
def test_a_turned_or_moved_mask_is_measured(term, change, size):
    sky = Sky(grid(50, np.random.default_rng(4), jitter=0.3), [(0, 0)])
    fit = fit_counts(
        sky.model(sky.with_response(**change).expected([5])), sky.starts(), systematic="auto"
    )
    terms = fit.aperture.mean(fit.response_errors.aperture)[-5:]
    assert_allclose(terms, size * np.eye(5)[term], atol=0.25 * size)


@pytest.mark.parametrize("rms", [0.0, 0.02, 0.06])
def test_the_rms_is_measured_and_covers_the_neighbours(rms):
    rng = np.random.default_rng(1)
    sky = Sky(visits(4, 50, rng), list(rng.uniform(-6, 6, (12, 2))))
    flux, found, pulls = np.eye(12)[0], [], []
    for _ in range(3):
        wrong = wrong_counts(sky, flux, rng.normal(0, rms, (17, 17, 1)))[..., 0]
        model = sky.model(rng.poisson(sky.expected(flux) + wrong), groups=0)
        fit = fit_counts(model, sky.starts(), systematic="auto")
        found.append(fit.response_errors.aperture)
        pulls.append((fit.flux[:12] - flux) / fit.error[:12])
    assert_allclose(found, rms, rtol=0.2, atol=0.004)
    assert 0.4 < np.std(pulls) < 1.2


def test_faint_sources_get_the_usual_error_and_a_given_error_has_none():
    sky = Sky(grid(50), [(0, 0)])
    model = sky.observe(np.random.default_rng(2), [0.02])
    fit = fit_counts(model, sky.starts(), systematic="auto")
    assert_allclose(fit.response_errors.aperture, aperture_errors.USUAL_APERTURE, rtol=0.2)
    assert fit_counts(model, sky.starts(), systematic=0.02).aperture is None


def test_a_very_bright_source_does_not_hide_a_wrong_response_in_false_steps():
    rng = np.random.default_rng(3)
    sky = Sky(visits(2, 40, rng), [(0, 0), *rng.uniform(-9, 9, (19, 2))])
    true = sky.with_response(distance=171.6, face=5.7, rotation=0.4)
    flux = 15 * np.eye(20)[0]
    model = sky.model(rng.poisson(true.expected(flux, drift(80, rng))), groups=0)
    (fit,), _ = search([model], systematic="auto", effort=0)
    assert fit.systematic > 0.015
    assert fit.starts[:, :20].sum() < 30
    assert np.nanmax(np.abs(fit.combine(fit.mean_weights())[0] - flux)) < 0.5
