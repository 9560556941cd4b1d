"""Spectral shapes from the data, against counts made by dense integrals."""

import copy

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import Models, PowerLawSpectralModel, SkyModel
from helpers.small_field import CENTER, offset
from helpers.spectra import band_flux, cutoff_law, dense_counts, observe, scaled
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg import (
    FieldResult,
    SPIDataset,
    dither_pointings,
    point_source,
    read_catalog,
    simulate_dataset,
)
from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg.io.catalog.shapes import has_default_shape

EDGES = [25, 30, 36, 45, 60, 100, 200, 400]
POINTINGS = dither_pointings(CENTER, 50)
SOURCES = {
    "Soft": (CENTER, scaled(cutoff_law(3.2), 0.15)),
    "Pulsar": (offset(4, 3), scaled(cutoff_law(0.5, 12), 0.15)),
    "Blank": (offset(-4, 2), scaled(cutoff_law(2), 0.0)),
}
SOFT = {"Soft": SOURCES["Soft"]}


def quick(dataset, **options):
    return Estimator(binning="constant", fluxes="least_squares", **options).run_field(dataset)


def bias(field, name, band=(25, 400)):
    return field.bins(name)["flux"][0] / band_flux(SOURCES[name][1], *band) - 1


def noted(field, words):
    return any(words in note for note in field.notes)


@pytest.fixture(scope="module")
def dataset():
    return observe(POINTINGS, EDGES, SOURCES, seed=3)


@pytest.fixture(scope="module")
def field(dataset):
    return Estimator().run_field(dataset)


def test_default_settings_find_the_shapes_and_leave_the_models_alone(dataset, field):
    soft, pulsar, blank = field.summary()
    assert abs(bias(field, "Soft")) < 0.03 and abs(bias(field, "Pulsar")) < 0.03
    assert abs(soft["spectrum_index"] - 3.2) < 3 * soft["spectrum_index_err"] < 0.2
    assert soft["spectrum"] == f"power law of index {soft['spectrum_index']:.4g}"
    assert pulsar["spectrum_cutoff"] == pytest.approx(12, rel=0.3)
    assert pulsar["spectrum"].endswith(f"with a cut-off at {pulsar['spectrum_cutoff']:.4g} keV")
    assert blank["spectrum"] == "power law of index 2"
    assert field.sources["spectrum_origin"].tolist() == ["fitted", "fitted", "assumed"]
    assert all(has_default_shape(model.spectral_model) for model in dataset.models)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(st.floats(1, 4.5), st.sampled_from([np.inf, 100, 30]), st.floats(0, 11))
def test_any_cutoff_law_gives_its_flux_at_any_offset(index, cutoff, east):
    spectrum = scaled(cutoff_law(index, cutoff), 0.5)
    row = quick(observe(POINTINGS, EDGES, {"A": (offset(east, 0), spectrum)}, None)).summary()[0]
    assert row["flux"] == pytest.approx(band_flux(spectrum, 25, 400), rel=0.015)


def test_the_shape_leaves_the_default_without_a_jump_as_a_source_brightens():
    rows = []
    for flux in (0.001, 0.0013, 0.0014, 0.0015, 0.0016, 0.002, 0.02):
        sources = {"A": (CENTER, scaled(cutoff_law(3.2), flux))}
        row = quick(observe(POINTINGS, EDGES, sources, None)).summary()[0]
        wrong = row["flux"] - band_flux(sources["A"][1], 25, 400)
        assert abs(wrong) < 2 * row["flux_err_shape"]
        rows.append(row)
    index = np.array([row["spectrum_index"] for row in rows])
    assert index[0] == 2 and index[-1] > 3.1 and (np.diff(index) >= 0).all()
    assert np.diff(index).max() < 0.5


def test_channels_outside_the_band_and_beside_a_masked_one_give_the_shape():
    dataset = observe(POINTINGS, EDGES, SOFT, None)
    assert abs(bias(quick(dataset, energy_edges=[36, 45] * u.keV), "Soft", (36, 45))) < 0.002
    dataset.mask_fit = np.arange(7)[None, None] != 1
    assert abs(bias(quick(dataset, energy_edges=[25, 400] * u.keV), "Soft")) < 0.005


def test_bands_with_their_own_bins_share_one_shape():
    dataset = observe(POINTINGS, EDGES, SOFT, None)
    field = quick(dataset, energy_edges=[25, 60, 400] * u.keV, shared_bins=False)
    truth = [band_flux(SOFT["Soft"][1], *band) for band in ((25, 60), (60, 400))]
    assert_allclose(field.summary()["flux"], truth, rtol=0.005)


def test_one_channel_says_that_the_shape_is_assumed(caplog):
    field = quick(observe(POINTINGS, [25, 400], SOFT, None))
    assert bias(field, "Soft") == pytest.approx(-0.16, abs=0.01)
    assert field.sources["spectrum_origin"].tolist() == ["assumed"]
    assert noted(field, "so it is assumed for Soft") and "for each unit of index" in caplog.text


def test_a_given_shape_wins_and_a_wrong_one_is_named():
    dataset = observe(POINTINGS, EDGES, SOFT, None)
    own = PowerLawSpectralModel(index=2, amplitude="1e-4 cm-2 s-1 keV-1", reference="100 keV")
    dataset.models = [SkyModel(own, dataset.models[0].spatial_model, name="Soft")]
    field = quick(dataset)
    assert field.sources["spectrum", "spectrum_origin"][0][:] == ("power law of index 2", "given")
    assert field.bins(0)["flux_err_shape"][0] == 0
    assert noted(field, f"Soft ({1 / (1 + bias(field, 'Soft')) - 1:+.0%} in 25-400 keV)")
    for index in (3.2, {"soft": 3.2}, "fit"):
        field = quick(dataset, index=index)
        assert abs(bias(field, "Soft")) < 0.003 and not noted(field, "disagree")
    assert own.index.value == 2


