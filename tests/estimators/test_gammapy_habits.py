"""What users of Gammapy's own estimator and flux points expect."""

import inspect

import astropy.units as u
import numpy as np
import pytest
from gammapy import estimators as stock
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.estimators.utils import get_rebinned_axis
from gammapy.modeling import Fit
from gammapy.modeling.models import GaussianSpectralModel, PowerLawSpectralModel, SkyModel
from helpers.small_field import EDGES, small_field
from numpy.testing import assert_allclose

from gammapy_spiseg import FieldResult, LightCurveSegmentationEstimator, read_lightcurve
from gammapy_spiseg.data.times import to_time
from gammapy_spiseg.io.catalog.read import default_spectrum
from gammapy_spiseg.io.spectra.read import read_spectrum


def estimator(**options):
    return LightCurveSegmentationEstimator(fluxes="least_squares", systematic=0, **options)


def one_source():
    return small_field({"A": (0, 0)}, {"A": 0.05}, n=30)


@pytest.fixture(scope="module")
def steady():
    return estimator(index="model").run_field(one_source())


@pytest.mark.parametrize(
    "spectrum",
    [
        PowerLawSpectralModel(),
        PowerLawSpectralModel(amplitude="0 cm-2 s-1 keV-1", reference="100 keV"),
        PowerLawSpectralModel(amplitude="-1 m-2 s-1 MeV-1", reference="1 MeV"),
    ],
)
def test_only_the_shape_of_the_model_matters(steady, spectrum):
    dataset = one_source()
    dataset.models = [SkyModel(spectrum, dataset.models[0].spatial_model, name="A")]
    curve = estimator().run(dataset)
    assert curve.flux.unit == "cm-2 s-1"
    assert_allclose(curve.flux.data.ravel(), steady.bins("A")["flux"], rtol=1e-6)
    assert_allclose(curve.flux_err.data.ravel(), steady.bins("A")["flux_err"], rtol=1e-6)


def test_the_norm_counts_a_line_of_the_model():
    dataset = one_source()
    line = GaussianSpectralModel(amplitude="1 cm-2 s-1", mean="40 keV", sigma="0.02 keV")
    dataset.models = [
        SkyModel(default_spectrum() + line, dataset.models[0].spatial_model, name="A")
    ]
    curve = estimator().run(dataset)
    assert_allclose(curve.flux.data / curve.norm.data, 1 + 0.06 * (1 / 25 - 1 / 70))


def test_one_bin_is_plotted_against_time(steady):
    assert steady["A"].plot().get_xlabel().startswith("Time")


def test_variables_in_paths(steady, tmp_path, monkeypatch):
    monkeypatch.setenv("MYDATA", str(tmp_path))
    steady.write_lightcurve("A", "$MYDATA/curve.fits")
    steady.write("$MYDATA/field.fits")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["curve.fits", "field.fits"]
    assert FieldResult.read("$MYDATA/field.fits").names == ["A"]
    assert len(read_lightcurve("$MYDATA/curve.fits")) == 1


def test_time_intervals_and_n_sigma(tmp_path):
    dataset = one_source()
    start = dataset.observation.pointings["tstart"].data
    edges = [start[[0, 1]] - 5, start[[0, 10]], start[[20, 29]]]
    intervals = [to_time(pair) for pair in edges]
    field = estimator(time_intervals=intervals, n_sigma=2, reoptimize=True).run_field(dataset)
    bins = estimator(binning=intervals).run_field(dataset).bins("A")[[0, 2]]
    field.write(tmp_path / "field.fits")
    for curve in (field["A"], FieldResult.read(tmp_path / "field.fits")["A"]):
        assert_allclose(curve.flux.data.ravel(), bins["flux"])
        assert_allclose(curve.flux_err.data.ravel(), 2 * bins["flux_err"])
    assert_allclose(read_lightcurve(curve)["rate_err"], bins["flux_err"])
    assert_allclose(field.to_flux_points_dataset("A").data.flux_err.data.ravel(), bins["flux_err"])
    assert any("1 of 3 intervals have no exposure" in note for note in field.notes)
    with pytest.raises(ValueError, match="not both"):
        estimator(time_intervals=intervals, binning="1 d")


def test_each_of_gammapys_options_is_ours_or_is_explained():
    kinds = stock.LightCurveEstimator, stock.FluxPointsEstimator, stock.flux.FluxEstimator
    theirs = {name for kind in kinds for name in inspect.signature(kind).parameters}
    ours = set(inspect.signature(LightCurveSegmentationEstimator).parameters)
    for name in theirs - ours - {"kwargs"}:
        with pytest.raises(TypeError, match=f"{name}=7 does not carry over: .+"):
            estimator(**{name: 7})
    with pytest.raises(TypeError, match="unexpected keyword argument 'penalti'"):
        estimator(penalti=3)


@pytest.mark.parametrize("steps", [None, ["scan", "ul"]])
def test_resample_axis(steps):
    dataset = one_source()
    start = dataset.observation.pointings["tstart"].data
    edges = np.append(start[::5], start[-1] + 1)

    def curve(edges):
        intervals = list(to_time(np.column_stack([edges[:-1], edges[1:]])))
        options = {"time_intervals": intervals, "selection_optional": steps}
        return estimator(energy_edges=EDGES, **options).run(dataset)

    fine, coarse = curve(edges), curve(edges[::2])
    axis = get_rebinned_axis(
        fine.slice_by_idx({"energy": slice(0, 1)}),
        method="fixed-bins",
        group_size=2,
        axis_name="time",
    )
    joined = fine.resample_axis(axis)
    # A fit on the longer bins is the oracle; the shared background makes it differ a little.
    assert joined.flux.data.shape == (3, 3, 1, 1)
    assert np.all(np.abs(joined.flux.data - coarse.flux.data) < 0.3 * coarse.flux_err.data)
    assert_allclose(joined.flux_err.data, coarse.flux_err.data, rtol=0.15)
    if steps:
        grid = joined.stat_scan.geom.axes["norm"].center.value
        parabola = ((grid - joined.norm.data[1, 2].item()) / joined.norm_err.data[1, 2].item()) ** 2
        assert_allclose(joined.stat_scan.data[1, 2].ravel(), parabola, atol=1e-9)
        assert len(joined.to_table(sed_type="likelihood", format="lightcurve")) == 3


@pytest.mark.parametrize("edges", [EDGES, EDGES[[0, -1]]])
def test_pha_fitted_in_gammapys_default_units_gives_our_flux(edges, tmp_path):
    exact = small_field({"A": (0, 0)}, {"A": 0.05}, n=30, poisson=False, energy_edges=edges)
    field = estimator().run_field(exact)
    field.write_pha("A", 0, tmp_path / "a.pha")
    (ours,) = field.bins("A")
    for read in (SpectrumDatasetOnOff.read, read_spectrum):
        dataset, spectrum = read(tmp_path / "a.pha"), PowerLawSpectralModel()
        spectrum.index.frozen = True
        dataset.models = SkyModel(spectrum)
        assert Fit().run([dataset]).success
        flux = spectrum.integral(25 * u.keV, 70 * u.keV).to_value("cm-2 s-1")
        assert flux == pytest.approx(ours["flux"], rel=1e-3)
        error = flux * spectrum.amplitude.error / spectrum.amplitude.value
        if len(edges) == 2:  # a fit weighs several channels better than their sum does
            assert error == pytest.approx(ours["flux_err"], rel=0.05)
