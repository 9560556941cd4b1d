"""Small simulated files in each of our formats, and a record of what was put in them.

    python tests/helpers/stored_files.py FOLDER

writes all formats, and with ``--posterior`` only the files that hold a posterior. It is run once
for each format version. Later releases must read that folder as it stands.
"""

import json
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from gammapy.modeling.models import Models

import gammapy_spiseg as spiseg
from gammapy_spiseg.workflow.survey.config import template

FLARE, STEADY = "Sim Flare", "Sim Stéady"
SURVEY = """\
spiseg_version: 1
out: results
workers: 1
settings:
  catalog: models.yaml
  observation: dataset.fits
  energy: [[25, 50], [50, 100]]
  residual_map: false
fields:
  - name: All
    shared_bins: true
  - name: Steady, no detector 3
    detectors: 0-2, 4-18
    binning: {Sim Flare: constant}
    source: [Sim Flare]
    energy: [[25, 100]]
"""


def plain(values):
    if isinstance(values, Time):
        values = values.tt.mjd - 51544
    return np.asarray(values).ravel().tolist()


def columns(label, table):
    return {f"{label} {name}": plain(table[name]) for name in table.colnames}


def dataset_contents(dataset):
    return {
        "name": [dataset.name],
        "notes": list(dataset.notes),
        "response": [str(dataset.response)],
        "background": [dataset.background.pattern],
        "neighbours": list(dataset.neighbours.names),
        "binned": sorted(dataset.time_bins),
        "energy": plain(dataset.counts.geom.axes["energy"].edges.to("keV")),
        "counts by exposure": plain(dataset.counts.data.sum(axis=(1, 2, 3, 4))),
        "counts by detector": plain(dataset.counts.data.sum(axis=0)),
        "masked": plain(np.flatnonzero(~dataset.mask.data)),
        "live time": plain(dataset.observation.livetime.sum(axis=0)),
        **columns("pointings", dataset.pointings),
        **columns("dropped", dataset.dropped),
    }


def field_contents(field):
    found = {
        "texts": [field.response, *field.names, *field.unseen, *field.notes],
        "settings": [str(field.settings[key]) for key in ("method", "systematic")],
        **columns("summary", field.summary()),
        **columns("pointings", field.pointings),
        **columns("dropped", field.dropped),
        **columns("external", field.external[FLARE]),
    }
    for i, band in enumerate(field.bands):
        for name in ("counts", "npred", "background", "sigma", "mask", "covariance"):
            found[f"band {i} {name}"] = plain(getattr(band, name).sum(axis=0))
        found[f"band {i} fit"] = plain([band.chi2, band.dof, band.systematic, band.cost])
        found |= columns(f"band {i} bins", field.bins(FLARE, i))
        found |= columns(f"band {i} steps", field.change_points(FLARE, i))
        found |= columns(f"band {i} level", field.background(i))
        found |= columns(f"band {i} correlations", field.correlations(i))
        found |= columns(f"band {i} outliers", field.outliers(i))
    return found


def curve_contents(curve):
    return {
        "start": plain(curve.geom.axes["time"].time_min),
        "stop": plain(curve.geom.axes["time"].time_max),
        "energy": plain(curve.energy_axis.edges.to("keV")),
        "flux": plain(curve.flux.quantity.to("cm-2 s-1")),
        "flux_err": plain(curve.flux_err.quantity.to("cm-2 s-1")),
    }


def steps_contents(models):
    steps = models[FLARE].temporal_model
    return {
        "norm": plain(steps.norm),
        "times": [plain(pair[i])[0] for pair in steps.time_intervals for i in (0, 1)],
    }


def posterior_contents(field):
    states = np.where(np.arange(24) < 11, "low", "high")
    return {
        **columns("curve", field.curve(FLARE, 1)),
        **columns("average", field.average(FLARE, states)),
        **columns("fold", field.fold(STEADY, 0.2, 52700, 3, band=1)),
    }


def simulate(response=None):
    center = SkyCoord(70, -25, unit="deg")
    places = {FLARE: "70 -25", STEADY: "73 -23", "Sim Far": "200 10"}
    models = Models([spiseg.point_source(*item) for item in places.items()])
    flare = np.where(np.arange(25) < 12, 0.02, 0.12)
    dataset = spiseg.simulate_dataset(
        models,
        spiseg.dither_pointings(center, 25),
        energy_edges=[25, 50, 100],
        fluxes={FLARE: flare, STEADY: 0.05, "Sim Far": 0.1},
        response=response,
    )
    ijd = [dataset.pointings[name].data for name in ("tstart", "tstop")]
    external = Table(
        [Time(t + 51544, format="mjd", scale="tt") for t in ijd], names=["time_min", "time_max"]
    )
    external["rate"] = np.random.default_rng(0).normal(1000 * flare, 2)
    external["rate_err"] = 2.0

    dataset = dataset.select(exclude=[dataset.pointings["id"][3]])
    dataset.models, dataset.neighbours = models, [models[STEADY]]
    dataset.time_bins = {STEADY: 6 * u.h}
    dataset.background = spiseg.SPIBackground(pattern="revolution")
    dataset.mask_fit = np.arange(24 * 19 * 2).reshape(24, 19, 2) != 100
    return dataset, models, spiseg.read_lightcurve(external)


def write(folder):
    folder.mkdir(parents=True)
    dataset, models, external = simulate()
    field = spiseg.LightCurveSegmentationEstimator(
        energy_edges=[25, 50, 100] * u.keV, external={FLARE: external}, systematic=0.01
    ).run_field(dataset)
    blocks = spiseg.find_blocks(external, penalty=20)
    models = models.copy()
    models[FLARE].temporal_model = spiseg.StepTemporalModel.from_flux_points(field[FLARE])

    dataset.write(folder / "dataset.fits")
    field.write(folder / "field.fits")
    for suffix in ("fits", "ecsv"):
        field.write_lightcurve(FLARE, folder / f"lightcurve.{suffix}")
        blocks.write(folder / f"blocks.{suffix}")
    field.write_lightcurve(FLARE, folder / "lightcurve.lc", band=0)
    models.write(folder / "models.yaml", write_covariance=False)
    (folder / "survey.yaml").write_text(SURVEY)
    (folder / "template.yaml").write_text(template())
    contents = {
        "dataset": dataset_contents(dataset),
        "field": field_contents(field),
        "lightcurve": curve_contents(field[FLARE]),
        "blocks": columns("block", blocks.table),
        "models": steps_contents(models),
    }
    (folder / "contents.json").write_text(json.dumps(contents) + "\n")


def write_posterior(folder):
    folder.mkdir(parents=True)
    # A result names its response, and this one does not change between releases.
    dataset, _, external = simulate("shadow")
    field = spiseg.LightCurveSegmentationEstimator(
        energy_edges=[25, 50, 100] * u.keV, external={FLARE: external}, systematic=0.01
    ).run_field(dataset)
    dataset.variability = field
    dataset.write(folder / "dataset.fits")
    field.write(folder / "field.fits")
    field.write_lightcurve(FLARE, folder / "lightcurve.fits")
    contents = {
        "field": field_contents(field),
        "posterior": posterior_contents(field),
        "lightcurve": curve_contents(field[FLARE]),
    }
    (folder / "contents.json").write_text(json.dumps(contents) + "\n")


if __name__ == "__main__":
    (write_posterior if "--posterior" in sys.argv else write)(Path(sys.argv[1]))
