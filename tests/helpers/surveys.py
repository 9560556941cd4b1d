"""Simulated surveys, and drivers to kill part-way."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import yaml
from astropy.table import Table
from helpers.commands import SOURCES, write_field


def write_survey(folder, n_fields, edges=(25, 35, 50), n=50, sources=SOURCES, **settings):
    """A configuration with a task for each field and channel; returns its path."""
    fields = []
    for i in range(n_fields):
        write_field(folder / f"data{i}", sources, n=n, seed=i, edges=edges)
        fields.append({"name": f"Field {i}", "observation": f"data{i}/obs"})
    bands = [list(band) for band in pairwise(edges)]
    settings = {"catalog": "data0/catalog.csv", "energy": bands, **settings}
    path = folder / "survey.yaml"
    path.write_text(yaml.safe_dump({"fields": fields, "settings": settings}))
    return path


def start(config, *flags, env=None):
    """The command in a process of its own, whose output is in ``stdout``."""
    command = [sys.executable, "-m", "gammapy_spiseg.cli.main", "survey", config, *flags]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(list(map(str, command)), env=env, **output)


def finished(out):
    """For each finished task, what changes if its results are written again."""
    found = {}
    for path in out.glob("fields/*/*/summary.ecsv"):
        status = path.stat()
        found[path.parent.relative_to(out).as_posix()] = (status.st_ino, status.st_mtime_ns)
    return found


def wait_for(condition, driver):
    """The first true value of ``condition``, which must come while the driver runs."""
    while not (value := condition()):
        assert driver.poll() is None, driver.communicate()[0]
        time.sleep(0.02)
    return value


def descendants(pid):
    """The processes that ``pid`` started, and theirs."""
    parents = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            parents[int(path.parent.name)] = int(path.read_text().rpartition(")")[2].split()[1])
    found = [pid]
    for parent in found:
        found += [child for child in parents if parents[child] == parent]
    return found[1:]


def kill_a_busy_worker(ancestor, out):
    """Kill a descendant that holds the folder of an unfinished task; return its process id."""
    for pid in descendants(ancestor):
        for link in Path(f"/proc/{pid}/fd").glob("*"):
            with suppress(OSError):
                target = link.readlink()
                if target.parent.parent == out / "fields" and not any(target.iterdir()):
                    os.kill(pid, signal.SIGKILL)
                    return pid
    return None


def survive_kills(config, out, *flags, cluster=None):
    """Kill a worker, then the driver, and start again. Returns how many tasks were kept."""
    flags, env = ("--out", out, *flags), cluster and cluster.env
    with start(config, *flags, env=env) as driver:
        wait_for(lambda: kill_a_busy_worker((cluster or driver).pid, out), driver)
        before = len(finished(out))
        wait_for(lambda: len(finished(out)) > before + 1, driver)
        driver.kill()
        # Local workers share the pipe, so this returns only when none is left behind.
        driver.communicate()
    kept = finished(out)
    assert not (out / "catalog.ecsv").exists()
    with start(config, *flags, env=env) as driver:
        output = driver.communicate()[0]
    assert driver.returncode == 0 and "leaked" not in output, output
    assert kept.items() <= finished(out).items()
    assert not list(out.rglob(".*"))
    return len(kept)


def assert_same_tables(one, other):
    """Two surveys have the same catalogue and light curves."""
    curves = sorted(path.relative_to(one) for path in one.glob("fields/*/*/lightcurves/*"))
    assert curves
    for name in ["catalog.ecsv", *curves]:
        first, second = (
            Table.read(out / name, **({} if name == "catalog.ecsv" else {"hdu": "FLUXPOINTS"}))
            for out in (one, other)
        )
        assert first.colnames == second.colnames
        for column in first.colnames:
            np.testing.assert_array_equal(first[column], second[column], f"{name}: {column}")


def assert_nothing_half_written(out):
    """Every file is in a manifest, at its full size."""
    from gammapy_spiseg.workflow.output import OutputFolder

    listed = {}
    for path in out.rglob("manifest.json"):
        files = OutputFolder(path.parent).manifest()["files"]
        listed |= {path.parent / name: entry["size"] for name, entry in files.items()}
    present = (path for path in out.rglob("*") if path.is_file() and path.name != "manifest.json")
    assert {path: path.stat().st_size for path in present} == listed
