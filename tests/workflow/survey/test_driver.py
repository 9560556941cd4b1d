import os
import shutil
import sys
from pathlib import Path

import pytest
from astropy.table import Table
from helpers.commands import refusal, spiseg, write_field
from helpers.ray_cluster import ray_cluster
from helpers.surveys import (
    assert_nothing_half_written,
    assert_same_tables,
    finished,
    survive_kills,
    write_survey,
)

from gammapy_spiseg import run_survey

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
OUT = Path("copy/survey")


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """A survey of three fields in two bands, run in this process."""
    config = write_survey(tmp_path_factory.mktemp("survey"), 3, residual_map=False)
    spiseg("survey", config, "--workers", 1)
    return config


@pytest.fixture
def config(done, no_report):
    """A copy to change, elsewhere and with new dates."""
    shutil.copytree(done.parent, "copy", copy_function=shutil.copyfile)
    return Path("copy/survey.yaml")


def rerun(config, status=0):
    """The tasks that are done again, and the output."""
    before = finished(OUT)
    output = spiseg("survey", config, "--workers", 1, status=status).output
    again = {name for name, mark in finished(OUT).items() if before.get(name) != mark}
    return {name.removeprefix("fields/Field_") for name in again}, output


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_catalogue_has_every_source_of_every_task(done):
    out = done.parent / "survey"
    catalog = Table.read(out / "catalog.ecsv")
    assert len(catalog) == len(Table.read(out / "catalog.csv")) == 3 * 2 * 2
    assert all((out / row[key]).is_file() for row in catalog for key in ("file", "report"))
    steady = catalog[catalog["name"] == "Steady X-1"]
    for bands in steady.group_by("field").groups:
        assert sum(bands["flux"]) == pytest.approx(0.05, abs=0.002)
    assert len(set(steady["flux"])) == 6


def test_a_moved_survey_has_nothing_to_do(config):
    again, output = rerun(config)
    assert again == set() and "6 already done, 0 to run" in output


def test_only_what_is_missing_or_changed_is_done_again(config):
    (OUT / "fields/Field_0/25-35keV/lightcurves/Flarer.fits").unlink()
    other = write_field(Path("other"), seed=9, edges=(25, 35, 50)).group.parent
    shutil.copy(other / "spi/evts_det_spec.fits", "copy/data1/obs/spi")
    assert spiseg("survey", config, "--check").output.count("to run: ") == 3
    assert rerun(config)[0] == {"0/25-35keV", "1/25-35keV", "1/35-50keV"}
    edit(config, "- name: Field 2", "- effort: 0\n  name: Field 2")
    assert rerun(config)[0] == {"2/25-35keV", "2/35-50keV"}
    edit(Path("copy/data0/catalog.csv"), "75.0", "75.1")
    assert "0 already done" in spiseg("survey", config, "--check").output


def test_another_version_of_the_package_does_every_task_again(config, monkeypatch):
    monkeypatch.setattr("gammapy_spiseg.workflow.survey.fingerprint.__version__", "99")
    assert "0 already done, 6 to run" in spiseg("survey", config, "--check").output
    assert len(finished(OUT)) == 6


def test_python_gets_the_catalogue_or_the_names_of_what_failed(config):
    catalog = run_survey(config, workers=1)
    assert catalog["flux"].tolist() == Table.read(OUT / "catalog.ecsv")["flux"].tolist()
    assert len(catalog) == 12
    Path("copy/data1/obs/spi/gti.fits").unlink()
    with pytest.raises(ValueError, match=r"2 of 6 task\(s\) failed: Field 1, 25-35 keV"):
        run_survey(str(config), workers=1)


def test_failed_tasks_are_named_and_their_old_results_left_out(config):
    edit(config, "- name: Field 0", "- source: Nobody\n  name: Field 0")
    Path("copy/data1/obs/spi/gti.fits").unlink()
    shutil.rmtree(OUT / "fields/Field_2/35-50keV")
    again, output = rerun(config, status=1)
    assert again == {"2/35-50keV"}
    assert "Field 0, 25-35 keV failed: no source named 'Nobody'" in output
    assert "4 of 6 task(s) failed" in output and "gti.fits" in output
    assert set(Table.read(OUT / "catalog.ecsv")["field"]) == {"Field 2"}
    assert "Nobody" in (OUT / "index.html").read_text(encoding="utf-8")


def test_a_folder_of_other_results_is_refused(config):
    assert "already holds" in refusal("survey", config, "--out", OUT / "fields/Field_0/25-35keV")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_no_room_leaves_no_half_written_file(config, done):
    import resource

    shutil.rmtree(OUT / "fields/Field_1")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        again, output = rerun(config, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert again == set() and "Field 1, 25-35 keV failed" in output
    assert "partial" not in output
    assert_nothing_half_written(OUT)
    assert len(rerun(config)[0]) == 2
    assert_same_tables(done.parent / "survey", OUT)


@linux_only
def test_local_processes_give_the_same_tables_despite_kills(done, tmp_path):
    survive_kills(done, tmp_path / "out", "--workers", 2)
    assert_same_tables(done.parent / "survey", tmp_path / "out")


@linux_only
@pytest.mark.release
def test_a_ray_cluster_gives_the_same_tables_despite_kills(done, tmp_path):
    pytest.importorskip("ray")
    with ray_cluster() as cluster:
        survive_kills(done, tmp_path / "out", "--ray", cluster.address, cluster=cluster)
    assert_same_tables(done.parent / "survey", tmp_path / "out")
