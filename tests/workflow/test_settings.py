import inspect
from pathlib import Path

import pytest
from helpers.commands import refusal

from gammapy_spiseg import LightCurveSegmentationEstimator
from gammapy_spiseg.cli.run import run
from gammapy_spiseg.data.selection import select
from gammapy_spiseg.workflow.analysis import make_estimator
from gammapy_spiseg.workflow.settings import Settings, validated


def settings(**given):
    return validated(Settings, {"observation": ".", "catalog": ".", **given})


def test_every_option_of_the_estimator_and_the_selection_has_a_flag():
    options = {*inspect.signature(LightCurveSegmentationEstimator).parameters}
    options |= {*inspect.signature(select).parameters}
    # These serve Gammapy's habits in Python: a command writes no FluxPoints, and has --binning.
    options -= {"time_intervals", "n_sigma", "others"}
    renamed = {"energy_edges": "energy", "selection_optional": "upper_limits"}
    assert {renamed.get(name, name) for name in options} <= {param.name for param in run.params}


def test_defaults_are_the_estimators():
    ours = make_estimator(settings()).config_parameters
    assert ours == LightCurveSegmentationEstimator().config_parameters


@pytest.mark.parametrize(
    ("key", "typed", "in_yaml"),
    [
        ("penalty", ["12"], 12),
        ("penalty", ["bic", "=1+1=20"], {"default": "bic", "=1+1": 20}),
        ("binning", ["A=52701..52702.5,52703..52704"], {"A": [[52701, 52702.5], [52703, 52704]]}),
        ("binning", ["6h"], "6h"),
        ("change_points", ["A=52701.5,2003-03-04"], {"A": [52701.5, "2003-03-04"]}),
        ("add_source", ["New=83.5,-22"], {"New": [83.5, -22]}),
        ("channel_edges", "25,35.5, 50", [25, 35.5, 50]),
        ("energy", [("25", "50")], [25, 50]),
        ("revolutions", "43-45,102", ["43-45", 102]),
        ("external", ["A=."], {"A": "."}),
    ],
)
def test_a_flags_text_means_the_same_as_yaml(key, typed, in_yaml):
    assert settings(**{key: typed}) == settings(**{key: in_yaml})


def test_a_file_may_have_an_equals_sign_in_its_name():
    Path("a=b.txt").touch()
    assert settings(external=["a=b.txt"]).external == [Path("a=b.txt")]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--method best", "--method: should be 'joint', 'greedy' or 'image'"),
        ("--method image", "--external"),
        ("--effort nan", "--effort: should be a finite number"),
        ("--effort 11", "effort must be a number from 0 to 10"),
        ("--penalty -1", "penalty"),
        ("--penalty 1 --penalty 2", "given twice"),
        ("--binning weekly", "binning"),
        ("--binning Nobody=constant", "closest names"),
        ("--energy 50 25", "must rise"),
        ("--energy 25 50 --energy 25 50", "twice"),
        ("--energy 25 45", "the nearest are 35 and 50"),
        ("--add-source 70,-25", "needs a name"),
        ("--add-source flarer=70,-25", "already a source"),
        ("--add-source New=70", "not a position"),
        ("--response nowhere", "--response: nowhere: no such file"),
        ("--exclude typo.txt", "--exclude: typo.txt: no such file"),
        ("--export xls", "--export"),
        ("--source Flaerr", "'Flarer'"),
    ],
)
def test_bad_flags_are_refused_in_one_line(inputs, flags, expected, tmp_path):
    assert expected in refusal(*inputs.run, *flags.split())
    assert list(tmp_path.iterdir()) == []
