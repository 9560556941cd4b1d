"""Times as ratios to another checkout, where they go, how they scale, and how long a user waits.

python benchmarks/speed.py RELEASE [ROW ...] [--repeat N] [--fields NAME ...] [--keep DIR]

RELEASE is a checkout to compare with, such as ``git worktree add ../release be2dda6`` makes. The
two run in turn on two threads, each run in a new process, and the best of N times counts. Every
field but the Crab is simulated. Run it on an idle Linux machine. search.py has the BIC costs.

segment   `segment` with default settings, and the error of its curves
errors    that error on ten seeds: on one, it hangs on sources that the data cannot tell apart;
          the control is RELEASE against itself, with the sources shuffled and time reversed
crab      spiseg run on the real Crab of revolutions 43 to 45
bulge     spiseg run on 1,200 exposures of the bulge, with the ISDC catalogue
demo      spiseg demo, once it is compiled
cold      the first spiseg demo, with nothing compiled
archive   `segment` and `infer` on 39,000 exposures, once
threads   the gain of the second thread, the serial share, and from it the gain on 16 cores;
          the gain is below the cores kept busy where two cores slow each other
cores     the most that a second thread could gain: two searches at once against one alone
exposures, bands, catalog
          spiseg run on a bulge of 120 exposures, and with ten times the exposures, bands or rows
waits     in each stage of the bulge, the longest that the terminal stands still, and Ctrl-C's delay
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import fields
import numpy as np
from astropy.table import Table
from scipy.stats import gmean, sem
from speed_probe import STAGES

HERE = Path(__file__).resolve().parents[1]
CATALOG = fields.DATA / "catalogs/spi_cat_0043.fits"
CRAB = ["run", fields.DATA / "spi/crab_0043_0045", "--energy", 25, 51.5, "--catalog", CATALOG]
LARGE = ["gx339", "grs1915", "igr17464"]
EDGES = [25, 30, 35, 40, 45, 50, 60, 70, 80, 90, 100]
PARTS = [*STAGES, "other"]


class Bench:
    def __init__(self, options, folder):
        self.release, self.folder = options.release.resolve(), folder.resolve()
        self.repeat, self.seed, self.fields = options.repeat, options.seed, options.fields
        self.compiled = set()

    def python(self, checkout, *arguments, cold=False):
        """Run Python on two cores; give its output, and its seconds, CPU seconds and peak GB."""
        two = sorted(os.sched_getaffinity(0))[:2]
        with tempfile.TemporaryDirectory() as scratch:
            env = os.environ | {"PYTHONPATH": str(checkout)}
            env |= {"NUMBA_CACHE_DIR": scratch} if cold else {}
            with open(f"{scratch}/output", "w+") as output:
                start = time.perf_counter()
                child = subprocess.Popen(
                    [sys.executable, *map(str, arguments)],
                    cwd=scratch,
                    env=env,
                    stdout=output,
                    stderr=output,
                    preexec_fn=lambda: os.sched_setaffinity(0, two),
                )
                _, child.returncode, usage = os.wait4(child.pid, 0)
                seconds = time.perf_counter() - start
                output.seek(0)
                text = output.read()
        if child.returncode:
            raise RuntimeError(f"{checkout}: {arguments} failed:\n{text}")
        cpu = usage.ru_utime + usage.ru_stime
        return text, {"seconds": seconds, "cpu": cpu, "GB": usage.ru_maxrss / 2**20}

    def probe(self, checkout, job, cold=False, **options):
        script, given = Path(__file__).resolve().with_name("speed_probe.py"), json.dumps(options)
        text, usage = self.python(checkout, script, job, given, cold=cold)
        return usage | json.loads(text.splitlines()[-1])

    def core(self, checkout, name, n_jobs=2, **options):
        options = {"name": name, "seed": self.seed, "n_jobs": n_jobs} | options
        return self.probe(checkout, "core", **options)

    def spiseg(self, checkout, arguments, cold=False):
        if not cold and checkout not in self.compiled:
            self.compiled.add(checkout)
            self.spiseg(checkout, CRAB)
        code = "from gammapy_spiseg.cli.main import main; main()"
        return self.python(checkout, "-c", code, *arguments, cold=cold)[1]

    def watched(self, arguments, **options):
        return self.probe(HERE, "command", arguments=list(map(str, arguments)), **options)

    def best(self, *runs):
        """The fastest record of each, run in turn."""
        rounds = [[run() for run in runs] for _ in range(self.repeat)]
        return [min(own, key=lambda r: r["seconds"]) for own in zip(*rounds, strict=True)]

    def bulge(self, n_exposures=1200, catalog=CATALOG, bands=((25, 50),)):
        """The arguments of spiseg run."""
        group = self.folder / f"bulge_{n_exposures}_{self.seed}"
        if not (group / "og_spi.fits").exists():
            options = {"n_exposures": n_exposures, "edges": EDGES, "seed": self.seed}
            self.probe(HERE, "bulge", folder=str(group), **options)
        energies = [word for band in bands for word in ("--energy", *band)]
        return ["run", group, "--catalog", catalog, *energies]

    def long_catalog(self, n_rows):
        """The ISDC catalogue, filled up with invented sources far from the bulge."""
        known, rng = Table.read(CATALOG, hdu=1), np.random.default_rng(self.seed)
        n, path = n_rows - len(known), self.folder / f"catalog_{n_rows}.csv"
        columns = {
            "name": [*map(str.strip, known["NAME"]), *(f"invented {i}" for i in range(n))],
            "ra": np.append(known["RA_OBJ"], rng.uniform(0, 180, n)),
            "dec": np.append(known["DEC_OBJ"], rng.uniform(-20, 80, n)),
        }
        Table(columns).write(path, overwrite=True)
        return path


def show_ratio(label, new, old, remark=""):
    print(
        f"{label:18} {new['seconds']:6.1f} s / {old['seconds']:6.1f} s = "
        f"{new['seconds'] / old['seconds']:.2f}   {remark}"
    )


def segment(bench):
    for name in bench.fields or LARGE:
        runs = (lambda c=c, name=name: bench.core(c, name) for c in (HERE, bench.release))
        new, old = bench.best(*runs)
        show_ratio(f"segment {name}", new, old, f"error ratio {new['error'] / old['error']:.3f}")


def errors(bench):
    runs = {"errors": (HERE, False), "control": (bench.release, True)}
    seeds = range(bench.seed, bench.seed + 10)
    for name in bench.fields or LARGE:
        old = [bench.core(bench.release, name, seed=seed)["error"] for seed in seeds]
        for label, (checkout, shuffled) in runs.items():
            new = [bench.core(checkout, name, seed=s, shuffled=shuffled)["error"] for s in seeds]
            ratios = np.divide(new, old)
            print(
                f"{label + ' ' + name:18} ratio {gmean(ratios):.3f} +- {sem(np.log(ratios)):.3f}, "
                f"from {ratios.min():.2f} to {ratios.max():.2f}"
            )


def whole_command(bench, label, arguments, cold=False):
    runs = (lambda c=c: bench.spiseg(c, arguments, cold) for c in (HERE, bench.release))
    new, old = bench.best(*runs)
    show_ratio(label, new, old, f"CPU {new['cpu']:.1f} s / {old['cpu']:.1f} s, {new['GB']:.2f} GB")
    spent = bench.watched(arguments, cold=cold)["spent"]
    print(" " * 19 + ", ".join(f"{part} {spent.get(part, 0):.1f}" for part in PARTS))


def crab(bench):
    whole_command(bench, "run, real Crab", CRAB)


def bulge(bench):
    whole_command(bench, "run, bulge", bench.bulge())


def demo(bench):
    whole_command(bench, "demo", ["demo"])


def cold(bench):
    whole_command(bench, "first demo", ["demo"], cold=True)


def archive(bench):
    found = bench.core(HERE, "archive", posterior=True)
    print(
        f"{'archive':18} {found['seconds']:.0f} s, of which search {found['search']:.0f}: "
        f"{found['seconds'] / found['unit']:.0f} units, {found['GB']:.1f} GB, "
        f"pulls {found['pulls']:.2f}, progress at least every {found['silence']:.1f} s"
    )


def threads(bench):
    """By Amdahl's law. The search can use a core for each piece, and the posterior four."""
    from gammapy_spiseg.core.search.window_passes import pieces_in_pass

    for name in bench.fields or LARGE:
        found = bench.probe(HERE, "threads", name=name, seed=bench.seed, repeat=bench.repeat)
        pieces = min(pieces_in_pass(fields.FIELDS[name][0]), 16)
        for stage, cores in (("segment", pieces), ("infer", 4)):
            seconds, cpu = np.transpose(found[stage])  # each (thread, run)
            one, two = seconds.min(axis=1)
            serial = np.clip(2 * two / one - 1, 0, 1)
            print(
                f"{stage + ' ' + name:18} {one:6.1f} s / {two:6.1f} s = {one / two:.2f}   "
                f"median {np.median(seconds[0] / seconds[1]):.2f}, "
                f"cores busy {np.median(cpu[1] / seconds[1]):.2f}, "
                f"serial share {serial:.2f}, on 16 cores {1 / (serial + (1 - serial) / cores):.1f}"
            )