def test_what_counts_as_given_survives_copies_and_files(dataset, tmp_path):
    rows = {"name": ["Two", "None", "Edited", "Brighter"], "ra": [1, 2, 3, 4], "dec": [0] * 4}
    models = read_catalog(Table({**rows, "photon_index": [2, np.nan, np.nan, np.nan]}))
    models["Edited"].spectral_model.index.value = 2.5
    models["Brighter"].spectral_model.amplitude.value *= 10
    models.append(read_catalog(near=offset(0, 45), radius="15 deg")[0])
    models.write(tmp_path / "models.yaml", write_covariance=False)
    dataset = copy.copy(dataset)
    dataset.neighbours = models
    dataset.write(tmp_path / "dataset.fits")
    stored = SPIDataset.read(tmp_path / "dataset.fits").neighbours
    for each in (models, models.copy(), Models.read(tmp_path / "models.yaml"), stored):
        found = [has_default_shape(model.spectral_model) for model in each]
        assert found == [False, True, False, True, True]


def test_all_that_follows_uses_the_fitted_shape(dataset, field, tmp_path):
    field.write(tmp_path / "field.fits")
    back, truth = FieldResult.read(tmp_path / "field.fits"), SOURCES["Pulsar"][1]
    assert back.summary().pformat(max_width=-1) == field.summary().pformat(max_width=-1)
    energy_flux = band_flux(lambda energy: energy * truth(energy), 25, 400)
    for i, result in enumerate((field, back)):
        assert result["Pulsar"].meta["SPECORIG"] == "fitted"
        found = result["Pulsar"].eflux.quantity.to_value("keV cm-2 s-1").item()
        assert found == pytest.approx(energy_flux, rel=0.03)
        result.write_pha("Pulsar", 0, tmp_path / f"{i}.pha")
        row, mean = result.bins("Pulsar")[0], result.average("Pulsar", "revolution")[0]
        assert mean["flux_err_shape"] == pytest.approx(row["flux_err_shape"], rel=0.02)
    live, stored = (SpectrumDatasetOnOff.read(tmp_path / f"{i}.pha") for i in range(2))
    assert_allclose(live.excess.data, stored.excess.data, rtol=1e-3, atol=1)
    dataset = copy.copy(dataset)
    dataset.variability, times = back, dataset.observation.ijd
    fitted = SkyModel(field["Soft"].reference_spectral_model, name="Soft")
    noise = dataset.variability.noise([dataset.models[0], fitted], times, (100, 200), (25, 400))
    assert noise.variance.any()
    assert_allclose(noise.variance[..., 0], noise.variance[..., 1])


def test_a_short_flare_gives_its_shape_beside_a_variable_neighbour():
    flare, steps = np.isin(np.arange(50), [20, 21]), np.where(np.arange(50) < 22, 0.2, 3)
    hard = offset(3, 0), scaled(cutoff_law(1.4), 0.1), steps
    dataset = observe(POINTINGS, EDGES, {"Soft": (*SOFT["Soft"], flare), "Hard": hard}, seed=1)
    field = Estimator(fluxes="least_squares").run_field(dataset)
    assert_allclose(field.sources["spectrum_index"], [3.2, 1.4], atol=0.25)
    assert not noted(field, "changes with time")


def test_a_steady_source_of_an_odd_spectrum_is_not_said_to_change():
    def bump(energy):
        return 2e-4 * np.exp(-(((energy - 80) / 10) ** 2)) - 1e-4 * (energy < 36)

    field = quick(observe(POINTINGS, EDGES, {"A": (CENTER, bump)}, None))
    assert not noted(field, "changes with time")


def test_a_spectrum_that_changes_is_simulated_and_is_in_the_errors():
    late, source = np.arange(50) >= 30, point_source("A", CENTER)
    flux, index = np.where(late, 0.3, 0.1), np.where(late, 3.2, 1.7)
    options = {"energy_edges": EDGES, "poisson": False}
    dataset = simulate_dataset(
        source, POINTINGS, fluxes={"A": flux}, indices={"a": index}, **options
    )
    expected = simulate_dataset([], POINTINGS, **options).observation.counts.copy()
    for row, own in ((0, ~late), (-1, late)):
        spectrum = scaled(cutoff_law(index[row]), flux[row], (25, 400))
        expected[own] += dense_counts(dataset, CENTER, spectrum)[own]
    assert_allclose(dataset.observation.counts, expected, rtol=1e-6)
    plain = simulate_dataset(source, POINTINGS, **options).observation.counts
    same = simulate_dataset(source, POINTINGS, indices={"A": 2}, **options).observation.counts
    assert_allclose(same, plain)
    with pytest.raises(ValueError, match="an index must lie within"):
        simulate_dataset(source, POINTINGS, indices={"A": np.nan})

    field = Estimator().run_field(dataset)
    assert noted(field, "shape of A changes with time")
    for rows in (field.bins("A"), field.average("A", late)):
        assert_allclose(np.abs(rows["flux"] - [0.1, 0.3]) / rows["flux_err"], 1, atol=0.5)


@pytest.mark.parametrize("index", ["steep", np.nan, -1, True, {"A": None}, {"background": 2}])
def test_a_wrong_index_is_refused(index):
    with pytest.raises(ValueError, match="index"):
        Estimator(index=index)
