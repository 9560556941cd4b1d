"""Hold the estimator's errors to the truth in simulated fields.

python benchmarks/field_pulls.py bulge|bands|eclipses|intervals|stock [SEED ...]

Positions and mean fluxes are the ISDC catalogue's; pointings, light curves and counts are
simulated. A pull is (flux - truth) / flux_err, where the truth is the true curve's mean over the
same exposures, weighted by their information.

bulge      about 100 sources around the Galactic centre in 600 exposures, on the bins found; in the
           rough sky, half of them flicker, flare or follow real light curves
bands      the same two skies in three bands, and the default one in eight, on bins that they share
eclipses   six sources of 20 to 250 mCrab flicker by 95 % rms and are eclipsed for 18 % of the time,
           among 80 neighbours; `average` gives their means in each third of the data
intervals  500 mCrab flicker in every second of twelve given intervals, among 16 neighbours
stock      Gammapy's Fit of a steady source, 1.5 deg from one that flickers, in 75 exposures
"""

import logging
import sys
from collections import defaultdict

import astropy.units as u
import fields
import numpy as np
from astropy.coordinates import SkyCoord
from estimator import pointing_table
from gammapy.modeling import Fit

from gammapy_spiseg import LightCurveSegmentationEstimator, point_source, simulate_dataset
from gammapy_spiseg.datasets.simulate import dither_pointings
from gammapy_spiseg.instrument.attitude import sky_angles

BAND = [25, 50] * u.keV
WIDE, NARROW = [25, 50, 100, 300], [25, 28, 32, 37, 43, 50, 60, 75, 100]
N_EXPOSURES = 600
N_ECLIPSING = 6


class Sky:
    """Dithered visits to the sources within 11 degrees of a centre, and the sources in view."""

    def __init__(self, ra, dec, seed, variability, most=None):
        self.rng = rng = np.random.default_rng([seed, N_EXPOSURES])
        centre = fields._unit(ra, dec)
        names, sources, mean = fields._catalogue(centre, rng)
        targets = sources[sources @ centre > np.cos(0.19)]
        self.mjd, axis, livetime = fields._dither(targets, N_EXPOSURES, rng)
        n_seen = np.sum((axis @ sources.T > np.cos(np.radians(12))).sum(0) >= 5)
        self.names, sources, mean = fields._in_view(names, sources, mean, axis, most or n_seen, rng)
        self.models = list(
            map(point_source, self.names, SkyCoord(*sky_angles(sources), unit="deg"))
        )
        self.pointings = pointing_table(self.mjd, axis, livetime)
        self.truth = np.column_stack([flux * variability(self.mjd, rng) for flux in mean])
        self.drift = fields._red_noise(self.mjd, 2.0, 0.02, rng)

    def share(self, band):
        """A source's flux in a band over its `truth`, which is that in BAND."""
        spectrum = self.models[0].spectral_model
        return float(spectrum.integral(*band) / spectrum.integral(*BAND))

    def observe(self, edges=BAND):
        self.edges, whole = edges, self.share(edges[[0, -1]])
        self.dataset = simulate_dataset(
            self.models,
            self.pointings,
            energy_edges=edges,
            fluxes=dict(zip(self.names, whole * self.truth.T, strict=True)),
            background_drift=self.drift,
            seed=self.rng,
        )
        self.choose_band(0)

    def choose_band(self, band):
        """Let `mean` and `bin_pulls` refer to this band."""
        self.band, self.scale = band, self.share(self.edges[band : band + 2])
        model = self.dataset.counts_model(*self.edges[band : band + 2])
        variance = np.where(model.mask, model.counts, np.inf)[..., None]
        self.weights = (model.sources.to_dense() ** 2 / variance).sum(axis=1)

    def run(self, **options):
        return LightCurveSegmentationEstimator(None, self.edges, **options).run_field(self.dataset)

    def mean(self, j, rows):
        weights = self.weights[rows, j]
        truth = self.scale * self.truth[rows, j]
        return weights @ truth / weights.sum() if weights.any() else np.nan

    def bin_pulls(self, field, j, column="flux"):
        bins = field.bins(self.names[j], self.band)
        truth = [self.mean(j, slice(row["first"], row["last"] + 1)) for row in bins]
        return (bins[column].data - truth) / bins[f"{column}_err"].data


def bulge(seed):
    for label, variability in (("default", fields._variability), ("rough", fields.rough)):
        sky = Sky(266.4, -29.0, seed, variability)
        sky.observe()
        field = sky.run()
        stuck = sum("unconverged" in flags for flags in field.summary()["flags"])
        band = field.bands[0]
        print(
            f"seed {seed}, {label}: {len(field)} sources, {stuck} unconverged, "
            f"reduced chi2 {band.reduced_chi2:.3f}, response error {band.systematic:.3f}"
        )
        for j in range(len(sky.names)):
            yield f"{label}, posterior", sky.bin_pulls(field, j)
            yield f"{label}, least squares", sky.bin_pulls(field, j, "flux_ls")


