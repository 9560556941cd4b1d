import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.time import Time
from gammapy.datasets import Datasets
from gammapy.estimators import FluxPoints
from gammapy.maps import Map
from gammapy.modeling import Fit
from gammapy.modeling.models import PointSpatialModel, PowerLawSpectralModel, SkyModel
from helpers.small_field import FLARE, N, band_share, mid_mjd, offset, small_field, true_fluxes
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg import FieldResult
from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg.estimators.results.sources import source_table


def test_sources_by_name_index_and_position(field):
    for source in ("STEADY", 1, offset(4, 3.2), offset(4, 3).to_string()):
        assert field.bins(source).meta["name"] == "Steady"
    assert "Far" not in field and "blank" in field and list(field) == field.names
    with pytest.raises(ValueError, match="'Far' is never in view"):
        field["far"]
    with pytest.raises(ValueError, match="band 1 does not exist"):
        field.bins("Steady", band=1)


def test_change_points_and_variability(dataset, field):
    points = field.change_points("Flare X-1")
    assert points["exposure"].tolist() == [FLARE.start, FLARE.stop]
    assert (points["significance"] > 10).all()
    truth = dataset.pointings["tstart"][[FLARE.start, FLARE.stop]] + 51544
    for level in (68, 95):
        low, high = (points[f"time_{end}_{level}"].mjd for end in ("min", "max"))
        assert (low < truth).all() and (truth < high).all() and (high - low < 0.1).all()
    assert len(field.change_points("Steady")) == 0
    variability = field.summary()["variability"]
    assert variability[0] > 0.999 and (variability[1:] < 0.999).all()


def test_background_is_a_rate_for_each_detector(dataset, field):
    rate = field.bands[0].background.sum() / dataset.observation.livetime.sum()
    assert_allclose(field.background()["rate"].quantity, rate / u.s, rtol=0.01)


def test_hardness(three_bands):
    table = three_bands.hardness("Flare X-1", soft=0, hard=1)
    ratio = band_share(35, 50) / band_share(25, 35)
    assert np.abs((table["ratio"] - ratio) / table["ratio_err"]).max() < 3
    assert_allclose(table["hardness"], (table["ratio"] - 1) / (table["ratio"] + 1))
    assert_allclose(table["hardness_err"], 2 * table["ratio_err"] / (table["ratio"] + 1) ** 2)
    assert np.isnan(three_bands.hardness("Blank")["ratio"]).all()


def test_spectrum_of_a_bin(three_bands):
    spectrum = three_bands.spectrum("Flare X-1", 1)
    assert spectrum.geom.axes.names == ["energy"]
    assert_allclose(spectrum.flux.data, three_bands["Flare X-1"].flux.data[1])
    assert len(spectrum.gti.table) == FLARE.stop - FLARE.start


def test_bins_as_intervals_and_as_time_series(dataset, field):
    pieces = dataset.split_by_time(field.time_intervals("Flare X-1"))
    bins = field.bins("Flare X-1")
    assert [len(piece.pointings) for piece in pieces] == bins["n_exposures"].tolist()
    series = field.to_time_series("Flare X-1")
    assert np.abs((series.time_bin_end - bins["time_max"]).sec).max() < 1e-3
    assert_array_equal(series["flux"], bins["flux"])
    assert len(field.to_time_series("Steady")) == 1


def test_bins_go_to_the_dataset(field):
    dataset = small_field()
    dataset.time_bins = field
    assert np.abs((dataset.time_bins["Flare X-1"] - field.bins(0)["time_min"][1:]).sec).max() < 1e-3


def test_upper_limits_are_opt_in_and_hide_no_flux(dataset, field):
    binning = {"Blank": "3 h", "default": field}
    plain = Estimator("Blank", binning=binning).run(dataset)
    assert not plain.has_ul and not plain.is_ul.data.any() and (plain.flux.data < 0).any()
    limited = Estimator(binning=binning, selection_optional="ul", n_sigma_ul=3).run_field(dataset)
    curve = limited["Blank"]
    assert_array_equal(curve.flux.data, plain.flux.data)
    assert_allclose(curve.flux_ul.data, plain.flux.data.clip(0) + 3 * plain.flux_err.data)
    assert_array_equal(curve.is_ul.data, plain.sqrt_ts.data < 2)
    assert limited.to_flux_points_dataset("Blank").mask.all()


def test_flux_points_dataset_fits_the_spectrum(three_bands):
    points = three_bands.to_flux_points_dataset("Steady")
    spectrum = PowerLawSpectralModel(index=2.5, amplitude="1e-3 cm-2 s-1 keV-1", reference="40 keV")
    points.models = SkyModel(spectrum)
    assert Fit().run(Datasets([points])).success
    assert abs(spectrum.index.value - 2) < 3 * spectrum.index.error < 0.5
    assert spectrum.integral(25 * u.keV, 70 * u.keV).value == pytest.approx(0.05, rel=0.1)


def test_stock_gammapy_plots_and_writes_a_curve(field, tmp_path):
    for name in ("Flare X-1", "Steady"):
        curve = field[name]
        assert curve.plot(sed_type="flux", axis_name="time").figure.clear() is None
        curve.write(tmp_path / "stock.fits", format="lightcurve", overwrite=True)
        again = FluxPoints.read(tmp_path / "stock.fits", format="lightcurve")
        assert u.allclose(again.flux.quantity, curve.flux.quantity, rtol=1e-6)


