"""Read a folder of exports with other people's code alone, and print what they hold as JSON."""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from gammapy.datasets import SpectrumDatasetOnOff
from gammapy.estimators import FluxPoints
from gammapy.modeling import Fit
from gammapy.modeling.models import PowerLawSpectralModel, SkyModel
from stingray.io import lcurve_from_fits


def flux_points(path):
    points = FluxPoints.read(path, format="lightcurve")
    assert points.flux.unit == points.flux_err.unit == "cm-2 s-1"
    axis = points.geom.axes["time"]
    if points.gti is None:
        gti = [points.meta["GTI_START"], points.meta["GTI_STOP"]]
    else:
        gti = [points.gti.time_start.tt.mjd, points.gti.time_stop.tt.mjd]
    return {
        "flux": points.flux.data[..., 0, 0],
        "flux_err": points.flux_err.data[..., 0, 0],
        "is_ul": points.is_ul.data[..., 0, 0],
        "energy": points.energy_axis.edges.to_value("keV"),
        "time": [axis.time_min.tt.mjd, axis.time_max.tt.mjd],
        "gti": gti,
        "astropy_flux": np.ma.filled(Table.read(path, **_first_table(path))["flux"].data, np.nan),
        "meta": {key: points.meta[key] for key in ("OBJECT", "RESPONSE", "SPECTRUM", "SPECORIG")},
    }


def _first_table(path):
    return {"hdu": 1} if path.suffix == ".fits" else {}


def rate(path):
    curve = lcurve_from_fits(str(path))
    half = fits.getdata(path, "RATE")["TIMEDEL"] / 2
    return {
        "flux": (curve["counts"] / curve["dt"])[:, None],
        "flux_err": (curve["err"] / curve["dt"])[:, None],
        "time": curve["mjdref"] + np.array([curve["time"] - half, curve["time"] + half]) / 86400,
        "gti": curve["mjdref"] + curve["gti"].T / 86400,
    }


def pha(path):
    dataset = SpectrumDatasetOnOff.read(path)
    spectrum = PowerLawSpectralModel(index=2, amplitude="1e-3 cm-2 s-1 keV-1", reference="40 keV")
    # A rising spectrum's Compton continuum makes a false minimum, at an index near -2.
    spectrum.index.min = 0
    dataset.models = SkyModel(spectrum)
    edges = dataset.counts.geom.axes["energy"].edges
    per_flux = dataset.npred_signal().data.ravel() / spectrum.integral(edges[:-1], edges[1:]).value
    on, off, alpha = (m.data.ravel() for m in (dataset.counts, dataset.counts_off, dataset.alpha))
    Fit().run([dataset])
    return {
        "flux": (on - alpha * off) / per_flux,
        "flux_err": np.sqrt(on + alpha**2 * off) / per_flux,
        "index": [spectrum.index.value, spectrum.index.error],
        "gti": [dataset.gti.time_start.tt.mjd, dataset.gti.time_stop.tt.mjd],
    }


if __name__ == "__main__":
    readers = {".fits": flux_points, ".ecsv": flux_points, ".lc": rate, ".pha": pha}
    paths = [path for path in Path(sys.argv[1]).iterdir() if "_" not in path.name]
    found = {path.name: readers[path.suffix](path) for path in paths}
    assert "gammapy_spiseg" not in sys.modules
    print(json.dumps(found, default=lambda array: np.asarray(array, dtype=float).tolist()))
