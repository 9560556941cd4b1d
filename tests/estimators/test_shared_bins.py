"""Bands that share their bins, though some are too weak to find them, or lack exposures."""

import astropy.units as u
import numpy as np
import pytest
from helpers.small_field import EDGES, FLARE, N, band_share, pulls, small_field
from hypothesis import given, settings
from hypothesis import strategies as st

from gammapy_spiseg import LightCurveSegmentationEstimator as Estimator

QUICK = {"effort": 0, "transients": "off", "index": "model"}
BRIEF = slice(40, 42)
HARD = 0.1 * band_share(50, 70)


def brief_flare(seed):
    """The flare has about 30 sigma below 50 keV, and 2.5 sigma above."""
    flux = np.full(N, 0.005)
    flux[BRIEF] = 0.1
    return small_field({"A": (0, 0)}, {"A": flux}, seed, background_rate=[1.0, 1.0, 25.0])


def flare_bin(field, band):
    bins = field.bins("A", band)
    return bins[bins["first"] == BRIEF.start]


def check_measured(rows):
    found = np.concatenate([pulls(row, HARD) for row in rows])
    assert len(found) == len(rows)
    assert abs(found.mean()) < 3 / np.sqrt(len(found)) and np.abs(found).max() < 3.5
    for row in rows:
        assert row["flux_err"][0] == pytest.approx(row["flux_ls_err"][0], rel=0.25)


def test_a_weak_band_measures_the_flare_that_a_strong_one_found():
    estimator = Estimator(None, [25, 50, 70] * u.keV, **QUICK)
    check_measured([flare_bin(estimator.run_field(brief_flare(seed)), 1) for seed in range(8)])


@pytest.mark.parametrize("earlier", [[25, 70], [25, 50, 70]])
def test_a_weak_band_measures_the_flare_of_an_earlier_result_with_more_counts(earlier):
    rows = []
    for dataset in map(brief_flare, range(4)):
        found = Estimator(None, earlier * u.keV, transients="off").run_field(dataset)
        field = Estimator(None, [50, 70] * u.keV, binning=found, **QUICK).run_field(dataset)
        rows.append(flare_bin(field, 0))
    check_measured(rows)


@settings(max_examples=8)
@given(
    st.integers(0, 2),
    st.sampled_from([slice(5), slice(35), slice(28, 33), slice(45, N)]),
    st.sampled_from(["auto", "model"]),
)
def test_change_points_are_the_shared_ones_whatever_a_band_lacks(band, lacking, index):
    dataset = small_field()
    mask = np.ones(dataset.data_shape[:3], bool)
    mask[lacking, :, band] = False
    dataset.mask_fit = mask
    field = Estimator(None, EDGES, **QUICK | {"index": index}).run_field(dataset)
    for each in range(3):
        points = field.change_points("Flare X-1", each)
        assert points["exposure"].tolist() == [FLARE.start, FLARE.stop]
        assert (points["significance"] > 20).all()
        assert len(field.change_points("Steady", each)) == 0
