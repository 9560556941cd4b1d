"""The official response, read from simulated images beside the real indexes and RMFs."""

import copy
import gzip
import pickle
import shutil
import sys
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from astropy.io import fits
from helpers import response_checks as checks
from helpers.calibration import coded_area, write_osa_tree, write_pyspi_folder
from numpy.testing import assert_allclose

from gammapy_spiseg.instrument import Attitude, ShadowResponse
from gammapy_spiseg.instrument.attitude import unit_vector
from gammapy_spiseg.instrument.grid import to_directions
from gammapy_spiseg.io.calibration.read import read_response, response_from_dict

AXIS = np.array([[1.0, 0, 0]])


@pytest.fixture(scope="module")
def tree(shared_data, tmp_path_factory):
    """The rsp folder of a tree with the first two versions and the last."""
    return write_osa_tree(shared_data, tmp_path_factory.mktemp("osa"), versions=(0, 1, 4))


@pytest.fixture(scope="module")
def pyspi(shared_data, tmp_path_factory):
    return write_pyspi_folder(shared_data, tmp_path_factory.mktemp("pyspi"), versions=(0, 1, 4))


@pytest.fixture(scope="module")
def official(tree):
    return read_response(tree)


@pytest.fixture
def spare(tree, tmp_path):
    """A copy of the tree to damage."""
    return shutil.copytree(tree, tmp_path / "rsp")


def line(response, energy, edges, ijd, directions=AXIS, detectors=(0,)):
    """The true bin's centre, and the areas (n, D, band) for a line in that bin."""
    true, matrix = response.matrix(edges)
    row = np.searchsorted(true, energy) - 1
    shadows = response.shadows(directions, np.full(len(directions), ijd), detectors)
    return np.sqrt(true[row] * true[row + 1]), shadows @ matrix[:, row]


def fails(error, *words):
    """Expect a message of one line that holds all the words."""
    return pytest.raises(error, match="".join(f"(?=.*{word})" for word in words) + r"\A.*\Z")


@pytest.mark.parametrize("files", ["tree", "pyspi"])
@pytest.mark.parametrize(("ijd", "version"), [(1100, 0), (1435.24, 0), (1435.26, 1), (8000, 4)])
def test_every_axis_of_the_layout_and_the_version_by_date(request, files, ijd, version):
    response = read_response(request.getfixturevalue(files))
    y, z = np.random.default_rng(0).uniform(-15, 15, (2, 20, 1))
    detectors = np.array([18, 0, 7, 84])
    directions = to_directions(np.hstack([y, z]))
    energy, areas = line(response, 333.0, [332.999, 333.001], ijd, directions, detectors)
    assert_allclose(areas[..., 0], coded_area(y, z, detectors, 0, energy, version), rtol=1e-4)


@pytest.mark.parametrize(("ijd", "number"), [(1100, "0001"), (1500, "0002")])
@pytest.mark.parametrize("row", [14, 25, 40])
def test_a_line_at_an_images_energy_gives_the_rmfs_rows(official, tree, ijd, number, row):
    energy = float(fits.getdata(tree / "spi_irf_grp_0021.fits", 2)["ENERGY"][row])
    rmfs = [fits.getdata(tree / f"spi_rmf{k}_rsp_{number}.fits") for k in (1, 2, 3)]
    edges = np.append(rmfs[0]["ENERG_LO"][1 : row + 1], energy * np.array([0.99999, 1.00001, 1.2]))
    areas = line(official, energy, edges, ijd)[1][0, 0]
    expected = sum(
        coded_area(0, 0, 0, region, energy, int(ijd > 1435)) * rmf["MATRIX"][row, 1 : row + 1]
        for region, rmf in enumerate(rmfs)
    )
    assert_allclose([*areas[:-3], areas[-3:-1].sum()], expected, rtol=1e-3)
    assert areas[-1] == 0


