import numpy as np
import pytest
from astropy.table import Table
from helpers.small_field import FLARE, N, mid_mjd, small_field, true_fluxes
from numpy.testing import assert_allclose

from gammapy_spiseg import FieldResult
from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg.core.inference import bootstrap

CUT = {"penalty": 25}


def monitor(dataset, flux, rows=slice(None), shift=0.0):
    """Another instrument's curve, with a row for each exposure and a scale of 1000."""
    times = [dataset.pointings[name].data + 51544 + shift for name in ("tstart", "tstop")]
    rate = np.random.default_rng(1).normal(1000 * flux * np.ones(N), 0.5)
    names = ("time_min", "time_max", "rate", "rate_err")
    return Table([*times, rate, np.full(N, 0.5)], names=names)[rows]


def test_external_blocks_are_the_bins_even_where_spi_disagrees(dataset, tmp_path):
    flux = true_fluxes()["Flare X-1"]
    flux[:10] = 0.025
    external = {"flare x-1": monitor(dataset, flux), "Far": monitor(dataset, 0.1)}
    field = Estimator(method="image", external=external, external_options=CUT).run_field(dataset)
    assert field.bins("Flare X-1")["first"].tolist() == [0, 10, FLARE.start, FLARE.stop]
    assert list(field.external) == ["Flare X-1"]
    assert any("no external curve covers 3 source(s)" in note for note in field.notes)

    field.write(tmp_path / "field.fits")
    for result in (field, FieldResult.read(tmp_path / "field.fits")):
        table = result.compare_external("Flare X-1")
        assert_allclose(table["rate"], [25, 20, 100, 20], atol=0.6)
        assert table.meta["agreement"]["correlation"] > 0.98
        assert table.meta["agreement"]["slope"] == pytest.approx(1e-3, rel=0.1)
    with pytest.raises(ValueError, match="Steady: no external"):
        field.compare_external("Steady")


@pytest.mark.parametrize(
    ("uncovered", "flare", "steady"),
    [("search", [0, 20, 30, 50], [0, 60]), ("constant", [0, 20], [0])],
)
def test_what_no_curve_covers_is_named_and_searched_or_constant(uncovered, flare, steady):
    fluxes = {**true_fluxes(), "Steady": np.where(np.arange(N) < 60, 0.05, 0.12)}
    fluxes["Flare X-1"][5:12] = 0.1
    dataset = small_field(fluxes=fluxes)
    external = {"Flare X-1": monitor(dataset, 0.02, slice(20))}
    field = Estimator(
        method="image", external=external, external_options=CUT, uncovered=uncovered
    ).run_field(dataset)
    assert field.bins("Flare X-1")["first"].tolist() == flare
    assert field.bins("Steady")["first"].tolist() == steady
    ids = dataset.pointings["id"]
    (note,) = [note for note in field.notes if "does not cover 55 of 75" in note]
    assert note.endswith(f"{ids[20]} to {ids[-1]}")


def test_a_folder_with_spis_own_curve(dataset, field, tmp_path):
    fine = Estimator(binning={"Flare X-1": "exposure", "default": field}).run_field(dataset)
    fine.write_lightcurve("Flare X-1", tmp_path / "anything.fits")
    for external in (tmp_path, {"Flare X-1": fine["Flare X-1"]}):
        image = Estimator(method="image", external=external).run_field(dataset)
        assert {FLARE.start, FLARE.stop} <= set(image.bins("Flare X-1")["first"])
        assert any("errors x 1," in note for note in image.notes)


def test_external_bins_only_start_the_joint_search(dataset):
    external = {"Flare X-1": monitor(dataset, np.where(np.arange(N) < 10, 0.1, 0.02))}
    field = Estimator(external=external, external_options=CUT).run_field(dataset)
    assert field.bins("Flare X-1")["first"].tolist() == [0, FLARE.start, FLARE.stop]


def test_a_named_rule_and_a_forced_point_stand_beside_a_curve(dataset):
    external = {name: monitor(dataset, true_fluxes()[name]) for name in ("Flare X-1", "Steady")}
    field = Estimator(
        method="image",
        external=external,
        external_options=CUT,
        binning={"Steady": "exposure"},
        change_points={"Flare X-1": mid_mjd(dataset)[5] - 1e-4},
    ).run_field(dataset)
    assert field.summary()["n_bins"].tolist() == [4, N, 1, 1]


def test_the_bootstrap_puts_no_step_where_the_curve_allows_none(monkeypatch):
    # The curve is flat over the first 20 exposures. So low a penalty cuts noise everywhere else.
    dataset = small_field(fluxes={**true_fluxes(), "Flare X-1": 0.02})
    external = {"Flare X-1": monitor(dataset, 0.02, slice(20))}
    samples, search = [], bootstrap.search_counts

    def recorded(*args, **options):
        fits, found = search(*args, **options)
        samples.append(np.flatnonzero(found.starts[:, 0]))
        return fits, found

    monkeypatch.setattr(bootstrap, "search_counts", recorded)
    options = {"external": external, "external_options": CUT, "penalty": {"Flare X-1": 0.1}}
    field = Estimator(method="image", bootstrap=3, effort=0, **options).run_field(dataset)
    assert len(samples) == 3
    for first in [field.bins("Flare X-1")["first"], *samples]:
        assert list(first[:2]) == [0, 20] and len(first) > 10


def test_curves_of_other_times_are_refused(dataset):
    external = {"Steady": monitor(dataset, 0.05, shift=400)}
    with pytest.raises(ValueError, match="those of Steady are from other times"):
        Estimator(method="image", external=external).run_field(dataset)
