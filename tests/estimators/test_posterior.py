"""The posterior's fluxes in the estimator's tables."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from helpers.small_field import CENTER, FLARE, N, mid_mjd, pulls, small_field
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg import point_source, simulate_dataset
from gammapy_spiseg.core.posterior.summaries import Posterior
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.estimators import band_fits


def test_least_squares_stay_as_columns_and_as_an_option(dataset, field, tmp_path):
    plain = Estimator(fluxes="least_squares").run_field(dataset)
    assert (field.bands[0].fluxes, plain.bands[0].fluxes) == ("posterior", "least_squares")
    for ours, theirs in [(field.summary(), plain.summary()), (field.bins(0), plain.bins(0))]:
        assert_allclose(ours["flux_ls"], theirs["flux"], rtol=1e-9)
        assert_allclose(ours["flux_ls_err"], theirs["flux_err"], rtol=1e-9)
        assert (ours["flux"] != theirs["flux"]).all()
        # These steps are beyond doubt, and nothing else varies, so the two nearly agree.
        assert np.abs(pulls(ours, theirs["flux"].data)).max() < 0.7
        assert_allclose(ours["flux_err"], theirs["flux_err"], rtol=0.25)
    field.write_lightcurve(0, tmp_path / "curve.fits")
    assert fits.getval(tmp_path / "curve.fits", "FLUXES") == "posterior"
    written = fits.getdata(tmp_path / "curve.fits")["flux_ls"].ravel()
    assert_array_equal(written, field.bins(0)["flux_ls"])
    with pytest.raises(ValueError, match="fluxes='posterior'"):
        plain.curve(0)


@pytest.mark.parametrize("options", [{"method": "greedy"}, {"statistic": "chi2"}])
def test_the_papers_settings_give_least_squares(dataset, options):
    bins = Estimator(binning="constant", **options).run_field(dataset).bins(0)
    assert_array_equal(bins["flux"], bins["flux_ls"])


def test_the_covariance_holds_the_tables_errors(dataset):
    field = Estimator(index="model", systematic=0).run_field(dataset)
    bins = field.bins("Flare X-1")
    assert_allclose(
        field.bands[0].covariance.diagonal()[bins["index"]], bins["flux_err"] ** 2, 0.01
    )


def test_the_seed_decides_the_result_and_the_threads_do_not(dataset):
    one, two, other = (
        Estimator(effort=0, **options).run_field(dataset).summary()["flux"]
        for options in ({"n_jobs": 1}, {"n_jobs": 2}, {"random_state": 1})
    )
    assert_array_equal(one, two)
    assert (one != other).all()


def test_given_bins_of_a_steady_source_are_not_smoothed(dataset):
    bins = Estimator(binning={"Steady": "exposure"}).run_field(dataset).bins("Steady")
    assert bins["given"][1:].all()
    assert np.std(bins["flux"]) == pytest.approx(np.std(bins["flux_ls"]), rel=0.1)
    assert pulls(bins, 0.05).std() == pytest.approx(1, abs=0.25)


def test_an_earlier_results_bins_are_given_unless_found_in_these_counts(dataset):
    quick = {"effort": 0, "binning": {"Steady": "12 h"}}
    soft = Estimator(None, [25, 35] * u.keV, fluxes="least_squares", **quick).run_field(dataset)
    for band, given in (([25, 50], False), ([35, 50], True)):
        field = Estimator(None, band * u.keV, binning=soft, effort=0).run_field(dataset)
        assert field.bins("Flare X-1")["given"].tolist() == [False, given, given]
        assert field.bins("Steady")["given"].tolist() == [False, True, True, True]


def test_long_bins_on_a_flickering_source_spoil_nothing():
    flux = np.random.default_rng(0).lognormal(np.log(0.15), 0.8, N) * (np.arange(N) < 50)
    dataset = small_field({"A": (0, 0), "B": (4, 3)}, {"A": flux, "B": 0.03})
    binning = {"A": np.append(mid_mjd(dataset)[::25] - 1e-4, mid_mjd(dataset)[-1] + 1e-4)}
    plain = Estimator(binning=binning, fluxes="least_squares").run_field(dataset)
    assert plain.bands[0].reduced_chi2 > 1.5
    field = Estimator(binning=binning).run_field(dataset)
    assert field.bands[0].reduced_chi2 < 1.15 and field.bands[0].systematic < 0.01
    assert not any("poor" in text for text in [*field.notes, *field.bins("A")["flags"]])
    assert field.summary()["n_bins"].tolist() == [3, 1]
    model = dataset.counts_model(25 * u.keV, 70 * u.keV)
    weight = (model.sources.to_dense()[..., 0] ** 2 / model.counts).sum(axis=1).reshape(3, 25)
    truth = np.average(flux.reshape(3, 25), axis=1, weights=weight)
    assert np.abs([*pulls(field.bins("A"), truth), *pulls(field.bins("B"), 0.03)]).max() < 3


def test_a_flare_that_could_be_either_sources_is_named_with_their_sum():
    flare = np.where(np.arange(N) == 40, 0.08, 0.01)
    dataset = small_field({"A": (0, 0), "B": (0.1, 0)}, {"A": flare, "B": 0.01})
    field = Estimator().run_field(dataset)
    name, other = sorted("AB", key=lambda name: -len(field.bins(name)))
    (row,) = [row for row in field.bins(name) if row["first"] == 40]
    assert (row["flags"], row["confused_with"]) == ("confused", other)
    assert abs(row["flux_sum"] - 0.09) < 3 * row["flux_sum_err"] < row["flux_err"] * 1.5
    for source, truth in (("A", 0.08), ("B", 0.01)):
        assert abs(pulls(field.curve(source)[40:41], truth)) < 3


def test_sources_whose_chains_disagree_are_flagged_and_named(dataset, monkeypatch):
    stuck = property(lambda self: np.arange(len(self.disagreement)) != 1)
    monkeypatch.setattr(Posterior, "converged", stuck)
    field = Estimator(effort=0).run_field(dataset)
    assert ["unconverged" in flags for flags in field.summary()["flags"]] == [0, 1, 0, 0]
    assert field.bins("Steady")["flags"][0] == field.curve("Steady")["flags"][0] == "unconverged"
    assert any(note.endswith("(raise effort): Steady") for note in field.notes)


@pytest.mark.parametrize("stage", ["appraise", "sample_band"])
def test_ctrl_c_after_the_search_keeps_least_squares_and_says_so(dataset, monkeypatch, stage):
    def stop(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(band_fits, stage, stop)
    field = Estimator().run_field(dataset)
    bins = field.bins("Flare X-1")
    assert field.interrupted and bins["first"].tolist() == [0, FLARE.start, FLARE.stop]
    assert_array_equal(bins["flux"], bins["flux_ls"])
    assert any("before the posterior was sampled" in note for note in field.notes)


@pytest.mark.parametrize("binning", ["search", "constant"])
def test_a_long_gap_ends_a_bin(binning):
    pointings = dither_pointings(CENTER, 50)
    for name in ("tstart", "tstop"):
        pointings[name][20:] += 5
        pointings[name][35:] += 40
    dataset = simulate_dataset(point_source("A", CENTER), pointings, fluxes={"A": 0.05})
    for gap, first in ((None, [0]), ("10 d", [0, 35]), (2 * u.d, [0, 20, 35])):
        field = Estimator(binning=binning, max_gap=gap, effort=0).run_field(dataset)
        assert field.bins("A")["first"].tolist() == first