@pytest.mark.parametrize("energy", [140.0, 511.0, 1809.0])
def test_a_line_between_images_keeps_its_events_and_gains_no_energy(official, energy):
    centre, areas = line(official, energy, [20, energy * 0.9999, energy * 1.0001, 8000], 1100)
    total = sum(coded_area(0, 0, 0, region, centre, 0) for region in range(3))
    assert 0.98 < areas.sum() / total < 1.0001  # a little lands below 20 keV
    assert areas[0, 0, 2] == 0


def test_bands_add_up(official):
    def rates(edges):
        true, matrix = official.matrix(edges)
        return official.shadows(AXIS, [1500], [3])[0, 0] @ (-np.diff(1 / true) @ matrix)

    assert_allclose(rates([30, 50, 50.5, 200]).sum(), rates([30, 200])[0], rtol=1e-3)
    assert_allclose(rates([30, 50, 200])[1], rates([50, 200])[0], rtol=1e-9)


def test_projection_equals_the_plain_sum_across_versions(official):
    rng = np.random.default_rng(1)
    attitude = Attitude.from_sun(rng.choice([1100, 1500, 5000], 12), *rng.normal(0, 12, (2, 12)))
    attitude.axes[3] = -attitude.axes[3]
    sky, shares = unit_vector(*rng.normal(0, 4, (2, 30))), rng.random(30)
    weights, detectors = rng.random((official.n_basis, 2)), [4, 0, 60]
    plain = sum(
        share * official.shadows(attitude.to_instrument(one), attitude.ijd, detectors) @ weights
        for one, share in zip(sky, shares, strict=True)
    )
    rows, values = official.project_many(attitude, sky, shares, detectors, weights)
    assert 3 not in rows
    assert_allclose(values, plain[rows], rtol=1e-9)
    assert not np.delete(plain, rows, axis=0).any()


def test_nothing_off_the_grid(official):
    assert not official.shadows(
        to_directions(np.array([[0, 16.1], [170, 0]])), [1100] * 2, [0]
    ).any()


def test_pulse_shape_classes_take_their_detectors_response_with_a_note(official):
    shadows = official.shadows(AXIS, [1100], [5, 90, 109, 128])[0]
    assert_allclose(shadows[1:], shadows[[0, 0, 0]])
    assert "pulse-shape" in official.notes([20, 40], [90])[-1]


@cache
def shadow_picture():
    offsets = np.indices((41, 41)).reshape(2, -1).T * 0.5 - 10
    shadows = ShadowResponse().shadows(to_directions(offsets), np.zeros(41 * 41), np.arange(19))
    return shadows.reshape(41, 41, 19, -1).transpose(1, 0, 2, 3)


def shadow_area(y, z, detector, region, energy, version):
    terms = ShadowResponse().matrix([energy * 0.99999, energy * 1.00001])[1][:, 0, 0]
    return (region == 0) * (shadow_picture() @ terms)


def test_images_of_the_shadow_model_give_its_flux_for_the_real_crab(shared_data, tmp_path):
    grid = {"shape": (41, 41), "step": 0.5, "n_detectors": 19}
    response = read_response(write_osa_tree(shared_data, tmp_path, area=shadow_area, **grid))
    flux, _, chi2 = checks.crab_flux(response, shared_data, 50, 122.5)
    # Interpolation blurs the shadows, which the fit makes up for with a little more flux.
    assert flux == pytest.approx(
        checks.crab_flux(ShadowResponse(), shared_data, 50, 122.5)[0], rel=0.07
    )
    assert chi2 < 1.3
    assert response.notes([50, 100]) == []
    with fails(ValueError, "detectors 0-18, not 19"):
        response.check([1100], [19])

    image = tmp_path / "ic/spi/rsp/spi_irf_rsp_0397.fits"
    with fits.open(image, mode="update") as hdus:
        hdus[1].data = hdus[1].data.transpose(0, 2, 1, 3).copy()
    assert "do not look like SPI's mask" in read_response(tmp_path).notes([50, 100])[0]


@pytest.mark.parametrize("level", [0, 1, 2])
def test_any_level_of_the_tree(tree, official, level):
    assert read_response(tree.parents[level]).description == official.description


