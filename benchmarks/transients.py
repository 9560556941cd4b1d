"""Hold the search for transients to simulated and real fields.

python benchmarks/transients.py CHECK... [--seed FIRST] [--runs N] [--old FOLDER]

found        60 mCrab for 30 of 300 exposures, 1.5-4 deg from one of five listed sources
empty        fields with no unlisted source: sparse, crowded, rough, with a wrong response, staring
real         the real Crab groups, with and without the Crab in the catalogue, and the empty field
refit        transients of 50-150 mCrab are added; are the neighbours' bins then right?
blind        ten sources above 10 sigma, with no catalogue
flares       100 mCrab for 30 exposures, 0.3-1.2 deg from a listed source
staring      a transient in data without a dither
sensitivity  the fluxes that are found, against duration and crowding
time         against the residual map of the release that is checked out in --old

Run n has the seed FIRST + n, which draws its sky, its pointings and its counts. All counts are
simulated except in ``real``.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import astropy.units as u
import fields
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import vstack

from gammapy_spiseg import (
    LightCurveSegmentationEstimator,
    SPIDataset,
    point_source,
    read_catalog,
    simulate_dataset,
)
from gammapy_spiseg.datasets.simulate import dither_pointings

BAND = [25, 50] * u.keV
MCRAB = fields.CRAB / 1000
EMPTY_EDGES = [25, 35.12, 49.33, 69.29, 97.33, 136.71, 143.17, 194.97, 201.77, 284.09, 400]


def fit(dataset, edges=BAND, **options):
    estimator = LightCurveSegmentationEstimator(None, edges, n_jobs=1, progress=False, **options)
    return estimator.run_field(dataset)


def offset(position, distance, rng):
    return position.directional_offset_by(rng.uniform(0, 360) * u.deg, distance * u.deg)


def distances(table, position):
    return SkyCoord(table["ra"], table["dec"]).separation(position).deg


def steady(mjd, rng):
    return np.ones_like(mjd)


class Field:
    """Sources of 10 to 500 mCrab within ``radius`` of a random place, at a random date."""

    def __init__(self, seed, n=300, n_sources=5, sky=fields._variability, dither="5x5", radius=7):
        self.rng = rng = np.random.default_rng([seed, n, n_sources])
        self.centre = SkyCoord(rng.uniform(0, 360), rng.uniform(-70, 70), unit="deg")
        start = f"{rng.integers(2003, 2015)}-{rng.integers(1, 13):02d}-10"
        self.pointings = dither_pointings(self.centre, n, dither=dither, start=start)
        self.models, self.truth, self.response = [], {}, None
        # Most sources of a crowded field are faint.
        for share in rng.random(n_sources) ** (1 + n_sources / 20):
            position = offset(self.centre, radius * np.sqrt(rng.random()), rng)
            self.add(position, 10 * 50**share * sky(self.pointings["tstart"].data, rng))
        self.listed = list(self.models)

    def add(self, position, mcrab):
        self.models.append(point_source(name := f"S{len(self.models)}", position))
        self.truth[name] = MCRAB * mcrab * np.ones(len(self.pointings))
        return position

    def add_transient(self, mcrab, length, apart=(1.5, 4)):
        """So many degrees from the first listed source, and no nearer to another."""
        rows = np.arange(len(self.pointings)) - self.rng.integers(len(self.pointings) - length + 1)
        places = SkyCoord([model.position for model in self.listed])
        for _ in range(100):
            position = offset(places[0], self.rng.uniform(*apart), self.rng)
            if position.separation(places).deg.min() >= apart[0]:
                break
        return self.add(position, mcrab * ((rows >= 0) & (rows < length)))

    def observe(self, **options):
        simulated = simulate_dataset(
            self.models,
            self.pointings,
            fluxes=self.truth,
            background_drift=0.02,
            response=self.response,
            seed=self.rng,
            **options,
        )
        return SPIDataset(simulated.observation, models=self.listed or None)

    def pulls(self, field, name, truth):
        """Of a source's bins, against the ``truth``'s mean with the posterior's weights."""
        weight = field.bands[0]._posterior.weight(field.names.index(name))
        bins = field.bins(name)
        spans = [slice(row["first"], row["last"] + 1) for row in bins]
        means = [np.average(truth[span], weights=weight[span]) for span in spans]
        return np.nan_to_num((bins["flux"].data - means) / bins["flux_err"].data)


def summarise(rows, n):
    """``rows`` has the distance, the radius and the flux's pull of each source that was found."""
    distance, radius, pull = np.reshape(rows, (-1, 3)).T
    print(
        f"  found {len(rows)} of {n}; the 68 % radius holds in {np.mean(distance < radius):.0%}, "
        f"and three times it in {np.mean(distance < 3 * radius):.1%}; its median is "
        f"{np.median(radius):.2f} deg; flux pulls {pull.mean():+.2f} +- {pull.std():.2f}"
    )


