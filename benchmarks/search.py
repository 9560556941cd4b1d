"""Cost, time and accuracy of the joint search on simulated fields.

python benchmarks/search.py [--seed N] [--defaults|--from-truth|--choices] [FIELD ...]
"""

import argparse
import resource
from unittest import mock

import numpy as np
from benchmark_fields import make_field, score, search, time_unit, timed, true_bins
from fields import FIELDS


def allowed(field):
    """What a field allows: the score of a search that starts from the true curves' bins."""
    # The first stage is for a search that starts from nothing.
    with mock.patch("gammapy_spiseg.core.search.joint._admit_gradually"):
        return score(field, search(field, starts=true_bins(field)).starts)


def table(names, seed):
    print("field         cost   bins   seconds  units  error  peak GB")
    for name in names:
        field = make_field(name, seed)
        unit = time_unit(field)
        result, seconds = timed(search, field, repeat=5 if name == "v0332" else 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        # The machine's speed drifts, so the unit is taken on both sides of the search.
        unit = (unit + time_unit(field)) / 2
        figures = score(field, result.starts)
        print(
            f"{name:9} {figures['cost']:8.0f} {figures['bins']:6} {seconds:9.2f} "
            f"{seconds / unit:6.1f} {figures['central_rms_mcrab']:6.1f} {peak:8.2f}",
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
    "fewer raised penalties": {"_FACTORS": (1024, 64, 8, 2)},
    "background at full price": {"_FREE_BACKGROUND": 1.0},
    "no rebuilds": {"_TRIALS": 0.0},
    "4 rebuilds": {"_TRIALS": 4.0},
    "60 rebuilds": {"_TRIALS": 60.0},
    "shortlists of 1,000": {"_N_LISTED": 1000},
    "twice the extra passes": {"_EXTRA_PASSES": 8},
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FIELDS))
    parser.add_argument("--seed", type=int, default=0)
    parser.set_defaults(run=table)
    parser.add_argument("--defaults", dest="run", action="store_const", const=defaults)
    parser.add_argument("--from-truth", dest="run", action="store_const", const=from_truth)
    parser.add_argument("--choices", dest="run", action="store_const", const=choices)
    arguments = parser.parse_args()
    search(make_field("v0332", 1), penalty=None)  # compiles
    arguments.run(arguments.names, arguments.seed)
