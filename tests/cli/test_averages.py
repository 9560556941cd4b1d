"""The flags of ``spiseg run`` for curves, averages, folds and their spectra."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from helpers.commands import refusal, spiseg
from numpy.testing import assert_allclose

from gammapy_spiseg import FieldResult
from gammapy_spiseg.workflow.averages import read_rule

OUT = Path("spiseg_out")


def write_states(old, new):
    times = np.array([52700.5, 52701.5, 52702.5])
    labels = ["hard state", "hard state"]
    Table({"time_min": times[:-1], "time_max": times[1:], "label": labels}).write("states.ecsv")
    path = Path("states.ecsv")
    path.write_text(path.read_text().replace(old, new, 1), encoding="utf-8")
    return path


def test_a_label_copied_from_a_web_page_is_the_same_label():
    assert set(read_rule(write_states("hard state", "hard\u00a0state"))["label"]) == {"hard state"}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("52700.5", "#N/A", "the spreadsheet's error #N/A"),
        ("52700.5", '""', "row 1: has no time_min"),
        ("# %ECSV", "", "not an ECSV table"),
    ],
)
def test_no_interval_is_lost_from_a_damaged_table(old, new, cause):
    with pytest.raises(ValueError, match=f"states.ecsv.*{cause}"):
        read_rule(write_states(old, new))


def test_the_files_hold_what_python_gives(inputs):
    edges = inputs.dataset.pointings["tstart"][[0, 20, 30, 49]] + 51544
    states = Table({"time_min": edges[:-1], "time_max": edges[1:], "label": ["<a>", "$b", "<a>"]})
    states.write("states.ecsv")
    flags = "--energy 25 35 --energy 35 80 --effort 0 --no-residual-map --source flarer --curve "
    flags += "--average states.ecsv --fold steadyx-1=7.2h,52700,2 --max-gap 10d "
    flags += "--export pha --export spectrum --export hardness"
    spiseg(*inputs.run, *flags.split())
    field = FieldResult.read(OUT / "field.fits")
    fold = field.fold("Steady X-1", 0.3, 52700, 2, band=1)
    for name, table in {
        "Flarer_curve_25-35keV": field.curve("Flarer"),
        "Flarer_average_35-80keV": field.average("Flarer", states, band=1),
        "Steady_X-1_fold_35-80keV": fold,
    }.items():
        assert_allclose(Table.read(OUT / f"averages/{name}.ecsv")["flux"], table["flux"])
    assert len(list((OUT / "averages").iterdir())) == 6
    spectra = OUT / "spectra"
    assert len(list(spectra.glob("*.pha"))) == len(list(spectra.glob("*_bin?.ecsv"))) == 3 + 2 + 2
    assert Table.read(spectra / "Steady_X-1_fold_bin1.ecsv")["flux"][1] == pytest.approx(
        fold["flux"][1]
    )
    hardness = Table.read(spectra / "Flarer_average_hardness.ecsv")
    assert hardness["label"].tolist() == ["$b", "<a>"]
    assert (np.abs(hardness["ratio"] - 1.406) < 3 * hardness["ratio_err"]).all()
    assert "averages/Flarer_average_25-35keV.ecsv" in (OUT / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--fold Flarer=0,52700", "fold of Flarer: period must be"),
        ("--fold Flarer=1.5", "give a period, an epoch"),
        ("--fold Flarer=1.5,52700,2.5", "whole number"),
        ("--fold Flarer=1.5,soon", "epoch: cannot read 'soon'"),
        ("--fold 1.5,52700", "needs a name"),
        ("--fold Nobody=1.5,52700", "closest names"),
        ("--average Faraway=6h", "never in view"),
        ("--average weekly", "a duration such as"),
        ("--average 52700..52702,52701..52703", "overlap"),
        ("--average 6h --method greedy", "need --fluxes posterior"),
        ("--export hardness", "two or more bands"),
        ("--max-gap 10", "max_gap: a time scale must be one positive duration"),
    ],
)
def test_bad_flags_are_refused_before_the_fit(inputs, flags, expected, monkeypatch):
    monkeypatch.delattr("gammapy_spiseg.estimators.lightcurve.run_stages")
    assert expected in refusal(*inputs.run, *flags.split())
