"""The built-in catalogue, and which of its sources a dataset takes."""

import re

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from gammapy_spiseg import (
    SPIDataset,
    dither_pointings,
    find_source,
    point_source,
    read_catalog,
    simulate_dataset,
)
from gammapy_spiseg.data.known_sources import known_source, known_sources
from gammapy_spiseg.data.names import name_key
from gammapy_spiseg.workflow.analysis import read_dataset
from gammapy_spiseg.workflow.settings import Settings, validated

CYGNUS = SkyCoord(302, 36, unit="deg")


@pytest.fixture(scope="module")
def catalog():
    return read_catalog()


@pytest.mark.parametrize(
    ("name", "position"),
    [
        ("Cyg X-1", "19h58m21.7s +35d12m06s"),
        ("V0332+53", "03h34m59.9s +53d10m23s"),
        ("exo 0331+530", "03h34m59.9s +53d10m23s"),
        ("GRS 1915+105", "19h15m11.6s +10d56m45s"),
    ],
)
def test_names_and_aliases_resolve_offline(name, position, catalog):
    assert find_source(catalog, name).position.separation(SkyCoord(position)).arcsec < 10


def test_each_name_means_one_source_at_the_place_that_it_spells():
    keys = [name_key(name) for each in known_sources() for name in (each.name, *each.aliases)]
    assert len(keys) == len(set(keys)) and len(known_sources()) > 300
    for source in known_sources():
        if match := re.match(r"(?:MAXI|XTE|Swift) J(\d\d)(\d\d)[.\d]*([-+]\d\d)(\d)", source.name):
            hours, minutes, degrees, tenths = match.groups()
            assert source.ra == pytest.approx(15 * int(hours) + int(minutes) / 4, abs=0.4)
            assert source.dec == pytest.approx(float(f"{degrees}.{tenths}"), abs=0.4)


def test_an_alias_finds_a_source_in_a_users_own_list():
    models = [point_source("EXO 0331+530", "53.75 53.17"), point_source("Crab", "83.6 22")]
    assert find_source(models, "V0332+53") is models[0]


def cygnus_field(n, **fluxes):
    fluxes = {"Cyg X-1": 0.1, "Cyg X-3": 0.02} | {k.replace("_", " "): v for k, v in fluxes.items()}
    models = [point_source(name, "{} {}".format(*known_source(name)[1:3])) for name in fluxes]
    pointings = dither_pointings(CYGNUS, n, start="2015-06-10")
    return simulate_dataset(models, pointings, fluxes=fluxes)


def errors(dataset):
    """Each source's flux error by a dense fit, with a free background level in each exposure."""
    data = dataset.observation
    used = data.valid[..., 0]
    columns = [dataset.npred_signal([name]).data[..., 0, 0, 0] for name in dataset.models.names]
    columns += [data.livetime * row[:, None] for row in np.eye(len(data))]
    design = np.array(columns)[:, used] / np.sqrt(data.counts[used, 0])
    variance = np.diag(np.linalg.inv(design @ design.T))
    return dict(zip(dataset.models.names, np.sqrt(variance), strict=False))


def test_faint_sources_are_left_out_of_a_small_field_and_named(catalog):
    dataset = cygnus_field(5)
    dataset.models = [model for model in catalog if model.position.separation(CYGNUS).deg < 13]
    everything, before = dataset.models.names, errors(dataset)["Cyg X-1"]
    dataset.models = catalog
    assert {"Cyg X-1", "Cyg X-3"} <= set(dataset.models.names) < set(everything)
    assert errors(dataset)["Cyg X-1"] < before
    assert all(name in dataset.notes[-1] for name in set(everything) - set(dataset.models.names))
    assert "V404 Cyg" in SPIDataset.join([dataset]).notes[-1] and "Crab" not in dataset.notes[-1]
    dataset.models = read_catalog(near=CYGNUS, keep=["V404 Cygni"])
    assert "V404 Cyg" in dataset.models.names and "V404" not in dataset.notes[-1]


def test_a_usually_faint_source_is_kept_if_it_flares_in_one_revolution(catalog):
    quiet = cygnus_field(150)
    revolution = quiet.pointings["revolution"]
    flaring = cygnus_field(150, V404_Cyg=0.02 * (revolution == revolution[-1]))
    quiet.neighbours = flaring.neighbours = catalog
    assert set(flaring.neighbours.names) - set(quiet.neighbours.names) == {"V404 Cyg"}


def test_the_real_crab_field_keeps_few_sources(catalog, shared_data):
    dataset = SPIDataset.read(shared_data / "spi/crab_0044")
    dataset.models = catalog
    assert "Crab" in dataset.models.names and len(dataset.models) <= 4


def test_added_sources_join_the_built_in_ones_or_stand_alone_as_before():
    SPIDataset(cygnus_field(5).observation).write("field.fits")

    def names(**settings):
        given = {"observation": "field.fits", "add_source": {"Mine": "299.6,35.2"}, **settings}
        return read_dataset(validated(Settings, given)).models.names

    assert names() == ["Mine"]
    both = names(catalog="builtin", source="306.0 33.9")
    assert {"Mine", "Cyg X-3", "V404 Cyg"} <= set(both) and "Cyg X-1" not in both
