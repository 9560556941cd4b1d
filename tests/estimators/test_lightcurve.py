import logging
import pickle
import re
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from gammapy.datasets import Datasets, FluxPointsDataset
from gammapy.estimators import FluxPoints
from gammapy.modeling.models import GaussianSpatialModel, SkyModel
from helpers.small_field import (
    CENTER,
    EDGES,
    FLARE,
    PLACES,
    N,
    band_share,
    offset,
    pulls,
    small_field,
    true_fluxes,
)
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg import (
    SPIBackground,
    SPIDataset,
    demo_dataset,
    demo_fluxes,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg.core.search import segmentation
from gammapy_spiseg.data.times import to_ijd
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.io.catalog.read import default_spectrum


def test_finds_the_flare_and_nothing_else(field):
    assert field.names == ["Flare X-1", "Steady", "Blank", "Rim"]
    assert field.summary()["n_bins"].tolist() == [3, 1, 1, 1]
    bins = field.bins("Flare X-1")
    assert bins["first"].tolist() == [0, FLARE.start, FLARE.stop]
    assert np.abs(pulls(bins, [0.02, 0.1, 0.02])).max() < 3
    assert field.bands[0].reduced_chi2 == pytest.approx(1, abs=0.12)
    assert not field.interrupted


@pytest.mark.parametrize("source", ["flarex-1", 0, offset(0.1, 0.1)])
def test_run_takes_a_name_an_index_or_a_position(dataset, field, source):
    curve = Estimator(source, binning=field, fluxes="least_squares").run(dataset)
    assert isinstance(curve, FluxPoints)
    assert curve.geom.axes.names == ["energy", "time"]
    assert_allclose(curve.flux.data.ravel(), field.bins("Flare X-1")["flux_ls"], rtol=1e-4)
    assert curve.meta["RESPONSE"] == dataset.response.description
    assert float(curve.meta["SPECTRUM"].removeprefix("power law of index")) == pytest.approx(
        2, abs=0.1
    )


def test_a_bin_spans_only_exposures_that_saw_the_source(dataset, field):
    rows = field.exposures("Rim")
    assert 0 < len(rows) < N
    curve, pointings = field["Rim"], dataset.pointings
    assert_allclose(to_ijd(curve.gti.time_start), pointings["tstart"][rows], rtol=0, atol=1e-9)
    assert_allclose(to_ijd(curve.gti.time_stop), pointings["tstop"][rows], rtol=0, atol=1e-9)
    axis = curve.geom.axes["time"]
    assert to_ijd(axis.time_min[0]) == pytest.approx(pointings["tstart"][rows[0]], abs=1e-9)
    assert to_ijd(axis.time_max[-1]) == pytest.approx(pointings["tstop"][rows[-1]], abs=1e-9)
    assert field.bins("Rim")["flags"].tolist() == ["edge"]
    assert field.summary()["flags"].tolist() == ["", "", "", "edge"]


def test_fluxes_and_errors_equal_a_dense_fit(dataset):
    """With a given pattern and errors of sqrt(counts), the fit is plain least squares."""
    dataset = SPIDataset(
        dataset.observation,
        models=dataset.models,
        background=SPIBackground(pattern=1 + 0.03 * np.sin(2.4 * np.arange(19))),
    )
    binning = {"default": "6 h", "background": "exposure"}
    field = Estimator(index="model", binning=binning, statistic="chi2", systematic=0).run_field(
        dataset
    )
    model = dataset.counts_model(25 * u.keV, 70 * u.keV)
    design = np.dstack([model.sources.to_dense(), model.background])
    tables = [*map(field.bins, field.names), field.background()]
    exposure = np.arange(N)[:, None]
    columns = [
        (design[..., j] * ((exposure >= row["first"]) & (exposure <= row["last"]))).ravel()
        for j, table in enumerate(tables)
        for row in table
    ]
    sigma = np.sqrt(model.counts).ravel()
    matrix = np.transpose(columns) / sigma[:, None]
    covariance = np.linalg.inv(matrix.T @ matrix)
    flux = covariance @ matrix.T @ sigma
    for table in tables[:-1]:
        assert_allclose(table["flux"], flux[table["index"]], rtol=1e-6)
        assert_allclose(table["flux_err"] ** 2, covariance.diagonal()[table["index"]], rtol=1e-6)
    assert_allclose(tables[-1]["rate"], flux[tables[-1]["index"]], rtol=1e-6)
    stored = field.bands[0].covariance.tocoo()
    assert_allclose(stored.data, covariance[stored.row, stored.col], rtol=1e-5, atol=1e-14)

    index = tables[1]["index"]
    sensitivity = (design[..., 1] ** 2 / model.background).sum(axis=1)
    weights = np.add.reduceat(sensitivity, tables[1]["first"]) / sensitivity.sum()
    mean = field.summary()[1]
    assert mean["flux"] == pytest.approx(weights @ flux[index], rel=1e-6)
    assert mean["flux_err"] ** 2 == pytest.approx(
        weights @ covariance[np.ix_(index, index)] @ weights, rel=1e-6
    )


def test_barely_seen_bins_do_not_wreck_the_mean():
    dataset = small_field({"Rim": (0, -15)}, {"Rim": 0.01})
    field, fine = (Estimator(binning=rule).run_field(dataset) for rule in ("constant", "exposure"))
    errors = fine.bins("Rim")["flux_err"]
    assert np.nanmax(errors) > 10 * np.nanmin(errors)
    assert fine.summary()["flux_err"][0] < 1.5 * field.summary()["flux_err"][0]


def test_a_bright_flare_counts_in_full_in_the_mean():
    flux = np.where(np.arange(50) < 25, 0.01, 2.0)
    dataset = small_field({"A": (0, 0)}, {"A": flux}, n=50)
    summary = Estimator(systematic=0.03).run_field(dataset).summary()
    assert summary["flux"][0] == pytest.approx(flux.mean(), rel=0.02)


def test_several_datasets_are_joined(dataset, field):
    ids = dataset.pointings["id"].tolist()
    parts = [dataset.select(include=part).copy() for part in (ids[40:], ids[:45])]
    for part in parts:
        part.models = dataset.models
    other = FluxPointsDataset(data=field["Steady"], name="other")
    joined = Estimator().run_field(Datasets([*parts, other]))
    assert_allclose(joined.summary()["flux"], field.summary()["flux"], rtol=1e-9)
    assert "left out the datasets that are not SPI's: other" in joined.notes


def test_default_band_stops_below_the_electronic_noise():
    dataset = small_field(energy_edges=[25, 100, 350, 600])
    estimator = Estimator(binning="constant")
    assert estimator.run_field(dataset).bands[0].label == "25-350 keV"
    dataset.mask_fit = np.array([[[False, True, True]]])
    assert estimator.run_field(dataset).bands[0].label == "100-350 keV"
    dataset.mask_fit = np.array([[[False, False, True]]])
    assert any("electronic noise" in note for note in estimator.run_field(dataset).notes)


def test_bands_share_bins(three_bands):
    curve = three_bands["Flare X-1"]
    assert curve.flux.data.shape == (3, 3, 1, 1)
    truth = np.outer([0.02, 0.1, 0.02], band_share(EDGES.value[:-1], EDGES.value[1:]))
    assert np.abs((curve.flux.data - truth[..., None, None]) / curve.flux_err.data).max() < 3.5
    assert three_bands.summary()["energy_min"].tolist() == [25, 35, 50] * 4


def test_a_gap_between_bands_is_a_band_of_nan(dataset, three_bands):
    curve = Estimator("Steady", [[50, 70], [25, 35]] * u.keV, binning=three_bands).run(dataset)
    assert_allclose(curve.energy_axis.edges, EDGES)
    expected = three_bands["Steady"].flux.data.ravel() * [1, np.nan, 1]
    # Other bands give other hints, and so other draws: this is a third of an error.
    assert_allclose(curve.flux.data.ravel(), expected, rtol=5e-3)
    bands = [[50, 70], [25, 35]] * u.keV
    plain = Estimator("Steady", bands, binning=three_bands, fluxes="least_squares").run(dataset)
    fitted = [three_bands.bins("Steady", band)["flux_ls"][0] for band in (0, 2)]
    assert_allclose(plain.flux.data.ravel(), [fitted[0], np.nan, fitted[1]], rtol=1e-3)


def test_bands_with_their_own_bins_give_a_curve_each():
    soft, hard = small_field(), small_field(fluxes={**true_fluxes(), "Flare X-1": 0.02})
    soft.counts = np.where([True, False, False], *(d.observation.counts for d in (soft, hard)))
    estimator = Estimator("Flare X-1", [25, 35, 70] * u.keV, shared_bins=False, false_alarm=1e-4)
    assert [len(curve.flux.data) for curve in estimator.run(soft)] == [3, 1]
    field = estimator.run_field(soft)
    with pytest.raises(ValueError, match="band=0"):
        field["Flare X-1"]
    with pytest.raises(ValueError, match="share bins"):
        field.hardness("Flare X-1")


def test_overlapping_bands_give_a_curve_each(dataset, field):
    curves = Estimator("Steady", [[25, 70], [25, 35]] * u.keV, binning=field).run(dataset)
    assert [curve.energy_max.value.item() for curve in curves] == pytest.approx([70, 35])


def test_a_bin_without_data_in_one_band_is_nan_there_only():
    dataset = small_field()
    mask = np.ones((N, 19, 3), bool)
    mask[10, :, 1] = False
    dataset.mask_fit = mask
    field = Estimator(energy_edges=EDGES, binning={"Steady": "exposure"}).run_field(dataset)
    assert np.argwhere(np.isnan(field["Steady"].flux.data[..., 0, 0])).tolist() == [[10, 1]]
    assert field.bins("Steady", band=1)["flags"][10] == "undetermined"


@pytest.mark.parametrize(
    "options",
    [
        {"method": "greedy", "cost": "flat", "penalty": 0, "statistic": "chi2", "systematic": 0},
        {"method": "greedy", "memory": None, "penalty": "BIC"},
        {"cost": "flat", "width": 1.0, "effort": 0, "n_jobs": 1},
    ],
)
def test_other_searches_find_the_flare(dataset, options):
    field = Estimator(**options).run_field(dataset)
    assert {FLARE.start, FLARE.stop} <= set(field.bins("Flare X-1")["first"])
    assert field.settings.items() >= options.items()
    for row in field.bins("Flare X-1"):
        truth = true_fluxes()["Flare X-1"][row["first"]]
        assert abs(row["flux"] - truth) < 4 * row["flux_err"]


def test_the_width_of_the_flat_prior_does_not_split_steady_sources():
    field, truth = (
        Estimator(cost="flat", width=0.1, fluxes="least_squares").run_field(demo_dataset()),
        demo_fluxes(),
    )
    steady = [name for name in field.names if np.ptp(truth[name]) == 0]
    assert len(steady) >= 3
    assert [len(field.bins(name)) for name in steady] == [1] * len(steady)


def test_nothing_jumps_when_the_given_response_error_reaches_the_estimates_limit():
    # A source that the models lack gives the residual map something to show.
    dataset = small_field()
    dataset.models = [model for model in dataset.models if model.name != "Steady"]
    below, at = (
        Estimator(systematic=value, binning="6 h", fluxes="least_squares").run_field(dataset)
        for value in (0.149, 0.15)
    )
    assert without_numbers(at.notes) == without_numbers(below.notes)
    one, other = (field.residual_map(binsz=2 * u.deg).data for field in (below, at))
    assert np.nanmax(one) > 3
    assert_allclose(other, one, rtol=0.01, atol=0.05)


def without_numbers(notes):
    return [re.sub(r"[\d.]+", "", note) for note in notes]


def test_a_poor_fit_is_noted_and_a_good_one_is_not(field):
    dataset = small_field(fluxes={**true_fluxes(), "Steady": 0.3})
    dataset.models = [model for model in dataset.models if model.name != "Steady"]
    poor = Estimator(binning="constant", systematic=0).run_field(dataset)
    assert any("the fit is poor" in note for note in poor.notes)
    assert not any("the fit is poor" in note for note in field.notes)


def test_penalty_and_minimum_length_by_source(dataset):
    field = Estimator(
        penalty={"flare x-1": 1e6, "Steady": 0.1, "Far": 3}, min_length={"Steady": 7}
    ).run_field(dataset)
    assert len(field.bins("Flare X-1")) == 1
    assert len(field.bins("Steady")) > 3
    assert field.bins("Steady")["n_exposures"].min() >= 7


def test_two_sources_at_one_position_have_no_flux(caplog):
    places = {"A": (0, 0), "B": (0, 0), "C": (4, 3)}
    field = Estimator().run_field(small_field(places, {"A": 0.05, "B": 0.02, "C": 0.03}))
    summary = field.summary()
    assert summary["flags"].tolist() == ["undetermined,confused"] * 2 + [""]
    assert summary["confused_with"].tolist() == ["B", "A", ""]
    assert np.isnan(summary["flux"][:2]).all() and np.isnan(field["A"].flux.data).all()
    assert abs(pulls(summary[2:], 0.03)) < 3
    assert "do not determine the flux of A (with B), B (with A)" in caplog.text


def test_staring_with_a_fitted_pattern_gives_no_flux():
    field = Estimator().run_field(small_field({"A": (2, 1)}, {"A": 0.05}, n=6, dither="staring"))
    row = field.summary()[0]
    assert np.isnan(row["flux"]) or row["flux_err"] > 0.05
    assert any("dither too little" in note for note in field.notes)


def test_extended_emission_is_one_more_component(tmp_path):
    glow = SkyModel(default_spectrum(), GaussianSpatialModel.from_position(CENTER), name="Glow")
    glow.spatial_model.sigma.value = 3
    models = [point_source("A", offset(5, 2)), glow]
    dataset = simulate_dataset(
        models, dither_pointings(CENTER, 50), fluxes={"A": 0.02, "Glow": 0.1}
    )
    field = Estimator(binning={"Glow": "constant"}).run_field(dataset)
    assert np.abs(pulls(field.summary(), [0.02, 0.1])).max() < 3
    field.write_pha("Glow", 0, tmp_path / "glow.pha")


def test_one_exposure():
    dataset = small_field({"A": (2, 1)}, {"A": 0.1}, n=1, background_pattern=np.ones(19))
    with pytest.raises(ValueError, match=r"simulated data.*pattern"):
        Estimator().run(dataset)
    dataset.background = SPIBackground(pattern=np.ones(19))
    curve = Estimator().run(dataset)
    assert abs(curve.flux.data.item() - 0.1) < 3 * curve.flux_err.data.item() < 0.05


def test_a_field_with_no_source_in_view_still_has_a_background():
    field = Estimator().run_field(small_field({"Far": (60, 0)}, {"Far": 1}))
    assert (len(field), len(field.summary()), field.unseen) == (0, 0, ["Far"])
    assert field.background()["n_exposures"].sum() == N
    assert "none of the dataset's sources is in view" in field.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "Far"}, "'Far' is never in view"),
        ({"source": "Stedy"}, "closest names are 'Steady'"),
        ({"source": 9}, "no source number 9"),
        ({"source": offset(9, 9)}, "no source within"),
        ({}, "choose one of Flare X-1, Steady"),
        ({"source": 0, "energy_edges": [25, 40] * u.keV}, "nearest are 35 and 50"),
        ({"source": 0, "binning": {"Stedy": "constant"}}, "closest names"),
        ({"source": 0, "penalty": {"Steady": 1, "steady": 2}}, "given twice"),
    ],
)
def test_options_that_do_not_suit_the_data(dataset, options, message):
    with pytest.raises(ValueError, match=message):
        Estimator(**options).run(dataset)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"energy_edges": [25, 50]}, "needs a unit"),
        ({"energy_edges": [50, 25] * u.keV}, "must rise"),
        ({"energy_edges": 50 * u.keV}, "two or more"),
        ({"method": "best"}, "method must be one of"),
        ({"method": "image"}, "needs light curves"),
        ({"penalty": -1}, "penalty must be a number"),
        ({"penalty": {"A": "xic"}}, "penalty of A"),
        ({"false_alarm": 0}, "false_alarm"),
        ({"min_length": 1.5}, "whole number"),
        ({"binning": "daily"}, "a duration such as"),
        ({"binning": {"A": 3}}, "binning of A"),
        ({"binning": -1 * u.h}, "one positive duration"),
        ({"binning": [[52700, 52702], [52701, 52703]]}, "overlap"),
        ({"change_points": [52700]}, "must be a dict"),
        ({"change_points": {"A": "soon"}}, "cannot read 'soon'"),
        ({"fluxes": "best"}, "fluxes must be one of"),
        ({"max_gap": 10}, "max_gap must be a duration"),
        ({"max_gap": "0 d"}, "max_gap: a time scale must be one positive"),
        ({"systematic": 2}, "systematic"),
        ({"bootstrap": 1}, "bootstrap"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"external_options": {"scale": 3}}, "no 'scale'"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message) as error:
        Estimator(**options)
    assert "\n" not in str(error.value)


