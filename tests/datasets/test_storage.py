"""Reading OSA groups, and the round trips through our own file and Gammapy's YAML."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from gammapy.datasets import Datasets
from gammapy.maps import Map
from gammapy.modeling.models import SkyModel, TemplateSpatialModel
from helpers.osa import make_observation, write_osa_group
from helpers.spi_fields import CENTRE, field, source

from gammapy_spiseg import SPIBackground, SPIDataset, StepTemporalModel
from gammapy_spiseg.instrument import ShadowResponse


@pytest.fixture
def dataset():
    """One with everything set that can be."""
    dataset = field(12, response=ShadowResponse(distance=171))
    image = Map.create(skydir=CENTRE, width=4, binsz=0.5, frame="galactic")
    image.data += np.arange(1, 9)
    cloud = SkyModel(source("a").spectral_model, TemplateSpatialModel(image), name="nuée <b>")
    flaring = source("flaring", 4)
    flaring.temporal_model = StepTemporalModel([52701.2, 52701.4], [52701.4, 52702], [1, 3])
    dataset.neighbours = [*dataset.neighbours, cloud, flaring]
    dataset.time_bins = {"neighbour": 2 * u.h, cloud.name: "constant", "background": "exposure"}
    dataset.background = SPIBackground(pattern=np.linspace(0.9, 1.1, 19), level="tracer")
    dataset.mask_fit = np.random.default_rng(0).random(dataset.data_shape) > 0.1
    return dataset


def test_yaml_round_trip_keeps_the_likelihood(dataset, tmp_path):
    piece = dataset.split_by_time(2 * u.h)[1]
    datasets = Datasets([dataset, piece])
    datasets.write(tmp_path / "datasets.yaml", tmp_path / "models.yaml")
    again = Datasets.read(tmp_path / "datasets.yaml", tmp_path / "models.yaml")
    assert again.names == ["spi", "spi-1"]
    for before, after in zip(datasets, again, strict=True):
        assert after.stat_sum() == pytest.approx(before.stat_sum(), rel=1e-7)
        assert after.neighbours.names == before.neighbours.names
        assert (after.response, after.background) == (before.response, before.background)
        assert (after.gti.time_stop == before.gti.time_stop).all()
        assert after.notes == before.notes


def test_names_stay_inside_the_folder_and_apart(tmp_path):
    names = ["../x", "a b", "a_b", "é"]
    Datasets([field(2, name=name) for name in names]).write(tmp_path / "out/datasets.yaml")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert Datasets.read(tmp_path / "out/datasets.yaml").names == names


def test_options_apply_to_a_written_file(tmp_path):
    dataset, path = field(6), tmp_path / "spi.fits.gz"
    dataset.write(path)
    with pytest.raises(FileExistsError):
        dataset.write(path)
    background = SPIBackground(pattern=np.ones((7, 2)))
    again = SPIDataset.read(
        path, energy_edges=[25, 50, 200], detectors="0-6", background=background
    )
    assert (again.name, again.models, again.mask_fit) == ("spi", None, None)
    assert again.counts_model(50, 200).background.shape == (6, 7)


def test_groups_and_written_files_are_joined(tmp_path):
    early, late = field(5), field(4, start="2003-04-01")
    write_osa_group(early.observation, tmp_path / "group")
    late.write(tmp_path / "late.fits")
    both = SPIDataset.read([tmp_path / "late.fits", tmp_path / "group"], name="both")
    assert both.name == "both"
    assert (both.counts.data == np.concatenate([early.counts.data, late.counts.data])).all()


def test_detectors_that_the_response_lacks_can_be_cut_on_reading(tmp_path):
    data = field(3).observation
    write_osa_group(replace(data, detectors=np.arange(19) + 5), tmp_path)
    with pytest.raises(ValueError, match="0-18"):
        SPIDataset.read(tmp_path)
    assert SPIDataset.read(tmp_path, detectors="5-18").data_shape[1] == 14


def newer(hdus):
    hdus[0].header["SPISEGV"] = 99


def no_settings(hdus):
    del hdus["SETTINGS"]


def cut_settings(hdus):
    hdus["SETTINGS"].data = hdus["SETTINGS"].data[:40]


def wrong_mask(hdus):
    hdus["MASK"].data = hdus["MASK"].data[:1]


@pytest.mark.parametrize("damage", [newer, no_settings, cut_settings, wrong_mask])
def test_damaged_files_are_named(tmp_path, damage):
    path = tmp_path / "spi.fits"
    field(3).write(path)
    with fits.open(path, mode="update") as hdus:
        damage(hdus)
    with pytest.raises(ValueError, match=r"^\S*spi\.fits: (damaged|format version 99)[^\n]*$"):
        SPIDataset.read(path)


def test_what_is_not_a_dataset_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="missing"):
        SPIDataset.read(tmp_path / "missing.fits")
    with pytest.raises(ValueError, match="no "):
        SPIDataset.read([])
    with pytest.raises(TypeError, match=r"use SPIDataset\.read"):
        SPIDataset("og_spi.fits")


@pytest.mark.parametrize("extras", [False, True])
def test_the_observation_is_stored_whole(tmp_path, extras):
    before = replace(make_observation(), origin=("a group",))
    if extras:
        before = replace(before, tracer=before.livetime, background_model=before.counts / 3)
        before = before.take(slice(2, None), "ré\\ason").noted("<b>é</b>\n" * 30)
    SPIDataset(before).write(tmp_path / "o.fits")
    after = SPIDataset.read(tmp_path / "o.fits").observation
    for name in ("counts", "valid", "livetime", "energy_edges", "tracer", "background_model"):
        assert np.array_equal(getattr(after, name), getattr(before, name))
    for name in ("pointings", "dropped"):
        assert list(getattr(after, name).iterrows()) == list(getattr(before, name).iterrows())
    assert (after.notes, after.origin) == (before.notes, before.origin)
