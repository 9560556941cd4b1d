import numpy as np
import pytest
from helpers.dense import dense_cost, random_problem, step_columns, visiting_problem
from helpers.searches import search_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg.core import segment
from gammapy_spiseg.core.linear.edit_table import open_table, toggle
from gammapy_spiseg.core.linear.windows.scattered import open_scattered_window
from gammapy_spiseg.core.linear.windows.stored import narrow_window
from gammapy_spiseg.core.linear.windows.window import open_window
from gammapy_spiseg.core.search import joint, replay, revisits, window_passes
from gammapy_spiseg.core.search.revisits import Revisit, run_revisits
from gammapy_spiseg.core.search.window.trials import Trials

SHAPE = Revisit(length=100, n_slots=5, width=32)
TRIALS = Trials(10.0, 500)


def fronts_around(search, lo, hi):
    edges = np.array([0, lo, hi, len(search.changes)])
    before, after = search.sweep(edges, True), search.sweep(edges, False)
    return before.at(lo), after.at(hi)


def assert_edits_equal_refits(window, search, cases, table=None):
    table = table or open_table(window, search.changes)
    first = search.changes.copy()
    first[0] = True
    steps = [(c, p, window.components[window.slot[c]]) for c, p in enumerate(window.exposure)]
    for band, case in enumerate(cases):
        columns, data = step_columns(case), (case.counts * case.mask / case.sigma).ravel()

        def chi2(starts, columns=columns, data=data):
            matrix = columns[starts].T
            return np.sum((data - matrix @ np.linalg.lstsq(matrix, data, rcond=None)[0]) ** 2)

        for c, p, j in (step for step in steps if search.objective.free[step[1:]] and step[1] > 0):
            edited = first.copy()
            edited[p, j] ^= True
            found = -(table.score[band, c] ** 2) / table.norm[band, c]
            assert_allclose(found, chi2(edited) - chi2(first), rtol=1e-5, atol=1e-5)


def two_bands(seed):
    cases = [visiting_problem(seed, 4, 10, steps=0.15), visiting_problem(seed + 1, 4, 10)]
    return cases, search_of(*cases)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(0, 15), st.integers(25, 40))
def test_scattered_window_equals_refits(seed, lo, hi):
    cases, search = two_bands(seed)
    rng = np.random.default_rng(seed)
    components, exposure = np.array([4, 0, 3]), []
    for j in components:
        times = rng.permutation(lo + np.flatnonzero(search.objective.free[lo:hi, j]))[:7]
        exposure.append(np.sort(times))
    fronts = fronts_around(search, lo, hi)
    window = open_scattered_window(
        search.bands, search.changes, *fronts, lo, hi, components, exposure
    )
    assert_edits_equal_refits(window, search, cases)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_window_with_sources_out_of_view_equals_refits(seed):
    cases, search = two_bands(seed)
    window = open_window(search.bands, *fronts_around(search, 11, 19), 11, 19)
    assert_array_equal(window.components, [2, 3, 4])
    assert_edits_equal_refits(window, search, cases)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 15), st.integers(16, 40))
def test_narrowed_window_equals_refits_after_toggles(seed, lo, hi):
    cases, search = two_bands(seed)
    rng = np.random.default_rng(seed)
    window = open_window(search.bands, *fronts_around(search, lo, hi), lo, hi)
    # First a stretch is narrowed, then a stored window.
    for _ in range(2):
        table = open_table(window, search.changes)
        places = window.exposure, window.components[window.slot]
        for c in rng.permutation(np.flatnonzero(search.objective.free[places]))[:3]:
            toggle(window, table, c)
        search.changes[places] = table.chosen
        kept = np.flatnonzero(table.chosen | (rng.random(len(table.chosen)) < 0.5))
        window = narrow_window(window, kept)
        assert_allclose(open_table(window, search.changes).score, table.score[:, kept], 1e-5, 1e-5)
    assert_edits_equal_refits(window, search, cases)


@pytest.mark.parametrize("n_components", [7, 8, 17])
def test_window_wider_than_a_vector_equals_refits_after_toggles(n_components):
    case = random_problem(n_components, 14, n_detectors=19, n_components=n_components)
    search, rng = search_of(case), np.random.default_rng(n_components)
    window = open_window(search.bands, *fronts_around(search, 2, 11), 2, 11)
    table = open_table(window, search.changes)
    places = window.exposure, window.components[window.slot]
    for c in rng.permutation(np.flatnonzero(search.objective.free[places]))[:6]:
        toggle(window, table, c)
    search.changes[places] = table.chosen
    assert_edits_equal_refits(window, search, [case], table)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(0, 15), st.integers(16, 40), st.booleans())
