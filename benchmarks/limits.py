"""Try each input limit under the system's caps on CPU time and memory.

Run with ``python benchmarks/limits.py``, on Linux. Each input is just past its limit, and is read
in a process of its own, which the system ends if it passes a cap.
"""

import math
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers.limits import CASES, SLOW_CASES, oversized

SECONDS, BYTES = 20, 500 * 1024**2  # beyond what Python has taken once its imports are done


def is_refused_within_caps(kind, read):
    if child := os.fork():
        _, status, usage = os.wait4(child, 0)
        verdict = "refused" if status == 0 else "NOT REFUSED"
        print(f"{kind:24}{verdict:13}{usage.ru_utime + usage.ru_stime:5.1f} s", flush=True)
        return status == 0
    taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (taken + BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time()) + SECONDS,) * 2)
    try:
        read()
    except ValueError as error:
        os._exit(0 if f"{kind}, above the limit" in str(error) else 1)
    finally:
        os._exit(1)


def main():
    verdicts = []
    for kind, make in CASES + SLOW_CASES:
        with tempfile.TemporaryDirectory() as folder:
            verdicts.append(is_refused_within_caps(kind, oversized(kind, make, Path(folder))))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
