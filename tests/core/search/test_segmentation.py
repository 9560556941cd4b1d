import os
import signal
import threading
from unittest import mock

import numpy as np
import pytest
from helpers.dense import all_segmentations, dense_cost, dense_fit, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from gammapy_spiseg._cores import Crew
from gammapy_spiseg.core import Problem, edit_chi2, segment, solve
from gammapy_spiseg.core.linear.bands import advance
from gammapy_spiseg.core.options import SearchOptions
from gammapy_spiseg.core.search.segmentation import find_bins
from gammapy_spiseg.core.time_bins import TimeBins

METHODS = ["joint", "greedy"]


def run(case, **options):
    options = {"penalty": 8.0, "background": [-1], "mask": case.mask, **options}
    return segment(case.counts, case.design, case.sigma, **options)


def problem_of(case):
    return Problem(case.counts, case.design, case.sigma, case.mask)


def aligned(case, starts):
    return TimeBins(starts).aligned(problem_of(case).seen).starts


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([5, 30, 70]))
def test_edit_table_equals_refits(seed, n_exposures):
    case = random_problem(seed, n_exposures, 6, 3)
    solution = solve(problem_of(case), case.starts)
    expected = np.zeros(case.starts.shape)
    seen = solution.problem.seen
    for p, j in np.argwhere(seen & (seen.cumsum(axis=0) > 1)):
        starts = solution.starts.copy()
        starts[p, j] ^= True
        expected[p, j] = dense_fit(case, starts).chi2 - solution.chi2
    assert_allclose(edit_chi2(solution), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("width", [None, 20.0])
def test_tiny_problems_reach_the_exhaustive_optimum(width):
    hits = []
    for seed in range(40):
        case = random_problem(seed, 4, 5, 3, steps=0.3)
        best = min(
            dense_cost(case, s, 2.0, width) for s in all_segmentations(problem_of(case).seen)
        )
        result = run(case, penalty=2.0, cost="flat" if width else "chi2", width=[width] * 3)
        assert result.cost > best - 1e-6
        hits.append(result.cost < best + 1e-3)
    assert np.mean(hits) >= 0.95


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [None, 30.0])
def test_reported_cost_is_the_dense_one(method, width):
    case = random_problem(1, 90, 6, 3, steps=0.05)
    result = run(case, method=method, cost="flat" if width else "chi2", width=[width] * 3)
    assert_allclose(result.cost, dense_cost(case, aligned(case, result.starts), 8.0, width))


def test_flat_cost_is_the_papers_for_a_wide_prior():
    case = random_problem(2, gaps=False)
    result = run(case, cost="flat", penalty=0, width=[1e4] * 4)
    dense = dense_fit(case, result.starts)
    assert_allclose(
        result.cost, dense.chi2 + dense.log_det + dense.n_bins * np.log(1e8 / 2 / np.pi), atol=1e-3
    )


def test_a_single_width_is_for_the_sources_whatever_the_backgrounds_unit():
    case = random_problem(1, 90, 6, 3, steps=0.05)
    expected = run(case, cost="flat", width=[30.0, 30.0, None])
    case.design[:, :, 2] *= 2.0**-20
    result = run(case, cost="flat", width=30.0)
    assert_array_equal(result.starts, expected.starts)
    assert_allclose(result.cost, expected.cost)


def plain_greedy(case, penalty, memory, width):
    """The paper's search with a dense fit for every offer."""
    n_exposures, _, n_components = case.design.shape
    seen = problem_of(case).seen
    free = seen & (seen.cumsum(axis=0) > 1)
    history = [[[] for _ in range(n_components)] for _ in range(2)]

    def starts_of(points):
        starts = np.zeros(seen.shape, bool)
        starts[0] = True
        for j, rows in enumerate(points):
            starts[rows, j] = True
        return starts

    def cost(points, n):
        part = type(case)(**{name: value[:n] for name, value in vars(case).items()})
        return dense_cost(part, starts_of(points)[:n], penalty, width)

    for n in range(2, n_exposures + 1):
        now = list(history[-1])
        oldest = [min(n - memory, [0, 0, *rows][-2]) if memory else 0 for rows in now]
        for _ in range(n_components):
            offers = [
                [*now[:j], [*history[p][j], p] if p else [], *now[j + 1 :]]
                for j in range(n_components)
                for p in range(max(oldest[j], 0), n)
                if p == 0 or free[p, j]
            ]
            best = min(offers, key=lambda points: cost(points, n))
            if cost(best, n) > cost(now, n) - 1e-4:
                break
            now = best
        history.append(now)
    return starts_of(history[-1])


