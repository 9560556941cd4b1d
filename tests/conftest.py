"""Fixtures for the tests of the workflow and of the command."""

from pathlib import Path

import pytest

WRITING = {Path(__file__).parent / name for name in ("cli", "workflow")}


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """A small simulated field on disk, which no test may change."""
    from helpers.commands import write_field  # here, or the core's tests would wait for Gammapy

    return write_field(tmp_path_factory.mktemp("field"))


@pytest.fixture(autouse=True)
def _in_empty_folder(request):
    if WRITING & set(request.node.path.parents):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture
def no_report(monkeypatch):
    """Leave out the report, which takes most of a small run's time."""
    monkeypatch.setattr(
        "gammapy_spiseg.workflow.products.write_report",
        lambda field, path, **_: path.write_text("-"),
    )
