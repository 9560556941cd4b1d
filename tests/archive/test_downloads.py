"""The official response and the example files, from a mock on loopback."""

import hashlib
import os
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers.archive import closed_port
from helpers.calibration import write_osa_tree
from helpers.commands import refusal, spiseg

from gammapy_spiseg import SPIDataset, fetch_examples, point_source, read_response
from gammapy_spiseg.io.remote import examples
from gammapy_spiseg.io.remote.calibration import fetch_response

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def tree(server, tmp_path):
    """A mock calibration tree for the last two epochs; only the indexes have real content."""
    server.top = tmp_path / "served"
    folder = server.top / "ic/spi/rsp"
    folder.mkdir(parents=True)
    names = [f"spi_rmf{region}_rsp_000{n}.fits" for region in (1, 2, 3) for n in (1, 2)]
    for number, start in ((24, 3337.4174), (26, 3799.53201)):
        members = [f"spi_irf_rsp_0{number}{i}.fits" for i in range(2)]
        write_index(folder / f"spi_irf_grp_00{number}.fits", members, start)
        names += [members[0], f"{members[1]}.gz"]
    for name in names:
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.ones((40, 40)))]).writeto(folder / name)
    return folder


def write_index(path, members, start):
    columns = {"MEMBER_LOCATION": members, "ENERGY": [20.0, 90.0], "VSTART": [start] * 2}
    rows = np.rec.fromarrays([*columns.values(), [24903.0] * 2], names=[*columns, "VSTOP"])
    hdu = fits.BinTableHDU(rows, name="GROUPING")
    hdu.header["GRPNAME"] = "SPI.-IRF.-RSP-IDX"
    hdu.writeto(path, overwrite=True)


def test_only_the_response_of_the_dates_is_fetched_and_only_once(server, tree, monkeypatch):
    server.faults = {"0260": ["cut", "page"], "0261": [403]}
    with pytest.raises(OSError, match=r"spi_irf_rsp_0261\.fits: HTTP 403"):
        fetch_response([5600.0])
    assert not list(Path("cache").rglob("*grp*"))
    (index,) = fetch_response([5600.0, 5700.0])
    assert index.name == "spi_irf_grp_0026.fits" and len(list(index.parent.iterdir())) == 9
    assert len(server.downloads("0260")) == 3 and not server.downloads("0024")
    assert (index.parent / "spi_irf_rsp_0260.fits").read_bytes() == (
        tree / "spi_irf_rsp_0260.fits"
    ).read_bytes()
    monkeypatch.setenv("SPISEG_ARCHIVE", closed_port())
    assert fetch_response([5600.0]) == [index]
    with pytest.raises(OSError, match="cannot connect"):
        fetch_response([3400.0, 5600.0])
    assert len(fetch_response([3400.0, 5600.0], server.top)) == 2


@pytest.mark.parametrize("name", ["../spi_irf_rsp_0001.fits", "x.fits", "$HOME"])
def test_an_index_cannot_name_other_files(name, server, tree):
    write_index(tree / "spi_irf_grp_0026.fits", [name, "spi_irf_rsp_0260.fits"], 3799.53201)
    with pytest.raises(ValueError, match="lists the odd file"):
        fetch_response([5600.0])
    assert len(server.requests) == 1 and not list(Path("cache").rglob("*.fits"))


def test_fetch_fills_the_cache_from_which_a_dataset_takes_it(server, tree, cygnus, monkeypatch):
    (server.top / "scw").symlink_to(cygnus.top / "scw")
    server.rows = cygnus.rows[:1]
    spiseg("fetch", "Cyg X-1", "--out", "data", "--response")
    server.requests.clear()
    asked = []
    monkeypatch.setattr(
        "gammapy_spiseg.datasets.dataset.read_response",
        lambda given=None: asked.append(given) or read_response(),
    )
    SPIDataset.read("data", response="official").write("saved.fits")
    SPIDataset.read("saved.fits", response="official")
    index = Path("cache/ic/spi/rsp/spi_irf_grp_0026.fits").absolute()
    assert asked.count([index]) == 2 and server.requests == []


def test_the_real_index_leads_to_a_response_for_pairs_too(server, cygnus, shared_data, tmp_path):
    server.top = tmp_path / "served"
    write_osa_tree(shared_data, server.top, versions=[4])
    dataset = SPIDataset.read(
        cygnus.top, energy_edges=[25, 50, 700, 1000], response="official", events="multiples"
    )
    dataset.models = [point_source("Cyg X-1", "299.59 35.2")]
    counts = dataset.npred_signal().data[..., 0, 0]
    assert (
        len(server.downloads()) == 1 + 6 + 51 and "spi_irf_grp_0026" in dataset.response.description
    )
    assert counts[:, 21].sum() > 0 and counts[:, 85, 2] == pytest.approx(0.85 * counts[:, 0, 2])


def test_an_example_is_checked_and_never_replaces_a_file(server, tmp_path, monkeypatch):
    server.top = tmp_path
    Path("a+b.txt").write_bytes(content := b"example" * 100)
    entry = ("spi/one.txt", hashlib.sha256(content).hexdigest(), "a+b.txt")
    monkeypatch.setattr(examples, "registry", lambda: [entry])
    assert "cannot connect" in refusal("examples", "--origin", closed_port())
    server.faults = {"a+b": ["page"] * 6 + ["cut", 429, "corrupt"]}
    assert "checksum is wrong" in refusal("examples") and os.listdir("data/spi") == []
    spiseg("examples")
    assert fetch_examples()[0].read_bytes() == content and len(server.requests) == 10
    Path("data/spi/one.txt").write_text("mine")
    assert "move it away" in refusal("examples")
    assert Path("data/spi/one.txt").read_text() == "mine"
    assert "begin with spi" in refusal("examples", "--only", "crab")


def test_the_real_examples_arrive_whole(server, shared_data, tmp_path):
    server.top = tmp_path / "served"
    origins = [line.split("\t") for line in (shared_data / "ORIGINS.tsv").read_text().splitlines()]
    for name, *place, _, _ in origins[1:]:
        (link := server.top.joinpath(*place)).parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(shared_data / name)
    fetched = {path.as_posix() for path in fetch_examples()}
    assert len(SPIDataset.read("data/spi/crab_0044").pointings) == 88
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.rst"))
    used = set(re.findall(r"data/[\w/.+-]+", manual))
    assert used & {f"data/{name}" for name, *_ in origins} <= fetched
