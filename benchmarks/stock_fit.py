"""Time Gammapy's Fit of one source in a simulated field of 120 sources and 1200 exposures.

python benchmarks/stock_fit.py
"""

import time

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.modeling import Fit

from gammapy_spiseg import point_source, simulate_dataset
from gammapy_spiseg.data.times import to_time
from gammapy_spiseg.datasets.simulate import dither_pointings


def make_field(n_sources=120, n_exposures=1200, n_channels=10, seed=0):
    """Sources within 20 deg of the first; a third of them change 20 times."""
    rng = np.random.default_rng(seed)
    centre = SkyCoord(255.7, -48.8, unit="deg")
    offsets = np.append(0, np.sqrt(rng.uniform(1.5**2, 20**2, n_sources - 1)))
    places = centre.directional_offset_by(rng.uniform(0, 360, n_sources) * u.deg, offsets * u.deg)
    sources = [point_source(f"source {j}", place) for j, place in enumerate(places)]
    sources[0].spectral_model.amplitude.value = 1e-4
    pointings = dither_pointings(centre, n_exposures)
    fluxes, bins = {}, {}
    for j, source in enumerate(sources[1:]):
        changes = np.sort(rng.choice(np.arange(1, n_exposures), 20 * (j % 3 == 0), replace=False))
        levels = rng.exponential(0.005, len(changes) + 1)
        fluxes[source.name] = levels[np.searchsorted(changes, np.arange(n_exposures), "right")]
        bins[source.name] = to_time(pointings["tstart"][changes])
    edges = np.geomspace(25, 400, n_channels + 1)
    dataset = simulate_dataset(sources, pointings, energy_edges=edges, fluxes=fluxes, seed=seed)
    dataset.models, dataset.neighbours, dataset.time_bins = sources[:1], sources, bins
    return dataset


def timed_fit(dataset):
    spectrum = dataset.models[0].spectral_model
    spectrum.index.frozen = spectrum.amplitude.frozen = False
    spectrum.index.value, spectrum.amplitude.value = 1.5, 3e-4
    start = time.perf_counter()
    dataset.stat_sum()
    prepared = time.perf_counter()
    result = Fit().run(dataset)
    return prepared - start, time.perf_counter() - prepared, result


def main():
    timed_fit(make_field(3, 50, 2))  # compiles
    dataset = make_field().copy()
    dataset.models = [dataset.neighbours[0]]
    truth = dataset.models[0].spectral_model.copy()
    first, rest, result = timed_fit(dataset)
    print(f"{len(dataset.sources_in_view)} sources in view, data of shape {dataset.data_shape[:3]}")
    print(f"field, all channels  {first:6.2f} s")
    print(f"Fit.run, {result.nfev:3d} steps   {rest:6.2f} s  ({rest / first:.1f} of that)")
    for name in ("index", "amplitude"):
        fitted = result.parameters[name]
        true = truth.parameters[name].value
        print(f"{name:10s} {fitted.value:.4g} +- {fitted.error:.2g} (simulated: {true:.4g})")


if __name__ == "__main__":
    main()
