"""The dataset by itself: maps, masks, bands, cuts and plots."""

import pickle

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from gammapy.datasets import Datasets
from gammapy.maps import RegionGeom
from helpers.calibration import write_pyspi_folder
from helpers.spi_fields import CENTRE, assert_fits, field, plain_counts, simulate, source

from gammapy_spiseg import SPIBackground, SPIDataset
from gammapy_spiseg.instrument.attitude import unit_vector


def cube(values):
    return values.data[..., 0, 0]


def band_flux(model, low, high):
    return model.spectral_model.integral(low * u.keV, high * u.keV).to_value("cm-2 s-1")


def test_maps_share_one_geometry_with_an_energy_axis():
    dataset = field(start="2004-01-10")
    maps = dataset.counts, dataset.npred(), dataset.npred_signal(), dataset.mask_safe, dataset.mask
    assert all(each.geom == dataset.counts.geom for each in maps)
    assert dataset.counts.data.shape == dataset.data_shape == (30, 19, 3, 1, 1)
    assert dataset.counts.geom.axes.names == ["energy", "detector", "exposure"]
    assert not cube(dataset.mask_safe)[:, 2].any()
    assert dataset.gti.time_start.scale == "tt"
    assert dataset.gti.time_sum.to_value("min") == pytest.approx(900)
    total = dataset.npred_background().data + dataset.npred_signal().data
    assert dataset.npred().data == pytest.approx(total)
    with pytest.raises(ValueError, match="read-only"):
        dataset.counts.data[0] = 0


@pytest.mark.parametrize("offset", [0, 14])
def test_signal_follows_the_response(offset):
    model = source("a", offset)
    dataset = simulate([model])
    assert cube(dataset.npred_signal("A")) == pytest.approx(plain_counts(dataset, model))


def test_a_response_with_many_terms_gives_the_same_through_every_path(shared_data, tmp_path):
    write_pyspi_folder(shared_data, tmp_path)
    model = source("a", 3, free=True)
    dataset = simulate([model], 6, response=tmp_path)
    expected = plain_counts(dataset, model)
    assert cube(dataset.npred_signal()) == pytest.approx(expected)
    assert dataset._likelihood().signal() == pytest.approx(expected)
    column = dataset.counts_model(25, 50).sources.to_dense()[..., 0]
    assert column * band_flux(model, 25, 50) == pytest.approx(expected[..., 0], rel=1e-3)


def test_columns_are_per_unit_flux_in_the_band_whatever_the_amplitude():
    model = source("a", 3)
    dataset = simulate([model, source("never in view", 70)])
    assert dataset.sources_in_view == [model]
    band = dataset.counts_model(50 * u.keV, 0.2 * u.MeV)
    expected = plain_counts(dataset, model)[..., 1:].sum(axis=2) / band_flux(model, 50, 200)
    assert band.sources.to_dense()[..., 0] == pytest.approx(expected, rel=1e-3)
    assert band.counts == pytest.approx(cube(dataset.counts)[..., 1:].sum(axis=2))
    for amplitude, tolerance in [(-1e-9, 1e-3), (0, 0.02)]:
        model.spectral_model.amplitude.value = amplitude
        column = dataset.counts_model(50, 200).sources.to_dense()[..., 0]
        assert column.sum() == pytest.approx(expected.sum(), rel=tolerance)


def test_a_masked_channel_leaves_the_counts_and_the_response_alike():
    model = source("a")
    dataset = simulate([model])
    dataset.mask_fit = np.array([True, False, True])[None, None]
    dataset.mask_fit.data[4, 5, 0] = False
    band = dataset.counts_model(25, 200)
    expected = plain_counts(dataset, model)[..., ::2].sum(axis=2) / band_flux(model, 25, 200)
    assert band.sources.to_dense()[..., 0] == pytest.approx(expected)
    assert band.counts[0] == pytest.approx(cube(dataset.counts)[0, :, ::2].sum(axis=1))
    assert np.argwhere(~band.mask).tolist() == [[4, 5]]
    with pytest.raises(ValueError, match="no usable data in 50-100 keV"):
        dataset.counts_model(50, 100)
    with pytest.raises(ValueError, match="60 keV is not a channel edge"):
        dataset.counts_model(25, 60)


def test_trial_directions_match_a_source_with_the_default_spectrum():
    dataset = simulate([source("a", amplitude=0)])
    directions = unit_vector([CENTRE.ra.deg, 200], [CENTRE.dec.deg, 0])
    here, far = dataset.direction_columns(directions, 25, 100)
    assert here[1] == pytest.approx(dataset.counts_model(25, 100).sources.column(0)[1])
    assert far[1].shape == (0, 19)


