"""Print the mean and width of (flux - truth) / error on simulations with an exact response.

python benchmarks/pulls.py
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.counts import BACKGROUND, Sky, grid, search

from gammapy_spiseg.core.counts.fit import fit_counts

POSITIONS = [(0, 0), (3, 1), (-2, 4), (-5, -3)]
N_EXPOSURES = 200


def bin_pulls(fit, truth):
    """Each source bin's pull against the true flux, (N, K), averaged over that bin."""
    solution, design = fit.solution, fit.solution.problem.design
    entries = design.component < truth.shape[1]
    where = design.exposure[entries], design.component[entries]
    bins, weight = solution.index[where], solution.problem.information[entries]
    mean = np.bincount(bins, weight * truth[where]) / np.bincount(bins, weight)
    return (fit.flux[: len(mean)] - mean) / fit.error[: len(mean)]


def given_bins(counts, n_runs, statistic="poisson", groups=None, level_length=20, seed=0):
    """Steady sources of 1, 0.2, 0 and 0 Crab, in bins of 20 exposures."""
    rng, sky = np.random.default_rng(seed), Sky(grid(N_EXPOSURES), POSITIONS, counts)
    truth, starts = np.tile([1, 0.2, 0, 0], (N_EXPOSURES, 1)), sky.starts(20, level_length)
    models = (sky.observe(rng, truth, groups=groups) for _ in range(n_runs))
    return np.hstack([bin_pulls(fit_counts(m, starts, statistic=statistic), truth) for m in models])


def found_bins(counts, n_runs, seed=0):
    """Sources that step every 40 exposures or so, by about three times one exposure's error."""
    rng, sky = np.random.default_rng(seed), Sky(grid(N_EXPOSURES), POSITIONS, counts)
    step, pulls = min(0.06 * np.sqrt(BACKGROUND / counts), 1.5), []
    for _ in range(n_runs):
        index = np.cumsum(rng.random((N_EXPOSURES, 4)) < 1 / 40, axis=0)
        truth = step * np.take_along_axis(rng.exponential(size=(N_EXPOSURES, 4)), index, axis=0)
        (fit,), _ = search([sky.observe(rng, truth, groups=0)], n_jobs=1)
        pulls.append(bin_pulls(fit, truth))
    return np.hstack(pulls)


def main():
    print("counts   given bins      pattern fitted  level free too  sqrt(counts)    found bins")
    for counts in (5000, 50, 5, 0.5):
        columns = [
            given_bins(counts, 250, seed=1),
            given_bins(counts, 250, groups=0, seed=2),
            given_bins(counts, 250, groups=0, level_length=1, seed=5),
            given_bins(counts, 250, "chi2", seed=3),
            found_bins(counts, 60, seed=4),
        ]
        print(f"{counts:<6g}", *(f"{p.mean():+7.3f} {p.std():6.3f} " for p in columns), flush=True)


if __name__ == "__main__":
    main()
