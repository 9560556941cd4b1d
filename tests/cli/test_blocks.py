import numpy as np
import pytest
from astropy.table import Table
from click.testing import CliRunner

from gammapy_spiseg.cli.main import main


@pytest.fixture
def spiseg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rate = np.repeat([1, 40, 5], 20) + np.random.default_rng(0).normal(size=60)
    (tmp_path / "mine.txt").write_text(
        "".join(f"{i}.5 9 {r} 1\n" for i, r in enumerate(rate, 3456))
    )
    return lambda line: CliRunner().invoke(main, ["blocks", *line.split()])


READ = "mine.txt --columns time=1 --columns rate=3 --columns rate_err=4 --time-format ijd"


def test_table_plot_and_overwrite(spiseg, tmp_path):
    result = spiseg(READ)
    assert result.exit_code == 0 and "3 blocks from 60 rows" in result.output
    table = Table.read("mine_blocks.ecsv")
    assert table["time_min"].tolist() == [55000, 55020, 55040]
    assert (tmp_path / "mine_blocks.png").read_bytes().startswith(b"\x89PNG")

    refused = spiseg(f"{READ} --penalty 1e6")
    assert refused.exit_code and "--overwrite" in refused.output
    assert len(Table.read("mine_blocks.ecsv")) == 3
    assert spiseg(f"{READ} --penalty 1e6 --overwrite").exit_code == 0
    assert len(Table.read("mine_blocks.ecsv")) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.txt", "missing.txt: no such file"),
        ("mine.txt", "columns option"),
        (f"{READ} --penalty -1", "penalty"),
        (f"{READ} --plot x.doc", "--plot"),
        (f"{READ} --out mine.txt --overwrite", "different files"),
        (f"{READ} --out mine.txt/x.ecsv --plot x.png", "mine.txt"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(spiseg, tmp_path, line, message):
    result = spiseg(line)
    assert isinstance(result.exception, SystemExit) and result.exit_code
    assert message in result.output.strip().split("\n")[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_real_curve(spiseg, shared_data):
    path = shared_data / "lightcurves/isgri_scw/ts_isgri_255.706_-48.790_20-35keV.qdp"
    assert spiseg(f"{path} --penalty bic --out out/gx.fits").exit_code == 0
    assert len(Table.read("out/gx.fits")) == 269
