"""The false-alarm formula against simulations, and the coverage of change points' intervals.

python benchmarks/false_alarm.py
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers.steps import interval_coverage, split_rate

from gammapy_spiseg.core.search.penalties import false_alarm_penalty

if __name__ == "__main__":
    print("exposures  penalty for 1 %  split at 1 %  split at 10 %  series")
    for n, n_series in ((2, 20000), (10, 20000), (100, 20000), (1000, 10000), (10000, 3000)):
        rates = [100 * split_rate(n, probability, n_series, seed=1) for probability in (0.01, 0.1)]
        penalty = false_alarm_penalty(n, 0.01)
        print(f"{n:9} {penalty:16.1f} {rates[0]:11.2f} % {rates[1]:12.1f} % {n_series:7}")

    print("\nstep (sigma an exposure)  found   68 %: covers, width (fixed)   95 %: the same")
    for size in (0.7, 1.0, 1.5, 3.0):
        result = interval_coverage(size, 1000, seed=1)
        columns = zip(result["coverage"], result["width"], result["fixed_width"], strict=True)
        cells = "".join(f"{100 * c:14.1f} % {w:5.1f} ({f:3.0f})" for c, w, f in columns)
        print(f"{size:24} {100 * result['found']:4.0f} %{cells}")
