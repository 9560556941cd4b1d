"""What speed.py runs in a process of its own, with the package of either checkout.

The last line of its output is a record in JSON.
"""

import json
import os
import re
import signal
import sys
import threading
import time
from collections import defaultdict
from dataclasses import replace

# A stage is known by a file on the main thread's stack. The first that matches names it.
STAGES = {
    "compiling": ("numba/core/dispatcher",),
    "imports": ("<frozen importlib",),
    "transients": ("transients/search", "/residuals.py"),
    "writing": ("workflow/products", "workflow/output"),
    "response": ("spiseg/instrument/", "datasets/bands"),
    "reading": ("spiseg/io/", "datasets/demo", "gammapy/modeling"),
    "posterior": ("core/posterior/", "estimators/fluxes"),
    "search": ("spiseg/core/",),
}
SAMPLE_SECONDS = 0.02


def files_of(frame):
    while frame is not None:
        yield frame.f_code.co_filename
        frame = frame.f_back


def current_stage():
    stacks = {ident: " ".join(files_of(frame)) for ident, frame in sys._current_frames().items()}
    main = stacks[threading.main_thread().ident]
    # The main thread waits while one of the search's threads compiles.
    if "threading.py" in main and any(STAGES["compiling"][0] in s for s in stacks.values()):
        return "compiling"
    return next((name for name, marks in STAGES.items() if any(m in main for m in marks)), "other")


class Watch(threading.Thread):
    """Notes the time in each stage, and the longest that the terminal stood still in it.

    It presses Ctrl-C once the stage ``stop`` has had so many ``seconds``.
    """

    def __init__(self, stop, seconds):
        super().__init__(daemon=True)
        self.stop, self.seconds, self.pressed, self.answered = stop, seconds, None, None
        self.spent, self.silence = defaultdict(float), defaultdict(float)
        self.text, self.shown = "", time.perf_counter()

    def run(self):
        last = time.perf_counter()
        while True:
            time.sleep(SAMPLE_SECONDS)
            stage, now = current_stage(), time.perf_counter()
            self.spent[stage] += now - last
            self.silence[stage], last = max(self.silence[stage], now - self.shown), now
            if stage == self.stop and self.pressed is None and self.spent[stage] >= self.seconds:
                self.pressed = now
                os.kill(os.getpid(), signal.SIGINT)

    def saw(self, text):
        if text.strip() and text != self.text:
            self.text, self.shown = text, time.perf_counter()
            if self.pressed and self.answered is None and re.search("(?i)interrupted|ctrl-c", text):
                self.answered = self.shown


class Terminal:
    """A stream that passes for a terminal, and shows its text to a `Watch` alone."""

    encoding, errors = "utf-8", "strict"

    def __init__(self, watch):
        self.watch = watch

    def write(self, text):
        if not isinstance(text, str):
            raise TypeError("text only")  # which is how click tells a stream of text
        self.watch.saw(text)
        return len(text)

    def flush(self):
        pass

    def isatty(self):
        return True


def command(arguments, stop=None, seconds=0.0):
    """Run ``spiseg`` under a `Watch`."""
    watch = Watch(stop, seconds)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    sys.stdout = sys.stderr = Terminal(watch)
    watch.start()
    try:
        from gammapy_spiseg.cli.main import main

        main(arguments)
    except SystemExit as end:
        if end.code and watch.pressed is None:
            raise RuntimeError(watch.text) from None
    except KeyboardInterrupt:
        pass
    finally:
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    record = {"spent": dict(watch.spent), "silence": dict(watch.silence)}
    if watch.pressed:
        now = time.perf_counter()
        record |= {"answer": (watch.answered or now) - watch.pressed, "end": now - watch.pressed}
    return record


def shuffle(field, seed):
    """The same problem, with its sources in another order and its exposures reversed."""
    import numpy as np

    n = len(field.names)
    order = np.append(np.random.default_rng(seed).permutation(n - 1), n - 1)
    rows = np.arange(field.counts.size).reshape(field.counts.shape)[::-1].ravel()
    return replace(
        field,
        names=[field.names[j] for j in order],
        mjd=field.mjd[0] + field.mjd[-1] - field.mjd[::-1],
        counts=field.counts[::-1],
        sigma=field.sigma[::-1],
        design=field.design[rows][:, order],
        truth=field.truth[::-1, order],
    )