def test_a_windows_search_reports_all_that_it_toggled(seed, lo, hi, with_trials):
    _, search = two_bands(seed)
    search.changes = search.objective.free & (np.random.default_rng(seed).random((40, 5)) < 0.2)
    window = open_window(search.bands, *fronts_around(search, lo, hi), lo, hi)
    changes = search.changes.copy()
    toggles = search.improve(window, changes, TRIALS if with_trials else Trials(), seed)
    assert sorted(toggles.T.tolist()) == np.argwhere(changes != search.changes).tolist()


def test_a_change_point_moves_to_the_next_visit():
    case = visiting_problem(0, steps=0)
    case.counts[150:] += 2 * case.design[150:, :, 0]
    case.starts[60, 0] = True
    search = search_of(case, penalty=20.0)
    assert run_revisits(search, SHAPE._replace(width=104), TRIALS, np.random.default_rng(0))
    assert_allclose(np.argwhere(search.changes), [[150, 0]], atol=1)


def test_one_field_is_left_to_the_windows():
    search = search_of(random_problem(0, 400))
    given = search.changes
    assert not run_revisits(search, SHAPE, TRIALS, np.random.default_rng(0))
    assert search.changes is given


@pytest.mark.parametrize("windows", ["adjacent", "scattered"])
def test_every_edit_is_costed_exactly_across_pieces(windows, monkeypatch):
    case = visiting_problem(1, 12, n_detectors=4)
    search, rng = search_of(case), np.random.default_rng(0)
    search.changes = np.roll(search.changes, 30, axis=0) & search.objective.free
    costs, unchecked = [search.cost()], replay.Cursor.replay

    def checked(cursor, edit, cost):
        costs.append(unchecked(cursor, edit, cost))
        starts = cursor.changes.copy()
        starts[0] = True
        assert_allclose(costs[-1], dense_cost(case, starts, 10.0), atol=1e-3)
        return costs[-1]

    monkeypatch.setattr(replay.Cursor, "replay", checked)
    monkeypatch.setattr(revisits, "_PIECE_LENGTH", 420)
    if windows == "adjacent":
        window_passes.run_pass(search, 80, TRIALS, rng)
    else:
        run_revisits(search, SHAPE, TRIALS, rng)
    assert len(set(costs)) > 2
    assert np.all(np.diff(costs) <= 0)
    assert_allclose(search.cost(), costs[-1])


def run(case, **options):
    options = {"penalty": 8.0, "background": [-1], **options}
    return segment(case.counts, case.design, case.sigma, **options)


def test_revisits_end_below_windows_alone(monkeypatch):
    cases = [visiting_problem(seed, 20) for seed in range(6)]
    costs = np.array([run(case).cost for case in cases])
    monkeypatch.setattr(joint, "run_revisits", lambda *_: False)
    gain = [run(case).cost for case in cases] - costs
    assert gain.sum() > 5
    assert gain.min() > -1


@pytest.mark.parametrize("options", [{}, {"penalty": None}, {"cost": "flat", "penalty": 0}])
def test_bins_do_not_depend_on_threads_or_unit(options, monkeypatch):
    monkeypatch.setattr(revisits, "_PIECE_LENGTH", 400)
    case = visiting_problem(2, 12)
    expected = run(case, n_jobs=1, **options).starts
    case.design = case.design * 2.0 ** np.array([20, -20, 0, 8, 4])
    assert_array_equal(run(case, n_jobs=3, **options).starts, expected)


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), min_length=st.integers(2, 90))
def test_constraints_hold_across_visits(seed, min_length):
    case = visiting_problem(seed, 8, steps=0.04)
    case.design[:5, :, :4] = 0
    seen = case.design.any(axis=1)
    forced = np.zeros_like(case.starts)
    forced[290, 1] = True
    options = {"fixed": [True, False, False, False, False], "forced": forced}
    starts = run(case, min_length=min_length, penalty=3.0, **options).starts
    assert starts[290, 1]
    assert starts[:, 0].sum() == 1
    for j in range(1, 5):
        assert np.bincount(starts[:, j].cumsum()[seen[:, j]])[1:].min() >= min_length
