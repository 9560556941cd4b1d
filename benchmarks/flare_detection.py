"""Print the chance of finding a flare against its flux and length, on simulations.

python benchmarks/flare_detection.py [runs for each cell, 40]
"""

import sys
from pathlib import Path

import numpy as np
from scipy.stats import norm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.counts import Sky, drift, grid, search

from gammapy_spiseg.core.counts.fit import fit_counts

N_EXPOSURES = 200
SKY = Sky(grid(N_EXPOSURES), [(0, 0), (3, 1), (-2, 4)])
STEADY = [0.02, 0.3, 0.1]


def by_search(model, during, **options):
    """The source is split, and its light curve is higher during the flare than outside it."""
    (fit,), _ = search([model], n_jobs=1, **options)
    curve = fit.solution.levels[:, 0]
    return fit.starts[:, 0].sum() > 1 and curve[during].mean() > curve[~during].mean()


def by_fixed_bins(model, during, length):
    """A bin in the flare stands above the mean flux, at a false-alarm chance of 1 % in all."""
    starts = SKY.starts(background_length=1)
    starts[::length, 0] = True
    fit = fit_counts(model, starts)
    n_bins = starts[:, 0].sum()
    excess, error, _ = fit.combine(np.eye(len(fit.flux), n_bins) - fit.mean_weights()[:, :1])
    return (excess / error)[fit.solution.index[during, 0]].max() > norm.isf(0.005 / n_bins)


METHODS = {
    "joint": by_search,
    "greedy": lambda model, during: by_search(model, during, method="greedy"),
    "bins of 1": lambda model, during: by_fixed_bins(model, during, 1),
    "bins of 20": lambda model, during: by_fixed_bins(model, during, 20),
}


def chances(flux, length, n_runs, methods=METHODS, seed=0):
    """Each method's share of the flares, of ``flux`` in Crab and ``length`` in exposures."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(n_runs):
        since = np.arange(N_EXPOSURES) - rng.integers(N_EXPOSURES - length + 1)
        during = (since >= 0) & (since < length)
        model = SKY.observe(rng, STEADY + np.outer(during, [flux, 0, 0]), drift(N_EXPOSURES, rng))
        found.append([METHODS[name](model, during) for name in methods])
    return np.mean(found, axis=0)


def main(n_runs=40):
    fluxes = (15, 30, 60, 120)
    print(f"per cent found by: {' / '.join(METHODS)}")
    print("length", *(f"{flux:11} mCrab" for flux in fluxes))
    for length in (1, 5, 20, 60):
        cells = [chances(flux / 1000, length, int(n_runs)) for flux in fluxes]
        text = ("/".join(f"{100 * chance:.0f}" for chance in cell) for cell in cells)
        print(f"{length:6}", *(f"{cell:>17}" for cell in text), flush=True)
    print("with no flare:", 100 * chances(0, 20, 2 * int(n_runs)))


if __name__ == "__main__":
    main(*sys.argv[1:])