def transients(seeds, mcrab, apart, within, **options):
    rows, others, flagged, noted = [], 0, 0, 0
    for seed in seeds:
        sky = Field(seed, **options)
        position = sky.add_transient(mcrab, 30, apart)
        field = fit(sky.observe())
        table = field.transients()
        distance = distances(table, position)
        if is_found := len(table) > 0 and distance.min() < within:
            row = table[distance.argmin()]
            pull = (row["flux"] - mcrab * MCRAB) / row["flux_err"]
            rows.append((distance.min(), row["position_err"], pull))
            flagged += "misplaced" in field.summary()["flags"][0]
            noted += "staring" in row["flags"]
        else:
            print(f"  seed {seed}: missed, {distance.round(1)} deg away", flush=True)
        others += len(table) - is_found
    summarise(rows, len(seeds))
    print(f"  {others} other detections; {flagged} neighbours' flares flagged; {noted} as staring")


def found(seeds):
    transients(seeds, 60, (1.5, 4), within=1)


def flares(seeds):
    transients(seeds, 100, (0.3, 1.2), within=1, n=150, sky=steady)


def staring(seeds):
    transients(seeds, 100, (1.5, 4), within=180, n=100, n_sources=2, dither="staring")


def empty(seeds):
    """The kinds of field take turns."""
    from field_pulls import Sky

    from gammapy_spiseg.instrument.traced import TracedResponse

    def bulge(seed, sky):
        field = Sky(*fields.FIELDS["igr17464"][2:], seed, sky, 60)
        field.observe()
        return fit(field.dataset)

    def wrong_response(seed):
        field, usual = Field(seed, 150), TracedResponse().geometry
        field.add(offset(field.centre, 2, field.rng), 1000)
        field.listed = field.models
        field.response = TracedResponse(
            usual._replace(distance=usual.distance - 1, roll=usual.roll + 0.2)
        )
        return fit(field.observe())

    edges = [25, 35, 50, 100] * u.keV
    kinds = {
        "sparse": lambda seed: fit(Field(seed).observe()),
        "sparse, rough": lambda seed: fit(Field(seed, sky=fields.rough).observe()),
        "crowded": lambda seed: fit(Field(seed, 200, 30, radius=10).observe()),
        "crowded, rough": lambda seed: fit(Field(seed, 200, 30, fields.rough, radius=10).observe()),
        "hexagonal, rough, least squares": lambda seed: fit(
            Field(seed, 150, 8, fields.rough, "hexagonal").observe(), fluxes="least_squares"
        ),
        "three bands": lambda seed: fit(Field(seed, 75).observe(energy_edges=edges), edges),
        "wrong response": wrong_response,
        "staring": lambda seed: fit(Field(seed, 100, 3, dither="staring").observe()),
        "short, steady": lambda seed: fit(Field(seed, 25, 2, steady).observe()),
        "bulge": lambda seed: bulge(seed, fields.rough if seed % 20 < 10 else fields._variability),
    }
    false = {kind: [] for kind in kinds}
    for seed in seeds:
        kind = list(kinds)[seed % len(kinds)]
        table = kinds[kind](seed).transients()
        false[kind].append(len(table) > 0)
        for row in table:
            print(
                f"  seed {seed}, {kind}: {row['significance']:.1f} sigma, false alarm "
                f"{row['false_alarm']:.1g}, {row['n_exposures']} exposures, "
                f"{row['separation']:.1f} deg from a source",
                flush=True,
            )
    for kind, own in {**false, "all": np.concatenate([*false.values()])}.items():
        print(f"  {kind:32} a false detection in {sum(own):.0f} of {len(own)}")


def real(seeds):
    crab, catalog = (
        SkyCoord(83.6331, 22.0145, unit="deg"),
        fields.DATA / "catalogs/spi_cat_0043.fits",
    )
    groups = {
        "crab_0043_0045": [[25, 51.5], [51.5, 106.5], [25, 51.5, 106.5, 302]],
        "crab_0044": [[50, 122.5], [50, 301.5], [50, 91, 166, 301.5]],
    }

    def report(label, field):
        table, search = field.transients(), field._search
        rows = [
            f"{row['significance']:.0f} sigma {distance:.3f} deg from the Crab "
            f"(radius {row['position_err']:.3f}, {row['known'] or 'unknown'})"
            for row, distance in zip(table, distances(table, crab), strict=True)
        ]
        best = f"best left {search.highest:.1f} of {search.threshold:.1f} sigma"
        print(f"  {label:58} {best}; {'; '.join(rows) or 'nothing'}", flush=True)

    for group, bands in groups.items():
        dataset = SPIDataset.read(fields.DATA / "spi" / group)
        isdc = read_catalog(catalog)
        catalogs = {
            "ISDC's": isdc,
            "built-in": read_catalog(),
            "without the Crab": [model for model in isdc if model.name != "Crab"],
            "none": None,
        }
        for edges in bands:
            for label, dataset.models in catalogs.items():
                field = fit(dataset, edges * u.keV, random_state=seeds[0])
                report(f"{group} {edges} {label}", field)
    dataset = SPIDataset.read(fields.DATA / "spi/empty_field", channel_edges=EMPTY_EDGES * u.keV)
    for edges in ([25, 49.33], [25, 400], [25, 49.33, 136.71, 400]):
        report(f"empty field {edges}", fit(dataset, edges * u.keV, random_state=seeds[0]))


