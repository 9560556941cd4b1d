from dataclasses import replace

import numpy as np
import pytest
from helpers.osa import make_observation
from hypothesis import given
from hypothesis import strategies as st

from gammapy_spiseg.data.observation import Observation
from gammapy_spiseg.data.selection import select

EDGES = (20, 50, 100, 400, 1000)


def test_unusable_data_are_masked_and_zeroed():
    clean = make_observation()
    counts, livetime = clean.counts.copy(), clean.livetime.copy()
    counts[0, 0], counts[1, 1, 2], livetime[2, 2] = (np.nan, -1, np.inf), 0, np.nan
    mended = replace(clean, counts=counts, livetime=livetime)
    assert np.argwhere(~mended.valid)[:, 0].tolist() == [0, 0, 0, 2, 2, 2]
    assert np.isfinite(mended.counts.sum() + mended.livetime.sum())


@given(st.sets(st.integers(0, 4), min_size=2).map(sorted))
def test_bands_are_sums_of_channels(chosen):
    fine = make_observation(edges=EDGES)
    valid = fine.valid.copy()
    valid[3, 4, 1] = False
    fine = replace(fine, valid=valid, background_model=fine.counts)
    coarse = fine.rebin(np.take(EDGES, chosen) + 0.001)
    for band in range(len(chosen) - 1):
        part = slice(chosen[band], chosen[band + 1])
        whole = fine.valid[..., part].all(axis=2)
        assert np.array_equal(coarse.valid[..., band], whole)
        assert np.array_equal(coarse.counts[..., band], fine.counts[..., part].sum(axis=2) * whole)
        assert np.allclose(
            coarse.background_model[..., band], fine.background_model[..., part].sum(2)
        )


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        ([20, 60], "60 keV is not a channel edge; the nearest are 50 and 100 keV"),
        ([10, 50], "10 keV is not a channel edge; the nearest are 20 and 50 keV"),
        ([20, np.nan], "nan keV is not a channel edge"),
        ([100, 50], "rising"),
        ([50], "two or more"),
    ],
)
def test_other_edges_are_refused(edges, cause):
    with pytest.raises(ValueError, match=cause):
        make_observation().rebin(edges)


def test_noise_warning_is_for_single_events_above_400_kev():
    singles = make_observation(edges=EDGES)
    assert "electronic noise" in singles.noise_warning(100, 1000)
    assert singles.noise_warning(100, 400) is None
    assert singles.noise_warning(2200, 8000) is None
    assert replace(singles, detectors=np.arange(19, 38)).noise_warning(400, 1000) is None


@given(st.lists(st.sets(st.integers(0, 11), min_size=1).map(sorted), min_size=1, max_size=4))
def test_joining_parts_counts_each_pointing_once_in_time_order(parts):
    whole = make_observation()
    joined = Observation.join([whole.take(rows[::-1]) for rows in parts])
    rows = sorted({row for part in parts for row in part})
    assert np.array_equal(joined.counts, whole.counts[rows])
    assert joined.dropped["reason"].tolist() == ["duplicate"] * (sum(map(len, parts)) - len(rows))


def overlapping(seconds):
    observation = make_observation()
    observation.pointings["tstop"][3] = observation.pointings["tstart"][4] + seconds / 86400
    return observation, Observation.join([observation])


def test_an_overlap_of_seconds_loses_no_pointing():
    given, joined = overlapping(4)
    assert np.array_equal(joined.livetime, given.livetime)
    assert (joined.pointings["tstop"][:-1] <= joined.pointings["tstart"][1:]).all()


def test_of_two_pointings_that_really_overlap_the_longer_is_kept():
    given, joined = overlapping(600)
    kept, lost = (3, 4) if given.livetime[3, 0] > given.livetime[4, 0] else (4, 3)
    ids = given.pointings["id"]
    assert tuple(joined.dropped["id", "reason"][0]) == (ids[lost], f"overlaps {ids[kept]} in time")
    assert len(joined) == 11
    assert ids[lost] in joined.notes[0]


def test_joining_other_channels_and_detectors():
    first = make_observation(edges=EDGES)
    second = select(make_observation(start=1200, edges=(50, 400, 500)), detectors="3-5")
    joined = Observation.join([replace(first, tracer=first.livetime), second])
    assert joined.energy_edges.tolist() == [50, 400]
    assert np.array_equal(joined.counts[:12, :, 0], first.counts[..., 1:3].sum(axis=2))
    assert np.array_equal(joined.counts[12:, 3:6, 0], second.counts[..., 0])
    assert joined.valid[12:].sum() == 12 * 3
    assert joined.tracer is None
    assert any("has no tracer" in note for note in joined.notes)
    with pytest.raises(ValueError, match="share no band"):
        Observation.join([first, make_observation(edges=(30, 60))])
