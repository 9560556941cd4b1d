"""Cost, time and accuracy of the joint search on simulated fields.

python benchmarks/search.py [--seed N] [--scaling|--defaults|--from-truth|--choices] [FIELD ...]
"""

import argparse
import resource
import tracemalloc
from dataclasses import replace
from unittest import mock

import numpy as np
from benchmark_fields import make_field, score, search, time_unit, timed, true_bins
from scipy import sparse

# Highest cost, time in units, and central source's error in mCrab, for seed 0.
TARGETS = {
    "v0332": (8411, 40, 20),
    "gx339": (26633, 30, 10),
    "cygx1": (50005, 30, 21),
    "grs1915": (64533, 30, 23),
    "igr17464": (159672, 50, None),
    "archive": (840000, 250, None),
}


def allowed(field):
    """What a field allows: the score of a search that starts from the true curves' bins."""
    # The first stage is for a search that starts from nothing.
    with mock.patch("gammapy_spiseg.core.search.joint._admit_gradually"):
        return score(field, search(field, starts=true_bins(field)).starts)


def targets(name, field, seed):
    """Seed 0's targets. On another seed, cost and error scale with what the field allows."""
    cost, units, error = TARGETS[name]
    if seed:
        here, there = allowed(field), allowed(make_field(name, 0))
        cost = round(cost * here["cost"] / there["cost"])
        error = error and round(error * here["central_rms_mcrab"] / there["central_rms_mcrab"], 1)
    return cost, units, error or "-"


def table(names, seed):
    print("field         cost (target)   bins   seconds  units (target)  error (target)  peak GB")
    for name in names:
        field = make_field(name, seed)
        unit = time_unit(field)
        result, seconds = timed(search, field, repeat=5 if name == "v0332" else 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        # The machine's speed drifts, so the unit is taken on both sides of the search.
        unit = (unit + time_unit(field)) / 2
        figures = score(field, result.starts)
        cost, units, error = targets(name, field, seed)
        print(
            f"{name:9} {figures['cost']:8.0f} ({cost:>6}) {figures['bins']:6} {seconds:9.2f} "
            f"{seconds / unit:6.1f} ({units:>3})    {figures['central_rms_mcrab']:6.1f} "
            f"({error:>4}) {peak:10.2f}",
            flush=True,
        )


def from_truth(names, seed):
    print("field     true bins' cost  error  searched from them  error")
    for name in names:
        field = make_field(name, seed)
        first, last = score(field, true_bins(field)), allowed(field)
        print(
            f"{name:9} {first['cost']:15.0f} {first['central_rms_mcrab']:6.1f} "
            f"{last['cost']:19.0f} {last['central_rms_mcrab']:6.1f}",
            flush=True,
        )


def defaults(names, seed):
    """The false-alarm penalty against BIC."""
    print("field     penalty      error  steady sources split  seconds")
    for name in names:
        field = make_field(name, seed)
        steady = np.ptp(field.truth, axis=0) == 0
        for label, penalty in (("BIC", field.penalty), ("false alarm", None)):
            result, seconds = timed(search, field, penalty=penalty)
            print(
                f"{name:9} {label:11} {score(field, result.starts)['central_rms_mcrab']:6.1f} "
                f"{np.sum(result.n_bins[steady] > 1):10} of {steady.sum():<3} {seconds:12.2f}",
                flush=True,
            )


# Other values for the constants of the joint search.
CHOICES = {
    "no raised penalty": {"_FACTORS": ()},
    "background at full price": {"_FREE_BACKGROUND": 1.0},
    "no rebuilds": {"_TRIALS": 0.0},
    "3.5 rebuilds": {"_TRIALS": 3.5},
    "56 rebuilds": {"_TRIALS": 56.0},
    "4 passes": {"_EXTRA_PASSES": 2},
    "windows of 32": {"_WIDTHS": (32,)},
    "windows of 80": {"_WIDTHS": (80,)},
}


def choices(names, seed):
    print("field     choice                    change of cost  error")
    for name in names:
        field = make_field(name, seed)
        default = score(field, search(field).starts)
        print(f"{name:9} {'default':40} {default['central_rms_mcrab']:6.1f}")
        for label, constants in CHOICES.items():
            with mock.patch.multiple("gammapy_spiseg.core.search.joint", **constants):
                figures = score(field, search(field).starts)
            change, error = figures["cost"] - default["cost"], figures["central_rms_mcrab"]
            print(f"{name:9} {label:25} {change:+14.0f} {error:6.1f}", flush=True)


def tenfold(field, seed):
    """The same pointings and light curves ten times over, with new noise."""
    design, truth = sparse.vstack([field.design] * 10, format="coo"), np.tile(field.truth, (10, 1))
    expected = np.bincount(design.row, design.data * truth[design.row // 19, design.col])
    counts = np.random.default_rng(seed).poisson(expected).reshape(-1, 19).astype(float)
    return replace(field, counts=counts, sigma=counts**0.5, design=design.tocsr(), truth=truth)


def scaling(names, seed):
    print("field     time for 10x  memory for 10x  gain of the second thread")
    for name in names:
        field = make_field(name, seed)
        times, memory = [], []
        for case in (field, tenfold(field, seed)):
            times.append(timed(search, case, repeat=3 if case is field else 1)[1])
            tracemalloc.start()
            search(case, effort=0)
            memory.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        gain = timed(search, field, n_jobs=1, repeat=2)[1] / times[0]
        print(f"{name:9} {times[1] / times[0]:12.1f} {memory[1] / memory[0]:15.1f} {gain:10.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TARGETS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scaling", dest="run", action="store_const", const=scaling, default=table)
    parser.add_argument("--defaults", dest="run", action="store_const", const=defaults)
    parser.add_argument("--from-truth", dest="run", action="store_const", const=from_truth)
    parser.add_argument("--choices", dest="run", action="store_const", const=choices)
    arguments = parser.parse_args()
    search(make_field("v0332", 1), penalty=None)  # compiles
    arguments.run(arguments.names, arguments.seed)
