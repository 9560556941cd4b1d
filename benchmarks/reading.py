"""CPU time to read catalogues and a long observation, against plain baselines.

Run with ``python benchmarks/reading.py``; the catalogues need ../shared/data.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from gammapy.modeling.models import Models, PointSpatialModel, PowerLawSpectralModel, SkyModel

from gammapy_spiseg.io.catalog.read import read_catalog
from gammapy_spiseg.io.osa.read import osa_files, read_osa

TESTS = Path(__file__).resolve().parents[1] / "tests"
CATALOGS = TESTS.parents[1] / "shared/data/catalogs"


def seconds(function, *args, **options):
    start = time.process_time()
    result = function(*args, **options)
    return time.process_time() - start, result


def stock_models(n):
    return Models([SkyModel(PowerLawSpectralModel(), PointSpatialModel()) for _ in range(n)])


def report(case, ours, baseline, what):
    print(f"{case:42} {ours:6.2f} s  {ours / baseline:5.2f} x {what}")


def main():
    sys.path.insert(0, str(TESTS))
    from helpers.osa import make_observation, write_osa_group

    for name in ("spi_cat_0043.fits", "BAT_105m_catalog_07jul2019.txt"):
        whole, models = seconds(read_catalog, CATALOGS / name)
        baseline = seconds(stock_models, len(models))[0]
        report(f"{name}, {len(models)} rows", whole, baseline, "building that many models")
        part, models = seconds(read_catalog, CATALOGS / name, near=models["Crab"].position)
        report(f"  near the Crab, {len(models)} rows", part, baseline, "the same")
    with tempfile.TemporaryDirectory() as folder:
        group = write_osa_group(make_observation(9000, edges=np.arange(20, 31)), folder)
        baseline = seconds(lambda: [fits.getdata(f, memmap=False) for f in osa_files(group)])[0]
        report("9000 pointings, 10 channels", seconds(read_osa, group)[0], baseline, "loading")


if __name__ == "__main__":
    main()