def cores(bench):
    """Two cores that share a cache, or a power limit, do less than twice the work of one."""

    def search(_=None):
        return bench.core(HERE, "grs1915", n_jobs=1)

    def side_by_side():
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(search, range(2)), key=lambda record: record["seconds"])

    alone, together = bench.best(search, side_by_side)
    print(f"{'second core':18} {2 * alone['seconds'] / together['seconds']:.2f}")


def tenfold(bench, label, commands):
    small, large = bench.best(*(lambda c=c: bench.spiseg(HERE, c) for c in commands))
    cpu, memory = (large[key] / small[key] for key in ("cpu", "GB"))
    show_ratio(f"10 x {label}", large, small, f"CPU ratio {cpu:.2f}, memory ratio {memory:.2f}")


def exposures(bench):
    tenfold(bench, "120 exposures", [bench.bulge(n) for n in (120, 1200)])


def bands(bench):
    edges = list(pairwise(EDGES))
    tenfold(bench, "1 band", [bench.bulge(120, bands=edges[:n]) for n in (1, 10)])


def catalog(bench):
    commands = [bench.bulge(120, bench.long_catalog(n)) for n in (10_000, 100_000)]
    tenfold(bench, "10,000 rows", commands)


def waits(bench):
    whole = bench.watched(arguments := bench.bulge())
    print("stage        seconds  longest silence  Ctrl-C halfway: answer   end")
    for part in PARTS:
        if spent := whole["spent"].get(part):
            stopped = bench.watched(arguments, stop=part, seconds=spent / 2)
            answer, end = (stopped.get(key, np.nan) for key in ("answer", "end"))
            print(
                f"{part:12} {spent:7.1f} {whole['silence'][part]:16.1f} {answer:23.1f} {end:5.1f}"
            )


ROWS = [segment, errors, crab, bulge, demo, cold, archive, threads, cores]
ROWS += [exposures, bands, catalog, waits]

if __name__ == "__main__":
    rows = {row.__name__: row for row in ROWS}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("release", type=Path)
    parser.add_argument("rows", nargs="*", metavar="row", default=list(rows))
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fields", nargs="+", choices=fields.FIELDS)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated bulges")
    options = parser.parse_intermixed_args()
    if unknown := set(options.rows) - set(rows):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    if not (options.release / "gammapy_spiseg").is_dir():
        parser.error(f"{options.release} is not a checkout of the package")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options, options.keep or Path(scratch))
        for name in options.rows:
            rows[name](bench)
