"""Curves, averages and folds, and the spectra of such groups."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time, TimeDelta
from gammapy.data import GTI
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.modeling.models import ExpCutoffPowerLawSpectralModel, SkyModel
from helpers.small_field import EDGES, FLARE, N, band_share, mid_mjd, pulls, small_field
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg import FieldResult
from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg.estimators.results.groups import by_phase, to_groups

STATES = np.where((np.arange(N) >= FLARE.start) & (np.arange(N) < FLARE.stop), "high", "low")


def test_the_curve_has_a_row_for_each_exposure_in_view(field):
    curve = field.curve("Flare X-1")
    assert np.abs(pulls(curve, np.where(STATES == "high", 0.1, 0.02))).max() < 3.5
    assert curve["flux"].unit == "cm-2 s-1" and curve["time_min"].scale == "tt"
    assert_array_equal(field.curve("Rim")["exposure"], field.exposures("Rim"))


def test_labels_come_sorted_and_give_the_states(field):
    table = field.average("Flare X-1", STATES)
    assert table["label"].tolist() == ["high", "low"]
    assert table["n_exposures"].tolist() == [20, 55]
    assert np.abs(pulls(table, [0.1, 0.02])).max() < 3
    assert table["livetime"].sum() == pytest.approx(field.bins(0)["livetime"].sum())


@pytest.mark.parametrize("form", ["mjd", "iso", "time", "gti", "table", "edges"])
def test_every_form_of_intervals_equals_labels(dataset, field, form):
    mjd = mid_mjd(dataset)[[[30, 60], [10, 30]]] - 1e-4
    time = Time(mjd, format="mjd", scale="tt")
    forms = {
        "mjd": mjd,
        "iso": time.utc.isot.tolist(),
        "time": list(time),
        "gti": GTI.create(time[:, 0], time[:, 1]),
        "table": Table({"time_min": time[:, 0], "time_max": time[:, 1]}),
        "edges": np.unique(mjd),
    }
    table = field.average("Steady", forms[form])
    labelled = field.average("Steady", [None] * 10 + [1] * 20 + [2] * 30 + [np.nan] * 15)
    assert_allclose(table["time_min"].mjd, mjd[::-1, 0], rtol=0, atol=1e-7)
    assert_array_equal(
        table["flux", "flux_err"].as_array(), labelled["flux", "flux_err"].as_array()
    )


def test_labelled_intervals_are_pooled(dataset, field):
    edges = np.append(mid_mjd(dataset)[[50, 0, 30]], mid_mjd(dataset)[-1] + 1) - 1e-4
    table = Table({"time_min": edges[:3], "time_max": edges[[3, 2, 0]]})
    table["label"] = ["low", "low", "high"]
    assert_array_equal(field.average(0, table)["flux"], field.average(0, STATES)["flux"])


def test_response_errors_do_not_weigh_a_bright_flare_down():
    flux = np.where(np.arange(50) < 25, 0.01, 1.0)
    dataset = small_field({"A": (0, 0)}, {"A": flux}, n=50)
    model = dataset.counts_model(*EDGES[[0, -1]])
    weights = (model.sources.to_dense()[..., 0] ** 2 / model.counts).sum(axis=1)
    field = Estimator(systematic=0.05, binning="constant", effort=0).run_field(dataset)
    for table in (field.bins("A"), field.average("A", np.zeros(50))):
        assert table["flux"][0] == pytest.approx(np.average(flux, weights=weights), rel=0.02)


def test_averages_are_not_smoothed(field):
    table = field.average("Steady", "exposure")
    assert pulls(table, 0.05).std() == pytest.approx(1, abs=0.25)
    assert np.std(table["flux"]) > 3 * np.std(field.curve("Steady")["flux"])


def test_a_fold_keeps_the_depth_of_a_faint_eclipse():
    mjd = mid_mjd(small_field({"A": (0, 0)}, {"A": 0}, n=150))
    hidden = (mjd - 52700) / 0.37 % 1 < 0.25
    dataset = small_field({"A": (0, 0)}, {"A": 0.006 * ~hidden}, n=150)
    field = Estimator().run_field(dataset)
    fold = field.fold("A", 0.37, 52700, n_bins=4)
    assert fold["phase_max"].tolist() == [0.25, 0.5, 0.75, 1]
    assert fold["n_exposures"][0] == hidden.sum()
    assert np.abs(pulls(fold, [0, 0.006, 0.006, 0.006])).max() < 3 < fold["significance"][1:].min()
    epoch = Time(52700 + 37, format="mjd", scale="tt").utc
    for period in (8.88 * u.h, "0.37 d", TimeDelta(0.37, format="jd")):
        assert_array_equal(field.fold("A", period, epoch, 4)["flux"], fold["flux"])
    assert "smears" in field.fold("A", 1 * u.h, 52700).meta["notes"][-1]


def test_a_group_without_exposures_is_nan_with_a_note(dataset, field, caplog, tmp_path):
    groups = [mid_mjd(dataset)[[0, 20]], [60000, 60001]]
    table = field.average("Steady", groups)
    assert np.isfinite(table["flux"]).tolist() == [True, False]
    assert (table["n_exposures"][1], table["flags"][1]) == (0, "undetermined")
    assert "NaN, in MJD 60000.000-60001.000" in table.meta["notes"][0]
    assert table.meta["notes"][0] in caplog.text
    assert np.isnan(field.average("Steady", groups[1:])["flux"]).all()
    with pytest.raises(ValueError, match="no exposure saw it in MJD 60000"):
        field.write_pha("Steady", 1, tmp_path / "none.pha", groups=groups)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a", "b"], "2 labels were given, but there are 75 exposures"),
        (np.zeros(N - 1), "74 labels"),
        ([], "0 labels"),
        ([52702, 52701], "rising order"),
        ([[52700, 52702], [52701, 52703]], "overlap"),
        ([[52702, 52701]], "must stop after it starts"),
        ([[52700, np.nan]], "nan is not an MJD"),
        ([1, "a", 2] * 25, "cannot be sorted"),
        ([None] * N, "no exposure has a label"),
        ("weekly", "a duration such as"),
        (3, "must be time intervals"),
    ],
)
def test_bad_groups_are_refused(field, groups, message):
    with pytest.raises(ValueError, match=message):
        field.average("Steady", groups)


@pytest.mark.parametrize(
    ("fold", "message"),
    [
        *(((p, 52700), "period must be") for p in (0, -1 * u.d, np.nan, 3 * u.keV, "x", [1, 2])),
        ((1, np.inf), "epoch"),
        ((1, [52700, 52701]), "epoch must be one time"),
        ((1, 52700, 0), "n_bins"),
        ((1, 52700, 2.5), "n_bins"),
    ],
)
def test_bad_folds_are_refused(field, fold, message):
    with pytest.raises(ValueError, match=message):
        field.fold("Steady", *fold)


def pointings(n):
    return Table({"tstart": 1200 + np.arange(n) / 7, "tstop": 1200.1 + np.arange(n) / 7})


@given(
    st.one_of(
        st.lists(kind, min_size=1, max_size=9)
        for kind in (st.integers(-3, 3), st.booleans(), st.sampled_from("abc"), st.dates())
    )
    | st.lists(st.tuples(st.integers(0, 2), st.sampled_from("ab")), min_size=1, max_size=9)
)
def test_any_sortable_labels_make_groups(labels):
    groups = to_groups(labels, pointings(len(labels)), np.arange(0))
    assert groups.columns["label"].tolist() == sorted(set(labels))
    assert groups.columns["label"][groups.index].tolist() == labels


@given(st.floats(0.01, 100), st.floats(45000, 60000), st.integers(1, 20))
def test_each_exposure_lies_in_its_step_of_phase(period, epoch, n_bins):
    groups = by_phase(pointings(20), period, epoch, n_bins)
    phase = (51544 + 1200.05 + np.arange(20) / 7 - epoch) / period
    centre = (groups.index + 0.5) / n_bins
    assert (np.abs((phase - centre + 0.5) % 1 - 0.5) <= 0.5 / n_bins + 1e-6).all()


def test_hardness_and_spectra_of_groups(three_bands):
    table = three_bands.hardness("Flare X-1", groups=STATES)
    assert table["label"].tolist() == ["high", "low"]
    ratio = band_share(35, 50) / band_share(25, 35)
    assert np.abs((table["ratio"] - ratio) / table["ratio_err"]).max() < 3
    spectrum = three_bands.spectrum("Flare X-1", 1, groups=STATES)
    rows = [three_bands.average("Flare X-1", STATES, band)[1] for band in range(3)]
    assert_allclose(spectrum.flux.data.ravel(), [row["flux"] for row in rows])
    assert_allclose(spectrum.flux_err.data.ravel(), [row["flux_err"] for row in rows])
    assert len(spectrum.gti.table) == 55
    fold = three_bands.fold("Steady", 0.3, 52700, 3, band=2)
    assert three_bands.hardness("Steady", groups=fold)["phase_min"].tolist() == [0, 1 / 3, 2 / 3]
    assert_allclose(three_bands.spectrum("Steady", 2, groups=fold).flux.data[2], fold["flux"][2])


@pytest.mark.parametrize("groups", [None, STATES])
def test_the_channels_of_a_pha_add_up_to_the_bands_flux_and_error(field, groups, tmp_path):
    field.write_pha("Flare X-1", 1, tmp_path / "bin.pha", groups=groups)
    row = (field.bins(0) if groups is None else field.average(0, groups))[1]
    data = SpectrumDatasetOnOff.read(tmp_path / "bin.pha")
    spectrum = field[0].reference_spectral_model
    data.models = SkyModel(spectrum)
    unit = data.npred_signal().data.sum() / spectrum.integral(*EDGES[[0, -1]]).value
    assert abs(data.excess.data.sum() / unit - row["flux"]) < 0.1 * row["flux_err"]
    error = np.sqrt(data.counts.data.sum() + data.counts_off.data.sum()) / unit
    assert 0.99 < error / np.sqrt(row["flux_err"] ** 2 - row["flux_err_shape"] ** 2) < 1.2
    assert len(data.gti.table) == row["n_exposures"]


def test_a_result_read_back_gives_the_same(tmp_path):
    dataset = small_field()
    cutoff = ExpCutoffPowerLawSpectralModel(reference="40 keV", lambda_="0.02 keV-1", index=1)
    dataset.models["Steady"].spectral_model = cutoff
    field = Estimator(None, [25, 50, 70] * u.keV, systematic=0.02, effort=0).run_field(dataset)
    field.write(tmp_path / "first.fits")
    FieldResult.read(tmp_path / "first.fits").write(tmp_path / "field.fits")
    saved = FieldResult.read(tmp_path / "field.fits")
    calls = [
        lambda own: own.curve("Rim", band=1),
        lambda own: own.average("Flare X-1", STATES),
        lambda own: own.fold("Steady", 0.3, 52700, band=1),
        lambda own: own.hardness("Steady", groups="revolution"),
    ]
    for call in calls:
        one, other = call(field), call(saved)
        assert (one.colnames, one.meta) == (other.colnames, other.meta)
        for name in one.colnames:
            assert_array_equal(one[name], other[name])
    for name, own in (("fresh", field), ("saved", saved)):
        own.write_pha("Steady", 0, tmp_path / f"{name}.pha", groups=STATES)
    for end, column in ((".pha", "COUNTS"), ("_bkg.fits", "COUNTS"), ("_arf.fits", "SPECRESP")):
        one, other = (
            fits.getdata(tmp_path / f"{name}{end}")[column] for name in ("fresh", "saved")
        )
        assert_allclose(other, one, rtol=1e-4, atol=1e-9)
