"""Print what a change of the background's pattern does to five steady sources, on simulations.

python benchmarks/pattern_drift.py [runs for each row, 20]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.counts import Sky, drift, grid, search

FLUXES = np.array([0.3, 0.1, 0.05, 0.02, 0.0])


def stare_then_dither(n_runs, difference, seed=0):
    """For each run, the worst pull of a bin and the number of drifts found."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(n_runs):
        sky = Sky(np.vstack([grid(50, step=0), grid(75)]), list(rng.uniform(-5, 5, (5, 2))))
        pattern = np.tile(rng.normal(1, 0.05, 19), (125, 1))
        pattern[:50] *= rng.normal(1, difference, 19)
        model = sky.observe(rng, FLUXES, drift(125, rng), pattern, groups=0)
        (fit,), _ = search([model], systematic="auto", n_jobs=1)
        own = fit.solution.component < len(FLUXES)
        pulls = (fit.flux[own] - FLUXES[fit.solution.component[own]]) / fit.error[own]
        rows.append((np.nanmax(np.abs(pulls)), fit.model.n_drifts))
    return np.array(rows).T


def main(n_runs=20):
    for difference in (0.01, 0.005, 0.0):
        worst, drifts = stare_then_dither(int(n_runs), difference)
        print(
            f"{difference:.1%} rms: a bin over 4 sigma wrong in {np.sum(worst > 4)} of {n_runs} "
            f"runs; the pattern freed in {np.sum(drifts > 0)}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
