"""No test here can reach a real service: each address is a mock's, or a closed port."""

import pytest
from helpers.archive import MockArchive, closed_port, write_cygnus

from gammapy_spiseg.io.remote import retries
from gammapy_spiseg.io.remote.addresses import VARIABLES


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    for variable in VARIABLES.values():
        monkeypatch.setenv(variable, closed_port())
    monkeypatch.setenv("SPISEG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(retries, "FIRST_WAIT", 1e-4)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def cygnus(tmp_path_factory):
    """A tree of simulated windows, which no test may change."""
    return write_cygnus(tmp_path_factory.mktemp("archive"))


@pytest.fixture
def server(cygnus, monkeypatch):
    with MockArchive(cygnus.top, cygnus.rows) as mock:
        for variable, url in mock.environment.items():
            monkeypatch.setenv(variable, url)
        yield mock
