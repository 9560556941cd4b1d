"""Fixtures shared by the tests and the manual's examples."""

import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
# No test may reach a real service: each address is a closed port, unless a test starts a mock.
for _service in ("ARCHIVE", "HEASARC", "RESOLVER", "EXAMPLES"):
    os.environ[f"SPISEG_{_service}"] = "http://127.0.0.1:9"

settings.register_profile("spiseg", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("spiseg")

ROOT = Path(__file__).resolve().parent
SHARED = ROOT.parent / "shared"
# Quick files from every layer. They are named, not marked, as collecting the rest takes long.
QUICK = """
    core/linear/test_solver.py core/counts/test_pruning.py core/inference/test_diagnostics.py
    core/posterior/test_measurement.py
    instrument/test_attitude.py data_model/test_selection.py io/test_osa.py
    external/test_matching.py datasets/test_storage.py estimators/test_binning.py
    report/test_external.py workflow/test_output.py workflow/test_run_analysis.py cli/test_main.py
    test_public_api.py
"""


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")
    parser.addoption("--quick", action="store_true", help="run a few tests of every layer")


def pytest_configure(config):
    if config.getoption("quick"):
        config.args = [str(ROOT / "tests" / name) for name in QUICK.split()]


def pytest_sessionstart():
    # A shell starts background jobs with Ctrl-C ignored, and some tests wait for one.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("no_skips") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nFAILED: tests were skipped, which --no-skips forbids", red=True)
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


def _need_real_files():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real files in ../shared/data")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files, which is not part of the project."""
    _need_real_files()
    return SHARED / "data"


@pytest.fixture(autouse=True)
def _begin_without_figures():
    """Gammapy draws on the current axes, which an earlier test may have left."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def _run_examples_in_scratch_folder(request):
    """A manual page runs in an empty folder, where ``data/`` holds the real files."""
    if request.node.path.suffix != ".rst":
        return
    folder = request.getfixturevalue("tmp_path")
    if '"data/' in request.node.path.read_text(encoding="utf-8"):
        _need_real_files()
        (folder / "data").symlink_to(SHARED / "data")
    request.getfixturevalue("monkeypatch").chdir(folder)
