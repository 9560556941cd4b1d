"""Run one survey in one process, in local processes and on Ray, and compare the tables.

python benchmarks/survey.py [--kills] [--small-disk DIR]

It has 20 tasks: five simulated fields of 100 exposures and ten sources, in four bands. The Ray
cluster is a head and a worker node on loopback. --kills runs it twice more, killing a worker and
then the driver. DIR is an empty folder on a file system of about 3 MB, for the survey to fill.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "tests"))

from helpers.ray_cluster import ray_cluster
from helpers.surveys import (
    assert_nothing_half_written,
    assert_same_tables,
    finished,
    start,
    survive_kills,
    write_survey,
)

SOURCES = {
    f"Sim {i}": (70 + 1.1 * i * np.cos(2.4 * i), -25 + i * np.sin(2.4 * i)) for i in range(10)
}


def run(config, out, *flags, env=None, status=0):
    begun = time.perf_counter()
    with start(config, "--out", out, *flags, env=env) as driver:
        output = driver.communicate()[0]
    assert driver.returncode == status, output
    return time.perf_counter() - begun, output


def main(folder, options):
    config = write_survey(
        folder, 5, edges=(25, 35, 50, 80, 150), n=100, sources=SOURCES, residual_map=False
    )
    reference = folder / "one process"
    print(f"{'where':20} {'seconds':>8} {'tasks a minute':>15} {'speed-up':>9}")

    def measure(label, *flags, cluster=None):
        taken, _ = run(config, folder / label, *flags, env=cluster and cluster.env)
        assert_same_tables(reference, folder / label)
        times.append(taken)
        print(f"{label:20} {taken:8.1f} {60 * len(finished(reference)) / taken:15.1f}", end="")
        print(f" {times[0] / taken:9.2f}", flush=True)
        if options.kills and label != reference.name:
            kept = survive_kills(config, folder / f"{label} killed", *flags, cluster=cluster)
            assert_same_tables(reference, folder / f"{label} killed")
            print(f"  killed part-way: kept {kept} tasks, did the rest once, same tables")

    times = []
    measure("one process", "--workers", 1)
    measure("two processes", "--workers", 2)
    with ray_cluster() as cluster:
        measure("Ray, two nodes", "--ray", cluster.address, cluster=cluster)
    print(f"a second run, with nothing to do: {run(config, reference)[0]:.1f} s")
    if out := options.small_disk:
        _, output = run(config, out, status=1)
        assert "No space left on device" in output and "unexpected" not in output, output
        assert_nothing_half_written(out)
        print(f"full disk: {len(finished(out))} tasks whole, no trace of the others")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", action="store_true")
    parser.add_argument("--small-disk", type=Path, metavar="DIR")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch).resolve(), parser.parse_args())