def core(name, seed, n_jobs, posterior=False, shuffled=False):
    """Time `segment`, and `infer` after it, on one of the simulated fields."""
    import fields
    import numpy as np

    from gammapy_spiseg import core

    def analyse(field, effort=1):
        data, calls = (field.counts, field.design, field.sigma), [time.perf_counter()]
        options = {"background": [-1], "n_jobs": n_jobs, "effort": effort}
        options["progress"] = lambda *_: calls.append(time.perf_counter())
        found = core.segment(*data, **options)
        record = {"search": time.perf_counter() - calls[0]}
        sampled = (
            core.infer(*data, field.mjd, starts=found.starts, **options) if posterior else None
        )
        calls.append(time.perf_counter())
        record |= {"seconds": calls[-1] - calls[0], "silence": np.diff(calls).max()}
        return record, found, sampled

    def unit():
        start = time.perf_counter()
        fields.score(field, np.zeros(field.truth.shape, bool))
        return time.perf_counter() - start

    analyse(fields.make_field("v0332", seed + 1), effort=0.2)  # loads the compiled code
    field = fields.make_field(name, seed)
    field = shuffle(field, seed) if shuffled else field
    before = unit()
    record, found, sampled = analyse(field)
    record["unit"] = min(before, unit())
    record["error"] = fields.curve_error(field, found.flux)["all"]
    if posterior:
        pulls = fields.bin_pulls(field, found.starts, *sampled.average(found.starts))
        record["pulls"] = float(np.sqrt(np.nanmean(pulls**2)))
    return record


def threads(name, seed, repeat):
    """Seconds and CPU seconds of `segment` and `infer`, on one thread and on two in turn."""
    import fields

    from gammapy_spiseg import core

    def timed(function, *data, **options):
        runs = []
        for n_jobs in (1, 2):
            cpu, start = time.process_time(), time.perf_counter()
            function(*data, background=[-1], n_jobs=n_jobs, progress=lambda *_: None, **options)
            runs.append([time.perf_counter() - start, time.process_time() - cpu])
        return runs

    field = fields.make_field(name, seed)
    data = field.counts, field.design, field.sigma
    starts = core.segment(*data, background=[-1]).starts  # these two load the compiled code
    core.infer(*data, field.mjd, starts=starts, background=[-1], effort=0.01)
    record = {"segment": [], "infer": []}
    for _ in range(repeat):
        record["segment"].append(timed(core.segment, *data))
        record["infer"].append(timed(core.infer, *data, field.mjd, starts=starts))
    return record


def bulge(folder, n_exposures, edges, seed):
    """Write simulated dithers of the bulge, with the ISDC catalogue's sources varying at random."""
    sys.path.insert(1, os.path.join(sys.path[0], "..", "tests"))
    import fields
    import numpy as np
    from astropy.coordinates import SkyCoord
    from estimator import pointing_table
    from helpers.osa import write_osa_group

    from gammapy_spiseg import point_source, simulate_dataset
    from gammapy_spiseg.instrument.attitude import sky_angles

    rng, centre = np.random.default_rng(seed), fields._unit(*fields.FIELDS["igr17464"][2:])
    names, places, means = fields._catalogue(centre, rng)
    mjd, axis, livetime = fields._dither(places[places @ centre > np.cos(0.1)], n_exposures, rng)
    near = (axis @ places.T).max(axis=0) > np.cos(np.radians(25))
    positions = SkyCoord(*sky_angles(places[near]), unit="deg")
    models = list(map(point_source, np.array(names)[near].tolist(), positions))
    fluxes = [mean * fields._variability(mjd, rng) for mean in means[near]]
    dataset = simulate_dataset(
        models,
        pointing_table(mjd, axis, livetime),
        energy_edges=edges,
        fluxes={model.name: flux for model, flux in zip(models, fluxes, strict=True)},
        background_drift=fields._red_noise(mjd, 2.0, 0.02, rng),
        seed=seed,
    )
    write_osa_group(dataset.observation, folder)
    return {}


if __name__ == "__main__":
    job = {"command": command, "core": core, "threads": threads, "bulge": bulge}[sys.argv[1]]
    print(json.dumps(job(**json.loads(sys.argv[2]))))
