import numpy as np
from helpers.dense import dense_fit, random_problem, step_columns
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg._cores import Crew
from gammapy_spiseg.core import Problem
from gammapy_spiseg.core.linear.bands import (
    add_data,
    advance,
    join_fronts,
    open_fronts,
    stack_bands,
)
from gammapy_spiseg.core.linear.front import empty_front
from gammapy_spiseg.core.linear.sweeps import Sweep
from gammapy_spiseg.core.linear.windows.rows import normal_row, normal_rows
from gammapy_spiseg.core.linear.windows.window import open_window
from gammapy_spiseg.core.time_bins import TimeBins

SEEDS = st.integers(0, 10**6)


def two_bands(seed, n_exposures, n_components):
    """The bands differ in what they see, and one exposure sees nothing in either."""
    cases = [random_problem(seed + i, n_exposures, 19, n_components) for i in range(2)]
    for case in cases:
        case.mask[n_exposures // 3] = False
    problems = [Problem(case.counts, case.design, case.sigma, case.mask) for case in cases]
    return cases, problems, stack_bands(problems)


def fronts_at(bands, changes, moments, forward):
    """The fronts at the last of ``moments``, reached by way of the others."""
    fronts, now = open_fronts(bands, forward), 0 if forward else len(changes)
    for moment in moments:
        fronts = advance(bands, changes, fronts, min(now, moment), max(now, moment), forward)
        now = moment
    return fronts


@settings(max_examples=25)
@given(SEEDS, st.integers(1, 18), st.lists(st.integers(0, 43), min_size=2, max_size=2))
def test_any_stretch_sums_to_the_dense_products(seed, n_components, ends):
    (lo, hi), (cases, _, bands) = sorted(ends), two_bands(seed, 43, n_components)
    for band, case in enumerate(cases):
        rows = np.dstack([case.design, case.counts]) * (case.mask / case.sigma)[..., None]
        rows, front = rows[lo:hi].reshape(-1, n_components + 1), empty_front(n_components)
        add_data(front, bands, band, lo, hi)
        found = np.triu(front[: n_components + 1, : n_components + 1])
        assert_allclose(found, np.triu(rows.T @ rows), rtol=1e-10, atol=1e-9)


@settings(max_examples=25)
@given(SEEDS, st.integers(1, 10), st.lists(st.integers(0, 35), min_size=3, max_size=3))
def test_sweeps_that_meet_anywhere_give_the_dense_chi2(seed, n_components, moments):
    cases, _, bands = two_bands(seed, 35, n_components)
    starts, (first, middle, last) = cases[0].starts, sorted(moments)
    changes = TimeBins(starts).aligned(bands.seen).changes
    before = fronts_at(bands, changes, [first, middle], True)
    after = fronts_at(bands, changes, [last, middle], False)
    expected = sum(dense_fit(case, changes).chi2 for case in cases)
    assert_allclose(join_fronts(bands.link, before, after)[0], expected, rtol=1e-6)
    assert_array_equal(before.n_bins + after.n_bins, changes.sum(axis=0) + 1)


@settings(max_examples=10)
@given(SEEDS, st.integers(2, 18), st.integers(1, 9), st.integers(10, 20))
def test_a_windows_rows_equal_the_dense_normal_matrix(seed, n_components, lo, hi):
    cases, _, bands = two_bands(seed, 20, n_components)
    changes = np.zeros_like(bands.seen)
    fronts = fronts_at(bands, changes, [lo], True), fronts_at(bands, changes, [hi], False)
    window = open_window(bands, *fronts, lo, hi)
    places, n = (window.exposure, window.components[window.slot]), len(window.slot)
    assert n == bands.seen[lo:hi].sum()
    steps = np.sort(np.random.default_rng(seed).permutation(n)[:11])
    for band, case in enumerate(cases):
        columns = step_columns(case)
        firsts, own = columns[0].T, columns[places].T
        own = own - firsts @ np.linalg.lstsq(firsts, own, rcond=None)[0]
        expected, together, single = (own.T @ own)[steps], np.zeros((len(steps), n)), np.zeros(n)
        normal_rows(window, band, steps, together, 0)
        assert_allclose(together, expected, atol=1e-5)
        for step, row in zip(steps, expected, strict=True):
            normal_row(window, band, step, single)
            assert_allclose(single, row, atol=1e-5)


def test_the_blocks_do_not_depend_on_the_threads():
    _, problems, bands = two_bands(0, 150, 5)
    with Crew(3) as crew:
        assert_array_equal(stack_bands(problems, crew.map).blocks.sums, bands.blocks.sums)


@settings(max_examples=20)
@given(SEEDS, st.booleans())
def test_threads_that_ask_a_sweep_in_any_order_get_the_fronts_of_one_advance(seed, forward):
    (cases, _, bands), rng = two_bands(seed, 60, 5), np.random.default_rng(seed)
    changes = TimeBins(cases[0].starts).aligned(bands.seen).changes
    edges = np.unique([0, *rng.integers(1, 60, 8), 60])
    checks, asked = [], rng.permutation(np.tile(edges, 2))
    sweep = Sweep(bands, changes, edges, forward, lambda: checks.append(None))
    with Crew(4) as crew:
        found = crew.map(sweep.at, asked)
    assert len(checks) == len(edges) - 1
    for edge, fronts in zip(asked, found, strict=True):
        span = (0, edge) if forward else (edge, 60)
        whole = open_fronts(bands, forward)
        whole = advance(bands, changes, whole, *span, forward) if span[0] < span[1] else whole
        other = Sweep(bands, changes, np.unique([0, edge, 60]), not forward).at(edge)
        assert_allclose(*(join_fronts(bands.link, each, other) for each in (fronts, whole)), 1e-7)
        assert_array_equal(fronts.n_bins, whole.n_bins)
