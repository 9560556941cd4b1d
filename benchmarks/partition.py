"""Time the 1-D partition against astropy, ruptures and skchange, and on a million rows.

Run ``python benchmarks/partition.py`` with the ``benchmarks`` extra installed.
"""

import time
from pathlib import Path

import numpy as np
from astropy.stats import bayesian_blocks
from ruptures import KernelCPD
from skchange.detectors import FPOP

from gammapy_spiseg import read_lightcurve
from gammapy_spiseg.core.search.partition import partition

CURVES = Path(__file__).resolve().parents[2] / "shared/data/lightcurves"
GX339 = CURVES / "isgri_scw/ts_isgri_255.706_-48.790_20-35keV.fits"


def best_time(function, repeats):
    """The function's result and its shortest CPU time, after a call that compiles it."""
    result, times = function(), []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return result, min(times)


def against_others():
    curve = read_lightcurve(GX339)
    rate, error = np.array(curve["rate"]), np.array(curve["rate_err"])
    mjd, penalty = curve["time_min"].mjd, np.log(len(curve))
    # ruptures and skchange take no errors, so they get the rates in units of the median one.
    scaled = (rate / np.median(error))[:, None]
    counters = {
        "gammapy_spiseg": lambda: partition(rate, error, penalty).sum(),
        "astropy bayesian_blocks": lambda: (
            len(bayesian_blocks(mjd, rate, error, "measures", ncp_prior=penalty / 2)) - 1
        ),
        "ruptures KernelCPD": lambda: len(KernelCPD(min_size=1).fit_predict(scaled, pen=penalty)),
        "skchange FPOP": lambda: len(FPOP(penalty).fit(scaled).predict(scaled)) + 1,
    }
    print(f"GX 339-4, {len(curve)} rows\n{'':26}{'blocks':>8}{'ms':>10}{'ratio':>8}")
    ours = None
    for name, count in counters.items():
        n_blocks, seconds = best_time(count, 3 if "astropy" in name else 100)
        ours = ours or seconds
        print(f"{name:26}{n_blocks:8}{1000 * seconds:10.2f}{seconds / ours:8.1f}")


def million_rows(n=1_000_000):
    rng = np.random.default_rng(0)
    error = rng.uniform(0.5, 2, n)
    noise = rng.normal(0, error)
    curves = {
        "flat, no noise": np.ones(n),
        "flat": noise,
        "1000 steps": noise + np.repeat(rng.normal(size=1000), n // 1000),
        "slow drift": noise + np.linspace(0, 1, n),
    }
    settings = [(cost, length) for cost in ("chi2", "flat") for length in (1, 10)]
    print(f"\nA million simulated rows, seconds\n{'cost, min_length':18}", end="")
    print("".join(f"{f'{cost}, {length}':>10}" for cost, length in settings))
    partition(noise[:100], error[:100], 30, cost="flat")
    for name, rate in curves.items():
        print(f"{name:18}", end="")
        for cost, length in settings:
            start = time.process_time()
            partition(rate, error, 30, cost=cost, min_length=length)
            print(f"{time.process_time() - start:10.2f}", end="", flush=True)
        print()


if __name__ == "__main__":
    against_others()
    million_rows()
