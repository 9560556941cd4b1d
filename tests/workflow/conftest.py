import pytest
from helpers.commands import write_field


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    """A small simulated field on disk, which no test may change."""
    return write_field(tmp_path_factory.mktemp("field"))


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_report(monkeypatch):
    """Leave out the report, which takes most of a small run's time."""
    monkeypatch.setattr(
        "gammapy_spiseg.workflow.products.write_report",
        lambda field, path, **_: path.write_text("-"),
    )