def test_masks_from_gammapy_and_their_refusal():
    dataset = field()
    expected = dataset.slice_by_energy(50 * u.keV).stat_sum()
    geom = dataset.counts.geom
    for each in (geom, RegionGeom(None, axes=[geom.axes["energy"]])):
        dataset.mask_fit = each.energy_mask(energy_min=50 * u.keV)
        assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)
    dataset.mask_safe, dataset.mask_fit = dataset.mask_fit, None
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)
    for shape in [(3,), (30, 19), (29, 19, 3)]:
        with pytest.raises(ValueError, match=r"does not fit \(30, 19, 3\)"):
            dataset.mask_fit = np.ones(shape, bool)


def test_cuts_keep_the_mask_the_bins_and_the_sources():
    dataset = field()
    dataset.time_bins = {"neighbour": 4 * u.h, "background": "exposure"}
    dataset.mask_fit = np.ones(dataset.data_shape, bool)
    dataset.mask_fit.data[12, 7, 1] = False
    cut = dataset.select(time_min=dataset.gti.time_start[10], detectors="5-18")
    cut = cut.resample_energy([25, 100, 200] * u.keV)
    assert np.argwhere(~cube(cut.mask)).tolist() == [[2, 2, 0]]
    assert (cut.time_bins["neighbour"] == dataset.time_bins["neighbour"]).all()
    assert cut.sources == dataset.sources
    assert (len(cut.pointings), len(cut.dropped), len(dataset.pointings)) == (20, 10, 30)


def test_slices_go_to_the_nearest_edges():
    dataset = field()
    assert dataset.slice_by_energy(45 * u.keV, 1 * u.TeV).observation.energy_edges.tolist() == [
        50,
        100,
        200,
    ]
    assert len(Datasets([dataset]).slice_by_energy(1 * u.TeV, 10 * u.TeV)) == 0


def test_join_undoes_a_selection():
    dataset = field()
    dataset.time_bins = {"neighbour": 4 * u.h}
    middle = dataset.gti.time_start[11]
    late, early = dataset.select(time_min=middle), dataset.select(time_max=middle)
    assert SPIDataset.join([late, early]).stat_sum() == pytest.approx(dataset.stat_sum(), abs=1e-6)
    late.background = SPIBackground(level="tracer")
    with pytest.raises(ValueError, match="differ in response or background"):
        SPIDataset.join([late, early])


def test_copies_and_pickles_are_independent():
    dataset = field()
    expected = dataset.stat_sum()
    for other in (Datasets([dataset]).copy()[0], pickle.loads(pickle.dumps(dataset))):
        assert other.stat_sum() == pytest.approx(expected, abs=1e-6)
        other.models[0].spectral_model.index.value = 3
        other.fake(0)
    assert dataset.stat_sum() == pytest.approx(expected, abs=1e-6)
    copy = dataset.copy(name="copy")
    assert (copy.name, copy.models, copy.neighbours.names) == ("copy", None, ["neighbour"])
    assert copy.neighbours[0] is not dataset.neighbours[0]


def test_fake_simulates_the_models_over_the_fitted_rest():
    dataset, same = field(), field()
    before = dataset.counts.data.sum() - simulate([source("target")]).npred_signal().data.sum()
    for each in (dataset, same):
        each.models = [source("target", amplitude=3e-3)]
        each.fake(5)
    assert (dataset.counts.data == same.counts.data).all()
    after = dataset.counts.data.sum() - dataset.npred_signal().data.sum()
    assert after == pytest.approx(before, rel=2e-3)
    assert_fits(dataset, dataset.stat_sum())


@pytest.mark.parametrize("bins", ["sometimes", -1 * u.h, 3 * u.keV, [object()]])
def test_bad_time_bins_name_the_source(bins):
    with pytest.raises(ValueError, match="time_bins of 'neighbour'"):
        field(4).time_bins = {"neighbour": bins}


def test_plots_show_the_residuals():
    dataset = field(poisson=False)
    dataset.models = [source("target", amplitude=1e-4)]
    points = dataset.plot_residuals_spectral(plt.subplots()[1]).lines[0].get_ydata()
    assert points == pytest.approx([1, 1, 1], abs=0.01)
    dataset = field()
    dataset.models = [source("target")]
    image = dataset.plot_residuals(plt.subplots()[1]).images[0].get_array()
    assert image.shape == (19, 30)
    assert image.std() == pytest.approx(0.95, abs=0.1)
    dataset.models = None
    figure = dataset.peek()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == "Exposure"
    assert "Exposures  : 30" in str(dataset)
    plt.close("all")


def test_slices_and_named_selections_go_together_in_datasets():
    dataset = field()
    edges = dataset.counts.geom.axes["energy"].edges
    slices = Datasets([dataset.slice_by_energy(*edges[:2]), dataset.slice_by_energy(edges[1])])
    assert slices.stat_sum() == pytest.approx(dataset.stat_sum(), rel=1e-6)
    assert dataset.select(detectors="1-18").name == dataset.name
    assert dataset.select(detectors="1-18", name="outer").name == "outer"
    with pytest.raises(ValueError, match=r"'tmin' is not an option .* time_min"):
        dataset.select(tmin=53000)
