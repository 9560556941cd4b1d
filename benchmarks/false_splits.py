"""Print how often the default search splits a steady source, on simulations.

python benchmarks/false_splits.py [number of sources, 1000] [a word of the cases' names]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.counts import BACKGROUND, Sky, drift, grid, search

N_EXPOSURES = 100
CASES = {
    "alone": {},
    "alone, pattern given": {"groups": None},
    "neighbour flaring, 2 deg away": {"neighbour": "flare"},
    "neighbour flickering, 2 deg away": {"neighbour": "flicker"},
    "background drifting by 2 %": {"drifts": 0.02},
    "background drifting by 0.5 %": {"drifts": 0.005},
    "5 counts a detector": {"counts": 5},
    "0.5 counts a detector": {"counts": 0.5},
}


def neighbour_flux(kind, rng):
    if kind == "flicker":
        return 0.4 * np.exp(drift(N_EXPOSURES, rng, 0.5, memory=30) - 1)
    since = np.arange(N_EXPOSURES) - rng.integers(10, 70)
    return 0.1 + 0.5 * ((since >= 0) & (since < 20))


def steady_source(
    n_runs, neighbour=None, drifts=0.0, counts=BACKGROUND, groups=0, seed=0, **options
):
    """Whether a source of 0.1 Crab is split, and the pull of its mean flux, in each run."""
    rng = np.random.default_rng(seed)
    sky = Sky(grid(N_EXPOSURES), [(0, 0), (1.6, 1.2)][: 2 if neighbour else 1], counts)
    flux = np.full((N_EXPOSURES, len(sky.positions)), 0.1)
    split, pulls = [], []
    for _ in range(n_runs):
        if neighbour:
            flux[:, 1] = neighbour_flux(neighbour, rng)
        model = sky.observe(rng, flux, drift(N_EXPOSURES, rng, drifts), groups=groups)
        (fit,), _ = search([model], n_jobs=1, **options)
        mean, error, _ = fit.combine(fit.mean_weights()[:, 0])
        split.append(fit.starts[:, 0].sum() > 1)
        pulls.append((mean - 0.1) / error)
    return np.array(split), np.array(pulls)


def main(n_runs=1000, word=""):
    print(f"{'':34}split  pull of the mean flux")
    for seed, (name, case) in enumerate(CASES.items()):
        if word not in name:
            continue
        split, pulls = steady_source(int(n_runs), seed=seed, **case)
        print(f"{name:34}{split.mean():5.1%}  {pulls.mean():+.2f} +- {pulls.std():.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
