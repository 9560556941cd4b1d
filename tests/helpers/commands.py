"""Running ``spiseg`` in this process, on small simulated fields."""

import csv
from types import SimpleNamespace

import numpy as np
from astropy.coordinates import SkyCoord
from click.testing import CliRunner
from helpers.osa import write_osa_group

from gammapy_spiseg import point_source, simulate_dataset
from gammapy_spiseg.cli.main import main
from gammapy_spiseg.datasets.simulate import dither_pointings

SOURCES = {"Flarer": (70.0, -25.0), "Steady X-1": (75.0, -22.0), "Far away": (250.0, 40.0)}
EDGES = (25, 35, 50, 80)


def spiseg(*arguments, status=0):
    """Run the command, and check its exit status."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.output
    return result


def refusal(*arguments, status=1):
    """The one line with which the command fails."""
    lines = spiseg(*arguments, status=status).stderr.splitlines()
    errors = [line for line in lines if not line.startswith("Warning: ")]
    assert len(errors) == 1 and errors[0].startswith("Error: "), lines
    assert "unexpected" not in errors[0]
    return errors[0]


def write_catalog(path, sources):
    with path.open("w", newline="", encoding="utf-8") as stream:
        rows = [(name, *position) for name, position in sources.items()]
        csv.writer(stream).writerows([("name", "ra", "dec"), *rows])
    return path


def write_field(folder, sources=SOURCES, n=50, seed=0, edges=EDGES):
    """An OSA group and its catalogue. The first source has a flux of 0.02, and of 0.12 in the
    third fifth of the exposures; the second has 0.05, and any other none."""
    models = [point_source(name, SkyCoord(*place, unit="deg")) for name, place in sources.items()]
    flare = np.where(np.arange(n) * 5 // n == 2, 0.12, 0.02)
    fluxes = dict.fromkeys(sources, 0.0) | dict(zip(sources, (flare, 0.05), strict=False))
    pointings = dither_pointings(models[0].position, n)
    dataset = simulate_dataset(models, pointings, energy_edges=edges, fluxes=fluxes, seed=seed)
    group = write_osa_group(dataset.observation, folder / "obs")
    catalog = write_catalog(folder / "catalog.csv", sources)
    command = ["run", group, "--catalog", catalog]
    return SimpleNamespace(dataset=dataset, group=group, catalog=catalog, run=command, flare=flare)
