import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from gammapy_spiseg.instrument import detectors
from gammapy_spiseg.instrument.official import VERSION_STARTS


def ijd(*dates):
    return Time(dates, scale="tt").mjd - 51544


def test_failures_in_order():
    times = ijd("2003-12-05", "2003-12-07", "2004-07-18", "2009-02-20", "2010-05-28")
    dead = [np.flatnonzero(~row).tolist() for row in detectors.live_detectors(times)]
    assert dead == [[], [2], [2, 17], [2, 5, 17], [1, 2, 5, 17]]


def test_annealing_periods():
    times = ijd("2003-02-05", "2003-02-22", "2010-06-01", "2020-03-04", "2020-04-01")
    assert detectors.annealing_period(times).tolist() == [0, 1, 15, 33, 34]
    assert np.all((np.diff(detectors.ANNEALINGS) > 100) & (np.diff(detectors.ANNEALINGS) < 260))


def test_official_pairs_are_the_neighbours_of_our_layout(shared_data):
    members = Table.read(shared_data / "response/pseudo_detectors.csv")["members"][:42]
    pairs = {tuple(sorted(map(int, pair.split()))) for pair in members}
    apart = np.linalg.norm(detectors.POSITIONS[:, None] - detectors.POSITIONS, axis=-1)
    assert pairs == {(a, b) for a, b in np.argwhere(np.isclose(apart, 6)).tolist() if a < b}


def test_versions_start_as_the_real_indexes_do_just_before_each_failure(shared_data):
    paths = sorted((shared_data / "response").glob("spi_irf_grp_*"))
    assert list(VERSION_STARTS) == [fits.getval(path, "VSTART", 1) for path in paths]
    early = np.subtract(list(detectors.FAILURES.values()), VERSION_STARTS[1:])
    assert np.all((early > 0) & (early < 0.2))


def test_pseudo_detectors():
    assert detectors.response_detectors([0, 84, 85, 104, 141]).tolist() == [0, 84, 0, 0, 18]
    for bad in (-1, 142, 1.5):
        with pytest.raises(ValueError, match=f"no detector {bad}"):
            detectors.response_detectors([bad])
