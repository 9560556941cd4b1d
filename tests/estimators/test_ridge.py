"""The ready model of the Galactic ridge, and the note that suggests it."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from helpers.commands import spiseg, write_catalog
from helpers.spectra import band_flux, cutoff_law, dense_counts, galactic, observe, scaled
from numpy.testing import assert_allclose

from gammapy_spiseg import (
    FieldResult,
    SPIDataset,
    dither_pointings,
    galactic_ridge,
    point_source,
    simulate_dataset,
)
from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator
from gammapy_spiseg.estimators import ridge as suggestion

NAME, EDGES, FLUX = "Galactic ridge", (25, 35, 50), 0.01
PLACES = {"A": (0, 0), "B": (4, -1), "C": (-5, 1), "D": (1, 5), "E": (9, 0)}
POINTINGS = dither_pointings(galactic(0, 0), 50, duration="5 h")


def spectrum(energy):
    return galactic_ridge().spectral_model(energy * u.keV).to_value("cm-2 s-1 keV-1")


def ridge_counts(dataset):
    """By a plain sum over pixels of a third of a degree."""
    lon, lat = np.meshgrid(np.arange(-27, 27, 1 / 3), np.arange(-14, 14, 1 / 3))
    brightness = galactic_ridge().spatial_model(lon * u.deg, lat * u.deg).to_value("deg-2")
    shares = (brightness * np.cos(np.radians(lat))).ravel() / 9
    return dense_counts(dataset, galactic(lon, lat), spectrum, shares)


@pytest.fixture(scope="module")
def dataset():
    sources = {name: (galactic(*at), scaled(cutoff_law(2), FLUX)) for name, at in PLACES.items()}
    return observe(POINTINGS, EDGES, sources, None, ridge_counts)


def test_the_model_has_its_published_figures():
    stars, rays = (getattr(galactic_ridge().spectral_model, n) for n in ("model1", "model2"))
    luminosity = 4 * np.pi * (8 * u.kpc) ** 2 * stars.energy_flux(17 * u.keV, 60 * u.keV)
    assert luminosity.to_value("erg/s") == pytest.approx(3.7e37, rel=0.01)
    ratio = stars.integral(30 * u.keV, 80 * u.keV) / rays.integral(30 * u.keV, 80 * u.keV)
    assert float(ratio) == pytest.approx(2, rel=0.01)


def test_its_cells_give_the_counts_of_a_fine_sum(dataset):
    found = simulate_dataset(
        galactic_ridge(), POINTINGS, energy_edges=EDGES, background_rate=0, poisson=False
    )
    assert_allclose(found.observation.counts, ridge_counts(dataset), rtol=0.01)


def test_the_note_gives_the_bias_and_the_misfit_that_leaving_it_out_causes(dataset):
    binning = {"default": "constant", "background": "exposure"}
    options = {"index": "model", "method": "greedy", "systematic": 0}
    field = Estimator(binning=binning, **options).run_field(dataset)
    rows = field.summary()
    pulls = np.abs(rows["flux"] - FLUX) / rows["flux_err"]
    (note,) = (note for note in field.notes if "--ridge" in note)
    assert f"flux of {rows['name'][pulls.argmax()]}" in note
    assert float(note.split("up to ")[1].split()[0]) == pytest.approx(pulls.max(), abs=0.1)
    assert float(note.split("chi2 by ")[1].split()[0]) == pytest.approx(field.bands[0].chi2, 0.02)
    # By default the misfit widens the errors, so that no flux is a sigma off.
    assert any("--ridge" in note for note in Estimator(effort=0).run_field(dataset).notes)


def test_the_option_mends_it_with_one_steady_flux(dataset):
    changes = {"default": 52702.0}
    estimator = Estimator(ridge=True, binning="2 d", max_gap="1 h", change_points=changes)
    field = estimator.run_field(dataset)
    rows = field.summary()
    assert_allclose(rows["flux"], [*[FLUX] * 5, band_flux(spectrum, 25, 50)], rtol=0.02)
    assert rows["n_bins"][0] > 1 and rows["n_bins"][-1] == 1
    assert rows["name"][-1] == NAME and np.isnan([rows["ra"][-1], rows["variability"][-1]]).all()
    assert np.ptp(field.curve(NAME)["flux"]) < 1e-9
    assert not any("ridge" in note for note in field.notes) and dataset.neighbours is None


def test_far_from_the_plane_it_is_never_folded(monkeypatch):
    dataset = simulate_dataset(point_source("A", galactic(0, 60)))
    monkeypatch.setattr(suggestion, "ridge_effect", None)
    estimator = Estimator(binning="constant", fluxes="least_squares")
    assert not any("ridge" in note for note in estimator.run_field(dataset).notes)
    estimator.ridge = True
    field = estimator.run_field(dataset)
    assert field.names == ["A"] and any("ridge is never in view" in note for note in field.notes)


def test_bad_uses_are_refused():
    with pytest.raises(ValueError, match="ridge must be True or False"):
        Estimator(ridge="yes")
    with pytest.raises(ValueError, match="already a source named"):
        Estimator(ridge=True).run_field(simulate_dataset(point_source(NAME, galactic(0, 0))))


def test_the_command_fits_it_and_its_files_keep_it(dataset, tmp_path):
    dataset = dataset.select()
    places = {m.name: (m.position.ra.deg, m.position.dec.deg) for m in dataset.models[:2]}
    dataset.write(tmp_path / "data.fits")
    flags = "--catalog", write_catalog(tmp_path / "sources.csv", places), "--no-residual-map"
    spiseg(
        "run",
        tmp_path / "data.fits",
        *flags,
        "--ridge",
        "--index",
        "A=2.5",
        "--out",
        tmp_path / "out",
    )
    rows = Table.read(tmp_path / "out/summary.ecsv")
    assert rows["name"].tolist() == ["A", "B", NAME]
    assert rows["spectrum_origin"].tolist() == ["given", "fitted", "assumed"]
    assert "power law of index 2.5 (as given)" in (tmp_path / "out/report.html").read_text()
    back = FieldResult.read(tmp_path / "out/field.fits")
    back.write_pha(NAME, 0, tmp_path / "ridge.pha")
    assert back[NAME].flux.data.item() == pytest.approx(rows["flux"][-1])

    dataset.neighbours = [galactic_ridge()]
    dataset.write(tmp_path / "with.fits")
    again = SPIDataset.read(tmp_path / "with.fits")
    again.models = dataset.models
    # A stock fit profiles it out like any neighbour.
    assert again.stat_sum() == pytest.approx(dataset.stat_sum(), abs=1e-3)
    assert again.stat_sum() < 1