def test_input_without_sources_or_spi_data(dataset):
    for run in (Estimator().run, Estimator(transients="off").run_field):
        with pytest.raises(ValueError, match="set its models"):
            run(dataset.copy())
    with pytest.raises(ValueError, match="needs an SPIDataset"):
        Estimator().run_field("og_spi.fits")


def test_a_run_changes_neither_estimator_nor_dataset_and_the_result_stands_alone():
    dataset, estimator = small_field(), Estimator("Steady", binning="constant")
    before = str(estimator), dataset.models.to_dict()
    field = estimator.run_field(dataset)
    assert before == (str(estimator), dataset.models.to_dict())
    curve = field["Steady"]
    flux = curve.flux.data.copy()
    dataset.models["Steady"].spectral_model.amplitude.value *= 2
    field["Steady"].reference_spectral_model.amplitude.value *= 2
    assert_array_equal(curve.flux.data, flux)
    assert_array_equal(pickle.loads(pickle.dumps(field))["Steady"].flux.data, flux)


@pytest.mark.parametrize("shared_bins", [True, False])
def test_ctrl_c_gives_the_best_bins_so_far(dataset, monkeypatch, caplog, shared_bins):
    find_bins = segmentation.find_bins

    def stopped(*args, **options):
        return replace(find_bins(*args, **options), interrupted=True)

    monkeypatch.setattr(
        "gammapy_spiseg.core.counts.search_and_refit.find_bins", stopped, raising=False
    )
    monkeypatch.setattr(segmentation, "find_bins", stopped)
    with caplog.at_level(logging.WARNING):
        field = Estimator(None, EDGES, shared_bins=shared_bins, bootstrap=5).run_field(dataset)
    assert field.interrupted and "interrupted" in caplog.text
    assert all("interrupted" in flags for flags in field.summary()["flags"])
    assert field.lightcurve("Flare X-1", band=2).meta["STOPPED"]
    assert len(field.bins("Flare X-1", band=2)) >= 3


