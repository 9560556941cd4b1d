"""Are the posterior's errors honest, and its curves closer to the truth than least squares'?

python benchmarks/posterior.py [--fields NAME ...] [--skies NAME ...] [--seeds N ...] [--keep DIR]
python benchmarks/posterior.py --check {scaling,steady,guards}
"""

import argparse
import logging
import tracemalloc
from dataclasses import replace
from pathlib import Path
from unittest import mock

import fields
import numpy as np
import skies
from benchmark_fields import timed

from gammapy_spiseg.core import Problem, infer, segment, solve
from gammapy_spiseg.core.search.false_alarm import FalseAlarmRule
from gammapy_spiseg.core.time_bins import TimeBins

SKIES = {"default": None, "rough": fields.rough}
SKIES |= {"periodic": skies.periodic, "transient": skies.transient}
BRIGHT, SHORT = 0.02 * fields.CRAB, 10


def rms(values):
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan


def posterior_of(field, **options):
    return infer(field.counts, field.design, field.sigma, field.mjd, [-1], **options)


def one_run(name, sky, seed):
    """Each bin's pulls and kind, the curves' errors, and the times."""
    field = fields.make_field(name, seed, SKIES[sky])
    found, search_time = timed(segment, field.counts, field.design, field.sigma, background=[-1])
    posterior, time = timed(posterior_of, field, starts=found.starts)
    weights = fields.information(field)[:, :-1]
    bins = TimeBins(found.starts[:, :-1]).aligned(weights > 0)
    mean = np.sum(weights * field.truth[:, :-1], axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    errors = [fields.curve_error(field, flux) for flux in (posterior.flux, found.flux)]
    return {
        "pull": fields.bin_pulls(field, found.starts, *posterior.average(found.starts)),
        "plain": fields.bin_pulls(field, found.starts, found.flux, found.flux_err),
        "bright": mean[bins.component] > BRIGHT,
        "short": np.bincount(bins.index[weights > 0]) <= SHORT,
        "error": np.array([[e["all"], e["central"]] for e in errors])[None],
        "stuck": ~posterior.converged[:-1],
        "time": np.array([[time, search_time]]),
    }


def kept_run(folder, *case):
    """`one_run`, saved in ``folder`` so that a long table can be made in pieces."""
    if folder is None:
        return one_run(*case)
    path = folder / "{}_{}_{}.npz".format(*case)
    if not path.exists():
        np.savez(path, **one_run(*case))
    return dict(np.load(path))


def show(label, runs):
    joined = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
    pull, bright, short = joined["pull"], joined["bright"], joined["short"]
    ours, plain = np.sqrt(np.mean(joined["error"] ** 2, axis=0))
    parts = "".join(f"{rms(pull[part]):7.2f}" for part in (bright, ~bright, short, ~short))
    print(
        f"{label:22}{len(pull):6}{rms(pull):6.2f}{np.sum(np.abs(pull) > 4):4}{parts}"
        f"{rms(joined['plain']):7.2f}{ours[0]:7.2f}{ours[0] / plain[0]:6.2f}"
        f"{ours[1]:8.1f}{ours[1] / plain[1]:6.2f}{joined['stuck'].mean():7.0%}"
        f"{np.divide(*joined['time'].sum(axis=0)):7.1f}",
        flush=True,
    )


def table(names, sky_names, seeds, folder):
    print(
        f"{'':22}  bins  pull  >4 bright  faint  short   long  plain  error ratio"
        " central ratio  stuck  time over the search's"
    )
    for sky in sky_names:
        all_runs = []
        for name in names:
            all_runs += (runs := [kept_run(folder, name, sky, seed) for seed in seeds])
            show(f"{name} {sky}", runs)
        show(f"all {sky}", all_runs)


def first_exposures(field, n):
    rows = {key: getattr(field, key)[:n] for key in ("mjd", "counts", "sigma", "truth")}
    return replace(field, **rows, design=field.design[: 19 * n])


def scaling():
    """The time and the memory for ten times the exposures."""
    whole, costs = fields.make_field("grs1915"), []
    posterior_of(first_exposures(whole, 30), effort=0.1)
    for n in (298, 2980):
        field = first_exposures(whole, n)
        seconds = timed(posterior_of, field, repeat=2)[1]
        tracemalloc.start()
        posterior_of(field)
        costs.append([field.design.nnz, seconds, tracemalloc.get_traced_memory()[1] / 1e6])
        tracemalloc.stop()
        print(f"{n} exposures: {seconds:.1f} s, {costs[-1][2]:.0f} MB")
    print(
        "ratios: sources in view x exposures {:.1f}, time {:.1f}, memory {:.1f}".format(
            *np.divide(*costs[::-1])
        )
    )


def steady():
    """What the mean fluxes lose in precision where nothing varies."""
    for name, seeds in (("v0332", range(6)), ("gx339", range(1))):
        errors, misses = [], []
        for seed in seeds:
            field = fields.make_field(name, seed)
            truth = field.truth.mean(axis=0)
            counts = np.random.default_rng(seed).poisson(field.design @ truth).reshape(-1, 19)
            field = replace(
                field, counts=counts, sigma=np.sqrt(field.design @ truth).reshape(-1, 19)
            )
            none = np.zeros(field.truth.shape, bool)
            plain = solve(Problem(field.counts, field.design, field.sigma), none)
            flux, error = (a[0] for a in posterior_of(field).average(none))
            best = np.sqrt(plain.variance)
            errors.append((error / best)[:-1])
            misses.append(((np.array([flux, plain.flux]) - truth) / best)[:, :-1])
        errors, (ours, theirs) = np.concatenate(errors), np.hstack(misses)
        print(
            f"{name}: {len(errors)} sources; error over least squares' {errors.mean():.3f} "
            f"(at most {errors.max():.2f}, {np.mean(errors > 1.1):.0%} over 1.1); "
            f"scatter over least squares' {rms(ours) / rms(theirs):.3f}"
        )


def guards():
    """Whether the search needs its repricing, with the guard and the hand-overs that it holds."""
    for name, seed in (("gx339", 0), ("cygx1", 0), ("grs1915", 0), ("grs1915", 1)):
        field = fields.make_field(name, seed)
        is_steady = np.ptp(field.truth, axis=0) == 0
        data = field.counts, field.design, field.sigma
        with mock.patch.object(FalseAlarmRule, "reprice"):
            without = segment(*data, background=[-1]).n_bins[is_steady] > 1
        split = segment(*data, background=[-1]).n_bins[is_steady] > 1
        print(
            f"{name} {seed}: of {len(split)} steady, {split.sum()} split; {without.sum()} without"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", nargs="+", default=list(fields.FIELDS)[:5])
    parser.add_argument("--skies", nargs="+", default=["default", "rough"], choices=SKIES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="a folder for the runs, which are not repeated")
    checks = {check.__name__: check for check in (scaling, steady, guards)}
    parser.add_argument("--check", choices=checks, help="run this in place of the table")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if args.check:
        checks[args.check]()
    else:
        if args.keep:
            args.keep.mkdir(parents=True, exist_ok=True)
        table(args.fields, args.skies, args.seeds, args.keep)
