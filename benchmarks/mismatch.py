"""Print what a wrong response does to a steady source of 1 Crab, on simulations.

python benchmarks/mismatch.py [runs for each row, 20]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.counts import Sky, drift, grid, search, visits

# What is added to the fitted response's parameters to give the true one.
MISMATCHES = {
    "none": {},
    "mask 3 cm nearer": {"distance": -3.0},
    "detectors 4 mm smaller": {"face": -0.4},
    "mask turned by 0.8 deg": {"rotation": 0.8},
    "fade of 2 % a degree more": {"fade": 0.02},
    "all four": {"distance": -3.0, "face": -0.4, "rotation": 0.8, "fade": 0.02},
}


def bright_source(n_runs, mismatch, n_visits=1, systematic="auto", seed=0):
    """Bins, mean flux, its two errors, and an empty neighbour's bins and pull, for each run."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(n_runs):
        pointings = grid(100, rng, jitter=0.1) if n_visits == 1 else visits(n_visits, 50, rng)
        sky = Sky(pointings, [rng.normal(0, 0.5, 2), (3, 2)])
        true = sky.with_response(**{k: getattr(sky.response, k) + v for k, v in mismatch.items()})
        counts = rng.poisson(true.expected([1, 0], drift(len(pointings), rng)))
        (fit,), _ = search([sky.model(counts, groups=0)], systematic=systematic, n_jobs=1)
        flux, stat, system = fit.combine(fit.mean_weights())
        bins, pull = fit.starts.sum(axis=0), flux[1] / np.hypot(stat, system)[1]
        rows.append((bins[0], flux[0], stat[0], system[0], bins[1], pull))
    return np.array(rows).T


def main(n_runs=20):
    for n_visits, title in ((1, "one grid, 100 exposures"), (8, "8 grids, 400 exposures")):
        print(f"{title:27}bins if off  one bin   bias   stat    sys  in 2 sigma  neighbour")
        for name, mismatch in MISMATCHES.items():
            plain = bright_source(5, mismatch, n_visits, 0.0)[0]
            bins, flux, stat, system, others, pull = bright_source(int(n_runs), mismatch, n_visits)
            covered = np.abs(flux - 1) < 2 * np.hypot(stat, system)
            print(
                f"{name:27}{plain.mean():11.1f}{np.mean(bins == 1):9.0%}{flux.mean() - 1:+7.1%}"
                f"{stat.mean():7.1%}{system.mean():7.1%}{covered.mean():12.0%}"
                f"  {np.mean(others == 1):.0%} one bin, rms pull {np.sqrt(np.mean(pull**2)):.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
