"""Every user of a problem honours its prior on steps, as a dense solve does."""

import numpy as np
from helpers.dense import random_problem, step_columns
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gammapy_spiseg.core.linear.bands import advance, join_fronts, open_fronts, stack_bands
from gammapy_spiseg.core.linear.edits import SingleEdits, edit_chi2
from gammapy_spiseg.core.linear.problem import Problem
from gammapy_spiseg.core.linear.solver import solve
from gammapy_spiseg.core.linear.windows.scattered import open_scattered_window
from gammapy_spiseg.core.options import PosteriorOptions
from gammapy_spiseg.core.posterior.sampler import sample
from gammapy_spiseg.core.posterior.tracks import STEADY
from gammapy_spiseg.core.time_bins import TimeBins


class Case:
    """Four components, of which the last two have a prior on their steps."""

    def __init__(self, seed):
        case = random_problem(seed, 24, gaps=False, steps=0.15)
        self.starts = case.starts | (np.arange(24) == 0)[:, None]
        self.precision = np.zeros((24, 4))
        self.precision[1:, 2:] = np.random.default_rng(seed).lognormal(2, 1, (23, 2))
        self.precision *= self.starts
        self.problem = Problem(case.counts, case.design, case.sigma, None, self.precision[:, 2:])
        self.steps, self.data = step_columns(case), self.problem.data.ravel()

    def dense(self, starts):
        """The steps' sizes and covariance, chi2 with the prior's share, and the fitted values."""
        matrix = self.steps[starts].T
        covariance = np.linalg.inv(matrix.T @ matrix + np.diag(self.precision[starts]))
        sizes = covariance @ matrix.T @ self.data
        cost = self.data @ (self.data - matrix @ sizes)
        return sizes, covariance, cost, np.trace(matrix @ covariance @ matrix.T)

    def curves(self):
        """The fluxes and their errors, (exposure, component)."""
        sizes, covariance, _, _ = self.dense(self.starts)
        exposure, component = np.nonzero(self.starts)
        sums = (np.arange(24)[:, None, None] >= exposure) & (np.arange(4)[:, None] == component)
        return sums @ sizes, np.sqrt(np.einsum("pja,ab,pjb->pj", sums, covariance, sums))

    def gain(self, p, j):
        starts = self.starts.copy()
        starts[p, j] ^= True
        return self.dense(starts)[2] - self.dense(self.starts)[2]


@given(st.integers(0, 1000))
def test_the_solver_and_the_searches(seed):
    case = Case(seed)
    solution, (flux, error) = solve(case.problem, case.starts), case.curves()
    _, _, cost, rank = case.dense(case.starts)
    assert_allclose(solution.levels, flux, atol=1e-8)
    assert_allclose(solution.variance[solution.index], error**2, rtol=1e-8)
    assert solution.rank == round(rank)

    bands, changes = stack_bands([case.problem]), SingleEdits.of([solution]).changes
    first, last = open_fronts(bands, True), open_fronts(bands, False)
    before, after = (
        advance(bands, changes, first, 0, 9, True),
        advance(bands, changes, last, 9, 24, False),
    )
    assert_allclose(join_fronts(bands.link, before, after)[0], cost, rtol=1e-6)
    gains = np.array([case.gain(p, 0) for p in range(1, 24)])
    assert_allclose(edit_chi2(solution)[1:, 0], gains, atol=1e-4)

    rows = np.flatnonzero(~case.starts[:, 0])[None, :8]
    window = open_scattered_window(bands, changes, first, last, 0, 24, np.array([0]), rows)
    assert_allclose(-(window.score[0] ** 2) / window.norm[0], gains[rows[0] - 1], atol=1e-4)


def test_the_posterior():
    case = Case(0)
    role, given = np.full(4, STEADY), TimeBins(case.starts)
    posterior = sample(case.problem, np.arange(24.0), role, PosteriorOptions(), given=given)
    flux, error = case.curves()
    assert_allclose((posterior.flux - flux) / error, 0, atol=0.2)
    assert_allclose(posterior.flux_err, error, rtol=0.15)
    learned = posterior._variability
    held = case.precision[learned.exposure, learned.component]
    assert_allclose(learned.variance[held > 0, 0], 1 / held[held > 0])
