"""Gammapy's own classes, unchanged, on SPI datasets."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPointsEstimator, ParameterEstimator
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianPrior
from helpers.spi_fields import EDGES, field, pulls, source


@pytest.fixture(scope="module")
def fitted():
    dataset = field()
    assert Fit().run(dataset).success
    return dataset


def test_fit_confidence_and_profile_agree(fitted):
    index = fitted.models[0].spectral_model.index
    assert np.abs(pulls(fitted.models[0])).max() < 3
    limits = Fit().confidence(fitted, index)
    assert [limits["errn"], limits["errp"]] == pytest.approx([index.error] * 2, rel=0.05)
    index.scan_values = index.value + index.error * np.array([-1, 0, 1])
    scan = Fit().stat_profile(fitted, index, reoptimize=True)["stat_scan"]
    assert scan - scan[1] == pytest.approx([1, 0, 1], abs=0.06)


def test_every_way_to_the_likelihood_agrees_and_priors_count_once():
    dataset = field()
    plain = dataset.stat_sum()
    dataset.models[0].spectral_model.index.prior = GaussianPrior(mu=2.5, sigma=0.1)
    datasets = Datasets([dataset])
    assert datasets._stat_sum_likelihood() == pytest.approx(plain)
    assert datasets.stat_sum() - plain == pytest.approx(datasets.parameters.prior_stat_sum())
    assert len(datasets.parameters) == 5


def test_flux_points_with_their_options(fitted):
    options = {"source": "target", "selection_optional": ["errn-errp", "ul", "scan"]}
    points = FluxPointsEstimator([50, 200] * u.keV, **options).run(fitted)
    norm, error = points.norm.data.ravel(), points.norm_err.data.ravel()
    assert np.abs((norm - 1) / error).max() < 2
    assert points.norm_errp.data.ravel() == pytest.approx(error, rel=0.02)
    assert points.norm_ul.data.ravel() == pytest.approx(norm + 2 * error, rel=0.002)
    assert points.sqrt_ts.data.ravel() == pytest.approx(norm / error, rel=0.05)
    assert points.counts.data.sum() == fitted.counts.data[:, :, 1:].sum()
    assert np.isfinite(points.stat_scan.data).all()


def test_flux_points_summed_in_parallel_and_beyond_the_channels(fitted):
    edges = [EDGES[0], EDGES[-1], 400] * u.keV
    options = {"source": "target", "sum_over_energy_groups": True, "n_jobs": 2}
    points = FluxPointsEstimator(edges, **options).run(fitted)
    assert points.norm.data[0].item() == pytest.approx(1, abs=2 * points.norm_err.data[0].item())
    assert np.isnan(points.norm.data[1]).all()


def test_sensitivity_is_five_errors():
    dataset = field(10, energy_edges=(25, 50))
    amplitude = dataset.models[0].spectral_model.amplitude
    options = {"selection_optional": ["sensitivity"], "reoptimize": False}
    result = ParameterEstimator(**options).run(dataset, amplitude)
    assert result["amplitude_sensitivity"] == pytest.approx(5 * result["amplitude_err"], rel=0.1)


def test_two_datasets_are_fitted_together(fitted):
    datasets = Datasets([field(name="a"), field(name="b", start="2005-03-01", seed=1)])
    model = source("target", amplitude=3e-4, free=True)
    datasets.models = [model]
    assert Fit().run(datasets).success
    assert np.abs(pulls(model)).max() < 3
    ratio = model.spectral_model.index.error / fitted.models[0].spectral_model.index.error
    assert ratio == pytest.approx(0.73, abs=0.08)

    first = datasets[0].gti
    assert datasets.select_time(first.time_start[0], first.time_stop[-1]).names == ["a"]
    assert datasets.is_all_same_shape
    assert datasets.energy_axes_are_aligned
    assert list(datasets.meta_table["TELESCOP"]) == ["INTEGRAL"] * 2
    assert "Instrument : INTEGRAL" in str(datasets)
    table, summed = datasets.info_table(), datasets.info_table(cumulative=True)
    assert summed["counts"].tolist() == np.cumsum(table["counts"]).tolist()
    assert summed["n_exposures"].tolist() == [30, 60]
    assert len(datasets[0].pointings) == 30
