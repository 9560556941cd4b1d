"""Stock fits that allow for the variability that a field's posterior found."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.modeling import Fit
from helpers.small_field import EDGES, N, small_field
from numpy.testing import assert_allclose

from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg import SPIDataset
from gammapy_spiseg.core import Problem
from gammapy_spiseg.core.posterior.kalman import Noise, filter_steps, products, residuals


def test_the_smoother_equals_a_dense_solve():
    rng, (n, d, k) = np.random.default_rng(0), (9, 5, 2)
    design = rng.normal(size=(n, d, k + 1)) * (rng.random((n, 1, k + 1)) < 0.8)
    noise = Noise(rng.random((n, k)), rng.random((n, 3, k)))
    flat = np.zeros((n, k + 1), bool)
    flat[0] = flat[4, 2] = flat[6, 0] = True
    data, since = rng.normal(size=(n, d)), np.tri(n)
    own = 1 + rng.random((n, d))
    covariance, free = np.diag(own.ravel()), []
    for j in range(k + 1):
        counts = (design[..., j, None] * np.eye(n)[:, None]).reshape(n * d, n)
        free.append(counts @ since[:, flat[:, j]])
        if j < k:
            faded = np.cumprod(noise.decay[:, j])
            terms = since, since * np.outer(faded, 1 / faded), np.eye(n)
            for term, gains in zip(terms, noise.variance[..., j].T, strict=True):
                covariance += counts @ (term * gains) @ term.T @ counts.T
    inverse, free = np.linalg.inv(covariance), np.hstack(free)
    inverse -= inverse @ free @ np.linalg.solve(free.T @ inverse @ free, free.T @ inverse)
    problem = Problem(data, design, np.ones((n, d)))
    steps = list(filter_steps(problem.design, np.ones(k + 1), noise.with_jumps(flat), own))
    assert_allclose(residuals(steps, data).ravel(), inverse @ data.ravel(), atol=1e-5)
    late = rng.normal(size=(n, d, 3)) * (np.arange(n) >= 3)[:, None, None]
    dense = late.reshape(-1, 3)
    assert_allclose(products(steps[3:], late[3:], 3), dense.T @ inverse @ dense, atol=1e-5)


@pytest.fixture(scope="module")
def beside_a_flickerer():
    flux = np.random.default_rng(1).lognormal(np.log(0.1), 0.8, N)
    dataset = small_field({"A": (0, 0), "B": (1.5, 0)}, {"A": 0.01, "B": flux})
    # In one channel, since a fit of several weighs them better than their sum does.
    dataset = dataset.resample_energy(EDGES[[0, -1]])
    # As in stock fits, the background is free in each exposure, and the response is exact.
    return dataset, Estimator(binning={"background": "exposure"}, systematic=0).run_field(dataset)


def fitted_flux(dataset, variability):
    source = dataset.sources[0].copy(name="A")
    own = SPIDataset(dataset.observation, models=[source], neighbours=dataset.sources)
    own.variability = variability
    amplitude = source.spectral_model.amplitude
    amplitude.frozen = False
    assert Fit().run([own]).success
    flux = source.spectral_model.integral(*EDGES[[0, -1]]).to_value("cm-2 s-1")
    return own, flux, flux * amplitude.error / amplitude.value


def test_a_fit_beside_a_flickering_source_agrees_with_the_posterior(beside_a_flickerer, tmp_path):
    dataset, field = beside_a_flickerer
    steady = fitted_flux(dataset, None)[0]
    assert steady.stat_sum() > 2 * steady.mask.data.sum()
    own, flux, error = fitted_flux(dataset, field)
    row = field.average("A", np.zeros(N))[0]
    assert abs(flux - 0.01) < 3 * error and abs(flux - row["flux"]) < 0.1 * error
    assert error == pytest.approx(row["flux_err"], rel=0.02)
    assert own.stat_sum() / own.mask.data.sum() == pytest.approx(0.93, abs=0.1)

    own.write(tmp_path / "dataset.fits")
    saved = SPIDataset.read(tmp_path / "dataset.fits")
    saved.models = own.models
    assert saved.stat_sum() == pytest.approx(own.stat_sum(), abs=1e-4)
    for part in (own.select(exclude=[own.pointings["id"][3]]), own.split_by_time(12 * u.h)[1]):
        assert 0.7 < part.stat_sum() / part.mask.data.sum() < 1.2


def test_only_a_posterior_gives_variability(beside_a_flickerer):
    dataset = beside_a_flickerer[0].copy()
    with pytest.raises(ValueError, match="must be a FieldResult"):
        dataset.variability = {"B": 0.3}
    with pytest.raises(ValueError, match="fluxes='posterior'"):
        dataset.variability = Estimator(fluxes="least_squares").run_field(beside_a_flickerer[0])
