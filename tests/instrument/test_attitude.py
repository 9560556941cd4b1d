import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_sun
from astropy.io import fits
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.instrument import Attitude
from gammapy_spiseg.instrument.attitude import MISALIGNMENT, sky_angles, sun_direction, unit_vector

places = st.tuples(st.floats(0, 360), st.floats(-90, 90))


@given(st.floats(1000, 9000), places, places)
def test_axes_are_right_handed_and_offsets_are_separations(ijd, axis, source):
    attitude = Attitude.from_sun(ijd, *axis)
    assert_allclose(attitude.axes[0] @ attitude.axes[0].T, np.eye(3), atol=1e-9)
    assert np.linalg.det(attitude.axes[0]) == pytest.approx(1)
    separation = SkyCoord(*axis, unit="deg").separation(SkyCoord(*source, unit="deg")).deg
    assert_allclose(attitude.offset(unit_vector(*source)), separation, atol=1e-5)
    assert_allclose(Attitude(ijd, *attitude.angles).axes, attitude.axes, atol=1e-9)


def test_frame_and_shapes():
    attitude = Attitude([1, 2], [0, 90], 0, 0, 90)
    assert_allclose(attitude.to_instrument(unit_vector(90, 0)), [[0, 1, 0], [1, 0, 0]], atol=1e-12)
    many = unit_vector([0, 10, 20, 30], 5)
    assert_allclose(attitude.to_instrument(many)[:, 2], attitude.to_instrument(many[2]))
    assert attitude.offset(many).shape == (2, 4)
    for index in (1, [1], slice(1, None), np.array([False, True])):
        assert attitude[index].ijd.tolist() == [2]
        assert_allclose(attitude[index].axes, attitude.axes[1:])


def test_the_sun_is_where_astropy_has_it():
    ijd = np.linspace(1000, 9000, 13)
    sun = get_sun(Time(ijd + 51544, format="mjd", scale="tt"))
    cosine = np.sum(sun_direction(ijd) * unit_vector(sun.ra.deg, sun.dec.deg), axis=1)
    assert np.degrees(np.arccos(cosine)).max() < 0.02


def test_pointing_at_the_sun_still_gives_axes():
    assert np.isfinite(Attitude.from_sun(1200, *sky_angles(sun_direction(1200))).axes).all()


def test_z_from_the_sun_matches_real_pointings(shared_data):
    with fits.open(shared_data / "spi/crab_0044/spi/pointing.fits.gz", uint=False) as hdus:
        real = hdus[1].data
        guess = Attitude.from_sun(real["TSTART"], real["RA_SPIX"], real["DEC_SPIX"])
        cosine = np.sum(guess.axes[:, 2] * unit_vector(real["RA_SPIZ"], real["DEC_SPIZ"]), axis=1)
    assert np.degrees(np.arccos(cosine)).max() < 0.3


def test_misalignment_is_the_isdc_matrix_applied_to_the_spacecrafts_axes(shared_data):
    table = fits.getdata(shared_data / "response/inst_misalign_20050328.fits", 1)
    row = next(row for row in table if "SPI" in [str(value).strip() for value in row])
    matrix = next(value for value in row if np.size(value) == 9)
    assert_allclose(MISALIGNMENT.ravel(), np.ravel(matrix), atol=1e-7)
    angles = (1200, 206.157, 50.544, 142.126, -19.819)
    spacecraft, spi = Attitude(*angles), Attitude.from_spacecraft(*angles)
    assert_allclose(spacecraft.to_instrument(spi.axes[0])[0], MISALIGNMENT, atol=1e-7)
    assert 60 * spacecraft.offset(spi.axes[0, 0])[0] == pytest.approx(8.23, abs=0.01)


@pytest.mark.parametrize(
    ("ra_z", "message"), [(0, "IJD 2.0000 are not perpendicular"), (np.nan, "exposure 1 is not")]
)
def test_bad_axes(ra_z, message):
    with pytest.raises(ValueError, match=message):
        Attitude([1, 2], 0, 0, [90, ra_z], 0)