@pytest.mark.parametrize(("seed", "memory", "width"), [(0, None, None), (1, 3, None), (2, 3, 15.0)])
def test_greedy_equals_its_plain_form(seed, memory, width):
    case = random_problem(seed, 18, 6, 3, steps=0.3)
    cost = "flat" if width else "chi2"
    result = run(case, method="greedy", memory=memory, penalty=2.0, cost=cost, width=[width] * 3)
    assert result.n_bins.sum() > 8
    assert_array_equal(result.starts, plain_greedy(case, 2.0, memory, width))


def test_joint_ends_below_greedy():
    cases = [random_problem(seed, 80, 8, 5, steps=0.08) for seed in range(5)]
    margin = [run(case, method="greedy").cost - run(case).cost for case in cases]
    assert min(margin) > -1e-6
    assert max(margin) > 1


@pytest.mark.parametrize("options", [{}, {"penalty": None}, {"cost": "flat", "penalty": 0}])
def test_bins_do_not_depend_on_threads_unit_or_sparsity(options):
    case = random_problem(3, 400, 8, 5, steps=0.02)
    expected = run(case, n_jobs=1, **options).starts
    assert_array_equal(run(case, n_jobs=3, **options).starts, expected)
    case.design = sparse.csr_array(case.design.reshape(-1, 5) * 2.0 ** np.array([20, -20, 0, 8, 4]))
    assert_array_equal(run(case, **options).starts, expected)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n_exposures=st.sampled_from([950, 1300]))
def test_bins_do_not_depend_on_the_turns_that_pieces_take(seed, n_exposures):
    case, rng = random_problem(seed, n_exposures, 8, 5, steps=0.02), np.random.default_rng(seed)

    def in_any_order(crew, tasks):
        tasks = list(tasks)
        while tasks:
            if next(tasks[i := rng.integers(len(tasks))], None) is None:
                del tasks[i]

    expected = run(case, effort=0.1, n_jobs=3)
    with mock.patch.object(Crew, "take_turns", in_any_order):
        found = run(case, effort=0.1)
    assert_array_equal(found.starts, expected.starts)
    assert expected.n_bins.sum() > 20


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), min_length=st.integers(2, 12))
def test_constraints_hold(method, seed, min_length):
    case = random_problem(seed, 100, 6, 4, steps=0.1)
    seen = problem_of(case).seen
    forced = np.zeros_like(case.starts)
    forced[50, 3] = True
    starts = case.starts & [True, False, False, False]
    options = {"starts": starts, "fixed": [True, False, False, False], "forced": forced}
    result = run(case, method=method, min_length=min_length, penalty=3.0, **options)
    assert result.starts[50, 3]
    assert_array_equal(aligned(case, result.starts)[:, 0], aligned(case, starts)[:, 0])
    for j in (1, 2, 3):
        assert np.bincount(result.starts[:, j].cumsum()[seen[:, j]])[1:].min() >= min_length


def test_the_arrays_layout_compiles_nothing_more():
    case = random_problem(4, 60)
    run(case)
    known = len(advance.signatures)
    case.counts, case.sigma = np.asfortranarray(case.counts), np.asfortranarray(case.sigma)
    run(case)
    case.design = sparse.csc_array(case.design.reshape(-1, 4))
    run(case)
    assert len(advance.signatures) == known == 1


def test_named_and_per_component_penalties():
    case = random_problem(4, 60)
    n_data = case.mask.sum()
    result = run(case, penalty=["bic", "AIC", "hq", 1e9])
    assert_allclose(result.penalty, [np.log(n_data), 2, 2 * np.log(np.log(n_data)), 1e9])
    assert result.n_bins[3] == 1
    assert result.n_bins[1] > 1


@pytest.mark.parametrize("method", METHODS)
def test_start_from_earlier_bins_when_data_are_added(method):
    case = random_problem(5, 120, steps=0.04)
    early = type(case)(**{name: value[:80] for name, value in vars(case).items()})
    warm = run(case, method=method, starts=run(early, method=method).starts)
    assert warm.starts[80:].any()
    assert warm.cost < run(case, method=method).cost + 10


def test_a_search_never_ends_above_its_start():
    case = random_problem(6, 300, 8, 6)
    polished = run(case, effort=3)
    assert run(case, starts=polished.starts, effort=0).cost <= polished.cost + 1e-6


def test_faint_flare_far_longer_than_a_window():
    case = random_problem(7, 3000, 8, 2, steps=0, gaps=False)
    case.counts[1400:1700] += 0.5 * case.design[1400:1700, :, 0]
    edges = np.flatnonzero(run(case, penalty=22.0).starts[:, 0])
    assert len(edges) == 3
    assert_allclose(edges[1:], [1400, 1700], atol=40)


