"""Print the pulls in a simulated crowded field, fitted with a wrong response and the right one.

python benchmarks/crowded_mismatch.py [runs for each row, 4]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.counts import Sky, drift, search, visits
from pulls import bin_pulls

N_SOURCES = 25
# What is added to the fitted response's parameters to give the true one.
PLAUSIBLE = {"distance": -2.0, "face": -0.3, "rotation": 0.4, "fade": 0.003}


def crowded_field(n_runs, mismatch, systematic, seed=0):
    """The pulls of all bins of steady sources, of rank**-1.5 Crab, in 200 exposures."""
    rng, pulls = np.random.default_rng(seed), []
    flux = 1 / np.arange(1, N_SOURCES + 1) ** 1.5
    for _ in range(n_runs):
        sky = Sky(visits(4, 50, rng), list(rng.uniform(-10, 10, (N_SOURCES, 2))))
        changed = {key: getattr(sky.response, key) + value for key, value in mismatch.items()}
        true = replace(sky, response=replace(sky.response, **changed))
        model = sky.model(rng.poisson(true.expected(flux, drift(200, rng))), groups=0)
        (fit,), _ = search([model], systematic=systematic, n_jobs=1)
        pulls.append(bin_pulls(fit, np.tile(flux, (200, 1))))
    return np.hstack(pulls)


def main(n_runs=4):
    for name, mismatch in (("wrong", PLAUSIBLE), ("exact", {})):
        for systematic in ("auto", 0.0):
            pulls = crowded_field(int(n_runs), mismatch, systematic)
            rms = np.sqrt(np.nanmean(pulls**2))
            print(
                f"{name} response, systematic={systematic}: {len(pulls)} bins, rms pull {rms:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
