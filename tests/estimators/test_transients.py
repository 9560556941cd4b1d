"""Sources that the catalogue lacks, through the estimator."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers.small_field import EDGES, band_share, offset, small_field
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg import (
    FieldResult,
    LightCurveSegmentationEstimator,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg.core.counts.fit import fit_counts
from gammapy_spiseg.core.transients.residuals import Band
from gammapy_spiseg.core.transients.search import find_transients, new_sky
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.estimators.transients import stage
from gammapy_spiseg.estimators.transients.naming import known_within, position_name
from gammapy_spiseg.estimators.transients.search import directions_of, search, sky_of
from gammapy_spiseg.instrument.attitude import unit_vector

N, NEW = 50, (1.7, -1.2)
ON = (np.arange(N) >= 20) & (np.arange(N) < 35)
COLUMNS = ["ra", "dec", "position_err", "time_min", "time_max", "flux", "flux_err", "significance"]
COLUMNS += ["false_alarm"]


def run(dataset, edges=None, **options):
    return LightCurveSegmentationEstimator(None, edges, effort=0, **options).run_field(dataset)


def lacking(place=NEW, flux=0.03 * ON, **options):
    """Two steady sources are listed, and "New" is not."""
    places, fluxes = {"A": (0, 0), "B": (4, 3), "New": place}, {"A": 0.01, "B": 0.05, "New": flux}
    dataset = small_field(places, fluxes, n=N, **options)
    dataset.models = dataset.models[:2]
    return dataset


def distance(row, place=NEW):
    return SkyCoord(row["ra"], row["dec"], unit="deg").separation(offset(*place)).deg


def assert_is_new(table, flux=0.03, place=NEW):
    (row,) = table
    assert distance(row, place) < 3 * row["position_err"] < 1
    assert (row["first"], row["last"]) == (20, 34)
    assert abs(row["flux"] - flux) < 3 * row["flux_err"] and row["false_alarm"] < 1e-6


@pytest.fixture(scope="module")
def found():
    return run(lacking())


def test_a_transient_is_found_without_its_ghosts(found):
    table = found.transients()
    assert table.colnames[:9] == COLUMNS and table["position_err"].unit == "deg"
    assert_is_new(table)
    assert table["time_min"][0].mjd == pytest.approx(found.pointings["tstart"][20] + 51544)
    assert table["nearest"][0] == "A"
    assert any(table["name"][0] in note for note in found.notes)


def test_the_search_is_saved_and_can_be_made_from_a_file(found, tmp_path):
    expected = found.transients()
    found.write(tmp_path / "searched.fits")
    saved = FieldResult.read(tmp_path / "searched.fits")
    assert saved.transients().pformat() == expected.pformat()
    assert saved.transients().meta == expected.meta
    assert saved.bins("A")["flags"].tolist() == found.bins("A")["flags"].tolist()
    run(lacking(), transients="off").write(tmp_path / "not.fits")
    later = FieldResult.read(tmp_path / "not.fits").transients()
    for name in ("ra", "dec", "flux", "significance"):
        assert_allclose(later[name], expected[name], rtol=0.01)


def test_least_squares_and_several_bands(tmp_path):
    run(lacking(), EDGES, fluxes="least_squares").write(tmp_path / "field.fits")
    field = FieldResult.read(tmp_path / "field.fits")
    for band in range(3):
        assert_is_new(field.transients(band), 0.03 * band_share(*EDGES[band : band + 2].value))
    best = field.transients()[0]
    # The bands together tell more than the best of them.
    assert best["significance"] > 1.2 * best["flux"] / best["flux_err"]
    with pytest.raises(ValueError, match="band 3 does not exist"):
        field.transients(3)


def test_a_flare_from_half_a_degree_away_is_flagged():
    field = run(lacking((0.5, 0.0)))
    assert_is_new(field.transients(), place=(0.5, 0.0))
    bins = field.bins("A")
    (flare,) = bins[["misplaced" in flags for flags in bins["flags"]]]
    assert flare["first"] == 20 and flare["better_ra"] == field.transients()["ra"][0]
    assert field.summary()["flags"].tolist() == ["misplaced", ""]
    assert field.transients()["mistaken_for"][0] == "A"


def test_a_true_flare_passes_and_the_limits_are_told(field):
    table = field.transients()
    assert len(table) == 0 and table.colnames[:9] == COLUMNS and table.meta["flares_tested"] >= 1
    assert "misplaced" not in "".join(field.summary()["flags"])
    limits = table.meta["limits"]
    assert limits["n_exposures"] == [1, 10, 75]
    one, ten, _ = limits["flux"]["25-70 keV"]
    assert 2 < one / ten < 10**0.5
    assert any("would have been seen" in note for note in field.notes)
    # At its limit, a transient is found.
    assert len(run(lacking((-3, 2), ten * (np.arange(N) // 10 == 3))).transients()) == 1


def test_adding_the_transient_clears_its_neighbour(tmp_path):
    dataset = lacking()
    run(dataset, transients="add").write(tmp_path / "field.fits")
    field = FieldResult.read(tmp_path / "field.fits")
    assert_is_new(table := field.transients())
    assert field.names == ["A", "B", table["name"][0]] and len(dataset.sources) == 2
    assert table["flags"][0] == "added" and field.summary()["flags"][2] == "found"
    assert field.sources["found"].tolist() == [False, False, True]
    assert len(field.bins("A")) == 1 and field.bins(2)["first"].tolist() == [0, 20, 35]
    assert not any("poor" in note or "misplaced" in note for note in field.notes)


def test_an_added_ghost_goes_again(monkeypatch):
    real, calls = stage.search, []

    def with_ghost(live, bands):
        calls.append(found := real(live, bands))
        if len(calls) > 1:
            return found
        rows = found.detections[[0, 0]]
        rows["name"][1], rows["dec"][1] = "Ghost", rows["dec"][1] - 4
        return replace(found, detections=rows)

    monkeypatch.setattr(stage, "search", with_ghost)
    field = run(lacking(), transients="add", fluxes="least_squares")
    assert_is_new(field.transients())
    assert len(field) == 3 and len(calls) > 2


def test_a_field_needs_no_catalogue_and_known_sources_are_named():
    places = {"Crab": "83.633 22.014", "Other": "80.0 25.0"}
    models = [point_source(*item) for item in places.items()]
    pointings = dither_pointings(models[0].position, 25)
    dataset = simulate_dataset(models, pointings, fluxes={"Crab": 0.15, "Other": 0.02})
    dataset.models = None
    field = run(dataset, transients="add")
    assert field.transients()["known"].tolist() == ["Crab", ""]
    assert field.names[0].startswith("SPI J0534.")
    summary = field.summary()
    assert (np.abs(summary["flux"] - [0.15, 0.02]) < 3 * summary["flux_err"]).all()


def test_a_bright_burst_is_not_left_to_the_background():
    field = run(lacking(flux=5.0 * (np.arange(N) == 7)), fluxes="least_squares")
    (row,) = field.transients()
    assert (row["first"], row["last"]) == (7, 7) and distance(row) < 0.1
    assert row["flux"] == pytest.approx(5.0, rel=0.1)


def test_a_source_that_returns_is_one_row():
    field = run(lacking(flux=0.05 * ((np.arange(N) % 35) // 6 == 1)), fluxes="least_squares")
    assert field.transients()["flags"].tolist() == ["recurrent"]


@pytest.mark.parametrize(("shift", "n_found"), [(0.04, 0), (0.3, 1)])
def test_only_a_shift_that_the_response_cannot_cause_is_a_detection(shift, n_found):
    dataset = small_field({"A": (shift, 0)}, {"A": 1.0}, n=N)
    dataset.models = [point_source("A", offset(0, 0))]
    assert len(run(dataset, fluxes="least_squares").transients()) == n_found


def test_staring_gives_a_wide_radius_and_a_note():
    field = run(lacking(dither="staring"))
    (row,) = field.transients()
    assert row["position_err"] > max(1.0, distance(row)) and row["flags"] == "staring"
    assert any("staring, not dithering" in note for note in field.notes)


@pytest.mark.parametrize("dither", ["5x5", "staring"])
def test_a_change_of_the_background_is_no_source(dither):
    dataset = lacking(flux=0.0, dither=dither)
    factor = np.ones((N, 19, 1))
    if dither == "staring":
        factor[ON, :, 0] += 0.01 * np.random.default_rng(0).normal(size=19)
    else:
        factor[30, 12] = 1.2
    dataset.counts = np.rint(dataset.observation.counts * factor)
    field = run(dataset)
    assert len(field.transients()) == 0
    assert any("taken for the background's" in note for note in field.notes)


def test_the_search_does_not_depend_on_the_unit_of_flux(found):
    band, results = sky_of(found._live, found.bands, lambda _: None).bands[0], []
    for unit in (1.0, 1e-12):
        model = replace(
            band.fit.model, sources=band.fit.model.sources.scaled(np.full((N, 19), unit))
        )
        fit = fit_counts(model, band.fit.starts, systematic=band.fit.response_errors)
        view, fractions = band.view._replace(livetime=unit * band.view.livetime), []
        sky = new_sky([Band(fit, view, band.times, None)], None, fractions.append)
        (each,) = find_transients(sky, directions_of(found._live)).detections
        results.append([each.located.radius, each.located.trial.flux[0] * unit, each.false_alarm])
        assert len(fractions) > 20 and (np.diff(fractions) > 0).all() and fractions[-1] < 1
    assert_allclose(*results, rtol=1e-2)


def test_the_search_does_not_depend_on_the_threads(found):
    one, three = (search(replace(found._live, n_jobs=n), found.bands) for n in (1, 3))
    assert len(one.detections) == 1
    assert_array_equal(*(each.detections["ra", "dec", "significance"] for each in (one, three)))
    assert_array_equal(one.sky, three.sky)


def test_ctrl_c_keeps_the_light_curves_and_the_search_can_be_made_later(monkeypatch):
    with monkeypatch.context() as patch:
        target = "gammapy_spiseg.core.transients.search.locate"
        patch.setattr(target, lambda *_: signal.raise_signal(signal.SIGINT))
        field = run(lacking(), transients="add", fluxes="least_squares")
    assert not field.interrupted and "interrupted in the search" in field.notes[-1]
    assert_is_new(field.transients())


def test_names_and_matches():
    crab = unit_vector(83.6331, 22.0145)
    assert position_name(crab, []) == "SPI J0534.5+2200"
    assert position_name(crab, ["spi j0534.5+2200"]) == "SPI J0534.5+2200b"
    assert position_name(unit_vector(359.9999, -0.99), []) == "SPI J2359.9-0059"
    beside, none = unit_vector(83.6331, 22.4), np.empty((0, 3))
    assert [known_within(beside, radius, none) for radius in (0.1, 0.3, 3)] == ["", "Crab", ""]
    assert known_within(beside, 0.3, crab[None]) == ""
    with pytest.raises(ValueError, match="transients must be one of"):
        LightCurveSegmentationEstimator(transients=True)
