"""The comparisons of Bouchet et al. (2013), section 6.3, on simulated fields.

python benchmarks/paper.py [forms] [penalty] [background] [seeds] [--field NAME]
"""

import argparse

import numpy as np
from benchmark_fields import make_field, score, search, timed

HEADER = f"{'':34} reduced chi2  central  background  all bins  BIC cost  seconds"


def row(label, field, **options):
    result, seconds = timed(search, field, **options)
    figures = score(field, result.starts)
    print(
        f"{label:34} {figures['reduced_chi2']:12.3f} {figures['central_bins']:8} "
        f"{result.n_bins[-1]:11} {figures['bins']:9} {figures['cost']:9.0f} {seconds:8.2f}",
        flush=True,
    )


def forms(name):
    """Full against limited memory, and the two costs."""
    field = make_field(name)
    print(HEADER)
    for cost, options in (("chi2", {}), ("flat prior", {"cost": "flat", "penalty": 0})):
        row(f"greedy, full, {cost}", field, method="greedy", memory=None, **options)
        row(f"greedy, limited, {cost}", field, method="greedy", **options)
        row(f"joint, {cost}", field, **options)


def penalty(name):
    """Bins and reduced chi2 against the penalty, in units of ln(number of data)."""
    field = make_field(name)
    print(HEADER)
    for cost, factors in (("chi2", (0.2, 0.32, 0.5, 1, 2)), ("flat", (0, 0.1, 0.5, 1))):
        for factor in factors:
            row(
                f"joint, {cost}, penalty {factor}", field, cost=cost, penalty=factor * field.penalty
            )


def background(name):
    """A background that changes every 6 hours against a segmented one."""
    field = make_field(name)
    starts, began = np.zeros(field.truth.shape, bool), -np.inf
    for p, mjd in enumerate(field.mjd):
        if mjd - began >= 0.25:
            starts[p, -1], began = True, mjd
    fixed = np.arange(starts.shape[1]) == starts.shape[1] - 1
    print(HEADER)
    row("joint, 6-hour background", field, starts=starts, fixed=fixed)
    row("joint, segmented background", field)


def seeds(name):
    """The joint search's cost against the limited greedy one's."""
    print("seed     joint    greedy")
    for seed in range(10):
        field = make_field(name, seed)
        joint, greedy = (search(field, method=method).cost for method in ("joint", "greedy"))
        print(f"{seed:4} {joint:9.1f} {greedy:9.1f}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (forms, penalty, background, seeds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--field", default="v0332")
    arguments = parser.parse_args()
    for method in ("joint", "greedy"):
        search(make_field("v0332", 1), method=method, penalty=1e3)  # compiles
    for part in arguments.parts:
        print(f"\n{arguments.field}: {parts[part].__doc__}")
        parts[part](arguments.field)