def test_progress_shows_the_cost_only_when_wanted(dataset, capsys):
    Estimator().run_field(dataset)
    assert capsys.readouterr().err == ""
    Estimator(progress=True).run_field(dataset)
    shown = capsys.readouterr().err
    assert "Time bins, 25-70 keV" in shown and "cost" in shown


def test_a_bad_exposure_is_listed_and_can_be_dropped():
    dataset = small_field()
    counts = dataset.observation.counts.copy()
    counts[12, 3:9:2] *= 1.2
    dataset.counts = counts
    name = dataset.pointings["id"][12]
    kept = Estimator().run_field(dataset)
    assert (name, 12, -1, False) in [
        tuple(row) for row in kept.outliers()["id", "exposure", "detector", "dropped"]
    ]
    field = Estimator(drop_outliers=True).run_field(dataset)
    outliers = field.outliers()
    assert 12 in outliers["exposure"][outliers["dropped"]]
    assert outliers["reduced_chi2"].max() > 10
    assert 12 not in field.exposures("Steady")
    assert field.summary()["n_bins"].tolist() == [3, 1, 1, 1]
    assert any(f"dropped as outliers: {name}" in note for note in field.notes)


def test_bootstrap_errors(dataset):
    field = Estimator(bootstrap=30, effort=0, fluxes="least_squares").run_field(dataset)
    bins = field.bins("Flare X-1")
    # The choice of bins adds to the errors: 300 samples give 1.15, 1.30 and 1.08 times flux_err.
    # 30 samples are good to 13 %.
    ratio = bins["flux_err_bootstrap"] / bins["flux_err"]
    assert_allclose(ratio, [1.15, 1.30, 1.08], rtol=0.3)
    assert 1 < ratio.mean() < 1.4
    assert not np.allclose(bins["flux_err_bootstrap"], bins["flux_err"], rtol=1e-3)


