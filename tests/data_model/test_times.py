import numpy as np
import pytest
from astropy.time import Time

from gammapy_spiseg.data.times import DAY, to_ijd, to_time

# 2003-02-22 00:00 UTC, when TT was 64.184 s ahead.
MIDNIGHT = 1148 + 64.184 / DAY


@pytest.mark.parametrize(
    ("given", "ijd"),
    [
        ("2003-02-22", MIDNIGHT),
        ("2003-02-22T00:00:00", MIDNIGHT),
        (np.datetime64("2003-02-22"), MIDNIGHT),
        (Time("2003-02-22"), MIDNIGHT),
        (Time("2003-02-22", scale="tt"), 1148),
        (52692, 1148),
        (" 52692.5", 1148.5),
        ([["2003-02-22", 52693.0]], [[MIDNIGHT, 1149]]),
    ],
)
def test_dates_are_utc_and_numbers_tt(given, ijd):
    np.testing.assert_allclose(to_ijd(given), ijd, rtol=0, atol=1e-4 / DAY)


def test_results_are_tt():
    assert to_time(1148.5).scale == "tt"
    assert to_time(1148.5).isot == "2003-02-22T12:00:00.000"


@pytest.mark.parametrize("given", [1148.5, 2452692.5, np.nan, [52692, 1149]])
def test_a_number_that_is_no_mjd_is_refused(given):
    with pytest.raises(ValueError, match=r"start: .* is not an MJD"):
        to_ijd(given, "start")


@pytest.mark.parametrize("given", ["last week", None, True, [[52692, 52693], 52694]])
def test_what_is_no_time_is_refused(given):
    with pytest.raises(ValueError, match="start: cannot read"):
        to_ijd(given, "start")