def test_description_names_the_files_in_use(official):
    assert official.description == (
        "official response (spi_irf_grp_0021.fits, spi_irf_grp_0022.fits, spi_irf_grp_0026.fits; "
        "RMFs 0001, 0002)"
    )


def test_round_trips_stay_small_and_equal(official, monkeypatch, tree):
    expected = official.shadows(AXIS, [1100], [0])
    assert copy.deepcopy(official) is official
    assert len(pickle.dumps(official)) < 200_000
    monkeypatch.chdir(tree)
    saved = yaml.safe_load(yaml.safe_dump(read_response(".").to_dict()))
    monkeypatch.chdir(tree.parents[3])
    for twin in (pickle.loads(pickle.dumps(official)), response_from_dict(saved)):
        assert_allclose(twin.shadows(AXIS, [1100], [0]), expected)


def test_the_built_in_response_by_name_and_from_its_dict():
    changed = ShadowResponse(distance=np.float64(171), fade=0.01)
    assert read_response("shadow") == ShadowResponse()
    assert read_response(changed) is changed
    assert response_from_dict(yaml.safe_load(yaml.safe_dump(changed.to_dict()))) == changed


@pytest.mark.parametrize(
    "data",
    [{}, "shadow", {"type": "x"}, {"type": "shadow", "size": 1}, {"type": "official", "paths": 3}],
)
def test_a_bad_description(data):
    with fails(ValueError, "not the description of a response"):
        response_from_dict(data)


def test_gzipped_members(spare, official):
    for name in ["spi_irf_rsp_0400.fits", "spi_irf_grp_0021.fits", "spi_rmf2_rsp_0001.fits"]:
        Path(f"{spare / name}.gz").write_bytes(gzip.compress((spare / name).read_bytes()))
        (spare / name).unlink()
    arguments = AXIS, [1100], [0]
    assert_allclose(read_response(spare).shadows(*arguments), official.shadows(*arguments))


def test_a_superseded_index_is_ignored_and_never_a_fallback(spare):
    with fits.open(spare / "spi_irf_grp_0021.fits") as hdus:
        hdus[2].data["MEMBER_LOCATION"][:] = "gone.fits"
        hdus.writeto(spare / "spi_irf_grp_0018.fits")
        assert "0018" not in read_response(spare).description
        hdus.writeto(spare / "spi_irf_grp_0030.fits")
    with fails(FileNotFoundError, "spi_irf_grp_0030"):
        read_response(spare).check([1100], [0])


def test_the_middle_pixel_is_the_axis_when_crpix_is_half_the_size(spare, official):
    for number in range(384, 435):
        fits.setval(spare / f"spi_irf_rsp_{number:04}.fits", "CRPIX2", value=3.5, ext=1)
    arguments = AXIS, [1100], [0]
    assert_allclose(read_response(spare).shadows(*arguments), official.shadows(*arguments))


def test_the_real_indexes_without_their_images(shared_data):
    with fails(FileNotFoundError, "spi_irf_grp_0021", "51 of its 51", "spi_irf_rsp_0384"):
        read_response(shared_data / "response")


@pytest.mark.parametrize(
    ("pattern", "word"),
    [
        ("spi_irf_rsp_0440.fits", "1 of its 51.*spi_irf_rsp_0440"),
        ("spi_rmf3_rsp_0002.fits", "spi_rmf3_rsp_0002"),
        ("spi_rmf*", "no redistribution matrices"),
        ("spi_irf_grp*", "no spi_irf_grp"),
    ],
)
def test_missing_files(spare, pattern, word):
    for path in spare.glob(pattern):
        path.unlink()
    with fails(FileNotFoundError, word):
        read_response(spare)


