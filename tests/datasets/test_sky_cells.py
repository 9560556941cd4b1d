"""Extended emission against plain sums of point sources."""

import astropy.units as u
import numpy as np
import pytest
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling import models as stock
from helpers.spi_fields import CENTRE, plain_counts, simulate, source

from gammapy_spiseg.datasets.sky_cells import sky_cells
from gammapy_spiseg.instrument.attitude import unit_vector


@pytest.fixture(scope="module")
def dataset():
    return simulate([], 5)


def signal(dataset, spatial, spectrum=None):
    dataset.models = [stock.SkyModel(spectrum or source("a").spectral_model, spatial, name="a")]
    return dataset.npred_signal().data[..., 0, 0]


def summed_pixels(dataset, spatial):
    """The counts of a fine map of the model, one pixel at a time."""
    geom = WcsGeom.create(skydir=CENTRE, width=14, binsz=0.1, proj="ZEA")
    place, data = geom.get_coord().skycoord, dataset.observation
    shares = spatial.integrate_geom(geom, oversampling_factor=1).data
    sky, shares = unit_vector(place.ra.deg, place.dec.deg)[shares > 1e-9], shares[shares > 1e-9]
    edges, matrix = dataset.response.matrix(data.energy_edges)
    flux = source("a").spectral_model.integral(edges[:-1] * u.keV, edges[1:] * u.keV)
    shadows = [
        np.tensordot(shares, dataset.response.shadows(local, [ijd] * len(sky), data.detectors), 1)
        for local, ijd in zip(data.attitude.to_instrument(sky), data.ijd, strict=True)
    ]
    return shadows @ (flux.to_value("cm-2 s-1") @ matrix) * data.livetime[..., None]


@pytest.mark.parametrize(
    "spatial",
    [
        stock.GaussianSpatialModel.from_position(
            CENTRE.galactic, sigma="1.4 deg", e=0.9, phi="30 deg"
        ),
        stock.DiskSpatialModel.from_position(CENTRE, r_0="3 deg", edge_width=0.2),
    ],
    ids=["gaussian", "disk"],
)
def test_counts_equal_a_sum_over_fine_pixels(dataset, spatial):
    expected = summed_pixels(dataset, spatial)
    found = signal(dataset, spatial)
    assert found == pytest.approx(expected, abs=0.02 * expected.max())
    assert found.sum() == pytest.approx(expected.sum(), rel=3e-3)


def test_a_tiny_source_is_a_point_in_any_frame(dataset):
    expected = plain_counts(dataset, source("a"))
    for spatial in (
        stock.PointSpatialModel.from_position(CENTRE.galactic),
        stock.GaussianSpatialModel.from_position(CENTRE.galactic, sigma="0.005 deg"),
    ):
        assert signal(dataset, spatial) == pytest.approx(expected, abs=4e-3 * expected.max())


def test_an_isotropic_model_covers_the_sky():
    directions, fractions, total = sky_cells(stock.ConstantSpatialModel())
    assert total.to_value("") == pytest.approx(4 * np.pi, rel=1e-4)
    assert fractions @ directions**2 == pytest.approx([1 / 3] * 3, abs=1e-3)


def test_a_cube_in_physical_units_has_its_own_shape_in_each_channel(dataset):
    """It moves from one side of the map to the other between the first and the last channel."""
    axis = MapAxis.from_energy_edges([25, 50, 100, 200] * u.keV, name="energy_true")
    cube = Map.create(skydir=CENTRE, width=8, binsz=0.25, axes=[axis], unit="cm-2 s-1 MeV-1 sr-1")
    cube.data[:] = 1e-3
    cube.data[0, 4:-4, 2:14] = cube.data[1:, 4:-4, -14:-2] = 20
    spectrum = stock.PowerLawNormSpectralModel()
    found = signal(dataset, stock.TemplateSpatialModel(cube, normalize=False), spectrum)
    for channel in (0, 2):
        image = stock.TemplateSpatialModel(
            cube.slice_by_idx({"energy_true": channel}), normalize=False
        )
        assert found[..., channel] == pytest.approx(
            signal(dataset, image, spectrum)[..., channel], rel=1e-3
        )
    flat = stock.ConstantSpectralModel(const="1 cm-2 s-1 MeV-1")
    total = (image.map.quantity * image.map.geom.solid_angle()).sum()
    flat.const.quantity = total
    point = signal(dataset, stock.PointSpatialModel.from_position(CENTRE), flat)
    assert found[..., 2].sum() == pytest.approx(point[..., 2].sum(), rel=0.2)


def test_an_empty_template_names_its_source(dataset):
    with pytest.raises(ValueError, match="source 'a': its spatial model has no positive flux"):
        signal(dataset, stock.ConstantSpatialModel(value="0 sr-1"))