def test_the_result_does_not_depend_on_the_order_of_the_sources(field):
    other = Estimator().run_field(small_field(dict(reversed(PLACES.items()))))
    assert other.names == field.names[::-1]
    one, other = field.summary(), other.summary()[::-1]
    assert_allclose(other["flux_ls"], one["flux_ls"], rtol=1e-4)
    # The posterior's means are of some hundred draws, so two runs differ by a tenth of an error.
    assert np.abs(pulls(other, one["flux"].data)).max() < 0.3


def test_a_band_with_masked_channels_says_that_it_is_extrapolated():
    dataset = small_field()
    dataset.mask_fit = np.array([[[False, True, True]]])
    field = Estimator(energy_edges=EDGES[[0, -1]]).run_field(dataset)
    steady = field.bins("Steady")[0]
    assert abs(steady["flux"] - 0.05) < 3 * steady["flux_err"]
    assert any("1 of its 3 channels are masked" in note for note in field.notes)


def test_an_energy_axis_gives_the_bands(dataset):
    axis = dataset.counts.geom.axes["energy"]
    curve = Estimator("Steady", axis, binning="constant").run(dataset)
    assert curve.energy_axis == axis


def test_least_squares_errors_on_found_bins_come_with_a_caveat(dataset, field):
    def caveats(result):
        return [note for note in result.notes if "take the found bins as given" in note]

    assert not caveats(field)
    assert len(caveats(Estimator(fluxes="least_squares").run_field(dataset))) == 1
    for options in ({"binning": "6 h"}, {"bootstrap": 2}):
        assert not caveats(Estimator(fluxes="least_squares", **options).run_field(dataset))
