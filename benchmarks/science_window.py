"""The time to read a science window of 2.5 million single events, against that to unzip it.

    python benchmarks/science_window.py

The window is simulated, with the tables, row counts and about the row widths of a real one.
"""

import gzip
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers.windows import random_events, write_window

from gammapy_spiseg.io.archive.channels import FINE_EDGES
from gammapy_spiseg.io.archive.read import read_windows

START, SECONDS = 1149.0, 3334
TABLES = {"OSGL": (2_022_045, 1), "OPSD": (475_335, 1), "OME2": (298_783, 2), "OME3": (56_421, 3)}


def seconds(work):
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def main():
    rng, stop = np.random.default_rng(0), START + SECONDS / 86400
    events = {name: random_events(rng, n, START, stop, hits=k) for name, (n, k) in TABLES.items()}
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_window(Path(scratch), "004400010010", events, [START, stop])
        path = folder / "spi_oper.fits.gz"
        del events
        jobs = {
            "unzip": lambda: gzip.decompress(path.read_bytes()),
            "read, 2 bands": lambda: read_windows([folder], np.array([25.0, 50, 100])),
            "read, fine channels": lambda: read_windows([folder], FINE_EDGES, "multiples"),
        }
        print(f"{path.stat().st_size / 1e6:.0f} MB, {len(jobs['unzip']()) / 1e6:.0f} MB unzipped")
        best = np.min([[seconds(job) for job in jobs.values()] for _ in range(5)], axis=0)
        for name, times in zip(jobs, best, strict=True):
            wall, cpu = times / best[0]
            print(f"{name:20} {times[1]:.2f} s; ratio {cpu:.2f} in CPU, {wall:.2f} elapsed")
        tracemalloc.start()
        jobs["read, fine channels"]()
        print(f"peak memory of a read: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