def bands(seed):
    for label, variability, edges in (
        ("default", fields._variability, WIDE),
        ("rough", fields.rough, WIDE),
        ("default", fields._variability, NARROW),
    ):
        sky = Sky(266.4, -29.0, seed, variability)
        sky.observe(edges * u.keV)
        field = sky.run(transients="off")
        for i, band in enumerate(field.bands):
            sky.choose_band(i)
            title = f"{label}, {band.label if edges is WIDE else 'eight bands'}"
            for j in range(len(sky.names)):
                yield f"{title}, posterior", sky.bin_pulls(field, j)
                yield f"{title}, least squares", sky.bin_pulls(field, j, "flux_ls")


def eclipses(seed):
    sky = Sky(*fields.FIELDS["gx339"][2:], seed, fields._variability, 80 + N_ECLIPSING)
    chosen, hidden = range(0, 3 * N_ECLIPSING, 3), {}
    for j, mcrab in zip(chosen, np.geomspace(20, 250, N_ECLIPSING), strict=True):
        hidden[j] = (sky.mjd / sky.rng.uniform(3, 10) + sky.rng.random()) % 1 < 0.18
        flicker = fields._red_noise(sky.mjd, 0.05, 0.8, sky.rng)
        sky.truth[:, j] = mcrab / 1000 * fields.CRAB * flicker * ~hidden[j]
    sky.observe()
    field, third = sky.run(), 3 * np.arange(N_EXPOSURES) // N_EXPOSURES
    for j in chosen:
        for title, part in (("all the data", 0 * third), ("thirds of the data", third)):
            labels = 2 * part + hidden[j]
            for row in field.average(sky.names[j], labels):
                pull = (row["flux"] - sky.mean(j, labels == row["label"])) / row["flux_err"]
                yield f"{'in' if row['label'] % 2 else 'out of'} eclipse, {title}", [pull]


def intervals(seed):
    sky = Sky(*fields.FIELDS["v0332"][2:], seed, fields._variability, 17)
    first = np.arange(0, N_EXPOSURES, 50)
    active = np.repeat(np.arange(len(first)) % 2 == 0, 50)
    sky.truth[:, 0] = 0.5 * fields.CRAB * fields._red_noise(sky.mjd, 0.05, 0.8, sky.rng) * active
    sky.observe()
    binning = {sky.names[0]: np.append(sky.mjd[first] - 1e-3, sky.mjd[-1] + 1e-3)}
    for fluxes in ("posterior", "least_squares"):
        field = sky.run(binning=binning, fluxes=fluxes)
        band, pulls = field.bands[0], sky.bin_pulls(field, 0)
        print(
            f"seed {seed}, {fluxes}: reduced chi2 {band.reduced_chi2:.2f}, "
            f"response error {band.systematic:.3f}"
        )
        on = active[field.bins(0)["first"]]
        yield f"{fluxes}, active", pulls[on]
        yield f"{fluxes}, quiescent", pulls[~on]
        for j in range(1, len(sky.names)):
            yield f"{fluxes}, neighbours", sky.bin_pulls(field, j)


def stock(seed):
    """Twenty small fields, in which a steady source has a flickering neighbour."""
    places = {"Steady": "70 -25", "Neighbour": "70 -23.5"}
    for rng in np.random.default_rng(seed).spawn(20):
        models = [point_source(*item) for item in places.items()]
        pointings = dither_pointings(models[0].position, 75)
        flicker = 0.03 * fields._red_noise(pointings["tstart"].data, 0.05, 0.8, rng)
        dataset = simulate_dataset(
            models,
            pointings,
            energy_edges=[25, 30, 38, 50],
            fluxes={"Steady": 0.01, "Neighbour": flicker},
            seed=rng,
        )
        field = LightCurveSegmentationEstimator(effort=0).run_field(dataset)
        dataset.models, dataset.neighbours = models[:1], models
        spectrum = models[0].spectral_model
        spectrum.amplitude.frozen = False
        ways = {"steady": (None, None), "time_bins": (field, None), "variability": (None, field)}
        for label, (dataset.time_bins, dataset.variability) in ways.items():
            Fit().run([dataset])
            flux = spectrum.integral(*BAND).value
            yield label, [(1 - 0.01 / flux) * spectrum.amplitude.value / spectrum.amplitude.error]


def main(case, *seeds):
    logging.disable(logging.WARNING)
    cases = {f.__name__: f for f in (bulge, bands, eclipses, intervals, stock)}
    found = defaultdict(list)
    for seed in map(int, seeds or [0]):
        for label, pulls in cases[case](seed):
            found[label].extend(pull for pull in pulls if np.isfinite(pull))
    for label, pulls in sorted(found.items()):
        size = np.abs(pulls)
        print(
            f"{label:38s} {len(pulls):5d} pulls, rms {np.sqrt(np.mean(size**2)):.2f}, "
            f"mean {np.mean(pulls):+.2f}, {np.sum(size > 4)} over 4, largest {size.max():.1f}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