def test_dates_that_the_files_are_not_for(official, tree, pyspi, spare):
    attitude = Attitude.from_sun([1100, 2000], [0, 180], 0)
    with fails(FileNotFoundError, "spi_irf_grp_0023", "missing"):
        official.project(attitude, [1, 0, 0], [0], np.ones((official.n_basis, 1)))
    with fails(ValueError, "no response images are valid on 2002-09-27"):
        official.check([1000], [0])
    for alone in (tree / "spi_irf_grp_0021.fits", pyspi / "spi_three_irfs_database_0.hdf5"):
        read_response(alone).check([1100, 1435.2], [0])
        with fails(ValueError, "valid on 2004-02-09", "2002-10-17 to 2003-12-06"):
            read_response(alone).check([1100, 1500], [0])
    for path in spare.glob("spi_rmf?_rsp_0001.fits"):
        path.unlink()
    with fails(ValueError, "no RMFs are valid"):
        read_response(spare).check([1100], [0])


def test_a_list_of_files(pyspi):
    response = read_response([pyspi / f"spi_three_irfs_database_{n}.hdf5" for n in (4, 0)])
    response.check([1100, 5000], [0])
    with fails(ValueError, "no response images"):
        response.check([1500], [0])


def test_energies_that_the_images_do_not_cover(official):
    with fails(ValueError, "covers 20-8000 keV, not 15-40"):
        official.matrix([15, 40])


def change(path, edit):
    with fits.open(path, mode="update") as hdus:
        edit(hdus[1])


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:9000]),
    "not finite": lambda path: change(path, lambda hdu: hdu.data.fill(np.nan)),
    "its index says": lambda path: fits.setval(path, "ENERGY", value=5000, ext=1),
    "CDELT3": lambda path: fits.delval(path, "CDELT3", ext=1),
    "differ": lambda path: fits.setval(path, "CDELT2", value=7.0, ext=1),
    "not a field of view": lambda path: fits.setval(path, "CDELT2", value=0.0, ext=1),
    "has shape": lambda path: change(path, lambda hdu: setattr(hdu, "data", hdu.data[0].copy())),
    "not an image": lambda path: fits.setval(path, "EXTNAME", value="OTHER", ext=1),
}


@pytest.mark.parametrize("word", DAMAGE)
def test_a_damaged_image(spare, word):
    DAMAGE[word](spare / "spi_irf_rsp_0386.fits")
    with fails(ValueError, "spi_irf_rsp_0386", word):
        read_response(spare).shadows(AXIS, [1100], [0])


@pytest.mark.parametrize(
    ("region", "edit", "word"),
    [
        (2, lambda hdu: hdu.data["MATRIX"][20].fill(np.nan), "add up to one"),
        (3, lambda hdu: hdu.data["MATRIX"][20].fill(0.5), "add up to one"),
        (1, lambda hdu: np.copyto(hdu.data["MATRIX"][9], hdu.data["MATRIX"][8]), "unit matrix"),
        (2, lambda hdu: hdu.data["F_CHAN"].fill(3), "first channel"),
        (2, lambda hdu: hdu.header.remove("VSTART"), "VSTART"),
    ],
)
def test_a_damaged_rmf(spare, region, edit, word):
    change(spare / f"spi_rmf{region}_rsp_0001.fits", edit)
    with fails(ValueError, f"spi_rmf{region}_rsp_0001", word):
        read_response(spare)


def test_files_that_are_not_a_response(shared_data, pyspi, tmp_path, monkeypatch):
    with fails(FileNotFoundError, "shadwo", "no such file"):
        read_response("shadwo")
    with fails(ValueError, "no response given"):
        read_response("")
    with fails(ValueError, "spi_rmf_grp_0002", "not an index"):
        read_response(shared_data / "response/spi_rmf_grp_0002.fits")
    path = tmp_path / "spi_three_irfs_database_0.hdf5"
    with fails(ValueError, "mine.hdf5", "must keep PySPI's"):
        read_response(shutil.copy(pyspi / path.name, tmp_path / "mine.hdf5"))
    path.write_bytes((pyspi / path.name).read_bytes()[:5000])
    with fails(ValueError, path.name, "not a readable"):
        read_response(path)
    with h5py.File(path, "w") as file:
        file["energies"], file["irfs"] = [20, 30], np.ones((2, 19, 5, 5))
    with fails(ValueError, path.name, "has shape"):
        read_response(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with fails(OSError, "needs h5py"):
        read_response(pyspi)
