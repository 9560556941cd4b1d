"""A dataset from a user's own arrays, and the orbit that gives its revolutions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time

from gammapy_spiseg import SPIDataset
from gammapy_spiseg.instrument.orbit import revolution_at, revolution_start


@pytest.fixture
def arrays(cygnus):
    data, table = cygnus.data, cygnus.data.pointings
    return {
        "counts": data.counts,
        "livetime": data.livetime * u.s,
        "time_start": Time(table["tstart"] + 51544, format="mjd", scale="tt").utc,
        "time_stop": table["tstop"] + 51544,
        "x_axis": SkyCoord(table["ra_x"], table["dec_x"], unit="deg").galactic,
        "z_axis": SkyCoord(table["ra_z"], table["dec_z"], unit="deg"),
        "energy_edges": [0.025, 0.035, 0.05] * u.MeV,
    }


def test_arrays_in_any_order_give_the_same_observation(arrays, cygnus):
    backwards = {
        key: value if key == "energy_edges" else value[::-1] for key, value in arrays.items()
    }
    data = SPIDataset.from_arrays(**backwards).observation
    for name in ("counts", "valid", "livetime", "energy_edges", "ijd"):
        assert getattr(data, name) == pytest.approx(getattr(cygnus.data, name), rel=1e-12)
    assert data.attitude.axes == pytest.approx(cygnus.data.attitude.axes, abs=1e-9)
    assert (data.pointings["revolution"] == cygnus.data.pointings["revolution"]).all()
    assert data.pointings["id"][0] == "00000007" and data.notes == ()
    craft = SPIDataset.from_arrays(**arrays, frame="spacecraft").observation.attitude
    assert craft.offset(data.attitude.axes[0, 0])[0] * 60 == pytest.approx(8.23, abs=0.01)


def test_dead_detectors_and_doubtful_counts_are_named(arrays):
    counts = arrays["counts"] / 7
    counts[0, 0, 0] = np.nan
    dataset = SPIDataset.from_arrays(**arrays | {"counts": counts, "livetime": np.full(8, 170)})
    assert np.flatnonzero(dataset.observation.livetime[0] == 0).tolist() == [1, 2, 5, 17]
    for note, words in zip(dataset.notes, ["1, 2, 5, 17", "ignored 1", "rates"], strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"counts": np.ones((8, 2, 19))}, "2 detectors"),
        ({"livetime": np.ones(19)}, "livetime has the shape"),
        ({"livetime": 1 * u.h}, "more live time"),
        ({"livetime": 0}, "no detector"),
        ({"time_stop": np.arange(8) + 5600.0}, "not an MJD"),
        ({"time_stop": np.arange(8) + 53000.0}, "later time_stop"),
        ({"z_axis": SkyCoord(300, 30, unit="deg")}, "not perpendicular"),
        ({"x_axis": (300, 30)}, "SkyCoord"),
        ({"energy_edges": [25, 50]}, "shape"),
    ],
)
def test_inconsistent_arrays_are_refused(change, cause, arrays):
    with pytest.raises(ValueError, match=cause):
        SPIDataset.from_arrays(**arrays | change)


def test_the_orbit_holds_to_the_missions_end():
    perigee = Time("2024-05-21T07:43").mjd - 51544
    assert revolution_start(2780) == pytest.approx(perigee, abs=1e-3)
    # Three revolutions took eight sidereal days, to keep in step with the ground stations.
    periods = np.diff(revolution_start(np.arange(1510, 2890)))
    assert periods == pytest.approx(8 / 3 * 0.99727, abs=0.003)
    assert int(revolution_at(Time("2025-02-28").mjd - 51544)) == 2886