def refit(seeds):
    """They last 10 to 50 of 150 exposures, 1.5-4 deg from the first of five listed sources."""
    beside = wrong = missed = 0
    for seed in seeds:
        sky = Field(seed, 150)
        length = int(np.exp(sky.rng.uniform(np.log(10), np.log(51))))
        sky.add_transient(mcrab := sky.rng.uniform(50, 150), length)
        field = fit(sky.observe(), transients="add")
        names = [model.name for model in sky.listed]
        worst = np.array([np.abs(sky.pulls(field, name, sky.truth[name])).max() for name in names])
        beside, wrong = beside + (worst[0] > 4), wrong + (worst.max() > 4)
        missed += len(field) == len(names)
        if worst.max() > 4 or len(field) != len(names) + 1:
            print(
                f"  seed {seed}: {mcrab:.0f} mCrab for {length}, {len(field) - len(names)} added, "
                f"worst bins {worst.round(1)} sigma",
                flush=True,
            )
    print(
        f"  of {len(seeds)}, {wrong} leave a listed source a bin 4 sigma wrong ({beside} the one "
        f"beside the transient); {missed} not found"
    )


def blind(seeds):
    """The faintest has 10 to 11 sigma if all ten are listed; they are 2 degrees apart or more."""
    rows, false, n_complete = [], 0, 0
    for seed in seeds:
        sky = Field(seed, n_sources=0)
        while len(sky.models) < 10:
            position = offset(sky.centre, 9 * np.sqrt(sky.rng.random()), sky.rng)
            if all(position.separation(model.position).deg > 2 for model in sky.models):
                sky.add(position, 0.0)
        sky.listed = sky.models
        sigmas = np.append(sky.rng.uniform(10, 11), 10 * 20 ** sky.rng.random(9))
        mjd = sky.pointings["tstart"].data
        curves = [fields._variability(mjd, sky.rng) for _ in sigmas]
        # The errors depend on how the sources vary, and so on their fluxes.
        for fluxes in ("least_squares", "posterior"):
            listed = fit(sky.observe(), fluxes=fluxes, transients="off", effort=0).summary()
            for row, sigma, curve in zip(listed, sigmas, curves, strict=True):
                sky.truth[row["name"]] = sigma * row["flux_err_stat"] * curve / curve.mean()
        sky.listed = []
        field = fit(sky.observe(), transients="add")
        table, summary, n = field.transients(), field.summary(), len(rows)
        for model in sky.models:
            distance = distances(table, model.position)
            if not len(table) or distance.min() > 1:
                print(f"  seed {seed}: missed {model.name}", flush=True)
                continue
            row = table[distance.argmin()]
            j = field.names.index(row["name"])
            truth = np.average(sky.truth[model.name], weights=field.bands[0]._posterior.weight(j))
            pull = (summary["flux"][j] - truth) / summary["flux_err"][j]
            rows.append((distance.min(), row["position_err"], pull))
        false, n_complete = false + len(table) - (len(rows) - n), n_complete + (len(rows) - n == 10)
    summarise(rows, 10 * len(seeds))
    largest = np.abs(np.reshape(rows, (-1, 3))[:, 2]).max()
    print(f"  all ten in {n_complete} of {len(seeds)}; {false} false; largest pull {largest:.1f}")


