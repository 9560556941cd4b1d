"""Fixtures shared by the tests and the manual's examples."""

import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")

settings.register_profile("spiseg", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("spiseg")

SHARED = Path(__file__).resolve().parent.parent / "shared"


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")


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
