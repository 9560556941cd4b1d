"""Time whole ``spiseg`` commands against importing Gammapy, and measure their reports.

python benchmarks/command.py

The large field is the simulated one of estimator.py: 1183 exposures and 120 sources.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1] / "tests"))

import fields
from estimator import make_dataset
from helpers.commands import write_catalog
from helpers.osa import write_osa_group

DATA = fields.DATA
SPISEG = ["-m", "gammapy_spiseg.cli.main"]


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - start


def write_large_field(folder):
    """The arguments of ``spiseg run`` for it."""
    dataset = make_dataset(fields.make_field("gx339", 0), 0)
    places = {m.name: (m.position.ra.deg, m.position.dec.deg) for m in dataset.models}
    group = write_osa_group(dataset.observation, folder / "obs")
    return [group, "--catalog", write_catalog(folder / "catalog.csv", places)]


def main(folder):
    crab = [DATA / "spi/crab_0044/og_spi.fits.gz", "--energy", 50, 122.5]
    commands = {
        "demo": ["demo"],
        "run, real Crab": ["run", *crab, "--catalog", DATA / "catalogs/spi_cat_0043.fits"],
        "run, large field": ["run", *write_large_field(folder)],
        "the same, one thread": ["run", *write_large_field(folder / "again"), "--n-jobs", 1],
    }
    seconds(*SPISEG, "demo", "--out", folder / "compiled")
    unit = seconds("-c", "import gammapy.estimators")
    print(f"{'command':22} {'seconds':>8} {'imports':>8} {'report, MB':>11} {'all, MB':>8}")
    print(f"{'import of Gammapy':22} {unit:8.2f} {1:8.2f}")
    taken = seconds(*SPISEG, "--help")
    print(f"{'--help':22} {taken:8.2f} {taken / unit:8.2f}")
    for number, (label, command) in enumerate(commands.items()):
        out = folder / str(number)
        taken = seconds(*SPISEG, *command, "--out", out)
        report = (out / "report.html").stat().st_size / 1e6
        total = sum(path.stat().st_size for path in out.rglob("*.*")) / 1e6
        print(f"{label:22} {taken:8.2f} {taken / unit:8.2f} {report:11.2f} {total:8.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