def sensitivity(seeds):
    """The search's own limits; then how many transients of those fluxes it finds."""
    for n_sources in (0, 5, 30, 100):
        limits, hits = [], []
        for seed in seeds:
            sky = Field(seed, n_sources=n_sources, radius=7 if n_sources < 10 else 12)
            own = fit(sky.observe()).transients().meta["limits"]
            limits.append(np.array(own["flux"]["25-50 keV"]) / MCRAB)
            k, rows = seed % len(limits[-1]), np.arange(300)
            rows -= sky.rng.integers(301 - (length := own["n_exposures"][k]))
            position = offset(sky.centre, 5 * np.sqrt(sky.rng.random()), sky.rng)
            sky.add(position, limits[-1][k] * ((rows >= 0) & (rows < length)))
            table = fit(sky.observe()).transients()
            hits.append(
                (distances(table, position) < np.maximum(3 * table["position_err"], 1)).any()
            )
        cells = zip(np.median(limits, axis=0), own["n_exposures"], strict=True)
        text = ", ".join(f"{flux:.0f} mCrab for {length}" for flux, length in cells)
        print(f"  {n_sources:3} sources: {text}; found {sum(hits)} of {len(hits)}", flush=True)


def timed_fields(seed):
    """The same 500 exposures on one field, on ten apart, and on a block of ten times the area."""
    rng, centre = np.random.default_rng(seed), SkyCoord(70, -25, unit="deg")
    ring = [centre.directional_offset_by(40 * k * u.deg, 55 * u.deg) for k in range(9)]
    block = [
        centre.spherical_offsets_by(20 * (k % 5 - 2) * u.deg, 20 * (k // 5 - 1.5) * u.deg)
        for k in range(20)
    ]
    for label, places in {
        "one field": [centre],
        "ten apart": [centre, *ring],
        "block": block,
    }.items():
        n = 500 // len(places)
        parts = [
            dither_pointings(place, 500)[n * k : n * (k + 1)] for k, place in enumerate(places)
        ]
        models = [
            point_source(f"S{k}", offset(places[k % len(places)], 7 * np.sqrt(rng.random()), rng))
            for k in range(10)
        ]
        fluxes = {model.name: MCRAB * rng.uniform(10, 300) for model in models}
        yield label, simulate_dataset(models, vstack(parts), fluxes=fluxes, seed=rng)


def seconds(seed):
    """Print the least wall and CPU time of some calls, and the first one's; for any release."""
    times = {}
    for label, dataset in timed_fields(seed):
        is_new = hasattr(LightCurveSegmentationEstimator(), "transients")
        field = fit(dataset, **{"transients": "off"} if is_new else {})
        calls = {"map": field.residual_map}
        if is_new:
            calls["search"] = lambda field=field: (field.transients(), vars(field).pop("_search"))
        for name, call in calls.items():
            laps = []
            for _ in range(4 if is_new else 1):
                wall, cpu = time.perf_counter(), time.process_time()
                result = call()
                laps.append((time.perf_counter() - wall, time.process_time() - cpu))
            times[f"{name}, {label}"] = [*np.min(laps, axis=0), laps[0][0]]
            if name == "map":
                times[f"area, {label}"] = np.isfinite(result.data).sum() / 4
    print(json.dumps(times))


def timing(seeds, old):
    def run(package):
        command = [sys.executable, Path(__file__).resolve(), "seconds", "--seed", str(seeds[0])]
        environment = os.environ | {"PYTHONPATH": str(package), "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return json.loads(done.stdout.splitlines()[-1])

    before, now = run(Path(old).resolve()), run(Path(__file__).resolve().parents[1])
    print("  seconds of wall (CPU) time; in brackets, the wall time of a process's first call")
    for label in ("one field", "ten apart", "block"):
        base = np.array(before[f"map, {label}"])
        print(f"  {label}, {now[f'area, {label}']:.0f} deg2: old map {base[0]:.2f} ({base[1]:.2f})")
        for name in ("map", "search"):
            own, small = (np.array(now[f"{name}, {each}"]) for each in (label, "one field"))
            print(
                f"    {name:7}{own[0]:.2f} ({own[1]:.2f}) [{own[2]:.2f}]; over the old map "
                f"{own[0] / base[0]:.2f} ({own[1] / base[1]:.2f}); over one field "
                f"{own[0] / small[0]:.2f} ({own[1] / small[1]:.2f})"
            )


RUNS = {found: 100, empty: 100, real: 1, refit: 200, blind: 10, flares: 30, staring: 30}
RUNS[sensitivity] = 4


def main():
    checks = {check.__name__: check for check in RUNS}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("checks", nargs="+", choices=[*checks, "time", "seconds"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--old")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in arguments.checks:
        if name == "seconds":
            return seconds(arguments.seed)
        if name == "time" and arguments.old is None:
            parser.error("time needs --old")
        runs, begun = arguments.runs or RUNS.get(checks.get(name), 1), time.process_time()
        seeds = range(arguments.seed, arguments.seed + runs)
        print(f"{name}, seeds {seeds[0]} to {seeds[-1]}", flush=True)
        timing(seeds, arguments.old) if name == "time" else checks[name](seeds)
        print(f"  ({time.process_time() - begun:.0f} s of CPU)", flush=True)


if __name__ == "__main__":
    main()
