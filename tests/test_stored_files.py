"""Files of format versions 1 and 2 open whole. If one does not, mend the reader, never the file."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.estimators import FluxPoints
from gammapy.modeling.models import Models
from helpers import stored_files
from helpers.commands import spiseg
from helpers.stored_files import FLARE, plain

from gammapy_spiseg import FieldResult, LightCurveSegmentationEstimator, SPIDataset, read_lightcurve
from gammapy_spiseg.workflow.survey.config import read_config

V1 = Path(__file__).parent / "data" / "v1"
WRITTEN = json.loads((V1 / "contents.json").read_text())
V2 = V1.with_name("v2")
WRITTEN_2 = json.loads((V2 / "contents.json").read_text())


def assert_holds(found, written, rtol=1e-9):
    """Later releases may add to what is found."""
    for key, values in written.items():
        if values and isinstance(values[0], float):
            np.testing.assert_allclose(found[key], values, rtol=rtol, err_msg=key)
        else:
            assert found[key] == values, key


def test_dataset():
    dataset = SPIDataset.read(V1 / "dataset.fits")
    assert_holds(stored_files.dataset_contents(dataset), WRITTEN["dataset"])


def test_field_result():
    field = FieldResult.read(V1 / "field.fits")
    assert_holds(stored_files.field_contents(field), WRITTEN["field"])
    assert_holds(stored_files.curve_contents(field[FLARE]), WRITTEN["lightcurve"])


def test_a_result_without_a_posterior_says_what_to_do_and_is_saved_again(tmp_path):
    field = FieldResult.read(V1 / "field.fits")
    for call in (
        lambda: field.curve(FLARE),
        lambda: field.average(FLARE, "revolution"),
        lambda: field.fold(FLARE, 0.2, 52700),
        lambda: field.hardness(FLARE, groups="6 h"),
        lambda: field.write_pha(FLARE, 0, tmp_path / "bin.pha", groups="6 h"),
    ):
        with pytest.raises(ValueError, match="run the estimator again with fluxes='posterior'"):
            call()
    field.write(tmp_path / "field.fits")
    again = FieldResult.read(tmp_path / "field.fits")
    assert_holds(stored_files.field_contents(again), WRITTEN["field"])


def test_field_result_with_a_posterior(tmp_path):
    field = FieldResult.read(V2 / "field.fits")
    assert_holds(stored_files.field_contents(field), WRITTEN_2["field"])
    # Averages are computed anew, by a filter that keeps eight digits.
    assert_holds(stored_files.posterior_contents(field), WRITTEN_2["posterior"], rtol=1e-5)
    curve = FluxPoints.read(V2 / "lightcurve.fits", format="lightcurve")
    assert_holds(stored_files.curve_contents(curve), WRITTEN_2["lightcurve"])
    field.write_pha(FLARE, 1, tmp_path / "bin.pha")
    data = SpectrumDatasetOnOff.read(tmp_path / "bin.pha")
    sigma = data.excess.data / np.sqrt(data.counts.data + data.counts_off.data)
    np.testing.assert_allclose(sigma.ravel(), field[FLARE].sqrt_ts.data[1].ravel(), rtol=1e-5)


def test_dataset_with_variability():
    dataset = SPIDataset.read(V2 / "dataset.fits")
    dataset.models = Models.read(V1 / "models.yaml")[:1]
    stored = dataset.stat_sum()
    dataset.variability = FieldResult.read(V2 / "field.fits")
    assert dataset.stat_sum() == pytest.approx(stored, abs=1e-6)
    dataset.variability = None
    assert dataset.stat_sum() > stored + 1e-3


def test_a_stored_result_gives_its_bins_to_a_new_fit():
    dataset = SPIDataset.read(V1 / "dataset.fits")
    dataset.models = Models.read(V1 / "models.yaml")
    curve = LightCurveSegmentationEstimator(FLARE, binning=V1 / "field.fits").run(dataset)
    written = {key: WRITTEN["lightcurve"][key] for key in ("start", "stop")}
    assert_holds(stored_files.curve_contents(curve), written)


def test_light_curve_in_gammapy():
    curve = FluxPoints.read(V1 / "lightcurve.fits", format="lightcurve")
    assert_holds(stored_files.curve_contents(curve), WRITTEN["lightcurve"])


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "lc"])
def test_light_curve_as_an_external_one(suffix):
    curve = read_lightcurve(V1 / f"lightcurve.{suffix}")
    names = {"start": "time_min", "stop": "time_max", "flux": "rate", "flux_err": "rate_err"}
    written = {key: WRITTEN["lightcurve"][key] for key in names}
    written |= {key: written[key][::2] for key in ("flux", "flux_err")}  # the first band
    assert_holds({key: plain(curve[name]) for key, name in names.items()}, written)


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_block_table(suffix):
    table, curve = Table.read(V1 / f"blocks.{suffix}"), read_lightcurve(V1 / f"blocks.{suffix}")
    for name in ("time_min", "time_max"):
        table[name] = Time(table[name].data, format="mjd", scale="tt")
    assert_holds(stored_files.columns("block", table), WRITTEN["blocks"])
    assert_holds(WRITTEN["blocks"], stored_files.columns("block", curve))


def test_step_model():
    assert_holds(stored_files.steps_contents(Models.read(V1 / "models.yaml")), WRITTEN["models"])


def test_survey_configuration(tmp_path):
    folder = shutil.copytree(V1, tmp_path / "v1")
    spiseg("survey", folder / "survey.yaml")
    catalog = Table.read(folder / "results/catalog.ecsv")
    flare = catalog[catalog["name"] == FLARE]
    assert [tuple(row) for row in flare["field", "energy_min", "energy_max", "n_bins"]] == [
        ("All", 25, 50, 2),
        ("All", 50, 100, 2),
        ("Steady, no detector 3", 25, 100, 1),
    ]


def test_every_setting_of_the_survey_template(tmp_path):
    text, n_settings = re.subn(r"(?m)^  # (\w+: )", r"  \1", (V1 / "template.yaml").read_text())
    (tmp_path / "survey.yaml").write_text(text)
    (tmp_path / "crab").mkdir()
    for name in ("crab/og_spi.fits", "spi_cat_0043.fits"):
        (tmp_path / name).touch()
    _, tasks = read_config(tmp_path / "survey.yaml")
    assert n_settings > 40
    assert [str(task) for task in tasks] == ["Crab, 25-50 keV", "Crab, 50-100 keV"]
