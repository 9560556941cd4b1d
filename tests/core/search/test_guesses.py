from types import SimpleNamespace

import numpy as np
import pytest
from helpers.dense import dense_cost, random_problem
from helpers.searches import search_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_spiseg.core import Problem, solve
from gammapy_spiseg.core.options import Constraints, SearchOptions
from gammapy_spiseg.core.search.guesses import ghosts, judging
from gammapy_spiseg.core.search.guesses.guess import Guess
from gammapy_spiseg.core.search.replay import FRONT_SPACING
from gammapy_spiseg.core.search.segmentation import find_bins
from gammapy_spiseg.core.search.window.trials import Trials
from gammapy_spiseg.core.time_bins import TimeBins

N_SOURCES = 25


def lone_flare(seed, seen, at, n_exposures=300):
    """Steady sources. The first is in view only in ``seen``, and flares in exposure ``at``."""
    rng = np.random.default_rng(seed)
    design = rng.uniform(0, 1, (n_exposures, 19, N_SOURCES + 1)) ** 2
    design[:, :, -1] = 1.0
    design[~np.isin(np.arange(n_exposures), seen), :, 0] = 0.0
    flux = np.full((n_exposures, N_SOURCES + 1), 5.0)
    flux[at, 0] = 100.0
    sigma = np.ones((n_exposures, 19))
    return Problem(np.einsum("pdj,pj->pd", design, flux) + rng.normal(0, sigma), design, sigma)


def source_steps(problems, constraints=None, **options):
    options = SearchOptions(**{"penalty": 25.0 * len(problems), **options})
    found = find_bins(problems, options, constraints, background=[-1])
    return np.argwhere(TimeBins(found.starts).changes[:, :-1]).tolist()


@pytest.mark.parametrize("options", [{}, {"effort": 0}, {"cost": "flat"}])
@pytest.mark.parametrize("n_bands", [1, 2])
def test_a_flare_between_long_absences_leaves_no_ghosts(n_bands, options):
    seen = [*range(40), 140, *range(260, 300)]
    # The windows alone leave ghosts in a few of ten such fields.
    for seed in range(10):
        problems = [lone_flare(seed + 10 * band, seen, 140) for band in range(n_bands)]
        assert source_steps(problems, **options) == [[140, 0], [260, 0]]


@pytest.mark.parametrize(
    ("seen", "at", "step"), [([0, *range(200, 300)], 0, 200), ([*range(100), 299], 299, 299)]
)
def test_ghosts_at_the_ends_of_the_data_go(seen, at, step):
    starts = np.zeros((300, N_SOURCES + 1), bool)
    starts[at : at + 2, 1:15] = True
    assert source_steps([lone_flare(3, seen, at)], Constraints(starts)) == [[step, 0]]


def test_a_fixed_source_gets_no_flare_and_a_forced_ghost_stays():
    problem = lone_flare(4, [*range(40), 140, *range(260, 300)], 140)
    fixed, forced = np.arange(N_SOURCES + 1) == 0, np.zeros((300, N_SOURCES + 1), bool)
    assert all(j > 0 for _, j in source_steps([problem], Constraints(None, fixed)))
    forced[140:142, 3] = True
    steps = source_steps([problem], Constraints(None, None, forced))
    assert steps == [[140, 0], [140, 3], [141, 3], [260, 0]]


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(0, 140), st.integers(0, 10))
def test_a_guess_is_judged_by_the_dense_cost(seed, lo, width):
    case, rng = random_problem(seed, 150, steps=0.05), np.random.default_rng(seed)
    search = search_of(case)
    places = rng.permutation(np.argwhere(search.objective.free))[:4]
    edges = np.append(np.arange(0, 150, FRONT_SPACING), 150)
    fronts = search.sweep(edges, True), search.sweep(edges, False)
    guess = Guess(*places.T, range(lo, lo + width))
    cost, edit = judging._judge(search, *fronts, Trials(4.0, 50), guess)
    starts = search.changes.copy()
    starts[edit.exposures, edit.components] ^= True
    starts[0] = True
    assert_allclose(cost, dense_cost(case, starts, 10.0), rtol=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_guesses_never_raise_the_cost(seed):
    case = random_problem(seed, 40, 8, 6, steps=0.3)
    # Give each source's steps to another.
    case.starts[:, :-1] = np.roll(case.starts[:, :-1], 1, axis=1)
    search = search_of(case)
    given_cost, first = search.cost(), np.arange(40)[:, None] == 0
    judging.try_guesses(search, [ghosts.guess_flares], Trials())
    assert not (search.changes & ~search.objective.free).any()
    assert dense_cost(case, search.changes | first, 10.0) <= given_cost + 1e-3


@given(st.integers(0, 10**6))
def test_excess_is_over_the_nearest_long_bins(seed):
    rng = np.random.default_rng(seed)
    bins = TimeBins((rng.random((12, 3)) < 0.3) | (np.arange(12) == 0)[:, None])
    brief, flux = rng.random(len(bins.first)) < 0.6, rng.normal(size=(2, len(bins.first)))
    excess = ghosts._excess(bins, brief, flux)
    for b in np.flatnonzero(brief):
        long = np.flatnonzero(~brief & (bins.component == bins.component[b]))
        sides = [*long[long < b][-1:], *long[long > b][:1]]
        assert_allclose(excess[:, b], flux[:, b] - (flux[:, sides].mean(axis=1) if sides else 0))


def plain_pursuit(shadows, data, candidates, price):
    """Forward selection by refits, beside the last component; the sources chosen, and the cost."""

    def cost(chosen):
        matrices = shadows[:, :, [-1, *chosen]]
        fits = [
            m @ np.linalg.lstsq(m, y, rcond=None)[0] for m, y in zip(matrices, data, strict=True)
        ]
        return np.sum((data - fits) ** 2) + price * len(chosen)

    chosen = []
    for _ in range(ghosts._MOST_FLARES):
        chosen = min([chosen, *([*chosen, j] for j in candidates)], key=cost)
    return sorted(chosen), cost(chosen)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_pursuit_equals_refits(seed):
    rng, case = np.random.default_rng(seed), random_problem(seed, 12, 10, 8)
    other = SimpleNamespace(**{**vars(case), "sigma": rng.uniform(0.5, 1.5, case.sigma.shape)})
    search, rows = search_of(case, other), np.arange(1, 12, 2)
    residuals = np.array([solve(p, case.starts).residuals[rows] for p in search.problems])
    in_view = search.bands.seen[rows] & ~search.background
    held = in_view & (rng.random(in_view.shape) < 0.4)
    excess = held * rng.normal(0, 8, (2, *held.shape))
    flaring, gain = ghosts._pursue(search, rows, residuals, excess, held)
    for i, p in enumerate(rows):
        shadows = np.array([c.design[p] * (c.mask / c.sigma)[p, :, None] for c in (case, other)])
        data = residuals[:, i] + np.einsum("bdj,bj->bd", shadows, excess[:, i])
        chosen, cost = plain_pursuit(shadows, data, np.flatnonzero(in_view[i]), 20.0)
        present = plain_pursuit(shadows, residuals[:, i], [], 0)[1] + 20.0 * held[i].sum()
        assert_array_equal(np.flatnonzero(flaring[i]), chosen)
        assert_allclose(gain[i], present - cost, atol=1e-3)