def test_bands_share_bins_on_the_summed_cost():
    bands = [random_problem(seed, 4, 5, 2, steps=0.4) for seed in (8, 9)]
    problems = [problem_of(case) for case in bands]
    best = min(
        sum(dense_cost(case, starts, 2.0) for case in bands)
        for starts in all_segmentations(problems[0].seen | problems[1].seen)
    )
    assert_allclose(find_bins(problems, SearchOptions(penalty=4.0)).cost, best)


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_inputs(method):
    case = random_problem(10, 40, gaps=False, steps=0)
    case.design[:, :, 1] = case.design[:, :, 0]
    case.design[:, :, 2] = 0
    case.counts = case.design @ [1, 1, 1, 5] + np.random.default_rng(0).normal(0, case.sigma)
    result = run(case, method=method, penalty=20.0)
    assert_array_equal(result.n_bins, 1)
    assert np.isnan(result.flux[:, :3]).all()
    assert abs(result.flux[0, 3] - 5) < 4 * result.flux_err[0, 3]
    one = segment(case.counts[:1], case.design[:1], case.sigma[:1], method=method)
    assert one.starts.all()


def test_progress_shows_the_cost_falling():
    calls = []
    result = run(random_problem(11, 200), progress=lambda *call: calls.append(call))
    fraction, cost = np.transpose(calls)
    assert np.all(np.diff(fraction) >= 0) and len(set(fraction)) >= 8
    assert fraction[-1] == 1
    assert_allclose(cost[-1], result.cost, atol=0.01)
    assert cost[0] > cost[-1]


def test_progress_moves_inside_a_pass_and_changes_no_result(monkeypatch):
    case, calls = random_problem(11, 200), []

    def progress(fraction, cost):
        calls.append((fraction, threading.get_ident()))

    monkeypatch.setattr("gammapy_spiseg.core.search.meter._PULSE_SECONDS", 1e6)
    plain = run(case, progress=progress)
    by_pass = {fraction for fraction, _ in calls}
    monkeypatch.setattr("gammapy_spiseg.core.search.meter._PULSE_SECONDS", 0.0)
    monkeypatch.setattr("gammapy_spiseg._cores._PULSE_SECONDS", 0.0)
    calls.clear()
    assert np.array_equal(run(case, progress=progress, n_jobs=1).starts, plain.starts)
    fractions, threads = zip(*calls, strict=True)
    assert list(fractions) == sorted(fractions) and len(set(fractions)) > len(by_pass)
    assert set(threads) == {threading.get_ident()}


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_gives_the_best_bins_so_far(method):
    case = random_problem(12, 2000)
    interrupt = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))

    unsearched = run(case, fixed=[True] * 4).cost

    def progress(fraction, cost):
        if interrupt.ident is None and cost < unsearched - 1:
            interrupt.start()

    result = run(case, method=method, effort=1e4, progress=progress)
    assert result.interrupted
    assert result.cost < unsearched


def test_a_callback_that_stops_the_search_is_not_called_again(monkeypatch):
    monkeypatch.setattr("gammapy_spiseg.core.search.meter._PULSE_SECONDS", 0.0)

    def stop(fraction, cost):
        raise KeyboardInterrupt

    assert run(random_problem(12, 30), progress=stop).interrupted


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": np.full((30, 8), np.nan)}, "counts is not finite"),
        ({"sigma": np.full((30, 8), np.inf)}, "sigma is not finite"),
        ({"design": np.full((30, 8, 4), np.nan)}, "design is not finite"),
        ({"sigma": np.zeros((30, 8))}, "zero or negative"),
        ({"sigma": np.ones((30, 7))}, "sigma has shape"),
        ({"counts": np.ones(30)}, r"\(exposure, detector\)"),
        ({"design": np.ones((29, 8, 4))}, "design has shape"),
        ({"design": sparse.csr_array(np.ones((30, 4)))}, "design has shape"),
        ({"penalty": -1}, "not negative"),
        ({"penalty": np.nan}, "finite"),
        ({"penalty": "best"}, "unknown penalty"),
        ({"penalty": [1, 2]}, "2 penalties"),
        ({"method": "image"}, "unknown method"),
        ({"cost": "cash"}, "unknown cost"),
        ({"background": [4]}, "background lists 4"),
        ({"false_alarm": 0}, "between 0 and 1"),
        ({"effort": -1}, "effort"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"min_length": 0}, "min_length"),
        ({"width": np.nan}, "width must be finite"),
        ({"width": [1, 2]}, "2 values of width"),
        ({"forced": np.ones((30, 3), bool)}, "forced has shape"),
        ({"starts": np.ones((31, 4), bool)}, "starts has shape"),
    ],
)
def test_bad_input(change, message):
    case = random_problem(0)
    with pytest.raises(ValueError, match=message):
        segment(**{"counts": case.counts, "design": case.design, "sigma": case.sigma, **change})
