import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from gammapy_spiseg.core.time_bins import TimeBins

marks_and_seen = array_shapes(min_dims=2, max_dims=2, max_side=7).flatmap(
    lambda shape: st.tuples(arrays(bool, shape), arrays(bool, shape))
)


@settings(derandomize=True, deadline=None)
@given(marks_and_seen)
def test_aligned_bins_are_those_of_a_walk_through_the_exposures(case):
    marks, seen = case
    bins = TimeBins(marks).aligned(seen)
    rows, index = [], np.full(seen.shape, -1)
    for j in range(seen.shape[1]):
        due, since = True, 0
        for p in range(len(seen)):
            due |= marks[p, j]
            if due and seen[p, j]:
                index[p if since else 0 :, j] = len(rows)
                rows.append((j, p))
                due, since = False, 1
    assert list(zip(bins.component, bins.first, strict=True)) == rows
    assert_array_equal(bins.index, index)
    assert_array_equal(bins.stop, [np.nonzero(index == i)[0][-1] + 1 for i in range(len(rows))])
    assert_array_equal(bins.changes, np.diff(index, axis=0, prepend=index[:1]) != 0)
    assert_array_equal(bins.n_bins, np.sum(bins, axis=0))


def test_an_exposure_at_an_edge_begins_the_later_bin():
    bins = TimeBins.from_edges([[2.0, 0.5, 9.0, -1.0], []], [0.0, 1.0, 2.0, 3.0])
    assert_array_equal(bins.starts.T, [[1, 1, 1, 0], [1, 0, 0, 0]])
    assert_array_equal(TimeBins.from_labels(list("aaba")).first, [0, 2, 3])


def test_bins_cannot_be_changed():
    starts = np.ones((2, 1), bool)
    bins = TimeBins(starts)
    starts[1] = False
    assert bins.n_bins == [2]
    with pytest.raises(ValueError, match="read-only"):
        bins.starts[1] = False
