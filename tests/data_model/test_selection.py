from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time
from helpers.osa import make_observation
from regions import CircleSkyRegion, PolygonSkyRegion, RectangleSkyRegion

from gammapy_spiseg.data.observation import Observation
from gammapy_spiseg.data.selection import check_selection, select
from gammapy_spiseg.instrument.orbit import revolution_at, revolution_start
from gammapy_spiseg.io.osa.tables import MemberTable
from gammapy_spiseg.io.selection import read_selection

CENTRE = SkyCoord(80, 21, unit="deg")
CIRCLE = CircleSkyRegion(CENTRE.galactic, 3 * u.deg)
CORNERS = SkyCoord([79, 83, 83, 79], [19, 19, 23, 23], unit="deg")
WEST = [0, 1, 5, 6, 10, 11]  # the pointings at RA 80 and 82


@pytest.fixture(scope="module")
def data():
    return make_observation()


def kept(data, **cuts):
    chosen = select(data, **cuts)
    assert sorted([*chosen.pointings["id"], *chosen.dropped["id"]]) == list(data.pointings["id"])
    rows = np.searchsorted(data.ijd, chosen.ijd)
    assert np.array_equal(chosen.counts, data.counts[rows])
    return rows.tolist()


@pytest.mark.parametrize(
    ("cuts", "rows"),
    [
        ({"time_min": 52692.89}, [10, 11]),
        ({"time_min": "52692.89", "time_max": Time(52692.93, format="mjd")}, [10]),
        ({"time_max": "2003-02-22T13:50"}, [0, 1]),
        ({"include": ["00440002", "004400040010.001", 440006, 4400070010]}, [1, 3, 5, 6]),
        ({"include": "00440002, 00440003.000000", "exclude": ["00440002"]}, [2]),
        ({"region": CIRCLE}, WEST),
        ({"region": "icrs;circle(80,21,3)"}, WEST),
        ({"region": "icrs;-circle(80,21,3)"}, [2, 3, 4, 7, 8, 9]),
        (
            {"region": CircleSkyRegion(SkyCoord(260, -21, unit="deg"), 177 * u.deg)},
            [2, 3, 4, 7, 8, 9],
        ),
        ({"region": RectangleSkyRegion(CENTRE, 6 * u.deg, 4 * u.deg)}, WEST),
        ({"region": PolygonSkyRegion(CORNERS)}, WEST),
        ({"region": CIRCLE & CircleSkyRegion(CENTRE, 1.2 * u.deg)}, [0, 5, 10]),
    ],
)
def test_cuts(data, cuts, rows):
    assert kept(data, **cuts) == rows


def test_a_list_of_science_windows_in_a_file(data, tmp_path):
    lines = "# good\nscw/0044/004400020010.001/swg.fits[1]\n004400050010\n004500010010\n"
    (tmp_path / "dols.lst").write_text(lines)
    assert kept(data, **read_selection({"include": tmp_path / "dols.lst"})) == [1, 4]
    cuts = read_selection({"exclude": str(tmp_path / "dols.lst"), "revolutions": iter([44])})
    assert "'004500010010', are not among" in select(data, **cuts).notes[0]


@pytest.mark.parametrize("revolutions", [46, [45, 46], "45-47, 50", range(45, 50), np.array([46])])
def test_revolutions(data, revolutions):
    both = Observation.join([data, make_observation(3, start=1154.5)])
    assert kept(both, revolutions=revolutions) == [12, 13, 14]


def test_detectors(data):
    chosen = select(replace(data, tracer=data.livetime), detectors="0, 3-4")
    assert np.array_equal(chosen.counts, data.counts[:, [0, 3, 4]])
    assert chosen.tracer.shape == (12, 3)


def test_orbit_margins():
    # Revolution 44 ran from IJD 1148.016 to 1151.006.
    orbit = make_observation(70, start=1148.1)
    phase = (orbit.ijd - 1148.016) / 2.99
    chosen = select(orbit, orbit_margins=(0.1, 0.2))
    assert phase[np.isin(orbit.ijd, chosen.ijd)][[0, -1]] == pytest.approx([0.1, 0.8], abs=0.02)
    assert set(chosen.dropped["reason"]) == {"at the start of an orbit", "at the end of an orbit"}


def test_ephemeris_against_a_real_orbit_file(shared_data):
    orbit = MemberTable.read(
        shared_data / "response/grb110903a/sc_orbit_param.fits.gz", "INTL-ORBI-SCP"
    )
    clock = MemberTable.read(shared_data / "spi/empty_field/pointing.fits", "SPI.-OBS.-PNT")
    ijd = np.interp(
        orbit.on_board_time("OB_TIME"), clock.on_board_time("OBT_START"), clock.numbers("TSTART", 1)
    )
    assert np.allclose(revolution_at(ijd), orbit.numbers("REVOL_FRAC", 1), rtol=0, atol=0.01)
    assert np.allclose(revolution_start(revolution_at(ijd)), ijd, rtol=0, atol=1e-8)


def test_high_background_is_cut_but_not_a_flare_or_the_solar_cycle(data):
    counts = data.counts.copy()
    counts[4] *= 1.5
    counts[7, ::2] *= 10
    years_later = make_observation(4, start=3000, rate=4)
    both = Observation.join([replace(data, counts=counts), years_later])
    assert kept(both, max_background=1.2) == [row for row in range(16) if row != 4]


@pytest.mark.parametrize(
    ("cuts", "cause"),
    [
        ({"revolutions": 45}, r"no pointing is left .*12 in another revolution.* revolutions 44"),
        ({"include": []}, "no pointing is left"),
        ({"time_min": 1148.5}, "not an MJD"),
        ({"time_min": "last week"}, "time_min: cannot read"),
        ({"revolutions": "45-43"}, "not a number, or a range"),
        ({"detectors": [19]}, "has no detector 19"),
        ({"region": "image;circle(1,1,3)"}, "must be one sky region"),
        ({"orbit_margins": (0.1, 0.9)}, "fractions of an orbit"),
        ({"max_background": 0.2}, "multiple of the usual"),
    ],
)
def test_refusals(data, cuts, cause):
    with pytest.raises(ValueError, match=cause):
        select(data, **cuts)
    if "no pointing" in cause or "no detector" in cause:
        check_selection(**cuts)
    else:
        with pytest.raises(ValueError, match=cause):
            check_selection(**cuts)


def test_a_missing_list_is_not_taken_for_an_id():
    with pytest.raises(FileNotFoundError, match=r"bad\.lst"):
        read_selection({"exclude": "bad.lst"})
