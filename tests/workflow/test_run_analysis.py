import signal
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table
from helpers.commands import spiseg

from gammapy_spiseg import FieldResult, run_analysis

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def settings(inputs):
    return {"observation": inputs.group, "catalog": inputs.catalog, "energy": [25, 80]}


def test_python_writes_what_the_command_writes(inputs, settings):
    field = run_analysis(settings | {"source": "flarer"}, "python")
    spiseg(*inputs.run, "--energy", 25, 80, "--source", "flarer", "--out", "command")
    assert field.bins("Flarer")["first"].tolist() == [0, 20, 30]
    assert Path("python/summary.ecsv").read_text() == Path("command/summary.ecsv").read_text()
    assert Table.read("python/summary.ecsv")["flux"].tolist() == [field.summary()["flux"][0]]


def test_results_are_replaced_only_when_told_to_and_may_give_the_bins(settings):
    run_analysis(settings | {"binning": "constant"}, "out")
    with pytest.raises(FileExistsError, match="already holds results"):
        run_analysis(settings, "out")
    rules = {"default": Path("out/field.fits"), "Steady X-1": "exposure"}
    run_analysis(settings | {"binning": rules}, "out", overwrite=True)
    assert Table.read("out/summary.ecsv")["n_bins"].tolist() == [1, 50]


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"penalti": 3}, "did you mean penalty"),
        ({"effort": 11}, "from 0 to 10"),
        ({"energy": [0, 50]}, "energy: should be greater than 0"),
    ],
)
def test_bad_settings_leave_nothing(settings, wrong, message):
    with pytest.raises(ValueError, match=message):
        run_analysis(settings | wrong, "out")
    assert not Path("out").exists()


def test_ctrl_c_saves_the_light_curves_and_still_stops_the_script(settings, monkeypatch):
    monkeypatch.setattr(
        FieldResult, "write_pha", lambda *a, **k: signal.raise_signal(signal.SIGINT)
    )
    with pytest.raises(KeyboardInterrupt, match="light curves are complete"):
        run_analysis(settings | {"export": "pha"}, "out")
    assert Table.read("out/summary.ecsv")["n_bins"].tolist() == [3, 1]


def test_the_fitted_field_outlives_a_failure_of_its_products(settings, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(FieldResult, "write_lightcurve", fail)
    with pytest.raises(MemoryError):
        run_analysis(settings | {"fluxes": "least_squares"}, "out")
    assert [path.name for path in Path("out").iterdir()] == ["unfinished_field.fits"]
    assert len(FieldResult.read("out/unfinished_field.fits").bins("Flarer")) == 3


def test_the_workflow_needs_no_click():
    code = "import sys; sys.modules['click'] = None; from gammapy_spiseg import run_analysis\n"
    code += "run_analysis({'observation': 'nowhere'}, 'out')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ValueError: observation: nowhere: no such file" in done.stderr.splitlines()[-1]
