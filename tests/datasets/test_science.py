"""Whole analyses: the real Crab with other instruments, a flaring neighbour, and the ridge."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.datasets import Datasets
from gammapy.modeling import Fit
from gammapy.modeling import models as stock
from helpers.other_instruments import read_hess, read_hxmt, read_published
from helpers.spi_fields import pulls, simulate, source

from gammapy_spiseg import (
    LightCurveSegmentationEstimator,
    SPIDataset,
    StepTemporalModel,
    point_source,
    read_catalog,
    simulate_dataset,
)
from gammapy_spiseg.datasets.simulate import dither_pointings


@pytest.fixture
def crab_data(shared_data):
    dataset = SPIDataset.read(shared_data / "spi/crab_0044", name="spi")
    near = SkyCoord(83.6, 22.0, unit="deg")
    dataset.neighbours = read_catalog(shared_data / "catalogs/spi_cat_0043.fits", near=near)
    return dataset.slice_by_energy(50 * u.keV, 301.5 * u.keV)


def assert_is_the_crab(spectrum):
    assert 2.0 < spectrum.index.value < 2.3
    assert spectrum(100 * u.keV).to_value("cm-2 s-1 keV-1") == pytest.approx(6.3e-4, rel=0.15)


def test_real_crab_from_a_catalogue_with_one_source_freed(crab_data):
    crab_data.models, crab_data.neighbours = crab_data.neighbours, None
    spectrum = crab_data.models["Crab"].spectral_model
    spectrum.unfreeze()
    result = Fit().run(crab_data)
    assert result.success
    assert_is_the_crab(spectrum)
    assert spectrum.index.value == pytest.approx(2.16, abs=0.01)  # as in the manual
    assert 0.95 < result.total_stat / crab_data.mask.data.sum() < 1.1


def test_real_crab_from_hard_x_rays_to_tev(crab_data, shared_data):
    """SPI, Insight-HXMT with a free normalisation, published points and a H.E.S.S. run."""
    synchrotron = stock.ExpCutoffPowerLawSpectralModel(
        index=2.2, amplitude="6e-4 cm-2 s-1 keV-1", reference="100 keV", lambda_="0.02 MeV-1"
    )
    compton = stock.LogParabolaSpectralModel(
        amplitude="3e-11 cm-2 s-1 TeV-1", reference="1 TeV", alpha=2.5, beta=0.08
    )
    factor = stock.PowerLawNormSpectralModel(norm=0.8)
    gamma = [read_hess(shared_data), read_published(shared_data, "fermi_33months")]
    datasets = Datasets([crab_data, read_hxmt(shared_data), *gamma])
    place = crab_data.neighbours["Crab"].spatial_model
    datasets.models = [
        stock.SkyModel(synchrotron, place, name="Crab", datasets_names=["spi"]),
        stock.SkyModel(synchrotron * factor, name="hard", datasets_names=["hxmt"]),
        stock.SkyModel(synchrotron + compton, name="gamma", datasets_names=[d.name for d in gamma]),
    ]
    compton.beta.frozen = True
    assert Fit().optimize(datasets).success
    assert_is_the_crab(synchrotron)
    # Alone, the HXMT spectrum gives 5.2e-4 at 100 keV.
    assert factor.norm.value * synchrotron.amplitude.value == pytest.approx(5.2e-4, rel=0.06)
    assert compton.amplitude.value == pytest.approx(3.5e-11, rel=0.25)


def test_found_bins_remove_the_bias_from_a_flaring_neighbour(caplog):
    sources = [source("target", amplitude=1e-4), source("neighbour", 2, index=3)]
    flare = np.where((np.arange(75) >= 30) & (np.arange(75) < 38), 4.0, 0.01)
    dataset = simulate(sources, 75, fluxes={"neighbour": flare})
    field = LightCurveSegmentationEstimator(systematic=0, n_jobs=1).run_field(dataset)
    target = source("target", free=True)
    dataset.models, dataset.neighbours = [target], sources

    assert Fit().run(dataset).success
    assert np.abs(pulls(target, 1e-4)).max() > 6
    assert "needs more `time_bins`" in caplog.text

    dataset.time_bins = field
    assert Fit().run(dataset).success
    assert np.abs(pulls(target, 1e-4)).max() < 3

    curve = field["neighbour"]
    steps = StepTemporalModel.from_flux_points(curve)
    band = curve.reference_spectral_model.integral(25 * u.keV, 200 * u.keV).to_value("cm-2 s-1")
    assert band * steps(dataset.gti.time_start + 15 * u.min).value == pytest.approx(flare, abs=0.03)


def test_a_template_removes_the_bias_from_the_ridge():
    centre = SkyCoord(0, 0, unit="deg", frame="galactic")
    shape = stock.GaussianSpatialModel.from_position(centre, sigma="12 deg", e=0.99, phi="90 deg")
    shape.freeze()
    ridge = stock.SkyModel(source("ridge", amplitude=1e-3).spectral_model, shape, name="ridge")
    points = [
        point_source(f"source {i}", SkyCoord(*place, unit="deg", frame="galactic"))
        for i, place in enumerate([(0, 0), (4, 0.5), (-5, -1)])
    ]
    for point in points:
        point.spectral_model = source("a", amplitude=5e-5).spectral_model
    dataset = simulate_dataset([*points, ridge], dither_pointings(centre, 50))
    dataset.models = points
    for point in points:
        point.spectral_model.amplitude.frozen = False

    found = {}
    for name, neighbours in {"without": [], "with": [ridge]}.items():
        dataset.neighbours = neighbours
        assert Fit().run(dataset).success
        fitted = [point.spectral_model.amplitude for point in points]
        found[name] = np.array([(par.value - 5e-5) / par.error for par in fitted])
    assert found["without"].min() > 4
    assert np.abs(found["with"]).max() < 3