def test_residual_map_of_a_time_range_finds_a_missing_transient(tmp_path):
    flux = np.where((np.arange(N) >= 25) & (np.arange(N) < 35), 0.03, 0)
    dataset = small_field({"Steady": (4, 3), "New": (-2, -3)}, {"Steady": 0.05, "New": flux})
    dataset.models = [dataset.models["Steady"]]
    field = Estimator(binning="constant").run_field(dataset)
    during = Time(mid_mjd(dataset)[[25, 35]] - 1e-4, format="mjd", scale="tt")
    image = field.residual_map(time_range=during, binsz=1 * u.deg)
    image.write(tmp_path / "map.fits")
    peak = field.residual_peaks(Map.read(tmp_path / "map.fits"))[0]
    assert SkyCoord(peak["ra"], peak["dec"], unit="deg").separation(offset(-2, -3)).deg < 0.5
    assert abs(peak["flux"] - 0.03) < 3 * peak["flux_err"] and peak["nearest"] == "Steady"
    quiet = field.residual_map(time_range=mid_mjd(dataset)[[50, 74]], binsz=1 * u.deg)
    assert len(field.residual_peaks(quiet)) == 0
    with pytest.raises(ValueError, match="no usable exposure"):
        field.residual_map(time_range=[60000, 60001])


def assert_same_table(one, other):
    assert (one.colnames, one.meta) == (other.colnames, other.meta)
    for name in one.colnames:
        if isinstance(one[name], Time):
            assert (one[name] == other[name]).all()
        else:
            assert one[name].unit == other[name].unit
            assert_array_equal(one[name], other[name])


def test_a_saved_field_reads_back(three_bands, tmp_path):
    three_bands.write(tmp_path / "field.fits")
    saved = FieldResult.read(tmp_path / "field.fits")
    for name in ("names", "unseen", "settings", "versions", "notes", "response", "interrupted"):
        assert getattr(saved, name) == getattr(three_bands, name)
    assert_same_table(saved.summary(), three_bands.summary())
    assert_same_table(saved.pointings, three_bands.pointings)
    for band, (one, other) in enumerate(zip(saved.bands, three_bands.bands, strict=True)):
        assert (one.label, one.chi2, one.dof) == (other.label, other.chi2, other.dof)
        assert_array_equal(one.residuals, other.residuals)
        assert_array_equal(one.covariance.toarray(), other.covariance.toarray())
        for method in (FieldResult.background, FieldResult.outliers, FieldResult.correlations):
            assert_same_table(method(saved, band), method(three_bands, band))
        for name in saved:
            for method in (FieldResult.bins, FieldResult.change_points):
                assert_same_table(method(saved, name, band), method(three_bands, name, band))
    assert_allclose(saved["Rim"].flux.data, three_bands["Rim"].flux.data, rtol=1e-12)
    assert_allclose(saved["Rim"].dnde.quantity, three_bands["Rim"].dnde.quantity, rtol=1e-6)
    with pytest.raises(ValueError, match="binning=field"):
        saved.residual_map()
    with pytest.raises(FileExistsError):
        saved.write(tmp_path / "field.fits")


def test_other_damaged_or_newer_files_are_refused(field, tmp_path):
    field.write_lightcurve("Steady", tmp_path / "curve.fits")
    with pytest.raises(ValueError, match=r"curve\.fits: not a field's result"):
        FieldResult.read(tmp_path / "curve.fits")
    field.write(tmp_path / "field.fits")
    with fits.open(tmp_path / "field.fits") as hdus:
        hdus[:-1].writeto(tmp_path / "cut.fits")
        hdus[0].header["SPISEGV"] = 3
        hdus.writeto(tmp_path / "newer.fits")
    with pytest.raises(ValueError, match=r"cut\.fits: the saved result is damaged"):
        FieldResult.read(tmp_path / "cut.fits")
    with pytest.raises(ValueError, match="newer"):
        FieldResult.read(tmp_path / "newer.fits")


def test_an_empty_field_is_saved_too(tmp_path):
    Estimator().run_field(small_field({"Far": (60, 0)}, {"Far": 1})).write(tmp_path / "field.fits")
    saved = FieldResult.read(tmp_path / "field.fits")
    assert (len(saved.summary()), saved.background()["n_exposures"].sum()) == (0, N)


def test_close_sources_are_confused_and_their_sum_is_right():
    fluxes = {"A": 0.05, "B": 0.03, "Steady": true_fluxes()["Steady"]}
    dataset = small_field({"A": (0, 0), "B": (0.5, 0), "Steady": (4, 3)}, fluxes)
    field = Estimator().run_field(dataset)
    assert field.summary()["confused_with"].tolist() == ["B", "A", ""]
    assert tuple(field.correlations()[0])[:2] == ("A", "B")
    a, b = field.bins("A")[0], field.bins("B")[0]
    assert (a["flags"], a["confused_with"]) == ("confused", "B")
    rows = [a["index"], b["index"]]
    error = np.sqrt(field.bands[0].covariance[rows][:, rows].sum())
    assert error < a["flux_err"] and abs(a["flux"] + b["flux"] - 0.08) < 3 * error


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("place", [("-10 deg", "20 deg"), ("1 rad", "-0.5 rad")])
def test_the_table_has_a_sources_equatorial_position(place, frame):
    spatial = PointSpatialModel(lon_0=place[0], lat_0=place[1], frame=frame)
    (row,) = source_table([SkyModel(PowerLawSpectralModel(), spatial)])
    expected = SkyCoord(*place, frame=frame).icrs
    assert_allclose([row["ra"], row["dec"]], [expected.ra.deg, expected.dec.deg], atol=1e-10)
